//! Takes one pack into custody while the next is being filled.

use std::sync::{Arc, Mutex, OnceLock};

use packmule_bundle::{DeviceId, PackId};
use packmule_env::task::{self, Thread};
use packmule_vault::Pack;

use super::{Files, small_writes::Loose};
use crate::{
    api::{Error, Result},
    packs::custody::{self, Lease},
    state::{policy::StoragePolicy, tasks::lock},
};

/// Every method may block. After one pack has failed every method fails, so that no version can
/// name that pack.
pub(super) struct PackPipeline {
    files: Arc<Files>,
    storage: StoragePolicy,
    readers: Arc<[DeviceId]>,
    /// The devices to take as holders first.
    pub(super) preferred: OnceLock<Vec<DeviceId>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    moving: Option<Thread<Result<(PackId, Lease)>>>,
    arrived: Vec<(PackId, Lease)>,
    failure: Option<Error>,
    /// Whether the next pack is kept loose, and that pack once it is.
    keeps_loose: bool,
    loose: Option<Pack>,
}

impl State {
    fn wait(&mut self) -> Result<()> {
        match self.moving.take().map(Thread::join) {
            Some(Ok(Ok(accepted))) => self.arrived.push(accepted),
            Some(Ok(Err(error))) => self.failure = Some(error),
            Some(Err(_)) => self.failure = Some(Error::failed("a pack could not be stored")),
            None => {}
        }
        self.failure.clone().map_or(Ok(()), Err)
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

    /// Starts on `pack`, once the one before is in custody.
    pub(super) fn load(&self, pack: Pack) -> Result<()> {
        let mut state = lock(&self.state);
        state.wait()?;
        if state.keeps_loose {
            state.arrived.push((pack.id(), custody::keep_loose(&self.files.custody, &pack)?));
            state.loose = Some(pack);
            return Ok(());
        }
        let (files, storage, readers) = (self.files.clone(), self.storage, self.readers.clone());
        let preferred = self.preferred.get().cloned().unwrap_or_default();
        let accept = move || {
            Ok((pack.id(), custody::accept(&files.custody, &pack, storage, &readers, &preferred)?))
        };
        state.moving = Some(task::spawn_thread(accept)?);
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
        lock(&self.state).wait()
    }

    /// The packs that have gone into custody since the last call.
    pub(super) fn arrived(&self) -> Vec<(PackId, Lease)> {
        let mut state = lock(&self.state);
        if state.moving.as_ref().is_some_and(Thread::is_finished) {
            _ = state.wait();
        }
        std::mem::take(&mut state.arrived)
    }
}
