//! Dialling every address where a device of the team may be, for ever.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::DeviceId;
use packmule_env::{
    net, task,
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Peers,
    establish::establish,
    search::{Failure, Found, Schedule, Source, search},
};
use crate::{
    api::{ErrorKind, Obstacle, Unreachable},
    config::host_and_port,
    state::{links::Way, tasks::lock},
    transport::{Contact, PathEstimate, handshake, mtu},
};

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// The longest pause for what costs nothing to try, or may change at any moment.
const SHORT_PAUSE: Duration = Duration::from_secs(10);
/// The longest pause between two handshakes that fail. Each takes up to 8 kB.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// `status` names a peer that has been silent for this long.
const SILENCE: Duration = Duration::from_secs(5);
/// How long the addresses of a name are used before it is looked up again.
const LOOK_UP_AGAIN: Duration = Duration::from_secs(60);
/// The addresses of one name that are tried.
const MAX_RESOLVED: usize = 4;
/// Dials in a row that get no answer while probes do, before the MTU is blamed.
const STRIKES: u32 = 3;
/// Over a metered link, failed handshakes and look-ups come this many times as seldom.
const METERED: u32 = 30;
/// How long a metered link waits for a cheaper one to make the contact.
const HEAD_START: Duration = Duration::from_secs(1);

/// The addresses that each named target was last found to have.
type Resolved = Arc<Mutex<HashMap<Target, Vec<SocketAddr>>>>;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Target {
    /// Named by the operator or by an invitation.
    Named(String, u16),
    /// Where a device once said that it was, or was met over a metered link.
    Gossiped(SocketAddr, DeviceId),
}

/// What was last seen at each target that gives no contact.
#[derive(Default)]
pub(crate) struct Obstacles(Mutex<BTreeMap<Target, Unreachable>>);

impl Obstacles {
    pub(crate) fn list(&self) -> Vec<Unreachable> {
        lock(&self.0).values().cloned().collect()
    }
}

/// Keeps one task dialling each target.
pub(crate) async fn run(peers: Arc<Peers>) {
    let mut dialling: HashMap<Target, AbortOnDropHandle<()>> = HashMap::new();
    let (mut news, resolved) = (peers.changes(), Resolved::default());
    loop {
        let targets = targets(&peers);
        dialling.retain(|target, _| targets.contains(target));
        lock(&peers.obstacles.0).retain(|target, _| targets.contains(target));
        lock(&resolved).retain(|target, _| targets.contains(target));
        for target in targets {
            dialling.entry(target.clone()).or_insert_with(|| {
                AbortOnDropHandle::new(task::spawn(
                    Dialler::new(peers.clone(), target, resolved.clone()).run(),
                ))
            });
        }
        if news.changed().await.is_err() {
            return;
        }
        sleep(SHORTEST_PAUSE).await;
    }
}

fn targets(peers: &Peers) -> HashSet<Target> {
    let config = &peers.local.config;
    let mut named: Vec<_> =
        config.peers.iter().filter_map(|peer| host_and_port(peer).ok()).collect();
    let roster = peers.local.replica.roster();
    if !roster.joined() || roster.why_out().is_some() {
        let inviter = peers.local.first_addresses.iter();
        named.extend(inviter.map(|address| (address.ip().to_string(), address.port())));
    }
    let mut targets: HashSet<_> =
        named.into_iter().map(|(host, port)| Target::Named(host, port)).collect();
    let mut known = peers.local.links.called();
    known.retain(|&(device, _)| roster.active(device).is_some());
    if !config.no_discovery || config.dial_gossiped {
        known.extend(peers.addresses());
    }
    targets.extend(known.into_iter().map(|(device, address)| Target::Gossiped(address, device)));
    targets
}

/// Dials one target.
struct Dialler {
    peers: Arc<Peers>,
    target: Target,
    resolved: Resolved,
    /// The target's addresses, as last found.
    addresses: Vec<SocketAddr>,
    /// The device that is there, once that is known.
    device: Option<DeviceId>,
    /// The path at the last answer.
    path: Option<PathEstimate>,
    /// Doubles with each try that brings no lasting contact.
    pause: Duration,
    /// Handshakes in a row that failed though the peer answered probes.
    strikes: u32,
}

