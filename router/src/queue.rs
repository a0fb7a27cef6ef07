//! The bundles a device holds, indexed for each question that is asked of them.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    ops::Range,
};

use packmule_bundle::{BundleId, Destination, DeviceId, Priority};

use crate::{
    BundleRecord, Millis, Peer, Removal, Removed,
    label::Tag,
    record::{Closed, Held, Stored},
    room::Room,
};

/// A bundle's position in the queue: by priority, lowest first, then by order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place(u64);

impl Place {
    const PRIORITY_SHIFT: u32 = 60;

    /// Every place of one priority.
    pub(crate) fn all(priority: Priority) -> Range<Self> {
        let rank = priority as u64;
        Self(rank << Self::PRIORITY_SHIFT)..Self((rank + 1) << Self::PRIORITY_SHIFT)
    }

    pub(crate) fn everywhere() -> Range<Self> {
        Self(0)..Self(u64::MAX)
    }

    /// Higher for a higher priority.
    pub(crate) fn rank(self) -> u64 {
        self.0 >> Self::PRIORITY_SHIFT
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A held bundle, and what is known of it only until the next restart.
#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) held: Held,
    pub(crate) source: Tag,
    pub(crate) destination: Tag,
    /// Copies named in offers that have no verdict yet.
    pub(crate) promised: u16,
    /// Contacts on which it is being offered or sent.
    pub(crate) transfers: u32,
    /// Those on which its payload is on the way.
    pub(crate) sending: u32,
    /// One of its transfers is to its destination.
    pub(crate) delivering: bool,
}

impl Entry {
    /// Whether a device other than its source and this one has it, or is being sent it.
    pub(crate) fn is_carried_elsewhere(&self) -> bool {
        self.transfers > 0 || !self.held.asked.is_empty() || !self.held.path.is_empty()
    }
}

#[derive(Debug)]
pub(crate) struct Queue {
    owner: DeviceId,
    entries: BTreeMap<Place, Box<Entry>>,
    places: BTreeMap<BundleId, Place>,
    by_destination: BTreeMap<Destination, BTreeSet<Place>>,
    deadlines: BTreeSet<(Millis, Place)>,
    closed: BTreeMap<BundleId, Closed>,
    reopenings: BTreeSet<(Millis, BundleId)>,
    pub(crate) room: Room,
    arrivals: u64,
    changed: BTreeSet<BundleId>,
    removed: BTreeMap<BundleId, Removed>,
}

impl Queue {
    pub(crate) fn new(owner: DeviceId) -> Self {
        Self {
            owner,
            entries: BTreeMap::new(),
            places: BTreeMap::new(),
            by_destination: BTreeMap::new(),
            deadlines: BTreeSet::new(),
            closed: BTreeMap::new(),
            reopenings: BTreeSet::new(),
            room: Room::default(),
            arrivals: 0,
            changed: BTreeSet::new(),
            removed: BTreeMap::new(),
        }
    }

    pub(crate) fn place(&self, id: BundleId) -> Option<Place> {
        self.places.get(&id).copied()
    }

    pub(crate) fn get(&self, place: Place) -> Option<&Entry> {
        self.entries.get(&place).map(Box::as_ref)
    }

    /// For what need not be persisted; otherwise use [`Self::edit`].
    pub(crate) fn get_mut(&mut self, place: Place) -> Option<&mut Entry> {
        self.entries.get_mut(&place).map(Box::as_mut)
    }

    pub(crate) fn edit(&mut self, place: Place) -> Option<&mut Held> {
        let held = &mut self.entries.get_mut(&place)?.held;
        self.changed.insert(held.label.id);
        Some(held)
    }

    pub(crate) fn range(&self, places: Range<Place>) -> impl Iterator<Item = (Place, &Entry)> {
        self.entries.range(places).map(|(&place, entry)| (place, entry.as_ref()))
    }

    /// The most urgent first, and the oldest first among equals.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Place, &Entry)> {
        let priorities = [Priority::Urgent, Priority::Normal, Priority::Bulk];
        priorities.into_iter().flat_map(|priority| self.range(Place::all(priority)))
    }

    pub(crate) fn has_any_for(&self, destination: Destination) -> bool {
        self.by_destination.contains_key(&destination)
    }

