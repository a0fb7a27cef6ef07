//! The signed, fixed part of a bundle. What each hop changes (age, hops, copies) is the router's.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    BundleId, DeviceId, Error, Format, FragmentId, Hash, Signed, SigningKey, Statement, UserId,
    random,
};

/// Where a bundle is going.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Destination {
    /// This device.
    Device(DeviceId),
    /// Any one device of this user.
    User(UserId),
}

/// How soon a bundle goes when others wait too.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum Priority {
    /// Upkeep that nobody is waiting for.
    Bulk,
    /// Storing and sharing.
    #[default]
    Normal,
    /// Requests, and what a user marks so.
    Urgent,
}

/// The fragment that a bundle carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payload {
    /// Which fragment it is.
    pub fragment: FragmentId,
    /// The hash of its bytes.
    pub hash: Hash,
    /// How many bytes it has.
    pub len: u32,
}

impl Payload {
    /// The longest payload: a whole pack.
    pub const MAX_LEN: u32 = 10 << 20;
}

/// What a bundle is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Cargo {
    /// A fragment for its holder to keep and sign for.
    Store(Payload),
    /// A fragment of something shared with or sent to a user.
    Push(Payload),
    /// Asks a holder to send these fragments back.
    Request(Vec<FragmentId>),
    /// A fragment that was asked for.
    Reply(Payload),
    /// The whole pack of a small parcel, and its listing, sealed to the recipient. It can be
    /// delivered with no entry of the log. The first release does not know it.
    Parcel(Payload, #[serde(with = "serde_bytes")] Vec<u8>),
    /// Says that the small parcel with this id is in the source's inbox. It answers a `Parcel` over
    /// a link that may hold back the entry which says the same.
    Receipt([u8; 16]),
}

impl Cargo {
    /// The most fragments that one request names.
    pub const MAX_REQUEST: usize = 64;

    /// The most bytes in the sealed listing of a parcel.
    pub const MAX_LISTING: usize = 2048;

    /// The fragment carried, if any.
    pub fn payload(&self) -> Option<&Payload> {
        match self {
            Self::Store(payload)
            | Self::Push(payload)
            | Self::Reply(payload)
            | Self::Parcel(payload, _) => Some(payload),
            Self::Request(_) | Self::Receipt(_) => None,
        }
    }

    /// The fragment carried, if it is shared with or sent to a user.
    pub fn pushed(&self) -> Option<&Payload> {
        self.payload().filter(|_| matches!(self, Self::Push(_) | Self::Parcel(..)))
    }

    /// Whether its recipient can use it with no entry of the log.
    pub fn stands_alone(&self) -> bool {
        matches!(self, Self::Parcel(..))
    }

    /// The word for it in listings.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Store(_) => "store",
            Self::Push(_) | Self::Parcel(..) => "push",
            Self::Request(_) => "request",
            Self::Reply(_) => "reply",
            Self::Receipt(_) => "receipt",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Header {
    /// Makes a second try a new bundle, which devices that saw the first will carry again.
    nonce: [u8; 8],
    destination: Destination,
    priority: Priority,
    ttl_ms: u64,
    cargo: Cargo,
}

impl Format for Header {
    const NAME: &'static str = "bundle";
    const LIMIT: usize = 128 + 34 * Cargo::MAX_REQUEST;
}

impl Statement for Header {}

/// What a bundle's source signed. The payload travels beside it.
#[derive(Clone, Debug)]
pub struct Bundle(Signed<Header>);

impl Bundle {
    /// A new bundle from the device that has `key`.
    pub fn sign(
        key: &SigningKey,
        destination: Destination,
        priority: Priority,
        ttl: Duration,
        cargo: Cargo,
    ) -> Self {
        let ttl_ms = ttl.as_millis().try_into().unwrap_or(u64::MAX);
        Self(key.sign(Header { nonce: random(), destination, priority, ttl_ms, cargo }))
    }

    /// Reads a bundle from outside, checking its signature and limits.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let bundle = Self(Signed::decode(bytes)?);
        if bundle.size() > u64::from(Payload::MAX_LEN) {
            return Err(Error::TooLarge {
                what: "bundle payload",
                limit: Payload::MAX_LEN as usize,
            });
        }
        Ok(bundle)
    }

    /// Reads a bundle from this device's own spool, where it was checked on the way in.
    pub fn decode_own(bytes: &[u8]) -> Result<Self, Error> {
        Signed::decode_own(bytes).map(Self)
    }

    /// The bytes to store or send.
    pub fn encode(&self) -> Vec<u8> {
        self.0.encode()
    }

    /// The same for every copy.
    pub fn id(&self) -> BundleId {
        BundleId::from_bytes(self.0.digest().prefix())
    }

    /// The device that made it.
    pub fn source(&self) -> DeviceId {
        self.0.signer().device_id()
    }

    /// Where it is going.
    pub fn destination(&self) -> Destination {
        self.0.destination
    }

    /// How soon it goes.
    pub fn priority(&self) -> Priority {
        self.0.priority
    }

    /// The age at which its journey ends.
    pub fn ttl(&self) -> Duration {
        Duration::from_millis(self.0.ttl_ms)
    }

    /// What it is for.
    pub fn cargo(&self) -> &Cargo {
        &self.0.cargo
    }

    /// The length of its payload.
    pub fn size(&self) -> u64 {
        self.cargo().payload().map_or(0, |payload| payload.len.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PackId;

    fn carrying(len: u32) -> Bundle {
        let payload = Payload {
            fragment: FragmentId::whole(PackId::from_bytes([1; 32])),
            hash: Hash::of(b""),
            len,
        };
        let to = Destination::User(UserId::from_bytes([2; 20]));
        Bundle::sign(
            &SigningKey::generate(),
            to,
            Priority::Normal,
            Duration::MAX,
            Cargo::Push(payload),
        )
    }

    #[test]
    fn no_changed_or_shortened_bundle_is_accepted() {
        let bundle = carrying(5);
        let bytes = bundle.encode();
        assert_eq!(Bundle::decode(&bytes).unwrap().id(), bundle.id());
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert!(Bundle::decode(&changed).is_err(), "byte {at}");
            assert!(Bundle::decode(&bytes[..at]).is_err(), "length {at}");
        }
    }

    #[test]
    fn an_oversized_payload_is_refused_before_it_is_read() {
        let refused = Bundle::decode(&carrying(Payload::MAX_LEN + 1).encode());
        assert!(matches!(refused, Err(Error::TooLarge { what: "bundle payload", .. })));
    }
}
