//! What every step of one pass over a watched folder works with.

use std::{
    cell::Cell,
    collections::{BTreeMap, VecDeque},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use packmule_directory::{Item, View, When};
use packmule_env::{fs, time::Instant};

use super::{
    Running, Watches,
    index::{Index, Row},
    volume::{self, Identity},
};
use crate::{
    api::{Error, ErrorKind, Problem, Problems, RawPath, Result},
    files::{
        Found,
        readers::{Readers, Target},
    },
    state::tasks::lock,
};

/// Files that are looked for in a folder that may be another drive's.
const SAMPLE: usize = 64;
/// A file that found no room is tried again after this, even if there seems to be no more.
const REFUSAL: Duration = Duration::from_secs(3600);
const MAX_SKIPPED: usize = 1000;

/// Paths are below the watched folder, whose own is empty. Every method blocks.
pub(super) struct Job<'a> {
    pub(super) watches: &'a Arc<Watches>,
    pub(super) watch: &'a Running,
    pub(super) index: &'a Index,
    /// The backup's folder in the tree.
    pub(super) top: Item,
    /// What each write checks that `top` still is.
    pub(super) target: Target,
    /// The watched folder, as it was found when the pass began.
    pub(super) identity: Identity,
    /// How much of the pass went into storing, and not into looking.
    pub(super) storing: Cell<Duration>,
}

impl Job<'_> {
    pub(super) fn local(&self, path: &RawPath) -> PathBuf {
        AsRef::<Path>::as_ref(&self.watch.settings.dir.join(path)).into()
    }

    pub(super) fn in_tree(&self, path: &RawPath) -> RawPath {
        RawPath::from(self.top.path()).join(path)
    }

    /// The path of `item`, if it is part of the backup.
    pub(super) fn path_of(&self, item: &Item) -> Option<RawPath> {
        RawPath::from(item.path()).below(&self.top.path().into())
    }

    pub(super) fn check_wanted(&self) -> Result<()> {
        if self.watch.stop.is_cancelled() {
            Err(Error::failed("the watch was stopped"))
        } else {
            Ok(())
        }
    }

    /// Fails if the drive was taken out during the pass.
    pub(super) fn check_present(&self) -> Result<()> {
        let dir = &self.watch.settings.dir;
        match fs::metadata(dir) {
            Ok(found) if volume::identity(&found) == self.identity => self.check_wanted(),
            _ => Err(missing(dir)),
        }
    }

    /// What has `name` in `folder`, with its row.
    pub(super) fn child(&self, folder: &Item, name: &[u8]) -> Result<Option<(Item, Option<Row>)>> {
        let item = self
            .watches
            .local
            .replica
            .read_blocking(|view| absent_if_refused(view.child(folder, name)))?;
        item.flatten().map(|item| Ok((item.clone(), self.index.row(&item)?))).transpose()
    }

    /// Whether someone else has put `item` in the backup, with more readers than the rest of it.
    pub(super) fn is_foreign_and_open(&self, item: &Item) -> Result<bool> {
        self.watches.local.replica.read_blocking(|view| {
            let (own, top) = (view.acl(item)?.0, view.acl(&self.top)?.0);
            Ok(![top.owner, Some(view.me())].contains(&own.owner)
                && !Readers::from(&own).are_among(&Readers::from(&top)))
        })
    }

    /// Finds paths in the tree, quickly if they come folder by folder.
    pub(super) fn finder(&self) -> impl FnMut(&View, &RawPath) -> Result<Option<Item>> {
        let mut known: Option<(RawPath, Item)> = None;
        move |view, path| {
            let path = self.in_tree(path);
            let parent = path.parent();
            if known.as_ref().is_none_or(|(folder, _)| *folder != parent) {
                let folder = absent_if_refused(view.resolve(parent.as_bytes(), When::Now))?;
                known = folder.map(|folder| (parent, folder));
            }
            let Some((_, folder)) = &known else { return Ok(None) };
            Ok(absent_if_refused(view.child(folder, path.name()))?.flatten())
        }
    }

    /// Whether at least half of a sample of the files backed up from `folder` are there locally.
    pub(super) fn resembles(&self, folder: &Item) -> Result<bool> {
        let (mut folders, mut sought, mut found) = (VecDeque::from([folder.clone()]), 0, 0);
        for _ in 0..16 * SAMPLE {
            let Some(folder) = folders.pop_back().filter(|_| sought < SAMPLE) else { break };
            let page = self.watches.local.replica.read_blocking(|view| {
                view.page(&folder, None, SAMPLE)?
                    .0
                    .into_iter()
                    .map(|item| Found::new(view, item))
                    .collect::<Result<Vec<_>>>()
            })?;
            for stored in page {
                if stored.item.is_folder() {
                    folders.push_back(stored.item);
                } else if let (Some(path), Some(_)) =
                    (self.path_of(&stored.item), self.index.row(&stored.item)?)
                {
                    let (local, entry) = (fs::symlink_metadata(self.local(&path)), stored.entry());
                    let alike = |local: fs::Metadata| {
                        local.len() == entry.size
                            || entry.mtime.is_some_and(|it| it.s == local.mtime())
                    };
                    (sought, found) = (sought + 1, found + usize::from(local.is_ok_and(alike)));
                }
            }
        }
        Ok(2 * found >= sought)
    }

    /// `source`, counted as read, and cut short if the watch is stopped.
    pub(super) fn meter<R: Read>(&self, source: R) -> impl Read {
        struct Meter<'a, R>(&'a Running, R);
        impl<R: Read> Read for Meter<'_, R> {
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                if self.0.stop.is_cancelled() {
                    return Err(io::Error::other("the watch was stopped"));
                }
                self.1.read(buffer).inspect(|len| lock(&self.0.progress).read_bytes += *len as u64)
            }
        }
        Meter(self.watch, source)
    }
}

