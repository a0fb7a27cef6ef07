//! Syncs one pack and writes the next, while a third is being filled.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, OnceLock},
};

use packmule_bundle::{DeviceId, PackId};
use packmule_env::task::{self, Thread};
use packmule_vault::Pack;
use tokio::sync::oneshot;

use super::{Files, small_writes::Loose};
use crate::{
    api::{Error, Result},
    packs::custody::{self, Lease},
    state::{policy::StoragePolicy, tasks::lock},
};

/// Every method may block. After one pack has failed every method fails, so that no version can
/// name that pack.
pub(super) struct PackPipeline {
    pub(super) files: Arc<Files>,
    storage: StoragePolicy,
    readers: Arc<[DeviceId]>,
    /// The devices to take as holders first.
    pub(super) preferred: OnceLock<Vec<DeviceId>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    moving: VecDeque<Thread<Result<(PackId, Lease)>>>,
    /// Completes when the latest of those has left memory.
    written: Option<oneshot::Receiver<()>>,
    arrived: Vec<(PackId, Lease)>,
    failure: Option<Error>,
    /// Whether the next pack is kept loose, and that pack once it is.
    keeps_loose: bool,
    loose: Option<Pack>,
}

impl State {
    /// Waits until no more than `most` packs are on their way.
    fn wait(&mut self, most: usize) -> Result<()> {
        let excess = self.moving.len().saturating_sub(most);
        for thread in self.moving.drain(..excess) {
            match thread.join() {
                Ok(Ok(accepted)) => self.arrived.push(accepted),
                Ok(Err(error)) => self.failure = Some(error),
                Err(_) => self.failure = Some(Error::failed("a pack could not be stored")),
            }
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Waits until no pack is in memory, and at most one is being synced.
    fn wait_until_written(&mut self) -> Result<()> {
        let has_failed = self.written.take().is_some_and(|it| task::block_on(it).is_err());
        self.wait(usize::from(!has_failed))
    }
}

impl PackPipeline {
    pub(super) fn new(files: &Arc<Files>, storage: StoragePolicy, readers: Vec<DeviceId>) -> Self {
        Self {
            files: files.clone(),
            storage,
            readers: readers.into(),
            preferred: OnceLock::new(),
            state: Mutex::default(),
        }
    }

    /// Starts on `pack`, once the one before is written.
    pub(super) fn load(&self, pack: Pack) -> Result<()> {
        let mut state = lock(&self.state);
        state.wait_until_written()?;
        if state.keeps_loose {
            state.arrived.push((pack.id(), custody::keep_loose(&self.files.custody, &pack)?));
            state.loose = Some(pack);
            return Ok(());
        }
        let (files, storage, readers) = (self.files.clone(), self.storage, self.readers.clone());
        let preferred = self.preferred.get().cloned().unwrap_or_default();
        let (id, (tell, written)) = (pack.id(), oneshot::channel());
        let accept = move || {
            let tell = || _ = tell.send(());
            Ok((id, custody::accept(&files.custody, pack, storage, &readers, &preferred, tell)?))
        };
        state.moving.push_back(task::spawn_thread(accept)?);
        state.written = Some(written);
        Ok(())
    }

    /// Has the pack of a small file, which is the only one to come, wait for others if that is worth
    /// it. Says whether it will.
    pub(super) fn keep_loose(&self) -> bool {
        let store = &self.files.local.store;
        // Its room comes back only when every writer has seen it released, which can take weeks.
        let keeps = self.storage == StoragePolicy::default()
            && store.room() > store.custody.used() + Pack::MAX_LEN as u64
            && self.files.small_writes.admits();
        lock(&self.state).keeps_loose = keeps;
        keeps
    }

    /// Says that a version in the log uses the pack of `lease`.
    pub(super) fn claim(&self, lease: Lease) {
        if let Some(pack) = lock(&self.state).loose.take() {
            let readers = self.readers.clone();
            self.files.small_writes.add(Loose { pack, readers, _lease: lease });
        }
    }

    /// Waits until every pack so far is in custody.
    pub(super) fn wait(&self) -> Result<()> {
        lock(&self.state).wait(0)
    }

    /// Waits until no pack is in memory.
    pub(super) fn wait_until_written(&self) -> Result<()> {
        lock(&self.state).wait_until_written()
    }

    /// The packs that have gone into custody since the last call.
    pub(super) fn arrived(&self) -> Vec<(PackId, Lease)> {
        let mut state = lock(&self.state);
        let busy = state.moving.iter().skip_while(|thread| thread.is_finished()).count();
        _ = state.wait(busy);
        std::mem::take(&mut state.arrived)
    }
}
