//! The order in which one contact goes through the queue.

use std::{collections::BTreeSet, ops::Range};

use packmule_bundle::Priority;

use crate::{
    guided::Share,
    queue::{Entry, Place, Queue},
};

/// Each priority, with what a byte of it costs. When all three have bundles waiting, they share a
/// contact's bytes 16 : 4 : 1.
const LANES: [(Priority, u64); 3] =
    [(Priority::Urgent, 1), (Priority::Normal, 4), (Priority::Bulk, 16)];

/// Charged to every bundle beside its payload, so that empty ones do not go for free.
const OVERHEAD: u64 = 512;

/// A bundle worth offering, and the copies to offer.
pub(crate) struct Pick {
    pub(crate) place: Place,
    pub(crate) share: Share,
}

/// Weighted fair queueing between the priorities. It outlives a contact, or a run of short
/// contacts would never reach bulk.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Turns([u64; 3]);

/// How far a contact has got in each priority. A bundle is looked at once in a pass, so a pass is
/// linear however many calls it takes.
#[derive(Debug)]
pub(crate) struct Lanes {
    ahead: [Range<Place>; 3],
    /// Bundles behind the cursors that deserve another look.
    again: BTreeSet<Place>,
    /// Whether each lane is in a first pass, which leaves out what other devices carry already.
    skips_carried: [bool; 3],
}

impl Default for Lanes {
    fn default() -> Self {
        Self {
            ahead: LANES.map(|(priority, _)| Place::all(priority)),
            again: BTreeSet::new(),
            skips_carried: [false; 3],
        }
    }
}

impl Lanes {
    /// Starts each priority with the bundles that no peer is known to have. So carriers with little
    /// time or room each take other ones, such as different fragments of a pack.
    pub(crate) fn uncarried_first() -> Self {
        Self { skips_carried: [true; 3], ..Self::default() }
    }

    pub(crate) fn look_again(&mut self, place: Place) {
        if !self.ahead.iter().any(|ahead| ahead.contains(&place)) {
            self.again.insert(place);
        }
    }

    pub(crate) fn forget(&mut self, place: Place) {
        self.again.remove(&place);
    }

    /// Whether every bundle in `queue` has been looked at.
    pub(crate) fn is_finished(&self, queue: &Queue) -> bool {
        self.again.is_empty()
            && !self.skips_carried.contains(&true)
            && self.ahead.iter().all(|ahead| queue.range(ahead.clone()).next().is_none())
    }

    /// Takes the bundle whose turn it is, of priority `least` or higher. `scan` lists the candidates
    /// in a range in order, and `judge` says what of one to offer, if it is to be offered.
    pub(crate) fn take<'q, I: Iterator<Item = (Place, &'q Entry)>>(
        &mut self,
        turns: &mut Turns,
        least: Priority,
        queue: &'q Queue,
        scan: impl Fn(Range<Place>) -> I,
        judge: impl Fn(Place, &Entry) -> Option<Share>,
    ) -> Option<Pick> {
        let heads = [0, 1, 2].map(|lane| {
            if LANES[lane].0 < least {
                return None;
            }
            let (pick, size) = self.head(lane, queue, &scan, &judge)?;
            let cost = size.saturating_add(OVERHEAD).saturating_mul(LANES[lane].1);
            Some((turns.0[lane].saturating_add(cost), lane, pick))
        });
        let idle = heads.each_ref().map(Option::is_none);
        let (finish, lane, pick) =
            heads.into_iter().flatten().min_by_key(|head| (head.0, head.1))?;

        // A lane earns no credit while it has nothing to send.
        for (other, turn) in turns.0.iter_mut().enumerate() {
            if other == lane || idle[other] {
                *turn = finish.max(*turn);
            }
        }
        let least = turns.0.into_iter().min().unwrap_or(0);
        turns.0 = turns.0.map(|turn| turn - least);

        if !self.again.remove(&pick.place) {
            self.ahead[lane].start = pick.place.next();
        }
        Some(pick)
    }

    /// Skips to the first bundle in `lane` that is worth offering, and leaves it there.
    fn head<'q, I: Iterator<Item = (Place, &'q Entry)>>(
        &mut self,
        lane: usize,
        queue: &'q Queue,
        scan: impl Fn(Range<Place>) -> I,
        judge: impl Fn(Place, &Entry) -> Option<Share>,
    ) -> Option<(Pick, u64)> {
        let consider = |place, entry: &Entry| {
            judge(place, entry).map(|share| (Pick { place, share }, entry.held.label.size))
        };
        while let Some(&place) = self.again.range(Place::all(LANES[lane].0)).next() {
            if let Some(head) = queue.get(place).and_then(|entry| consider(place, entry)) {
                return Some(head);
            }
            self.again.remove(&place);
        }
        loop {
            for (place, entry) in scan(self.ahead[lane].clone()) {
                let is_skipped = self.skips_carried[lane] && entry.is_carried_elsewhere();
                if !is_skipped && let Some(head) = consider(place, entry) {
                    return Some(head);
                }
                self.ahead[lane].start = place.next();
            }
            if !std::mem::take(&mut self.skips_carried[lane]) {
                return None;
            }
            self.ahead[lane] = Place::all(LANES[lane].0);
        }
    }
}
