//! A contact through a removable drive, or through one file.

use serde::{Deserialize, Serialize};

use super::{DeviceId, Named, RawPath};

#[derive(Serialize, Deserialize)]
pub(crate) struct StickRequest {
    /// An absolute path on the agent's machine.
    pub(crate) folder: RawPath,
    pub(crate) max_size: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ContactFileRequest {
    /// An absolute path on the agent's machine.
    pub(crate) file: RawPath,
    pub(crate) to: Option<DeviceId>,
    pub(crate) max_size: Option<u64>,
}

/// What an export or an import says as it goes.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum StickNews<T> {
    Total(u64),
    Moved(u64),
    Done(T),
}

/// What an export left on the drive.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Exported {
    /// Directory entries, receipts among them.
    pub entries: u64,
    /// Whole bundles.
    pub bundles: u64,
    /// The bytes of their payloads, and of the start of one more if that filled the drive.
    pub bytes: u64,
    /// Bundles that there was no room for. They go on a later trip.
    pub left: u64,
    /// Their size in bytes.
    pub left_bytes: u64,
    /// Whether there was no room for some entries either.
    pub entries_left: bool,
}

/// What an import took from the drive.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Imported {
    /// The devices whose exports were read.
    pub from: Vec<Named>,
    /// Directory entries that were new.
    pub entries: u64,
    /// Bundles that were for this device.
    pub delivered: u64,
    /// Bundles that it now carries for others.
    pub carried: u64,
    /// The bytes of payload that were read. A payload that several bundles share counts once.
    pub bytes: u64,
    /// Bundles that it had already, or that are no longer needed.
    pub known: u64,
    /// Bundles that are missing from the drive, or there in part. They come on a later trip.
    pub incomplete: u64,
    /// Bundles that this device has no room for. They stay on the drive.
    pub no_room: u64,
    /// Files on the drive that failed their check.
    pub damaged: u64,
    /// What the operator should know, each with what to do about it.
    pub notes: Vec<String>,
}
