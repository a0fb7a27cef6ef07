//! What each task would cost on each worker, and what a choice of workers adds up to.

/// The most workers in one job.
pub const MAX_WORKERS: usize = 64;

/// One task on one worker.
#[derive(Debug, Clone, Copy)]
pub(super) struct Estimate {
    /// Infinite if the worker may not run the task.
    pub(super) cost: f32,
    /// For fetching, running and sending.
    pub(super) seconds: f32,
    /// Seconds until a mule has brought the input.
    pub(super) wait: f32,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Capacity {
    pub(super) slots: f64,
    /// The chance that the worker does not do its part.
    pub(super) failure: f64,
    /// Seconds for the job to get there and the results to get back.
    pub(super) delay: f64,
}

/// The input of the scheduler. Tasks and workers are numbered from 0.
#[derive(Debug, Clone, Default)]
pub struct Problem {
    pub(super) workers: Vec<Capacity>,
    /// For each task, a row with all workers.
    pub(super) estimates: Vec<Estimate>,
    /// For each task, the cost of having all its workers fail.
    pub(super) penalties: Vec<f32>,
}

/// The workers of each task, in order.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Schedule {
    pub(super) lists: Vec<u8>,
    pub(super) depth: usize,
    /// The expected cost, in megabytes over one Wi-Fi hop between devices on mains.
    pub cost: f64,
    /// The expected seconds until the last result is back.
    pub finish: f64,
}

impl Schedule {
    /// The worker that runs `task`, and then its standbys.
    pub fn workers_of(&self, task: usize) -> &[u8] {
        &self.lists[task * self.depth..][..self.depth]
    }
}

impl Problem {
    /// How many tasks it has.
    pub fn tasks(&self) -> usize {
        self.penalties.len()
    }

    /// How many workers it has.
    pub fn workers(&self) -> usize {
        self.workers.len()
    }

    /// What `task` costs if `worker` runs it. It is infinite if that worker may not.
    pub fn cost(&self, task: usize, worker: usize) -> f64 {
        self.estimate(task, worker).cost.into()
    }

    /// The seconds by which `task` delays the finish of `worker`.
    pub fn load(&self, task: usize, worker: usize) -> f64 {
        f64::from(self.estimate(task, worker).seconds) / self.workers[worker].slots
    }

    /// The chance that `worker` fails.
    pub fn failure(&self, worker: usize) -> f64 {
        self.workers[worker].failure
    }

    pub(super) fn estimate(&self, task: usize, worker: usize) -> Estimate {
        self.estimates[task * self.workers.len() + worker]
    }

    /// The expected cost of giving `task` to `list`. Each worker counts by the chance that all
    /// before it fail, and `visit` is given its expected load.
    pub fn expected(&self, task: usize, list: &[u8], mut visit: impl FnMut(usize, f64)) -> f64 {
        let (mut cost, mut needed) = (0.0, 1.0);
        for worker in list.iter().map(|&worker| usize::from(worker)) {
            cost += needed * self.cost(task, worker);
            visit(worker, needed * self.load(task, worker));
            needed *= self.failure(worker);
        }
        cost + needed * f64::from(self.penalties[task])
    }

    /// Adds up `lists`, which has `depth` workers for each task.
    pub fn evaluate(&self, lists: Vec<u8>, depth: usize) -> Schedule {
        let (mut cost, mut loads) = (0.0, vec![0.0; self.workers()]);
        // The longest task and the longest wait of each worker that has a part.
        let mut longest = vec![None::<(f32, f32)>; self.workers()];
        for (task, list) in lists.chunks(depth).enumerate() {
            cost += self.expected(task, list, |worker, load| {
                loads[worker] += load;
                let (most, this) =
                    (longest[worker].get_or_insert_default(), self.estimate(task, worker));
                if worker == usize::from(list[0]) {
                    *most = (most.0.max(this.seconds), most.1.max(this.wait));
                }
            });
        }
        let firsts = lists.iter().step_by(depth).fold(0u64, |set, worker| set | 1 << worker);
        let ends = longest.iter().enumerate().filter_map(|(worker, longest)| {
            let (seconds, wait) = (*longest)?;
            // A mere standby is not waited for.
            let delay = if firsts >> worker & 1 == 1 { self.workers[worker].delay } else { 0.0 };
            Some(delay + f64::from(wait) + loads[worker].max(seconds.into()))
        });
        Schedule { finish: ends.fold(0.0, f64::max), lists, depth, cost }
    }
}
