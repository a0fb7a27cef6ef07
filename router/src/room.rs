//! Who uses the spool, and which bundles make way when it is full.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::{DeviceId, Priority};

use crate::{
    Config, Label,
    queue::{Place, Queue},
};

/// An amount of spool.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    pub(crate) bundles: u64,
    pub(crate) bytes: u64,
}

impl Load {
    fn with(self, size: u64) -> Self {
        Self { bundles: self.bundles + 1, bytes: self.bytes.saturating_add(size) }
    }

    fn without(self, size: u64) -> Self {
        Self { bundles: self.bundles - 1, bytes: self.bytes.saturating_sub(size) }
    }
}

#[derive(Debug, Default)]
struct Share {
    load: Load,
    places: BTreeSet<Place>,
}

/// The accounts of the spool. Bundles on their way in count as if they were there.
#[derive(Debug, Default)]
pub(crate) struct Room {
    pub(crate) custody: u64,
    pub(crate) carried: Load,
    shares: BTreeMap<DeviceId, Share>,
}

impl Room {
    /// Counts a carried bundle, which has no place while it is on its way in.
    pub(crate) fn charge(&mut self, label: &Label, place: Option<Place>) {
        self.carried = self.carried.with(label.size);
        let share = self.shares.entry(label.source).or_default();
        share.load = share.load.with(label.size);
        share.places.extend(place);
    }

    pub(crate) fn release(&mut self, label: &Label, place: Option<Place>) {
        let Some(share) = self.shares.get_mut(&label.source) else { return };
        self.carried = self.carried.without(label.size);
        share.load = share.load.without(label.size);
        if let Some(place) = place {
            share.places.remove(&place);
        }
        if share.load.bundles == 0 {
            self.shares.remove(&label.source);
        }
    }
}

/// The bundles that must go for `label` to be carried, or `None` if it has to wait.
///
/// The source that uses the most gives way, for as long as it is left with no less than the
/// newcomer's source would have, so two sources never evict each other in turn. Failing that, the
/// newcomer displaces its own source's bundles of lower priority.
pub(crate) fn make_way(queue: &Queue, config: &Config, label: &Label) -> Option<Vec<Place>> {
    let room = &queue.room;
    let mut total = room.carried.with(label.size);
    let over_bytes = |total: Load| label.size > 0 && total.bytes > config.spool_bytes;
    let over =
        |total: Load| over_bytes(total) || total.bundles + room.custody > config.max_bundles as u64;
    if !over(total) {
        return Some(Vec::new());
    }

    let mut claim =
        room.shares.get(&label.source).map_or(Load::default(), |own| own.load).with(label.size);
    let mut own = expendable(queue, label.source)
        .take_while(|&(place, _)| place < Place::all(label.priority).start);
    let mut others: Vec<_> = (room.shares.iter().filter(|(source, _)| **source != label.source))
        .map(|(&source, share)| (share.load, expendable(queue, source)))
        .collect();
    let mut victims = Vec::new();
    while over(total) {
        let short_of_bytes = over_bytes(total);
        let measure = |load: Load| if short_of_bytes { load.bytes } else { load.bundles };
        let helps = |&(_, size): &(Place, u64)| size > 0 || !short_of_bytes;
        let largest = (0..others.len()).max_by_key(|&index| measure(others[index].0));
        let (place, size) = if let Some(index) = largest {
            let (load, bundles) = &mut others[index];
            let fair = |&(_, size): &(Place, u64)| measure(load.without(size)) >= measure(claim);
            let Some(victim) = bundles.find(helps).filter(fair) else {
                drop(others.swap_remove(index));
                continue;
            };
            *load = load.without(victim.1);
            victim
        } else {
            let victim = own.find(helps)?;
            claim = claim.without(victim.1);
            victim
        };
        total = total.without(size);
        victims.push(place);
    }
    Some(victims)
}

/// The carried bundle that makes way for one more in custody.
pub(crate) fn make_way_for_custody(queue: &Queue) -> Option<Place> {
    let candidates = queue.room.shares.iter().filter_map(|(&source, share)| {
        Some((share.load.bundles, expendable(queue, source).next()?.0))
    });
    candidates.max().map(|(_, place)| place)
}

/// A source's bundles and their sizes in drop order: lowest priority first, then newest first.
/// Those whose payload is being sent are spared.
fn expendable(queue: &Queue, source: DeviceId) -> impl Iterator<Item = (Place, u64)> {
    let places = queue.room.shares.get(&source).map(|share| &share.places);
    [Priority::Bulk, Priority::Normal, Priority::Urgent]
        .into_iter()
        .filter_map(move |priority| Some(places?.range(Place::all(priority)).rev()))
        .flatten()
        .filter_map(|&place| {
            let entry = queue.get(place).filter(|entry| entry.sending == 0)?;
            Some((place, entry.held.label.size))
        })
}
