//! Looking at the tree and changing it.

use packmule_env::fs::Metadata;
use serde::{Deserialize, Serialize};

use super::{
    DeviceId, FileCounts, Hash, Mtime, Properties, RawPath, Seconds, State, UserId, VersionId,
};

/// What an rnode is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Kind {
    /// It has content.
    File,
    /// It has entries.
    Folder,
    /// It has a target, which Packmule never follows.
    Symlink,
}

/// What is kept of a file besides its name and content. In a write, what is left out stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Attributes {
    /// The permission bits.
    pub mode: Option<u32>,
    /// When it was last modified.
    pub mtime: Option<Mtime>,
}

impl Attributes {
    /// These attributes.
    pub fn new(mode: Option<u32>, mtime: Option<Mtime>) -> Self {
        Self { mode, mtime }
    }

    pub(crate) fn of(metadata: &Metadata) -> Self {
        let mtime = Mtime { s: metadata.mtime.seconds, ns: metadata.mtime.nanos };
        Self::new(packmule_env::fs::HAS_MODES.then(|| metadata.mode() & 0o7777), Some(mtime))
    }

    /// Whether a local file has these, as far as this system can keep them.
    pub(crate) fn are_on(self, metadata: &Metadata) -> bool {
        if packmule_env::fs::HAS_MODES {
            return self == Self::of(metadata);
        }
        // Windows counts in tenths of a microsecond.
        self.mtime.map(|it| Mtime { ns: it.ns / 100 * 100, ..it }) == Self::of(metadata).mtime
    }
}

impl From<&std::fs::Metadata> for Attributes {
    fn from(metadata: &std::fs::Metadata) -> Self {
        Self::of(&metadata.into())
    }
}

/// A file, folder or symlink in a listing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// Its absolute path.
    pub path: RawPath,
    /// What it is.
    pub kind: Kind,
    /// The length of its content.
    pub size: u64,
    /// Its permission bits, if any were stored.
    pub mode: Option<u32>,
    /// When it was last modified, if that was stored.
    pub mtime: Option<Mtime>,
    /// Where a symlink points.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<RawPath>,
    /// The version shown.
    pub version: Option<VersionId>,
    /// Equal for files of equal content. It is not the plain hash of the file.
    pub digest: Option<Hash>,
    /// Whether it is one side of concurrent edits, or of a clash of names.
    pub conflict: bool,
    /// Whether it was deleted.
    pub deleted: bool,
    /// What its writer has said of its content.
    #[serde(default, skip_serializing_if = "Properties::is_empty")]
    pub properties: Properties,
}

/// Which rnode, and as of when.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Select {
    /// A relative path starts in the user's private folder.
    pub path: RawPath,
    /// This version of it: an id, or the unique start of one.
    pub version: Option<String>,
    /// As it was at this time, in milliseconds since 1970.
    pub at_ms: Option<i64>,
    /// Also look among what was deleted.
    pub deleted: bool,
    /// Take names whose keys have not arrived for absent. Otherwise they are an error, `NotYet`.
    pub skip_unopened: bool,
}

impl<P: Into<RawPath>> From<P> for Select {
    fn from(path: P) -> Self {
        Self { path: path.into(), ..Self::default() }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ListRequest {
    #[serde(flatten)]
    pub(crate) select: Select,
    #[serde(default)]
    pub(crate) recursive: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PageRequest {
    pub(crate) path: RawPath,
    #[serde(default)]
    pub(crate) prefix: RawPath,
    #[serde(default)]
    pub(crate) from: RawPath,
    pub(crate) limit: usize,
}

/// What [`Client::ls_page`](crate::Client::ls_page) orders by.
#[doc(hidden)]
pub fn page_key(name: &[u8], is_folder: bool) -> Vec<u8> {
    [name, if is_folder { b"/" } else { b"" }].concat()
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StatRequest {
    #[serde(flatten)]
    pub(crate) select: Select,
    /// How long to wait for it to be safe.
    pub(crate) wait_s: Option<Seconds>,
}

/// One rnode and how safe it is. For a folder, the figures are those of its weakest pack.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stat {
    /// What a listing shows, but that a folder's `size` is the sum of all that is under it.
    #[serde(flatten)]
    pub entry: Entry,
    /// How safe it is.
    pub state: State,
    /// Fragments needed to read it; 0 if it has no content.
    pub k: u8,
    /// Fragments stored.
    pub n: usize,
    /// How many devices, whichever they are, can be lost now.
    pub tolerates: usize,
    /// The devices that have signed for some of it.
    pub holders: Vec<DeviceId>,
    /// What each device holds or is yet to get.
    pub fragments: Vec<Holding>,
    /// How many packs it lies in.
    pub packs: usize,
    /// Who holds which fragment, for the weakest eight of those.
    pub layouts: Vec<Layout>,
    /// The files and symlinks that it is or has under it.
    pub files: FileCounts,
    /// The folders under it.
    pub folders: u64,
    /// Who may read and write it.
    pub access: Access,
    /// How many names under it are left out, because this device has yet to get their keys.
    #[serde(default)]
    pub unopened: u64,
    /// How many of the files cannot be read here now, because the devices that have them are away.
    #[serde(default)]
    pub out_of_reach: u64,
    /// Whether it could still be read after the loss of any one camp. `None` unless two are named.
    #[serde(default)]
    pub survives_camp_loss: Option<bool>,
}

/// One device's share of an rnode's fragments.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Holding {
    /// The device.
    pub device: DeviceId,
    /// Its name.
    pub name: String,
    /// Whether it is in reach.
    pub in_reach: bool,
    /// Fragments that it has signed for.
    pub held: usize,
    /// Fragments that it should hold and has not signed for.
    pub awaited: usize,
}

/// Where the fragments of one pack belong.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Layout {
    /// Fragments needed to read it.
    pub k: u8,
    /// Each of them, in order.
    pub fragments: Vec<Fragment>,
}

/// One fragment's place.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fragment {
    /// The device that should hold it.
    pub device: DeviceId,
    /// Whether that device has signed for it, and still counts.
    pub signed: bool,
}

