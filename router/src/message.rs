//! What two routers say to each other about one bundle.

use packmule_bundle::DeviceId;
use serde::{Deserialize, Serialize};

use crate::Label;

/// "Do you want this bundle?"
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Offer {
    /// The bundle.
    pub label: Label,
    /// An earlier handover of it to this peer, whose ack never came.
    pub(crate) doubt: Option<Ticket>,
}

/// The answer to an [`Offer`].
///
/// The caller may give [`Have`](Self::Have), [`Later`](Self::Later) or [`Refuse`](Self::Refuse)
/// itself, without asking its router: for a settled bundle, a full disk or a bad signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Verdict {
    /// Send it. Room is reserved.
    Accept,
    /// It is here already, or was. Do not offer it again.
    Have,
    /// There is no room now. Hold back this bundle and those like it for a while.
    Later,
    /// Do not offer it again.
    Refuse,
    /// It is on its way in by another transfer. Ask again shortly.
    Busy,
    /// The handover in doubt never arrived and is not wanted now. Take its copies back.
    Missed,
}

/// Travels ahead of a payload, and gives the receiver its copies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    pub(crate) copies: u16,
    /// Absent when the sender spends no copies.
    pub(crate) ticket: Option<Ticket>,
    pub(crate) path: Vec<DeviceId>,
}

impl Handover {
    /// The most carriers that a bundle remembers. The earliest are forgotten.
    pub const MAX_PATH: usize = 8;
}

/// Names one handover between two devices, so that it takes effect at most once.
///
/// The receiver keeps the highest serial taken in each slot, and the sender reuses a slot only
/// once its handover is settled. So a small table answers "did you get it?" for ever, even after
/// the bundle has moved on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) slot: u8,
    pub(crate) serial: u64,
}

impl Ticket {
    pub(crate) const SLOTS: usize = 256;
}

/// What became of a bundle that was taken in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// It is for this device. The router keeps only its id, to decline further copies.
    Delivered,
    /// It is queued for another device. Keep its payload in the spool.
    Carried,
}
