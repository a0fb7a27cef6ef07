//! The bundle queue.

use serde::{Deserialize, Serialize};

use super::{BundleId, DeviceId, Priority};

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
}
