//! What every step of one pass over a watched folder works with.

use std::{
    cell::Cell,
    collections::{BTreeMap, VecDeque},
    io::{self, Read},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use packmule_directory::{Editor, Item, View, When};
use packmule_env::{
    fs::{self, FileType, Metadata},
    time::Instant,
};

use super::{
    Running, Watches,
    hints::Hint,
    index::{Index, Row},
    schedule::ReadSchedule,
    volume::{self, Identity},
};
use crate::{
    api::{Error, ErrorKind, Problem, Problems, Put, RawPath, Result},
    files::{
        Found, Intake,
        readers::{Readers, Target},
    },
    state::{Local, tasks::lock},
};

/// Files that are looked for in a folder that may be another drive's.
pub(super) const SAMPLE: usize = 64;
/// A file that found no room is tried again after this, even if there seems to be no more.
const REFUSAL: Duration = Duration::from_secs(3600);
const MAX_SKIPPED: usize = 1000;

/// Paths are below the watched folder, whose own is empty. Every method blocks.
pub(super) struct Job<'a, I = Index> {
    pub(super) watches: &'a Arc<Watches>,
    pub(super) watch: &'a Running,
    pub(super) index: &'a I,
    /// The backup's folder in the tree.
    pub(super) top: Item,
    /// What each write checks that `top` still is.
    pub(super) target: Target,
    /// The watched folder, as it was found when the pass began.
    pub(super) identity: Identity,
    /// How much of the pass went into storing, and not into looking.
    pub(super) storing: &'a Cell<Duration>,
    pub(super) began: Instant,
}

impl<'a, I> Job<'a, I> {
    pub(super) fn with<'b, J>(&self, index: &'b J) -> Job<'b, J>
    where
        'a: 'b,
    {
        let Self { watches, watch, identity, storing, began, .. } = *self;
        let (top, target) = (self.top.clone(), self.target.clone());
        Job { watches, watch, index, top, target, identity, storing, began }
    }

    pub(super) fn index_path(&self) -> PathBuf {
        self.watch.settings.index_path(self.watches.local.home.path())
    }

    pub(super) fn read<T>(&self, read: impl FnOnce(&View) -> Result<T>) -> Result<T> {
        self.watches.local.replica.read_blocking(read)
    }

    /// Changes the tree, unless the watch's folder there has moved or gained readers.
    pub(super) fn edit<T>(&self, edit: impl FnOnce(&mut Editor) -> Result<T>) -> Result<T> {
        self.watches.local.replica.edit_blocking(|editor| {
            self.target.check(&editor.view())?;
            edit(editor)
        })
    }

    /// An intake for files of this watch, which lists what it writes.
    pub(super) fn intake(&self) -> Result<Intake> {
        let storage = self.watch.settings.storage.clone();
        let put = Put { storage, ..self.top.path().into() };
        Intake::for_watch(&self.watches.files, &put, self.target.clone())
    }

    /// Has the file at `path` read again.
    pub(super) fn check_again(&self, path: &RawPath, after: Duration) {
        let hint = Hint { written: true, ..Hint::default() };
        self.watch.hints.again(path.clone(), hint, Instant::now() + after);
    }

    /// Has `path` looked at again if `error` says that it is locked, since no event ends that.
    pub(super) fn retry_if_locked(&self, path: &RawPath, error: &std::io::Error) {
        if error.kind() == std::io::ErrorKind::WouldBlock {
            self.check_again(path, Duration::from_secs(5));
        }
    }

    pub(super) fn local(&self, path: &RawPath) -> PathBuf {
        path.under(&self.watch.settings.dir)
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
        self.finder_at(When::Now)
    }

    pub(super) fn finder_at(
        &self,
        when: When,
    ) -> impl FnMut(&View, &RawPath) -> Result<Option<Item>> {
        let mut known: Option<(RawPath, Item)> = None;
        move |view, path| {
            let path = self.in_tree(path);
            let parent = path.parent();
            if known.as_ref().is_none_or(|(folder, _)| *folder != parent) {
                let folder = absent_if_refused(view.resolve(parent.as_bytes(), when))?;
                known = folder.map(|folder| (parent, folder));
            }
            let Some((_, folder)) = &known else { return Ok(None) };
            Ok(absent_if_refused(view.child(folder, path.name()))?.flatten())
        }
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

impl Job<'_> {
    /// What has `name` in `folder`, with its row.
    pub(super) fn child(&self, folder: &Item, name: &[u8]) -> Result<Option<(Item, Option<Row>)>> {
        let item = self
            .watches
            .local
            .replica
            .read_blocking(|view| absent_if_refused(view.child(folder, name)))?;
        item.flatten().map(|item| Ok((item.clone(), self.index.row(&item)?))).transpose()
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
}

/// The agent's own folders, which are never watched.
pub(super) struct OwnFolders(Vec<((u64, u64), &'static str)>);

impl OwnFolders {
    pub(super) fn of(local: &Local) -> Self {
        let home = local.home.path();
        let inbox = local.config.inbox.as_ref().map(|inbox| home.join(inbox));
        let own = [(Some(home), "the agent's home folder"), (inbox.as_deref(), "the inbox")];
        let found = own.into_iter().filter_map(|(path, what)| {
            let found = fs::metadata(path?).ok()?;
            Some(((found.dev(), found.ino()), what))
        });
        Self(found.collect())
    }

    /// Which of them `found` is.
    pub(super) fn describe(&self, found: &Metadata) -> Option<&'static str> {
        self.0.iter().find(|(id, _)| *id == (found.dev(), found.ino())).map(|(_, what)| *what)
    }
}

/// What `found` is, unless it is a file, a folder or a symlink.
pub(super) fn special_kind(found: &Metadata) -> Option<&'static str> {
    match found.file_type() {
        FileType::File | FileType::Dir | FileType::Symlink => None,
        FileType::Fifo => Some("FIFO"),
        FileType::Socket => Some("socket"),
        FileType::Device => Some("device"),
    }
}

/// Why a local file is not stored as `item`, for which [`Job::is_foreign_and_open`] holds.
pub(super) fn foreign_and_open(item: &Item) -> String {
    let item = item.shown();
    format!(
        "would be stored as {item}, which is someone else's and has more readers; rename one of them"
    )
}

/// The error for a folder that has taken the place of the watched one.
pub(super) fn replaced(dir: &RawPath) -> Result<Error> {
    let is_empty = fs::read_dir(dir)?.next().is_none();
    let what = if is_empty { "is empty" } else { "lacks most of its files" };
    let message = format!(
        "{dir} {what}, and may not be the folder that was backed up; mount its drive, or accept it as it is with `packmule watch add`"
    );
    Ok(Error::new(ErrorKind::NotFound, message))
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

/// What is said of a name that is listed and cannot be opened.
pub(super) const UNREACHABLE: &str = "has a name that Windows cannot open; rename it";

impl Skipped {
    pub(super) fn add<I>(&mut self, job: &Job<I>, path: &RawPath, error: Error) {
        if self.listed.len() < MAX_SKIPPED || self.listed.contains_key(path) {
            self.listed
                .insert(path.clone(), Problem { path: job.watch.settings.dir.join(path), error });
        } else {
            self.more += 1;
        }
    }

    pub(super) fn note_if_overdue<I>(
        &mut self,
        job: &Job<I>,
        schedule: &ReadSchedule,
        path: &RawPath,
    ) {
        if schedule.is_overdue(path) {
            let shown = job.watch.settings.dir.join(path);
            let message =
                format!("{shown} keeps being rewritten; it is stored as soon as it rests");
            self.add(job, path, Error::new(ErrorKind::NotYet, message));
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
