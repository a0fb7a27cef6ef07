//! What one device knows of the devices that store fragments.

use std::{borrow::Cow, time::Duration};

use packmule_bundle::DeviceId;

use super::{
    Cost, Holding, Layout,
    edges::{self, Links},
    loss_chance,
};

/// A week outlasts a night, a long weekend and a mule's round trip of several days.
pub const DEFAULT_ABSENT_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);
/// No device is certain: the chance of failure when nothing is known against it.
const LEAST_FAILURE: f64 = 0.02;
/// The chance that a whole edge is lost at once, to fire, flood or theft.
const EDGE_LOSS: f64 = 0.01;
/// What a trip by mule, or any path that gossip does not show, is worth in hops.
pub(crate) const MULE_HOPS: u32 = 10;
/// Charged to a device that has not reported its battery.
const UNKNOWN_BATTERY_FAILURE: f64 = 0.02;
/// Battery time beyond this is as good as mains.
pub(super) const AMPLE_BATTERY: Duration = Duration::from_secs(24 * 3600);
/// The most that a low battery multiplies a cost by. A flat relay is still cheaper than a satellite.
const MAX_BURDEN: u64 = 24;

/// How long a device can run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Battery {
    /// It has not said.
    #[default]
    Unknown,
    /// On mains, or charging.
    Mains,
    /// The time left when it last reported.
    Left(Duration),
}

impl Battery {
    /// Whether it is known to have less than `time` left.
    pub fn is_below(self, time: Duration) -> bool {
        matches!(self, Self::Left(left) if left < time)
    }

    /// How many times more a byte weighs on this battery than on mains: 1 with a day left, 2 with
    /// half a day, and so on. Those with more therefore do more.
    pub fn burden(self) -> u32 {
        let Self::Left(left) = self else { return 1 };
        (AMPLE_BATTERY.as_secs() / left.as_secs().max(1)).clamp(1, MAX_BURDEN) as u32
    }
}

/// One storing device. Start from a constructor and fill in what is known.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Device {
    /// Its id.
    pub id: DeviceId,
    /// Bytes of fragments it could still take, if it has said. Caches count as free.
    pub free: Option<u64>,
    /// Bytes of fragments it holds.
    pub held: u64,
    /// Its battery.
    pub battery: Battery,
    /// Its operator's figure for the chance that it is lost, from 0 to 1.
    pub risk: f64,
    /// The share of the time that it goes missing from its edge, from 0 to 1.
    pub absence: f64,
    /// Whether there is a live path to it now, of any length.
    pub in_reach: bool,
    /// Time since fresh news of it arrived by any route, or since it joined if none has.
    pub silent: Duration,
    /// The camp that its operator has given it. That settles its edge, whoever it is with.
    pub camp: Option<String>,
    /// The devices it has a direct contact with.
    pub neighbours: Vec<DeviceId>,
    /// The devices it is usually with, from [`super::Company`]. If empty, `neighbours` stands in.
    pub companions: Vec<DeviceId>,
    /// Those of its contacts that do not have the default cost.
    pub link_costs: Vec<(DeviceId, Cost)>,
    /// Whether the way to it crosses a link of [high](Cost::is_high) cost, or did when it was last
    /// in reach.
    pub costly: bool,
}

impl Device {
    /// A device in reach, of which nothing else is known.
    pub fn in_reach(id: DeviceId) -> Self {
        Self { in_reach: true, ..Self::away(id, Duration::ZERO) }
    }

    /// A device out of reach, of which nothing else is known.
    pub fn away(id: DeviceId, silent: Duration) -> Self {
        Self {
            id,
            free: None,
            held: 0,
            battery: Battery::Unknown,
            risk: 0.0,
            absence: 0.0,
            in_reach: false,
            silent,
            camp: None,
            neighbours: Vec::new(),
            companions: Vec::new(),
            link_costs: Vec::new(),
            costly: false,
        }
    }

