//! The queue as an operator sees it.

use std::fmt;

use packmule_bundle::{BundleId, DeviceId};

use super::Router;
use crate::{
    Carrier, Label, Millis, Strategy,
    queue::{Entry, Place},
};

/// A bundle in the queue.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Queued<'a> {
    /// The bundle, with its present age and the copies held here.
    pub label: Label,
    /// Whether this device made it.
    pub custody: bool,
    /// The last few carriers between its source and this device, in order.
    pub path: &'a [DeviceId],
    /// The last few devices that took it from here, if this device made it.
    pub carriers: &'a [Carrier],
    /// Copies handed over and not yet acked.
    pub copies_in_doubt: u16,
    /// Why it is still here.
    pub waiting: Waiting,
}

/// What a bundle waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Waiting {
    /// It is delivered, and in custody until the receipt comes.
    Receipt,
    /// It is being offered or sent to this device.
    Transfer(DeviceId),
    /// Its destination is in reach, and other bundles are ahead.
    Turn,
    /// This device, which is in contact, has no room for it.
    Room(DeviceId),
    /// Its destination, this device, has refused it.
    Refused(DeviceId),
    /// Its last copies were handed to this device, which has not acked them.
    Ack(DeviceId),
    /// Its destination, or a carrier for the copies it has to spare.
    Carrier,
    /// Its destination. There are no copies to spare.
    Destination,
}

impl fmt::Display for Waiting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Receipt => f.write_str("a receipt from its destination"),
            Self::Transfer(peer) => write!(f, "a transfer to {} to finish", peer.short()),
            Self::Turn => f.write_str("its turn; its destination is in reach"),
            Self::Room(peer) => write!(f, "room on {}", peer.short()),
            Self::Refused(peer) => write!(f, "its TTL to end; {} refused it", peer.short()),
            Self::Ack(peer) => write!(f, "{} to confirm a handover", peer.short()),
            Self::Carrier => f.write_str("its destination or a carrier"),
            Self::Destination => f.write_str("its destination"),
        }
    }
}

/// How full the queue is. Bundles on their way in count as carried.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Bundles made by this device.
    pub custody: u64,
    /// Bundles carried for others.
    pub carried: u64,
    /// The payload bytes of those carried.
    pub spool_bytes: u64,
}

impl Router {
    /// One bundle, if it is queued.
    pub fn bundle(&self, id: BundleId, now: Millis) -> Option<Queued<'_>> {
        let place = self.queue.place(id)?;
        Some(self.describe(place, self.queue.get(place)?, now))
    }

    /// Every queued bundle, most urgent first and then oldest first.
    pub fn bundles(&self, now: Millis) -> impl Iterator<Item = Queued<'_>> {
        self.queue.iter().map(move |(place, entry)| self.describe(place, entry, now))
    }

    /// Whether an offer of the bundle `id` has been accepted, and its payload is awaited.
    pub fn is_incoming(&self, id: BundleId) -> bool {
        self.incoming.contains_key(&id)
    }

    /// How full the queue is.
    pub fn usage(&self) -> Usage {
        let room = &self.queue.room;
        Usage {
            custody: room.custody,
            carried: room.carried.bundles,
            spool_bytes: room.carried.bytes,
        }
    }

    pub(super) fn describe<'a>(&self, place: Place, entry: &'a Entry, now: Millis) -> Queued<'a> {
        let held = &entry.held;
        Queued {
            label: held.label_at(now),
            custody: held.label.source == self.own.device,
            path: &held.path,
            carriers: &held.carriers,
            copies_in_doubt: held
                .doubts
                .iter()
                .fold(0, |sum, doubt| sum.saturating_add(doubt.copies)),
            waiting: self.waiting(place, entry),
        }
    }

    fn waiting(&self, place: Place, entry: &Entry) -> Waiting {
        let (held, label) = (&entry.held, &entry.held.label);
        if held.delivered {
            return Waiting::Receipt;
        }
        let contacts = || self.contacts.values();
        if let Some(contact) = contacts().find(|contact| contact.outgoing.contains_key(&place)) {
            return Waiting::Transfer(contact.peer.device);
        }
        for contact in contacts() {
            let delivery = contact.peer.answers_to(label.destination);
            let asked = held.asked.contains(&contact.tag);
            if delivery && asked {
                return Waiting::Refused(contact.peer.device);
            }
            if !asked && contact.brake.holds(label, delivery) {
                return Waiting::Room(contact.peer.device);
            }
        }
        if self.live.contains(&label.destination) {
            return Waiting::Turn;
        }
        match (self.config.strategy, label.copies, held.doubts.first()) {
            (_, 0, Some(doubt)) => Waiting::Ack(doubt.peer),
            (Strategy::Epidemic, ..) | (Strategy::Spray | Strategy::Guided, 2.., _) => {
                Waiting::Carrier
            }
            _ if self.adapts() && label.source == self.own.device => Waiting::Carrier,
            _ => Waiting::Destination,
        }
    }
}
