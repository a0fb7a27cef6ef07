//! The cheapest schedule that meets a deadline.
//!
//! With no deadline the tasks are independent, and each gets its best list exactly. A deadline
//! couples them, and simulated annealing then starts from a fast schedule. Its number of steps is
//! fixed, so the same problem gives the same schedule on any machine.

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{Problem, Schedule};

/// Steps of the search for each task, and the bounds on their total.
const STEPS: (usize, usize, usize) = (300, 150_000, 2_000_000);
/// The temperature falls this many times, to this share of its start.
const COOLING: (usize, f64) = (100, 1e-3);
/// Up to this many tasks, every new best schedule is saved. A larger one is saved between stages.
const SMALL: usize = 256;
/// Makes the less busy of two workers the cheaper, where nothing else differs.
const TIE_BREAK: f64 = 1e-4;
/// Seconds that are put down to rounding.
const SLACK: f64 = 1e-6;

/// Why there is no schedule.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Unschedulable {
    /// Fewer workers may run this task than it needs.
    TooFewWorkers {
        /// The task.
        task: usize,
        /// How many may.
        found: usize,
    },
    /// None was found that meets the deadline.
    TooLate {
        /// What a fast schedule takes, with its standbys.
        fastest: Duration,
    },
}

/// Gives each task `survive` + 1 workers, at the least expected cost that meets the `deadline`. The
/// job then finishes though any `survive` of its workers fail.
pub fn schedule(
    problem: &Problem,
    survive: usize,
    deadline: Option<Duration>,
) -> Result<Schedule, Unschedulable> {
    let depth = survive.saturating_add(1);
    let open = Search::new(problem, depth, f64::INFINITY)?;
    let cheapest = problem.evaluate(open.cheapest(), depth);
    let Some(deadline) = deadline.map(|it| it.as_secs_f64()) else { return Ok(cheapest) };
    if open.end_with_standbys(&cheapest) <= deadline {
        return Ok(cheapest);
    }
    let found = Search::new(problem, depth, deadline).ok().and_then(Search::anneal);
    found.map(|lists| problem.evaluate(lists, depth)).ok_or_else(|| {
        let fastest = open.end_with_standbys(&problem.evaluate(open.fastest(), depth));
        Unschedulable::TooLate {
            fastest: Duration::try_from_secs_f64(fastest).unwrap_or(Duration::MAX),
        }
    })
}

struct Search<'a> {
    problem: &'a Problem,
    depth: usize,
    /// For each task, the set of workers that may run it and could do so in time.
    choices: Vec<u64>,
    /// The seconds of load that each worker has room for.
    room: Vec<f64>,
    lists: Vec<u8>,
    loads: Vec<f64>,
    cost: f64,
    /// The load beyond their room, summed over all workers.
    excess: f64,
}

impl<'a> Search<'a> {
    fn new(problem: &'a Problem, depth: usize, deadline: f64) -> Result<Self, Unschedulable> {
        let (mut choices, mut waits) = (Vec::new(), vec![0f64; problem.workers()]);
        for task in 0..problem.tasks() {
            let mut set = 0u64;
            for (at, worker) in problem.workers.iter().enumerate() {
                let it = problem.estimate(task, at);
                if it.cost.is_finite() && worker.delay + f64::from(it.wait + it.seconds) <= deadline
                {
                    set |= 1 << at;
                    waits[at] = waits[at].max(it.wait.into());
                }
            }
            let found = set.count_ones() as usize;
            if found < depth {
                return Err(Unschedulable::TooFewWorkers { task, found });
            }
            choices.push(set);
        }
        let room = problem.workers.iter().zip(waits).map(|(it, wait)| deadline - it.delay - wait);
        let (room, loads) = (room.map(|it| it.max(0.0)).collect(), vec![0.0; problem.workers()]);
        Ok(Self { problem, depth, choices, room, lists: Vec::new(), loads, cost: 0.0, excess: 0.0 })
    }

    fn choices(&self, task: usize) -> impl Iterator<Item = usize> + use<> {
        let set = self.choices[task];
        (0..self.problem.workers()).filter(move |worker| set >> worker & 1 == 1)
    }