    /// The chance that it is flat, missing or lost after `horizon`. Never 0.
    pub fn failure_chance(&self, horizon: Duration) -> f64 {
        let flat = match self.battery {
            Battery::Unknown => UNKNOWN_BATTERY_FAILURE,
            Battery::Left(left) if left < horizon => 1.0 - left.div_duration_f64(horizon),
            Battery::Left(_) | Battery::Mains => 0.0,
        };
        // Gossip is outside input, so a figure may be anything.
        let spared = |chance: f64| if chance > 0.0 { (1.0 - chance).max(0.0) } else { 1.0 };
        1.0 - spared(flat) * spared(self.absence) * spared(self.risk.max(LEAST_FAILURE))
    }
}

/// The storing devices as one of them sees them. Build it once and use it for many packs.
#[derive(Debug, Clone)]
pub struct Team {
    me: DeviceId,
    absent_after: Duration,
    /// Sorted by id. The rest of the crate names a device by its place here.
    devices: Vec<Device>,
    edges: Vec<usize>,
    edge_count: usize,
    contacts: Links,
    hops_from_all: Vec<f64>,
}

impl Team {
    /// `devices` are those that store fragments: no carrier, and none that is retired. `me` is
    /// the device that is deciding; if it is not among them it is taken to have no room.
    pub fn new(me: DeviceId, devices: impl IntoIterator<Item = Device>) -> Self {
        let mut devices: Vec<Device> = devices.into_iter().collect();
        devices.push(Device { free: Some(0), ..Device::in_reach(me) });
        devices.sort_by_key(|device| device.id);
        devices.dedup_by_key(|device| device.id);
        let mine = devices.partition_point(|device| device.id < me);
        (devices[mine].in_reach, devices[mine].costly) = (true, false);
        for device in devices.iter_mut().filter(|device| device.in_reach) {
            device.silent = Duration::ZERO;
        }
        let usual = Links::agreed(&devices, |device| match &device.companions[..] {
            [] => &device.neighbours,
            companions => companions,
        });
        let edges = edges::by_camp(&devices, &usual.edges(&devices, mine));
        let edge_count = edges.iter().max().map_or(0, |last| last + 1);
        let contacts = Links::agreed(&devices, |device| &device.neighbours).with_costs(&devices);
        let hops_from_all = contacts.mean_hops(&edges, &Vec::from_iter(0..devices.len()));
        let absent_after = DEFAULT_ABSENT_AFTER;
        Self { me, absent_after, devices, edges, edge_count, contacts, hops_from_all }
    }

    /// Sets how long a device may be silent before its fragments stop counting.
    pub fn with_absent_after(self, absent_after: Duration) -> Self {
        Self { absent_after, ..self }
    }

    /// The device that is deciding.
    pub fn me(&self) -> DeviceId {
        self.me
    }

    /// How long a device may be silent before its fragments stop counting.
    pub fn absent_after(&self) -> Duration {
        self.absent_after
    }

    /// Every device, sorted by id.
    pub fn devices(&self) -> &[Device] {
        &self.devices
    }

    /// One device, unless it is retired or unknown.
    pub fn device(&self, id: DeviceId) -> Option<&Device> {
        self.place(id).map(|at| &self.devices[at])
    }

    /// A number shared by the devices that are usually together.
    pub fn edge(&self, id: DeviceId) -> Option<usize> {
        self.place(id).map(|at| self.edges[at])
    }

    /// Whether the live devices name at least two camps.
    pub fn has_camps(&self) -> bool {
        let mut camps = self.camps();
        camps.next().is_some_and(|first| camps.any(|other| other != first))
    }

    /// The edge of each live device that names a camp.
    pub(crate) fn camps(&self) -> impl Iterator<Item = usize> {
        let is_named = |it: &Device| it.camp.is_some() && it.silent <= self.absent_after;
        self.devices.iter().zip(&self.edges).filter(move |it| is_named(it.0)).map(|it| *it.1)
    }