pub(super) fn missing(dir: &RawPath) -> Error {
    Error::new(
        ErrorKind::NotFound,
        format!("{dir} is not there; if its drive is unplugged, plug it in"),
    )
}

/// Turns an error about one path into `None`. I/O errors and damage stay errors.
pub(super) fn absent_if_refused<T>(
    result: Result<T, packmule_directory::Error>,
) -> Result<Option<T>> {
    use packmule_directory::Error::{Damaged, Io, Locked};
    match result {
        Err(error @ (Io(_) | Damaged(_) | Locked)) => Err(error.into()),
        result => Ok(result.ok()),
    }
}

/// What is not backed up, and why. Beyond a limit it is only counted.
#[derive(Default)]
pub(super) struct Skipped {
    listed: BTreeMap<RawPath, Problem>,
    more: u64,
    /// Files that found no room, with when that was and how much there seemed to be.
    refused: BTreeMap<RawPath, (Instant, u64)>,
}

impl Skipped {
    pub(super) fn add(&mut self, job: &Job, path: &RawPath, error: Error) {
        if self.listed.len() < MAX_SKIPPED || self.listed.contains_key(path) {
            self.listed
                .insert(path.clone(), Problem { path: job.watch.settings.dir.join(path), error });
        } else {
            self.more += 1;
        }
    }

    /// Forgets that `path` was skipped, and if `deep` all that is under it, before it is checked
    /// again. Says whether `path` itself was listed.
    pub(super) fn clear(&mut self, path: &RawPath, deep: bool) -> bool {
        let was_skipped = self.listed.remove(path).is_some();
        if deep && path.is_empty() {
            (self.listed, self.more) = Default::default();
        } else if deep {
            let within = |last: &[u8]| RawPath::from([path.as_bytes(), last].concat());
            self.listed.extract_if(within(b"/")..within(b"0"), |_, _| true).for_each(drop);
        }
        was_skipped
    }

    pub(super) fn refuse(&mut self, path: &RawPath, room: u64) {
        self.refused.retain(|_, (when, _)| when.elapsed() < REFUSAL);
        if self.refused.len() < MAX_SKIPPED {
            self.refused.insert(path.clone(), (Instant::now(), room));
        }
    }

    /// How much room there was when `path` recently did not fit.
    pub(super) fn refused(&self, path: &RawPath) -> Option<u64> {
        self.refused.get(path).filter(|(when, _)| when.elapsed() < REFUSAL).map(|(_, room)| *room)
    }

    pub(super) fn problems(&self) -> Problems {
        let mut problems = Problems::default();
        self.listed.values().for_each(|it| problems.add(it.path.clone(), it.error.clone()));
        problems.count += self.more;
        problems
    }
}
