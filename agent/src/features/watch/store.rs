//! Reading one changed file, folder or symlink into an intake, for either kind of watch.

use std::{collections::HashSet, io, path::Path, time::Duration};

use packmule_directory::VersionId;
use packmule_env::{
    fs::{self, File, Metadata},
    task,
    time::Instant,
};

use super::{
    index::Row,
    job::{Job, Skipped},
    source::{PrefixReader, ReadMode, UnchangedReader},
    volume::{self, Volume},
};
use crate::{
    api::{Attributes, Error, ErrorKind, Problems, RawPath, Result},
    files::{Base, Found, Intake},
    local_file::{
        self,
        sqlite::{self, CheckpointLock},
    },
};

/// The size of a batch, and so the most that is read again after a crash.
pub(super) const MAX_BYTES: u64 = 128 << 20;
/// A file this large is stored on its own, so that others still are if it finds no room.
const LARGE: u64 = 32 << 20;
/// When to retry a file that the tree refused. The cause may be a concurrent purge.
const REFUSED_RETRY: Duration = Duration::from_secs(5);

/// A file, folder or symlink that may differ from its backup.
pub(super) struct Change {
    pub(super) path: RawPath,
    pub(super) volume: Volume,
    pub(super) found: Metadata,
    pub(super) read_mode: ReadMode,
    /// Whether the index has no row for it.
    pub(super) new: bool,
    pub(super) mount: bool,
    /// Whether its content must be stored even if it is the same.
    pub(super) lost: bool,
}

/// How the tree stands to a [`Change`].
#[derive(Clone, Copy)]
pub(super) struct Stored {
    /// The version that the local file was when it last agreed with the tree.
    pub(super) base: Option<VersionId>,
    /// Whether the tree may have just this content already, so that it is worth comparing first.
    pub(super) is_present: bool,
    /// Whether the local mode replaces the one in the tree.
    pub(super) takes_mode: bool,
}

impl Stored {
    fn attributes(self, found: &Metadata) -> Attributes {
        let all = Attributes::of(found);
        Attributes::new(all.mode.filter(|_| self.takes_mode), all.mtime)
    }
}

pub(super) fn is_large<I>(job: &Job<I>, len: u64) -> bool {
    len >= LARGE || len >= LARGE / 32 && len >= job.watches.local.store.room() / 2
}

/// The room in reach, if a large file is worth a try. A failed try fills the disk for nothing, so
/// it is repeated only when there is more room. A file that `is_known` may need little of it.
pub(super) fn room_to_try<I>(
    job: &Job<I>,
    skipped: &Skipped,
    path: &RawPath,
    len: u64,
    is_known: bool,
) -> Option<u64> {
    let team = job.watches.peers.team();
    let others = team.devices().iter().filter(|device| device.id != team.me() && device.in_reach);
    let room = others.fold(job.watches.local.store.room(), |room, device| {
        room.saturating_add(device.free.unwrap_or(len))
    });
    let refused = skipped.refused(path).is_some_and(|then| room < then.saturating_add(len / 8));
    (!refused && (room > len / 2 || is_known)).then_some(room)
}

pub(super) fn no_room<I>(job: &Job<I>, path: &RawPath) -> Error {
    let shown = job.watch.settings.dir.join(path);
    let message = format!(
        "there is no room for {shown}; free some space, raise --quota, or bring another device in reach"
    );
    Error::new(ErrorKind::Full, message)
}

/// Lists what the tree refused, and gives those paths.
pub(super) fn note_failures<I>(
    job: &Job<I>,
    skipped: &mut Skipped,
    failed: Problems,
) -> HashSet<RawPath> {
    let mut refused = HashSet::new();
    for problem in failed.first {
        let path = problem.path.below(&job.top.path().into()).unwrap_or_default();
        if problem.error.kind == ErrorKind::Failed {
            job.check_again(&path, REFUSED_RETRY);
        }
        skipped.add(job, &path, problem.error);
        refused.insert(path);
    }
    refused
}

