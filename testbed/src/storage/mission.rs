//! Three weeks with no charging, in which batteries go flat, devices are lost and an edge may be.

use std::time::Duration;

use packmule_vault::placement::{Battery, Policy, Request};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{
    field::pack_id,
    file::{File, SIZE},
    rule::Rule,
    world::{Condition, STEP, STEPS_A_DAY, World},
};

/// Two days to learn the edges, one in which files are written, and two for the mule to deliver.
const WRITING: usize = 2 * STEPS_A_DAY;
const FAILING: usize = 5 * STEPS_A_DAY;
const END: usize = 23 * STEPS_A_DAY;
const FILES_A_STEP: usize = 2;

/// What goes wrong.
#[derive(Debug, Clone, Copy, clap::Args)]
pub(super) struct Mix {
    /// The chance that a device is lost during a mission
    #[arg(long, default_value_t = 0.1, value_parser = chance)]
    pub(super) device_loss: f64,
    /// The chance that one whole edge is lost during a mission
    #[arg(long, default_value_t = 1.0, value_parser = chance)]
    pub(super) edge_loss: f64,
}

fn chance(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|chance| (0.0..=1.0).contains(chance)).ok_or("not from 0 to 1")
}

/// A rule, and whether repair runs.
pub(super) type System = (Rule, bool);

/// Sums over files, and over reads.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) files: f64,
    pub(super) lost: f64,
    pub(super) stored: f64,
    pub(super) moved: f64,
    /// Reads tried and served with no mule: in the writer's edge, then in the others.
    pub(super) reads: [(f64, f64); 2],
}

struct Fate {
    /// The step at which its battery is flat; `None` on mains.
    flat: Option<f64>,
    /// What it reports, as a multiple of the truth.
    gauge: f64,
    lost: usize,
}

impl Fate {
    fn condition(&self, step: usize) -> Condition {
        let battery = match self.flat.map(|flat| flat - step as f64) {
            None => Battery::Mains,
            Some(..=0.0) => return Condition::Off,
            // A step is too coarse to meet the last minutes by chance.
            Some(..=1.0) => Battery::Left(Duration::from_secs(300)),
            Some(left) => Battery::Left(STEP.mul_f64(left * self.gauge)),
        };
        if step >= self.lost { Condition::Off } else { Condition::InEdge(battery) }
    }
}

fn fates(world: &World, edges: usize, mix: Mix, rng: &mut ChaCha8Rng) -> Vec<Fate> {
    let when = |rng: &mut ChaCha8Rng, chance| {
        let step = rng.random_range(FAILING..END);
        if rng.random::<f64>() < chance { step } else { usize::MAX }
    };
    let (struck, strike) = (rng.random_range(0..edges), when(rng, mix.edge_loss));
    let fate = |&edge: &usize| Fate {
        flat: rng.random_bool(2.0 / 3.0).then(|| rng.random_range(0.5..3.0) * END as f64),
        gauge: rng.random_range(0.8..1.2),
        lost: when(rng, mix.device_loss).min(if edge == struck { strike } else { usize::MAX }),
    };
    world.edge.iter().map(fate).collect()
}

/// Runs one mission for each system, and adds to its tally. Even seeds have two edges, odd three.
pub(super) fn run(
    seed: u64,
    mix: Mix,
    systems: &[System],
    tallies: &mut [Tally],
) -> anyhow::Result<()> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let edges = 2 + seed as usize % 2;
    let mut world = World::new(edges, &mut rng);
    let fates = fates(&world, edges, mix, &mut rng);
    let policy = Policy::default().with_lifetime(STEP * (END - WRITING) as u32)?;
    let mut stores: Vec<Vec<File>> = systems.iter().map(|_| Vec::new()).collect();

    for step in 1..=END {
        world.advance(&fates.iter().map(|fate| fate.condition(step)).collect::<Vec<_>>());
        let writing = (WRITING..WRITING + STEPS_A_DAY).contains(&step);
        for _ in 0..if writing { FILES_A_STEP } else { 0 } {
            let (pack, writer) = (pack_id(&mut rng), rng.random_range(0..world.devices()));
            let (team, request) = (world.team(writer), Request::for_pack(pack, SIZE, policy));
            for (&(rule, _), files) in systems.iter().zip(&mut stores) {
                let layout = rule.place(&team, &request);
                files.extend(layout.map(|l| File::write(&world, pack, policy, writer, l)));
            }
        }
        stores.iter_mut().flatten().for_each(|file| file.carry(&world));
        for (_, files) in systems.iter().zip(&mut stores).filter(|(system, _)| system.1) {
            super::repair_round(&world, files);
        }
        if step >= FAILING && step.is_multiple_of(STEPS_A_DAY) {
            stores.iter().zip(&mut *tallies).for_each(|(files, tally)| read(&world, files, tally));
        }
    }
    for (files, tally) in stores.iter().zip(tallies) {
        for file in files {
            tally.files += 1.0;
            tally.lost += f64::from(!file.is_readable(|at| world.on[at]));
            tally.stored += file.first.n() as f64 / f64::from(file.first.k);
            tally.moved += file.moved;
        }
    }
    Ok(())
}

/// Every device that is on tries every file.
fn read(world: &World, files: &[File], tally: &mut Tally) {
    for reader in (0..world.devices()).filter(|&at| world.on[at]) {
        for file in files {
            let reads =
                &mut tally.reads[usize::from(world.edge[reader] != world.edge[file.writer])];
            reads.0 += 1.0;
            reads.1 += f64::from(file.is_readable(|at| world.graph.hops(reader, at).is_some()));
        }
    }
}
