//! A contact through a removable drive, or through one [`file`](mod@file).
//!
//! Each device keeps one [export](mod@format) on the drive, and replaces it each time. An export
//! holds entries, gossip and bundles, and says what its writer has, so that other devices can leave
//! that out. The drive never has the only copy of anything, so any file on it may be missing, cut
//! short or wrong.
//!
//! All of this blocks, on a thread of its own.

mod drive;
mod entries;
mod export;
pub(crate) mod file;
mod format;
mod import;

use std::{sync::Arc, time::Duration};

use packmule_directory::db::Table;
use packmule_env::{task, time::timeout};
use tokio::sync::mpsc;

pub(crate) use self::{
    export::export,
    format::{Contents, Cover, Part, SealedCover},
    import::import,
};
use crate::{
    api::{Error, Result, StickNews},
    packs::courier::Courier,
    peers::Peers,
    state::{Local, records::table, tasks::Flush},
};

/// Whether the last import left out entries because its writer thought that this device had them.
const BEHIND: Table<(), bool> = Table::new(table::BEHIND);
/// Read or written at a time.
const BLOCK: usize = 1 << 20;
/// How long to wait for upkeep, or for a neighbour's receipts, with nothing happening.
const PATIENCE: Duration = Duration::from_secs(20);

/// The speed of a slow disk in bytes a second, for time limits.
const SLOW_DISK: u64 = 2 << 20;

/// What exports and imports work with.
pub(crate) struct Sticks {
    local: Arc<Local>,
    peers: Arc<Peers>,
    courier: Arc<Courier>,
    /// The services that react to what an import brings, in the order in which they do.
    flushes: Vec<Arc<Flush>>,
}

impl Sticks {
    pub(crate) fn new(courier: &Arc<Courier>, flushes: Vec<Arc<Flush>>) -> Self {
        Self {
            local: courier.local.clone(),
            peers: courier.peers.clone(),
            courier: courier.clone(),
            flushes,
        }
    }
}

/// One export or import.
pub(crate) struct Session {
    sticks: Arc<Sticks>,
    progress: mpsc::Sender<StickNews<()>>,
}

impl Session {
    pub(crate) fn new(sticks: Arc<Sticks>, progress: mpsc::Sender<StickNews<()>>) -> Self {
        Self { sticks, progress }
    }

    /// Fails once nobody waits for the outcome any more.
    fn report(&self, news: StickNews<()>) -> Result<()> {
        let heard = !self.sticks.local.tasks.is_stopping()
            && task::block_on(self.progress.send(news)).is_ok();
        heard.then_some(()).ok_or_else(|| Error::failed("it was stopped"))
    }

    fn moved(&self, bytes: usize) -> Result<()> {
        self.report(StickNews::Moved(bytes as u64))
    }

    fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        task::block_on(work)
    }

    /// Lets the other services sign the receipts and queue the bundles that are due, after `bytes`
    /// have come in.
    fn let_services_finish(&self, bytes: u64) {
        let limit = PATIENCE + Duration::from_secs(bytes / SLOW_DISK);
        let all = async {
            for flush in &self.sticks.flushes {
                flush.wait().await;
            }
        };
        self.wait(async {
            let stop = self.sticks.local.tasks.token();
            _ = timeout(limit, stop.run_until_cancelled(all)).await;
        });
    }
}
