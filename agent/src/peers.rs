//! What this device knows of the others beside the log: their figures, when they were last heard
//! of, and which of them a live path leads to.

pub(crate) mod camps;
mod dial;
mod discovery;
mod establish;
mod gossip;
mod hung_up;
pub(crate) mod levels;
pub(crate) mod metered;
mod own_report;
mod pool;
mod reach;
mod replicated;
mod report;
pub(crate) mod route;
mod search;
pub(crate) mod sync;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::{DeviceId, Signed};
use packmule_directory::Roster;
use packmule_router::Millis;
use packmule_vault::placement::{Battery, Company, Device, Team};
use tokio::sync::{Notify, mpsc, watch};

pub(crate) use self::{establish::NewContact, gossip::Gossip, report::Report};
use self::{levels::Levels, replicated::Replicated};
use crate::{
    api::{LevelCounts, Result},
    state::{Local, clock::Clock, power::Power, tasks::lock},
    transport::{Contacts, Endpoint},
};

/// The first hop towards each device that is in reach.
pub(crate) type Reach = BTreeMap<DeviceId, DeviceId>;

/// Contacts that are made and not yet served. A handshake waits if there are more.
const NEW_CONTACTS: usize = 64;

/// The contacts, and what is known of every other device.
pub(crate) struct Peers {
    pub(crate) local: Arc<Local>,
    pub(crate) contacts: Contacts,
    pub(crate) power: Power,
    pub(crate) replicated: Replicated,
    pub(crate) obstacles: dial::Obstacles,
    pub(crate) hung_up: hung_up::HungUp,
    pub(crate) cut_entries: sync::CutEntries,
    pulls: sync::Pulls,
    new_contacts: mpsc::Sender<NewContact>,
    me: DeviceId,
    absent_after: Duration,
    clock: Clock,
    state: Mutex<State>,
    reach: watch::Sender<Arc<Reach>>,
    levels: watch::Sender<Arc<Levels>>,
    changed: watch::Sender<()>,
    /// Wakes the task that measures this device's own figures.
    remeasure: Notify,
}

#[derive(Default)]
struct State {
    devices: BTreeMap<DeviceId, Known>,
    /// This device's latest figures, which may be newer than its signed report.
    own: Report,
    /// The room that it has beyond its disk, in a bucket.
    beyond: u64,
    company: Company,
    camps: camps::Camps,
    /// Whether every device of the team chooses paths by their cost.
    weighs_paths: bool,
    /// The devices to which the way crosses a costly link, or did when they were last in reach.
    costly: BTreeSet<DeviceId>,
    /// The last team that was built, from which roster, and when.
    team: Option<(Arc<Team>, Arc<Roster>, Millis)>,
}

/// What is known of one device.
#[derive(Clone)]
pub(crate) struct Known {
    /// The last figures that it gave.
    pub(crate) report: Option<Arc<Signed<Report>>>,
    /// When it was last in anyone's reach, as far as news of that has come.
    pub(crate) heard: Option<Millis>,
    /// When it last came into this device's own reach, or was missed there.
    reached: Option<Millis>,
    /// When this device first knew of it.
    since: Millis,
}

impl Peers {
    /// Loads what was known at the last stop. Each contact that is made goes to the receiver. This
    /// blocks.
    pub(crate) fn open(
        local: &Arc<Local>,
        endpoint: Endpoint,
    ) -> Result<(Arc<Self>, mpsc::Receiver<NewContact>)> {
        let Local { config, records, store, .. } = &**local;
        let mut state = own_report::load(records)?;
        state.camps = camps::read(local);
        state.own.risk = config.risk.unwrap_or(0.0) as f32;
        let (new_contacts, receiver) = mpsc::channel(NEW_CONTACTS);
        let peers = Self {
            local: local.clone(),
            contacts: Contacts::new(endpoint),
            power: Power::new(config.battery),
            replicated: Replicated::open(records)?,
            obstacles: Default::default(),
            hung_up: Default::default(),
            cut_entries: Default::default(),
            pulls: sync::Pulls::default(),
            new_contacts,
            me: local.device,
            absent_after: config.absent_after(),
            clock: records.clock.clone(),
            state: Mutex::new(state),
            reach: Default::default(),
            levels: watch::Sender::new(Arc::new(local.replica.read_blocking(Levels::read)?)),
            changed: watch::Sender::new(()),
            remeasure: Notify::new(),
        };
        peers.set_room(store.room_for_fragments(), store.held.used());
        peers.set_battery(peers.power.read().0);
        Ok((Arc::new(peers), receiver))
    }

