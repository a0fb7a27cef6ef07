//! Finding files, measuring the space that they take, and archiving them.

use serde::{Deserialize, Serialize};

use super::{Entry, Missing, Problems, RawPath, Seconds};

/// What to look for. Each field that is set narrows it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Find {
    /// The folder to search.
    pub path: RawPath,
    /// A glob for the name, or with a `/` for the end of the path. Letter case and Unicode form
    /// make no difference.
    pub pattern: Option<String>,
    /// Stored at or after this time, in milliseconds since 1970.
    pub since_ms: Option<i64>,
    /// Stored before this time.
    pub before_ms: Option<i64>,
    /// With at least this many bytes.
    pub min_size: Option<u64>,
    /// With at most this many.
    pub max_size: Option<u64>,
    /// Stored by this user.
    pub author: Option<String>,
    /// In this state.
    pub state: Option<Condition>,
    /// Give every version of each file, also of a deleted one.
    pub history: bool,
}

/// A state that a file can be looked for by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Condition {
    /// As [`State::Safe`](super::State::Safe).
    Safe,
    /// As [`State::AtRisk`](super::State::AtRisk).
    AtRisk,
    /// As [`State::LocalOnly`](super::State::LocalOnly).
    LocalOnly,
    /// It cannot be read here now.
    OutOfReach,
    /// It is one side of a conflict.
    Conflict,
    /// It was deleted, and can be undeleted.
    Deleted,
}

/// Something that was found.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Match {
    /// What a listing shows.
    #[serde(flatten)]
    pub entry: Entry,
    /// The name of the user who stored this version. A folder may have none.
    pub user_name: Option<String>,
    /// The name of their device.
    pub device_name: Option<String>,
    /// The login of that device which wrote it, if one did.
    #[serde(default)]
    pub login: Option<String>,
    /// When, in milliseconds since 1970 by that device's clock.
    pub time_ms: Option<i64>,
    /// Whether it is live, and no later version replaces it.
    pub current: bool,
}

/// The space that some files take, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sizes {
    /// How many live files there are.
    pub files: u64,
    /// Their length.
    pub current: u64,
    /// The length of their earlier versions, and of deleted files.
    pub history: u64,
    /// What the team's devices store for both, after compression and with redundancy. A purge of
    /// these files frees about this much.
    pub stored: u64,
    /// The part of `stored` that only the history needs.
    pub stored_history: u64,
}

impl std::ops::AddAssign for Sizes {
    fn add_assign(&mut self, other: Self) {
        self.files = self.files.saturating_add(other.files);
        self.current = self.current.saturating_add(other.current);
        self.history = self.history.saturating_add(other.history);
        self.stored = self.stored.saturating_add(other.stored);
        self.stored_history = self.stored_history.saturating_add(other.stored_history);
    }
}

/// The space that a file or a folder takes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiskUse {
    /// Its absolute path.
    pub path: RawPath,
    /// The sums for all under it that the user may read.
    #[serde(flatten)]
    pub sizes: Sizes,
    /// The thousand entries directly in it for which most is stored, largest first.
    pub entries: Vec<EntryUse>,
    /// How many further entries there are.
    pub more: u64,
    /// For an admin who asks about `/`: all that each user has stored, whoever may read it.
    pub users: Vec<UserUse>,
    /// How many names are left out, because this device has yet to get their keys.
    pub unopened: u64,
}

/// The space that one entry of a folder takes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EntryUse {
    /// Its absolute path.
    pub path: RawPath,
    /// Whether it is a folder.
    pub folder: bool,
    /// The sums for all under it.
    #[serde(flatten)]
    pub sizes: Sizes,
}

/// The space that one user's versions take.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UserUse {
    /// Their name.
    pub name: String,
    /// The sums.
    #[serde(flatten)]
    pub sizes: Sizes,
}

/// What to archive.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Archive {
    /// A file or a folder.
    pub path: RawPath,
    /// Also earlier versions and deleted files.
    pub history: bool,
    /// How long to wait for what is out of reach. The default is a few seconds.
    pub wait_s: Option<Seconds>,
}

impl<P: Into<RawPath>> From<P> for Archive {
    fn from(path: P) -> Self {
        Self { path: path.into(), ..Self::default() }
    }
}

/// What an archive holds, and what it lacks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Archived {
    /// The absolute path that was archived.
    pub path: RawPath,
    /// The files in the bag.
    pub files: u64,
    /// Their length.
    pub bytes: u64,
    /// The first hundred files or versions that are not in it. `contents.csv` in the bag has them all.
    pub unreadable: Vec<Unreadable>,
    /// How many there are.
    pub unreadable_count: u64,
    /// What is out of reach, and has been sent for.
    pub missing: Missing,
    /// What could not be read or written for another reason.
    pub failed: Problems,
    /// What lies there and is private to other users.
    pub private: Vec<Private>,
}

/// A file that an archive lacks.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unreadable {
    /// Its path in the tree.
    pub path: RawPath,
    /// The name of the user who stored it.
    pub user_name: String,
    /// Whether it is the current version.
    pub current: bool,
}

/// What one user keeps in a folder, out of this user's sight.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Private {
    /// Their name.
    pub user_name: String,
    /// How many files or whole folders.
    pub items: u64,
}