impl Dialler {
    fn new(peers: Arc<Peers>, target: Target, resolved: Resolved) -> Self {
        let (device, addresses) = match target {
            Target::Named(..) => (None, Vec::new()),
            Target::Gossiped(address, device) => (Some(device), vec![address]),
        };
        Self {
            peers,
            target,
            resolved,
            addresses,
            device,
            path: None,
            pause: SHORTEST_PAUSE,
            strikes: 0,
        }
    }

    fn is_named(&self) -> bool {
        matches!(self.target, Target::Named(..))
    }

    /// Whether the link to `address` is open, and costs less than that of `contact`.
    fn is_cheaper(&self, address: SocketAddr, contact: &Contact) -> bool {
        let (links, way) = (&self.peers.local.links, Way::Peer(address));
        links.terms(way).cost() < links.terms(contact.way()).cost() && links.is_open(way)
    }

    /// The contact with the target's device, unless the target is a cheaper way to it.
    fn contact(&self) -> Option<Arc<Contact>> {
        let contact = self.peers.contacts.get(self.device?);
        contact.filter(|contact| !self.addresses.iter().any(|&at| self.is_cheaper(at, contact)))
    }

    /// The addresses to try now, and the longest pause between probes if any of them is metered.
    fn choose(&self) -> (Vec<SocketAddr>, Option<Duration>) {
        let (peers, hung_up) = (&self.peers, &self.peers.hung_up);
        let contact = self.device.and_then(|device| peers.contacts.get(device));
        let pause = |&at: &SocketAddr| hung_up.probe_pause(peers, at, self.is_named());
        let is_left_to_another = |at: &SocketAddr| {
            !self.is_named()
                && pause(at).is_some()
                && lock(&self.resolved).values().any(|all| all.contains(at))
        };
        let mut addresses = self.addresses.clone();
        addresses.retain(|&at| {
            contact.as_ref().is_none_or(|contact| self.is_cheaper(at, contact))
                && !is_left_to_another(&at)
                && hung_up.may_dial(peers, self.device, at)
        });
        let pause = addresses.iter().filter_map(pause).max();
        (addresses, pause)
    }

    /// How many times as long its longest pauses are.
    fn thrift(&self) -> u32 {
        let is_metered =
            |&at: &SocketAddr| self.peers.local.links.terms(Way::Peer(at)).is_metered();
        if self.addresses.iter().any(is_metered) { METERED } else { 1 }
    }

    async fn run(mut self) {
        let (mut contacts, mut links) =
            (self.peers.contacts.changes(), self.peers.local.links.changes());
        loop {
            if let Some(contact) = self.contact() {
                lock(&self.peers.obstacles.0).remove(&self.target);
                self.path = Some(contact.path);
                drop(contact);
                while self.contact().is_some() {
                    tokio::select! {
                        _ = contacts.changed() => {}
                        _ = links.changed() => {}
                    }
                }
                (self.pause, self.strikes) = (SHORTEST_PAUSE, 0);
                sleep(SHORTEST_PAUSE).await;
            } else if let Some(found) = self.find().await {
                self.meet(found).await;
            }
        }
    }

