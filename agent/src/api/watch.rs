//! Watched folders, and how long a folder's history is kept.

use serde::{Deserialize, Serialize};

use super::{Named, Problems, RawPath, Seconds, Storage};

/// A local folder to back up. Giving one that is watched already changes its settings.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NewWatch {
    /// Its absolute path on this device.
    pub dir: RawPath,
    /// The path that it gets in the tree. By default its name, in the user's private folder.
    pub path: Option<RawPath>,
    /// The storage policy of what is written from now on.
    pub storage: Storage,
    /// An ACL of its own.
    pub acl: Option<String>,
    /// How long its history is kept: a duration, `forever` or `inherit`.
    pub keep: Option<String>,
    /// How often all of it is scanned. By default that follows from how long a scan takes.
    pub scan_every_s: Option<Seconds>,
    /// Also bring the tree's changes into the local folder. It stays so until it is removed.
    pub two_way: bool,
}

impl<P: Into<RawPath>> From<P> for NewWatch {
    fn from(dir: P) -> Self {
        Self { dir: dir.into(), ..Self::default() }
    }
}

/// What a watch is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WatchState {
    /// Looking for changes, storing them, or waiting for a file to come to rest or to arrive.
    #[default]
    Working,
    /// Every change that it knows of is stored.
    Idle,
    /// It can back nothing up now, and goes on by itself when it can.
    Paused,
}

/// A watched folder.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Watch {
    /// Its path on this device.
    pub dir: RawPath,
    /// The path that its backup has in the tree now.
    pub path: RawPath,
    /// Its storage policy.
    pub storage: Storage,
    /// The ACL in force for its backup, as `getfacl` gives it. `None` while that folder is missing
    /// or the device is locked.
    pub acl: Option<String>,
    /// What it is doing.
    pub state: WatchState,
    /// Why it is paused, or why changes are found by scanning alone.
    pub reason: Option<String>,
    /// What is in the folder, is not ignored, and is not backed up.
    pub skipped: Problems,
    /// Scans of the whole folder since the agent started.
    pub scans: u64,
    /// Bytes of content that were read since then.
    pub read_bytes: u64,
    /// Whether the tree's changes come into the local folder too.
    #[serde(default)]
    pub two_way: bool,
    /// Whether the user may only read its folder in the tree.
    #[serde(default)]
    pub read_only: bool,
    /// How many files have a version whose content has yet to reach this device.
    #[serde(default)]
    pub waiting: u64,
    /// The first hundred conflict copies in the local folder.
    #[serde(default)]
    pub conflicts: Vec<RawPath>,
    /// The devices that sync its folder both ways.
    #[serde(default)]
    pub followers: Vec<Named>,
}

/// A folder that another device of the user watches, or did until it was lost.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OtherWatch {
    /// The name of that device.
    pub device_name: String,
    /// Whether it is out of the team.
    pub retired: bool,
    /// The folder's path on that device.
    pub dir: RawPath,
    /// Its path in the tree.
    pub path: RawPath,
    /// Whether it is synced both ways.
    pub two_way: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct UnwatchRequest {
    /// The local folder, or its path in the tree.
    pub(crate) dir: RawPath,
}

/// How long replaced versions and deleted files are kept in a folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Retention {
    /// The absolute path.
    pub path: RawPath,
    /// `None` is for ever.
    pub keep_s: Option<u64>,
    /// Whether it comes from a folder above, or is the default.
    pub inherited: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RetentionRequest {
    pub(crate) path: RawPath,
    /// A duration, `forever` or `inherit`. Without it nothing changes.
    pub(crate) keep: Option<String>,
}
