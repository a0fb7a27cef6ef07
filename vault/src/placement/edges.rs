//! The shape of a team, from gossip: which devices form an edge, and how many hops part them.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap, VecDeque},
};

use packmule_bundle::DeviceId;

use super::{Device, routes::cost_between};

/// More readers than this in one edge are sampled, which keeps a large team's view cheap.
pub(super) const READER_SAMPLE: usize = 24;
/// Stands in for the hops to a device of the same edge when gossip shows no path.
const UNKNOWN_HOPS: u32 = 2;

#[derive(Debug, Clone)]
pub(super) struct Links {
    /// For each device, the places of those it is linked with.
    linked: Vec<Vec<usize>>,
    /// How many hops each of those links counts as, unless they all count as one.
    lengths: Option<Vec<Vec<u32>>>,
}

impl Links {
    /// A link counts if both ends name it, or one does and the other names nobody. That drops
    /// what is left of a mule's last visit in stale gossip. `devices` is sorted by id.
    pub(super) fn agreed(devices: &[Device], named: impl Fn(&Device) -> &[DeviceId]) -> Self {
        let place = |id: &DeviceId| devices.binary_search_by_key(id, |device| device.id).ok();
        let mut claims: Vec<Vec<usize>> =
            devices.iter().map(|device| named(device).iter().filter_map(place).collect()).collect();
        claims.iter_mut().for_each(|claim| claim.sort_unstable());
        let mut links = vec![Vec::new(); devices.len()];
        for (a, claim) in claims.iter().enumerate() {
            for &b in claim {
                if claims[b].is_empty() {
                    links[b].push(a);
                } else if claims[b].binary_search(&a).is_err() {
                    continue;
                }
                links[a].push(b);
            }
        }
        Self { linked: links, lengths: None }
    }

    /// Makes each link as long as it is dear.
    pub(super) fn with_costs(self, devices: &[Device]) -> Self {
        let end = |at: usize| (devices[at].id, &devices[at].link_costs[..]);
        let lengths = |(a, linked): (usize, &Vec<usize>)| {
            linked.iter().map(|&b| cost_between(end(a), end(b)).hops()).collect()
        };
        let differ = devices.iter().any(|device| !device.link_costs.is_empty());
        Self {
            lengths: differ.then(|| self.linked.iter().enumerate().map(lengths).collect()),
            ..self
        }
    }

    /// Numbers the edges from 0. A device in reach that has no links is put with `me`.
    pub(super) fn edges(mut self, devices: &[Device], me: usize) -> Vec<usize> {
        let alone: Vec<bool> = self.linked.iter().map(Vec::is_empty).collect();
        let mut here = (0..devices.len()).filter(|&at| devices[at].in_reach);
        let host = if alone[me] { here.find(|&at| !alone[at]).unwrap_or(me) } else { me };
        for at in (0..devices.len()).filter(|&at| alone[at] && devices[at].in_reach) {
            self.linked[at].push(host);
            self.linked[host].push(at);
        }
        let mut edges = vec![usize::MAX; devices.len()];
        let mut count = 0;
        for start in 0..devices.len() {
            if edges[start] == usize::MAX {
                self.walk(start, |at, _| edges[at] = count);
                count += 1;
            }
        }
        edges
    }

    /// For each device, the mean hops from the readers in its own edge; 0 where there are none.
    pub(super) fn mean_hops(&self, edges: &[usize], readers: &[usize]) -> Vec<f64> {
        let mut readers = readers.to_vec();
        readers.sort_by_key(|&reader| edges[reader]);
        let mut mean = vec![0.0; edges.len()];
        for group in readers.chunk_by(|&a, &b| edges[a] == edges[b]) {
            let sample = group.iter().step_by(group.len().div_ceil(READER_SAMPLE));
            let share = 1.0 / sample.len() as f64;
            for &reader in sample {
                let mut hops = vec![UNKNOWN_HOPS; edges.len()];
                self.walk(reader, |at, count| hops[at] = count);
                for at in (0..edges.len()).filter(|&at| edges[at] == edges[reader]) {
                    mean[at] += share * f64::from(hops[at]);
                }
            }
        }
        mean
    }

    /// Visits everything linked to `start`, nearest first, with its distance.
    pub(super) fn walk(&self, start: usize, mut visit: impl FnMut(usize, u32)) {
        let mut seen = vec![false; self.linked.len()];
        if let Some(lengths) = &self.lengths {
            let mut front = BinaryHeap::from([Reverse((0, start))]);
            while let Some(Reverse((hops, at))) = front.pop() {
                if !std::mem::replace(&mut seen[at], true) {
                    visit(at, hops);
                    let onward =
                        self.linked[at].iter().zip(&lengths[at]).filter(|(to, _)| !seen[**to]);
                    front.extend(onward.map(|(&to, length)| Reverse((hops + length, to))));
                }
            }
            return;
        }
        seen[start] = true;
        let mut queue = VecDeque::from([(start, 0)]);
        while let Some((at, hops)) = queue.pop_front() {
            visit(at, hops);
            for &next in &self.linked[at] {
                if !std::mem::replace(&mut seen[next], true) {
                    queue.push_back((next, hops + 1));
                }
            }
        }
    }
}

/// Numbers the edges anew, so that each named camp is one. A device that names none belongs to the
/// camp that is most common in its `learnt` edge.
pub(super) fn by_camp(devices: &[Device], learnt: &[usize]) -> Vec<usize> {
    let mut counts = BTreeMap::<_, BTreeMap<_, usize>>::new();
    for (device, edge) in devices.iter().zip(learnt) {
        if let Some(camp) = &device.camp {
            *counts.entry(edge).or_default().entry(camp).or_default() += 1;
        }
    }
    let commonest = |edge| Some(*counts.get(edge)?.iter().max_by_key(|(_, count)| **count)?.0);
    let mut numbers = BTreeMap::new();
    let mut edges = Vec::with_capacity(devices.len());
    for (device, edge) in devices.iter().zip(learnt) {
        let (camp, next) = (device.camp.as_ref().or_else(|| commonest(edge)), numbers.len());
        edges.push(*numbers.entry(camp.ok_or(edge)).or_insert(next));
    }
    edges
}
