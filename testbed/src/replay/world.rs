//! One router for each device, and the clock that drives them.
//!
//! A router hears only what an agent's would: its own contacts, its neighbours' hellos, who is in
//! its edge, and the receipts that contacts have brought to it.

mod transfer;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;
use packmule_bundle::{BundleId, Destination, DeviceId, Priority, UserId};
use packmule_router::{Config, ContactId, Label, Link, Member, Millis, Peer, Removal, Router};

use super::{
    links::Links,
    trace::{Change, Node, Pair, Trace, pair},
};
use transfer::Transfer;

#[derive(Clone, Copy)]
pub(super) struct Setup {
    pub(super) config: Config,
    pub(super) ttl: Millis,
    /// In bytes a second. Without a limit, transfers take no time.
    pub(super) bandwidth: Option<u64>,
    pub(super) live_paths: bool,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub(super) contacts: u64,
    /// One for each message delivered.
    pub(super) latencies: Vec<Millis>,
    /// One for each link that a whole message crossed.
    pub(super) transfers: u64,
    pub(super) cut: u64,
    pub(super) evicted: u64,
    /// Messages whose source's queue was full.
    pub(super) rejected: u64,
}

struct Device {
    router: Router,
    sessions: BTreeMap<Node, Session>,
    /// A bit for each message whose receipt has come here.
    receipts: Vec<u64>,
    /// The devices in its edge that are not neighbours.
    beyond: Vec<Node>,
    wake: Option<Millis>,
}

/// One end of a contact.
struct Session {
    contact: ContactId,
    /// One link, or several for a tunnel.
    path: Vec<Pair>,
    sending: Option<Transfer>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Sent { from: Node, to: Node },
    Wake(Node),
}

pub(super) struct World<'a> {
    trace: &'a Trace,
    setup: Setup,
    now: Millis,
    devices: Vec<Device>,
    links: Links,
    tunnels: BTreeSet<Pair>,
    timers: BTreeSet<(Millis, Timer)>,
    /// Devices that may have something to do.
    stirred: BTreeSet<Node>,
    /// How much of a message a device got before a cut.
    offsets: HashMap<(Node, usize), u64>,
    outcome: Outcome,
}

impl<'a> World<'a> {
    pub(super) fn new(trace: &'a Trace, setup: Setup) -> Self {
        let router = |node| {
            let mut router = Router::new(peer(node), setup.config);
            router.set_team((0..trace.devices).map(peer).map(Member::new));
            router
        };
        let device = |node| Device {
            router: router(node),
            sessions: BTreeMap::new(),
            receipts: vec![0; trace.messages.len().div_ceil(64)],
            beyond: Vec::new(),
            wake: None,
        };
        Self {
            trace,
            setup,
            now: 0,
            devices: (0..trace.devices).map(device).collect(),
            links: Links::new(trace.devices),
            tunnels: BTreeSet::new(),
            timers: BTreeSet::new(),
            stirred: BTreeSet::new(),
            offsets: HashMap::new(),
            outcome: Outcome::default(),
        }
    }

    /// Runs to the trace's last event. Everything that happens at one instant happens before any
    /// router acts, so a contact of no length carries nothing.
    pub(super) fn run(mut self) -> Result<Outcome> {
        let mut changes = self.trace.changes.iter().peekable();
        let mut messages = self.trace.messages.iter().enumerate().peekable();
        loop {
            let events = [
                changes.peek().map(|change| change.at),
                messages.peek().map(|(_, message)| message.at),
            ];
            let Some(event) = events.into_iter().flatten().min() else { return Ok(self.outcome) };
            self.now = self.timers.first().map_or(event, |&(timer, _)| timer.min(event));
            let now = self.now;
            while let Some(&(at, timer)) = self.timers.first().filter(|(at, _)| *at <= now) {
                self.timers.remove(&(at, timer));
                match timer {
                    Timer::Sent { from, to } => self.finish_sending(from, to)?,
                    Timer::Wake(node) => self.stir([node]),
                }
            }
            let mut moved = BTreeSet::new();
            while let Some(&change) = changes.next_if(|change| change.at == now) {
                self.change(change);
                moved.extend([change.pair.0, change.pair.1]);
            }
            while let Some(node) = moved.pop_first() {
                for member in self.gossip(node) {
                    moved.remove(&member);
                }
            }
            while let Some((index, _)) = messages.next_if(|(_, message)| message.at == now) {
                self.create(index);
            }
            self.act()?;
        }
    }

    fn stir(&mut self, nodes: impl IntoIterator<Item = Node>) {
        self.stirred.extend(nodes);
    }

    fn change(&mut self, Change { pair, up, .. }: Change) {
        if self.links.is_up(pair) == up {
            return;
        }
        self.close(pair);
        self.links.set(pair, up);
        if up {
            self.outcome.contacts += 1;
            self.open(pair, vec![pair], Link::Direct);
        } else {
            let uses_link = |&(a, b): &Pair| self.devices[a].sessions[&b].path.contains(&pair);
            for tunnel in self.tunnels.iter().copied().filter(uses_link).collect::<Vec<_>>() {
                self.close(tunnel);
            }
        }
    }

