//! A month in which all but one device of each edge leave every night, and nothing is lost.

use std::{ops::Range, time::Duration};

use packmule_vault::placement::{Battery, Policy, Request, plan};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{
    field::pack_id,
    file::{File, SIZE},
    world::{Condition, STEP, STEPS_A_DAY, World},
};

const DAYS: usize = 30;
/// From 08:00 to 18:00.
const WORKING: Range<usize> = 4..9;
/// The chance that a device stays away for a day.
const DAY_OFF: f64 = 0.05;
/// Files are written on these days, one every other step, by night as by day.
const WRITING: Range<usize> = 1..5;

/// In packs' worth.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) stored: f64,
    pub(super) moved: f64,
    /// The part of that spent on packs that were coded again.
    pub(super) recoding: f64,
    pub(super) stored_at_end: f64,
}

/// `flat` is the chance, for each device and day, that its battery runs out at work.
pub(super) fn run(seed: u64, flat: f64, tally: &mut Tally) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut world = World::new(2 + seed as usize % 2, &mut rng);
    let is_base: Vec<bool> =
        (0..world.devices()).map(|at| at == 0 || world.edge[at] != world.edge[at - 1]).collect();
    let mut files = Vec::new();
    for day in 0..DAYS {
        // For each device: whether it comes in, and the steps that its charge lasts.
        let draw = |_| {
            let charge = if rng.random_bool(flat) { 1..WORKING.len() } else { 6..11 };
            (!rng.random_bool(DAY_OFF), rng.random_range(charge))
        };
        let today: Vec<(bool, usize)> = (0..world.devices()).map(draw).collect();
        for step in 0..STEPS_A_DAY {
            let condition = |(&base, &(comes, charge)): (&bool, &(bool, usize))| {
                if base {
                    return Condition::InEdge(Battery::Mains);
                } else if !comes || !WORKING.contains(&step) {
                    return Condition::Away(Battery::Mains);
                }
                match charge.checked_sub(step - WORKING.start) {
                    None => Condition::Off,
                    Some(0) => Condition::InEdge(Battery::Left(Duration::from_secs(300))),
                    Some(left) => Condition::InEdge(Battery::Left(STEP * left as u32)),
                }
            };
            world.advance(&is_base.iter().zip(&today).map(condition).collect::<Vec<_>>());
            let writer = rng.random_range(0..world.devices());
            if WRITING.contains(&day) && step.is_multiple_of(2) && world.on[writer] {
                let (pack, policy) = (pack_id(&mut rng), Policy::default());
                let plan = plan(&world.team(writer), &Request::for_pack(pack, SIZE, policy));
                files.push(File::write(&world, pack, policy, writer, plan.layout));
            }
            files.iter_mut().for_each(|file| file.carry(&world));
            super::repair_round(&world, &mut files);
        }
    }
    for file in &files {
        tally.stored += file.first.n() as f64 / f64::from(file.first.k);
        tally.moved += file.moved;
        tally.recoding += f64::from(file.was_recoded()) * file.moved;
        tally.stored_at_end += file.stored(&world);
    }
}