    /// Waits until the peer answers. It gives up if there is a contact, or nothing to dial.
    async fn find(&mut self) -> Option<Found> {
        let peers = self.peers.clone();
        let is_named = self.is_named();
        let source = if is_named { Source::Named } else { Source::Gossip };
        let (mut schedule, mut contacts) = (None::<Schedule>, peers.contacts.changes());
        let mut was_metered = None;
        loop {
            self.addresses = self.resolve().await;
            if self.addresses.is_empty() {
                self.back_off(SHORT_PAUSE).await;
                return None;
            }
            let choice = self.choose();
            let (addresses, metered) = (&choice.0, choice.1);
            if addresses.is_empty() {
                self.rest().await;
                return None;
            }
            schedule.take_if(|_| std::mem::replace(&mut was_metered, metered) != metered);
            let schedule = match &mut schedule {
                Some(schedule) => schedule,
                none => {
                    let is_only_way = is_named
                        && lock(&self.resolved).len() == 1
                        && peers.local.config.no_discovery;
                    if metered.is_some() && !is_only_way {
                        sleep(HEAD_START).await;
                    }
                    was_metered = metered;
                    let schedule =
                        none.insert(Schedule::new(&peers, source, self.path, metered).await);
                    schedule.must_measure = self.strikes > 0;
                    schedule
                }
            };
            let met = async {
                loop {
                    let there = addresses.iter().find_map(|&at| peers.contacts.device_at(at));
                    let elsewhere = self.contact().map(|contact| contact.peer.device);
                    let device = there.filter(|_| is_named).or(elsewhere);
                    if device.is_some() || contacts.changed().await.is_err() {
                        return device;
                    }
                }
            };
            let silence = async {
                sleep(SILENCE.max(2 * self.path.unwrap_or_default().exchange())).await;
                // Most gossiped addresses are silent, since their devices are away.
                if is_named && self.device.and_then(|it| peers.contacts.get(it)).is_none() {
                    let advice =
                        "no answer; it may be off or out of range, or a firewall may block UDP";
                    self.note(Obstacle::NoAnswer, advice.into());
                }
                sleep(LOOK_UP_AGAIN * self.thrift()).await;
            };
            let found = tokio::select! {
                biased;
                device = met => Err(device),
                found = search(&peers.contacts.endpoint, addresses, schedule) => Ok(found),
                () = silence => continue,
                () = peers.hung_up.until(&peers, || self.choose() != choice) => continue,
            };
            return match found {
                Ok(found) => {
                    // A link that comes and goes also leaves dials unanswered.
                    if schedule.was_silent(found.estimate()) {
                        (self.pause, self.strikes) = (SHORTEST_PAUSE, 0);
                    }
                    Some(found)
                }
                Err(device) => {
                    self.device = device;
                    None
                }
            };
        }
    }

    /// Waits until there is a contact, or its links let it dial again.
    async fn rest(&self) {
        let (peers, mut contacts) = (&self.peers, self.peers.contacts.changes());
        if self.is_named() && self.contact().is_none() {
            let is_open = self.addresses.iter().any(|&at| peers.local.links.is_open(Way::Peer(at)));
            let advice = match is_open {
                true => {
                    "its metered link has hung up, and is dialled when there is something to send"
                }
                false => {
                    "its link is paused, or a budget is spent; see `packmule link` at both ends"
                }
            };
            self.note(Obstacle::LinkLimits, advice.into());
        }
        while self.choose().0.is_empty() && self.contact().is_none() {
            tokio::select! {
                () = peers.hung_up.until(peers, || !self.choose().0.is_empty()) => {}
                _ = contacts.changed() => {}
            }
        }
        lock(&peers.obstacles.0).remove(&self.target);
    }

    /// The target's addresses that this device can dial. If there are none, it notes why.
    async fn resolve(&self) -> Vec<SocketAddr> {
        let mut addresses = match &self.target {
            Target::Gossiped(address, _) => vec![*address],
            Target::Named(host, port) => {
                let mut found = net::lookup(host, *port).await.unwrap_or_default();
                found.truncate(4 * MAX_RESOLVED);
                self.peers.local.links.note_addresses(host, &found);
                lock(&self.resolved).insert(self.target.clone(), found.clone());
                found
            }
        };
        let dual_stack = self.peers.contacts.endpoint.address().is_ipv6();
        addresses.retain(|address| dual_stack || address.is_ipv4());
        addresses.truncate(MAX_RESOLVED);
        let Some(&first) = addresses.first() else {
            if self.is_named() {
                let advice = "this device finds no address for it that it can use; check --peer and --listen";
                self.note(Obstacle::NoAddress, advice.into());
            }
            return addresses;
        };
        addresses.retain(|&address| mtu::too_small(address).is_none());
        if let Some(mtu) = mtu::too_small(first).filter(|_| addresses.is_empty()) {
            let needed = mtu::needed(first);
            let advice =
                format!("the link to it has an MTU of {mtu}; set that to {needed} or more");
            self.note(Obstacle::SmallMtu, advice);
        }
        addresses
    }