    fn open(&mut self, (a, b): Pair, path: Vec<Pair>, link: Link) {
        for (here, there) in [(a, b), (b, a)] {
            let device = &mut self.devices[here];
            let contact = device.router.contact_up(peer(there), link, self.now);
            device.sessions.insert(there, Session { contact, path: path.clone(), sending: None });
        }
        self.stir([a, b]);
    }

    fn close(&mut self, (a, b): Pair) {
        self.tunnels.remove(&(a, b));
        for (here, there) in [(a, b), (b, a)] {
            let Some(session) = self.devices[here].sessions.remove(&there) else { continue };
            self.devices[here].router.contact_down(session.contact, self.now);
            self.cut(here, there, session);
            self.stir([here]);
        }
    }

    /// Lets `node`'s edge share its receipts and learn who is in it, as the log and gossip do.
    fn gossip(&mut self, node: Node) -> Vec<Node> {
        let members: Vec<_> = self.links.edge(node).into_keys().collect();
        for word in 0..self.devices[node].receipts.len() {
            let known = members
                .iter()
                .fold(0, |known, &member| known | self.devices[member].receipts[word]);
            for &member in &members {
                self.learn(member, word, known);
            }
        }
        for &member in members.iter().filter(|_| self.setup.live_paths) {
            let is_beyond =
                |&other: &Node| other != member && !self.links.is_up(pair(member, other));
            let beyond: Vec<_> = members.iter().copied().filter(is_beyond).collect();
            let device = &mut self.devices[member];
            if device.beyond != beyond {
                device.router.set_reachable(beyond.iter().copied().map(peer));
                device.beyond = beyond;
                self.stirred.insert(member);
            }
        }
        members
    }

    /// Gives `node` the receipts of up to 64 messages.
    fn learn(&mut self, node: Node, word: usize, receipts: u64) {
        let device = &mut self.devices[node];
        let mut news = receipts & !device.receipts[word];
        device.receipts[word] |= news;
        while news != 0 {
            device.router.settle(bundle_id(64 * word + news.trailing_zeros() as usize));
            news &= news - 1;
        }
    }

    fn create(&mut self, index: usize) {
        let message = self.trace.messages[index];
        let (from, to) = (peer(message.from).device, Destination::Device(peer(message.to).device));
        let label =
            Label::new(bundle_id(index), from, to, Priority::Normal, message.size, self.setup.ttl);
        let router = &mut self.devices[message.from].router;
        router.tick(self.now);
        self.outcome.rejected += u64::from(router.submit(label, self.now).is_err());
        self.stir([message.from]);
    }

    /// Lets every device do all that it can at this instant.
    fn act(&mut self) -> Result<()> {
        for node in self.stirred.clone() {
            self.greet(node)?;
        }
        while let Some(node) = self.stirred.pop_first() {
            self.greet(node)?;
            self.open_tunnels(node);
            for to in self.devices[node].sessions.keys().copied().collect::<Vec<_>>() {
                self.send(node, to)?;
            }
            let device = &mut self.devices[node];
            let removed = device.router.take_changes().removed;
            self.outcome.evicted +=
                removed.iter().filter(|gone| gone.why == Removal::Evicted).count() as u64;
            // A device on its own has nothing to do on time: it catches up at its next contact.
            let wake = device.router.next_wake().filter(|_| !device.sessions.is_empty());
            let wake = wake.map(|at| at.max(self.now + 1));
            if let Some(earlier) = std::mem::replace(&mut device.wake, wake) {
                self.timers.remove(&(earlier, Timer::Wake(node)));
            }
            self.timers.extend(wake.map(|at| (at, Timer::Wake(node))));
        }
        Ok(())
    }

    fn greet(&mut self, node: Node) -> Result<()> {
        let Device { router, sessions, .. } = &mut self.devices[node];
        router.tick(self.now);
        let due = |(&to, session): (&Node, &Session)| {
            Some((to, router.poll_hello(session.contact, self.now)?))
        };
        for (to, hello) in sessions.iter().filter_map(due).collect::<Vec<_>>() {
            let device = &mut self.devices[to];
            device.router.greeted(device.sessions[&node].contact, hello, self.now)?;
            self.stir([to]);
        }
        Ok(())
    }

    fn open_tunnels(&mut self, node: Node) {
        let device = &self.devices[node];
        let needed = |to: &Node| {
            !device.sessions.contains_key(to) && device.router.has_bundles_for(peer(*to))
        };
        for to in device.beyond.iter().copied().filter(needed).collect::<Vec<_>>() {
            self.open(pair(node, to), self.links.path(node, to), Link::Tunnel);
            self.tunnels.insert(pair(node, to));
        }
    }
}

fn numbered<const N: usize>(number: usize) -> [u8; N] {
    let mut bytes = [0; N];
    bytes[..8].copy_from_slice(&(number as u64).to_be_bytes());
    bytes
}

fn peer(node: Node) -> Peer {
    Peer::new(DeviceId::from_bytes(numbered(node)), UserId::from_bytes(numbered(node)))
}

fn bundle_id(index: usize) -> BundleId {
    BundleId::from_bytes(numbered(index))
}

fn message_index(id: BundleId) -> usize {
    (u128::from_be_bytes(*id.as_bytes()) >> 64) as usize
}
