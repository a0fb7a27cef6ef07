//! `versions` and `undelete`.

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use packmule_agent::api::ErrorKind;

use crate::{Session, exit, units};

/// List the versions of a file, newest first
#[derive(Args)]
pub(crate) struct Versions {
    /// A file, which may be deleted
    path: OsString,
}

impl Versions {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let listing = out.list(client.versions(self.path).await?, |text, version| {
            text.line(format_args!(
                "{}  {}  {:>10}  {} on {}{}",
                version.version,
                units::time(version.time_ms),
                units::size(version.size),
                version.user_name,
                version.device_name,
                if version.current { "  (current)" } else { "" }
            ));
        });
        listing.await.map(drop)
    }
}

/// Bring back a deleted file, or what was deleted in a folder
#[derive(Args)]
pub(crate) struct Undelete {
    /// As `ls --deleted` shows it
    path: OsString,
}

impl Undelete {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let done = client.undelete(self.path).await?;
        out.show(&done, |text| {
            text.line(format_args!(
                "Undeleted {} at {}",
                units::count(done.restored, "item"),
                done.path
            ));
        })?;
        if done.private == 0 {
            return Ok(());
        }
        let left = units::count(done.private, "private item");
        let message =
            format!("not undeleted: {left} of other users, who can run `packmule undelete`");
        Err(exit::error(ErrorKind::Denied, message))
    }
}