    /// The finish, or the time that a standby would need for one task if that is longer. A standby
    /// that could not be in time is of no use.
    fn end_with_standbys(&self, schedule: &Schedule) -> f64 {
        let alone = schedule.lists.iter().enumerate().map(|(at, &worker)| {
            let it = self.problem.estimate(at / self.depth, worker.into());
            self.problem.workers[usize::from(worker)].delay + f64::from(it.wait + it.seconds)
        });
        alone.fold(schedule.finish, f64::max)
    }

    /// Each task's best list, whatever the time.
    fn cheapest(&self) -> Vec<u8> {
        let (problem, depth) = (self.problem, self.depth);
        let (mut lists, mut loads) = (Vec::new(), vec![0.0; problem.workers()]);
        let (mut busiest, mut order, mut least) = (f64::MIN_POSITIVE, Vec::new(), Vec::new());
        for task in 0..problem.tasks() {
            // In a best list, the workers come in the order of their cost for each success.
            order.clear();
            order.extend(self.choices(task).map(|worker| {
                let cost = problem.cost(task, worker) * (1.0 + TIE_BREAK * loads[worker] / busiest);
                (cost / (1.0 - problem.failure(worker)), cost, worker)
            }));
            order.sort_by(|a, b| a.0.total_cmp(&b.0));
            // The least cost of a list of `count` workers from those at `from` and after.
            let cell = |from: usize, count: usize| from * (depth + 1) + count;
            least.clear();
            least.resize(cell(order.len() + 1, 0), f64::INFINITY);
            least.iter_mut().step_by(depth + 1).for_each(|it| *it = problem.penalties[task].into());
            for (from, &(_, cost, worker)) in order.iter().enumerate().rev() {
                for count in 1..=depth {
                    let with = cost + problem.failure(worker) * least[cell(from + 1, count - 1)];
                    least[cell(from, count)] = least[cell(from + 1, count)].min(with);
                }
            }
            let mut count = depth;
            for (from, &(_, cost, worker)) in order.iter().enumerate() {
                if count > 0
                    && cost + problem.failure(worker) * least[cell(from + 1, count - 1)]
                        <= least[cell(from + 1, count)]
                {
                    lists.push(worker as u8);
                    count -= 1;
                }
            }
            problem.expected(task, &lists[task * depth..], |worker, load| {
                loads[worker] += load;
                busiest = busiest.max(loads[worker]);
            });
        }
        lists
    }

    /// Gives the longest tasks out first, each to the workers that would end it soonest.
    fn fastest(&self) -> Vec<u8> {
        let (problem, depth) = (self.problem, self.depth);
        let shortest =
            |task| self.choices(task).map(|it| problem.load(task, it)).fold(f64::MAX, f64::min);
        let mut tasks: Vec<_> = (0..problem.tasks()).map(|task| (shortest(task), task)).collect();
        tasks.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut lists = vec![0; problem.tasks() * depth];
        let mut ends: Vec<_> = problem.workers.iter().map(|worker| worker.delay).collect();
        for (_, task) in tasks {
            let end = |worker: usize| {
                let wait = f64::from(problem.estimate(task, worker).wait);
                (ends[worker] + wait + problem.load(task, worker), worker)
            };
            let mut order: Vec<_> = self.choices(task).map(end).collect();
            order.sort_by(|a, b| a.0.total_cmp(&b.0));
            let list = &mut lists[task * depth..][..depth];
            list.iter_mut().zip(order).for_each(|(place, (_, worker))| *place = worker as u8);
            problem.expected(task, list, |worker, load| ends[worker] += load);
        }
        lists
    }

    /// Adds `task` to the totals, or with a `sign` of -1 takes it out.
    fn count(&mut self, task: usize, sign: f64) {
        let Self { problem, depth, room, lists, loads, excess, .. } = self;
        let cost = problem.expected(task, &lists[task * *depth..][..*depth], |worker, load| {
            let before = (loads[worker] - room[worker]).max(0.0);
            loads[worker] += sign * load;
            *excess += (loads[worker] - room[worker]).max(0.0) - before;
        });
        self.cost += sign * cost;
    }