    /// Whether `layout` could be read after the loss of any one camp, or there are no camps.
    pub(crate) fn outlives_any_camp(&self, layout: &Layout) -> bool {
        let outside =
            |camp| layout.holders.iter().filter(|&&it| self.edge(it) != Some(camp)).count();
        !self.has_camps() || self.camps().all(|camp| outside(camp) >= layout.k.into())
    }

    /// Whether it is in the team and has not been silent past absent-after.
    pub fn is_live(&self, id: DeviceId) -> bool {
        self.device(id).is_some_and(|device| device.silent <= self.absent_after)
    }

    /// Whether it is in the team and in reach.
    pub fn is_in_reach(&self, id: DeviceId) -> bool {
        self.device(id).is_some_and(|device| device.in_reach)
    }

    pub(crate) fn place(&self, id: DeviceId) -> Option<usize> {
        self.devices.binary_search_by_key(&id, |device| device.id).ok()
    }

    /// The edge of each device, by place.
    pub(crate) fn edges(&self) -> &[usize] {
        &self.edges
    }

    pub(crate) fn edge_count(&self) -> usize {
        self.edge_count
    }

    /// With one edge there is nowhere else to put a fragment, so its loss is left out.
    pub(crate) fn edge_loss(&self) -> f64 {
        if self.edge_count > 1 { EDGE_LOSS } else { 0.0 }
    }

    /// The chance that every edge is lost, which no layout can do better than.
    pub(crate) fn total_loss(&self) -> f64 {
        self.edge_loss().powf(self.edge_count as f64)
    }

    /// For each device, whether it belongs to a group that lives apart, with none of it in reach.
    /// Any other device that is out of reach has merely stepped out.
    ///
    /// Devices that went dark together also end up linked only to each other. But by their last
    /// word they still keep company with those who are here.
    pub(crate) fn in_far_edge(&self) -> Vec<bool> {
        let mut edges = vec![(0, false); self.edge_count];
        for (device, &edge) in self.devices.iter().zip(&self.edges) {
            let lives_apart = !device.companions.iter().any(|&id| self.is_in_reach(id));
            // One device's word for its camp is as good as two that keep each other company.
            edges[edge].0 += if device.camp.is_some() { 2 } else { usize::from(lives_apart) };
            edges[edge].1 |= device.in_reach;
        }
        self.edges.iter().map(|&edge| matches!(edges[edge], (2.., false))).collect()
    }

    /// The hops from one device to each, by place. A dear link counts as several.
    pub(crate) fn hops(&self, from: DeviceId) -> Vec<u32> {
        let mut hops = vec![MULE_HOPS; self.devices.len()];
        if let Some(start) = self.place(from) {
            self.contacts.walk(start, |at, count| hops[at] = count);
        }
        hops
    }

    /// For each device, the mean hops from `readers` in its edge. None means everyone.
    pub(crate) fn hops_from(&self, readers: &[DeviceId]) -> Cow<'_, [f64]> {
        if readers.is_empty() {
            return Cow::Borrowed(&self.hops_from_all);
        }
        let readers: Vec<usize> = readers.iter().filter_map(|&id| self.place(id)).collect();
        Cow::Owned(self.contacts.mean_hops(&self.edges, &readers))
    }

    /// The chance that a filled layout cannot be read after `horizon`.
    pub(crate) fn loss(&self, layout: &Layout, horizon: Duration) -> f64 {
        let mut places: Vec<usize> = layout.holders.iter().filter_map(|&h| self.place(h)).collect();
        places.sort_unstable();
        let holding = |same: &[usize]| Holding {
            edge: self.edges[same[0]],
            fragments: same.len(),
            failure: self.devices[same[0]].failure_chance(horizon),
        };
        let holdings: Vec<Holding> = places.chunk_by(|a, b| a == b).map(holding).collect();
        loss_chance(layout.k.into(), &holdings, self.edge_loss())
    }
}