    async fn meet(&mut self, mut found: Found) {
        if let Found::Echo(_, echo) = &mut found {
            echo.estimate = echo.estimate.after_failures(self.strikes);
        }
        let (peers, address, path) = (self.peers.clone(), found.address(), found.estimate());
        self.path = Some(path);
        let (connection, key) = match found.connect(&peers).await {
            Ok(connected) => connected,
            Err(Failure::Dialled) if self.is_named() => return,
            Err(Failure::Dialled) => return self.back_off(LONGEST_PAUSE).await,
            // The path has carried a full packet, so this is no reason to take it for a slower one.
            Err(Failure::Refused) => return self.back_off(LONGEST_PAUSE).await,
            Err(failure) => {
                self.strikes += 1;
                if self.strikes < STRIKES {
                    return;
                }
                if matches!(failure, Failure::Unanswered) {
                    let needed = mtu::needed(address);
                    let advice = format!(
                        "it answers small packets but not large ones; every link on the way needs an MTU of {needed} or more"
                    );
                    self.note(Obstacle::SmallMtu, advice);
                }
                self.pause = self.pause.max(path.answer_timeout());
                return self.back_off(LONGEST_PAUSE).await;
            }
        };
        let device = key.device_id();
        let outcome = match peers.contacts.get(device) {
            Some(contact) if !self.is_cheaper(address, &contact) => Ok(()),
            _ => establish(&peers, connection, key, path).await,
        };
        match outcome {
            Ok(()) if device == peers.local.device => {
                lock(&peers.obstacles.0).remove(&self.target);
                self.back_off(3 * SHORT_PAUSE).await;
            }
            Ok(()) if self.is_named() || self.device == Some(device) => {
                self.device = Some(device);
            }
            Err(error) if error.kind == ErrorKind::Denied => {
                peers.contacts.note_refusal(error.message.clone());
                self.note(handshake::obstacle(&error.message), error.message.clone());
                self.pause = (2 * self.pause).clamp(10 * SHORTEST_PAUSE, LONGEST_PAUSE);
                wait_after_refusal(&peers, &error.message, self.pause).await;
                sleep(self.pause * (self.thrift() - 1)).await;
            }
            // The handshake was cut, or another device has the gossiped address now.
            outcome => {
                self.strikes += u32::from(outcome.is_err());
                self.back_off(LONGEST_PAUSE).await;
            }
        }
    }

    async fn back_off(&mut self, longest: Duration) {
        self.pause = (2 * self.pause).min(longest * self.thrift());
        let mut contacts = self.peers.contacts.changes();
        let met = async { while self.contact().is_none() && contacts.changed().await.is_ok() {} };
        _ = timeout(self.pause, met).await;
    }

    fn note(&self, cause: Obstacle, message: String) {
        let address = match &self.target {
            Target::Named(host, port) if host.contains(':') => format!("[{host}]:{port}"),
            Target::Named(host, port) => format!("{host}:{port}"),
            Target::Gossiped(address, _) => address.to_string(),
        };
        let name = self.device.map(|device| self.peers.local.replica.roster().device_name(device));
        let seen = Unreachable { address, name, cause, message };
        lock(&self.peers.obstacles.0).insert(self.target.clone(), seen);
    }
}

/// Waits for about `span` after a `refusal`, or until the team changes, which may end its cause.
pub(super) async fn wait_after_refusal(peers: &Peers, refusal: &str, span: Duration) {
    let longest = if handshake::is_passing(refusal) { SHORT_PAUSE } else { LONGEST_PAUSE };
    let mut directory = peers.local.replica.subscribe();
    _ = timeout(span.min(longest), async { while !directory.next().await.team {} }).await;
}
