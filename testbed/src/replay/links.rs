//! The links that are up, the paths they make, and whose turn it is on each.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use packmule_router::Millis;

use super::trace::{Node, Pair, pair};

pub(super) struct Links {
    neighbours: Vec<BTreeSet<Node>>,
    /// When each link has finished what it was given, in microseconds.
    busy_until: HashMap<Pair, u64>,
}

/// The time a transfer has on its path, in microseconds.
#[derive(Clone, Copy)]
pub(super) struct Booking {
    start: u64,
    end: u64,
    bytes: u64,
}

impl Booking {
    pub(super) fn ends(&self) -> Millis {
        self.end.div_ceil(1_000)
    }

    pub(super) fn bytes_by(&self, now: Millis) -> u64 {
        let spent = now.saturating_mul(1_000).clamp(self.start, self.end) - self.start;
        (u128::from(self.bytes) * u128::from(spent) / u128::from((self.end - self.start).max(1)))
            as u64
    }
}

impl Links {
    pub(super) fn new(devices: usize) -> Self {
        Self { neighbours: vec![BTreeSet::new(); devices], busy_until: HashMap::new() }
    }

    pub(super) fn is_up(&self, (a, b): Pair) -> bool {
        self.neighbours[a].contains(&b)
    }

    pub(super) fn set(&mut self, (a, b): Pair, up: bool) {
        for (from, to) in [(a, b), (b, a)] {
            if up {
                self.neighbours[from].insert(to);
            } else {
                self.neighbours[from].remove(&to);
            }
        }
        self.busy_until.remove(&(a, b));
    }

    /// Every device that `start` can reach, with the one before it on a shortest path.
    pub(super) fn edge(&self, start: Node) -> BTreeMap<Node, Node> {
        let mut previous = BTreeMap::from([(start, start)]);
        let (mut found, mut next) = (vec![start], 0);
        while let Some(&node) = found.get(next) {
            next += 1;
            for &neighbour in &self.neighbours[node] {
                previous.entry(neighbour).or_insert_with(|| {
                    found.push(neighbour);
                    node
                });
            }
        }
        previous
    }

    /// The links of a shortest path, or none if there is no path.
    pub(super) fn path(&self, from: Node, mut to: Node) -> Vec<Pair> {
        let previous = self.edge(from);
        let mut path = Vec::new();
        while let Some(&before) = previous.get(&to).filter(|_| to != from) {
            path.push(pair(before, to));
            to = before;
        }
        path
    }

    /// Queues `bytes` on every link of `path` at once. A link carries one transfer at a time,
    /// whichever way it goes.
    pub(super) fn book(
        &mut self,
        path: &[Pair],
        bytes: u64,
        bandwidth: u64,
        now: Millis,
    ) -> Booking {
        let busy = path.iter().filter_map(|link| self.busy_until.get(link).copied());
        let start = busy.fold(now.saturating_mul(1_000), u64::max);
        let length = (u128::from(bytes) * 1_000_000).div_ceil(bandwidth.into());
        let end = start.saturating_add(length.try_into().unwrap_or(u64::MAX));
        self.busy_until.extend(path.iter().map(|&link| (link, end)));
        Booking { start, end, bytes }
    }

    /// Gives back the time of a transfer that was cut, unless another is queued behind it.
    pub(super) fn cancel(&mut self, path: &[Pair], booking: Booking) {
        for link in path {
            if let Some(busy) = self.busy_until.get_mut(link).filter(|busy| **busy == booking.end) {
                *busy = booking.start;
            }
        }
    }
}