    /// Puts `worker` at `place` in the list of `task`. If it is in that list already, the two change
    /// places. Returns the worker that was there, which undoes the step.
    fn assign(&mut self, task: usize, place: usize, worker: u8) -> u8 {
        self.count(task, -1.0);
        let list = &mut self.lists[task * self.depth..][..self.depth];
        let old = list[place];
        match list.iter().position(|other| *other == worker) {
            Some(other) => list.swap(place, other),
            None => list[place] = worker,
        }
        self.count(task, 1.0);
        old
    }

    fn may_run(&self, task: usize, worker: u8) -> bool {
        self.choices[task] >> worker & 1 == 1
    }

    fn restart_from(&mut self, lists: Vec<u8>) {
        (self.lists, self.cost, self.excess) = (lists, 0.0, 0.0);
        self.loads.fill(0.0);
        (0..self.problem.tasks()).for_each(|task| self.count(task, 1.0));
    }

    /// The cheapest lists that it comes across which are in time.
    fn anneal(mut self) -> Option<Vec<u8>> {
        let tasks = self.problem.tasks();
        self.restart_from(self.fastest());
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
        let steps = (STEPS.0 * tasks).clamp(STEPS.1, STEPS.2) / COOLING.0;
        let mut temperature = self.cost / tasks as f64 / 4.0;
        // What a second too many costs. It follows the search, to keep it near the deadline.
        let mut price = self.cost / self.loads.iter().sum::<f64>().max(SLACK);
        let mut best = None::<(f64, Vec<u8>)>;
        let mut save = |search: &Self| {
            let is_in_time = search.excess < SLACK;
            if is_in_time && best.as_ref().is_none_or(|best| search.cost < best.0 * (1.0 - 1e-9)) {
                best = Some((search.cost, search.lists.clone()));
            }
            is_in_time
        };
        save(&self);
        for _ in 0..COOLING.0 {
            let mut was_in_time = false;
            for _ in 0..steps {
                if self.step(&mut rng, temperature, price) && tasks <= SMALL {
                    was_in_time |= save(&self);
                }
            }
            price *= if save(&self) || was_in_time { 0.8 } else { 1.5 };
            temperature *= COOLING.1.powf(1.0 / COOLING.0 as f64);
        }
        self.restart_from(best?.1);
        self.polish();
        Some(self.lists)
    }

    /// Tries to give a task to another worker, or to have two tasks exchange theirs.
    fn step(&mut self, rng: &mut Xoshiro256PlusPlus, temperature: f64, price: f64) -> bool {
        let (tasks, before) = (self.problem.tasks(), self.cost + price * self.excess);
        let task = rng.random_range(0..tasks);
        // Most of the cost and the load is in the first place.
        let place = if rng.random_ratio(3, 4) { 0 } else { rng.random_range(0..self.depth) };
        let other = rng.random::<bool>().then(|| rng.random_range(0..tasks));
        let old = self.lists[task * self.depth + place];
        let new = match other {
            Some(other) => self.lists[other * self.depth + place],
            None => rng.random_range(0..self.problem.workers()) as u8,
        };
        if new == old || !self.may_run(task, new) || other.is_some_and(|it| !self.may_run(it, old))
        {
            return false;
        }
        self.assign(task, place, new);
        other.map(|other| self.assign(other, place, old));
        let rise = self.cost + price * self.excess - before;
        if rise <= 0.0 || rng.random::<f64>() < (-rise / temperature).exp() {
            return true;
        }
        other.map(|other| self.assign(other, place, new));
        self.assign(task, place, old);
        false
    }

    /// Makes every single change that saves something and stays in time.
    fn polish(&mut self) {
        for task in 0..self.problem.tasks() {
            for place in 0..self.depth {
                for worker in self.choices(task) {
                    let (before, now) = (self.cost, self.lists[task * self.depth + place].into());
                    if self.problem.cost(task, worker) < self.problem.cost(task, now) {
                        let old = self.assign(task, place, worker as u8);
                        if self.excess >= SLACK || self.cost >= before {
                            self.assign(task, place, old);
                        }
                    }
                }
            }
        }
    }
}
