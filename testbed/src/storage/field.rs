//! Who can reach whom at one instant. Devices are numbered from 0.

use std::collections::VecDeque;

use packmule_bundle::{DeviceId, PackId};
use packmule_vault::placement::Device;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

/// Radio range in metres.
pub(crate) const RANGE: f64 = 120.0;

/// Ids sort as the numbers do.
pub(crate) fn id(number: usize) -> DeviceId {
    DeviceId::from_bytes((number as u128).to_be_bytes())
}

pub(crate) fn number(id: DeviceId) -> usize {
    u128::from_be_bytes(*id.as_bytes()) as usize
}

pub(crate) fn pack_id(rng: &mut ChaCha8Rng) -> PackId {
    PackId::from_bytes(rng.random())
}

pub(crate) struct Graph {
    neighbours: Vec<Vec<usize>>,
    hops: Vec<Vec<Option<u32>>>,
}

impl Graph {
    pub(crate) fn new(devices: usize, links: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let mut neighbours = vec![Vec::new(); devices];
        for (a, b) in links {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        let from = |start: usize| {
            let mut hops = vec![None; devices];
            let mut queue = VecDeque::from([(start, 0)]);
            while let Some((at, count)) = queue.pop_front() {
                if hops[at].is_none() {
                    hops[at] = Some(count);
                    queue.extend(neighbours[at].iter().map(|&next| (next, count + 1)));
                }
            }
            hops
        };
        Self { hops: (0..devices).map(from).collect(), neighbours }
    }

    pub(crate) fn neighbours(&self, of: usize) -> &[usize] {
        &self.neighbours[of]
    }

    pub(crate) fn hops(&self, a: usize, b: usize) -> Option<u32> {
        self.hops[a][b]
    }

    /// The devices that `from` has a path to, itself included.
    pub(crate) fn reach(&self, from: usize) -> impl Iterator<Item = usize> + '_ {
        (0..self.hops.len()).filter(move |&to| self.hops[from][to].is_some())
    }

    /// A shortest path, with both its ends. Just `from` if there is none.
    pub(crate) fn path(&self, from: usize, to: usize) -> Vec<usize> {
        let nearer = |&at: &usize| {
            self.neighbours[at].iter().copied().find(|&n| self.hops[n][to] < self.hops[at][to])
        };
        std::iter::successors(Some(from), nearer).collect()
    }

    /// The `k` of `holders` nearest to `reader` and the hops to each, if that many are in reach.
    pub(crate) fn nearest(
        &self,
        reader: usize,
        holders: impl IntoIterator<Item = usize>,
        k: usize,
    ) -> Option<Vec<(u32, usize)>> {
        let reached = holders.into_iter().filter_map(|at| Some((self.hops(reader, at)?, at)));
        let mut reached: Vec<_> = reached.collect();
        reached.sort_unstable();
        reached.get(..k).map(<[_]>::to_vec)
    }

    /// What `me` would know of `other` from fresh gossip about links.
    pub(crate) fn device(&self, me: usize, other: usize) -> Device {
        let mut device = Device::in_reach(id(other));
        device.in_reach = self.hops(me, other).is_some();
        device.neighbours = self.neighbours[other].iter().copied().map(id).collect();
        device
    }
}
