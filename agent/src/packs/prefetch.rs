//! Making copies that nobody is waiting for, behind all other traffic.

mod follow;
mod group;

use std::{sync::Arc, time::Duration};

use packmule_bundle::{DeviceId, PackId};
use packmule_env::time::sleep;

use crate::{
    api::Result,
    packs::{
        cache::{Cache, accept_copy, has_battery_to_spare, jobs::Job, keep},
        fetch::{self, Fetcher},
    },
    peers::Peers,
    state::{Local, counters::Counter, tasks::blocking},
};

/// The links count as free once nothing else has used them for this long.
const QUIET: Duration = Duration::from_millis(100);
/// How much is fetched before looking again whether they still are.
const STEP: usize = 1 << 20;

/// Waits until no read and no bundle has used this device's links since it last looked.
#[derive(Default)]
struct IdleWait(Option<[u64; 3]>);

impl IdleWait {
    async fn wait(&mut self, cache: &Cache) {
        let (reads, counters) = (&cache.active_reads, &cache.local.counters);
        loop {
            let now = [&reads.begun, &counters.sent, &counters.received].map(Counter::get);
            if self.0.replace(now) == Some(now) && reads.ended.get() == now[0] {
                return;
            }
            sleep(QUIET).await;
        }
    }
}

/// Makes spare copies in the background.
pub(crate) struct Prefetcher {
    local: Arc<Local>,
    peers: Arc<Peers>,
    cache: Arc<Cache>,
    fetcher: Arc<Fetcher>,
}

impl Prefetcher {
    pub(crate) fn new(peers: &Arc<Peers>, cache: &Arc<Cache>, fetcher: &Arc<Fetcher>) -> Self {
        Self {
            local: peers.local.clone(),
            peers: peers.clone(),
            cache: cache.clone(),
            fetcher: fetcher.clone(),
        }
    }

    pub(crate) fn start(self: Arc<Self>) {
        self.local.tasks.spawn(run(self.clone()));
        self.local.tasks.spawn(follow::run(self.clone()));
    }
}

/// Does the jobs, until the agent stops.
async fn run(prefetcher: Arc<Prefetcher>) {
    loop {
        let outcome = match prefetcher.cache.jobs.next().await {
            Job::Copy(pack) => copy(&prefetcher, pack).await,
            Job::Place(pack, keeper) => place(&prefetcher, pack, keeper).await,
            Job::Group(pack) => group::place_copies(&prefetcher, pack).await,
        };
        outcome.unwrap_or_else(|error| tracing::debug!("cannot make a spare copy: {error}"));
    }
}

pub(crate) async fn place(
    prefetcher: &Arc<Prefetcher>,
    pack: PackId,
    keeper: DeviceId,
) -> Result<()> {
    if keeper == prefetcher.local.device
        || !fetch::ask_to_keep(&prefetcher.fetcher, keeper, pack).await
    {
        let prefetcher = prefetcher.clone();
        blocking(move || Ok(accept_copy(&prefetcher.cache, pack))).await?;
    }
    Ok(())
}

/// Brings `pack` into the cache from the nearest source, unless it would not be kept.
pub(crate) async fn copy(prefetcher: &Arc<Prefetcher>, pack: PackId) -> Result<()> {
    let store = prefetcher.local.store.clone();
    if !blocking(move || Ok(!store.has_pack(pack) && store.would_cache(pack))).await? {
        return Ok(());
    }
    let (mut bytes, mut idle) = (Vec::with_capacity(pack.size()), IdleWait::default());
    for start in (0..pack.size()).step_by(STEP) {
        idle.wait(&prefetcher.cache).await;
        if !has_battery_to_spare(&prefetcher.peers) {
            return Ok(());
        }
        let range = start..pack.size().min(start + STEP);
        bytes.extend_from_slice(&fetch::read_spare(&prefetcher.fetcher, pack, range).await?);
    }
    let prefetcher = prefetcher.clone();
    blocking(move || {
        prefetcher.cache.copies.add(keep(&prefetcher.local, pack, &bytes).into());
        Ok(())
    })
    .await
}
