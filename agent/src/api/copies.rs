//! Copies beyond the fragments: the cache, pins, cache levels, and a base station's bucket.

use serde::{Deserialize, Serialize};

use super::{DeviceId, Error, RawPath, Seconds};

/// What the cache has done since the agent started. A read is one of a pack.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheCounts {
    /// Reads, by this device or others, that it answered.
    pub hits: u64,
    /// Reads by this device that had to go to another, or to the bucket.
    pub misses: u64,
    /// The bytes of the hits.
    pub bytes_saved: u64,
    /// Packs that were fetched only to be kept here.
    pub copies: u64,
    /// Its size now.
    pub used: u64,
    /// The most that it may take.
    pub limit: u64,
}

/// A file or folder that is kept readable with no peer.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Pin {
    /// Where it is now.
    pub path: RawPath,
    /// Whether all of it is here.
    pub whole: bool,
    /// Whether it was deleted, or may no longer be read.
    pub gone: bool,
    /// The files that it is or has under it.
    pub files: u64,
    /// The size of their packs.
    pub bytes: u64,
    /// How much of that is yet to come.
    pub bytes_missing: u64,
    /// What holds it up, other than holders that are out of reach.
    pub trouble: Option<Error>,
}

impl Pin {
    pub(crate) fn new(path: RawPath) -> Self {
        Self {
            path,
            whole: false,
            gone: false,
            files: 0,
            bytes: 0,
            bytes_missing: 0,
            trouble: None,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PinRequest {
    pub(crate) path: RawPath,
    #[serde(default)]
    pub(crate) wait_s: Seconds,
}

/// What is no longer pinned.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unpinned {
    /// Its absolute path.
    pub path: RawPath,
}

/// A base station's way to its bucket.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Uplink {
    /// The bucket.
    pub bucket: String,
    /// Whether the last exchange with it worked.
    pub up: bool,
    /// Why it did not.
    pub trouble: Option<String>,
    /// Whether the bucket has all that this device knows of: the directory, and every pack in use.
    pub up_to_date: bool,
    /// Whether some of the directory has yet to go there.
    pub directory_waiting: bool,
    /// The packs that have yet to.
    pub packs_waiting: u64,
    /// Their size.
    pub bytes_waiting: u64,
    /// The packs in the bucket, once it has been listed.
    pub packs_stored: u64,
    /// Their size.
    pub bytes_stored: u64,
    /// The size of the purged packs that the bucket keeps for 30 days.
    #[serde(default)]
    pub bytes_in_trash: u64,
}

/// One station in a chain of cache levels.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheLevel {
    /// The station.
    pub device: DeviceId,
    /// Its name.
    pub name: String,
    /// The name of its next level. `None` if it has the bucket, or no next level that works.
    pub upstream: Option<String>,
    /// Whether it has a bucket.
    pub has_bucket: bool,
    /// The names of the stations with which it pools its room now.
    pub pool: Vec<String>,
    /// Whether it is this device or in reach. If not, its figures may be old.
    pub in_reach: bool,
    /// What is wrong with its settings.
    pub trouble: Option<String>,
    /// Its figures. Those of another device may be a tenth off, and are missing while a device of
    /// the team runs the first release.
    pub counts: Option<LevelCounts>,
}

/// What a station has done since its agent started, and what waits there. A read is one of a pack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LevelCounts {
    /// Reads that it answered from its disk.
    pub hits: u64,
    /// Reads for which it had to ask another device, or its bucket.
    pub misses: u64,
    /// The packs that it is to pass up, and that no higher level has signed for.
    pub packs_waiting: u64,
    /// Their size.
    pub bytes_waiting: u64,
}

/// What names a folder to a station that cannot read names.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FolderId {
    /// A value for `run --upload-folder`.
    pub id: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct FolderIdRequest {
    pub(crate) path: RawPath,
}
