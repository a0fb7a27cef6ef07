//! `versions`, `log`, `diff` and `undelete`.

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use packmule_agent::api::{Change, ChangeKind, ErrorKind};

use crate::{Session, exit, output::note, units};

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
                writer(&version.user_name, version.login.as_deref()),
                version.device_name,
                if version.current { "  (current)" } else { "" }
            ));
        });
        listing.await.map(drop)
    }
}

/// Show who changed what and when, the latest first
#[derive(Args)]
pub(crate) struct Log {
    /// A file or a folder, which may be deleted [default: all that you can read]
    path: Option<OsString>,
    /// Only from this time on, such as "2031-05-17 14:30" or "2h ago"
    #[arg(long, value_name = "TIME", value_parser = units::parse_time)]
    since: Option<i64>,
}

impl Log {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let changes = client.log(self.path.unwrap_or("/".into()), self.since).await?;
        let listing = out.list(changes, |text, change| {
            let time = change.time_ms.map(units::time).unwrap_or_default();
            text.line(format_args!("{time}  {}", describe(change)));
        });
        tell_if_none(listing.await?);
        Ok(())
    }
}

/// Show what differs between a file or a folder as it was and as it is
#[derive(Args)]
pub(crate) struct Diff {
    /// A relative path starts in your private folder
    path: OsString,
    /// The earlier time, such as "2031-05-17 14:30" or "2h ago"
    #[arg(long, value_name = "TIME", value_parser = units::parse_time)]
    at: i64,
    /// The later time [default: now]
    #[arg(long, value_name = "TIME", value_parser = units::parse_time)]
    to: Option<i64>,
}

impl Diff {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let changes = client.diff(self.path, self.at, self.to).await?;
        tell_if_none(out.list(changes, |text, change| text.line(describe(change))).await?);
        Ok(())
    }
}

fn tell_if_none(count: u64) {
    if count == 0 {
        note("No changes.");
    }
}

fn describe(change: &Change) -> String {
    let word = match change.change {
        ChangeKind::Added => "added",
        ChangeKind::Moved => "moved",
        ChangeKind::Deleted => "deleted",
        ChangeKind::Restored => "restored",
        _ => "modified",
    };
    let from = change.from.as_ref().map(|from| format!("{from} -> ")).unwrap_or_default();
    let by = change.user_name.as_ref().zip(change.device_name.as_ref());
    let by = by
        .map(|(user, device)| format!("  ({} on {device})", writer(user, change.login.as_deref())))
        .unwrap_or_default();
    format!("{word:<8}  {from}{}{}{by}", change.path, if change.folder { "/" } else { "" })
}

fn writer(user: &str, login: Option<&str>) -> String {
    login.map_or(user.into(), |login| format!("{login}, a login of {user},"))
}

/// Bring back a deleted file, or what was deleted in a folder
#[derive(Args)]
pub(crate) struct Undelete {
    /// As `ls --deleted` shows it
    path: OsString,
    /// Only what was deleted in it from this time on; `log` shows the times
    #[arg(long, value_name = "TIME", value_parser = units::parse_time)]
    since: Option<i64>,
}

impl Undelete {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let done = client.undelete_since(self.path, self.since).await?;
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
