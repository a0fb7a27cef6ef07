//! `get`: fetch a file or a tree.

use std::{
    ffi::OsString,
    io::Write,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::Result;
use clap::Args;
use packmule_agent::{
    api::{self, Entry, ErrorKind, Kind, RawPath},
    client::{Overwrite, Progress},
};

use super::put;
use crate::{Session, exit, output::note, progress::Bar, units};

/// Fetch a file or a tree
#[derive(Args)]
pub(crate) struct Get {
    /// A relative path starts in your private folder
    path: OsString,
    /// Where it goes, or - for standard output [default: its name]
    local: Option<PathBuf>,
    /// An id from `versions`, or the start of one
    #[arg(long, value_name = "V", conflicts_with = "at")]
    version: Option<String>,
    /// As it was at this time, such as "2031-05-17 14:30" or "2h ago"
    #[arg(long, value_name = "TIME", value_parser = units::parse_time)]
    at: Option<i64>,
    /// How long to wait for devices that have it and are out of reach [default: 5s]
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    wait: Option<Duration>,
    /// Overwrite local files that differ
    #[arg(short, long)]
    force: bool,
    /// Overwrite local files that differ, except those that were modified later
    #[arg(short, long)]
    update: bool,
    /// Then delete the local files and folders that the tree lacks; they cannot be undeleted
    #[arg(long)]
    delete: bool,
}

impl Get {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (mut get, started) = (api::Get::from(self.path), Instant::now());
        (get.select.version, get.select.at_ms) = (self.version, self.at);
        get.wait_s = self.wait.map(Into::into);
        let top = session.client.wait_for_entry(&get).await?;
        get.wait_s = self.wait.map(|wait| wait.saturating_sub(started.elapsed()).into());
        if self.local.as_deref() == Some(Path::new("-")) {
            return to_standard_output(session, get).await;
        }

        let local = destination(&top, self.local);
        let overwrite = match (self.update, self.force) {
            (true, _) => Overwrite::Older,
            (_, true) => Overwrite::Files,
            _ => Overwrite::Never,
        };
        let select = get.select.clone();
        let bar = Bar::new("fetching");
        let fetching = session.client.get_watching(get, local, overwrite, bar.watcher());
        let mut restored = exit::unless_stopped(async { Ok(fetching.await?) }).await?;
        drop(bar);
        if self.delete && restored.missing.files + restored.failed.count == 0 {
            session.client.delete_extra(select, &mut restored).await?;
        } else if self.delete {
            note("nothing is deleted until every file has been fetched");
        }
        session.out.show(&restored, |text| {
            let (files, size) = (units::count(restored.files, "file"), units::size(restored.bytes));
            let there = put::counts(
                "; ",
                [
                    (restored.unchanged, "there already"),
                    (restored.newer, "newer here and left alone"),
                    (restored.deleted, "deleted"),
                ],
            );
            if restored.files + restored.unchanged > 0 || restored.missing.files == 0 {
                text.line(format_args!("Fetched {} ({files}, {size}{there})", restored.local));
            }
        })?;
        put::check(&restored.failed, "fetched")?;
        if restored.missing.files > 0 {
            return Err(api::Error::from(&restored.missing).into());
        }
        Ok(())
    }
}

/// As with `cp`, a file goes into a folder that is named as its destination.
fn destination(top: &Entry, local: Option<PathBuf>) -> PathBuf {
    let name = if top.path.name().is_empty() { b"packmule" } else { top.path.name() };
    let is_folder =
        |local: &Path| local.is_dir() || RawPath::from(local).as_bytes().ends_with(b"/");
    match local {
        Some(local) if top.kind == Kind::Folder || !is_folder(&local) => local,
        folder => folder.unwrap_or_default().join(packmule_env::fs::names::to_local(name)),
    }
}

async fn to_standard_output(Session { client, out }: &Session, get: api::Get) -> Result<()> {
    if out.is_json() {
        let clash = "standard output cannot take both the file and --json; name a LOCAL file";
        return Err(exit::error(ErrorKind::Invalid, clash));
    }
    let (mut content, mut output) = (client.read(get, ..).await?, out.take());
    // A bar would draw over the file's text.
    let bar = (!std::io::IsTerminal::is_terminal(&output)).then(|| Bar::new("fetching"));
    let mut watcher = bar.as_ref().map(Bar::watcher);
    let mut watch = |progress: Progress| watcher.iter_mut().for_each(|watch| watch(progress));
    watch(Progress::Total(content.entry().size));
    while let Some(data) = content.next_watching(&mut watch).await? {
        output.write_all(&data)?;
        watch(Progress::Moved(data.len() as u64));
    }
    Ok(output.flush()?)
}
