//! Extra copies for a group, against no copies and against the best of all possible choices.

use packmule_vault::{
    caching::group_copies,
    placement::{Code, Pack, Policy, Receipt, Request, Team, plan},
};
use rand::{RngExt, SeedableRng, seq::index::sample};
use rand_chacha::ChaCha8Rng;

use crate::{
    mobility::{Field, Mobility, Model},
    storage::field::{Graph, RANGE, id, number, pack_id},
};

/// Hops, in packs' worth, to make the copies and serve every read.
#[derive(Debug, Clone, Copy)]
pub(super) struct Costs {
    pub(super) none: f64,
    pub(super) chosen: f64,
    pub(super) best: f64,
}

/// Costs are worked out here afresh, and not taken from the code under test.
struct Case {
    graph: Graph,
    /// For each device, the mean hops to its k nearest holders.
    from_holders: Vec<f64>,
    reads: Vec<(usize, f64)>,
}

/// A connected field with one pack at 2/4, which half the devices each read 1 to 10 times.
/// `roomy` is the chance that a device has room for a copy.
pub(super) fn run(seed: u64, devices: usize, roomy: f64) -> anyhow::Result<Costs> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let field = Field::walking(Model::Waypoint, devices, 100.0 * (devices as f64).sqrt());
    let graph = loop {
        let graph = Graph::new(devices, Mobility::new(field.clone(), rng.random()).links(RANGE));
        if graph.reach(0).count() == devices {
            break graph;
        }
    };
    let team = |room: &[usize]| {
        let device = |at| {
            let mut device = graph.device(0, at);
            device.free = Some(if room.contains(&at) { 1 << 30 } else { 0 });
            device
        };
        Team::new(id(0), (0..devices).map(device))
    };
    let (pack, policy) = (pack_id(&mut rng), Policy::default().with_code(Code::new(2, 4)?));
    let layouts =
        [plan(&team(&Vec::from_iter(0..devices)), &Request::for_pack(pack, 1, policy)).layout];
    let receipts: Vec<Receipt> = layouts[0].receipts().collect();
    let pack =
        Pack { id: pack, size: 1, policy, writer: id(0), layouts: &layouts, receipts: &receipts };

    let group = sample(&mut rng, devices, devices.div_ceil(2)).into_iter();
    let reads: Vec<_> = group.map(|at| (at, f64::from(rng.random_range(1..=10)))).collect();
    let named: Vec<_> = reads.iter().map(|&(at, count)| (id(at), count)).collect();
    let room: Vec<usize> = (0..devices).filter(|_| rng.random::<f64>() < roomy).collect();
    let copies = group_copies(&team(&room), &pack, &named, &[]);

    let mean_hops = |at| {
        let nearest = graph.nearest(at, receipts.iter().map(|r| number(r.device)), 2);
        nearest.iter().flatten().map(|&(hops, _)| f64::from(hops) / 2.0).sum()
    };
    let case = Case { from_holders: (0..devices).map(mean_hops).collect(), graph, reads };
    let sites: Vec<usize> = copies.iter().map(|copy| number(copy.to)).collect();
    let making = copies.iter().map(|copy| match copy.from {
        Some(from) => case.hops(number(from), number(copy.to)),
        None => case.from_holders[number(copy.to)],
    });
    Ok(Costs {
        none: case.reading(&[]),
        chosen: making.sum::<f64>() + case.reading(&sites),
        best: case.least(&room),
    })
}

impl Case {
    fn hops(&self, a: usize, b: usize) -> f64 {
        self.graph.hops(a, b).map_or(f64::INFINITY, f64::from)
    }

    fn fetch(&self, at: usize, sites: &[usize]) -> f64 {
        sites.iter().map(|&site| self.hops(at, site)).fold(self.from_holders[at], f64::min)
    }

    fn reading(&self, sites: &[usize]) -> f64 {
        self.reads.iter().map(|&(at, count)| count * self.fetch(at, sites)).sum()
    }

    /// The least cost over every subset of `sites`, made in every order.
    fn least(&self, sites: &[usize]) -> f64 {
        let devices = self.from_holders.len();
        // By subset: the cost of making it, and what a fetch then costs each device.
        let mut making = vec![0.0];
        let mut fetch = self.from_holders.clone();
        let mut least = self.reading(&[]);
        for set in 1..1usize << sites.len() {
            let bits = (0..sites.len()).filter(|bit| set >> bit & 1 == 1);
            let made_last = |bit: usize| {
                let before = set ^ (1 << bit);
                making[before] + fetch[before * devices + sites[bit]]
            };
            making.push(bits.map(made_last).fold(f64::INFINITY, f64::min));
            let (site, rest) = (sites[set.trailing_zeros() as usize], set & (set - 1));
            for at in 0..devices {
                fetch.push(fetch[rest * devices + at].min(self.hops(at, site)));
            }
            let reading = self.reads.iter().map(|&(at, count)| count * fetch[set * devices + at]);
            least = least.min(making[set] + reading.sum::<f64>());
        }
        least
    }
}
