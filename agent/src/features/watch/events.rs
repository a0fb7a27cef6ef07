//! The kernel's events, turned into hints.
//!
//! Each folder is added when a scan reaches it, so that ignored ones and the agent's home cost
//! nothing.

use std::{path::Path, sync::Arc};

use packmule_env::fs::{Cause, Change, Event, Watcher, names};

use super::{
    hints::{Hint, Hints},
    rules, two_way,
};
use crate::{api::RawPath, local_file::sqlite};

/// Each folder costs this process about half a KiB.
const MAX_FOLDERS: usize = 32_768;

pub(super) struct Events {
    watcher: Option<Watcher>,
    /// How many were added since the last full scan began.
    folders: usize,
    /// Why some changes bring no event.
    gap: Option<String>,
    exhausted: bool,
}

impl Events {
    pub(super) fn new(top: &Path, hints: Arc<Hints>) -> Self {
        let top = top.to_owned();
        let watcher = Watcher::new(move |event| match event {
            Event::Changed(path, change) => note(&hints, &top, &path, change),
            Event::Overflow => {
                tracing::info!(
                    "the kernel's queue of events overflowed (fs.inotify.max_queued_events); scanning {}",
                    RawPath::from(top.as_path())
                );
                hints.scan();
            }
            Event::Failed => hints.scan(),
        });
        let gap = watcher.as_ref().err().map(|error| match Cause::of(error) {
            Some(Cause::TooManyOpen) => {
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

    /// A full scan begins, which adds every folder again.
    pub(super) fn begin_again(&mut self) {
        if let Some(watcher) = &mut self.watcher {
            watcher.begin_again();
            (self.folders, self.gap, self.exhausted) = (0, None, false);
        }
    }

    /// Call this before the folder is listed, so that no change falls between the two.
    pub(super) fn watch(&mut self, folder: &Path) {
        let Some(watcher) = self.watcher.as_mut().filter(|_| !self.exhausted) else { return };
        self.folders += 1;
        let gap = if self.folders > MAX_FOLDERS {
            format!("it has more than {MAX_FOLDERS} folders")
        } else if watcher.watch(folder).is_ok() {
            return;
        } else if cfg!(target_os = "linux") {
            "the kernel's watches have run out (raise fs.inotify.max_user_watches)".into()
        } else {
            "the system does not report its changes".into()
        };
        (self.gap, self.exhausted) = (Some(gap), true);
    }
}

fn note(hints: &Hints, top: &Path, path: &Path, change: Change) {
    if path.file_name().is_some_and(|name| two_way::is_staging(name.as_encoded_bytes())) {
        return;
    }
    let Some(path) = names::below(top, path).map(RawPath::from) else { return };
    let hint = match change {
        Change::Closed => Hint { written: true, closed: Some(true), deep: false },
        Change::Written => Hint { written: true, closed: Some(false), deep: false },
        Change::MovedHere => Hint { deep: true, closed: Some(true), written: false },
        Change::Attributes | Change::Created => Hint::default(),
        Change::Other => Hint { deep: true, ..Hint::default() },
    };
    if path.name() == rules::FILE.as_bytes() {
        hints.event(path.parent(), Hint { deep: true, ..Hint::default() });
    } else if let Some(database) = sqlite::database_of(&path) {
        hints.event(database, Hint::default());
    }
    hints.event(path, hint);
}
