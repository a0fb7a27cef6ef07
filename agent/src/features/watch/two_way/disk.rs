//! Changes to the local folder. A file is replaced or deleted only if it is just as the planner saw
//! it, and no program has it open. No symlink is followed.

use std::{
    cell::OnceCell,
    collections::HashSet,
    io,
    path::{Path, PathBuf},
    time::Duration,
};

use packmule_bundle::Hash;
use packmule_env::fs::{self, File, Lease, Metadata};

use super::{
    Job,
    compare::Seen,
    names,
    pass::Pass,
    plan::{Local, ancestors},
};
use crate::{
    api::{Attributes, Error, ErrorKind, Mtime, RawPath},
    client::place,
    features::watch::{
        hints::{Hint, SETTLE},
        source::UnchangedReader,
        volume::{self, Volume},
    },
    files::digest_of_target,
    local_file::{self, sqlite},
};

/// A file of up to this size is read again before it goes, in case a write left no trace.
const REREAD: u64 = 64 << 20;
/// No event tells that a reader has closed a file.
const BUSY_RETRY: Duration = Duration::from_secs(2);

/// Why a change was not made.
pub(super) enum Refusal {
    /// The path is no longer as it was seen.
    Changed,
    Open,
    /// It is a database with a journal, which SQLite would apply to whatever has its name.
    HasJournal,
    /// The disk cannot hold the name, or stores it as another.
    Name,
    Io(io::Error),
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{AlreadyExists, InvalidFilename, InvalidInput, NotFound, WouldBlock};
        match error.kind() {
            NotFound | AlreadyExists => Self::Changed,
            _ if local_file::is_torn(&error) => Self::Changed,
            WouldBlock => Self::Open,
            InvalidFilename | InvalidInput => Self::Name,
            _ => Self::Io(error),
        }
    }
}

impl Refusal {
    /// Some file systems say of a name that they cannot hold that it is not found.
    pub(super) fn of_new_name(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::NotFound { Self::Name } else { error.into() }
    }

    /// Tells the user that `path` could not be `done`, or has it tried again.
    pub(super) fn handle(self, pass: &mut Pass, path: &RawPath, done: &str) {
        let not_yet = |why| Error::new(ErrorKind::NotYet, why);
        match self {
            Self::Changed => pass.again(path, SETTLE),
            Self::Open => {
                pass.failed(path, done, not_yet("a program has it open; close it there"));
                pass.again(path, BUSY_RETRY);
            }
            Self::HasJournal => {
                let why = "it has an unfinished journal; open it in its program, and close it";
                pass.failed(path, done, not_yet(why));
            }
            Self::Name => {
                pass.skipped.refuse(path, 0);
                let why = "this disk cannot hold that name; rename it with `packmule mv`";
                pass.failed(path, done, Error::invalid(why));
            }
            Self::Io(error) => pass.failed(path, done, error),
        }
    }
}

type Outcome<T = ()> = Result<T, Refusal>;

/// `found`, with no digest.
pub(super) fn describe(volume: &Volume, local: &Path, found: &Metadata, database: bool) -> Local {
    let database = database && found.is_file();
    Local {
        folder: found.is_dir(),
        identity: volume::identity(found),
        fingerprint: Some(match database {
            true => volume::database_fingerprint(volume, local, found).0,
            false => volume.fingerprint(found),
        }),
        digest: None,
        mode: found.mode() & 0o7777,
        mtime: Mtime { s: found.mtime.seconds, ns: found.mtime.nanos },
        database,
        mount: false,
    }
}

/// The digest of a file or symlink that is still as `found`, and whether it is a database.
pub(super) fn digest(job: &Job, local: &Path, found: &Metadata) -> io::Result<(Hash, bool)> {
    if found.is_symlink() {
        return Ok((digest_of_target(RawPath::from(&*fs::read_link(local)?).as_bytes()), false));
    }
    let file = local_file::open(local)?;
    let database = sqlite::is_database(&file);
    let digest = match database {
        true => packmule_vault::digest(job.meter(sqlite::read(local, &file)?)),
        false => packmule_vault::digest(job.meter(UnchangedReader::new(&file, found, None))),
    };
    match digest {
        Ok(digest) if local_file::is_unchanged(&file, found)? => Ok((digest, database)),
        Err(packmule_vault::Error::Source(error)) => Err(error),
        _ => Err(local_file::torn()),
    }
}

