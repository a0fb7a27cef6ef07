//! All that the router knows of a bundle and of a device.

use packmule_bundle::{BundleId, Destination, DeviceId, Priority, UserId};
use serde::{Deserialize, Serialize};

use crate::Millis;

/// What routing needs to know of a bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Label {
    /// The same for every copy.
    pub id: BundleId,
    /// The device that made it.
    pub source: DeviceId,
    /// Where it is going.
    pub destination: Destination,
    /// How soon it goes when others wait too.
    pub priority: Priority,
    /// The length of its payload in bytes.
    pub size: u64,
    /// The age at which its journey ends.
    pub ttl: Millis,
    /// The time it has spent at each hop, added up.
    pub age: Millis,
    /// How many times it has changed hands.
    pub hops: u8,
    /// The copies that this device holds or, in an offer, would hand over.
    pub copies: u16,
}

impl Label {
    /// The label of a bundle that has just been made.
    pub fn new(
        id: BundleId,
        source: DeviceId,
        destination: Destination,
        priority: Priority,
        size: u64,
        ttl: Millis,
    ) -> Self {
        Self { id, source, destination, priority, size, ttl, age: 0, hops: 0, copies: 0 }
    }

    /// How long it has left.
    pub fn ttl_left(&self) -> Millis {
        self.ttl.saturating_sub(self.age)
    }

    pub(crate) fn older_by(self, time: Millis) -> Self {
        Self { age: self.age.saturating_add(time), ..self }
    }
}

/// A device and the user it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peer {
    /// The device.
    pub device: DeviceId,
    /// Its user.
    pub user: UserId,
}

impl Peer {
    /// `user`'s device `device`.
    pub fn new(device: DeviceId, user: UserId) -> Self {
        Self { device, user }
    }

    /// The two addresses that this device answers to.
    pub(crate) fn addresses(&self) -> [Destination; 2] {
        [Destination::Device(self.device), Destination::User(self.user)]
    }

    pub(crate) fn answers_to(&self, destination: Destination) -> bool {
        self.addresses().contains(&destination)
    }
}

/// Four bytes that stand for a device or a user where thousands are kept or sent. A clash can only
/// misjudge a carrier: deliveries go by the whole id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Tag(#[serde(with = "tag_bytes")] u32);

impl Tag {
    /// FNV-1a, so that ids which are not hashes themselves still differ.
    fn of(bytes: &[u8]) -> Self {
        Self(
            bytes
                .iter()
                .fold(0x811c_9dc5, |hash, &b| (hash ^ u32::from(b)).wrapping_mul(0x0100_0193)),
        )
    }
}

impl From<DeviceId> for Tag {
    fn from(device: DeviceId) -> Self {
        Self::of(device.as_bytes())
    }
}

impl From<Destination> for Tag {
    fn from(destination: Destination) -> Self {
        match destination {
            Destination::Device(device) => device.into(),
            Destination::User(user) => Self::of(user.as_bytes()),
        }
    }
}

/// A hash takes five bytes as a variable-length integer, and four as it is.
mod tag_bytes {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub(super) fn serialize<S: Serializer>(tag: &u32, to: S) -> Result<S::Ok, S::Error> {
        tag.to_le_bytes().serialize(to)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u32, D::Error> {
        <[u8; 4]>::deserialize(from).map(u32::from_le_bytes)
    }
}