    pub(crate) fn addressed_to(
        &self,
        destination: Destination,
        places: Range<Place>,
    ) -> impl Iterator<Item = (Place, &Entry)> {
        let addressed = self.by_destination.get(&destination).map(|all| all.range(places));
        addressed.into_iter().flatten().filter_map(|&place| Some((place, self.get(place)?)))
    }

    /// Adds a bundle that is not in the queue, and for which room was found.
    pub(crate) fn insert(&mut self, held: Held) -> Place {
        let label = held.label;
        let place = Place(Place::all(label.priority).start.0 + self.arrivals);
        self.arrivals += 1;
        self.reopen(label.id);
        self.places.insert(label.id, place);
        self.by_destination.entry(label.destination).or_default().insert(place);
        self.deadlines.insert((held.deadline(), place));
        if label.source == self.owner {
            self.room.custody += 1;
        } else {
            self.room.charge(&label, Some(place));
        }
        let entry = Entry {
            held,
            source: label.source.into(),
            destination: label.destination.into(),
            promised: 0,
            transfers: 0,
            sending: 0,
            delivering: false,
        };
        self.entries.insert(place, Box::new(entry));
        self.changed.insert(label.id);
        // The caller must not delete the payload of a bundle that has come back.
        self.removed.remove(&label.id);
        place
    }

    pub(crate) fn remove(&mut self, place: Place, why: Removal) -> Option<Held> {
        let held = self.entries.remove(&place)?.held;
        let label = held.label;
        self.places.remove(&label.id);
        if let Some(addressed) = self.by_destination.get_mut(&label.destination) {
            addressed.remove(&place);
            if addressed.is_empty() {
                self.by_destination.remove(&label.destination);
            }
        }
        self.deadlines.remove(&(held.deadline(), place));
        if label.source == self.owner {
            self.room.custody -= 1;
        } else {
            self.room.release(&label, Some(place));
        }
        self.changed.insert(label.id);
        self.removed.insert(label.id, Removed { label, why });
        Some(held)
    }

    /// Forgets which bundles `peer` was thought to carry.
    pub(crate) fn ask_again(&mut self, peer: Peer) {
        let tag = Tag::from(peer.device);
        for Entry { held, .. } in self.entries.values_mut().map(Box::as_mut) {
            let for_carrying = !held.delivered && !peer.answers_to(held.label.destination);
            if for_carrying && held.asked.contains(&tag) {
                held.asked.retain(|&asked| asked != tag);
                held.carriers.retain(|carrier| carrier.device != peer.device);
                self.changed.insert(held.label.id);
            }
        }
    }

    /// The bundle that expires first, and when.
    pub(crate) fn first_deadline(&self) -> Option<(Millis, Place)> {
        self.deadlines.first().copied()
    }

    pub(crate) fn closed(&self, id: BundleId) -> Option<Closed> {
        self.closed.get(&id).copied()
    }

    /// Remembers at most `limit` ids, forgetting those that would lapse first.
    pub(crate) fn close(&mut self, id: BundleId, closed: Closed, limit: usize) {
        self.reopen(id);
        self.closed.insert(id, closed);
        self.reopenings.insert((closed.until, id));
        self.changed.insert(id);
        if self.closed.len() > limit
            && let Some(&(_, first)) = self.reopenings.first()
        {
            self.reopen(first);
        }
    }

    pub(crate) fn reopen(&mut self, id: BundleId) {
        if let Some(closed) = self.closed.remove(&id) {
            self.reopenings.remove(&(closed.until, id));
            self.changed.insert(id);
        }
    }

    pub(crate) fn reopen_lapsed(&mut self, now: Millis) {
        while let Some(&(_, id)) = self.reopenings.first().filter(|(until, _)| *until <= now) {
            self.reopen(id);
        }
    }

    pub(crate) fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    pub(crate) fn forget_changes(&mut self) {
        self.changed.clear();
    }

    pub(crate) fn take_records(&mut self) -> Vec<(BundleId, Option<BundleRecord>)> {
        let changed = mem::take(&mut self.changed);
        changed.into_iter().map(|id| (id, self.stored(id).map(BundleRecord))).collect()
    }

    pub(crate) fn take_removed(&mut self) -> Vec<Removed> {
        mem::take(&mut self.removed).into_values().collect()
    }

    fn stored(&self, id: BundleId) -> Option<Stored> {
        match self.place(id).and_then(|place| self.get(place)) {
            Some(entry) => Some(entry.held.to_stored()),
            None => self.closed(id).map(|closed| Stored::Closed(id, closed)),
        }
    }
}