    /// Starts to report this device's figures, and to accept and make contacts.
    pub(crate) fn start(self: &Arc<Self>) {
        let (tasks, peers) = (&self.local.tasks, self.clone());
        tasks.spawn_to_end(own_report::run(self.clone()));
        tasks.spawn_to_end(async move { peers.replicated.save(&peers.local).await });
        tasks.spawn(camps::announce(self.local.clone()));
        tasks.spawn(self.contacts.endpoint.metered.clone().run());
        tasks.spawn(establish::accept(self.clone()));
        tasks.spawn(dial::run(self.clone()));
        if !self.local.config.no_discovery {
            tasks.spawn(discovery::run(self.clone()));
        }
    }

    /// Is marked as changed when there is news of any device.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// The devices in reach, now and as they change.
    pub(crate) fn reach(&self) -> watch::Receiver<Arc<Reach>> {
        self.reach.subscribe()
    }

    /// The team's stations.
    pub(crate) fn levels(&self) -> Arc<Levels> {
        self.levels.borrow().clone()
    }

    /// Is marked as changed when they have.
    pub(crate) fn level_changes(&self) -> watch::Receiver<Arc<Levels>> {
        self.levels.subscribe()
    }

    pub(crate) fn next_hop(&self, device: DeviceId) -> Option<DeviceId> {
        self.reach.borrow().get(&device).copied()
    }

    pub(crate) fn is_in_reach(&self, device: DeviceId) -> bool {
        self.next_hop(device).is_some()
    }

    pub(crate) fn is_costly(&self, device: DeviceId) -> bool {
        lock(&self.state).costly.contains(&device)
    }

    /// How many of this user's devices are in reach and have a lower id. Parcels go to the inbox of
    /// the first.
    pub(crate) fn own_devices_ahead(&self) -> usize {
        let roster = self.local.replica.roster();
        let own =
            roster.devices().filter(|device| device.user == self.local.user && !device.retired);
        own.filter(|device| device.id < self.me && self.is_in_reach(device.id)).count()
    }

    /// Whether `device` has been in this device's own reach within absent-after.
    pub(crate) fn is_expected(&self, device: DeviceId) -> bool {
        let reached = self.known(device).and_then(|known| known.reached);
        self.is_in_reach(device)
            || reached.is_some_and(|at| self.clock.since(at) < self.absent_after)
    }

    /// How long `device` has been in reach without a break.
    pub(crate) fn stay(&self, device: DeviceId) -> Option<Duration> {
        let reached = self.known(device)?.reached.filter(|_| self.is_in_reach(device))?;
        Some(self.clock.since(reached))
    }

    pub(crate) fn known(&self, device: DeviceId) -> Option<Known> {
        lock(&self.state).devices.get(&device).cloned()
    }

    /// This device's latest figures.
    pub(crate) fn own(&self) -> Report {
        lock(&self.state).own.clone()
    }

    /// How long ago `device` was last heard of, if ever.
    pub(crate) fn silence(&self, device: DeviceId) -> Option<Duration> {
        if device == self.me || self.is_in_reach(device) {
            return Some(Duration::ZERO);
        }
        Some(self.clock.since(self.known(device)?.heard?))
    }

    /// Whether [`Self::silence`] may leave out time in which this device, or one that passed the
    /// news on, was switched off.
    pub(crate) fn is_silence_lower_bound(&self, device: DeviceId) -> bool {
        let is_unsure = |known: Known| {
            known.heard > known.reached
                || known.heard.is_some_and(|at| at <= self.local.records.powered_off)
        };
        device != self.me && !self.is_in_reach(device) && self.known(device).is_some_and(is_unsure)
    }

    /// Whether `device` has so little battery that it should be spared work which others can do.
    pub(crate) fn is_battery_low(&self, device: DeviceId) -> bool {
        const LOW: Duration = Duration::from_secs(30 * 60);
        let state = lock(&self.state);
        let told = || Some(state.devices.get(&device)?.report.as_ref()?.battery());
        let battery = if device == self.me { Some(state.own.battery()) } else { told() };
        battery.is_some_and(|battery| battery.is_below(LOW))
    }

    pub(crate) fn camp(&self, device: DeviceId) -> Option<String> {
        lock(&self.state).camps.get(&device).cloned()
    }

    /// Where the team's other devices last said that they could be reached.
    pub(crate) fn addresses(&self) -> Vec<(DeviceId, SocketAddr)> {
        let (roster, state) = (self.local.replica.roster(), lock(&self.state));
        let others =
            state.devices.iter().filter(|(id, _)| **id != self.me && roster.active(**id).is_some());
        let reports = others.filter_map(|(&id, known)| Some((id, known.report.as_ref()?)));
        reports.flat_map(|(id, report)| report.addresses.iter().map(move |&at| (id, at))).collect()
    }

