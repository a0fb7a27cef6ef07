//! One device's router: its life cycle, its contacts and its clock.

mod estimate;
mod inspect;
mod offer;
mod receive;
mod send;
mod stick;

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::{BundleId, Destination, DeviceId};

pub use inspect::{Queued, Usage, Waiting};

use crate::{
    BundleRecord, Changes, Config, ContactId, Error, Hello, Label, Link, MINUTE, Member, Millis,
    Peer, PeerRecord, Removal, Strategy,
    contact::{Contact, Incoming},
    guided::camp,
    hello::Heard,
    history::History,
    queue::{Place, Queue},
    record::{Closed, Held, Stored},
    room,
    spare::{self, Strain},
    team::Team,
};

/// How long this device's own summary serves while no neighbour comes or goes.
const SUMMARY_LIFE: Millis = MINUTE;

/// One device's queue, encounter history and contacts. See the [crate] for how to drive it.
#[derive(Debug)]
pub struct Router {
    own: Peer,
    config: Config,
    queue: Queue,
    history: History,
    team: Team,
    strain: Strain,
    /// Whether this device is short of battery.
    is_low: bool,
    /// This device's own hello, so that it and a peer are judged by the same measure.
    summary: Option<(Hello, Heard)>,
    contacts: BTreeMap<ContactId, Box<Contact>>,
    contacts_opened: u64,
    incoming: BTreeMap<BundleId, Incoming>,
    /// The handovers in doubt, by peer and slot.
    slots: BTreeMap<(DeviceId, u8), Place>,
    reachable: BTreeSet<Destination>,
    /// What is reachable or in contact.
    live: BTreeSet<Destination>,
}

impl Router {
    /// A router for the device `own`, with nothing queued and no history.
    pub fn new(own: Peer, config: Config) -> Self {
        Self::restore(own, config, [], [])
    }

    /// A router as it was when the last of these records were persisted, with no contacts.
    /// Nothing is dropped, even if `config` now allows less.
    pub fn restore(
        own: Peer,
        config: Config,
        bundles: impl IntoIterator<Item = BundleRecord>,
        peers: impl IntoIterator<Item = PeerRecord>,
    ) -> Self {
        let mut queue = Queue::new(own.device);
        let mut held = Vec::new();
        for BundleRecord(stored) in bundles {
            match stored {
                Stored::Held(bundle) => held.push(bundle),
                Stored::Carried(bundle, carriers) => held.push(Held { carriers, ..bundle }),
                Stored::Closed(id, closed) => queue.close(id, closed, usize::MAX),
            }
        }
        held.sort_by_key(|bundle| bundle.since);
        let mut slots = BTreeMap::new();
        for bundle in held {
            if queue.place(bundle.label.id).is_none() {
                let doubts = bundle.doubts.clone();
                let place = queue.insert(bundle);
                slots.extend(doubts.iter().map(|doubt| ((doubt.peer, doubt.ticket.slot), place)));
            }
        }
        queue.forget_changes();
        Self {
            own,
            config,
            queue,
            history: History::restore(peers),
            team: Team::default(),
            strain: Strain::default(),
            is_low: false,
            summary: None,
            contacts: BTreeMap::new(),
            contacts_opened: 0,
            incoming: BTreeMap::new(),
            slots,
            reachable: BTreeSet::new(),
            live: BTreeSet::new(),
        }
    }

    /// Whether [`Self::take_changes`] has anything to give.
    pub fn has_changes(&self) -> bool {
        self.queue.has_changes() || self.history.has_changes()
    }

    /// What to persist, and which payloads to delete afterwards.
    pub fn take_changes(&mut self) -> Changes {
        Changes {
            bundles: self.queue.take_records(),
            peers: self.history.take_records(),
            removed: self.queue.take_removed(),
        }
    }

    /// Changes the spool's size. A smaller one holds senders back until there is room again.
    pub fn set_spool_bytes(&mut self, bytes: u64) {
        self.config.spool_bytes = bytes;
    }

    /// Says which devices are in the team, this one included.
    pub fn set_team(&mut self, members: impl IntoIterator<Item = Member>) {
        let team = Team::new(members);
        if self.team != team {
            self.team = team;
            self.replan();
        }
    }

    /// Says whether this device is short of battery. It then adds no copies to [`Config::copies`],
    /// except for carriers.
    pub fn set_low_battery(&mut self, is_low: bool) {
        if std::mem::replace(&mut self.is_low, is_low) != is_low {
            self.replan();
        }
    }

    /// Says whether a contact costs money, or battery that the peer is short of. It then gets no
    /// copies beyond those that a bundle has.
    pub fn set_costly(&mut self, id: ContactId, is_costly: bool) {
        if let Some(contact) = self.contacts.get_mut(&id).filter(|it| it.is_costly != is_costly) {
            contact.is_costly = is_costly;
            contact.replan();
        }
    }

