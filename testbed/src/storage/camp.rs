//! One wide edge of 30 devices on batteries, writing and reading until half of them are flat.

use std::time::Duration;

use packmule_vault::placement::{Battery, Layout, Policy, Request, Team};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use super::{
    field::{Graph, RANGE, id, number},
    file::SIZE,
    rule::Rule,
};
use crate::mobility::{Field, Mobility, Model};

pub(super) const DEVICES: usize = 30;
pub(super) const GROUPS: usize = 6;
pub(super) const STEP_HOURS: f64 = 0.1;
/// Hours of battery that sending a pack's worth over one hop costs, and receiving it as well.
/// With one write and four reads a step, traffic then drains about as much as idling does.
pub(super) const HOP_HOURS: f64 = 0.12;
pub(super) const READS_A_STEP: usize = 4;
/// Reads go to the files written last.
pub(super) const RECENT: usize = 20;

/// Who reads a file, and whether the writer says so.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Readers {
    Anyone,
    /// The writer's own group, named in the request.
    Group,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) tried: f64,
    pub(super) served: f64,
    /// Mean hops per fragment, summed over the reads served.
    pub(super) hops: f64,
    /// The same if every device held a fragment, which no placement with that k can beat.
    pub(super) least_hops: f64,
    pub(super) hours_to_half_flat: f64,
}

pub(super) fn run(seed: u64, rule: Rule, readers: Readers, walking: bool, tally: &mut Tally) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let model = Model::Groups { groups: GROUPS, radius: 80.0, commuters: 0 };
    let mut field = Mobility::new(Field::walking(model, DEVICES, 400.0), rng.random());
    let mut hours: Vec<f64> = (0..DEVICES).map(|_| rng.random_range(6.0..24.0)).collect();
    let mut files: Vec<(Layout, usize)> = Vec::new();
    loop {
        let on: Vec<usize> = (0..DEVICES).filter(|&at| hours[at] > 0.0).collect();
        if on.len() <= DEVICES / 2 {
            return;
        }
        tally.hours_to_half_flat += STEP_HOURS;
        if walking {
            (0..12).for_each(|_| field.step(30.0));
        }
        let links = field.links(RANGE).into_iter();
        let graph = Graph::new(DEVICES, links.filter(|&(a, b)| hours[a].min(hours[b]) > 0.0));
        let group = |of: usize| on.iter().copied().filter(move |at| at % GROUPS == of % GROUPS);

        let writer = on[rng.random_range(0..on.len())];
        let device = |&at: &usize| {
            let mut device = graph.device(writer, at);
            device.battery = Battery::Left(Duration::from_secs_f64(hours[at] * 3600.0));
            device.companions = on.iter().copied().map(id).collect();
            device
        };
        let team = Team::new(id(writer), on.iter().map(device));
        let named: Vec<_> = group(writer).filter(|_| readers == Readers::Group).map(id).collect();
        let request = Request::new(SIZE, Policy::default(), rng.random()).read_by(&named);
        let mut carry = |from, to, k: u8| {
            for hop in graph.path(from, to).windows(2) {
                hop.iter().for_each(|&at| hours[at] -= HOP_HOURS / f64::from(k));
            }
        };
        if let Some(layout) = rule.place(&team, &request) {
            layout.holders.iter().for_each(|&holder| carry(writer, number(holder), layout.k));
            files.push((layout, writer));
        }

        for _ in 0..READS_A_STEP {
            let recent = &files[files.len().saturating_sub(RECENT)..];
            let Some((layout, writer)) = recent.choose(&mut rng) else { continue };
            let wanting =
                if readers == Readers::Group { group(*writer).collect() } else { on.clone() };
            let Some(&reader) = wanting.choose(&mut rng) else { continue };
            tally.tried += 1.0;
            let holders = layout.holders.iter().copied().map(number);
            let Some(sources) = graph.nearest(reader, holders, layout.k.into()) else { continue };
            tally.served += 1.0;
            let ideal = graph.nearest(reader, 0..DEVICES, layout.k.into()).into_iter().flatten();
            tally.least_hops +=
                ideal.map(|(hops, _)| f64::from(hops)).sum::<f64>() / f64::from(layout.k);
            for (hops, holder) in sources {
                tally.hops += f64::from(hops) / f64::from(layout.k);
                carry(holder, reader, layout.k);
            }
        }
        hours.iter_mut().for_each(|left| *left -= STEP_HOURS);
    }
}
