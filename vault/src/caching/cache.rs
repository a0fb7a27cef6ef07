//! What to keep in space that nothing else needs, and what to let go.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::demand::{Demand, Heat};

/// The index of one device's cache. The caller stores the bytes, and deletes what it is told to.
///
/// A key is whatever is stored as one piece: a fragment or a whole pack. The least requested go
/// first, and nothing displaces what is requested more, so one pass over a large tree does not
/// flush what is in daily use.
#[derive(Debug, Clone)]
pub struct Cache<K> {
    room: u64,
    used: u64,
    kept: BTreeMap<K, (Heat, u64)>,
    coldest_first: BTreeSet<(Heat, K)>,
    /// Requests for what is not kept, so that it can earn its way in.
    missed: Demand<K>,
}

impl<K: Ord + Copy> Cache<K> {
    /// An empty cache that may fill `room` bytes.
    pub fn new(room: u64) -> Self {
        let (kept, coldest_first) = Default::default();
        Self { room, used: 0, kept, coldest_first, missed: Demand::new() }
    }

    /// Bytes kept.
    pub fn used(&self) -> u64 {
        self.used
    }

    /// What is kept.
    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.kept.keys()
    }

    /// Whether it is kept. This does not count as a request.
    pub fn contains(&self, key: &K) -> bool {
        self.kept.contains_key(key)
    }

    /// Counts a request, from this device or passing through it, and says whether it is a hit.
    pub fn request(&mut self, now: Duration, key: K) -> bool {
        let Some((heat, _)) = self.kept.get_mut(&key) else {
            let (heat, ()) = self.missed.entry(key);
            *heat = heat.plus_one(now);
            return false;
        };
        self.coldest_first.remove(&(*heat, key));
        *heat = heat.plus_one(now);
        self.coldest_first.insert((*heat, key));
        true
    }

    /// Offers bytes that are at hand. Returns what to delete to make room, or `None` if they are
    /// not worth keeping. After a restart, offer what is on disk.
    #[must_use]
    pub fn offer(&mut self, key: K, size: u64) -> Option<Vec<K>> {
        if self.contains(&key) {
            return Some(Vec::new());
        }
        let (heat, evicted) = self.displaced_by(&key, size)?;
        evicted.iter().for_each(|victim| self.remove(victim));
        self.kept.insert(key, (heat, size));
        self.coldest_first.insert((heat, key));
        self.used += size;
        Some(evicted)
    }

    /// Whether [`offer`](Self::offer) would take it, so that it is worth fetching.
    pub fn would_keep(&self, key: &K, size: u64) -> bool {
        self.contains(key) || self.displaced_by(key, size).is_some()
    }

    fn displaced_by(&self, key: &K, size: u64) -> Option<(Heat, Vec<K>)> {
        let heat = self.missed.get(key).map_or(Heat::NONE, |(heat, ())| *heat);
        let mut short = self.used.saturating_add(size).saturating_sub(self.room);
        let mut evicted = Vec::new();
        let mut no_hotter = self.coldest_first.iter().take_while(|(other, _)| *other <= heat);
        while short > 0 {
            let (_, victim) = no_hotter.next()?;
            short = short.saturating_sub(self.kept.get(victim)?.1);
            evicted.push(*victim);
        }
        Some((heat, evicted))
    }

    /// Changes the room, as fragments, custody and pins claim or release space. Returns what to
    /// delete.
    #[must_use]
    pub fn resize(&mut self, room: u64) -> Vec<K> {
        self.room = room;
        let mut evicted = Vec::new();
        while self.used > room
            && let Some(&(_, victim)) = self.coldest_first.first()
        {
            self.remove(&victim);
            evicted.push(victim);
        }
        evicted
    }

    /// Notes that something is no longer kept, because it was damaged or reclaimed.
    pub fn remove(&mut self, key: &K) {
        if let Some((heat, size)) = self.kept.remove(key) {
            self.coldest_first.remove(&(heat, *key));
            self.used -= size;
            self.missed.entry(*key).0 = heat;
        }
    }
}
