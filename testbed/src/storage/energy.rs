//! One wide edge in which some devices have a cellular radio beside their Wi-Fi. They write and
//! read as in [`camp`](super::camp) until half of them are flat.
//!
//! Paths, holders and sources come from the functions that the agent calls. Two runs of a seed
//! differ only in what those functions are told.

use std::{collections::BTreeMap, time::Duration};

use packmule_bundle::DeviceId;
use packmule_vault::{
    caching::rank_sources,
    placement::{
        Battery, Cost, Device, Layout, LinkKind, Node, Policy, Request, Route, Team, plan, routes,
    },
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{
    camp::{DEVICES, GROUPS, HOP_HOURS, READS_A_STEP, RECENT, STEP_HOURS},
    field::{RANGE, id, number},
    file::SIZE,
};
use crate::mobility::{Field, Mobility, Model};

/// A cellular radio draws this many times what Wi-Fi does. It is drawn for each device, so the
/// decisions never know it exactly.
const CELLULAR_DRAW: std::ops::Range<f64> = 4.0..6.0;
/// Energy is compared over this many steps, in which hardly any battery runs out.
const COMPARED_STEPS: usize = 10;

/// What the decisions are told.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Told {
    Nothing,
    Batteries,
    CostsAndBatteries,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tally {
    /// Hours of battery that the radios used in the compared steps.
    pub(super) energy: f64,
    /// The writes, and the reads that were served, in those steps.
    pub(super) operations: f64,
    /// The share of its size that each of those writes stored, summed.
    pub(super) stored: f64,
    pub(super) writes: f64,
    pub(super) hours_to_half_flat: f64,
}

/// The devices that are on, as gossip shows them in one step.
struct Mesh {
    told: Told,
    devices: BTreeMap<DeviceId, Device>,
    /// For each device, the neighbours that only the cellular network leads to.
    by_cellular: Vec<Vec<usize>>,
    routes: BTreeMap<DeviceId, BTreeMap<DeviceId, Route>>,
}

impl Mesh {
    fn new(told: Told, hours: &[f64], wifi: &[(usize, usize)], cellular: &[Option<f64>]) -> Self {
        let on = || (0..DEVICES).filter(|&at| hours[at] > 0.0);
        let (mut devices, mut by_cellular) = (BTreeMap::new(), vec![Vec::new(); DEVICES]);
        for at in on() {
            let mut device = Device::in_reach(id(at));
            for other in on().filter(|&other| other != at) {
                if wifi.contains(&(at, other)) || wifi.contains(&(other, at)) {
                    device.neighbours.push(id(other));
                } else if cellular[at].and(cellular[other]).is_some() {
                    device.neighbours.push(id(other));
                    by_cellular[at].push(other);
                }
            }
            device.companions = on().map(id).collect();
            if told != Told::Nothing {
                device.battery = Battery::Left(Duration::from_secs_f64(hours[at] * 3600.0));
            }
            if told == Told::CostsAndBatteries {
                let cost = Cost::new(LinkKind::Cellular, false);
                device.link_costs = by_cellular[at].iter().map(|&to| (id(to), cost)).collect();
            }
            devices.insert(device.id, device);
        }
        Self { told, devices, by_cellular, routes: BTreeMap::new() }
    }

    fn route(&mut self, from: DeviceId, to: DeviceId) -> Option<Route> {
        let node = |id| {
            let device = self.devices.get(&id)?;
            let mut node = Node::new(&device.neighbours);
            node.link_costs = &device.link_costs;
            // Only paths that weigh links weigh relays.
            if self.told == Told::CostsAndBatteries {
                node.battery = device.battery;
            }
            Some(node)
        };
        self.routes.entry(from).or_insert_with(|| routes(from, 32, node)).get(&to).copied()
    }

    fn team(&mut self, me: DeviceId) -> Team {
        let mut devices = Vec::from_iter(self.devices.values().cloned());
        for device in &mut devices {
            let route = self.route(me, device.id);
            device.in_reach = route.is_some();
            device.costly = route.is_some_and(|route| route.dearest.is_high());
        }
        Team::new(me, devices)
    }

    /// The hops of a request, where each device on the way chooses the next.
    fn path(&mut self, mut at: DeviceId, to: DeviceId) -> Vec<[usize; 2]> {
        let mut hops = Vec::new();
        while let Some(route) = self.route(at, to) {
            hops.push([at, route.first_hop].map(number));
            assert!(hops.len() < DEVICES, "a request goes round in a circle");
            at = route.first_hop;
        }
        hops
    }
}

/// Plays one seed, in which each device has a cellular radio with the chance `with_cellular`.
pub(super) fn run(seed: u64, told: Told, with_cellular: f64, tally: &mut Tally) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let model = Model::Groups { groups: GROUPS, radius: 80.0, commuters: 0 };
    let mut field = Mobility::new(Field::walking(model, DEVICES, 400.0), rng.random());
    let mut hours: Vec<f64> = (0..DEVICES).map(|_| rng.random_range(6.0..24.0)).collect();
    let cellular: Vec<_> = (0..DEVICES)
        .map(|_| Some(rng.random_range(CELLULAR_DRAW)).filter(|_| rng.random_bool(with_cellular)))
        .collect();
    let mut files: Vec<Layout> = Vec::new();
    for step in 0.. {
        let on: Vec<usize> = (0..DEVICES).filter(|&at| hours[at] > 0.0).collect();
        if on.len() <= DEVICES / 2 {
            return;
        }
        tally.hours_to_half_flat += STEP_HOURS;
        (0..12).for_each(|_| field.step(30.0));
        let mut mesh = Mesh::new(told, &hours, &field.links(RANGE), &cellular);
        let mut pick = |count: usize| (rng.random::<f64>() * count as f64) as usize;

        // Each transfer is a device that asks, the device that it asks, and the k of the code.
        let writer = id(on[pick(on.len())]);
        let request = Request::new(SIZE, Policy::default(), pick(1 << 50) as u64);
        let layout = plan(&mesh.team(writer), &request).layout;
        let mut transfers = Vec::from_iter(layout.holders.iter().map(|&to| (writer, to, layout.k)));
        let (stored, mut operations) = (layout.n() as f64 / f64::from(layout.k), 1.0);
        files.push(layout);
        for _ in 0..READS_A_STEP {
            let recent = &files[files.len().saturating_sub(RECENT)..];
            let (layout, reader) = (&recent[pick(recent.len())], id(on[pick(on.len())]));
            let (team, mut sources) = (mesh.team(reader), layout.holders.clone());
            sources.retain(|&source| team.is_in_reach(source));
            rank_sources(&team, &mut sources);
            if let Some(sources) = sources.get(..layout.k.into()) {
                transfers.extend(sources.iter().map(|&source| (reader, source, layout.k)));
                operations += 1.0;
            }
        }

        let mut energy = 0.0;
        for (from, to, k) in transfers {
            for [a, b] in mesh.path(from, to) {
                for end in [a, b] {
                    let draw = cellular[end].filter(|_| mesh.by_cellular[a].contains(&b));
                    let used = HOP_HOURS * draw.unwrap_or(1.0) / f64::from(k);
                    hours[end] -= used;
                    energy += used;
                }
            }
        }
        hours.iter_mut().for_each(|left| *left -= STEP_HOURS);
        if step < COMPARED_STEPS {
            tally.energy += energy;
            tally.operations += operations;
            tally.stored += stored;
            tally.writes += 1.0;
        }
    }
}
