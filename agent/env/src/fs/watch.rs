//! Notification of changes in folders.

use std::{
    collections::HashSet,
    io,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use notify::{
    Config, ErrorKind, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _,
    event::{AccessKind, AccessMode, CreateKind, ModifyKind, RenameMode},
};

use super::{Change, Event, Subscription, simulated};
use crate::{
    sync::lock,
    sys::{self, WATCHES_TREES},
};

/// Tells a handler of changes in a set of folders, until it is dropped.
pub struct Watcher(Inner);

enum Inner {
    Real(RecommendedWatcher, Trees),
    Simulated(Box<dyn Subscription>),
}

/// Where one watch takes in a whole tree, only the top is watched. On Windows, a watch on a folder
/// below would keep those above it from being renamed.
struct Trees {
    tops: Vec<PathBuf>,
    /// The folders that were asked for. Events in others are dropped.
    wanted: Arc<Mutex<HashSet<Vec<u8>>>>,
    _counted: Counted,
}

/// The same however the system spells the names in `folder`.
fn spelling(folder: &Path) -> Vec<u8> {
    Vec::from_iter(folder.iter().map(super::names::from_local)).join(&b'/')
}

static WATCHERS: AtomicU64 = AtomicU64::new(0);

/// One of the watchers that this process has.
struct Counted;

impl Counted {
    /// Each takes three descriptors, and all of them may take a quarter of the process's limit.
    fn new() -> io::Result<Self> {
        let most = sys::open_file_limit().map_or(u64::MAX, |limit| limit / 4 / 3);
        let (before, counted) = (WATCHERS.fetch_add(1, Relaxed), Self);
        if before < most { Ok(counted) } else { Err(io::Error::from_raw_os_error(libc::EMFILE)) }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        WATCHERS.fetch_sub(1, Relaxed);
    }
}

/// The system allows this user to watch no more folders, or not this one.
#[derive(Debug)]
pub struct OutOfWatches;

impl Watcher {
    /// Whether this system ever gives [`Change::Closed`].
    pub const TELLS_OF_CLOSING: bool = !WATCHES_TREES;

    /// Watches no folder yet. `handler` must not block, nor use the disk.
    pub fn new(mut handler: impl FnMut(Event) + Send + 'static) -> io::Result<Self> {
        if let Some(disk) = simulated() {
            return Ok(Self(Inner::Simulated(disk.subscribe(Box::new(handler)))));
        }
        let trees = Trees { tops: Vec::new(), wanted: Arc::default(), _counted: Counted::new()? };
        let wanted = trees.wanted.clone();
        let is_wanted = move |path: &PathBuf| {
            !WATCHES_TREES
                || path.ancestors().take(2).any(|folder| lock(&wanted).contains(&spelling(folder)))
        };
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
        let config = Config::default().with_follow_symlinks(false).with_event_kinds(kinds);
        let translate = move |event: notify::Result<notify::Event>| match event {
            Ok(event) if event.need_rescan() => handler(Event::Overflow),
            Ok(event) => {
                let Some(change) = change(event.kind) else { return };
                let paths = event.paths.into_iter().filter(&is_wanted);
                paths.for_each(|path| handler(Event::Changed(path, change)));
            }
            Err(_) => handler(Event::Failed),
        };
        match RecommendedWatcher::new(translate, config) {
            Ok(watcher) => Ok(Self(Inner::Real(watcher, trees))),
            Err(notify::Error { kind: ErrorKind::Io(error), .. }) => Err(error),
            Err(error) => Err(io::Error::other(error)),
        }
    }

    /// Adds `folder` and its entries, but not what is in the folders below. A folder that is gone
    /// or unreadable is left out silently: listing it gives the reason.
    pub fn watch(&mut self, folder: &Path) -> Result<(), OutOfWatches> {
        match &mut self.0 {
            Inner::Real(watcher, trees) if WATCHES_TREES => {
                lock(&trees.wanted).insert(spelling(folder));
                if !trees.tops.iter().any(|top| folder.starts_with(top)) {
                    watcher.watch(folder, RecursiveMode::Recursive).map_err(|_| OutOfWatches)?;
                    trees.tops.push(folder.into());
                }
            }
            Inner::Real(watcher, _) => {
                let added = watcher.watch(folder, RecursiveMode::NonRecursive);
                if let Err(notify::Error { kind: ErrorKind::MaxFilesWatch, .. }) = added {
                    return Err(OutOfWatches);
                }
            }
            Inner::Simulated(subscription) => subscription.add(folder),
        }
        Ok(())
    }

    /// Call this before every folder is added again. Those that are not may then be dropped, and
    /// a drive that was unplugged meanwhile is watched anew.
    pub fn begin_again(&mut self) {
        if let Inner::Real(watcher, trees) = &mut self.0 {
            trees.tops.drain(..).for_each(|top| _ = watcher.unwatch(&top));
            lock(&trees.wanted).clear();
        }
    }
}

fn change(kind: EventKind) -> Option<Change> {
    Some(match kind {
        EventKind::Access(AccessKind::Close(AccessMode::Write)) => Change::Closed,
        EventKind::Access(_) => return None,
        EventKind::Create(CreateKind::File) => Change::Created,
        EventKind::Modify(ModifyKind::Data(_) | ModifyKind::Any) => Change::Written,
        EventKind::Modify(ModifyKind::Metadata(_)) => Change::Attributes,
        EventKind::Modify(ModifyKind::Name(RenameMode::To)) => Change::MovedHere,
        _ => Change::Other,
    })
}
