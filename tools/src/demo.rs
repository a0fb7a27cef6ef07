//! `demo`: two camps that are out of each other's reach, one mule, and a very bad day.

mod cast;
mod sample;

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use packmule_agent::api::{self, Get, Put, RawPath, Role, Stat, State};

use self::cast::{Actor, until};
use crate::{
    Session, exit,
    output::{Output, note},
    progress::Bar,
    units::{count, size},
};

const RIDGE: [&str; 3] = ["ridge-1", "ridge-2", "ridge-3"];
const VALLEY: [&str; 4] = ["valley-1", "valley-2", "valley-3", "valley-4"];
const CODE: &str = "3/7";
const PATH: &str = "/survey";
/// A mule that has neither taken nor given anything for this long walks on.
const STALL: Duration = Duration::from_secs(15);
/// One round trip is enough unless the folder is larger than the mule's spool.
const MAX_TRIPS: usize = 20;

/// See the whole story on this machine, with real agents
///
/// Eight agents run on loopback in a scratch folder, which is removed afterwards. DIR is only read.
#[derive(Args)]
pub(crate) struct Demo {
    /// The folder to store [default: generated files]
    dir: Option<PathBuf>,
}

impl Demo {
    pub(crate) async fn run(self, Session { out, .. }: &Session) -> Result<()> {
        exit::unless_stopped(async {
            let (scratch, started) = (sample::Scratch::new()?, Instant::now());
            let source = match &self.dir {
                Some(dir) => checked(dir, scratch.path())?,
                None => sample::generate(scratch.path())?,
            };
            let mut story = Story::gather(out, scratch.path()).await?;
            story.split().await?;
            let stored = story.store(&source).await?;
            let stat = story.cross().await?;
            let destroyed = story.destroy(stat.tolerates).await?;
            story.restore(&source, &scratch.path().join("restored"), stored.files).await?;
            drop(story);
            let seconds = started.elapsed().as_secs_f64();
            let summary = serde_json::json!({
                "files": stored.files, "bytes": stored.bytes, "k": stat.k, "n": stat.n,
                "destroyed": destroyed, "identical": true, "seconds": seconds,
            });
            out.show(&summary, |text| {
                text.line("");
                text.line(format_args!(
                    "That took {seconds:.0} s. For a team of your own, start with `packmule init`."
                ));
            })
        })
        .await
    }
}

fn checked(dir: &Path, scratch: &Path) -> Result<PathBuf> {
    let shown = RawPath::from(dir);
    let real = dir.canonicalize().map_err(api::Error::from);
    let real = real.with_context(|| format!("cannot read {shown}"))?;
    ensure!(
        !scratch.canonicalize()?.starts_with(&real),
        "the demo's scratch folder would lie inside {shown}; choose another folder, or set TMPDIR"
    );
    Ok(real)
}

struct Story<'a> {
    out: &'a Output,
    /// The first is the writer.
    ridge: Vec<Actor>,
    valley: Vec<Actor>,
    mule: Actor,
}

impl<'a> Story<'a> {
    async fn gather(out: &'a Output, scratch: &Path) -> Result<Self> {
        say(out, "1. Seven devices and a mule form a team. Each is an agent process of its own.")?;
        let mut ridge = vec![Actor::found(scratch, RIDGE[0]).await?];
        for name in &RIDGE[1..] {
            ridge.push(ridge[0].invite(scratch, name, Role::Member).await?);
        }
        let mut valley = Vec::new();
        for name in VALLEY {
            valley.push(ridge[0].invite(scratch, name, Role::Member).await?);
        }
        let mule = ridge[0].invite(scratch, "mule", Role::Carrier).await?;
        for actor in ridge.iter().chain(&valley).chain([&mule]) {
            until("the team to form", async || {
                let status = actor.client.status().await?;
                Ok(status.joined && status.peers.len() == RIDGE.len() + VALLEY.len())
            })
            .await?;
        }
        Ok(Self { out, ridge, valley, mule })
    }

    async fn split(&mut self) -> Result<()> {
        say(
            self.out,
            "2. They split up: three to the ridge, four to the valley. No link joins the camps.",
        )?;
        for actor in self.ridge.iter_mut().chain(&mut self.valley).chain([&mut self.mule]) {
            actor.stop().await?;
        }
        for camp in [&mut self.ridge, &mut self.valley] {
            for nth in 0..camp.len() {
                let (earlier, rest) = camp.split_at_mut(nth);
                rest[0].start(earlier).await?;
            }
        }
        Ok(())
    }