    /// Queues a bundle made by this device, in custody. In a full queue it takes the place of a
    /// carried one. Submitting a queued bundle again changes nothing.
    pub fn submit(&mut self, label: Label, now: Millis) -> Result<(), Error> {
        let here = self.own.device;
        if label.source != here || label.destination == Destination::Device(here) {
            return Err(Error::Misaddressed);
        }
        if self.queue.place(label.id).is_some() {
            return Ok(());
        }
        let room = &self.queue.room;
        if room.custody + room.carried.bundles >= self.config.max_bundles as u64 {
            let victim = room::make_way_for_custody(&self.queue).ok_or(Error::Full)?;
            self.evict(vec![victim]);
        }
        let copies = match self.has_spare() {
            true => spare::copies(&self.config, self.team.size, label.priority),
            false => self.config.copies,
        };
        let label = Label { copies: copies.max(1), hops: 0, ..label };
        self.queue.insert(Held::new(label, Vec::new(), now));
        Ok(())
    }

    /// Clears a bundle whose receipt the caller has seen, and says whether it was queued. From now
    /// on the caller declines it.
    pub fn settle(&mut self, id: BundleId) -> bool {
        self.end_incoming(id);
        self.queue.reopen(id);
        self.queue.place(id).and_then(|place| self.remove(place, Removal::Settled)).is_some()
    }

    /// Drops a bundle on the operator's word, and says whether it was queued. It is refused for
    /// the rest of its life.
    pub fn drop_bundle(&mut self, id: BundleId) -> bool {
        self.queue.place(id).is_some_and(|place| self.remove_for_good(place, Removal::Dropped))
    }

    /// Opens a contact. It replaces any other with the same device.
    pub fn contact_up(&mut self, peer: Peer, link: Link, now: Millis) -> ContactId {
        let earlier = self.contacts.iter().find(|(_, contact)| contact.peer.device == peer.device);
        if let Some((&earlier, _)) = earlier {
            self.contact_down(earlier, now);
        }
        self.contacts_opened += 1;
        let id = ContactId(self.contacts_opened);
        if link == Link::Direct {
            let visitor_until = camp::visitor_until(&self.history, peer.device, now);
            if let Some(new_stay) = self.history.arrive(peer, now) {
                new_stay.visitor_until = visitor_until;
            }
            self.neighbours_changed();
        }
        self.contacts.insert(id, Box::new(Contact::new(self.own.device, peer, link, now)));
        self.live.extend(peer.addresses());
        id
    }

    /// Ends a contact and every transfer on it. Call it for each contact before a clean stop too,
    /// so that the history is complete.
    pub fn contact_down(&mut self, id: ContactId, now: Millis) {
        let Some(contact) = self.contacts.get(&id) else { return };
        let (peer, link) = (contact.peer, contact.link);
        let outgoing: Vec<_> = contact.outgoing.keys().copied().collect();
        if link == Link::Direct {
            self.strain
                .note(contact.was_full || !outgoing.is_empty() || !contact.incoming.is_empty());
        }
        for bundle in contact.incoming.clone() {
            self.end_incoming(bundle);
        }
        for place in outgoing {
            self.end_outgoing(id, place);
        }
        self.contacts.remove(&id);
        if link == Link::Direct {
            self.history.leave(peer.device, now);
            self.neighbours_changed();
            if self.config.strategy == Strategy::Guided && camp::size(&self.history) == camp::SMALL
            {
                self.replan();
            }
        }
        self.update_live();
    }

    /// Says which devices a live path of several hops leads to now. No copies are spent on bundles
    /// for them; the caller opens a [`Link::Tunnel`] to those that [`Self::has_bundles_for`] names.
    pub fn set_reachable(&mut self, peers: impl IntoIterator<Item = Peer>) {
        self.reachable = peers.into_iter().flat_map(|peer| peer.addresses()).collect();
        self.update_live();
    }

    /// The hello to send on a contact, if one is due: at its start, and when neighbours change.
    pub fn poll_hello(&mut self, id: ContactId, now: Millis) -> Option<Hello> {
        let contact = self.contacts.get_mut(&id)?;
        if contact.greeting.due()? > now {
            return None;
        }
        contact.greeting.note_sent(now);
        let evicted = self.history.get(contact.peer.device).map_or(0, |met| met.evicted);
        self.summarise(now, 0);
        let mut hello = self.summary.as_ref()?.0.clone();
        hello.evicted = evicted;
        Some(hello)
    }

