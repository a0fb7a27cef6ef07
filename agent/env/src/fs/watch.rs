//! Notification of changes in folders.

use std::{
    io,
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use notify::{
    Config, ErrorKind, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _,
    event::{AccessKind, AccessMode, CreateKind, ModifyKind, RenameMode},
};
use rustix::{
    io::Errno,
    process::{Resource, getrlimit},
};

use super::{Change, Event, Subscription, simulated};

/// Tells a handler of changes in a set of folders, until it is dropped.
pub struct Watcher(Inner);

enum Inner {
    Real(RecommendedWatcher, Counted),
    Simulated(Box<dyn Subscription>),
}

static WATCHERS: AtomicU64 = AtomicU64::new(0);

/// One of the watchers that this process has.
struct Counted;

impl Counted {
    /// Each takes three descriptors, and all of them may take a quarter of the process's limit.
    fn new() -> io::Result<Self> {
        let most = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit / 4 / 3);
        let (before, counted) = (WATCHERS.fetch_add(1, Relaxed), Self);
        if before < most { Ok(counted) } else { Err(Errno::MFILE.into()) }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        WATCHERS.fetch_sub(1, Relaxed);
    }
}

/// The kernel allows this user to watch no more folders.
#[derive(Debug)]
pub struct OutOfWatches;

impl Watcher {
    /// Watches no folder yet. `handler` must not block, nor use the disk.
    pub fn new(mut handler: impl FnMut(Event) + Send + 'static) -> io::Result<Self> {
        if let Some(disk) = simulated() {
            return Ok(Self(Inner::Simulated(disk.subscribe(Box::new(handler)))));
        }
        let counted = Counted::new()?;
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
        let config = Config::default().with_follow_symlinks(false).with_event_kinds(kinds);
        let translate = move |event: notify::Result<notify::Event>| match event {
            Ok(event) if event.need_rescan() => handler(Event::Overflow),
            Ok(event) => {
                let Some(change) = change(event.kind) else { return };
                event.paths.into_iter().for_each(|path| handler(Event::Changed(path, change)));
            }
            Err(_) => handler(Event::Failed),
        };
        match RecommendedWatcher::new(translate, config) {
            Ok(watcher) => Ok(Self(Inner::Real(watcher, counted))),
            Err(notify::Error { kind: ErrorKind::Io(error), .. }) => Err(error),
            Err(error) => Err(io::Error::other(error)),
        }
    }

    /// Adds `folder` and its entries, but not what is in the folders below. A folder that is gone
    /// or unreadable is left out silently: listing it gives the reason.
    pub fn watch(&mut self, folder: &Path) -> Result<(), OutOfWatches> {
        match &mut self.0 {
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
}

fn change(kind: EventKind) -> Option<Change> {
    Some(match kind {
        EventKind::Access(AccessKind::Close(AccessMode::Write)) => Change::Closed,
        EventKind::Access(_) => return None,
        EventKind::Create(CreateKind::File) => Change::Created,
        EventKind::Modify(ModifyKind::Data(_)) => Change::Written,
        EventKind::Modify(ModifyKind::Metadata(_)) => Change::Attributes,
        EventKind::Modify(ModifyKind::Name(RenameMode::To)) => Change::MovedHere,
        _ => Change::Other,
    })
}
