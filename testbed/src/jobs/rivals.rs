//! Other ways to assign tasks. They get the scheduler's own estimates, and standbys as it does.

use packmule_vault::jobs::{Problem, Schedule};
use rand::{SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

#[derive(Clone, Copy)]
pub(super) enum Rule {
    Greedy,
    Random,
}

impl Rule {
    /// Gives each task in turn to the cheapest or to any devices that still have time for it before
    /// `deadline`. If none has, it goes to the one that would end it soonest.
    pub(super) fn assign(
        self,
        problem: &Problem,
        survive: usize,
        deadline: f64,
        seed: u64,
    ) -> Schedule {
        let (mut lists, mut loads) = (Vec::new(), vec![0.0; problem.workers()]);
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        for task in 0..problem.tasks() {
            let (mut order, mut needed) = (Vec::from_iter(0..problem.workers()), 1.0);
            match self {
                Self::Greedy => {
                    order.sort_by(|a, b| problem.cost(task, *a).total_cmp(&problem.cost(task, *b)))
                }
                Self::Random => order.shuffle(&mut rng),
            }
            for _ in 0..=survive {
                let end = |at: &usize| loads[order[*at]] + needed * problem.load(task, order[*at]);
                let soonest = || (0..order.len()).min_by(|a, b| end(a).total_cmp(&end(b)));
                let at =
                    (0..order.len()).find(|at| end(at) <= deadline).or_else(soonest).unwrap_or(0);
                let worker = order.remove(at);
                loads[worker] += needed * problem.load(task, worker);
                needed *= problem.failure(worker);
                lists.push(worker as u8);
            }
        }
        problem.evaluate(lists, survive + 1)
    }
}

/// The finish and the cost of every schedule. As in the scheduler, a standby must have time for one run.
pub(super) fn exhaustive(problem: &Problem, survive: usize) -> Vec<(f64, f64)> {
    let mut lists = vec![Vec::new()];
    for _ in 0..=survive {
        let longer = |list: &Vec<u8>| {
            let unused = (0..problem.workers() as u8).filter(|worker| !list.contains(worker));
            Vec::from_iter(unused.map(|worker| [list, &[worker][..]].concat()))
        };
        lists = lists.iter().flat_map(longer).collect();
    }
    let mut all = Vec::new();
    extend(problem, &lists, (0, 0.0, 0.0), &mut vec![0.0; problem.workers()], &mut all);
    all
}

fn extend(
    problem: &Problem,
    lists: &[Vec<u8>],
    (task, cost, longest): (usize, f64, f64),
    loads: &mut [f64],
    all: &mut Vec<(f64, f64)>,
) {
    if task == problem.tasks() {
        return all.push((loads.iter().copied().fold(longest, f64::max), cost));
    }
    for list in lists {
        let cost = cost + problem.expected(task, list, |worker, load| loads[worker] += load);
        let longest =
            list.iter().map(|it| problem.load(task, (*it).into())).fold(longest, f64::max);
        extend(problem, lists, (task + 1, cost, longest), loads, all);
        problem.expected(task, list, |worker, load| loads[worker] -= load);
    }
}
