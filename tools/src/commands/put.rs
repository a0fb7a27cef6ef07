//! `put`: store a file, a tree or standard input.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result};
use bytes::BytesMut;
use clap::Args;
use packmule_agent::{
    Client,
    api::{self, Attributes, ErrorKind, Problems, RawPath, State, Stored},
    client::{Progress, Uploading},
};
use serde::Serialize;
use tokio::io::AsyncReadExt;

use super::{plan::PolicyFlags, tree};
use crate::{Session, exit, output::note, progress::Bar, units};

const BLOCK: usize = 256 << 10;

/// Store a file or a tree
#[derive(Args)]
pub(crate) struct Put {
    /// A file or a folder, or - for standard input
    local: PathBuf,
    /// The path that it gets; a relative one starts in your private folder [default: its name]
    path: Option<OsString>,
    /// Who may read and write it, as in `setfacl` [default: as the folder above]
    #[arg(long)]
    acl: Option<String>,
    /// Wait this long for it to be safe, and not only durable on this device
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    wait: Option<Duration>,
    /// Leave stored files alone that were modified later than yours
    #[arg(short, long)]
    update: bool,
    #[command(flatten)]
    policy: PolicyFlags,
}

#[derive(Serialize)]
struct Outcome<'a> {
    #[serde(flatten)]
    stored: &'a Stored,
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<State>,
}

impl Put {
    pub(super) async fn run(self, Session { client, out }: &Session) -> Result<()> {
        let mut put = api::Put::default();
        (put.storage, put.acl, put.update) = (self.policy.storage()?, self.acl, self.update);
        put.path = destination(client, &self.local, self.path).await?;
        let stored = upload(client, &self.local, put).await?;
        let mut stat = None;
        if let Some(wait) = self.wait {
            let _spinner = Bar::spinner("stored on this device; waiting until it is safe");
            stat = Some(client.wait_until_safe(&stored.path, wait).await?);
        }
        let state = stat.as_ref().map(|stat| stat.state);
        out.show(&Outcome { stored: &stored, state }, |text| {
            let (files, size) =
                (units::count(stored.files + stored.unchanged, "file"), units::size(stored.bytes));
            let unchanged = counts(
                ", ",
                [(stored.unchanged, "unchanged"), (stored.newer, "newer there and left alone")],
            );
            text.line(format_args!("Stored {} ({files}, {size}{unchanged})", stored.path));
            if let Some(stat) = stat.as_ref().filter(|stat| stat.state == State::Safe) {
                text.line(format_args!("It is {}.", tree::safety(stat)));
            }
        })?;
        list("skipped", &stored.skipped);
        list("replaced", &stored.replaced);
        check(&stored.failed, "stored")?;
        match stat.filter(|stat| stat.state != State::Safe) {
            None => Ok(()),
            Some(stat) => Err(exit::error(
                ErrorKind::NotYet,
                format!(
                    "{} is stored, and still {}; the work stays queued",
                    stored.path,
                    tree::safety(&stat)
                ),
            )),
        }
    }
}

async fn destination(client: &Client, local: &Path, path: Option<OsString>) -> Result<RawPath> {
    let unnamed = |what| {
        exit::error(ErrorKind::Invalid, format!("{what} has no name; give a PATH to store it as"))
    };
    if local == "-" {
        return path.map(Into::into).ok_or_else(|| unnamed("standard input".into()));
    }
    let shown = RawPath::from(local).to_string();
    local
        .symlink_metadata()
        .map_err(api::Error::from)
        .with_context(|| format!("cannot read {shown}"))?;
    let name = local.file_name().map(OsString::from);
    let name = name.or_else(|| Some(local.canonicalize().ok()?.file_name()?.into()));
    match (path, name.map(RawPath::from)) {
        (Some(path), Some(name)) if !local.is_dir() => {
            tree::inside_if_folder(client, path.into(), name.as_bytes()).await
        }
        (Some(path), _) => Ok(path.into()),
        (None, name) => name.ok_or_else(|| unnamed(shown)),
    }
}

async fn upload(client: &Client, local: &Path, put: api::Put) -> Result<Stored> {
    let bar = Bar::new("storing");
    let watch = bar.watcher();
    if local != "-" {
        return Ok(client.put_watching(local, put, watch).await?);
    }
    pour_input(client.create(put, Attributes::default()).await?, watch).await
}

/// Makes standard input the content of `file`.
pub(super) async fn pour_input<T: Send + 'static>(
    mut file: Uploading<T>,
    mut watch: impl FnMut(Progress),
) -> Result<T> {
    let mut input = tokio::io::stdin();
    loop {
        let mut block = BytesMut::with_capacity(BLOCK);
        match input.read_buf(&mut block).await.context("cannot read standard input")? {
            0 => return Ok(file.finish().await?),
            len => watch(Progress::Moved(len as u64)),
        }
        file.write(block.freeze()).await?;
    }
}

/// Each count that is not zero, with its words, behind a `separator`.
pub(super) fn counts<const N: usize>(separator: &str, counts: [(u64, &str); N]) -> String {
    let counts = counts.into_iter().filter(|(count, _)| *count > 0);
    counts.map(|(count, words)| format!("{separator}{count} {words}")).collect()
}

pub(super) fn list(label: &str, problems: &Problems) {
    problems.first.iter().for_each(|problem| note(format_args!("{label}: {}", problem.error)));
    if problems.count > problems.first.len() as u64 {
        note(format_args!("{label}: {} more", problems.count - problems.first.len() as u64));
    }
}

/// Lists the files of a tree that could not be `done`, and fails if there are any.
pub(super) fn check(failed: &Problems, done: &str) -> Result<()> {
    if failed.count == 0 {
        return Ok(());
    }
    list("failed", failed);
    let denied = failed.first.iter().all(|problem| problem.error.kind == ErrorKind::Denied);
    Err(exit::error(
        if denied { ErrorKind::Denied } else { ErrorKind::Failed },
        format!("{} could not be {done}, as listed above", units::count(failed.count, "file")),
    ))
}
