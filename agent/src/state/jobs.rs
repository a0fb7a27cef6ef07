//! Running a few jobs at a time, at most one for each pack, since each holds its pack in memory.

use std::collections::HashMap;

use packmule_bundle::PackId;
use packmule_env::task::{JoinError, JoinSet};
use tokio::task::Id;

/// The most jobs that run at once.
const LIMIT: usize = 2;

/// The jobs of one service. They are cancelled when this is dropped.
pub(crate) struct PackJobs<T> {
    running: JoinSet<T>,
    packs: HashMap<Id, PackId>,
}

impl<T: Send + 'static> PackJobs<T> {
    pub(crate) fn new() -> Self {
        Self { running: JoinSet::new(), packs: HashMap::new() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.packs.is_empty()
    }

    pub(crate) fn has_room(&self) -> bool {
        self.packs.len() < LIMIT
    }

    /// The packs that have a job.
    pub(crate) fn packs(&self) -> Vec<PackId> {
        self.packs.values().copied().collect()
    }

    /// Starts a job for `pack`. The caller has checked that there is room.
    pub(crate) fn start(&mut self, pack: PackId, job: impl Future<Output = T> + Send + 'static) {
        self.packs.insert(self.running.spawn(job).id(), pack);
    }

    /// Waits for a job to end, and gives its pack with its result, unless it panicked. With no job
    /// running this waits for ever. Nothing is lost if the wait is given up.
    pub(crate) async fn next(&mut self) -> (PackId, Option<T>) {
        match self.running.join_next_with_id().await.and_then(|ended| self.remove(ended)) {
            Some(ended) => ended,
            None => std::future::pending().await,
        }
    }

    /// Forgets the jobs that have ended.
    pub(crate) fn clear_ended(&mut self) {
        while let Some(ended) = self.running.try_join_next_with_id() {
            self.remove(ended);
        }
    }

    fn remove(&mut self, ended: Result<(Id, T), JoinError>) -> Option<(PackId, Option<T>)> {
        let (id, result) = ended.map_or_else(|error| (error.id(), None), |(id, it)| (id, Some(it)));
        Some((self.packs.remove(&id)?, result))
    }
}

#[cfg(test)]
#[tokio::test]
async fn a_job_that_panics_frees_its_pack_and_its_place() {
    let [one, other] = [1, 2].map(|len| PackId::new(packmule_bundle::Hash::of(b"pack"), len));
    let mut jobs = PackJobs::<()>::new();
    jobs.start(one, async { panic!("on purpose") });
    jobs.start(other, std::future::pending());
    assert!(!jobs.has_room());
    assert_eq!(jobs.next().await, (one, None));
    assert!(jobs.has_room() && jobs.packs() == [other]);
}
