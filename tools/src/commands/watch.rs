//! `watch` and `retention`.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use anyhow::Result;
use clap::{Args, Subcommand};
use packmule_agent::api::{self, ErrorKind, NewWatch, RawPath, WatchState};

use super::plan::PolicyFlags;
use crate::{Session, output::Text, units};

/// Skipped files that `status` names for each watch.
pub(super) const FEW: usize = 3;

/// Back folders up continuously, with their history, or keep them in sync both ways
#[derive(Args)]
pub(crate) struct Watch {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Watch a folder, or change the settings of one that is watched
    Add(Box<Add>),
    /// List the watched folders, with what is paused or skipped and why
    List,
    /// Stop watching a folder; its backup stays
    Remove {
        /// The folder, or its path in the tree
        dir: PathBuf,
    },
}

#[derive(Args)]
struct Add {
    /// A local folder; without --two-way, Packmule never writes to it
    dir: PathBuf,
    /// The path that it gets; a relative one starts in your private folder [default: its name]
    path: Option<OsString>,
    /// Also bring the team's changes into the folder, which is made if it is missing
    #[arg(long)]
    two_way: bool,
    /// Who may read and write it, as in `setfacl` [default: as the folder above]
    #[arg(long)]
    acl: Option<String>,
    /// How long replaced and deleted files are kept, or forever [default: as the folder above, or 30d]
    #[arg(long, value_name = "T")]
    keep: Option<String>,
    /// How often to scan all of it, for changes that bring no event [default: by its size]
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    scan_every: Option<Duration>,
    #[command(flatten)]
    policy: PolicyFlags,
}

impl Watch {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        match self.action.unwrap_or(Action::List) {
            Action::Add(add) => {
                let mut new = NewWatch::from(std::path::absolute(&add.dir)?.as_path());
                (new.path, new.acl, new.keep) = (add.path.map(Into::into), add.acl, add.keep);
                (new.storage, new.scan_every_s) =
                    (add.policy.storage()?, add.scan_every.map(Into::into));
                new.two_way = add.two_way;
                let watch = client.watch(new).await?;
                out.show(&watch, |text| {
                    let (dir, place) = (&watch.dir, place(&watch));
                    match (watch.two_way, watch.read_only) {
                        (false, _) => text.line(format_args!("Backing {dir} up as {place}")),
                        (_, false) => text.line(format_args!("Syncing {dir} both ways with {place}")),
                        (_, true) => text.line(format_args!(
                            "Syncing {dir} from {place}. You may only read it, so your own changes stay on this device."
                        )),
                    }
                })
            }
            Action::List => {
                let watches = client.watches().await?;
                let others =
                    if out.is_json() { Vec::new() } else { client.status().await?.other_watches };
                out.show(&watches, |text| {
                    if watches.is_empty() {
                        text.line("No folder is watched. `packmule watch add DIR` backs one up.");
                    }
                    watches.iter().for_each(|watch| describe(text, watch, usize::MAX));
                    others.iter().for_each(|watch| offer(text, watch));
                })
            }
            Action::Remove { dir } => {
                let watch = match client.unwatch(std::path::absolute(&dir)?.as_path()).await {
                    Err(error) if error.kind == ErrorKind::NotFound => {
                        client.unwatch(RawPath::from(dir.as_path())).await.map_err(|_| error)?
                    }
                    removed => removed?,
                };
                out.show(&watch, |text| {
                    text.line(format_args!(
                        "No longer watching {}; its backup stays at {}",
                        watch.dir, watch.path
                    ));
                })
            }
        }
    }
}

fn place(watch: &api::Watch) -> String {
    match &watch.acl {
        Some(acl) => format!("{} (access: {acl})", watch.path),
        None => watch.path.to_string(),
    }
}

/// A watch of another of the user's devices, with the commands that go on with it here.
pub(super) fn offer(text: &mut Text, watch: &api::OtherWatch) {
    let api::OtherWatch { device_name, dir, path, .. } = watch;
    let verb = if watch.retired { "watched" } else { "watches" };
    text.field("Not here", format_args!("your device {device_name} {verb} {dir} as {path}"));
    let [dir, path] = [dir, path].map(|it| format!("'{}'", it.to_string().replace('\'', r"'\''")));
    if watch.two_way {
        text.field("", format_args!("to have it here: packmule watch add {dir} {path} --two-way"));
    } else {
        let steps = format!("packmule get {path} {dir} && packmule watch add {dir} {path}");
        let when = if watch.retired { "to go on here" } else { "if that device is lost" };
        text.field("", format_args!("{when}: {steps}"));
    }
}

/// A watch, and up to `most` of the files that it skips.
pub(super) fn describe(text: &mut Text, watch: &api::Watch, most: usize) {
    let state = match watch.state {
        WatchState::Paused => "paused",
        WatchState::Idle => "idle",
        _ => "working",
    };
    let path = match (watch.two_way, watch.read_only) {
        _ if watch.path.is_empty() => String::new(),
        (false, _) => format!(" as {}", place(watch)),
        (_, false) => format!(" both ways with {}", place(watch)),
        (_, true) => format!(" read-only from {}", place(watch)),
    };
    text.field("Watch", format_args!("{}{path}: {state}", watch.dir));
    if watch.waiting > 0 {
        let files = units::count(watch.waiting, "file");
        text.field("", format_args!("{files} changed elsewhere, still to reach this device"));
    }
    for copy in &watch.conflicts {
        text.field("", format_args!("conflict: {copy}; take what you need from it, and delete it"));
    }
    if !watch.followers.is_empty() && most > FEW {
        let names: Vec<_> = watch.followers.iter().map(|device| &device.name[..]).collect();
        text.field("", format_args!("synced on {}", names.join(", ")));
    }
    watch.reason.iter().for_each(|reason| text.field("", reason));
    let named = &watch.skipped.first[..most.min(watch.skipped.first.len())];
    named.iter().for_each(|problem| text.field("", format_args!("skipped: {}", problem.error)));
    if let more @ 1.. = watch.skipped.count.saturating_sub(named.len() as u64) {
        text.field("", format_args!("skipped: {more} more"));
    }
}

/// Show or set how long a folder keeps replaced versions and deleted files
#[derive(Args)]
pub(crate) struct Retention {
    /// A folder in the tree, watched or not
    path: OsString,
    /// A duration like 90d, or forever, or inherit for that of the folder above
    keep: Option<String>,
}

impl Retention {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let retention = client.retention(self.path, self.keep.as_deref()).await?;
        out.show(&retention, |text| {
            let span = retention.keep_s.map_or("ever".into(), units::span);
            let whence = if retention.inherited { " (inherited)" } else { "" };
            text.line(format_args!("{} keeps its history for {span}{whence}", retention.path));
        })
    }
}
