//! From a team, and the places of fragments, to what each task costs on each worker.

use std::time::Duration;

use packmule_bundle::DeviceId;

use super::problem::{Capacity, Estimate, MAX_WORKERS, Problem};
use crate::placement::{MULE_HOPS, Receipt, Team};

/// What one way by mule is taken to last. Nothing tells the submitter when the next one leaves.
pub const TRIP: Duration = Duration::from_secs(12 * 3600);
/// How far ahead a worker's chance of failure looks, if the job has no deadline.
const HORIZON: Duration = Duration::from_secs(4 * 3600);
/// A result is taken to be this share of its input.
const RESULT_SHARE: f64 = 0.1;
/// Running a task, as hops of its input. It makes batteries count where nothing has to move.
const RUN_HOPS: f64 = 0.1;
/// Waiting for a worker that is out of reach, as hops of the input.
const AWAY_HOPS: f64 = 2.0;
/// Having to ask again because all of a task's workers failed, as hops of its input.
const FAILURE_HOPS: f64 = 4.0;
/// Two devices of one edge that are out of reach, when gossip shows no path between them.
const SAME_EDGE_HOPS: u32 = 2;
/// From this many hops on, a path may cross a link that has a rate.
const COSTLY_HOPS: f64 = 5.0;
const WIFI_MB_PER_S: f64 = 2.5;
const MB: f64 = 1e6;

/// A device that offers the task.
#[derive(Debug, Clone, Copy)]
pub struct Worker {
    device: DeviceId,
    slots: u32,
    pace: f64,
}

impl Worker {
    /// It runs `slots` tasks at once, and each takes `pace` seconds for each [unit](Self::units).
    pub fn new(device: DeviceId, slots: u32, pace: f64) -> Self {
        Self { device, slots, pace }
    }

    /// The work in an input of `bytes`: a unit for starting, and one for each megabyte.
    pub fn units(bytes: u64) -> f64 {
        1.0 + bytes as f64 / MB
    }
}

/// The way between two devices, or the mean of several ways.
#[derive(Debug, Clone, Copy, Default)]
struct Way {
    hops: f64,
    /// The hops, weighted by the batteries at both ends.
    cost: f64,
    is_by_mule: bool,
}

const BY_MULE: Way = Way { hops: MULE_HOPS as f64, cost: MULE_HOPS as f64, is_by_mule: true };

/// How far one pack is from each worker, and last from the submitter.
#[derive(Debug, Clone)]
pub struct Distances(Vec<Way>);

impl Distances {
    /// Whether the pack is nearer to `worker` than to the submitter.
    pub fn is_nearer_to(&self, worker: usize) -> bool {
        self.0.last().is_some_and(|own| self.0[worker].hops < own.hops)
    }

    /// Whether `worker` would get the pack by mule or over a costly link.
    pub fn is_far_from(&self, worker: usize) -> bool {
        self.0[worker].hops >= COSTLY_HOPS
    }
}

/// Builds the [`Problem`] of a job that the team's own device submits.
#[derive(Debug)]
pub struct CostModel<'a> {
    team: &'a Team,
    workers: Vec<Worker>,
    /// From each worker, and last from the submitter, to each device of the team.
    ways: Vec<Vec<Way>>,
    /// For each worker, its way to the submitter and what else a megabyte costs on it.
    overheads: Vec<(Way, f64)>,
    costly_mb_per_s: f64,
    problem: Problem,
}

impl<'a> CostModel<'a> {
    /// A job with no tasks yet. Workers beyond [`MAX_WORKERS`] are left out.
    pub fn new(team: &'a Team, workers: &[Worker], deadline: Option<Duration>) -> Self {
        let workers = workers[..workers.len().min(MAX_WORKERS)].to_vec();
        let ends = workers.iter().map(|worker| worker.device).chain([team.me()]);
        let ways: Vec<_> = ends.map(|from| ways_from(team, from)).collect();
        let (mut problem, mut overheads) = (Problem::default(), Vec::new());
        for (worker, ways) in workers.iter().zip(&ways) {
            let (device, is_away) = (team.device(worker.device), !team.is_in_reach(worker.device));
            let burden = device.map_or(1, |device| device.battery.burden());
            let back = team.place(team.me()).map_or(BY_MULE, |me| ways[me]);
            let waiting = if is_away { AWAY_HOPS } else { 0.0 };
            overheads
                .push((back, RESULT_SHARE * back.cost + RUN_HOPS * f64::from(burden) + waiting));
            problem.workers.push(Capacity {
                slots: worker.slots.max(1).into(),
                failure: device.map_or(1.0, |it| it.failure_chance(deadline.unwrap_or(HORIZON))),
                delay: if is_away { 2.0 * TRIP.as_secs_f64() } else { 0.0 },
            });
        }
        Self { team, workers, ways, overheads, costly_mb_per_s: f64::INFINITY, problem }
    }

