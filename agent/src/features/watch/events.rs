//! The kernel's events, turned into hints.
//!
//! Each folder is watched on its own as the survey comes to it, so that ignored ones and the
//! agent's home cost nothing.

use std::{path::Path, sync::Arc};

use notify::{
    Config, ErrorKind, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher,
    event::{AccessKind, AccessMode, CreateKind, ModifyKind, RenameMode},
};

use super::{
    hints::{Hint, Hints},
    rules, sqlite,
};
use crate::api::RawPath;

/// Each folder costs this process about half a KiB.
const MAX_FOLDERS: usize = 32_768;

pub(super) struct Events {
    watcher: Option<RecommendedWatcher>,
    /// Watched since the last scan of the whole began.
    folders: usize,
    /// Why some changes bring no event.
    gap: Option<String>,
    exhausted: bool,
}

impl Events {
    pub(super) fn new(top: &Path, hints: Arc<Hints>) -> Self {
        let (top, kinds) = (top.to_owned(), EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let config = Config::default().with_follow_symlinks(false).with_event_kinds(kinds);
        let handle = move |event: notify::Result<Event>| match event {
            Ok(event) if !event.need_rescan() => note(&hints, &top, &event),
            Ok(_) => {
                tracing::info!(
                    "the kernel's queue of events overflowed (fs.inotify.max_queued_events); scanning {}",
                    RawPath::from(top.as_path())
                );
                hints.scan();
            }
            Err(_) => hints.scan(),
        };
        let watcher = RecommendedWatcher::new(handle, config);
        let gap = watcher.as_ref().err().map(|error| match &error.kind {
            ErrorKind::Io(error) if error.raw_os_error() == Some(libc::EMFILE) => {
                "the kernel allows no more watchers (raise fs.inotify.max_user_instances, or the limit on open files)".into()
            }
            _ => format!("the kernel gives no events ({error})"),
        });
        Self { watcher: watcher.ok(), folders: 0, gap, exhausted: false }
    }

    pub(super) fn is_working(&self) -> bool {
        self.watcher.is_some()
    }

    pub(super) fn gap(&self) -> Option<&str> {
        self.gap.as_deref()
    }

    pub(super) fn note_gap(&mut self, gap: Option<String>) {
        self.gap = self.gap.take().or(gap);
    }

    /// A scan of the whole begins, which asks for every folder again.
    pub(super) fn begin_again(&mut self) {
        if self.is_working() {
            (self.folders, self.gap, self.exhausted) = (0, None, false);
        }
    }

    /// Call this before the folder is listed, so that no change falls between the two.
    pub(super) fn watch(&mut self, folder: &Path) {
        let Some(watcher) = self.watcher.as_mut().filter(|_| !self.exhausted) else { return };
        self.folders += 1;
        let gap = if self.folders > MAX_FOLDERS {
            format!("it has more than {MAX_FOLDERS} folders")
        } else if let Err(notify::Error { kind: ErrorKind::MaxFilesWatch, .. }) =
            watcher.watch(folder, RecursiveMode::NonRecursive)
        {
            "the kernel's watches have run out (raise fs.inotify.max_user_watches)".into()
        } else {
            // A folder that is gone or unreadable cannot be listed either, and is reported there.
            return;
        };
        (self.gap, self.exhausted) = (Some(gap), true);
    }
}

fn note(hints: &Hints, top: &Path, event: &Event) {
    let hint = match event.kind {
        EventKind::Access(AccessKind::Close(AccessMode::Write)) => {
            Hint { written: true, closed: Some(true), deep: false }
        }
        EventKind::Access(_) => return,
        EventKind::Modify(ModifyKind::Data(_)) => {
            Hint { written: true, closed: Some(false), deep: false }
        }
        EventKind::Modify(ModifyKind::Name(RenameMode::To)) => {
            Hint { deep: true, closed: Some(true), written: false }
        }
        EventKind::Modify(ModifyKind::Metadata(_)) | EventKind::Create(CreateKind::File) => {
            Hint::default()
        }
        _ => Hint { deep: true, ..Hint::default() },
    };
    for path in event.paths.iter().filter_map(|path| path.strip_prefix(top).ok()) {
        let path = RawPath::from(path);
        if path.name() == rules::FILE.as_bytes() {
            hints.event(path.parent(), Hint { deep: true, ..Hint::default() });
        } else if let Some(database) = sqlite::database_of(&path) {
            hints.event(database, Hint::default());
        }
        hints.event(path, hint);
    }
}
