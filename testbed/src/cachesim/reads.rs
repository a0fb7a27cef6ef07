//! Popular files read across a field of moving groups, with more or less caching.
//!
//! No device knows what a distant one caches. A reader uses its own fragments, then sends to the
//! nearest holders, and a device on the way that has a fragment answers in the holder's place.

use std::time::Duration;

use packmule_bundle::PackId;
use packmule_vault::{
    caching::{Cache, Passing, Relay, Verdict},
    placement::{Code, Policy, Request, Team, plan},
};
use rand::{RngExt, SeedableRng, distr::weighted::WeightedIndex};
use rand_chacha::ChaCha8Rng;

use crate::{
    mobility::{Field, Mobility, Model},
    storage::field::{Graph, RANGE, id, number, pack_id},
};

const DEVICES: usize = 14;
const FILES: usize = 12;
const K: usize = 4;
const N: usize = 7;
/// In fragments, and the fragments that a device holds come out of it.
const ROOM: u64 = 24;
pub(super) const REQUESTS: u32 = 600;
const BETWEEN_REQUESTS: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Caching {
    None,
    Readers,
    ReadersAndRelays,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Outcome {
    pub(super) served: u32,
    pub(super) read_hops: u32,
    /// Hops spent on putting copies in place.
    pub(super) placing_hops: u32,
}

impl Outcome {
    pub(super) fn hops(&self) -> u32 {
        self.read_hops + self.placing_hops
    }
}

/// A file and a fragment's index.
type Key = (usize, usize);

struct Network {
    caching: Caching,
    packs: Vec<PackId>,
    holders: Vec<Vec<usize>>,
    caches: Vec<Cache<Key>>,
    relays: Vec<Relay>,
    now: Duration,
    outcome: Outcome,
}

/// The same seed gives the same movement, layouts and requests whatever the caching.
pub(super) fn run(seed: u64, caching: Caching) -> anyhow::Result<Outcome> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let model = Model::Groups { groups: 4, radius: 80.0, commuters: 0 };
    let mut field = Mobility::new(Field::walking(model, DEVICES, 400.0), rng.random());
    let mut network = Network::new(caching, &Graph::new(DEVICES, field.links(RANGE)), &mut rng)?;
    let zipf = WeightedIndex::new((1..=FILES).map(|rank| 1.0 / rank as f64))?;
    for _ in 0..REQUESTS {
        field.step(BETWEEN_REQUESTS.as_secs_f64());
        network.now += BETWEEN_REQUESTS;
        let graph = Graph::new(DEVICES, field.links(RANGE));
        network.read(&graph, rng.random_range(0..DEVICES), rng.sample(&zipf));
    }
    Ok(network.outcome)
}

impl Network {
    fn new(caching: Caching, graph: &Graph, rng: &mut ChaCha8Rng) -> anyhow::Result<Self> {
        let mut network = Self {
            caching,
            packs: (0..FILES).map(|_| pack_id(rng)).collect(),
            holders: Vec::new(),
            caches: Vec::new(),
            relays: vec![Relay::default(); DEVICES],
            now: Duration::ZERO,
            outcome: Outcome::default(),
        };
        let policy = Policy::default().with_code(Code::new(K, N)?);
        for file in 0..FILES {
            let team = network.team(graph, rng.random_range(0..DEVICES));
            let plan = plan(&team, &Request::for_pack(network.packs[file], K as u64, policy));
            network.holders.push(plan.layout.holders.into_iter().map(number).collect());
        }
        let room = |at| if caching == Caching::None { 0 } else { ROOM - network.held(at) };
        network.caches = (0..DEVICES).map(room).map(Cache::new).collect();
        Ok(network)
    }

    fn held(&self, at: usize) -> u64 {
        self.holders.iter().flatten().filter(|&&holder| holder == at).count() as u64
    }

    fn team(&self, graph: &Graph, me: usize) -> Team {
        let device = |at| {
            let mut device = graph.device(me, at);
            device.held = self.held(at);
            device.free = Some(ROOM - device.held);
            device
        };
        Team::new(id(me), (0..DEVICES).map(device))
    }

    fn has(&self, at: usize, (file, index): Key) -> bool {
        self.holders[file][index] == at || self.caches[at].contains(&(file, index))
    }

    fn keep(&mut self, at: usize, key: Key) {
        if !self.has(at, key) {
            // The index is all there is to a simulated cache, so there is nothing to delete.
            let _ = self.caches[at].offer(key, 1);
        }
    }

    fn count(&mut self, at: usize, file: usize) {
        for index in 0..N {
            self.caches[at].request(self.now, (file, index));
        }
    }

    fn read(&mut self, graph: &Graph, reader: usize, file: usize) {
        self.count(reader, file);
        let mut got: Vec<usize> = (0..N).filter(|&index| self.has(reader, (file, index))).collect();
        let mut wanted: Vec<(u32, usize)> = (0..N)
            .filter(|index| !got.contains(index))
            .filter_map(|index| Some((graph.hops(reader, self.holders[file][index])?, index)))
            .collect();
        // A read that cannot finish fetches nothing, with caches as without.
        if got.len() + wanted.len() < K {
            return;
        }
        self.outcome.served += 1;
        wanted.sort_unstable();
        let mut verdicts = [None; DEVICES];
        for (_, index) in wanted {
            if got.len() < K && !got.contains(&index) {
                let path = graph.path(reader, self.holders[file][index]);
                got.extend(self.fetch(graph, &path, file, &got, &mut verdicts));
            }
        }
    }

    /// Follows `path` until some device can supply a fragment that the reader has not `got`.
    fn fetch(
        &mut self,
        graph: &Graph,
        path: &[usize],
        file: usize,
        got: &[usize],
        verdicts: &mut [Option<Verdict>],
    ) -> Option<usize> {
        let mut claimed = false;
        let mut copies = Vec::new();
        for (hops, &at) in path.iter().enumerate().skip(1) {
            let useful = |at| (0..N).find(|i| !got.contains(i) && self.has(at, (file, *i)));
            let keepers = self.relays[at].keepers(self.packs[file]).iter().copied().map(number);
            // A keeper is one hop off the path, which pays only if the holder is further still.
            let aside = keepers
                .filter(|&keeper| graph.hops(at, keeper) == Some(1) && hops + 2 < path.len())
                .find_map(useful);
            let found = useful(at).map(|index| (index, hops)).or(aside.map(|i| (i, hops + 1)));
            if let Some((index, hops)) = found {
                self.outcome.read_hops += hops as u32;
                self.keep(path[0], (file, index));
                for (relay, keeper) in copies {
                    let sent = relay != keeper && !self.has(keeper, (file, index));
                    self.outcome.placing_hops += u32::from(sent);
                    self.keep(keeper, (file, index));
                }
                return Some(index);
            }
            if self.caching < Caching::ReadersAndRelays {
                continue;
            }
            let verdict = verdicts[at].unwrap_or_else(|| {
                let (reader, next) = (id(path[0]), id(path[hops + 1]));
                let passing = Passing { pack: self.packs[file], size: 1, reader, next, claimed };
                let team = self.team(graph, at);
                self.count(at, file);
                self.relays[at].pass(self.now, &team, &passing)
            });
            verdicts[at] = Some(verdict);
            claimed |= verdict != Verdict::Forward;
            if let Verdict::CopyTo(keeper) = verdict {
                copies.push((at, number(keeper)));
            }
        }
        None
    }
}
