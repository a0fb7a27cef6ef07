//! Checking the disk, and the battery.

use serde::{Deserialize, Serialize};

use super::{DeviceId, Seconds};

/// What reading back everything on a device's disk has found.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verified {
    /// Fragments and packs that were read.
    pub checked: u64,
    /// Their size.
    pub bytes: u64,
    /// Those that did not match their hash.
    pub damaged: u64,
    /// Fragments that the device had signed for and no longer has.
    pub missing: u64,
    /// How many of the damaged and missing ones have been made good.
    pub mended: u64,
}

/// What another device could prove of the fragments that it has signed for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HolderCheck {
    /// The device.
    pub device: DeviceId,
    /// Its name.
    pub name: String,
    /// Fragments that it has.
    pub proved: u64,
    /// Fragments that it lacks, or has damaged. They no longer count, and are made again.
    pub failed: u64,
    /// Fragments of which nothing was learnt. They still count.
    pub unchecked: u64,
    /// Why the last of those could not be checked.
    pub why: Option<Unchecked>,
}

/// Why a holder gave no proof, through no fault of its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Unchecked {
    /// No live path leads to it.
    OutOfReach,
    /// It is in reach, and did not answer in time.
    NoAnswer,
    /// It, or a device on the way to it, runs a release that knows no proofs.
    OlderRelease,
    /// It is a base station, and has the data only in its bucket.
    InBucket,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct VerifyRequest {
    #[serde(default)]
    pub(crate) wait_s: Seconds,
}

/// How long a device can run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Runtime {
    /// Whether it is on mains, or charging.
    pub mains: bool,
    /// The time left on its battery, if that is known.
    pub battery_s: Option<Seconds>,
}

impl Runtime {
    /// On mains.
    pub const MAINS: Self = Self { mains: true, battery_s: None };

    /// On a battery that lasts for `time`.
    pub fn left(time: std::time::Duration) -> Self {
        Self { mains: false, battery_s: Some(time.into()) }
    }
}

/// A device's power, as its agent takes it to be.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PowerReading {
    /// Whether it is on mains, or charging.
    pub mains: bool,
    /// The time left on its battery, if that is known.
    pub battery_s: Option<u64>,
    /// Whether that is the operator's word, and not the operating system's.
    pub stated: bool,
}
