//! The first start: making this device, while `run --setup` waits for that.

use std::path::Path;

use packmule_agent::{
    Client,
    api::ErrorKind,
    setup::{self, Names},
};
use serde::Deserialize;
use serde_json::Value;

use super::reply;
use crate::volume::Result;

/// Each way refuses a home that has a device, but that a device which is out can join again.
#[derive(Deserialize)]
#[serde(tag = "way", rename_all = "snake_case")]
pub(in crate::web) enum Setup {
    Found { name: String, device: Option<String> },
    Join { token: String, name: Option<String>, device: Option<String> },
    Recover { phrase: String, device: Option<String> },
}

impl Setup {
    pub(super) async fn run(self, client: &Client) -> Result<Value> {
        if let Self::Join { token, .. } = &self {
            match client.join_again(token).await {
                Err(error) if error.kind == ErrorKind::NoAgent => {}
                applied => return reply(applied?),
            }
        }
        let make = move |home: &Path| match self {
            Self::Found { name, device } => setup::init(home, &Names::new(Some(name), device)),
            Self::Join { token, name, device } => {
                setup::join(home, &token, &Names::new(name, device))
            }
            Self::Recover { phrase, device } => setup::recover(home, &phrase, device.as_deref()),
        };
        reply(in_home(client, make).await?)
    }
}

pub(super) async fn is_done(client: &Client) -> Result<bool> {
    in_home(client, setup::is_set_up).await
}

/// Does `work`, which blocks, in the home folder.
pub(super) async fn in_home<T: Send + 'static>(
    client: &Client,
    work: impl FnOnce(&Path) -> Result<T> + Send + 'static,
) -> Result<T> {
    let home = client.home().to_owned();
    tokio::task::spawn_blocking(move || work(&home)).await?
}
