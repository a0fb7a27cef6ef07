//! The bundle queue.

use serde::{Deserialize, Serialize};

use super::{BundleId, DeviceId, Named, Priority};

/// A bundle in this device's queue.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Bundle {
    /// Its id.
    pub id: BundleId,
    /// What it carries.
    pub kind: String,
    /// The device that made it.
    pub source: DeviceId,
    /// That device's name.
    pub source_name: String,
    /// The id of the device or the GUID of the user that it is for.
    pub destination: String,
    /// Their name.
    pub destination_name: String,
    /// How soon it goes when others wait too.
    pub priority: Priority,
    /// Its size in bytes.
    pub size: u64,
    /// How many copies this device may hand on.
    pub copies: u16,
    /// How long until its journey ends.
    pub ttl_left_s: u64,
    /// Whether this device answers for it, and does not merely carry it.
    pub custody: bool,
    /// What has to happen for it to move, in words.
    pub waiting_for: String,
    /// The first of the files that it has a part of, if the user may read that. A parcel's path is
    /// its name.
    #[serde(default)]
    pub file: Option<super::RawPath>,
}

/// Which bundles to list or to add up. Each field that is set narrows it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BundleFilter {
    /// The device or the user that they are for. A user includes their devices.
    pub to: Option<String>,
    /// The device that made them, or its user.
    pub from: Option<String>,
    /// What they carry: `store`, `push`, `request` or `reply`.
    pub kind: Option<String>,
    /// Their priority.
    pub priority: Option<Priority>,
    /// Whether this device answers for them, or only carries them.
    pub custody: Option<bool>,
}

/// The bundles for one destination, added up.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BundleTotal {
    /// The id of the device or the GUID of the user.
    pub destination: String,
    /// Their name.
    pub destination_name: String,
    /// How many there are.
    pub bundles: u64,
    /// Their size in bytes.
    pub size: u64,
    /// How many of them this device answers for.
    pub custody: u64,
    /// How long until the first of their journeys ends.
    pub ttl_left_s: u64,
}

/// All that this device knows of one bundle.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BundleDetail {
    /// What a listing shows.
    #[serde(flatten)]
    pub bundle: Bundle,
    /// The time that it has spent on devices so far.
    pub age_s: u64,
    /// How many times it has changed hands.
    pub hops: u8,
    /// Its source, its last eight carriers, and this device, in order.
    pub path: Vec<Named>,
    /// Copies that were handed to a carrier which has yet to confirm them.
    pub copies_in_doubt: u16,
    /// The fragments that it carries or asks for.
    pub fragments: Vec<String>,
    /// How long ago its destination was last heard of, if ever. It is 0 for one in reach.
    pub destination_heard_s: Option<u64>,
    /// The last few devices that took it from here, if this device made it.
    #[serde(default)]
    pub carriers: Vec<Named>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct BundleRequest {
    /// Its id, or the unique start of that.
    pub(crate) id: String,
}
