//! The part of a version that only its readers can decrypt.

use packmule_bundle::{Format, Hash, PackId};
use packmule_directory::{Content, Version, View};
use packmule_vault::Manifest;
use serde::{Deserialize, Serialize};

use crate::api::{Attributes, Entry, Kind, Mtime, RawPath, Result};

/// The sealed part of a version.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Description {
    mode: Option<u32>,
    mtime: Option<(i64, u32)>,
    pub(crate) form: Form,
    /// Further attributes that a later release may store, such as the owner. This release keeps
    /// them unchanged.
    #[serde(with = "serde_bytes")]
    pub(super) extra: Vec<u8>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Form {
    Folder,
    File { digest: Hash, manifest: Manifest },
    Symlink(#[serde(with = "serde_bytes")] Vec<u8>),
}

impl Format for Description {
    const NAME: &'static str = "file description";
    const LIMIT: usize = 2 * MAX_TARGET;
}

/// The longest target that Linux gives a symlink.
pub(super) const MAX_TARGET: usize = 4095;

impl Description {
    pub(crate) fn new(form: Form, attributes: Attributes) -> Self {
        Self { mode: None, mtime: None, form, extra: Vec::new() }.with(attributes)
    }

    pub(crate) fn open(view: &View, version: &Version) -> Result<Self> {
        let mut description = Self::decode(&view.open(version)?)?;
        // The setuid, setgid and sticky bits of other users' files are dropped, so that nobody can
        // plant a program that runs with the reader's rights.
        if version.user != view.me() && !matches!(description.form, Form::Folder) {
            description.mode = description.mode.map(|mode| mode & 0o777);
        }
        Ok(description)
    }

    /// Whether a later release wrote `version`, in a form that this one cannot read.
    pub(crate) fn is_newer(view: &View, version: &Version) -> bool {
        view.open(version).is_ok_and(|bytes| bytes.first() > Some(&Self::VERSION))
    }

    pub(crate) fn attributes(&self) -> Attributes {
        Attributes::new(self.mode, self.mtime.map(|(s, ns)| Mtime { s, ns }))
    }

    /// What it describes, as an entry at `path` that is no version in the tree.
    pub(super) fn entry(&self, path: RawPath) -> Entry {
        let (kind, size, target, digest) = match &self.form {
            Form::Folder => (Kind::Folder, 0, None, None),
            Form::File { digest, manifest } => (Kind::File, manifest.size(), None, Some(*digest)),
            Form::Symlink(target) => (Kind::Symlink, 0, Some(target[..].into()), None),
        };
        let Attributes { mode, mtime } = self.attributes();
        let (version, conflict, deleted) = (None, false, false);
        Entry { path, kind, size, mode, mtime, target, version, digest, conflict, deleted }
    }

    /// The same, but for the attributes that are given.
    pub(crate) fn with(self, attributes: Attributes) -> Self {
        Self {
            mode: attributes.mode.map(|mode| mode & 0o7777).or(self.mode),
            mtime: attributes.mtime.map(|mtime| (mtime.s, mtime.nanos())).or(self.mtime),
            ..self
        }
    }

    /// A version, whose manifest's slots are `packs`.
    pub(crate) fn content(&self, packs: Vec<(PackId, u32)>) -> Content {
        let size = if let Form::File { manifest, .. } = &self.form { manifest.size() } else { 0 };
        Content::new(size, packs, self.encode())
    }
}

impl Form {
    /// Whether both stand for the same content, wherever its chunks lie.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Folder, Self::Folder) => true,
            (Self::File { digest, .. }, Self::File { digest: other, .. }) => digest == other,
            (Self::Symlink(target), Self::Symlink(other)) => target == other,
            _ => false,
        }
    }
}
