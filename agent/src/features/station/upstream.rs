//! The round of work of a station with an upstream: it takes the packs that come from below, signs
//! for them, and keeps them until a higher level has fetched them in the same way.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::{PackId, Priority};
use packmule_directory::Staging;
use packmule_env::time::{Instant, sleep, sleep_until};

use super::{
    backlog::{Backlog, Batch},
    recount::Recounts,
    staged,
};
use crate::{
    api::{ErrorKind, Result},
    packs::fetch::{self, Fetcher},
    peers::Peers,
    state::{
        Local,
        store::Reason,
        tasks::{blocking, lock},
    },
};

/// There is a round this often with no news, and this long after one that failed.
const ROUTINE: Duration = Duration::from_secs(60);
/// Entries gather this long before they are looked at.
const GATHER: Duration = Duration::from_millis(100);

pub(super) struct Upstream {
    pub(super) backlog: Arc<Mutex<Backlog>>,
    /// The number and size of the staged packs that no higher level has signed for.
    pub(super) unsigned: Mutex<(u64, u64)>,
}

impl Upstream {
    pub(super) fn new(peers: &Arc<Peers>) -> Self {
        Self { backlog: Arc::new(Mutex::new(Backlog::new(peers))), unsigned: Mutex::default() }
    }
}

struct Rounds {
    local: Arc<Local>,
    peers: Arc<Peers>,
    fetcher: Arc<Fetcher>,
    upstream: Arc<Upstream>,
    recounts: Recounts,
    /// Going through the shelf takes at most a tenth of the time, so it is not done before this.
    rested: Instant,
}

/// Works until the agent stops.
pub(super) async fn run(upstream: Arc<Upstream>, peers: Arc<Peers>, fetcher: Arc<Fetcher>) {
    let (local, backlog) = (peers.local.clone(), upstream.backlog.clone());
    let (mut growth, mut news) = (local.replica.growth(), peers.changes());
    let (mut arrivals, mut links) = (local.arrivals.subscribe(), local.links.changes());
    let (mut reach, mut pool) = (peers.reach(), Vec::new());
    let (recounts, rested) = (Recounts::default(), Instant::now());
    let mut rounds = Rounds { local, peers, fetcher, upstream, recounts, rested };
    loop {
        let due = rounds.round().await.unwrap_or_else(|error| {
            tracing::warn!("the station is held up: {error}");
            Instant::now() + ROUTINE
        });
        let (peers, levels) = (&rounds.peers, rounds.peers.levels());
        let regrouped = async {
            loop {
                let now = peers.pool(peers.local.device);
                if std::mem::replace(&mut pool, now) != pool
                    || !Arc::ptr_eq(&levels, &peers.levels())
                {
                    return;
                }
                _ = news.changed().await;
            }
        };
        tokio::select! {
            biased;
            _ = reach.changed() => lock(&backlog).revive(true),
            () = regrouped => lock(&backlog).revive(true),
            _ = arrivals.changed() => lock(&backlog).revive(false),
            _ = links.changed() => lock(&backlog).end_rests(),
            () = sleep_until(due) => {}
            _ = growth.changed() => sleep(GATHER).await,
        }
    }
}

impl Rounds {
    /// Does what is due, and says when more will be if nothing else happens.
    async fn round(&mut self) -> Result<Instant> {
        let backlog = self.upstream.backlog.clone();
        let recount = self.recounts.run_if_due(&self.local, &backlog).await?;
        let release = self.release_if_rested().await?;
        let (local, fetcher) = (self.local.clone(), self.fetcher.clone());
        let Batch { packs, to_request, next, .. } = blocking(move || {
            let misstated = lock(&backlog).take_misstated();
            staged::sign(&local, &misstated, Staging::Withdrawn)?;
            let batch = {
                let mut backlog = lock(&backlog);
                backlog.catch_up(&local)?;
                local.replica.read_blocking(|view| backlog.next(&fetcher, view, true))?
            };
            staged::sign(&local, &batch.to_withhold, Staging::Withheld).map(|()| batch)
        })
        .await?;
        let more = (!packs.is_empty()).then(Instant::now);
        self.stage(packs).await?;
        fetch::request_at(&self.fetcher, to_request, Priority::Normal).await?;
        let due = [more, next, recount.due(), release];
        Ok(due.into_iter().flatten().fold(Instant::now() + ROUTINE, Instant::min))
    }

    /// Returns the time of a release that has to wait.
    async fn release_if_rested(&mut self) -> Result<Option<Instant>> {
        let (began, peers) = (Instant::now(), self.peers.clone());
        if began < self.rested {
            return Ok(Some(self.rested));
        }
        let before = self.local.store.staged.used();
        let unsigned = blocking(move || staged::release(&peers)).await?;
        *lock(&self.upstream.unsigned) = unsigned;
        if self.local.store.staged.used() < before {
            lock(&self.upstream.backlog).end_rests();
        }
        self.rested = began + 10 * began.elapsed();
        Ok(None)
    }

    /// Brings `packs` to this device's disk, and signs for those that came.
    async fn stage(&self, packs: Vec<PackId>) -> Result<()> {
        let (mut kept, backlog) = (Vec::new(), &self.upstream.backlog);
        for pack in packs {
            let local = self.local.clone();
            let fits = move || Ok(local.store.room_for_others() >= pack.size() as u64);
            let brought = match blocking(fits).await? {
                true => fetch::bring(&self.fetcher, pack, Reason::Staged).await,
                false => Ok(false),
            };
            match brought {
                Ok(true) => kept.push(pack),
                Ok(false) => lock(backlog).hold_back(pack),
                Err(error) => {
                    if error.kind != ErrorKind::NotYet {
                        tracing::warn!(
                            "cannot take pack {} for the next level: {error}",
                            pack.short()
                        );
                    }
                    lock(backlog).put_off(pack);
                }
            }
        }
        let (local, upstream) = (self.local.clone(), self.upstream.clone());
        blocking(move || {
            // They are counted here before they leave the backlog, so that `status` misses none.
            for pack in &kept {
                let unsigned = &mut *lock(&upstream.unsigned);
                *unsigned = (unsigned.0 + 1, unsigned.1 + pack.size() as u64);
            }
            staged::sign(&local, &kept, Staging::Kept)
        })
        .await
    }
}

/// For a device that has no upstream now: lets go of what it once staged, as buckets come to have it.
pub(super) async fn drain(peers: Arc<Peers>) {
    while peers.local.store.staged.used() > 0 {
        let shared = peers.clone();
        if let Err(error) = blocking(move || staged::release(&shared)).await {
            tracing::warn!("cannot free the packs that waited for the next level: {error}");
        }
        sleep(ROUTINE).await;
    }
}
