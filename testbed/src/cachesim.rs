//! `cache`: what the caching decisions save, with their own traffic counted.

mod group;
mod reads;

use self::reads::{Caching, Outcome};
use crate::storage::table::Table;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Runs of each setting
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    seeds: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let columns =
        ["fragment-hops", "of which placing", "saved %", "served %", "runs serving fewer"];
    let mut reads = Table::new("reads", &columns);
    let baseline = outcomes(args.seeds, Caching::None)?;
    let mean = |runs: &[Outcome], of: fn(&Outcome) -> u32| {
        runs.iter().map(|run| f64::from(of(run))).sum::<f64>() / f64::from(args.seeds)
    };
    for (name, caching) in [
        ("no cache", Caching::None),
        ("readers", Caching::Readers),
        ("readers and relays", Caching::ReadersAndRelays),
    ] {
        let runs = outcomes(args.seeds, caching)?;
        let fewer = runs.iter().zip(&baseline).filter(|(with, none)| with.served < none.served);
        let cells = [
            mean(&runs, Outcome::hops),
            mean(&runs, |run| run.placing_hops),
            100.0 * saving(&baseline, &runs),
            100.0 * mean(&runs, |run| run.served) / f64::from(reads::REQUESTS),
            fewer.count() as f64,
        ];
        reads.row(name, cells);
    }
    let columns = ["saved %", "above exhaustive search %", "at worst %"];
    let mut groups = Table::new("group copies on 5 to 15 devices", &columns);
    for (name, roomy) in [("all have room", 1.0), ("half have room", 0.5)] {
        groups.row(name, group_figures(args.seeds, roomy)?.map(|share| 100.0 * share));
    }
    Table::print(&[reads, groups], args.json)
}

fn outcomes(seeds: u32, caching: Caching) -> anyhow::Result<Vec<Outcome>> {
    (0..seeds.into()).map(|seed| reads::run(seed, caching)).collect()
}

fn saving(without: &[Outcome], with: &[Outcome]) -> f64 {
    let total = |runs: &[Outcome]| runs.iter().map(|run| f64::from(run.hops())).sum::<f64>();
    1.0 - total(with) / total(without)
}

/// The mean share saved, then the mean and the greatest share by which the cost is above the least.
fn group_figures(seeds: u32, roomy: f64) -> anyhow::Result<[f64; 3]> {
    let (mut saved, mut above, mut worst, mut runs) = (0.0, 0.0, 0.0, 0.0);
    for devices in 5..=15 {
        for seed in 0..seeds.into() {
            let costs = group::run(seed, devices, roomy)?;
            saved += 1.0 - costs.chosen / costs.none;
            above += costs.chosen / costs.best - 1.0;
            worst = f64::max(worst, costs.chosen / costs.best - 1.0);
            runs += 1.0;
        }
    }
    Ok([saved / runs, above / runs, worst])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn caching_halves_the_traffic_and_serves_no_fewer() {
        let none = outcomes(6, Caching::None).unwrap();
        let with = outcomes(6, Caching::ReadersAndRelays).unwrap();
        assert!(saving(&none, &with) >= 0.5, "{}", saving(&none, &with));
        assert!(with.iter().zip(&none).all(|(with, none)| with.served >= none.served));
    }

    #[test]
    fn group_copies_come_close_to_exhaustive_search() {
        for roomy in [1.0, 0.5] {
            let [saved, above, _] = group_figures(4, roomy).unwrap();
            assert!(saved >= 0.35 && (0.0..0.04).contains(&above), "{saved} {above}");
        }
    }
}
