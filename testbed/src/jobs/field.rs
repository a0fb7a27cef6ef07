//! Devices scattered over a field, and the inputs of a job stored among them.

use packmule_vault::{
    jobs::{CostModel, Problem, Schedule, Worker},
    placement::{self, Code, Layout, Policy, Request, Team},
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::storage::field::{Graph, id, number};

/// The published field and radio range, in metres.
const SIDE: f64 = 400.0;
const RANGE: f64 = 130.0;
/// Beyond this many, inputs share the layouts of earlier ones.
const MAX_LAYOUTS: usize = 200;
/// The share of its input that a result has, and the energy of running a task in hops of the input.
const RESULT_SHARE: f64 = 0.1;
const RUN_HOPS: f64 = 0.1;

/// Device 0 submits the job.
pub(super) struct Field {
    graph: Graph,
    team: Team,
    workers: Vec<Worker>,
    /// Each input's length and layout.
    inputs: Vec<(u64, Layout)>,
    pub(super) problem: Problem,
}

impl Field {
    pub(super) fn new(devices: usize, tasks: usize, seed: u64) -> Self {
        Self::with_workers(devices, devices, tasks, seed)
    }

    /// Only the first `workers` devices offer the task.
    pub(super) fn with_workers(devices: usize, workers: usize, tasks: usize, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let graph = connected(devices, &mut rng);
        let described = (0..devices).map(|at| {
            let mut device = graph.device(0, at);
            (device.battery, device.risk) =
                (placement::Battery::Mains, rng.random_range(0.02..0.2));
            device
        });
        let team = Team::new(id(0), Vec::from_iter(described));
        let policy =
            Code::new(3, 5).map(|code| Policy::default().with_code(code)).unwrap_or_default();
        let mut inputs = Vec::<(u64, Layout)>::new();
        for task in 0..tasks {
            let size = rng.random_range(4_000_000..=8_000_000);
            let layout = match task.checked_sub(MAX_LAYOUTS) {
                Some(earlier) => inputs[earlier].1.clone(),
                None => placement::plan(&team, &Request::new(size, policy, rng.random())).layout,
            };
            inputs.push((size, layout));
        }
        let workers =
            (0..workers).map(|at| Worker::new(id(at), 1, rng.random_range(0.5..1.5))).collect();
        let mut field = Self { graph, team, workers, inputs, problem: Problem::default() };
        field.problem = field.build_problem();
        field
    }

    /// With the calls that the agent makes.
    pub(super) fn build_problem(&self) -> Problem {
        let mut model = CostModel::new(&self.team, &self.workers, None);
        for (size, layout) in &self.inputs {
            let distances = model.distances(&Vec::from_iter(layout.receipts()));
            model.add_task(*size, &[(&distances, *size)], |_| true);
        }
        model.problem().clone()
    }

    /// The expected megabytes times hops, counted on the graph and not by the scheduler's model.
    pub(super) fn energy(&self, schedule: &Schedule) -> f64 {
        let mut energy = 0.0;
        for (task, (size, layout)) in self.inputs.iter().enumerate() {
            let mut needed = 1.0;
            for worker in schedule.workers_of(task).iter().map(|it| usize::from(*it)) {
                let holders = layout.holders.iter().map(|holder| number(*holder));
                let nearest =
                    self.graph.nearest(worker, holders, layout.k.into()).unwrap_or_default();
                let fetch =
                    f64::from(nearest.iter().map(|it| it.0).sum::<u32>()) / f64::from(layout.k);
                let back = f64::from(self.graph.hops(worker, 0).unwrap_or_default());
                energy += needed * *size as f64 / 1e6 * (fetch + RUN_HOPS + RESULT_SHARE * back);
                needed *= self.problem.failure(worker);
            }
        }
        energy
    }
}

/// Scatters the devices until every one has a path to the others.
fn connected(devices: usize, rng: &mut ChaCha8Rng) -> Graph {
    loop {
        let mut point = |_| [(); 2].map(|()| rng.random_range(0.0..SIDE));
        let points: Vec<_> = (0..devices).map(&mut point).collect();
        let pairs = (0..devices).flat_map(|a| (0..a).map(move |b| (a, b)));
        let is_near = |&(a, b): &(usize, usize)| {
            (points[a][0] - points[b][0]).hypot(points[a][1] - points[b][1]) <= RANGE
        };
        let graph = Graph::new(devices, pairs.filter(is_near));
        if graph.reach(0).count() == devices {
            return graph;
        }
    }
}
