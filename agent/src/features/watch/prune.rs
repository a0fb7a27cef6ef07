//! Deleting from the backup what was deleted locally. An item is deleted only if this watch wrote
//! it, nobody has edited it since, its drive is mounted, and it has been missing for a moment.

use std::{collections::BTreeMap, io, time::Duration};

use packmule_directory::{Cursor, Item};
use packmule_env::{fs, time::Instant};

use super::{
    index::Row,
    job::{Job, absent_if_refused},
    volume,
};
use crate::api::{RawPath, Result};

/// Time for the other half of a move to be seen, or for an editor to put its new file in place.
pub(super) const GRACE: Duration = Duration::from_secs(1);
/// Bounds the deletions that wait. With this many, those of a one-way watch go ahead at once.
pub(super) const MAX_PENDING: usize = 16_384;
const PAGE: usize = 1024;

pub(super) fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

#[derive(PartialEq)]
enum Presence {
    Here,
    Gone,
    /// Its drive is out, or it cannot be looked at.
    Unknown,
}

fn presence(job: &Job, item: &Item) -> Result<Presence> {
    let Some(path) = job.path_of(item) else { return Ok(Presence::Unknown) };
    let local = job.local(&path);
    let found = match fs::symlink_metadata(&local) {
        Ok(found) if !item.is_folder() && (found.is_file() || found.is_symlink()) => {
            return Ok(Presence::Here);
        }
        Ok(found) => Some(found).filter(|found| found.is_dir() && item.is_folder()),
        Err(error) if is_absence(&error) => None,
        Err(_) => return Ok(Presence::Unknown),
    };
    Ok(match (found, job.index.row(item)?) {
        (found, Some(row)) if row.mount => {
            let same = |found| {
                fs::is_mount_point(&local, &found) && row.identity == Some(volume::identity(&found))
            };
            if found.is_some_and(same) { Presence::Here } else { Presence::Unknown }
        }
        (Some(_), _) => Presence::Here,
        (None, Some(_)) => Presence::Gone,
        (None, None) => Presence::Unknown,
    })
}

/// The item at `path`, or the first one above it that is not here.
fn descend(job: &Job, path: &RawPath) -> Result<Option<(Item, Presence)>> {
    let mut reached = (job.top.clone(), Presence::Here);
    for name in path.names() {
        let Some((item, _)) = job.child(&reached.0, name)? else { return Ok(None) };
        reached = (item.clone(), presence(job, &item)?);
        if reached.1 != Presence::Here {
            break;
        }
    }
    Ok(Some(reached))
}

/// A walk through the tree that holds a page for each level.
struct TreeWalk(Vec<(Item, Vec<Item>, Option<Option<Cursor>>)>);

enum Step {
    Child(Item),
    /// All that is in this folder has been given.
    Left(Item),
}

impl TreeWalk {
    fn enter(&mut self, folder: Item) {
        self.0.push((folder, Vec::new(), Some(None)));
    }

    fn next(&mut self, job: &Job) -> Result<Option<Step>> {
        while let Some((folder, items, next)) = self.0.last_mut() {
            if let Some(item) = items.pop() {
                return Ok(Some(Step::Child(item)));
            }
            let Some(from) = *next else {
                return Ok(self.0.pop().map(|(folder, ..)| Step::Left(folder)));
            };
            job.check_wanted()?;
            let page = job
                .watches
                .local
                .replica
                .read_blocking(|view| Ok(view.page(folder, from, PAGE)?))?;
            (*items, *next) = (page.0, page.1.map(Some));
        }
        Ok(None)
    }
}

/// The paths that were found gone, and when each may be deleted.
#[derive(Default)]
pub(super) struct PendingDeletions(BTreeMap<RawPath, Instant>);

impl PendingDeletions {
    pub(super) fn due(&self) -> Option<Instant> {
        self.0.values().min().copied()
    }

