//! From a path to one version of one rnode.

use std::time::Duration;

use packmule_bundle::{Hash, PackId};
use packmule_directory::{Item, Version, View, When};
use packmule_env::time::{Instant, sleep};

use super::{
    Files,
    description::{Description, Form},
    reading::{DEFAULT_WAIT, RETRY},
};
use crate::api::{Attributes, Entry, Error, ErrorKind, Get, Kind, RawPath, Result, Select};

/// The longest wait for an unknown path. It is probably mistyped, so it gets only the time that an
/// open contact needs to bring its entry.
const NEWS: Duration = Duration::from_secs(3);

/// A file, folder or symlink in one of its versions.
pub(crate) struct Found {
    pub(crate) item: Item,
    /// A folder has one only if attributes were stored for it.
    pub(crate) version: Option<Version>,
    /// It fails to open if its key has yet to arrive, or a later release wrote it.
    pub(crate) description: Result<Description>,
}

impl Found {
    pub(crate) fn new(view: &View, item: Item) -> Result<Self> {
        let version = view.version(&item)?;
        Ok(Self::of_version(view, item, version))
    }

    pub(crate) fn of_version(view: &View, item: Item, version: Option<Version>) -> Self {
        let description = match &version {
            Some(version) => Description::open(view, version),
            None if item.is_folder() => Ok(Description::new(Form::Folder, Attributes::default())),
            None => Err(Error::new(ErrorKind::NotFound, "its version has just been purged")),
        };
        let description = description.map_err(|error| error.during(RawPath::from(item.path())));
        Self { item, version, description }
    }

    pub(crate) fn path(&self) -> RawPath {
        self.item.path().into()
    }

    /// Equal for files of equal content, and for symlinks of equal target.
    pub(crate) fn digest(&self) -> Option<Hash> {
        digest_of(&self.description.as_ref().ok().filter(|_| !self.item.is_folder())?.form)
    }

    /// The length of a file, and 0 for anything else.
    pub(crate) fn size(&self) -> u64 {
        let is_link = self.description.as_ref().is_ok_and(|it| matches!(it.form, Form::Symlink(_)));
        self.version.as_ref().filter(|_| !is_link && !self.item.is_folder()).map_or(0, |it| it.size)
    }

    pub(crate) fn attributes(&self) -> Attributes {
        self.description.as_ref().map(Description::attributes).unwrap_or_default()
    }

    /// What it was made from, if it is the result of a job.
    pub(crate) fn origin(&self) -> Option<Hash> {
        self.description.as_ref().ok()?.origin()
    }

    /// Its packs, each with the bytes used of it.
    pub(crate) fn slots(&self) -> &[(PackId, u32)] {
        self.version.as_ref().map_or(&[], |version| &version.packs)
    }

    pub(crate) fn packs(&self) -> impl Iterator<Item = PackId> {
        self.slots().iter().map(|(pack, _)| *pack)
    }

    pub(crate) fn entry(&self) -> Entry {
        let description = self.description.as_ref().ok();
        let (kind, target, digest) = match description.map(|description| &description.form) {
            _ if self.item.is_folder() => (Kind::Folder, None, None),
            Some(Form::Symlink(target)) => (Kind::Symlink, Some(target[..].into()), None),
            Some(Form::File { digest, .. }) => (Kind::File, None, Some(*digest)),
            Some(Form::Folder) | None => (Kind::File, None, None),
        };
        let Attributes { mode, mtime } = self.attributes();
        Entry {
            path: self.path(),
            kind,
            size: self.size(),
            mode,
            mtime,
            target,
            version: self.version.as_ref().map(|version| version.id),
            digest,
            conflict: self.item.is_conflict(),
            deleted: self.item.is_deleted(),
            properties: description.and_then(Description::properties).unwrap_or_default(),
        }
    }
}

/// Stands for a symlink's target where a file has the digest of its content.
pub(crate) fn digest_of_target(target: &[u8]) -> Hash {
    Hash::derive("packmule symlink", &[target])
}