/// Whether the content may be the same. A rename changes the ctime, so that is left out.
pub(super) fn is_alike(one: &Metadata, other: &Metadata) -> bool {
    (one.file_type, one.len, one.mtime) == (other.file_type, other.len, other.mtime)
}

/// Sets what is given, as far as the disk keeps it. A folder stays open to its owner, or nothing
/// more could be synced into it.
pub(super) fn set_attributes(local: &Path, found: &Metadata, new: Attributes) -> io::Result<()> {
    if found.is_symlink() {
        let (Some(folder), Some(name)) = (local.parent(), local.file_name()) else { return Ok(()) };
        return place::Folder::open(folder)?.set_link_time(name, new.mtime);
    }
    let new = match found.is_dir() {
        true => Attributes::new(new.mode.map(|mode| mode | 0o700), None),
        false => new,
    };
    let old = Attributes::of(found);
    let (mode, mtime) =
        (new.mode.filter(|_| new.mode != old.mode), new.mtime.filter(|_| new.mtime != old.mtime));
    let file = File::options().read(true).no_follow(true).open(local)?;
    match local_file::is_unchanged(&file, found)? || found.is_dir() {
        true => place::set(&file, Attributes::new(mode, mtime)),
        false => Err(local_file::torn()),
    }
}

/// Makes changes in one round.
pub(super) struct Disk<'a> {
    job: &'a Job<'a>,
    /// A folder that has no symlink and no gap on the way to it.
    ready: RawPath,
    /// The files that programs have open, where the kernel cannot say it of one file.
    open: OnceCell<HashSet<PathBuf>>,
}

impl<'a> Disk<'a> {
    pub(super) fn new(job: &'a Job<'a>) -> Self {
        Self { job, ready: RawPath::default(), open: OnceCell::new() }
    }

    /// Makes the folders above `path`, as far as they are missing.
    pub(super) fn make_parents(&mut self, path: &RawPath) -> io::Result<()> {
        if self.ready == path.parent() {
            return Ok(());
        }
        for folder in Vec::from_iter(ancestors(path)).iter().rev().map(|it| self.job.local(it)) {
            match fs::symlink_metadata(&folder) {
                Ok(found) if found.is_dir() => {}
                Ok(_) => return Err(io::ErrorKind::NotADirectory.into()),
                Err(_) => fs::create_dir(folder)?,
            }
        }
        self.ready = path.parent();
        Ok(())
    }

