//! Who changed what, and what differs between two times.

use packmule_directory::Roster;
use serde::{Deserialize, Serialize};

use super::{DeviceId, RawPath, UserId, VersionId};

/// What happened to a file or a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ChangeKind {
    /// It is new.
    Added,
    /// It has a new version.
    Modified,
    /// It has another path. A diff shows that as one deleted and one added.
    Moved,
    /// It is gone.
    Deleted,
    /// It was undeleted.
    Restored,
}

/// One row of a log or a diff. In a diff, only new versions have an author and a time.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change {
    /// The absolute path that it had then.
    pub path: RawPath,
    /// What happened.
    pub change: ChangeKind,
    /// Whether it is a folder.
    pub folder: bool,
    /// Where it was before a move.
    pub from: Option<RawPath>,
    /// The version that it concerns, unless that has expired.
    pub version: Option<VersionId>,
    /// When, by the author's clock, in RFC 3339.
    pub time: Option<String>,
    /// The same in milliseconds since 1970.
    pub time_ms: Option<i64>,
    /// Who did it.
    pub user_name: Option<String>,
    /// On which device.
    pub device_name: Option<String>,
    /// The login of that device which wrote the new version, if one did.
    #[serde(default)]
    pub login: Option<String>,
}

impl Change {
    pub(crate) fn new(path: RawPath, change: ChangeKind, folder: bool) -> Self {
        let (from, version, time, time_ms, user_name, device_name, login) = Default::default();
        Self { path, change, folder, from, version, time, time_ms, user_name, device_name, login }
    }

    pub(crate) fn by(self, roster: &Roster, user: UserId, device: DeviceId, time_ms: i64) -> Self {
        Self {
            time: Some(jiff::Timestamp::from_millisecond(time_ms).unwrap_or_default().to_string()),
            time_ms: Some(time_ms),
            user_name: Some(roster.user_name(user)),
            device_name: Some(roster.device_name(device)),
            ..self
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SinceRequest {
    #[serde(default)]
    pub(crate) path: RawPath,
    pub(crate) since_ms: Option<i64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct DiffRequest {
    pub(crate) path: RawPath,
    pub(crate) at_ms: i64,
    pub(crate) to_ms: Option<i64>,
}
