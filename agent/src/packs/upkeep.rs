//! Looking after packs, with no keys and no coordinator: signing for fragments, filling layouts,
//! repairing, handing over, trimming and reclaiming.
//!
//! The vault decides; this asks it about each pack that something has happened to, and does as it
//! says. One task does all the signing and deleting, so the two never race.

mod deletion;
mod receipt_batcher;
mod receipts;
mod repair_job;
mod round;
mod sweep;
mod unfinished;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use packmule_bundle::PackId;
use packmule_directory::Changes;
use packmule_env::time::{Instant, sleep, sleep_until, timeout};

use self::{
    receipt_batcher::ReceiptBatcher, repair_job::RepairJob, round::QueuedFragments, sweep::Sweep,
};
use crate::{
    api::Result,
    packs::{
        cold::ColdStore,
        courier::Courier,
        custody::{Custody, Leases, old_packs::Holds},
        fetch::Fetcher,
    },
    peers::Peers,
    state::{
        Local,
        jobs::PackJobs,
        tasks::blocking,
        work_queue::{PackWorkQueue, Round},
    },
};

/// The most packs whose wait is timed. Others start to wait when there is room.
const MAX_WAITING: usize = 50_000;
/// Bounds on the time until a waiting pack is checked again, which is a quarter of its wait so far.
const LOOK_AGAIN: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(300));

/// What upkeep works with.
pub(crate) struct Upkeep {
    local: Arc<Local>,
    peers: Arc<Peers>,
    cold: Arc<dyn ColdStore>,
    courier: Arc<Courier>,
    fetcher: Arc<Fetcher>,
    leases: Arc<Leases>,
    holds: Arc<Holds>,
}

impl Upkeep {
    pub(crate) fn new(
        custody: &Arc<Custody>,
        courier: &Arc<Courier>,
        fetcher: &Arc<Fetcher>,
    ) -> Self {
        Self {
            local: custody.local.clone(),
            peers: custody.peers.clone(),
            cold: custody.cold.clone(),
            courier: courier.clone(),
            fetcher: fetcher.clone(),
            leases: custody.leases.clone(),
            holds: custody.holds.clone(),
        }
    }
}

/// A pack for which work is due, by this device or another.
struct Wait {
    /// A hash of its layouts and receipts. The wait starts again when they change.
    mark: u64,
    since: Instant,
    next: Option<Instant>,
}

#[derive(Default)]
struct Schedule {
    waiting: HashMap<PackId, Wait>,
    /// Packs that a job is under way for.
    busy: Vec<PackId>,
    /// Bytes still to hand over in this sweep, for lack of space.
    excess: u64,
    batcher: ReceiptBatcher,
    /// Packs that stay in custody until their holders have seen a version that builds on them.
    unconfirmed: HashSet<PackId>,
}

impl Schedule {
    fn note(&mut self, work_queue: &PackWorkQueue, changes: &Changes) {
        work_queue.add_changed(changes);
        if changes.tree {
            self.batcher.tree_changed();
        }
    }

    fn waited(&self, pack: PackId, mark: u64) -> Duration {
        let same = self.waiting.get(&pack).filter(|wait| wait.mark == mark);
        same.map_or(Duration::ZERO, |wait| wait.since.elapsed())
    }

    fn wait(&mut self, pack: PackId, mark: u64) {
        let (now, waited) = (Instant::now(), self.waited(pack, mark));
        if self.waiting.len() < MAX_WAITING || self.waiting.contains_key(&pack) {
            let next = Some(now + (waited / 4).clamp(LOOK_AGAIN.0, LOOK_AGAIN.1));
            self.waiting.insert(pack, Wait { mark, since: now - waited, next });
        }
    }

    /// Puts the packs whose time has come on the work queue, and says when the next is due.
    fn enqueue_due(&mut self, work_queue: &PackWorkQueue) -> Option<Instant> {
        let now = Instant::now();
        for (&pack, wait) in &mut self.waiting {
            if wait.next.is_some_and(|next| next <= now) {
                wait.next = Some(now + LOOK_AGAIN.1);
                work_queue.add(pack);
            }
        }
        self.waiting.values().filter_map(|wait| wait.next).min()
    }
}