/// The ACL in force for an rnode.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Access {
    /// The rnode's absolute path.
    pub path: RawPath,
    /// In the form that `setfacl` reads.
    pub acl: String,
    /// Whether all of it comes from a folder above.
    pub inherited: bool,
    /// Whether this device's user may write.
    pub writable: bool,
    /// Whether they may set its access and its retention, and share it.
    #[serde(default)]
    pub controllable: bool,
    /// Whether they may move, rename or delete it.
    #[serde(default)]
    pub removable: bool,
    /// Whether they may purge it even if others wrote some of it.
    #[serde(default)]
    pub purgeable: bool,
    /// Who sets it. `/` has no owner.
    pub owner: Option<UserId>,
    /// The owner's name.
    pub owner_name: Option<String>,
    /// Named users that this device has not heard of. Their access waits for their keys.
    pub unknown: Vec<UserId>,
    /// Each right in `acl`, and where it was given. A user can have several.
    #[serde(default)]
    pub rights: Vec<Grant>,
    /// For a folder, the first twenty things under it that are open to more than it is.
    #[serde(default)]
    pub opened_within: Vec<RawPath>,
}

/// One right, and where it comes from.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Grant {
    /// A user's name, or `WORLD`.
    pub who: String,
    /// Whether they may also write.
    pub write: bool,
    /// The file or folder where it was given. `None` for a folder that this user may not see.
    pub from: Option<RawPath>,
    /// Whether `share` added it. Otherwise it is part of an ACL.
    pub shared: bool,
}

/// A file or a folder whose readers differ from those of a folder above it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Exception {
    /// Its absolute path.
    pub path: RawPath,
    /// Whether some readers of that folder cannot read it.
    pub private: bool,
    /// Whether it has readers whom that folder does not have.
    pub shared: bool,
}

/// What new readers of a file or a folder can open besides its present content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct History {
    /// Earlier versions of files.
    pub versions: u64,
    /// Deleted files and folders.
    pub deleted: u64,
}

/// What `mv` moved.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Moved {
    /// What it is now.
    #[serde(flatten)]
    pub entry: Entry,
    /// The history that went along, if it has new readers there.
    #[serde(default)]
    pub history: History,
}

/// What one write stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Version {
    /// Its id.
    pub version: VersionId,
    /// When it was written by its writer's clock, in RFC 3339.
    pub time: String,
    /// The same in milliseconds since 1970.
    pub time_ms: i64,
    /// The length of its content.
    pub size: u64,
    /// Who wrote it.
    pub user: UserId,
    /// Their name.
    pub user_name: String,
    /// On which device.
    pub device: DeviceId,
    /// Its name.
    pub device_name: String,
    /// The login of that device which wrote its content, if one did.
    #[serde(default)]
    pub login: Option<String>,
    /// Whether no later version supersedes it.
    pub current: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MkdirRequest {
    pub(crate) path: RawPath,
    pub(crate) acl: Option<String>,
}

/// What a move does when its destination is taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Taken {
    /// It fails.
    #[default]
    Refuse,
    /// A file becomes the next version of the file there; a folder replaces an empty one.
    Replace,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MoveRequest {
    pub(crate) from: RawPath,
    pub(crate) to: RawPath,
    #[serde(default)]
    pub(crate) taken: Taken,
    /// As [`Put::base`](super::Put::base), for a move that is a step of a save.
    #[serde(default)]
    pub(crate) base: Option<Hash>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PrepareRequest {
    pub(crate) path: RawPath,
    #[serde(default)]
    pub(crate) sources: Vec<RawPath>,
    #[serde(default)]
    pub(crate) folder: bool,
}

/// What to delete.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Remove {
    /// A file or a folder.
    pub path: RawPath,
    /// Also a folder that is not empty.
    #[serde(default)]
    pub recursive: bool,
    /// Its history too, for good.
    #[serde(default)]
    pub purge: bool,
}

impl<P: Into<RawPath>> From<P> for Remove {
    fn from(path: P) -> Self {
        Self { path: path.into(), recursive: false, purge: false }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct AttributesRequest {
    pub(crate) path: RawPath,
    #[serde(flatten)]
    pub(crate) attributes: Attributes,
    /// As [`Put::login`](super::Put::login).
    #[serde(default)]
    pub(crate) login: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct AclRequest {
    pub(crate) path: RawPath,
    pub(crate) acl: String,
}

/// What `undelete` brought back.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Undeleted {
    /// The absolute path.
    pub path: RawPath,
    /// How many files and folders.
    pub restored: u64,
    /// How many stay deleted because they are private to others, who can undelete them.
    #[serde(default)]
    pub private: u64,
}