    /// Takes in a peer's hello. Until the first, a guided router offers only deliveries.
    pub fn greeted(&mut self, id: ContactId, hello: Hello, now: Millis) -> Result<(), Error> {
        let heard = Heard::check(&hello, now)?;
        let Some(contact) = self.contacts.get_mut(&id) else { return Ok(()) };
        if self.history.hear_evicted(contact.peer.device, hello.evicted) {
            self.queue.ask_again(contact.peer);
            contact.replan();
        }
        self.history.hear_round(contact.peer.device, &heard, now);
        if self.config.strategy == Strategy::Guided {
            if camp::has_travelled(&self.history, contact, &heard, now) {
                self.history.note_travel(contact.peer.device);
            }
            contact.heard = Some(heard);
            contact.review_at.get_or_insert(now.saturating_add(camp::SETTLE));
            contact.replan();
        }
        Ok(())
    }

    /// Forgets a device that will not be back. Copies in doubt with it are written off.
    pub fn forget_peer(&mut self, device: DeviceId, now: Millis) {
        let open = self.contacts.iter().find(|(_, contact)| contact.peer.device == device);
        if let Some((&id, _)) = open {
            self.contact_down(id, now);
        }
        for place in self.doubts_with(device).collect::<Vec<_>>() {
            self.end_doubt(place, device);
        }
        self.history.forget(device);
        self.summary = None;
    }

    /// Lets time pass: bundles expire, and those held back are tried again.
    pub fn tick(&mut self, now: Millis) {
        while let Some((_, place)) = self.queue.first_deadline().filter(|(at, _)| *at <= now) {
            self.remove(place, Removal::Expired);
        }
        self.queue.reopen_lapsed(now);
        for contact in self.contacts.values_mut() {
            if contact.retry_at.is_some_and(|at| at <= now) {
                contact.retry();
            }
            if contact.review_at.is_some_and(|at| at <= now) {
                let settles =
                    contact.heard.as_ref().map(|heard| heard.at.saturating_add(camp::SETTLE));
                contact.review_at = settles.filter(|&at| at > now);
                contact.replan();
            }
            if contact.link == Link::Direct {
                self.history.checkpoint(contact.peer.device, now);
            }
        }
    }

    /// When to [`tick`](Self::tick) and poll next, if nothing happens before.
    pub fn next_wake(&self) -> Option<Millis> {
        let contacts = self.contacts.values();
        let timers = contacts
            .flat_map(|contact| [contact.retry_at, contact.review_at, contact.greeting.due()]);
        timers.flatten().chain(self.queue.first_deadline().map(|(at, _)| at)).min()
    }

    fn adapts(&self) -> bool {
        self.config.adapts_copies && self.config.strategy == Strategy::Guided
    }

    /// Whether it may use more copies than it was set to, other than for carriers.
    fn has_spare(&self) -> bool {
        let has_room = self.queue.room.carried.bytes <= self.config.spool_bytes / 2;
        self.adapts() && has_room && !self.is_low && !self.strain.is_high()
    }

    fn summarise(&mut self, now: Millis, tolerance: Millis) {
        if self.summary.as_ref().is_none_or(|(_, own)| now.saturating_sub(own.at) > tolerance) {
            let hello = Hello::new(&self.history, now);
            let heard = Heard::new(&hello, now);
            self.summary = Some((hello, heard));
        }
    }

    fn neighbours_changed(&mut self) {
        self.summary = None;
        if self.config.strategy == Strategy::Guided {
            self.contacts.values_mut().for_each(|contact| contact.greeting.note_stale());
        }
    }

    fn replan(&mut self) {
        self.contacts.values_mut().for_each(|contact| contact.replan());
    }

    fn update_live(&mut self) {
        let in_contact = self.contacts.values().flat_map(|contact| contact.peer.addresses());
        let live: BTreeSet<_> = in_contact.chain(self.reachable.iter().copied()).collect();
        if self.live.difference(&live).any(|&lost| self.queue.has_any_for(lost)) {
            self.replan();
        }
        self.live = live;
    }

    fn doubts_with(&self, device: DeviceId) -> impl Iterator<Item = Place> {
        self.slots.range((device, 0)..=(device, u8::MAX)).map(|(_, &place)| place)
    }

    fn remove(&mut self, place: Place, why: Removal) -> Option<Held> {
        let held = self.queue.remove(place, why)?;
        for doubt in &held.doubts {
            self.slots.remove(&(doubt.peer, doubt.ticket.slot));
        }
        for contact in self.contacts.values_mut() {
            contact.outgoing.remove(&place);
            contact.deliveries.forget(place);
            contact.relays.forget(place);
        }
        Some(held)
    }

    fn remove_for_good(&mut self, place: Place, why: Removal) -> bool {
        let Some(held) = self.remove(place, why) else { return false };
        let closed = Closed { until: held.deadline(), arrived: false };
        self.queue.close(held.label.id, closed, self.config.max_bundles);
        true
    }
}
