//! The metered links that have hung up, and what calls for dialling them again.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::Mutex,
    time::Duration,
};

use packmule_bundle::{Destination, DeviceId, Priority};
use packmule_directory::EntryId;
use packmule_env::time::{Instant, sleep};
use tokio::sync::watch;

use super::Peers;
use crate::{
    state::{
        links::{Terms, Way},
        tasks::lock,
    },
    transport::Contact,
};

/// Calls that only bring entries are this many times as frequent as check-ins, at most.
const ENTRY_CALLS: u32 = 24;
/// A silent peer is probed this many times as often as a check-in would be made.
const PROBES: u32 = 120;
/// The pause is this many times as long for an address from gossip that has never answered.
const UNTRIED: u32 = 30;
/// For how long after an urgent bundle was queued it is probed more often, and how often.
const URGENCY: (Duration, Duration) = (Duration::from_secs(3600), Duration::from_secs(30));
/// How often a link that waits is looked at, in case that time alone has changed things.
const POLL_INTERVAL: Duration = Duration::from_secs(15);
/// A bundle that was queued this shortly before a hang-up may have missed the contact.
const RECENT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct HungUp {
    state: Mutex<State>,
    changed: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    /// The last contact with each device over a metered link.
    calls: BTreeMap<DeviceId, Call>,
    /// The highest priority that was lately queued for each destination behind a costly link.
    recent: BTreeMap<Destination, (Instant, Priority)>,
    last_urgent: Option<Instant>,
}

struct Call {
    address: SocketAddr,
    ended: Instant,
    /// Whether it ended idle, and nothing has called for another since.
    is_resting: bool,
    /// This device's terms and log at the end.
    terms: Terms,
    heads: Vec<EntryId>,
    /// Whom it led to.
    leads_to: BTreeSet<Destination>,
    /// The highest priority that has been queued for them since.
    queued: Option<Priority>,
    next_for_entries: Instant,
}

impl HungUp {
    /// Whether the link to `device` has hung up, and nothing has called for it since.
    pub(crate) fn is_resting(&self, device: DeviceId) -> bool {
        lock(&self.state).calls.get(&device).is_some_and(|call| call.is_resting)
    }

    /// If this contact is lost, the device is to be dialled over any link.
    pub(super) fn note_contact(&self, device: DeviceId) {
        lock(&self.state).calls.entry(device).and_modify(|call| call.is_resting = false);
    }

    pub(super) fn note_end(&self, peers: &Peers, contact: &Contact, was_idle: bool) {
        let (device, roster) = (contact.peer.device, peers.local.replica.roster());
        let report = peers.known(device).and_then(|known| known.report);
        let mut beyond = Vec::from_iter(report.iter().flat_map(|it| &it.companions).copied());
        beyond.extend(peers.reach.borrow().iter().filter(|it| *it.1 == device).map(|it| *it.0));
        let beyond = beyond.into_iter().chain([device]).filter_map(|id| roster.device(id));
        let leads_to: BTreeSet<_> = beyond
            .flat_map(|it| [Destination::Device(it.id), Destination::User(it.user)])
            .collect();
        let (terms, heads) =
            (peers.local.links.own_terms(contact.way()), peers.local.replica.heads());

        let (mut state, now) = (lock(&self.state), Instant::now());
        let missed = RECENT + contact.connection.rtt();
        let recent =
            state.recent.iter().filter(|(to, (at, _))| now - *at < missed && leads_to.contains(to));
        let call = Call {
            address: contact.address(),
            ended: now,
            is_resting: was_idle,
            terms,
            heads,
            queued: recent.map(|(_, (_, priority))| *priority).max(),
            leads_to,
            next_for_entries: state.calls.get(&device).map_or(now, |last| last.next_for_entries),
        };
        state.calls.insert(device, call);
        state.calls.retain(|&device, _| roster.active(device).is_some());
        self.changed.send_replace(());
    }

