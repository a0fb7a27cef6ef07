//! Two-way folders: keeping a local folder and a folder of the tree the same.
//!
//! A [`pass`] goes to the paths that events and the log have named, and [`compare`]s the disk, the
//! tree and the [`agreed`] state there. The pure [`plan`] turns the differences into steps, which
//! [`upload`], [`download`] and [`apply`] carry out. Only [`disk`] replaces or deletes a local
//! file.

mod agreed;
mod apply;
mod compare;
mod disk;
mod download;
mod names;
mod pass;
mod plan;
mod privacy;
mod remote;
mod staged;
mod upload;
mod waiting;

use std::{
    collections::{BTreeMap, VecDeque},
    path::Path,
};

use packmule_directory::{Changes, Item, Record};
use packmule_env::{fs, time::Instant};

pub(super) use self::names::is_staging;
use self::{
    agreed::{AgreedIndex, Subject},
    pass::Pass,
    remote::Places,
    waiting::Waiting,
};
use super::{
    events::Events,
    hints::Hint,
    job::{self, SAMPLE, Skipped},
    schedule::ReadSchedule,
    volume::Volume,
};
use crate::api::{RawPath, Result};

type Job<'a> = job::Job<'a, AgreedIndex>;

/// What a two-way watch keeps from one pass to the next.
#[derive(Default)]
pub(super) struct TwoWay {
    index: Option<AgreedIndex>,
    /// Changes to the tree that no pass has looked at.
    news: Changes,
    pub(super) pending: Pending,
}

/// What is still to be done, or to be told.
#[derive(Default)]
pub(super) struct Pending {
    /// The paths that were found gone, and when each may be deleted from the tree.
    missing: BTreeMap<RawPath, Instant>,
    /// Whether the last pass ended with moves, so that more may follow.
    is_moving: bool,
    pub(super) waiting: Waiting,
    /// The conflict copies, each with the path in the tree of the file that has the name.
    pub(super) conflicts: BTreeMap<RawPath, RawPath>,
}

impl TwoWay {
    pub(super) fn note(&mut self, changes: &Changes) {
        self.news.merge(changes);
    }

    /// When the tree or the arrival of content next calls for a pass.
    pub(super) fn due(&self) -> Option<Instant> {
        let has_news = self.news.team || self.news.more_touched || !self.news.touched.is_empty();
        has_news.then(Instant::now).or(self.pending.waiting.due())
    }

    /// Refuses a folder that has taken the watched one's place and is not like it, unless the user
    /// has `accepted` it. If it `is_certain` that its identity tells, any other folder is merged
    /// with the tree: a file that it lacks was not deleted.
    pub(super) fn check_folder(
        &mut self,
        job: &job::Job<()>,
        is_certain: bool,
        accepted: bool,
    ) -> Result<()> {
        let job = job.with(open(&mut self.index, job)?);
        let Some(subject) = job.index.subject()? else { return Ok(()) };
        if is_certain && subject.local == job.identity {
            return Ok(());
        }
        let is_alike = resembles(&job, &RawPath::default())?;
        if !is_alike && !accepted {
            return Err(job::replaced(&job.watch.settings.dir)?);
        } else if is_alike && !is_certain {
            return Ok(());
        }
        let index = job.index_path();
        self.forget(&index)
    }

    /// Compares the `hints` and the news, and does what follows from them.
    pub(super) fn pass(
        &mut self,
        job: &job::Job<()>,
        mut hints: BTreeMap<RawPath, Hint>,
        (volume, events): (&Volume, &mut Events),
        (schedule, skipped): (&mut ReadSchedule, &mut Skipped),
    ) -> Result<()> {
        if !is_valid(&job.with(open(&mut self.index, job)?))? {
            self.forget(&job.index_path())?;
        }
        let job = job.with(open(&mut self.index, job)?);
        let (deep, has_hints) = (Hint { deep: true, ..Hint::default() }, !hints.is_empty());
        if let (None, Some(&remote)) = (job.index.subject()?, job.top.nodes().first()) {
            job.index.set_subject(Subject { local: job.identity, remote })?;
            hints.insert(RawPath::default(), deep);
        }
        follow(job.watches, &job.top, true)?;
        for path in named_by(&job, &std::mem::take(&mut self.news))? {
            hints.entry(path).or_default().deep = true;
        }
        for path in self.pending.waiting.take_due() {
            let is_all = path.is_empty();
            hints.entry(path).or_default().deep |= is_all;
        }
        Pass::new(&job, &hints, schedule, skipped, &mut self.pending).run(volume, events)?;
        self.pending.missing.retain(|_, due| !has_hints || *due > job.began);
        self.pending.waiting.end_pass();
        Ok(())
    }

