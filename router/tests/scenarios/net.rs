//! Devices with disks, and links that deliver one frame at a time.

use std::collections::{BTreeMap, VecDeque};

use packmule_bundle::{BundleId, Destination, DeviceId, Priority, UserId};
use packmule_router::{
    Arrival, Config, ContactId, Handover, Hello, Label, Link, Member, Millis, Offer, Peer, Removal,
    Router, Strategy, Verdict,
};

pub(crate) const SECOND: Millis = 1_000;
pub(crate) const MINUTE: Millis = 60 * SECOND;
pub(crate) const HOUR: Millis = 60 * MINUTE;
pub(crate) const DAY: Millis = 24 * HOUR;
/// How many transfers a device keeps under way on one link.
const WINDOW: usize = 4;

pub(crate) fn peer(node: usize) -> Peer {
    Peer::new(DeviceId::from_bytes([node as u8; 16]), UserId::from_bytes([node as u8; 20]))
}

pub(crate) fn config(strategy: Strategy) -> Config {
    let mut config = Config::default();
    config.strategy = strategy;
    config
}

enum Frame {
    Hello(Hello),
    Offer(Offer),
    Verdict(BundleId, Verdict),
    Payload(BundleId, Handover),
    Withdrawn(BundleId),
    Ack(BundleId),
    Failed(BundleId),
}

/// One device's end of a link.
struct End {
    contact: ContactId,
    inbox: VecDeque<Frame>,
    under_way: usize,
}

pub(crate) struct Device {
    pub(crate) router: Router,
    config: Config,
    bundles: BTreeMap<BundleId, Vec<u8>>,
    peers: BTreeMap<DeviceId, Vec<u8>>,
    pub(crate) delivered: Vec<BundleId>,
    pub(crate) removed: Vec<(BundleId, Removal)>,
}

impl Device {
    fn persist(&mut self) {
        let changes = self.router.take_changes();
        for (id, record) in changes.bundles {
            match record {
                Some(record) => self.bundles.insert(id, postcard::to_stdvec(&record).unwrap()),
                None => self.bundles.remove(&id),
            };
        }
        for (id, record) in changes.peers {
            match record {
                Some(record) => self.peers.insert(id, postcard::to_stdvec(&record).unwrap()),
                None => self.peers.remove(&id),
            };
        }
        self.removed.extend(changes.removed.iter().map(|gone| (gone.label.id, gone.why)));
    }
}

pub(crate) struct Net {
    pub(crate) now: Millis,
    pub(crate) devices: Vec<Device>,
    /// Every offer made so far, with the device that made it.
    pub(crate) offers: Vec<(usize, Label)>,
    pub(crate) hellos: usize,
    team: Vec<Member>,
    ends: BTreeMap<(usize, usize), End>,
    made: u128,
}

impl Net {
    pub(crate) fn new(devices: usize, config: Config) -> Self {
        let device = |node| Device {
            router: Router::new(peer(node), config),
            config,
            bundles: BTreeMap::new(),
            peers: BTreeMap::new(),
            delivered: Vec::new(),
            removed: Vec::new(),
        };
        let devices = (0..devices).map(device).collect();
        Self {
            now: DAY,
            devices,
            offers: Vec::new(),
            hellos: 0,
            team: Vec::new(),
            ends: BTreeMap::new(),
            made: 0,
        }
    }

    /// Tells every router of the team, as `describe` has each device.
    pub(crate) fn set_team(&mut self, describe: impl Fn(usize, &mut Member)) {
        self.team = (0..self.devices.len()).map(peer).map(Member::new).collect();
        self.team.iter_mut().enumerate().for_each(|(node, member)| describe(node, member));
        self.devices.iter_mut().for_each(|device| device.router.set_team(self.team.clone()));
    }

    pub(crate) fn set_costly(&mut self, here: usize, there: usize) {
        self.devices[here].router.set_costly(self.ends[&(here, there)].contact, true);
    }

    pub(crate) fn label(&mut self, from: usize, to: usize, priority: Priority, size: u64) -> Label {
        self.made += 1;
        let id = BundleId::from_bytes(self.made.to_be_bytes());
        let to = Destination::Device(peer(to).device);
        Label::new(id, peer(from).device, to, priority, size, 30 * DAY)
    }

    pub(crate) fn submit(&mut self, from: usize, label: Label) -> BundleId {
        self.devices[from].router.submit(label, self.now).unwrap();
        self.devices[from].persist();
        label.id
    }

    pub(crate) fn send_as(
        &mut self,
        (from, to): (usize, usize),
        count: usize,
        priority: Priority,
        size: u64,
    ) -> Vec<BundleId> {
        let send = |_| {
            let label = self.label(from, to, priority, size);
            self.submit(from, label)
        };
        (0..count).map(send).collect()
    }

    pub(crate) fn send(&mut self, from: usize, to: usize, count: usize) -> Vec<BundleId> {
        self.send_as((from, to), count, Priority::Normal, 1_000)
    }

    pub(crate) fn open(&mut self, a: usize, b: usize, link: Link) {
        for (here, there) in [(a, b), (b, a)] {
            let contact = self.devices[here].router.contact_up(peer(there), link, self.now);
            self.ends.insert((here, there), End { contact, inbox: VecDeque::new(), under_way: 0 });
        }
    }

