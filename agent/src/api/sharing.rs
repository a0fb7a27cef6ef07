//! Sharing, sending, and the inbox. A user is a name, a GUID or the unique start of one.

use serde::{Deserialize, Serialize};

use super::{Access, History, NodeId, Priority, Problems, RawPath, Seconds, UserId};

/// What to share with whom.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Share {
    /// A file or a folder.
    pub path: RawPath,
    /// The users. A whole GUID need not be known on this edge.
    pub to: Vec<String>,
    /// Whether they may also write.
    #[serde(default)]
    pub write: bool,
    /// How long a fragment travels before it is sent afresh.
    pub ttl_s: Option<Seconds>,
}

impl Share {
    /// Lets the users `to` read `path`.
    pub fn new(path: impl Into<RawPath>, to: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            path: path.into(),
            to: to.into_iter().map(Into::into).collect(),
            write: false,
            ttl_s: None,
        }
    }
}

/// What was shared.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shared {
    /// Its ACL now.
    #[serde(flatten)]
    pub access: Access,
    /// Whom it is being carried to.
    pub to: Vec<UserId>,
    /// What is shut to them by an ACL of its own, but was first stored under this folder's keys.
    /// With a changed client they can read the versions from before that ACL.
    pub exposed: Vec<RawPath>,
    /// The history that goes along to those who could not read it before.
    #[serde(default)]
    pub history: History,
}

/// How to address a file or a tree.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Parcel {
    /// The name that it gets in the inbox, unless that is taken.
    pub name: RawPath,
    /// The users. A whole GUID need not be known on this edge.
    pub to: Vec<String>,
    /// How long it travels before it expires.
    pub ttl_s: Option<Seconds>,
    /// How soon it goes when other bundles wait too.
    #[serde(default)]
    pub priority: Priority,
}

impl Parcel {
    /// A parcel called `name` for the users `to`.
    pub fn new(name: impl Into<RawPath>, to: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let to = to.into_iter().map(Into::into).collect();
        Self { name: name.into(), to, ttl_s: None, priority: Priority::default() }
    }
}

/// A parcel that has just been stored and queued.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Posted {
    /// What a listing shows of it.
    #[serde(flatten)]
    pub dispatch: Dispatch,
    /// The files and symlinks in it.
    pub files: u64,
    /// What could not be put in it.
    pub failed: Problems,
    /// What has no content to send.
    pub skipped: Problems,
}

/// How far something has come towards a user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Delivery {
    /// It is on its way.
    Queued,
    /// Its TTL ended before word of its arrival came, or the user can get no files. It is still stored.
    Expired,
    /// A device of the user has signed for it.
    Delivered,
}

impl std::fmt::Display for Delivery {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Queued => "queued",
            Self::Expired => "expired",
            Self::Delivered => "delivered",
        })
    }
}

/// In which way something goes to other users.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DispatchKind {
    /// It stays in the tree, and its later versions follow.
    Share,
    /// It goes to their inboxes.
    Parcel,
}

/// Something that the user has shared or sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Dispatch {
    /// Its id.
    pub id: NodeId,
    /// Whether it was shared or sent.
    pub kind: DispatchKind,
    /// A share's path, or a parcel's name.
    pub name: RawPath,
    /// The length of a parcel's files.
    pub size: Option<u64>,
    /// When it set out, in milliseconds since 1970.
    pub time_ms: i64,
    /// Queued if it is for anyone, and delivered once it is for all.
    pub state: Delivery,
    /// Each of its recipients.
    pub to: Vec<Recipient>,
}

impl Dispatch {
    pub(crate) fn new(
        id: NodeId,
        kind: DispatchKind,
        name: RawPath,
        time_ms: i64,
        to: Vec<Recipient>,
    ) -> Self {
        let state = to.iter().map(|recipient| recipient.state).min().unwrap_or(Delivery::Queued);
        Self { id, kind, name, size: None, time_ms, state, to }
    }
}

/// How many parcels are in each state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ParcelCounts {
    /// On their way to someone.
    pub queued: usize,
    /// With all of their recipients. Only the last thousand count.
    pub delivered: usize,
    /// Waiting to be sent again or dropped.
    pub expired: usize,
}

/// A user whom something goes to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recipient {
    /// Their GUID.
    pub guid: UserId,
    /// Their name.
    pub name: String,
    /// Whether this device has heard of them. Until it has, their access waits for their key.
    pub known: bool,
    /// How far it has come.
    pub state: Delivery,
    /// Why nothing is sent to them.
    #[serde(default)]
    pub problem: Option<String>,
    /// The names of the devices that have taken it along for them. Only `sent` fills this in.
    #[serde(default)]
    pub carriers: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ParcelRequest {
    pub(crate) id: String,
    pub(crate) wait_s: Option<Seconds>,
    pub(crate) ttl_s: Option<Seconds>,
}

/// What has been sent to the user.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inbox {
    /// The local folder that parcels are written to.
    pub folder: RawPath,
    /// Those on their way, and the latest that were delivered on this device, newest first.
    pub parcels: Vec<Received>,
}

/// A parcel for the user.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Received {
    /// Its id.
    pub id: NodeId,
    /// Who sent it.
    pub from: UserId,
    /// Their name.
    pub from_name: String,
    /// Its name, which is empty until its key has come.
    pub name: RawPath,
    /// The length of its files.
    pub size: u64,
    /// When it was delivered, or else sent, in milliseconds since 1970.
    pub time_ms: i64,
    /// How far it has come.
    pub state: Delivery,
    /// Where it was written.
    pub local: Option<RawPath>,
    /// Why the last try to write it failed.
    pub problem: Option<String>,
}