    pub(super) fn forget(&mut self, index: &Path) -> Result<()> {
        if self.index.take().is_none() && !fs::exists(index) {
            return Ok(());
        }
        tracing::info!("merging a two-way folder with the tree afresh; nothing is deleted");
        forget(index)
    }
}

/// Removes an index for good, so that the next pass merges the two sides.
pub(super) fn forget(index: &Path) -> Result<()> {
    packmule_directory::db::Db::remove(index)?;
    Ok(index.parent().map_or(Ok(()), fs::sync)?)
}

fn open<'a>(index: &'a mut Option<AgreedIndex>, job: &job::Job<()>) -> Result<&'a AgreedIndex> {
    index.take_if(|_| !fs::exists(job.index_path()));
    Ok(match index {
        Some(index) => index,
        none => none.insert(AgreedIndex::open(job.index_path())?),
    })
}

/// Whether the index is about this folder of the tree, and a log that has lost nothing since.
/// Otherwise a file that the tree lacks may never have been deleted there.
fn is_valid(job: &Job) -> Result<bool> {
    let (subject, heads) = (job.index.subject()?, job.index.heads()?);
    Ok(subject.is_none_or(|subject| job.top.nodes().contains(&subject.remote))
        && job.read(|view| Ok(view.has_all(&heads)?))?)
}

/// Tells the team whether to carry new versions under `top` to this device, unless it knows.
pub(super) fn follow(watches: &super::Watches, top: &Item, follows: bool) -> Result<()> {
    let replica = &watches.local.replica;
    let mut nodes = Vec::new();
    for &node in top.nodes() {
        let known = replica.read_blocking(|view| Ok(view.is_following(node)?))?;
        nodes.extend((known != follows).then_some(node));
    }
    if nodes.is_empty() {
        return Ok(());
    }
    replica.edit_blocking(|editor| {
        Ok(nodes.into_iter().try_for_each(|node| editor.record(Record::Follows(node, follows)))?)
    })
}

/// The paths at which `news` may have changed the tree: where each rnode was, and where it is.
fn named_by(job: &Job, news: &Changes) -> Result<Vec<RawPath>> {
    let Some(&top) = job.top.nodes().first() else { return Ok(Vec::new()) };
    job.read(|view| {
        let above = view.ancestry(top)?.into_iter().map(|(node, _)| node);
        let mut around = above.chain(job.top.nodes().iter().copied());
        if news.team || news.more_touched || around.any(|node| news.touched.contains(&node)) {
            return Ok(vec![RawPath::default()]);
        }
        let (mut paths, mut places) = (Vec::new(), Places::new(view, &job.top));
        for &node in &news.touched {
            paths.extend(job.index.paths_of_node(node)?);
            // All under the place of a folder is compared anyway.
            if !view.parent_of(node)?.is_some_and(|parent| news.touched.contains(&parent)) {
                paths.extend(places.of(node)?);
            }
        }
        Ok(paths)
    })
}

/// Whether at least half of a sample of the files agreed under `folder` are on the disk.
fn resembles(job: &Job, folder: &RawPath) -> Result<bool> {
    let (mut folders, mut sought, mut found) = (VecDeque::from([folder.clone()]), 0, 0);
    while let Some(folder) = folders.pop_back().filter(|_| sought < SAMPLE) {
        for (name, agreed) in job.index.page(&folder, b"")? {
            let path = folder.join(name);
            if agreed.local.folder {
                folders.push_back(path);
                continue;
            }
            let alike =
                |it: fs::Metadata| it.len() == agreed.size || it.mtime() == agreed.local.mtime.s;
            sought += 1;
            found += usize::from(fs::symlink_metadata(job.local(&path)).is_ok_and(alike));
        }
    }
    Ok(2 * found >= sought)
}
