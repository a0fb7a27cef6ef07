//! Describing links, and seeing what has crossed them.

use super::Client;
use crate::api::{Link, LinkRequest, LinkSettings, Result};

impl Client {
    /// The links that are described, by name.
    pub async fn links(&self) -> Result<Vec<Link>> {
        self.ask("/v1/links").await
    }

    /// Describes a link, in place of any earlier description of that name. Its counts are kept.
    pub async fn set_link(&self, name: &str, settings: &LinkSettings) -> Result<Link> {
        let request = LinkRequest { name: name.into(), settings: settings.clone() };
        self.call("/v1/links/set", &request).await
    }

    /// Stops all traffic on a link, until it is resumed.
    pub async fn pause_link(&self, name: &str) -> Result<Link> {
        self.call("/v1/links/pause", &named(name)).await
    }

    /// Ends a pause.
    pub async fn resume_link(&self, name: &str) -> Result<Link> {
        self.call("/v1/links/resume", &named(name)).await
    }

    /// Forgets a link with its limits and counts, and gives it as it was.
    pub async fn remove_link(&self, name: &str) -> Result<Link> {
        self.call("/v1/links/remove", &named(name)).await
    }
}

fn named(name: &str) -> LinkRequest {
    LinkRequest { name: name.into(), settings: LinkSettings::default() }
}
