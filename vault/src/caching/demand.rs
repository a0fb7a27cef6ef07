//! Counting requests so that old ones fade.

use std::{collections::BTreeMap, time::Duration};

/// Yesterday's work still counts today; last week's hardly does.
const HALF_LIFE_S: f64 = 24.0 * 3600.0;
/// Past this many keys the colder half is forgotten.
const MAX_KEYS: usize = 16_384;

/// The base-2 logarithm of a count of requests, each weighted by how late it came. All counts
/// fade at one rate, so they compare as they stand and never need updating.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Heat(i64);

impl Heat {
    pub(super) const NONE: Self = Self(i64::MIN);
    const UNIT: f64 = (1u64 << 32) as f64;

    pub(super) fn requests(self, now: Duration) -> f64 {
        (self.0 as f64 / Self::UNIT - now.as_secs_f64() / HALF_LIFE_S).exp2()
    }

    pub(super) fn plus_one(self, now: Duration) -> Self {
        let log = (self.requests(now) + 1.0).log2() + now.as_secs_f64() / HALF_LIFE_S;
        Self((log * Self::UNIT).ceil() as i64)
    }
}

/// A bounded table of the most requested keys, with a note for each.
#[derive(Debug, Clone)]
pub(super) struct Demand<K, V = ()>(BTreeMap<K, (Heat, V)>);

impl<K: Ord, V: Default> Demand<K, V> {
    pub(super) fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub(super) fn get(&self, key: &K) -> Option<&(Heat, V)> {
        self.0.get(key)
    }

    pub(super) fn entry(&mut self, key: K) -> &mut (Heat, V) {
        if self.0.len() >= MAX_KEYS && !self.0.contains_key(&key) {
            let mut heats: Vec<Heat> = self.0.values().map(|(heat, _)| *heat).collect();
            let median = *heats.select_nth_unstable(MAX_KEYS / 2).1;
            self.0.retain(|_, (heat, _)| *heat > median);
        }
        self.0.entry(key).or_insert_with(|| (Heat::NONE, V::default()))
    }
}