    /// Fails unless the file at `path` is as it was `seen`, and no program has it open. While the
    /// result lives, a program that opens it has to wait.
    pub(super) fn lock(&self, path: &RawPath, seen: &Seen) -> Outcome<Option<Lease>> {
        let (local, before) =
            (self.job.local(path), seen.metadata.as_ref().ok_or(Refusal::Changed)?);
        let mut lease = None;
        if before.is_file() {
            let file = local_file::open(&local)?;
            if sqlite::is_database(&file) && sqlite::has_journal(&local) {
                return Err(Refusal::HasJournal);
            }
            // Only Windows asks the server of a share.
            let can_tell = cfg!(windows) || seen.volume.why_events_are_missed().is_none();
            match can_tell.then(|| Lease::take(file)) {
                Some(Ok(taken)) => lease = Some(taken),
                Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                    return Err(Refusal::Open);
                }
                _ if self.open.get_or_init(fs::open_files).contains(&local) => {
                    return Err(Refusal::Open);
                }
                _ => {}
            }
        }
        let now = fs::symlink_metadata(&local)?;
        let is_same = match before.is_dir() {
            true => volume::identity(&now) == volume::identity(before),
            false => seen.volume.fingerprint(&now) == seen.volume.fingerprint(before),
        };
        if is_same { Ok(lease) } else { Err(Refusal::Changed) }
    }

    /// Deletes the file at `path`, or puts the file `incoming` in its place.
    pub(super) fn displace(&self, path: &RawPath, seen: &Seen, incoming: Option<&Path>) -> Outcome {
        let (job, local) = (self.job, self.job.local(path));
        let (before, known) = seen.metadata.as_ref().zip(seen.row.local).ok_or(Refusal::Changed)?;
        if (before.len() <= REREAD || !seen.volume.keeps_inodes())
            && Some(digest(job, &local, before)?.0) != known.digest
        {
            let hint = Hint { written: true, ..Hint::default() };
            job.watch.hints.event(path.clone(), hint);
            return Err(Refusal::Changed);
        }
        let lease = self.lock(path, seen)?;
        // The file is first taken from its name, so that what is checked last is what is deleted.
        let (old, placed) = match incoming
            .map(|incoming| (incoming, fs::exchange(incoming, &local)))
        {
            Some((incoming, Ok(()))) => (incoming.to_owned(), Ok(())),
            Some((_, Err(error))) if error.kind() != io::ErrorKind::Unsupported => {
                return Err(error.into());
            }
            _ => {
                let old = job.local(&names::staging(path));
                fs::rename_no_replace(&local, &old)?;
                (old, incoming.map_or(Ok(()), |incoming| fs::rename_no_replace(incoming, &local)))
            }
        };
        let is_same = |now: Metadata| {
            is_alike(&now, before) && (now.ino() == before.ino() || !seen.volume.keeps_inodes())
        };
        let is_untouched = fs::symlink_metadata(&old).is_ok_and(is_same)
            && lease.is_none_or(|lease| !lease.is_wanted_by_writer());
        if is_untouched && placed.is_ok() {
            // One that stays is removed by the next scan.
            _ = fs::remove_file(&old);
            return Ok(());
        }
        let roster = job.watches.local.replica.roster();
        let aside = job.local(&names::aside(path, &roster.user_name(job.watches.local.user)));
        fs::rename_no_replace(&old, &local).or_else(|_| fs::rename_no_replace(&old, aside))?;
        // With a new file in place, the old one has become a conflict copy.
        if incoming.is_some() { Ok(placed?) } else { Err(Refusal::Changed) }
    }

    /// Moves the file or folder at `from`, and replaces nothing.
    pub(super) fn rename(&mut self, from: &RawPath, seen: &Seen, to: &RawPath) -> Outcome {
        let (old, new) = (self.job.local(from), self.job.local(to));
        let _lease = self.lock(from, seen)?;
        self.make_parents(to)?;
        self.ready = RawPath::default();
        match fs::rename_no_replace(&old, &new) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                // Either the name is taken, or the disk ignores case and only that is changed.
                if self.is_listed(to)? {
                    return Err(Refusal::Changed);
                }
                let [old_id, new_id] =
                    [&old, &new].map(|it| fs::symlink_metadata(it).map(|it| it.ino()));
                let is_same = old_id? == new_id? || fold_case(from) == fold_case(to);
                let between = self.job.local(&names::aside(from, "renamed"));
                if !is_same {
                    return Err(Refusal::Name);
                }
                fs::rename_no_replace(&old, &between)?;
                fs::rename_no_replace(&between, &new)
                    .inspect_err(|_| _ = fs::rename_no_replace(&between, &old))?;
            }
            renamed => renamed?,
        }
        // Only such volumes store a name as another, and a listing for each move is slow.
        if !seen.volume.keeps_inodes()
            && !self.is_listed(to)?
            && fs::rename_no_replace(&new, &old).is_ok()
        {
            return Err(Refusal::Name);
        }
        Ok(())
    }

    /// Whether the disk has exactly this name.
    pub(super) fn is_listed(&self, path: &RawPath) -> io::Result<bool> {
        let names = place::list(&self.job.local(&path.parent()))?;
        Ok(place::is_among(&names, path.name()))
    }
}

fn fold_case(path: &RawPath) -> String {
    fs::names::fold(path.as_bytes())
}
