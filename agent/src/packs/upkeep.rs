//! Looking after packs, with no keys and no coordinator: signing for fragments, filling layouts,
//! repairing, handing over, trimming and reclaiming.
//!
//! The vault decides; this asks it about each pack that something has happened to, and does as it
//! says. One task does all the signing and deleting, so the two never race.

mod orphans;
mod receipt_batcher;
mod receipts;
mod repair_job;
mod round;
mod sweep;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use packmule_bundle::PackId;
use packmule_directory::Changes;
use tokio::{task::JoinSet, time::sleep};

use self::{receipt_batcher::Gathering, repair_job::Errand, round::Queue, sweep::Sweep};
use crate::state::work_queue::Agenda;
use crate::{
    api::Result,
    daemon::Services,
    state::{tasks::blocking, work_queue::Round},
};

/// Errands under way, each with a pack in memory.
const MAX_ERRANDS: usize = 2;
/// Packs whose waiting is timed. Others start to wait when there is room.
const MAX_WAITING: usize = 50_000;
/// Bounds on the time until a waiting pack is looked at again, which is a quarter of its wait.
const LOOK_AGAIN: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(300));

/// A pack for which work is due, by this device or another.
struct Wait {
    /// Stands for its layouts and receipts. The wait starts again when they change.
    mark: u64,
    since: Instant,
    next: Option<Instant>,
}

#[derive(Default)]
struct Upkeep {
    waiting: HashMap<PackId, Wait>,
    /// Packs that an errand is under way for.
    busy: HashSet<PackId>,
    /// Bytes still to hand over in this sweep, for lack of space.
    excess: u64,
    gathering: Gathering,
}

impl Upkeep {
    fn note(&mut self, agenda: &Agenda, changes: &Changes) {
        agenda.add_changed(changes);
        if changes.tree {
            self.gathering.tree_changed();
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

    /// Puts the packs whose time has come on the agenda, and says when the next is due.
    fn call_up(&mut self, agenda: &Agenda) -> Option<Instant> {
        let now = Instant::now();
        for (&pack, wait) in &mut self.waiting {
            if wait.next.is_some_and(|next| next <= now) {
                wait.next = Some(now + LOOK_AGAIN.1);
                agenda.add(pack);
            }
        }
        self.waiting.values().filter_map(|wait| wait.next).min()
    }
}

/// Runs upkeep until the agent stops.
pub(crate) async fn run(services: Arc<Services>) {
    let mut directory = services.replica.subscribe();
    let (mut upkeep, mut sweep) = (Upkeep::default(), Sweep::new(&services));
    let (mut errands, mut flushing) = (JoinSet::new(), Vec::new());
    let (mut news, mut due) = (services.census.changes(), Instant::now());
    loop {
        while let Some(Ok(pack)) = errands.try_join_next() {
            upkeep.busy.remove(&pack);
        }
        if due <= Instant::now() {
            let next = upkeep.call_up(&services.agenda);
            due = next
                .unwrap_or(Instant::now() + sweep.interval())
                .max(Instant::now() + LOOK_AGAIN.0);
        }
        if let Err(error) = sweep.advance(&services, &mut upkeep).await {
            tracing::warn!("cannot go through the stored packs: {error}");
        }
        services.agenda.flush.gather(&mut flushing);
        if let Some(changes) = directory.take() {
            upkeep.note(&services.agenda, &changes);
        }
        let (is_receiving, at_once) = (services.store.is_receiving(), !flushing.is_empty());
        let ripe = upkeep.gathering.take_ripe(is_receiving, at_once, Instant::now());
        ripe.into_iter().for_each(|fragment| services.agenda.add_arrived(fragment));
        let Some(round) = services.agenda.next_round() else {
            if sweep.is_through() {
                flushing.clear();
            }
            let wake =
                upkeep.gathering.due(Instant::now()).unwrap_or(due).min(due).min(sweep.due());
            tokio::select! {
                () = services.agenda.wait() => {}
                () = services.agenda.flush.asked() => {}
                changes = directory.next() => upkeep.note(&services.agenda, &changes),
                Some(Ok(pack)) = errands.join_next() => drop(upkeep.busy.remove(&pack)),
                _ = news.changed() => {}
                () = tokio::time::sleep_until(wake.into()) => {}
            }
            continue;
        };
        let packs = round.packs.clone();
        let mut wanted = match work(&services, &mut upkeep, round).await {
            Ok(wanted) => wanted,
            Err(error) => {
                tracing::warn!("upkeep is held up: {error}");
                packs.into_iter().for_each(|pack| upkeep.wait(pack, 0));
                sleep(LOOK_AGAIN.0).await;
                Vec::new()
            }
        };
        due = due.min(Instant::now() + LOOK_AGAIN.0);
        for errand in wanted.drain(..) {
            // An errand that finds no place is thought of again when its pack is next looked at.
            if errands.len() >= MAX_ERRANDS
                && let Ok(Some(Ok(pack))) =
                    tokio::time::timeout(LOOK_AGAIN.0 / 10, errands.join_next()).await
            {
                upkeep.busy.remove(&pack);
            }
            if errands.len() < MAX_ERRANDS {
                upkeep.busy.insert(errand.pack());
                errands.spawn(errand.run(services.clone()));
            } else {
                services.agenda.put_off(errand.pack());
            }
        }
    }
}

/// Does one round, and gives the errands that it calls for.
async fn work(services: &Arc<Services>, upkeep: &mut Upkeep, round: Round) -> Result<Vec<Errand>> {
    // The queue is read before the log, so that a bundle which a receipt has cleared is not missed.
    let packs = round.packs.clone();
    let queue = services.courier.call(move |desk, _| Ok(Queue::read(desk, &packs))).await?;
    let (shared, mut state) = (services.clone(), std::mem::take(upkeep));
    let outcome;
    (*upkeep, outcome) = blocking(move || {
        let outcome = round::round(&shared, &mut state, round, &queue);
        Ok((state, outcome))
    })
    .await?;
    let outcome = outcome?;
    if !outcome.sends.is_empty() {
        let sent = services.courier.call(move |desk, services| {
            outcome
                .sends
                .into_iter()
                .try_for_each(|(journey, cargo)| desk.send(services, journey, cargo, None))
        });
        sent.await.unwrap_or_else(|error| tracing::debug!("cannot queue a fragment: {error}"));
    }
    if outcome.wrote {
        // Every entry costs each device in reach an fsync, so they never follow close on each other.
        sleep(Duration::from_millis(5) * (1 + services.contacts.count() as u32)).await;
    }
    Ok(outcome.errands)
}