pub(super) fn digest_of(form: &Form) -> Option<Hash> {
    match form {
        Form::Folder => None,
        Form::File { digest, .. } => Some(*digest),
        Form::Symlink(target) => Some(digest_of_target(target)),
    }
}

pub(crate) fn find(view: &View, select: &Select) -> Result<Found> {
    let when = match select.at_ms {
        Some(time) => When::At(time),
        None if select.deleted || select.version.is_some() => When::WithDeleted,
        None => When::Now,
    };
    let path = select.path.as_bytes();
    let item = view.resolve(path, when);
    if matches!(item, Err(packmule_directory::Error::NotFound(_)))
        && !select.skip_unopened
        && let Some(folder) = view.unopened_on_way_to(path, when)?
    {
        return Err(Error::new(
            ErrorKind::NotYet,
            format!(
                "{} may be among the names in {} that cannot be opened yet; see `packmule status`",
                select.path,
                folder.shown()
            ),
        ));
    }
    let item = item.map_err(|error| match (Error::from(error), when) {
        (error, When::At(_)) if error.kind == ErrorKind::NotFound => Error::new(
            error.kind,
            error.message.replace("does not exist", "did not exist at that time"),
        ),
        (error, When::Now) if view.resolve(path, When::WithDeleted).is_ok() => Error::new(
            error.kind,
            format!("{error}; it was deleted, and `packmule undelete` brings it back"),
        ),
        (error, _) => error,
    })?;
    let Some(wanted) = select.version.as_deref().map(|id| id.trim().to_lowercase()) else {
        return Found::new(view, item);
    };
    if item.is_folder() {
        let message =
            format!("{} is a folder; for an earlier state of one, use --at", item.shown());
        return Err(Error::new(ErrorKind::IsAFolder, message));
    }
    let fits = |version: &Version| version.id.to_string().starts_with(&wanted);
    let fitting = view.versions(&item)?.filter(|version| version.as_ref().map_or(true, fits));
    let mut fitting = fitting.take(2).collect::<Result<Vec<_>, _>>()?;
    match fitting.len() {
        1 => Ok(Found::of_version(view, item, fitting.pop())),
        0 => Err(Error::new(
            ErrorKind::NotFound,
            format!("{} has no version {wanted}; see `packmule versions`", item.shown()),
        )),
        _ => Err(Error::invalid(format!(
            "{wanted:?} fits more than one version; give more of the id"
        ))),
    }
}

/// Refuses while the directory is still arriving, since a tree fetched then would look complete and
/// lack files.
fn find_in_whole(view: &View, select: &Select, has_source: bool) -> Result<Found> {
    if has_source && view.is_recovering() {
        let message = "this device is still taking in the team's directory; see `packmule status`, and try again";
        return Err(Error::new(ErrorKind::NotYet, message));
    }
    find(view, select)
}

/// Like [`find`], but waits for the directory and the keys to arrive. The time taken is subtracted
/// from the wait in `get`.
pub(crate) async fn find_patiently(files: &Files, get: &mut Get) -> Result<Found> {
    let (started, wait) = (Instant::now(), get.wait_s.map(Duration::from));
    loop {
        let select = get.select.clone();
        let has_source = files.peers.contacts.count() > 0 || files.cold.is_pulling();
        let look = move |view: &View| {
            Ok::<_, Error>((
                find_in_whole(view, &select, has_source),
                view.roster().devices().count(),
            ))
        };
        let (found, devices) = files.local.replica.read(look).await?;
        let trouble = found.as_ref().and_then(|found| found.description.as_ref()).err();
        let patience = match trouble.map(|error| error.kind) {
            Some(ErrorKind::NotYet) => wait.unwrap_or(DEFAULT_WAIT),
            Some(ErrorKind::NotFound) if devices > 1 => wait.unwrap_or_default().min(NEWS),
            _ => Duration::ZERO,
        };
        if started.elapsed() >= patience {
            get.wait_s = wait.map(|wait| wait.saturating_sub(started.elapsed()).into());
            return found;
        }
        sleep(RETRY).await;
    }
}
