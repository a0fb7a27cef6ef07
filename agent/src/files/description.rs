//! The part of a version that only its readers can decrypt.

use packmule_bundle::{DeviceId, Format, Hash, PackId};
use packmule_directory::{Content, Version, View};
use packmule_vault::Manifest;
use serde::{Deserialize, Serialize};

use crate::api::{Attributes, Entry, Error, Kind, Mtime, Properties, RawPath, Result};

/// The sealed part of a version.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Description {
    mode: Option<u32>,
    mtime: Option<(i64, u32)>,
    pub(crate) form: Form,
    /// The [`Login`] that wrote it, then the origin of a job's result, then its [`Properties`] or
    /// what a later release may store. Each may be absent. All but the first are kept while the
    /// content stays the same.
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

/// Starts an `extra` that has an origin.
const ORIGIN: u8 = 1;

/// Starts the [`Properties`] in an `extra`.
const PROPERTIES: u8 = b'P';

impl Format for Properties {
    const NAME: &'static str = "properties";
    const LIMIT: usize = Self::MAX_LEN + 8;
}

/// The longest target that Linux gives a symlink.
pub(super) const MAX_TARGET: usize = 4095;

/// The person for whom a device wrote a version. In `extra` it is this tag, the device, the length
/// of the name, and the name. The first release copies `extra` into the versions that it makes from
/// this one, so the name counts only in a version by that device.
#[derive(Clone)]
pub(crate) struct Login(DeviceId, String);

impl Login {
    const TAG: u8 = b'L';
    const MAX_LEN: usize = 64;

    pub(crate) fn new(device: DeviceId, name: &str) -> Result<Self> {
        if !(1..=Self::MAX_LEN).contains(&name.len()) {
            let limit = Self::MAX_LEN;
            return Err(Error::invalid(format!("the name of a login has 1 to {limit} bytes")));
        }
        Ok(Self(device, name.into()))
    }

    /// The login at the start of `extra`, and what follows it.
    fn split(extra: &[u8]) -> Option<(Self, &[u8])> {
        let (device, rest) = extra.strip_prefix(&[Self::TAG])?.split_first_chunk()?;
        let (len, rest) = rest.split_first()?;
        let (name, rest) = rest.split_at_checked(usize::from(*len))?;
        let login = Self::new(DeviceId::from_bytes(*device), str::from_utf8(name).ok()?).ok()?;
        Some((login, rest))
    }
}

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

    /// The name of the login that wrote `version`, if one did and this device can open it.
    pub(crate) fn login_of(view: &View, version: &Version) -> Option<String> {
        Self::open(view, version).ok()?.login(version.device)
    }

    pub(crate) fn login(&self, writer: DeviceId) -> Option<String> {
        Login::split(&self.extra).filter(|(login, _)| login.0 == writer).map(|(login, _)| login.1)
    }

    /// The same, as written by `login`, or else by the device's own user.
    pub(crate) fn by(self, login: Option<&Login>) -> Self {
        let mut extra = Vec::new();
        if let Some(Login(device, name)) = login {
            extra = [&[Login::TAG], &device.as_bytes()[..], &[name.len() as u8], name.as_bytes()]
                .concat();
        }
        extra.extend(self.after_login());
        Self { extra, ..self }
    }

    fn after_login(&self) -> &[u8] {
        Login::split(&self.extra).map_or(&self.extra[..], |(_, rest)| rest)
    }

    /// For the result of a job: a hash of its task and its input.
    pub(super) fn origin(&self) -> Option<Hash> {
        Some(Hash::from_bytes(*self.after_login().strip_prefix(&[ORIGIN])?.first_chunk()?))
    }

    pub(super) fn with_origin(self, origin: Hash) -> Self {
        Self { extra: [&[ORIGIN], &origin.as_bytes()[..]].concat(), ..self }
    }

    /// What follows the login and the origin.
    fn after_origin(&self) -> &[u8] {
        &self.after_login()[self.origin().map_or(0, |origin| 1 + origin.as_bytes().len())..]
    }

    pub(crate) fn properties(&self) -> Option<Properties> {
        Properties::decode(self.after_origin().strip_prefix(&[PROPERTIES])?).ok()
    }

    /// With `None`, they stay as they are.
    pub(crate) fn with_properties(mut self, properties: Option<&Properties>) -> Self {
        if let Some(properties) = properties {
            self.extra.truncate(self.extra.len() - self.after_origin().len());
            self.extra.extend([&[PROPERTIES], &properties.encode()[..]].concat());
        }
        self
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
        let properties = self.properties().unwrap_or_default();
        Entry {
            path,
            kind,
            size,
            mode,
            mtime,
            target,
            version,
            digest,
            conflict,
            deleted,
            properties,
        }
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