    /// Notes that a bundle waits for `to`.
    pub(crate) fn note_waiting(&self, peers: &Peers, to: Destination, priority: Priority) {
        if !peers.local.links.is_in_use() {
            return;
        }
        let roster = peers.local.replica.roster();
        let is_it = |id| match to {
            Destination::Device(device) => id == device,
            Destination::User(user) => roster.device(id).is_some_and(|device| device.user == user),
        };
        let in_reach = Vec::from_iter(peers.reach.borrow().keys().copied().filter(|&id| is_it(id)));
        if in_reach.iter().any(|&device| !peers.is_costly(device)) {
            return;
        }
        let (mut state, now) = (lock(&self.state), Instant::now());
        if in_reach.is_empty() {
            for call in state.calls.values_mut().filter(|call| call.leads_to.contains(&to)) {
                call.queued = call.queued.max(Some(priority));
            }
            state.last_urgent = (priority == Priority::Urgent).then_some(now).or(state.last_urgent);
            self.changed.send_replace(());
        } else {
            let lately = state.recent.get(&to).filter(|(at, _)| now - *at < RECENT);
            let priority = lately.map_or(priority, |(_, earlier)| priority.max(*earlier));
            state.recent.insert(to, (now, priority));
        }
    }

    /// The longest pause between two probes to `address`, if the link to it is metered.
    pub(super) fn probe_pause(
        &self,
        peers: &Peers,
        address: SocketAddr,
        is_named: bool,
    ) -> Option<Duration> {
        let usual = peers.local.links.terms(Way::Peer(address)).check_in()? / PROBES;
        // Most addresses from gossip lead nowhere from here.
        if !is_named && peers.local.links.called().iter().all(|(_, at)| *at != address) {
            return Some(usual * UNTRIED);
        }
        Some(if lock(&self.state).last_urgent.is_some_and(|at| at.elapsed() < URGENCY.0) {
            URGENCY.1
        } else {
            usual
        })
    }

    /// Whether `address` is to be dialled now, where `device` is if that is known.
    pub(super) fn may_dial(
        &self,
        peers: &Peers,
        device: Option<DeviceId>,
        address: SocketAddr,
    ) -> bool {
        let links = &peers.local.links;
        let (is_open, terms) = (links.is_open(Way::Peer(address)), links.terms(Way::Peer(address)));
        let Some(check_in) = terms.check_in() else { return is_open };
        let (heads, mut state) = (peers.local.replica.heads(), lock(&self.state));
        let is_it =
            |(id, call): &(&DeviceId, &mut Call)| Some(**id) == device || call.address == address;
        let Some((&device, call)) = state.calls.iter_mut().find(is_it) else { return is_open };
        // A link that opens again is tried at once.
        call.is_resting &= is_open;
        if call.is_resting && !peers.is_in_reach(device) {
            let now = Instant::now();
            if call.queued.is_some_and(|priority| priority >= terms.least)
                || call.terms != links.own_terms(Way::Peer(call.address))
                // Otherwise its fragments would be made again.
                || now - call.ended >= check_in.min(peers.absent_after / 4)
            {
                call.is_resting = false;
            } else if terms.least < Priority::Urgent
                && call.heads != heads
                && now >= call.next_for_entries
            {
                (call.is_resting, call.next_for_entries) = (false, now + check_in / ENTRY_CALLS);
            }
        }
        is_open && !call.is_resting
    }

    /// Waits until `holds` does, which depends on the links and on what waits to cross them.
    pub(super) async fn until(&self, peers: &Peers, holds: impl Fn() -> bool) {
        let (mut calls, mut links) = (self.changed.subscribe(), peers.local.links.changes());
        let (mut growth, mut reach) = (peers.local.replica.growth(), peers.reach());
        while !holds() {
            let is_in_use = peers.local.links.is_in_use();
            tokio::select! {
                _ = links.changed() => {}
                _ = calls.changed() => {}
                Ok(()) = growth.changed(), if is_in_use => {}
                _ = reach.changed(), if is_in_use => {}
                () = sleep(POLL_INTERVAL), if is_in_use => {}
            }
        }
    }
}
