//! Edges of moving devices, one mule, and what each device has heard. It is the same whichever
//! rule stores the files, so that rules are compared on the very same events.

use std::time::Duration;

use packmule_bundle::DeviceId;
use packmule_vault::placement::{Battery, Company, Team};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::field::{Graph, RANGE, id};
use crate::mobility::{Field, Mobility, Model};

pub(super) const STEP: Duration = Duration::from_secs(2 * 3600);
pub(super) const STEPS_A_DAY: usize = 12;
/// Steps from one edge to the next. It does not divide a day, so visits fall at every hour.
const MULE_LEG: usize = 5;
/// The side of an edge's square, in metres.
const SIDE: f64 = 200.0;

/// What a scenario says of one device for one step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    InEdge(Battery),
    /// Running, but out of everyone's range.
    Away(Battery),
    /// Flat or lost.
    Off,
}

struct Gossip {
    battery: Battery,
    neighbours: Vec<DeviceId>,
    companions: Vec<DeviceId>,
}

pub(super) struct World {
    pub(super) now: usize,
    /// The edge of each device. The decisions never see this; they infer it.
    pub(super) edge: Vec<usize>,
    pub(super) graph: Graph,
    pub(super) on: Vec<bool>,
    /// `heard[a][b]` is the step up to which `a` has `b`'s log and gossip. The mule comes last.
    pub(super) heard: Vec<Vec<usize>>,
    /// The step at which that last grew.
    arrived: Vec<Vec<usize>>,
    /// By step, then by device.
    gossip: Vec<Vec<Gossip>>,
    free: Vec<u64>,
    company: Vec<Company>,
    fields: Vec<Mobility>,
}

impl World {
    /// 12 to 24 devices in two or three edges: three in each, and the rest by random shares.
    pub(super) fn new(edges: usize, rng: &mut ChaCha8Rng) -> Self {
        let count = rng.random_range(12..=24);
        let mut cuts: Vec<usize> =
            (1..edges).map(|_| rng.random_range(0..=count - 3 * edges)).collect();
        cuts.extend([0, count - 3 * edges]);
        cuts.sort_unstable();
        let sizes: Vec<usize> = cuts.windows(2).map(|cut| 3 + cut[1] - cut[0]).collect();
        let field = |&size: &usize| Field::walking(Model::Waypoint, size, SIDE);
        let silence =
            |_| Gossip { battery: Battery::Unknown, neighbours: vec![], companions: vec![] };
        Self {
            now: 0,
            edge: sizes.iter().enumerate().flat_map(|(edge, &size)| vec![edge; size]).collect(),
            graph: Graph::new(count, []),
            on: vec![true; count],
            heard: vec![vec![0; count]; count + 1],
            arrived: vec![vec![0; count]; count + 1],
            gossip: vec![(0..count).map(silence).collect()],
            fields: sizes.iter().map(|size| Mobility::new(field(size), rng.random())).collect(),
            free: (0..count).map(|_| rng.random_range(16u64..=256) << 30).collect(),
            company: vec![Company::default(); count],
        }
    }

    pub(super) fn devices(&self) -> usize {
        self.edge.len()
    }

    pub(super) fn advance(&mut self, conditions: &[Condition]) {
        self.now += 1;
        let present = |at: usize| matches!(conditions[at], Condition::InEdge(_));
        let mut links = Vec::new();
        for (edge, field) in self.fields.iter_mut().enumerate() {
            // Ten minutes of walking mix an edge as thoroughly as two hours would.
            (0..20).for_each(|_| field.step(30.0));
            let first = self.edge.partition_point(|&other| other < edge);
            links.extend(field.links(RANGE).into_iter().map(|(a, b)| (first + a, first + b)));
        }
        links.retain(|&(a, b)| present(a) && present(b));
        self.graph = Graph::new(self.devices(), links);
        self.on = conditions.iter().map(|&condition| condition != Condition::Off).collect();

        let mut gossip = Vec::new();
        for (at, condition) in conditions.iter().enumerate() {
            let others: Vec<_> = self.graph.reach(at).filter(|&o| o != at).map(id).collect();
            self.company[at].observe(STEP, &others);
            let battery = match *condition {
                Condition::InEdge(battery) | Condition::Away(battery) => battery,
                Condition::Off => Battery::Unknown,
            };
            let neighbours = self.graph.neighbours(at).iter().copied().map(id).collect();
            gossip.push(Gossip { battery, neighbours, companions: self.company[at].companions() });
            if self.on[at] {
                self.heard[at][at] = self.now;
            }
        }
        self.gossip.push(gossip);

        if self.now.is_multiple_of(MULE_LEG) {
            let visited = self.now / MULE_LEG % self.fields.len();
            let met = (0..self.devices()).filter(|&at| self.edge[at] == visited && present(at));
            self.exchange(&met.chain([self.devices()]).collect::<Vec<_>>());
        }
        for at in 0..self.devices() {
            let together: Vec<usize> = self.graph.reach(at).collect();
            if together[0] == at {
                self.exchange(&together);
            }
        }
    }

    fn exchange(&mut self, together: &[usize]) {
        for about in 0..self.devices() {
            let latest = together.iter().map(|&at| self.heard[at][about]).max().unwrap_or(0);
            for &at in together {
                if self.heard[at][about] < latest {
                    (self.heard[at][about], self.arrived[at][about]) = (latest, self.now);
                }
            }
        }
    }

    /// The team as `me` knows it, stale gossip and all.
    pub(super) fn team(&self, me: usize) -> Team {
        let device = |at: usize| {
            let gossip = &self.gossip[self.heard[me][at]][at];
            let mut device = self.graph.device(me, at);
            device.silent = STEP * (self.now - self.arrived[me][at]) as u32;
            device.free = Some(self.free[at]);
            device.battery = gossip.battery;
            device.absence = self.company[me].absence(id(at));
            device.neighbours.clone_from(&gossip.neighbours);
            device.companions.clone_from(&gossip.companions);
            device
        };
        Team::new(id(me), (0..self.devices()).map(device))
    }
}
