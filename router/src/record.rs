//! What the caller persists about bundles.

use packmule_bundle::{BundleId, DeviceId};
use serde::{Deserialize, Serialize};

use crate::{Label, Millis, PeerRecord, label::Tag, message::Ticket};

/// All that a router must remember of one bundle across a restart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BundleRecord(pub(crate) Stored);

/// A new layout is a new variant, so that old records stay readable.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Stored {
    Held(Held),
    Closed(BundleId, Closed),
    Carried(Held, Vec<Carrier>),
}

/// A device that took a copy of a bundle from its source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Carrier {
    /// The device.
    pub device: DeviceId,
    /// When it took the copy.
    pub since: Millis,
}

/// A bundle in the queue.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Held {
    /// Its age is the age at `since`.
    pub(crate) label: Label,
    pub(crate) since: Millis,
    /// The carriers between the source and this device.
    pub(crate) path: Vec<DeviceId>,
    /// Peers that have it or refused it, so that no contact pays for asking twice.
    pub(crate) asked: Vec<Tag>,
    pub(crate) doubts: Vec<Doubt>,
    /// The destination has it, and custody waits for the receipt.
    pub(crate) delivered: bool,
    /// The last devices that took it from here, if this is its source.
    #[serde(skip)]
    pub(crate) carriers: Vec<Carrier>,
}

impl Held {
    /// Beyond this the earliest peers are forgotten, which costs one more offer each.
    const MAX_ASKED: usize = 128;
    const MAX_CARRIERS: usize = 16;

    pub(crate) fn new(label: Label, path: Vec<DeviceId>, now: Millis) -> Self {
        let (asked, doubts, carriers) = Default::default();
        Self { label, since: now, path, asked, doubts, delivered: false, carriers }
    }

    pub(crate) fn label_at(&self, now: Millis) -> Label {
        self.label.older_by(now.saturating_sub(self.since))
    }

    pub(crate) fn deadline(&self) -> Millis {
        self.since.saturating_add(self.label.ttl_left())
    }

    pub(crate) fn note_asked(&mut self, peer: Tag) {
        if self.asked.contains(&peer) {
            return;
        }
        if self.asked.len() >= Self::MAX_ASKED {
            self.asked.remove(0);
        }
        self.asked.push(peer);
    }

    pub(crate) fn note_carrier(&mut self, carrier: Carrier) {
        self.carriers.retain(|known| known.device != carrier.device);
        if self.carriers.len() >= Self::MAX_CARRIERS {
            self.carriers.remove(0);
        }
        self.carriers.push(carrier);
    }

    pub(crate) fn to_stored(&self) -> Stored {
        let mut held = self.clone();
        match std::mem::take(&mut held.carriers) {
            none if none.is_empty() => Stored::Held(held),
            carriers => Stored::Carried(held, carriers),
        }
    }

    pub(crate) fn doubt_with(&self, peer: DeviceId) -> Option<Doubt> {
        self.doubts.iter().find(|doubt| doubt.peer == peer).copied()
    }
}

/// Copies that have left this device and are not known to have arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Doubt {
    pub(crate) peer: DeviceId,
    pub(crate) ticket: Ticket,
    pub(crate) copies: u16,
}

/// A bundle that is not to be taken in again while it lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Closed {
    pub(crate) until: Millis,
    /// It was for this device, as opposed to being dropped or passed to its destination.
    pub(crate) arrived: bool,
}

/// What has changed since the last [`Router::take_changes`](crate::Router::take_changes).
#[derive(Clone, Debug, Default)]
#[must_use = "copies are conserved only if changes are persisted"]
#[non_exhaustive]
pub struct Changes {
    /// Records to write, or to delete where `None`. A record may outlive its bundle's payload.
    pub bundles: Vec<(BundleId, Option<BundleRecord>)>,
    /// Encounter history to write, or to delete where `None`.
    pub peers: Vec<(DeviceId, Option<PeerRecord>)>,
    /// Bundles that have left the queue. Their payloads can go.
    pub removed: Vec<Removed>,
}

impl Changes {
    /// Whether there is nothing to do.
    pub fn is_empty(&self) -> bool {
        self.bundles.is_empty() && self.peers.is_empty() && self.removed.is_empty()
    }
}

/// A bundle that has left the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Removed {
    /// The bundle. It was in custody if its source is this device.
    pub label: Label,
    /// Why it left.
    pub why: Removal,
}

/// Why a bundle left the queue. One in custody leaves only as settled, expired or dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Removal {
    /// The caller saw its receipt.
    Settled,
    /// Its TTL ran out.
    Expired,
    /// The operator dropped it.
    Dropped,
    /// Its destination has it.
    Delivered,
    /// Its last copy went to another carrier.
    HandedOn,
    /// Its room went to a bundle with a better claim.
    Evicted,
}