    pub(crate) fn connect(&mut self, a: usize, b: usize) {
        self.open(a, b, Link::Direct);
    }

    /// Ends a link, and loses whatever was on it.
    pub(crate) fn cut(&mut self, a: usize, b: usize) {
        for (here, there) in [(a, b), (b, a)] {
            if let Some(end) = self.ends.remove(&(here, there)) {
                self.devices[here].router.contact_down(end.contact, self.now);
            }
        }
    }

    pub(crate) fn isolate(&mut self, node: usize) {
        (0..self.devices.len()).for_each(|other| self.cut(node, other));
    }

    /// Restarts a device from what it had persisted.
    pub(crate) fn crash(&mut self, node: usize) {
        self.isolate(node);
        let device = &mut self.devices[node];
        let bundles = device.bundles.values().map(|bytes| postcard::from_bytes(bytes).unwrap());
        let peers = device.peers.values().map(|bytes| postcard::from_bytes(bytes).unwrap());
        device.router = Router::restore(peer(node), device.config, bundles, peers);
        device.router.set_team(self.team.clone());
    }

    /// A contact of ten seconds.
    pub(crate) fn meet(&mut self, a: usize, b: usize) {
        self.connect(a, b);
        self.run(10 * SECOND);
        self.cut(a, b);
    }

    /// Lets `time` pass, with frames taking none of it.
    pub(crate) fn run(&mut self, time: Millis) {
        let until = self.now + time;
        loop {
            self.devices.iter_mut().for_each(|device| device.router.tick(self.now));
            while self.round() {}
            self.devices.iter_mut().for_each(Device::persist);
            if self.now == until {
                return;
            }
            let wakes = self.devices.iter().filter_map(|device| device.router.next_wake());
            self.now = wakes.fold(until, Millis::min).max(self.now + 1);
        }
    }

    /// One step at each end of each link. Says whether anything happened.
    pub(crate) fn round(&mut self) -> bool {
        self.links().into_iter().filter(|&(here, there)| self.step(here, there)).count() > 0
    }

    /// Each link, once in each direction.
    pub(crate) fn links(&self) -> Vec<(usize, usize)> {
        self.ends.keys().copied().collect()
    }

    /// `here` speaks if it has something new for `there`, and takes one frame from it. It persists
    /// only where the router's contract says it must.
    pub(crate) fn step(&mut self, here: usize, there: usize) -> bool {
        let (now, device) = (self.now, &mut self.devices[here]);
        let end = self.ends.get_mut(&(here, there)).unwrap();
        let (router, contact) = (&mut device.router, end.contact);
        let mut frames = Vec::from_iter(router.poll_hello(contact, now).map(Frame::Hello));
        self.hellos += frames.len();
        for offer in router.next_offers(contact, WINDOW - end.under_way, now) {
            end.under_way += 1;
            self.offers.push((here, offer.label));
            frames.push(Frame::Offer(offer));
        }
        let heard = end.inbox.pop_front();
        let busy = heard.is_some() || !frames.is_empty();
        if let Some(reply) = heard.and_then(|frame| hear(device, end, frame, now)) {
            device.persist();
            frames.push(reply);
        }
        self.ends.get_mut(&(there, here)).unwrap().inbox.extend(frames);
        busy
    }

    pub(crate) fn copies(&self, node: usize, id: BundleId) -> Option<u16> {
        self.devices[node].router.bundle(id, self.now).map(|queued| queued.label.copies)
    }

    /// Those of `ids` that `node` holds.
    pub(crate) fn held(&self, node: usize, ids: &[BundleId]) -> Vec<BundleId> {
        ids.iter().copied().filter(|&id| self.copies(node, id).is_some()).collect()
    }
}

fn hear(device: &mut Device, end: &mut End, frame: Frame, now: Millis) -> Option<Frame> {
    let (router, contact) = (&mut device.router, end.contact);
    match frame {
        Frame::Hello(hello) => router.greeted(contact, hello, now).unwrap(),
        Frame::Offer(offer) => {
            return Some(Frame::Verdict(offer.label.id, router.offered(contact, &offer, now)));
        }
        Frame::Verdict(id, verdict) => {
            if let Some(handover) = router.answered(contact, id, verdict, now) {
                return Some(Frame::Payload(id, handover));
            }
            end.under_way -= 1;
            return (verdict == Verdict::Accept).then_some(Frame::Withdrawn(id));
        }
        Frame::Payload(id, handover) => {
            let Ok(arrival) = router.received(contact, id, handover, now) else {
                return Some(Frame::Failed(id));
            };
            device.delivered.extend((arrival == Arrival::Delivered).then_some(id));
            return Some(Frame::Ack(id));
        }
        Frame::Withdrawn(id) => router.receive_failed(contact, id),
        Frame::Ack(id) => {
            end.under_way -= 1;
            router.acked(contact, id);
        }
        Frame::Failed(id) => {
            end.under_way -= 1;
            router.send_failed(contact, id, now);
        }
    }
    None
}
