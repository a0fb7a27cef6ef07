//! Which files this device's user reads, and how often.

use std::{
    cmp::Reverse,
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_directory::{NodeId, db::Table};
use packmule_env::time::timeout;
use packmule_router::Millis;
use tokio::sync::Notify;

use super::Cache;
use crate::{
    api::Result,
    state::{
        records::{Records, table},
        tasks::lock,
    },
};

const HABITS: Table<(), HashMap<NodeId, FileUse>> = Table::new(table::HABITS);

/// Past this many files, the less used half is forgotten.
const MAX_FILES: usize = 2048;

/// The counts are saved this long after a read, and never while there is none.
const SAVE_DELAY: Duration = Duration::from_secs(30);

/// How often a file was read, and when last.
type FileUse = (u32, Millis);

/// The files that this device's user reads.
pub(crate) struct ReadHistory {
    pub(crate) files: Mutex<HashMap<NodeId, FileUse>>,
    changed: Notify,
}

impl ReadHistory {
    pub(crate) fn open(records: &Records) -> Result<Self> {
        let files = records.read(|rows| Ok(rows.get(&HABITS, &())?))?.unwrap_or_default();
        Ok(Self { files: Mutex::new(files), changed: Notify::new() })
    }

    /// Counts a read of `file`.
    pub(crate) fn note(&self, file: NodeId, now: Millis) {
        let mut files = lock(&self.files);
        if files.len() >= MAX_FILES {
            let mut all: Vec<_> = files.drain().collect();
            all.select_nth_unstable_by_key(MAX_FILES / 2, |(_, file_use)| Reverse(*file_use));
            files.extend(all.into_iter().take(MAX_FILES / 2));
        }
        let (uses, last) = files.entry(file).or_default();
        (*uses, *last) = (uses.saturating_add(1), now);
        self.changed.notify_one();
    }
}

/// Saves the counts, since a device is usually restarted when it travels.
pub(crate) async fn save(cache: Arc<Cache>) {
    let history = &cache.history;
    loop {
        tokio::select! {
            biased;
            () = history.changed.notified() => {}
            () = cache.local.tasks.stopping() => return,
        }
        _ = timeout(SAVE_DELAY, cache.local.tasks.stopping()).await;
        let files = lock(&history.files).clone();
        _ = cache.local.records.save(&HABITS, files).await;
    }
}