    /// Takes in a new reading of this device's room, so that the next plan goes by it.
    pub(crate) fn set_room(&self, free: u64, held: u64) {
        let mut state = lock(&self.state);
        let free = free + state.beyond;
        if report::differs(state.own.free, free) {
            state.team = None;
            self.remeasure.notify_one();
        }
        (state.own.free, state.own.held) = (free, held);
    }

    /// Says how much room this device has beyond its disk.
    pub(crate) fn set_room_beyond(&self, beyond: u64) {
        let mut state = lock(&self.state);
        let before = std::mem::replace(&mut state.beyond, beyond);
        if before != beyond {
            (state.own.free, state.team) = (state.own.free.saturating_sub(before) + beyond, None);
            self.remeasure.notify_one();
        }
    }

    /// Takes in this station's figures, which its next report gives.
    pub(crate) fn set_level_counts(&self, counts: Option<LevelCounts>) {
        lock(&self.state).own.level_counts = counts;
    }

    /// Takes in a new reading of this device's battery.
    pub(crate) fn set_battery(&self, battery: Battery) {
        let mut state = lock(&self.state);
        state.own.set_battery(battery);
        state.team = None;
        self.remeasure.notify_one();
    }

    /// The storing devices, as the chooser and repair take them.
    pub(crate) fn team(&self) -> Arc<Team> {
        /// How long a built team is reused. Times of silence grow even when nothing else changes.
        const FRESH: Millis = 200;
        let (roster, now) = (self.local.replica.roster(), self.clock.now());
        let mut state = lock(&self.state);
        if let Some((team, from, at)) = &state.team
            && Arc::ptr_eq(from, &roster)
            && now.saturating_sub(*at) < FRESH
        {
            return team.clone();
        }
        let reach = self.reach.borrow().clone();
        let placing = roster.devices().filter(|device| !device.retired && device.role.places());
        // A guest's device is like a full one: it writes, and takes no fragments.
        let devices = placing.map(|device| {
            let mut described = self.describe(&state, device.id, &reach);
            described.free = if device.role.stores() { described.free } else { Some(0) };
            described
        });
        let team = Arc::new(Team::new(self.me, devices).with_absent_after(self.absent_after));
        state.team = Some((team.clone(), roster, now));
        team
    }

    fn describe(&self, state: &State, id: DeviceId, reach: &Reach) -> Device {
        let known = state.devices.get(&id);
        let last = known.map(|known| known.heard.max(known.reached).unwrap_or(known.since));
        let mut device = Device::away(id, last.map_or(Duration::ZERO, |at| self.clock.since(at)));
        device.in_reach = reach.contains_key(&id);
        device.camp = state.camps.get(&id).cloned();
        device.costly = state.costly.contains(&id);
        device.absence = state.company.absence(id);
        let report = known.and_then(|known| known.report.as_deref()).map(|signed| &**signed);
        if let Some(report) = if id == self.me { Some(&state.own) } else { report } {
            (device.free, device.held) = (Some(report.free), report.held);
            (device.battery, device.risk) = (report.battery(), report.risk.into());
            device.neighbours.clone_from(&report.neighbours);
            device.companions.clone_from(&report.companions);
            device.link_costs.clone_from(&report.link_costs);
        }
        device
    }

    /// Works out who is in reach, and tells those who watch. Call it after any change to `state`.
    fn publish(&self, state: &mut State) {
        let (roster, now) = (self.local.replica.roster(), self.clock.now());
        for device in roster.devices() {
            state.devices.entry(device.id).or_insert(Known::new(now));
        }
        let mut reach = Reach::new();
        for (to, (first_hop, is_costly)) in reach::paths(self.me, state, &roster) {
            reach.insert(to, first_hop);
            _ = if is_costly { state.costly.insert(to) } else { state.costly.remove(&to) };
        }
        let before = self.reach.borrow().clone();
        for id in before.keys().chain(reach.keys()) {
            let known = state.devices.entry(*id).or_insert(Known::new(now));
            known.heard = Some(now);
            if before.contains_key(id) != reach.contains_key(id) {
                known.reached = Some(now);
            }
        }
        if *before != reach {
            self.reach.send_replace(Arc::new(reach));
        }
        state.team = None;
        self.changed.send_replace(());
    }
}

impl Known {
    fn new(now: Millis) -> Self {
        Self { report: None, heard: None, reached: None, since: now }
    }

    fn serial(&self) -> u64 {
        self.report.as_ref().map_or(0, |report| report.serial)
    }
}
