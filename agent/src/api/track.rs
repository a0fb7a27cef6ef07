//! Where a file, a share or a parcel has got to.

use serde::{Deserialize, Serialize};

use super::{Delivery, DeviceId, NodeId, RawPath, State};

/// How far something has come, as far as news of that has reached this device.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tracking {
    /// A path, or a parcel's name.
    pub name: RawPath,
    /// A parcel's id.
    pub id: Option<NodeId>,
    /// For a parcel or a share, that of the recipient who is furthest behind. Otherwise its safety.
    pub state: Stage,
    /// The length of its files.
    pub bytes: u64,
    /// How much of that the recipient who is furthest behind has, or else the devices that keep it.
    pub bytes_arrived: u64,
    /// The names of the devices that have taken some of the rest from this one.
    pub carriers: Vec<String>,
    /// How long the rest should take, if past contacts give ground to say. Zero means that it has
    /// probably arrived, and word of that is on its way back.
    pub eta_s: Option<u64>,
    /// How safe a file or a folder is.
    pub safety: Option<State>,
    /// Each user whom it was shared with or sent to.
    pub recipients: Vec<Leg>,
    /// Each device that is to keep a part of it, and does not have that yet.
    pub holders: Vec<Leg>,
}

/// The state of something that is tracked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Stage {
    /// It cannot get there.
    Undeliverable,
    /// It ran out of time, and is still stored.
    Expired,
    /// It has not left, or is being sent now.
    Queued,
    /// A carrier has taken it.
    Carried,
    /// It is there.
    Delivered,
    /// As [`State::LocalOnly`].
    LocalOnly,
    /// As [`State::AtRisk`].
    AtRisk,
    /// As [`State::Safe`].
    Safe,
}

impl From<State> for Stage {
    fn from(state: State) -> Self {
        match state {
            State::LocalOnly => Self::LocalOnly,
            State::AtRisk => Self::AtRisk,
            State::Safe => Self::Safe,
        }
    }
}

impl From<Delivery> for Stage {
    fn from(state: Delivery) -> Self {
        match state {
            Delivery::Queued => Self::Queued,
            Delivery::Expired => Self::Expired,
            Delivery::Delivered => Self::Delivered,
        }
    }
}

/// The way to one user or device.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Leg {
    /// Their name.
    pub name: String,
    /// How far it has come.
    pub state: Stage,
    /// What they are to get.
    pub bytes: u64,
    /// What they are known to have.
    pub bytes_arrived: u64,
    /// The devices that have taken some of the rest from this one.
    pub carriers: Vec<Carrying>,
    /// What has to happen next, or why it cannot arrive, in words.
    pub waiting_for: Option<String>,
    /// As in [`Tracking`].
    pub eta_s: Option<u64>,
}

/// A device that has taken something along.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Carrying {
    /// The device.
    pub device: DeviceId,
    /// Its name.
    pub name: String,
    /// How long ago it took the first part, leaving out any time that this device was switched off.
    pub since_s: u64,
    /// How many bytes it took.
    pub bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TrackRequest {
    /// A path, the start of an id from `sent`, or a parcel's name.
    pub(crate) what: RawPath,
}
