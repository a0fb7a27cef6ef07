//! Which bytes of a file have been written.

use std::{collections::BTreeMap, ops::Range};

/// Ranges that neither overlap nor touch, as the end of each by its start.
#[derive(Default)]
pub(super) struct Extents(BTreeMap<u64, u64>);

impl Extents {
    pub(super) fn add(&mut self, mut range: Range<u64>) {
        while let Some((&start, &end)) = self.0.range(..=range.end).next_back()
            && end >= range.start
        {
            self.0.remove(&start);
            range = start.min(range.start)..end.max(range.end);
        }
        self.0.insert(range.start, range.end);
    }

    pub(super) fn truncate(&mut self, len: u64) {
        self.0.split_off(&len);
        if let Some(mut last) = self.0.last_entry() {
            *last.get_mut() = len.min(*last.get());
        }
    }

    /// Whether the byte at `offset` was written, and up to where the same holds.
    pub(super) fn run_at(&self, offset: u64) -> (bool, u64) {
        match self.0.range(..=offset).next_back() {
            Some((_, &end)) if end > offset => (true, end),
            _ => (false, self.0.range(offset..).next().map_or(u64::MAX, |(&start, _)| start)),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn agrees_with_a_flag_for_each_byte() {
        let (mut random, mut extents) = (SmallRng::seed_from_u64(1), Extents::default());
        let mut written = [false; 80];
        for _ in 0..2000 {
            let start = random.random_range(0..70);
            if random.random_bool(0.2) {
                extents.truncate(start as u64);
                written[start..].fill(false);
            } else {
                let end = start + random.random_range(1..10);
                extents.add(start as u64..end as u64);
                written[start..end].fill(true);
            }
            for (offset, &flag) in written.iter().enumerate() {
                let change = (offset..80).find(|&later| written[later] != flag);
                let until = change.map_or(u64::MAX, |later| later as u64);
                assert_eq!(extents.run_at(offset as u64), (flag, until));
            }
        }
    }
}
