//! `chooser`: the baseline against its published table, and the time that one choice takes.

use std::{
    f64::consts::TAU,
    hint::black_box,
    time::{Duration, Instant},
};

use packmule_vault::placement::{Battery, Device, Policy, Request, Team, plan};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{
    field::id,
    published::{self, Figures},
    table::Table,
};

const WEIGHTS: [f64; 6] = [1.0, 0.9, 0.8, 0.7, 0.6, 0.5];
/// Mean costs as the paper gives them, by team size and in the order of `WEIGHTS`.
const PUBLISHED: [(usize, [f64; 6]); 2] = [
    (30, [0.2402, 0.6, 0.8, 0.9165, 0.9797, 1.0]),
    (20, [0.3613, 0.6048, 0.8121, 0.9166, 0.9799, 1.0]),
];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Random teams for each cell of the table
    #[arg(long, default_value_t = 3000, value_parser = clap::value_parser!(u32).range(1..))]
    draws: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let mut costs = Table::new("mean cost of the published rule", &["here", "published"]);
    for (devices, row) in PUBLISHED {
        for (w, published) in WEIGHTS.into_iter().zip(row) {
            costs.row(format!("N={devices} w={w}"), [mean_cost(devices, w, args.draws), published]);
        }
    }
    let columns = ["build the view", "default", "floor out of reach", "lifetime out of reach"];
    let mut times = Table::new("median milliseconds for one choice", &columns);
    let floor = Policy::default().with_reliability(1.0)?;
    let lifetime = Policy::default().with_lifetime(Duration::from_secs(48 * 3600))?;
    for count in [30, 1000] {
        let devices = team(count);
        let view = Team::new(id(0), devices.clone());
        let choice = |policy| median_ms(|seed| plan(&view, &Request::new(8 << 20, policy, seed)));
        let build = median_ms(|_| Team::new(id(0), devices.clone()));
        times.row(
            format!("{count} devices"),
            [build, choice(Policy::default()), choice(floor), choice(lifetime)],
        );
    }
    Table::print(&[costs, times], args.json)
}

fn normal(rng: &mut ChaCha8Rng, mean: f64, deviation: f64) -> f64 {
    let radius = (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt();
    mean + deviation * radius * (TAU * rng.random::<f64>()).cos()
}

/// Over the draws for which some pair fits.
fn mean_cost(devices: usize, w: f64, draws: u32) -> f64 {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut figures =
        || Figures { space: normal(&mut rng, 100.0, 20.0), battery: normal(&mut rng, 300.0, 80.0) };
    let draw = |_| {
        let team: Vec<Figures> = (0..devices).map(|_| figures()).collect();
        published::choose(&team, 500.0, w, 300.0).map(|choice| choice.cost)
    };
    let costs: Vec<f64> = (0..draws).filter_map(draw).collect();
    costs.iter().sum::<f64>() / costs.len() as f64
}

/// Three edges, in each of which a device has up to eight neighbours.
fn team(count: usize) -> Vec<Device> {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let device = |at: usize| {
        let mut device = Device::in_reach(id(at));
        device.in_reach = at.is_multiple_of(3);
        device.free = Some(rng.random_range(1 << 30..1 << 38));
        device.battery = Battery::Left(Duration::from_secs(rng.random_range(3600..40_000)));
        let near = (at.saturating_sub(12)..count.min(at + 13)).filter(|&other| other != at);
        device.neighbours = near.filter(|other| other % 3 == at % 3).map(id).collect();
        device
    };
    (0..count).map(device).collect()
}

fn median_ms<T>(work: impl Fn(u64) -> T) -> f64 {
    let time = |seed| {
        let start = Instant::now();
        black_box(work(seed));
        start.elapsed()
    };
    let mut times: Vec<Duration> = (0..41).map(time).collect();
    times.sort_unstable();
    times[times.len() / 2].as_secs_f64() * 1e3
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_baseline_reproduces_the_published_table() {
        for (devices, row) in PUBLISHED {
            for (w, published) in WEIGHTS.into_iter().zip(row) {
                let cost = mean_cost(devices, w, 400);
                assert!((cost - published).abs() < 0.02, "N={devices} w={w}: {cost}");
            }
        }
    }
}
