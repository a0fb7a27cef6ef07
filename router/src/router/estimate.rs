//! When a bundle should arrive, if those who come and go keep to their last rounds.

use packmule_bundle::BundleId;

use super::Router;
use crate::{Millis, history::Met, queue::Entry};

/// A peer that stays, or is away, this many times as long as before has given up its round.
const OVERDUE: Millis = 3;

impl Router {
    /// How long the bundle `id` should take from `now`, if the history gives ground to say. Zero
    /// means that it has probably arrived. There is no estimate while a live path leads there.
    pub fn estimate(&self, id: BundleId, now: Millis) -> Option<Millis> {
        let entry = self.queue.get(self.queue.place(id)?)?;
        if self.live.contains(&entry.held.label.destination) {
            return None;
        }
        let arrival = self.history.iter().filter_map(|met| arrival_by(met, entry, now)).min()?;
        (arrival <= entry.held.deadline()).then(|| arrival.saturating_sub(now))
    }
}

fn arrival_by(met: &Met, entry: &Entry, now: Millis) -> Option<Millis> {
    let round = met.travel.round.as_ref()?;
    let (since, usual) = match met.present {
        true => (met.stay_began, round.stay),
        false => (met.seen(now), round.away),
    };
    if now.saturating_sub(since) / OVERDUE > round.stay.saturating_add(round.away) {
        return None;
    }
    // It leaves if it is here, and otherwise it comes back.
    let next = since.saturating_add(usual).max(now);
    if met.peer.answers_to(entry.held.label.destination) {
        return Some(next);
    }
    let has_it = entry.held.carriers.iter().any(|carrier| carrier.device == met.peer.device);
    let leaves = match (met.present, has_it) {
        (true, _) => next,
        (false, true) => since,
        (false, false) => next.saturating_add(round.stay),
    };
    Some(leaves.saturating_add(round.way_to(entry.destination)?))
}
