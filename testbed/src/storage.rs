//! `storage`: the chooser and repair, as the agent runs them, against the published rule.

mod camp;
pub(crate) mod chooser;
mod energy;
pub(crate) mod field;
mod file;
mod mission;
mod month;
mod published;
mod rule;
pub(crate) mod table;
mod world;

use std::ops::Range;

use self::{
    camp::Readers, energy::Told, file::File, mission::Mix, rule::Rule, table::Table, world::World,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The scenarios to run; all of them if none is named
    scenarios: Vec<Scenario>,
    /// Runs of each scenario
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    seeds: u32,
    /// The seed of the first run
    #[arg(long, default_value_t = 0)]
    first_seed: u32,
    #[command(flatten)]
    mix: Mix,
    /// Leave the system with repair, which is the slowest, out of the mission
    #[arg(long)]
    no_repair: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Scenario {
    /// Files lost as batteries go flat and devices and edges are lost
    Mission,
    /// Repair traffic when devices leave every night
    Month,
    /// Retrieval cost and battery life in one wide edge
    Camp,
    /// Energy and battery life with Wi-Fi and cellular, with and without the cost of links
    Energy,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let first = u64::from(args.first_seed);
    let seeds = first..first + u64::from(args.seeds);
    let wanted = |scenario| args.scenarios.is_empty() || args.scenarios.contains(&scenario);
    let mut tables = Vec::new();
    if wanted(Scenario::Mission) {
        tables.push(missions(seeds.clone(), args.mix, !args.no_repair)?);
    }
    if wanted(Scenario::Month) {
        tables.push(months(seeds.clone()));
    }
    if wanted(Scenario::Camp) {
        tables.push(camps(seeds.clone()));
    }
    if wanted(Scenario::Energy) {
        tables.push(energies(seeds));
    }
    Table::print(&tables, args.json)
}

/// Gives every device that is on its turn at every file.
fn repair_round(world: &World, files: &mut [File]) {
    for me in (0..world.devices()).filter(|&at| world.on[at]) {
        let team = world.team(me);
        files.iter_mut().for_each(|file| file.repair(world, &team));
    }
}

fn missions(seeds: Range<u64>, mix: Mix, repair: bool) -> anyhow::Result<Table> {
    let names = ["published", "random", "default", "default with repair"];
    let systems = [
        (Rule::Published, false),
        (Rule::Random, false),
        (Rule::Default, false),
        (Rule::Default, true),
    ];
    let systems = &systems[..3 + usize::from(repair)];
    let mut by_edges = [[mission::Tally::default(); 4]; 2];
    for seed in seeds {
        mission::run(seed, mix, systems, &mut by_edges[seed as usize % 2])?;
    }
    let columns = [
        "files",
        "lost %",
        "2 edges",
        "3 edges",
        "stored x",
        "repair x",
        "home reads %",
        "other reads %",
    ];
    let mut table = Table::new("mission", &columns);
    for (at, name) in names.into_iter().enumerate().take(systems.len()) {
        let [two, three] = by_edges.map(|tallies| tallies[at]);
        let files = two.files + three.files;
        let served = |place: usize| {
            let ((a, b), (c, d)) = (two.reads[place], three.reads[place]);
            100.0 * (b + d) / (a + c)
        };
        let cells = [
            files,
            100.0 * (two.lost + three.lost) / files,
            100.0 * two.lost / two.files,
            100.0 * three.lost / three.files,
            (two.stored + three.stored) / files,
            (two.moved + three.moved) / files,
            served(0),
            served(1),
        ];
        table.row(name, cells);
    }
    Ok(table)
}

fn months(seeds: Range<u64>) -> Table {
    let mut table =
        Table::new("month", &["moved % of stored", "on recoded packs", "stored at the end %"]);
    for (name, flat) in [("batteries last the day", 0.0), ("1 in 50 runs flat each day", 0.02)] {
        let mut tally = month::Tally::default();
        seeds.clone().for_each(|seed| month::run(seed, flat, &mut tally));
        table.row(
            name,
            [tally.moved, tally.recoding, tally.stored_at_end].map(|x| 100.0 * x / tally.stored),
        );
    }
    table
}

fn camps(seeds: Range<u64>) -> Table {
    let mut table = Table::new(
        "camp",
        &["hops a fragment", "if all held one", "served %", "hours to half flat"],
    );
    for (name, readers, walking) in [
        ("a group reads", Readers::Group, true),
        ("all read", Readers::Anyone, true),
        ("all read, standing", Readers::Anyone, false),
    ] {
        for rule in [Rule::Published, Rule::Random, Rule::Default] {
            let mut tally = camp::Tally::default();
            seeds.clone().for_each(|seed| camp::run(seed, rule, readers, walking, &mut tally));
            let hours = tally.hours_to_half_flat / (seeds.end - seeds.start) as f64;
            let cells = [
                tally.hops / tally.served,
                tally.least_hops / tally.served,
                100.0 * tally.served / tally.tried,
                hours,
            ];
            table.row(format!("{name}: {rule:?}").to_lowercase(), cells);
        }
    }
    table
}

fn energies(seeds: Range<u64>) -> Table {
    let columns = ["energy an operation", "served %", "stored x", "hours to half flat"];
    let mut table = Table::new("energy", &columns);
    for with_cellular in [0.25, 0.5, 1.0] {
        for (name, told) in [
            ("ignoring cost", Told::Nothing),
            ("by battery only", Told::Batteries),
            ("by cost", Told::CostsAndBatteries),
        ] {
            let mut tally = energy::Tally::default();
            seeds.clone().for_each(|seed| energy::run(seed, told, with_cellular, &mut tally));
            let reads = tally.writes * camp::READS_A_STEP as f64;
            let cells = [
                tally.energy / tally.operations,
                100.0 * (tally.operations - tally.writes) / reads,
                tally.stored / tally.writes,
                tally.hours_to_half_flat / (seeds.end - seeds.start) as f64,
            ];
            table.row(format!("{}% have cellular: {name}", 100.0 * with_cellular), cells);
        }
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tallies<const N: usize>(
        seeds: Range<u64>,
        mix: Mix,
        systems: [mission::System; N],
    ) -> [mission::Tally; N] {
        let mut tallies = [mission::Tally::default(); N];
        seeds.for_each(|seed| mission::run(seed, mix, &systems, &mut tallies).unwrap());
        tallies
    }

    #[test]
    fn the_default_loses_half_as_many_files_for_the_same_bytes() {
        let mix = Mix { device_loss: 0.1, edge_loss: 1.0 };
        let [published, default] =
            tallies(0..100, mix, [(Rule::Published, false), (Rule::Default, false)]);
        assert_eq!((default.files, default.stored), (published.files, published.stored));
        assert!(2.0 * default.lost < published.lost, "{default:?} {published:?}");
    }

    #[test]
    fn repair_saves_files_that_would_be_lost() {
        // Two missions whose failures are far enough apart for repair to come between them.
        let mix = Mix { device_loss: 0.1, edge_loss: 1.0 };
        let [without, with] = tallies(4..6, mix, [(Rule::Default, false), (Rule::Default, true)]);
        assert!(with.lost < without.lost && without.moved == 0.0, "{with:?} {without:?}");
    }

    #[test]
    fn choosing_by_cost_saves_a_fifth_of_the_energy_and_adds_three_tenths_to_battery_life() {
        let [blind, by_cost] = [Told::Nothing, Told::CostsAndBatteries].map(|told| {
            let mut tally = energy::Tally::default();
            (0..3).for_each(|seed| energy::run(seed, told, 0.5, &mut tally));
            (tally.energy / tally.operations, tally.hours_to_half_flat)
        });
        assert!(by_cost.0 < 0.8 * blind.0 && by_cost.1 > 1.3 * blind.1, "{by_cost:?} {blind:?}");
    }

    #[test]
    fn nights_away_move_little() {
        let mut tally = month::Tally::default();
        month::run(0, 0.0, &mut tally);
        assert!(tally.moved < 0.05 * tally.stored, "{tally:?}");
    }

    #[test]
    fn a_group_reads_for_a_fifth_less_than_from_random_holders() {
        let [random, default] = [Rule::Random, Rule::Default].map(|rule| {
            let mut tally = camp::Tally::default();
            (0..3).for_each(|seed| camp::run(seed, rule, Readers::Group, true, &mut tally));
            tally.hops / tally.served
        });
        assert!(default < 0.8 * random, "{default} {random}");
    }
}
