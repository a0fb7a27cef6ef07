//! Watched folders and retention.

use super::Client;
use crate::api::{NewWatch, RawPath, Result, Retention, RetentionRequest, UnwatchRequest, Watch};

impl Client {
    /// Backs a local folder up from now on, also after a restart.
    pub async fn watch(&self, watch: impl Into<NewWatch>) -> Result<Watch> {
        self.call("/v1/watches/add", &watch.into()).await
    }

    /// The watched folders.
    pub async fn watches(&self) -> Result<Vec<Watch>> {
        self.ask("/v1/watches").await
    }

    /// Ends the watch with this local folder or this path in the tree. Its backup stays.
    pub async fn unwatch(&self, dir: impl Into<RawPath>) -> Result<Watch> {
        self.call("/v1/watches/remove", &UnwatchRequest { dir: dir.into() }).await
    }

    /// How long history is kept at `path`, after setting that to `keep` if it is given: a
    /// duration, `forever` or `inherit`.
    pub async fn retention(
        &self,
        path: impl Into<RawPath>,
        keep: Option<&str>,
    ) -> Result<Retention> {
        let request = RetentionRequest { path: path.into(), keep: keep.map(Into::into) };
        self.call("/v1/retention", &request).await
    }
}