    async fn store(&self, source: &Path) -> Result<api::Stored> {
        let (writer, mut put) = (&self.ridge[0], Put::from(PATH));
        put.storage.code = Some(CODE.into());
        let bar = Bar::new("   storing");
        let stored = writer.client.put_watching(source, put, bar.watcher()).await?;
        drop(bar);
        ensure!(
            stored.bytes > 0,
            "{} has no content to store; choose a folder with files",
            RawPath::from(source)
        );
        let (files, bytes) = (count(stored.files, "file"), size(stored.bytes));
        say(
            self.out,
            format_args!(
                "3. {} stores {files} ({bytes}), sealed, and coded so that any 3 of 7 fragments do.",
                writer.name
            ),
        )?;
        for problem in stored.skipped.first.iter().chain(&stored.failed.first) {
            say(self.out, format_args!("   Left out: {}", problem.error))?;
        }
        until("the ridge to take its fragments", async || {
            Ok(writer.client.stat(PATH).await?.holders.len() >= RIDGE.len())
        })
        .await?;
        say(
            self.out,
            "   The ridge has its three. Four wait for the valley, so the state is at_risk.",
        )?;
        Ok(stored)
    }

    async fn cross(&mut self) -> Result<Stat> {
        say(self.out, "4. The mule comes by the ridge. It has no key to any file.")?;
        self.mule.visit(&self.ridge).await?;
        for _ in 0..MAX_TRIPS {
            let load = self.load().await?;
            say(
                self.out,
                format_args!(
                    "   It takes {} ({}) and walks down.",
                    count(load.queued, "bundle"),
                    size(load.bytes)
                ),
            )?;
            self.mule.visit(&self.valley).await?;
            self.linger(async |mule| Ok(mule.queued == 0)).await?;
            self.mule.catch_up(&self.valley).await?;
            say(
                self.out,
                "   The valley takes its fragments. The mule carries word of that up to the ridge.",
            )?;
            self.mule.visit(&self.ridge).await?;
            let stat = self.ridge[0].client.stat(PATH).await?;
            if stat.state == State::Safe {
                let lost = count(stat.tolerates, "device");
                say(self.out, format_args!("   Now the state is safe: any {lost} can be lost."))?;
                return Ok(stat);
            }
        }
        bail!("the folder is not safe after {MAX_TRIPS} trips; is there room for it on this disk?")
    }

    /// Waits until the mule has all that the writer has for the valley.
    async fn load(&self) -> Result<api::BundleCounts> {
        self.linger(async |mule| {
            let waiting = self.ridge[0].client.status().await?.waiting;
            let fragments: u64 = waiting.iter().map(|awaited| awaited.fragments).sum();
            let bytes: u64 = waiting.iter().map(|awaited| awaited.bytes).sum();
            Ok(mule.queued >= fragments && mule.bytes >= bytes)
        })
        .await
    }

    /// Keeps the mule where it is until its queue is `ready`, or has stopped changing.
    async fn linger(
        &self,
        ready: impl AsyncFn(&api::BundleCounts) -> Result<bool>,
    ) -> Result<api::BundleCounts> {
        let (mut bytes, mut changed) = (0, Instant::now());
        loop {
            let queue = self.mule.client.status().await?.bundles;
            if queue.bytes != bytes {
                (bytes, changed) = (queue.bytes, Instant::now());
            }
            if ready(&queue).await? || changed.elapsed() > STALL {
                return Ok(queue);
            }
            tokio::time::sleep(cast::POLL).await;
        }
    }

    async fn destroy(&mut self, tolerated: usize) -> Result<Vec<&'static str>> {
        self.mule.destroy().await?;
        let mut names = Vec::new();
        for actor in self.ridge.iter_mut().chain(&mut self.valley).take(tolerated) {
            actor.destroy().await?;
            names.push(actor.name);
        }
        say(
            self.out,
            format_args!(
                "5. Disaster: {} and the mule are killed, and their disks erased.",
                names.join(", ")
            ),
        )?;
        Ok(names)
    }

    async fn restore(&self, source: &Path, local: &Path, files: u64) -> Result<()> {
        let reader = &self.valley[VALLEY.len() - 1];
        say(
            self.out,
            format_args!(
                "6. {} fetches it all from the fragments that are left in the valley.",
                reader.name
            ),
        )?;
        let mut get = Get::from(PATH);
        get.wait_s = Some(cast::PATIENCE.into());
        let restored = reader.client.get(get, local).await?;
        ensure!(restored.missing.files == 0, "{}", restored.missing);
        if let Some(problem) = restored.failed.first.first() {
            bail!("{}", problem.error);
        }
        let (source, local) = (source.to_owned(), local.to_owned());
        let same = tokio::task::spawn_blocking(move || sample::compare(&source, &local)).await??;
        ensure!(same == files, "{files} files were stored, and {same} came back");
        say(
            self.out,
            format_args!(
                "   Compared with the originals: {}, identical byte for byte.",
                count(same, "file")
            ),
        )
    }
}

fn say(out: &Output, line: impl std::fmt::Display) -> Result<()> {
    if out.is_json() {
        note(line);
        return Ok(());
    }
    out.show(&(), |text| text.line(line))
}