/// Hands one change to `intake`, and gives its row.
pub(super) fn take<I>(
    job: &Job<I>,
    intake: &mut Intake,
    change: &Change,
    file: Option<File>,
    stored: Stored,
) -> Result<io::Result<Row>> {
    let Change { path, volume, found, .. } = change;
    let local = &job.local(path);
    intake.base_on(Base::Version(stored.base));
    let (identity, fingerprint) = (Some(volume::identity(found)), Some(volume.fingerprint(found)));
    let row = Row { identity, fingerprint, mount: change.mount, ..Row::default() };
    let Some(file) = file else {
        if found.is_dir() {
            return intake.folder(path, Attributes::of(found)).map(|()| Ok(row));
        }
        return match fs::read_link(local) {
            Ok(target) => intake
                .symlink(path, &target.as_path().into(), Attributes::of(found))
                .map(|()| Ok(row)),
            Err(error) => Ok(Err(error)),
        };
    };
    let now = file.metadata()?;
    if sqlite::is_database(&file) {
        let (fingerprint, rests) = volume::database_fingerprint(volume, local, &now);
        let stored = take_database(job, intake, change, local, &file, stored)?;
        return Ok(stored.map(|()| Row {
            fingerprint: rests.then_some(fingerprint),
            database: true,
            ..row
        }));
    } else if change.read_mode == ReadMode::Growing || hides_writes(&file) {
        let stored = match PrefixReader::new(&file, now.len(), job) {
            Ok(prefix) => intake.file(path, stored.attributes(&now), job.meter(prefix))?,
            Err(error) => Err(error),
        };
        return Ok(stored.map(|()| Row { fingerprint: None, ..row }));
    } else if Some(volume.fingerprint(&now)) != fingerprint {
        return Ok(Err(local_file::torn()));
    }
    let closed = (change.read_mode == ReadMode::Closed).then_some((&*job.watch.hints, path));
    let content = || Ok(UnchangedReader::new(&file, &now, closed));
    let stored = take_content(job, intake, change, &now, Some(now.len()), stored, content)?;
    Ok(stored.map(|()| Row { fingerprint: fingerprint.filter(|_| closed.is_none()), ..row }))
}

fn take_database<I>(
    job: &Job<I>,
    intake: &mut Intake,
    change: &Change,
    local: &Path,
    file: &File,
    stored: Stored,
) -> Result<io::Result<()>> {
    let checkpoint_lock = CheckpointLock::new(local);
    let read = |intake: &mut Intake, is_present| {
        checkpoint_lock.take();
        let content = || sqlite::read(local, file);
        take_content(
            job,
            intake,
            change,
            &file.metadata()?,
            None,
            Stored { is_present, ..stored },
            content,
        )
    };
    let is_torn = |stored: &io::Result<()>| stored.as_ref().is_err_and(local_file::is_torn);
    let mut outcome = read(intake, stored.is_present && change.new)?;
    if is_torn(&outcome)
        && let Some(copy) = copy_database(job, local, file)
    {
        return intake.file(&change.path, stored.attributes(&file.metadata()?), job.meter(copy));
    }
    let (began, mut attempts) = (Instant::now(), 1);
    while is_torn(&outcome) && (attempts < 3 || began.elapsed() < sqlite::PATIENCE) {
        task::sleep_blocking(Duration::from_millis(1));
        (outcome, attempts) = (read(intake, false)?, attempts + 1);
    }
    Ok(outcome)
}

/// Copies one commit of a busy database to a temporary file in the home folder, if it can.
fn copy_database<I>(job: &Job<I>, local: &Path, file: &File) -> Option<File> {
    let (watches, watch) = (job.watches, job.watch);
    file.metadata().ok().filter(|found| found.len() <= watches.local.store.room())?;
    let copy = fs::tempfile_in(watches.local.home.path()).ok()?;
    sqlite::follow(local, file, &copy, || !watch.stop.is_cancelled()).ok().map(|()| copy)
}

/// Stores the content, unless the tree has the same content and attributes at this path. That
/// holds even if the stored packs are out of reach or under another policy.
fn take_content<I, R: io::Read>(
    job: &Job<I>,
    intake: &mut Intake,
    change: &Change,
    found: &Metadata,
    len: Option<u64>,
    stored: Stored,
    content: impl Fn() -> io::Result<R>,
) -> Result<io::Result<()>> {
    let (path, attributes) = (&change.path, Attributes::of(found));
    let entry = job.read(|view| {
        let item = if stored.is_present && !change.lost { job.finder()(view, path)? } else { None };
        item.map(|item| Ok(Found::new(view, item)?.entry())).transpose()
    })?;
    let alike = entry.filter(|it| {
        len.is_none_or(|len| len == it.size) && Attributes::new(it.mode, it.mtime) == attributes
    });
    if let Some(digest) = alike.and_then(|stored| stored.digest) {
        match content()
            .map_err(packmule_vault::Error::Source)
            .and_then(|source| packmule_vault::digest(job.meter(source)))
        {
            Ok(read) if read == digest => return Ok(Ok(())),
            Err(packmule_vault::Error::Source(error)) => return Ok(Err(error)),
            _ => {}
        }
    }
    match content() {
        Ok(source) => intake.file(path, stored.attributes(found), job.meter(source)),
        Err(error) => Ok(Err(error)),
    }
}

/// Windows need not change a file's times before its writer closes it, so only reading twice tells.
fn hides_writes(file: &fs::File) -> bool {
    cfg!(windows) && fs::has_writer(file).unwrap_or(false)
}
