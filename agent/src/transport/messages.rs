//! The messages that start a request, and those that a contact sends unasked.

use std::ops::Range;

use packmule_bundle::{DeviceId, Format, FragmentId};
use packmule_directory::EntryId;
use packmule_router::Millis;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Lane;
use crate::state::links::Terms;

/// The longest live path. It also ends a request that stale gossip sends in a circle.
pub(crate) const MAX_HOPS: u8 = 32;

/// The first version of the protocol that has [`Opening::Prove`].
pub(crate) const PROOFS_SINCE: u16 = 2;

/// The first that has [`Opening::Entries`].
pub(crate) const RESUMING_SINCE: u16 = 2;

/// The first that has [`Note::Terms`] and [`Note::NeedsEntries`].
pub(crate) const TERMS_SINCE: u16 = 2;

/// The first that has [`Note::Cloned`].
pub(super) const CLONED_SINCE: u16 = 2;

/// The first message of a request's stream.
#[derive(Serialize, Deserialize)]
pub(crate) enum Opening {
    /// A log summary follows, and is answered with the entries that it lacks.
    Pull,
    /// The offer of a bundle follows, from one end of a live path to the other.
    Bundle { from: DeviceId, to: DeviceId, hops_left: u8 },
    /// Asks for bytes of a fragment.
    Fetch(Wanted),
    /// HTTP follows, for the routes that the operator has opened to the peer's user.
    Call,
    /// Asks a holder to prove that it has a fragment.
    Prove(Challenge),
    /// As `Pull`, but the answer goes on inside the entry in which an earlier one was cut.
    Entries,
}

impl Format for Opening {
    const NAME: &'static str = "request";
    const LIMIT: usize = 1024;
}

/// What one end tells the other unasked.
#[derive(Serialize, Deserialize)]
pub(crate) enum Note {
    /// The newest entries of its log.
    Heads(Vec<EntryId>),
    /// It has all that the other end had when the contact began.
    CaughtUp,
    /// The serial of each report that it has. Gossip starts with this.
    Known(Vec<(DeviceId, u64)>),
    /// Gossip.
    News(Vec<News>),
    /// Whom it meets, for the router.
    Hello(packmule_router::Hello),
    /// An empty note, which gives QUIC something to acknowledge.
    Ping,
    /// Another copy of the receiver's home folder is running.
    Cloned,
    /// Its limits on this link.
    Terms(Terms),
    /// Entries are to cross a link for urgent data, because such data needs them.
    NeedsEntries,
}

impl Format for Note {
    const NAME: &'static str = "note";
    const LIMIT: usize = 256 << 10;
}

/// What one device has heard of another.
#[derive(Serialize, Deserialize)]
pub(crate) struct News {
    pub(crate) device: DeviceId,
    /// How long ago it was last in anyone's reach. A span needs no two clocks to agree.
    pub(crate) silent_ms: Option<Millis>,
    pub(crate) report: Option<ByteBuf>,
}

/// A request about one fragment. It is passed on hop by hop towards its holder.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Wanted {
    pub(crate) holder: DeviceId,
    pub(crate) hops_left: u8,
    pub(crate) fragment: FragmentId,
    pub(crate) purpose: Purpose,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Purpose {
    /// The answer is those bytes, or a stream that ends early.
    Read(Read),
    /// The asker got bad bytes, so each device on the way should check its copy.
    Complain,
    /// The answer is the holder's `Stock`.
    Stock,
    /// The holder is to cache the pack. The answer is `Stock::Room` if it will try.
    Keep,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Read {
    pub(crate) range: Range<u32>,
    pub(crate) reader: DeviceId,
    pub(crate) lane: Lane,
    /// Whether a relay nearer the reader already places copies of this pack.
    pub(crate) claimed: bool,
}

/// Asks for the slice of a fragment at `offset`. It is passed on hop by hop towards its holder.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Challenge {
    pub(crate) holder: DeviceId,
    pub(crate) hops_left: u8,
    pub(crate) fragment: FragmentId,
    pub(crate) offset: u32,
}