/// Runs upkeep until the agent stops.
pub(crate) async fn run(upkeep: Arc<Upkeep>) {
    let mut directory = upkeep.local.replica.subscribe();
    let (mut schedule, mut sweep) = (Schedule::default(), Sweep::new(&upkeep.local));
    let (mut jobs, mut flushing) = (PackJobs::new(), Vec::new());
    let (mut news, mut due) = (upkeep.peers.changes(), Instant::now());
    let mut heard = upkeep.local.replica.heard();
    loop {
        if due <= Instant::now() {
            let next = schedule.enqueue_due(&upkeep.local.work_queue);
            due = next
                .unwrap_or(Instant::now() + sweep.interval())
                .max(Instant::now() + LOOK_AGAIN.0);
        }
        if let Err(error) = sweep.advance(&upkeep, &mut schedule).await {
            tracing::warn!("cannot go through the stored packs: {error}");
        }
        upkeep.local.work_queue.flush.gather(&mut flushing);
        if let Some(changes) = directory.take() {
            schedule.note(&upkeep.local.work_queue, &changes);
        }
        let (is_receiving, at_once) = (upkeep.local.store.is_receiving(), !flushing.is_empty());
        let due_now = schedule.batcher.take_due(is_receiving, at_once, Instant::now());
        due_now.into_iter().for_each(|fragment| upkeep.local.work_queue.add_arrived(fragment));
        let Some(round) = upkeep.local.work_queue.next_round() else {
            if sweep.is_through() {
                flushing.clear();
            }
            let wake =
                schedule.batcher.due(Instant::now()).unwrap_or(due).min(due).min(sweep.due());
            tokio::select! {
                () = upkeep.local.work_queue.wait() => {}
                () = upkeep.local.work_queue.flush.asked() => {}
                changes = directory.next() => schedule.note(&upkeep.local.work_queue, &changes),
                _ = jobs.next() => {}
                _ = news.changed() => {}
                _ = heard.changed(), if !schedule.unconfirmed.is_empty() => {
                    schedule.unconfirmed.drain().for_each(|pack| upkeep.local.work_queue.add(pack));
                }
                () = sleep_until(wake) => {}
            }
            continue;
        };
        jobs.clear_ended();
        schedule.busy = jobs.packs();
        let packs = round.packs.clone();
        let wanted = match work(&upkeep, &mut schedule, round).await {
            Ok(wanted) => wanted,
            Err(error) => {
                tracing::warn!("upkeep is held up: {error}");
                packs.into_iter().for_each(|pack| schedule.wait(pack, 0));
                sleep(LOOK_AGAIN.0).await;
                Vec::new()
            }
        };
        due = due.min(Instant::now() + LOOK_AGAIN.0);
        for job in wanted {
            // If no job ends soon, the pack is queued again when one does.
            if !jobs.has_room() {
                _ = timeout(LOOK_AGAIN.0 / 10, jobs.next()).await;
            }
            if jobs.has_room() {
                jobs.start(job.pack(), job.run(upkeep.clone()));
            } else {
                upkeep.local.work_queue.put_off(job.pack());
            }
        }
    }
}

/// Does one round, and gives the jobs that it calls for.
async fn work(
    upkeep: &Arc<Upkeep>,
    schedule: &mut Schedule,
    round: Round,
) -> Result<Vec<RepairJob>> {
    // The queue is read before the log, so that a bundle which a receipt has cleared is not missed.
    let packs = round.packs.clone();
    let queued_fragments =
        upkeep.courier.call(move |queue| Ok(QueuedFragments::read(queue, &packs))).await?;
    let (shared, mut state) = (upkeep.clone(), std::mem::take(schedule));
    let outcome;
    (*schedule, outcome) = blocking(move || {
        let outcome = round::round(&shared, &mut state, round, &queued_fragments);
        Ok((state, outcome))
    })
    .await?;
    let outcome = outcome?;
    if !outcome.sends.is_empty() {
        let sent = upkeep.courier.call(move |queue| {
            outcome
                .sends
                .into_iter()
                .try_for_each(|(options, cargo)| queue.send(options, cargo, None))
        });
        sent.await.unwrap_or_else(|error| tracing::debug!("cannot queue a fragment: {error}"));
    }
    if outcome.wrote {
        // Every entry costs each device in reach an fsync, so entries are spaced out.
        sleep(Duration::from_millis(5) * (1 + upkeep.peers.contacts.count() as u32)).await;
    }
    Ok(outcome.jobs)
}
