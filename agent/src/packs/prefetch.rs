//! Making copies that nobody is waiting for, behind all other traffic.

pub(crate) mod follow;
pub(crate) mod group;

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::{DeviceId, PackId};
use tokio::{sync::Notify, time::sleep};

use crate::{
    api::Result,
    daemon::Services,
    packs::{
        cache::{accept_copy, has_battery_to_spare, keep},
        fetch,
    },
    state::{
        counters::Counter,
        tasks::{blocking, lock},
    },
};

/// A job that finds no place is dropped. If the demand lasts, it comes up again.
const MAX_JOBS: usize = 1024;
/// The links count as free once nothing else has used them for this long.
const QUIET: Duration = Duration::from_millis(100);
/// How much is fetched before looking again whether they still are.
const STEP: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Job {
    /// Bring the pack into this device's cache.
    Copy(PackId),
    /// Have that device keep it, or else this one.
    Place(PackId, DeviceId),
    /// See whether its readers would gain by further copies.
    Group(PackId),
}

#[derive(Default)]
pub(crate) struct Jobs {
    queue: Mutex<VecDeque<Job>>,
    wake: Notify,
}

impl Jobs {
    pub(crate) fn add(&self, job: Job) {
        let mut queue = lock(&self.queue);
        if queue.len() < MAX_JOBS && !queue.contains(&job) {
            queue.push_back(job);
            self.wake.notify_one();
        }
    }

    async fn next(&self) -> Job {
        loop {
            if let Some(job) = lock(&self.queue).pop_front() {
                return job;
            }
            self.wake.notified().await;
        }
    }
}

/// The reads that somebody is waiting for, here or on another device.
#[derive(Default)]
pub(crate) struct ActiveReads {
    begun: Counter,
    ended: Counter,
}

/// Holds copying back while it lives.
pub(crate) struct ActiveRead<'a>(&'a ActiveReads);

impl ActiveReads {
    pub(crate) fn begin(&self) -> ActiveRead<'_> {
        self.begun.add(1);
        ActiveRead(self)
    }
}

impl Drop for ActiveRead<'_> {
    fn drop(&mut self) {
        self.0.ended.add(1);
    }
}

/// Waits until no read and no bundle has used this device's links since it last looked.
#[derive(Default)]
struct IdleWait(Option<[u64; 3]>);

impl IdleWait {
    async fn wait(&mut self, services: &Services) {
        let (reads, counters) = (&services.cache.active_reads, &services.counters);
        loop {
            let now = [&reads.begun, &counters.sent, &counters.received].map(Counter::get);
            if self.0.replace(now) == Some(now) && reads.ended.get() == now[0] {
                return;
            }
            sleep(QUIET).await;
        }
    }
}

/// Does the jobs, until the agent stops.
pub(crate) async fn run(services: Arc<Services>) {
    loop {
        let outcome = match services.cache.jobs.next().await {
            Job::Copy(pack) => copy(&services, pack).await,
            Job::Place(pack, keeper) => place(&services, pack, keeper).await,
            Job::Group(pack) => group::place_copies(&services, pack).await,
        };
        outcome.unwrap_or_else(|error| tracing::debug!("cannot make a spare copy: {error}"));
    }
}

pub(crate) async fn place(services: &Arc<Services>, pack: PackId, keeper: DeviceId) -> Result<()> {
    if keeper == services.device || !fetch::ask_to_keep(services, keeper, pack).await {
        let services = services.clone();
        blocking(move || Ok(accept_copy(&services, pack))).await?;
    }
    Ok(())
}

/// Brings `pack` into the cache from the nearest source, unless it would not be kept.
pub(crate) async fn copy(services: &Arc<Services>, pack: PackId) -> Result<()> {
    let store = services.store.clone();
    if !blocking(move || Ok(!store.has_pack(pack) && store.would_cache(pack))).await? {
        return Ok(());
    }
    let (mut bytes, mut idle) = (Vec::with_capacity(pack.size()), IdleWait::default());
    for start in (0..pack.size()).step_by(STEP) {
        idle.wait(services).await;
        if !has_battery_to_spare(services) {
            return Ok(());
        }
        let range = start..pack.size().min(start + STEP);
        bytes.extend_from_slice(&fetch::read_spare(services, pack, range).await?);
    }
    let services = services.clone();
    blocking(move || {
        services.cache.copies.add(keep(&services, pack, &bytes).into());
        Ok(())
    })
    .await
}