    /// Looks whether `path` is gone or, if `deep`, anything under it.
    pub(super) fn search(&mut self, job: &Job, path: &RawPath, deep: bool) -> Result<()> {
        let mut walk = TreeWalk(Vec::new());
        match descend(job, path)? {
            Some((item, Presence::Gone)) => return self.add(job, &item),
            Some((item, Presence::Here)) if deep && item.is_folder() => walk.enter(item),
            _ => {}
        }
        while let Some(step) = walk.next(job)? {
            let Step::Child(item) = step else { continue };
            match presence(job, &item)? {
                Presence::Gone => self.add(job, &item)?,
                Presence::Here if item.is_folder() => walk.enter(item),
                _ => {}
            }
        }
        Ok(())
    }

    fn add(&mut self, job: &Job, item: &Item) -> Result<()> {
        if self.0.len() >= MAX_PENDING {
            self.delete_due(job, Instant::now() + GRACE)?;
        }
        if let Some(path) = job.path_of(item) {
            self.0.entry(path).or_insert(Instant::now() + GRACE);
        }
        Ok(())
    }

    /// Deletes what was due at `now` and is still gone.
    pub(super) fn delete_due(&mut self, job: &Job, now: Instant) -> Result<()> {
        let mut removal = Removal::new(job);
        let due: Vec<_> =
            self.0.extract_if(.., |_, due| *due <= now).map(|(path, _)| path).collect();
        for path in &due {
            if let Some((item, Presence::Gone)) = descend(job, path)? {
                let above = job.path_of(&item).filter(|gone| gone != path);
                match above {
                    Some(above) if due.binary_search(&above).is_ok() => {}
                    Some(_) => self.add(job, &item)?,
                    None => removal.add(item)?,
                }
            }
        }
        removal.finish()
    }
}

/// Deletes items, except for those in them that the watch did not write.
pub(super) struct Removal<'a> {
    job: &'a Job<'a>,
    /// Each folder comes after what is in it.
    items: Vec<(Item, Row)>,
}

impl<'a> Removal<'a> {
    pub(super) fn new(job: &'a Job<'a>) -> Self {
        Self { job, items: Vec::new() }
    }

    pub(super) fn add(&mut self, item: Item) -> Result<()> {
        let (mut walk, mut next) = (TreeWalk(Vec::new()), Some(Step::Child(item)));
        while let Some(step) = next {
            let (Step::Child(item) | Step::Left(item)) = &step;
            match (self.job.index.row(item)?.filter(|row| !row.mount), step) {
                (None, _) => {}
                (Some(_), Step::Child(item)) if item.is_folder() => walk.enter(item),
                (Some(row), Step::Child(item) | Step::Left(item)) => self.items.push((item, row)),
            }
            if self.items.len() >= PAGE {
                self.finish()?;
            }
            next = walk.next(self.job)?;
        }
        Ok(())
    }

    pub(super) fn finish(&mut self) -> Result<()> {
        let (job, items) = (self.job, std::mem::take(&mut self.items));
        if items.is_empty() {
            return Ok(());
        }
        job.check_present()?;
        let dropped = job.watches.local.replica.edit_blocking(|editor| {
            let (mut find, mut dropped) = (job.finder(), Vec::new());
            for (item, row) in items {
                let (view, path) = (editor.view(), job.path_of(&item).unwrap_or_default());
                let Some(item) = find(&view, &path)?.filter(|now| now.nodes() == item.nodes())
                else {
                    continue;
                };
                let ours = match view.version(&item)? {
                    _ if item.is_folder() => view.page(&item, None, 1)?.0.is_empty(),
                    _ if item.is_conflict() => false,
                    version => version
                        .is_some_and(|it| it.device == view.device() || Some(it.id) == row.version),
                };
                if ours {
                    absent_if_refused(editor.remove(&item, false))?;
                }
                // The row is dropped either way, so the watch never deletes what others changed.
                dropped.push((item, None));
            }
            Ok(dropped)
        })?;
        job.index.write(&dropped)
    }
}