    /// Says how fast the slowest link is that has a rate. Costly paths are taken to cross it.
    pub fn set_slowest_link(&mut self, bits_per_s: u64) {
        self.costly_mb_per_s = bits_per_s.max(1) as f64 / 8.0 / MB;
    }

    /// The distances of a pack of which these fragments are `held`. A whole copy has k = 1.
    pub fn distances(&self, held: &[Receipt]) -> Distances {
        let nearest = |ways: &Vec<Way>| {
            let way = |it: &Receipt| Some((it.k, it.index, ways[self.team.place(it.device)?]));
            let mut offers: Vec<_> = held.iter().filter_map(way).collect();
            offers.sort_by(|a, b| (a.0, a.1).cmp(&(b.0, b.1)).then(a.2.cost.total_cmp(&b.2.cost)));
            offers.dedup_by_key(|(k, index, _)| (*k, *index));
            offers.sort_by(|a, b| a.0.cmp(&b.0).then(a.2.cost.total_cmp(&b.2.cost)));
            let codes = offers.chunk_by(|a, b| a.0 == b.0).filter_map(|code| {
                let k = code[0].0.max(1);
                let add = |sum: Way, (_, _, way): &(u8, u8, Way)| Way {
                    hops: sum.hops + way.hops / f64::from(k),
                    cost: sum.cost + way.cost / f64::from(k),
                    is_by_mule: sum.is_by_mule || way.is_by_mule,
                };
                Some(code.get(..k.into())?.iter().fold(Way::default(), add))
            });
            codes.min_by(|a, b| a.cost.total_cmp(&b.cost)).unwrap_or(BY_MULE)
        };
        Distances(self.ways.iter().map(nearest).collect())
    }

    /// Adds a task whose input has `bytes`, and takes up so many of each of these packs.
    pub fn add_task(
        &mut self,
        bytes: u64,
        parts: &[(&Distances, u64)],
        may_run: impl Fn(usize) -> bool,
    ) {
        // An empty file still costs something, so that it goes where the others do.
        let size = parts.iter().map(|(_, stored)| stored).sum::<u64>().max(1) as f64 / MB;
        let mut cheapest = f64::INFINITY;
        for (at, (worker, (back, overhead))) in self.workers.iter().zip(&self.overheads).enumerate()
        {
            let (mut cost, mut wait) = (overhead * size, 0.0);
            let mut seconds =
                worker.pace * Worker::units(bytes) + self.seconds(*back, RESULT_SHARE * size);
            for (Distances(ways), bytes) in parts {
                let (way, size) = (ways[at], *bytes as f64 / MB);
                cost += way.cost * size;
                seconds += self.seconds(way, size);
                if way.is_by_mule {
                    wait = 2.0 * TRIP.as_secs_f32();
                }
            }
            let cost = if may_run(at) { cost } else { f64::INFINITY };
            cheapest = cheapest.min(cost);
            self.problem.estimates.push(Estimate {
                cost: cost as f32,
                seconds: seconds as f32,
                wait,
            });
        }
        self.problem.penalties.push((2.0 * cheapest + FAILURE_HOPS * size) as f32);
    }

    /// The job so far.
    pub fn problem(&self) -> &Problem {
        &self.problem
    }

    fn seconds(&self, way: Way, size: f64) -> f64 {
        let on_wifi = size * way.hops / WIFI_MB_PER_S;
        match way.hops >= COSTLY_HOPS && !way.is_by_mule {
            true => on_wifi.max(size / self.costly_mb_per_s),
            false => on_wifi,
        }
    }
}

/// The way from one device to each, by place.
fn ways_from(team: &Team, from: DeviceId) -> Vec<Way> {
    let Some(start) = team.device(from) else { return vec![BY_MULE; team.devices().len()] };
    let ways = team.devices().iter().zip(team.hops(from)).map(|(to, hops)| {
        let is_by_mule = match (start.in_reach, to.in_reach) {
            (false, false) => team.edge(from) != team.edge(to.id),
            (one, other) => one != other,
        };
        let is_unknown = hops == MULE_HOPS && !start.costly && !to.costly;
        let hops = f64::from(match is_by_mule {
            true => MULE_HOPS,
            false if is_unknown => SAME_EDGE_HOPS,
            false => hops,
        });
        let burden = f64::from(start.battery.burden() + to.battery.burden()) / 2.0;
        Way { hops, cost: hops * burden, is_by_mule }
    });
    ways.collect()
}
