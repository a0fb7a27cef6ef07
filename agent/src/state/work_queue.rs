//! The packs that upkeep has yet to check, in bounded space. Any that do not fit are found by a
//! sweep.

use std::{
    collections::{BTreeMap, HashSet, VecDeque},
    sync::{Arc, Mutex},
};

use packmule_bundle::{FragmentId, PackId};
use packmule_directory::{Changes, Record};
use tokio::sync::Notify;

use super::tasks::{Flush, lock};

const LIMIT: usize = 16_384;
/// Packs in a round. Their receipts share one entry.
pub(crate) const ROUND: usize = 64;

#[derive(Default)]
pub(crate) struct PackWorkQueue {
    state: Mutex<State>,
    wake: Notify,
    /// Waits until the receipts that are due are signed, and the bundles queued.
    pub(crate) flush: Arc<Flush>,
}

#[derive(Default)]
struct State {
    order: VecDeque<PackId>,
    listed: HashSet<PackId>,
    found: BTreeMap<FragmentId, bool>,
    records: Vec<Record>,
    /// Packs whose repair jobs wait for others to end, oldest first.
    put_off: VecDeque<PackId>,
    overflowed: bool,
}

/// What to deal with together.
pub(crate) struct Round {
    pub(crate) packs: Vec<PackId>,
    /// Fragments of those that are on the disk and may lack a receipt, and whether each has just
    /// been checked.
    pub(crate) found: BTreeMap<FragmentId, bool>,
    pub(crate) records: Vec<Record>,
}

impl PackWorkQueue {
    /// Queues `pack` for a check.
    pub(crate) fn add(&self, pack: PackId) {
        let mut state = lock(&self.state);
        if state.listed.len() >= LIMIT {
            state.overflowed = true;
        } else if state.listed.insert(pack) {
            state.order.push_back(pack);
        }
        self.wake.notify_one();
    }

    /// Queues a receipt for a fragment that has just been checked and synced. Its sender waits for
    /// that, so it goes first.
    pub(crate) fn add_arrived(&self, fragment: FragmentId) {
        self.note_found(fragment, true);
        let mut state = lock(&self.state);
        if state.listed.insert(fragment.pack) {
            state.order.push_front(fragment.pack);
        }
        self.wake.notify_one();
    }

    /// Queues a check and a receipt for a fragment that was found on the disk, unless it is signed
    /// for already.
    pub(crate) fn add_found(&self, fragment: FragmentId) {
        self.note_found(fragment, false);
        self.add(fragment.pack);
    }

    fn note_found(&self, fragment: FragmentId, checked: bool) {
        let mut state = lock(&self.state);
        if state.found.len() < LIMIT {
            *state.found.entry(fragment).or_default() |= checked;
        } else {
            state.overflowed = true;
        }
    }

    /// Queues `record` to be written with the next receipts. It is dropped if the queue is full.
    pub(crate) fn record(&self, record: Record) {
        let mut state = lock(&self.state);
        if state.records.len() < LIMIT {
            state.records.push(record);
        }
        self.wake.notify_one();
    }

    pub(crate) fn add_changed(&self, changes: &Changes) {
        changes.packs.iter().for_each(|&pack| self.add(pack));
        lock(&self.state).overflowed |= changes.more_packs;
    }

    /// Queues `pack` again when a repair job ends.
    pub(crate) fn put_off(&self, pack: PackId) {
        let mut state = lock(&self.state);
        if state.put_off.len() < 1024 && !state.put_off.contains(&pack) {
            state.put_off.push_back(pack);
        }
    }

    /// A repair job has ended, so another may begin.
    pub(crate) fn resume(&self) {
        let next: Vec<_> = {
            let put_off = &mut lock(&self.state).put_off;
            put_off.drain(..put_off.len().min(2)).collect()
        };
        next.into_iter().for_each(|pack| self.add(pack));
    }

    /// Whether something was left out since this was last asked.
    pub(crate) fn take_overflow(&self) -> bool {
        std::mem::take(&mut lock(&self.state).overflowed)
    }

    pub(crate) fn is_short(&self) -> bool {
        lock(&self.state).order.len() < ROUND
    }

    pub(crate) async fn wait(&self) {
        self.wake.notified().await;
    }

    pub(crate) fn next_round(&self) -> Option<Round> {
        let State { order, listed, found, records, .. } = &mut *lock(&self.state);
        let packs: Vec<_> = order.drain(..order.len().min(ROUND)).collect();
        let mut round = Round { packs, found: BTreeMap::new(), records: std::mem::take(records) };
        for &pack in &round.packs {
            listed.remove(&pack);
            let all = FragmentId { pack, k: 0, index: 0 }..=FragmentId { pack, k: !0, index: !0 };
            round.found.extend(found.extract_if(all, |_, _| true));
        }
        (!round.packs.is_empty() || !round.records.is_empty()).then_some(round)
    }
}
