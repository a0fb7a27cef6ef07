//! What a router keeps for as long as a contact is up.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::{BundleId, DeviceId, Priority};

use crate::{
    Label, MINUTE, Millis, Peer, SECOND, hello::Heard, label::Tag, lanes::Lanes, message::Ticket,
    queue::Place,
};

/// Names one contact. Calls about a contact that has ended change nothing, so a task that outlives
/// its connection cannot disturb the next one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContactId(pub(crate) u64);

/// How a peer is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Link {
    /// It is a neighbour.
    Direct,
    /// Through other devices, end to end. It is offered only bundles addressed to it, needs no
    /// hello, and does not count as an encounter.
    Tunnel,
}

/// How far the sending of one bundle has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Offered, with this many copies set aside.
    Offered(u16),
    /// Offered to settle a handover in doubt.
    Reoffered,
    /// Its payload has been on the way since then.
    Sending(Millis),
}

impl Stage {
    pub(crate) fn is_sending(self) -> bool {
        matches!(self, Self::Sending(_))
    }
}

/// An accepted offer whose payload has not arrived.
#[derive(Debug)]
pub(crate) struct Incoming {
    pub(crate) contact: ContactId,
    pub(crate) label: Label,
    pub(crate) since: Millis,
}

#[derive(Debug)]
pub(crate) struct Contact {
    pub(crate) peer: Peer,
    pub(crate) tag: Tag,
    pub(crate) own_tag: Tag,
    pub(crate) link: Link,
    pub(crate) since: Millis,
    /// Whether it costs money, or battery that one end is short of.
    pub(crate) is_costly: bool,
    /// Whether the peer has had no room for something.
    pub(crate) was_full: bool,
    pub(crate) heard: Option<Heard>,
    pub(crate) greeting: Greeting,
    pub(crate) deliveries: Lanes,
    pub(crate) relays: Lanes,
    /// Handovers in doubt that this pass has yet to bring up, the next one last.
    pub(crate) doubts: Option<Vec<Place>>,
    pub(crate) outgoing: BTreeMap<Place, Stage>,
    pub(crate) incoming: BTreeSet<BundleId>,
    pub(crate) brake: Brake,
    /// Bundles to leave alone until the next retry.
    pub(crate) resting: BTreeSet<Place>,
    pub(crate) retry_at: Option<Millis>,
    /// When the passing of time may change what is worth offering.
    pub(crate) review_at: Option<Millis>,
}

impl Contact {
    /// The most transfers under way in each direction.
    pub(crate) const MAX_TRANSFERS: usize = Ticket::SLOTS;

    pub(crate) fn new(own: DeviceId, peer: Peer, link: Link, now: Millis) -> Self {
        Self {
            peer,
            tag: peer.device.into(),
            own_tag: own.into(),
            link,
            since: now,
            is_costly: false,
            was_full: false,
            heard: None,
            greeting: Greeting::new(link),
            deliveries: Lanes::default(),
            relays: Lanes::uncarried_first(),
            doubts: None,
            outgoing: BTreeMap::new(),
            incoming: BTreeSet::new(),
            brake: Brake::default(),
            resting: BTreeSet::new(),
            retry_at: None,
            review_at: None,
        }
    }

    /// Starts a new pass over what the peer might carry.
    pub(crate) fn replan(&mut self) {
        self.relays = Lanes::uncarried_first();
        self.doubts = None;
    }

    pub(crate) fn rest(&mut self, place: Place, now: Millis) {
        self.resting.insert(place);
        self.retry_at.get_or_insert(now.saturating_add(self.brake.pause));
    }

    pub(crate) fn retry(&mut self) {
        self.retry_at = None;
        self.resting.clear();
        self.brake.release();
        self.deliveries = Lanes::default();
        self.replan();
    }

    /// The offers that have no verdict yet.
    pub(crate) fn unanswered(&self) -> usize {
        self.outgoing.values().filter(|stage| !stage.is_sending()).count()
    }
}

/// When to send the next hello. The gap widens while neighbours keep coming and going, so that one
/// bad link does not keep a whole camp talking and planning.
#[derive(Debug)]
pub(crate) struct Greeting {
    wanted: bool,
    stale: bool,
    sent: Option<Millis>,
    gap: Millis,
}

impl Greeting {
    const FIRST_GAP: Millis = SECOND / 4;
    const LONGEST_GAP: Millis = MINUTE;

    fn new(link: Link) -> Self {
        Self { wanted: link == Link::Direct, stale: true, sent: None, gap: Self::FIRST_GAP }
    }

    pub(crate) fn due(&self) -> Option<Millis> {
        (self.wanted && self.stale)
            .then(|| self.sent.map_or(0, |sent| sent.saturating_add(self.gap)))
    }

    pub(crate) fn note_stale(&mut self) {
        self.stale = true;
    }

    pub(crate) fn note_sent(&mut self, now: Millis) {
        let busy = self.sent.is_some_and(|sent| now.saturating_sub(sent) < 2 * Self::LONGEST_GAP);
        self.gap = if busy { Self::LONGEST_GAP.min(2 * self.gap) } else { Self::FIRST_GAP };
        (self.sent, self.stale) = (Some(now), false);
    }
}

/// Holds a sender back from a peer that has no room, so that finding out costs a few offers and
/// not one for each bundle.
#[derive(Debug)]
pub(crate) struct Brake {
    declined: Vec<Declined>,
    /// How many offers may await a verdict. It opens as the peer proves to have room.
    pub(crate) window: usize,
    pause: Millis,
}

#[derive(Debug)]
struct Declined {
    delivery: bool,
    source: DeviceId,
    priority: Priority,
    size: u64,
}

impl Default for Brake {
    fn default() -> Self {
        Self { declined: Vec::new(), window: Self::FIRST_WINDOW, pause: Self::FIRST_PAUSE }
    }
}

impl Brake {
    const FIRST_WINDOW: usize = 32;
    const FIRST_PAUSE: Millis = SECOND;
    const LONGEST_PAUSE: Millis = MINUTE;
    /// After this many different refusals, the peer is taken to have no room for anything.
    const MAX_DECLINED: usize = 32;

    /// Whether the peer has just declined a bundle with as good a claim as this one.
    pub(crate) fn holds(&self, label: &Label, delivery: bool) -> bool {
        let mut alike = self.declined.iter().filter(|declined| declined.delivery == delivery);
        alike.clone().count() >= Self::MAX_DECLINED
            || alike.any(|declined| {
                declined.source == label.source
                    && declined.priority >= label.priority
                    && declined.size <= label.size
            })
    }

    pub(crate) fn apply(&mut self, label: &Label, delivery: bool) {
        self.window = Self::FIRST_WINDOW;
        if !self.holds(label, delivery) {
            let Label { source, priority, size, .. } = *label;
            self.declined.push(Declined { delivery, source, priority, size });
        }
    }

    pub(crate) fn widen(&mut self) {
        self.window = (self.window + 1).min(Contact::MAX_TRANSFERS);
    }

    pub(crate) fn note_progress(&mut self) {
        self.pause = Self::FIRST_PAUSE;
    }

    fn release(&mut self) {
        self.declined.clear();
        self.pause = (2 * self.pause).min(Self::LONGEST_PAUSE);
    }
}
