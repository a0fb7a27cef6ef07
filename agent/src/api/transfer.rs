//! Content going in and coming out.

use serde::{Deserialize, Serialize};

use super::{Attributes, DeviceId, Entry, Error, Hash, RawPath, Seconds, Select, Storage};

/// Where and how to store a file or a tree.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Put {
    /// The path that it gets. Missing folders above it are made.
    pub path: RawPath,
    /// Its storage policy.
    pub storage: Storage,
    /// An ACL of its own.
    pub acl: Option<String>,
    /// Leave a file alone if the stored one was modified later.
    pub update: bool,
    /// The digest of the content that this file's writer started from. A current version with other
    /// content then stays, as a conflict. With none, the file is replaced.
    pub base: Option<Hash>,
    /// The person for whom this device writes it, in up to 64 bytes. The versions record that name
    /// beside the device's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub login: Option<String>,
}

impl<P: Into<RawPath>> From<P> for Put {
    fn from(path: P) -> Self {
        Self { path: path.into(), ..Self::default() }
    }
}

/// What follows the request in an upload. Paths are relative to the top, whose own is empty.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Sent {
    Folder {
        path: RawPath,
        #[serde(flatten)]
        attributes: Attributes,
    },
    Symlink {
        path: RawPath,
        target: RawPath,
        #[serde(flatten)]
        attributes: Attributes,
    },
    /// Its data follows, up to `Close` or `Discard`.
    File {
        path: RawPath,
        #[serde(flatten)]
        attributes: Attributes,
    },
    /// Those of the file whose data is coming. They may follow the data, as its hash must.
    Properties {
        properties: super::Properties,
    },
    Close,
    /// The sender could not read the file to its end.
    Discard,
}

impl Sent {
    /// The item as it may come from someone who is not this device's user: it stays below the top,
    /// and plants no symlink and no program.
    pub(crate) fn confined(mut self) -> Result<Self, Error> {
        match &mut self {
            Self::Folder { path, attributes } | Self::File { path, attributes } => {
                let is_plain = |name: &[u8]| !matches!(name, b"" | b"." | b"..");
                if !path.as_bytes().split(|byte| *byte == b'/').all(is_plain) {
                    return Err(Error::invalid(format!(
                        "{path:?} is not a path inside the folder"
                    )));
                }
                attributes.mode = None;
            }
            Self::Symlink { .. } => {
                return Err(Error::invalid("a symlink cannot be uploaded here"));
            }
            Self::Properties { .. } => return Err(Error::invalid("properties cannot be set here")),
            Self::Close | Self::Discard => {}
        }
        Ok(self)
    }
}

/// What an upload stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stored {
    /// The absolute path of its top.
    pub path: RawPath,
    /// Files and symlinks that got a new version.
    pub files: u64,
    /// Those that were stored already, just so.
    pub unchanged: u64,
    /// The length of both together.
    pub bytes: u64,
    /// The sealed bytes that were new, before coding.
    pub new_bytes: u64,
    /// What could not be stored.
    pub failed: Problems,
    /// What has no content to store: sockets, FIFOs, devices, and the agent's own home folder.
    pub skipped: Problems,
    /// Files that `update` left alone.
    #[serde(default)]
    pub newer: u64,
    /// The versions that it replaced and that the user may not know of: newer ones from other
    /// devices, and the sides of conflicts.
    #[serde(default)]
    pub replaced: Problems,
}

/// The files that something went wrong with.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problems {
    /// How many there are.
    pub count: u64,
    /// The first hundred.
    pub first: Vec<Problem>,
}

/// What went wrong with one file.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// The file.
    pub path: RawPath,
    /// Why.
    #[serde(flatten)]
    pub error: Error,
}

impl Problems {
    const LISTED: usize = 100;

    pub(crate) fn add(&mut self, path: RawPath, error: Error) {
        self.count += 1;
        if self.first.len() < Self::LISTED {
            self.first.push(Problem { path, error });
        }
    }

    pub(crate) fn absorb(&mut self, other: Self) {
        self.count += other.count;
        self.first.extend(other.first);
        self.first.truncate(Self::LISTED);
    }
}

/// What to fetch.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Get {
    /// The file or tree.
    #[serde(flatten)]
    pub select: Select,
    /// How long to wait for holders that are out of reach. The default is a few seconds.
    pub wait_s: Option<Seconds>,
}

impl<S: Into<Select>> From<S> for Get {
    fn from(select: S) -> Self {
        Self { select: select.into(), wait_s: None }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ReadRequest {
    #[serde(flatten)]
    pub(crate) get: Get,
    #[serde(default)]
    pub(crate) offset: u64,
    pub(crate) length: Option<u64>,
}

/// What a download is made of.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Fetched {
    /// Each comes after its folder. A file's data follows, up to `Close` or `Discard`.
    Entry(Entry),
    Close,
    Discard,
    /// This file cannot be read, however long one waits.
    Failed(Problem),
    /// What is out of reach now. The last of these is what the download leaves out.
    Waiting(Missing),
}

/// Content whose holders are out of reach. It has been asked for by bundle.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Missing {
    /// How many files.
    pub files: u64,
    /// The first few of them.
    pub paths: Vec<RawPath>,
    /// The devices that hold what is needed.
    pub waiting_for: Vec<Named>,
    /// How many of the files have names that cannot be opened yet. `paths` has their folders.
    #[serde(default)]
    pub unopened: u64,
}

impl std::fmt::Display for Missing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let paths: Vec<_> = self.paths.iter().map(ToString::to_string).collect();
        f.write_str(&paths.join(", "))?;
        if self.unopened > 0 && self.unopened == self.files {
            return write!(f, ": {} of the names there cannot be opened yet", self.unopened);
        }
        if self.files > paths.len() as u64 {
            write!(f, " and {} more", self.files - paths.len() as u64)?;
        }
        let names: Vec<_> = self.waiting_for.iter().map(|device| &device.name[..]).collect();
        match names[..] {
            [] => write!(f, ": waiting for missing parts or keys to arrive"),
            _ => write!(f, ": waiting for missing parts from {}", names.join(", ")),
        }
    }
}

impl From<&Missing> for Error {
    fn from(missing: &Missing) -> Self {
        let next = match missing.unopened {
            0 => "they have been asked for, so get it again later or with a longer --wait",
            _ => {
                "the keys come with a contact to a device that can read them; see `packmule status`"
            }
        };
        Self::new(super::ErrorKind::NotYet, format!("{missing}; {next}"))
    }
}

/// A device, and what people call it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Named {
    /// Its id.
    pub device: DeviceId,
    /// Its name.
    pub name: String,
}

impl Named {
    pub(crate) fn new(device: DeviceId, roster: &packmule_directory::Roster) -> Self {
        Self { device, name: roster.device_name(device) }
    }
}

/// What a download put on the disk.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Restored {
    /// The absolute path of its top in the tree.
    pub path: RawPath,
    /// Where that went.
    pub local: RawPath,
    /// Files and symlinks written.
    pub files: u64,
    /// Their length.
    pub bytes: u64,
    /// Those that were there already, just so.
    pub unchanged: u64,
    /// What is still out of reach. Getting the same again takes it up.
    pub missing: Missing,
    /// What could not be read or written.
    pub failed: Problems,
    /// Local files that were left alone because they are newer.
    #[serde(default)]
    pub newer: u64,
    /// Local files and folders that were deleted because the tree lacks them.
    #[serde(default)]
    pub deleted: u64,
}
