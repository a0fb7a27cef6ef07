//! Storing what a scan has queued, and recording each file's fingerprint in the index.

use std::{collections::HashSet, io, path::Path, time::Duration};

use packmule_directory::{Item, NodeId};
use packmule_env::{
    fs::{self, File, Metadata},
    task,
    time::Instant,
};

use super::{
    hints::{Hint, SETTLE},
    index::Row,
    job::{Job, Skipped},
    moves, prune,
    schedule::ReadSchedule,
    source::{self, PrefixReader, ReadMode, UnchangedReader},
    sqlite::{self, CheckpointLock},
    volume::{self, Volume},
};
use crate::{
    api::{Attributes, Error, ErrorKind, Put, RawPath, Result},
    files::{Found, Intake},
};

const MAX_CHANGES: usize = 4096;
/// The size of a batch, and so the most that is read again after a crash.
const MAX_BYTES: u64 = 128 << 20;
/// A file this large is stored on its own, so that others still are if it finds no room.
const LARGE: u64 = 32 << 20;
/// How long a busy database is tried before the rest gets its turn.
const DATABASE_PATIENCE: Duration = Duration::from_secs(1);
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

pub(super) struct Batch<'a> {
    job: &'a Job<'a>,
    pub(super) schedule: &'a mut ReadSchedule,
    pub(super) skipped: &'a mut Skipped,
    moves: Vec<(NodeId, RawPath)>,
    changes: Vec<Change>,
    queued: HashSet<RawPath>,
    bytes: u64,
}

impl<'a> Batch<'a> {
    pub(super) fn new(
        job: &'a Job<'a>,
        schedule: &'a mut ReadSchedule,
        skipped: &'a mut Skipped,
    ) -> Self {
        Self {
            job,
            schedule,
            skipped,
            moves: Vec::new(),
            changes: Vec::new(),
            queued: HashSet::new(),
            bytes: 0,
        }
    }

    pub(super) fn push_move(&mut self, origin: &Item, to: RawPath) -> Result<()> {
        self.moves.extend(origin.nodes().first().map(|&node| (node, to)));
        if self.moves.len() >= MAX_CHANGES { self.flush() } else { Ok(()) }
    }

    pub(super) fn push(&mut self, change: Change) -> Result<()> {
        if !self.queued.insert(change.path.clone()) {
            return Ok(());
        } else if change.found.is_file() && self.is_large(change.found.len()) {
            return self.store_large(change);
        }
        self.bytes += change.found.len();
        self.changes.push(change);
        if self.changes.len() < MAX_CHANGES && self.bytes < MAX_BYTES {
            Ok(())
        } else {
            self.flush()
        }
    }

    fn is_large(&self, len: u64) -> bool {
        len >= LARGE || len >= LARGE / 32 && len >= self.job.watches.local.store.room() / 2
    }

    /// A failed try fills the disk for nothing, so it is repeated only when there is more room.
    fn store_large(&mut self, change: Change) -> Result<()> {
        self.flush()?;
        let (path, len, team) =
            (change.path.clone(), change.found.len(), self.job.watches.peers.team());
        let others =
            team.devices().iter().filter(|device| device.id != team.me() && device.in_reach);
        let room = others.fold(self.job.watches.local.store.room(), |room, device| {
            room.saturating_add(device.free.unwrap_or(len))
        });
        let refused =
            self.skipped.refused(&path).is_some_and(|then| room < then.saturating_add(len / 8));
        if !refused && (room > len / 2 || !change.new || self.is_present(&path)?) {
            self.changes.push(change);
            match self.flush() {
                Err(error) if error.kind == ErrorKind::Full => self.skipped.refuse(&path, room),
                outcome => return outcome,
            }
        }
        let shown = self.job.watch.settings.dir.join(&path);
        let message = format!(
            "there is no room for {shown}; free some space, raise --quota, or bring another device in reach"
        );
        self.skipped.add(self.job, &path, Error::new(ErrorKind::Full, message));
        Ok(())
    }

    fn is_present(&self, path: &RawPath) -> Result<bool> {
        self.job
            .watches
            .local
            .replica
            .read_blocking(|view| Ok(self.job.finder()(view, path)?.is_some()))
    }

    pub(super) fn unreadable(&mut self, path: &RawPath, error: io::Error) {
        let shown = self.job.watch.settings.dir.join(path);
        self.skipped.add(
            self.job,
            path,
            Error::from(error).during(format_args!("cannot read {shown}")),
        );
    }

    pub(super) fn note_if_overdue(&mut self, path: &RawPath) {
        if self.schedule.is_overdue(path) {
            let shown = self.job.watch.settings.dir.join(path);
            let message =
                format!("{shown} keeps being rewritten; it is stored as soon as it rests");
            self.skipped.add(self.job, path, Error::new(ErrorKind::NotYet, message));
        }
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        let (began, outcome) = (Instant::now(), self.store());
        self.job.storing.set(self.job.storing.get() + began.elapsed());
        outcome
    }

    fn store(&mut self) -> Result<()> {
        let (job, moves, changes) =
            (self.job, std::mem::take(&mut self.moves), std::mem::take(&mut self.changes));
        (self.bytes, self.queued) = Default::default();
        if moves.is_empty() && changes.is_empty() {
            return Ok(());
        }
        job.check_present()?;
        adopt_claimed(job)?;
        let new: Vec<_> =
            changes.iter().filter(|change| change.new).map(|change| change.path.clone()).collect();
        let present = job.watches.local.replica.read_blocking(|view| {
            let mut find = job.finder();
            changes
                .iter()
                .map(|change| Ok(find(view, &change.path)?.is_some()))
                .collect::<Result<Vec<_>>>()
        })?;
        // The claim is written only once a file has opened. Otherwise an unreadable file would cost
        // a write at every scan.
        let mut claim = Some(new).filter(|new| !new.is_empty());
        let mut write_claim =
            || claim.take().map_or(Ok(false), |new| job.index.claim(new).map(|()| true));
        let mut claimed = false;
        if !moves.is_empty() {
            claimed |= write_claim()?;
            job.watches.local.replica.edit_blocking(|editor| {
                moves
                    .iter()
                    .try_for_each(|(node, to)| moves::apply(job, editor, *node, to).map(drop))
            })?;
        }
        let put = Put {
            path: job.top.path().into(),
            storage: job.watch.settings.storage.clone(),
            acl: None,
        };
        let (mut intake, mut taken) =
            (Intake::new(&job.watches.files, &put)?.into_existing(job.target.clone()), Vec::new());
        let moved: HashSet<_> = moves.iter().map(|(_, to)| to).collect();
        for (change, present) in changes.iter().zip(present) {
            let local = job.local(&change.path);
            let outcome = match change.found.is_file().then(|| source::open(&local)).transpose() {
                Err(error) => Err(error),
                Ok(file) => {
                    claimed |= write_claim()?;
                    self.take(
                        &mut intake,
                        change,
                        &local,
                        file,
                        present || moved.contains(&change.path),
                    )?
                }
            };
            job.check_wanted()?;
            match outcome {
                Ok(row) => taken.push((change, row)),
                Err(error) if source::is_torn(&error) => {
                    self.schedule.torn(&change.path, Instant::now());
                    self.note_if_overdue(&change.path);
                    self.again(&change.path, SETTLE);
                }
                Err(error) if prune::is_absence(&error) => {}
                Err(error) => self.unreadable(&change.path, error),
            }
        }
        let failed = intake.finish()?.failed;
        if taken.is_empty() && !claimed {
            return Ok(());
        }
        self.confirm(taken, failed)
    }

    fn again(&self, path: &RawPath, after: Duration) {
        self.job.watch.hints.again(
            path.clone(),
            Hint { written: true, ..Hint::default() },
            Instant::now() + after,
        );
    }

    /// Hands one change to `intake`, and gives its row.
    fn take(
        &self,
        intake: &mut Intake,
        change: &Change,
        local: &Path,
        file: Option<File>,
        present: bool,
    ) -> Result<io::Result<Row>> {
        let Change { path, volume, found, .. } = change;
        let (identity, fingerprint) =
            (Some(volume::identity(found)), Some(volume.fingerprint(found)));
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
        let (job, now) = (self.job, file.metadata()?);
        if sqlite::is_database(&file) {
            let (fingerprint, rests) = sqlite::fingerprint(volume, local, &now);
            let stored = self.take_database(intake, change, local, &file, present)?;
            return Ok(stored.map(|()| Row {
                fingerprint: rests.then_some(fingerprint),
                database: true,
                ..row
            }));
        } else if change.read_mode == ReadMode::Growing {
            let stored = match PrefixReader::new(&file, now.len(), job) {
                Ok(prefix) => intake.file(path, Attributes::of(&now), job.meter(prefix))?,
                Err(error) => Err(error),
            };
            return Ok(stored.map(|()| Row { fingerprint: None, ..row }));
        } else if Some(volume.fingerprint(&now)) != fingerprint {
            return Ok(Err(source::torn()));
        }
        let closed = (change.read_mode == ReadMode::Closed).then_some((&*job.watch.hints, path));
        let content = || Ok(UnchangedReader::new(&file, &now, closed));
        let stored = self.take_content(intake, change, &now, Some(now.len()), present, content)?;
        Ok(stored.map(|()| Row { fingerprint: fingerprint.filter(|_| closed.is_none()), ..row }))
    }

    fn take_database(
        &self,
        intake: &mut Intake,
        change: &Change,
        local: &Path,
        file: &File,
        present: bool,
    ) -> Result<io::Result<()>> {
        let checkpoint_lock = CheckpointLock::new(local);
        let read = |intake: &mut Intake, known| {
            checkpoint_lock.take();
            let content = || sqlite::read(local, file);
            self.take_content(intake, change, &file.metadata()?, None, known, content)
        };
        let is_torn = |stored: &io::Result<()>| stored.as_ref().is_err_and(source::is_torn);
        let mut stored = read(intake, present && change.new)?;
        if is_torn(&stored)
            && let Some(copy) = self.copy_database(local, file)
        {
            return intake.file(
                &change.path,
                Attributes::of(&file.metadata()?),
                self.job.meter(copy),
            );
        }
        let (began, mut attempts) = (Instant::now(), 1);
        while is_torn(&stored) && (attempts < 3 || began.elapsed() < DATABASE_PATIENCE) {
            task::sleep_blocking(Duration::from_millis(1));
            (stored, attempts) = (read(intake, false)?, attempts + 1);
        }
        Ok(stored)
    }

    /// Copies one commit of a busy database to a temporary file in the home folder, if it can.
    fn copy_database(&self, local: &Path, file: &File) -> Option<File> {
        let (watches, watch) = (self.job.watches, self.job.watch);
        file.metadata().ok().filter(|found| found.len() <= watches.local.store.room())?;
        let copy = fs::tempfile_in(watches.local.home.path()).ok()?;
        sqlite::follow(local, file, &copy, || !watch.stop.is_cancelled()).ok().map(|()| copy)
    }

    /// Stores the content, unless the tree has the same content and attributes at this path. That
    /// holds even if the stored packs are out of reach or under another policy.
    fn take_content<R: io::Read>(
        &self,
        intake: &mut Intake,
        change: &Change,
        found: &Metadata,
        len: Option<u64>,
        present: bool,
        content: impl Fn() -> io::Result<R>,
    ) -> Result<io::Result<()>> {
        let (job, path, attributes) = (self.job, &change.path, Attributes::of(found));
        let stored = job.watches.local.replica.read_blocking(|view| {
            let item = if present && !change.lost { job.finder()(view, path)? } else { None };
            item.map(|item| Ok(Found::new(view, item)?.entry())).transpose()
        })?;
        let alike = stored.filter(|it| {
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
            Ok(source) => intake.file(path, attributes, job.meter(source)),
            Err(error) => Ok(Err(error)),
        }
    }

    /// Writes the rows of what is in the tree now.
    fn confirm(&mut self, taken: Vec<(&Change, Row)>, failed: crate::api::Problems) -> Result<()> {
        let (job, now) = (self.job, Instant::now());
        // The list of failures is capped. If it is incomplete, every file is read again.
        let doubtful = failed.count > failed.first.len() as u64;
        let mut refused = HashSet::new();
        for problem in failed.first {
            let path = problem.path.below(&job.top.path().into()).unwrap_or_default();
            if problem.error.kind == ErrorKind::Failed {
                self.again(&path, REFUSED_RETRY);
            }
            self.skipped.add(job, &path, problem.error);
            refused.insert(path);
        }
        let rows = job.watches.local.replica.read_blocking(|view| {
            let (mut find, mut rows) = (job.finder(), Vec::new());
            for (change, row) in
                taken.into_iter().filter(|(change, _)| !refused.contains(&change.path))
            {
                let Some(item) = find(view, &change.path)? else { continue };
                if row.fingerprint.is_none() {
                    self.again(&change.path, SETTLE);
                }
                if !change.new || volume::is_recent(&change.found, Duration::from_secs(60)) {
                    self.schedule.stored(&change.path, now);
                }
                let version = view.version(&item)?.map(|version| version.id);
                rows.push((
                    item,
                    Some(Row {
                        version,
                        fingerprint: row.fingerprint.filter(|_| !doubtful),
                        ..row
                    }),
                ));
            }
            Ok(rows)
        })?;
        job.index.write(&rows)
    }
}

/// Marks the files that an interrupted batch wrote as written by this watch, so that the watch may
/// later delete them.
pub(super) fn adopt_claimed(job: &Job) -> Result<()> {
    let Some(paths) = job.index.claimed()? else { return Ok(()) };
    let rows = job.watches.local.replica.read_blocking(|view| {
        let (mut find, mut rows) = (job.finder(), Vec::new());
        for path in &paths {
            if let Some(item) = find(view, path)?
                && job.index.row(&item)?.is_none()
            {
                rows.push((item, Some(Row::default())));
            }
        }
        Ok(rows)
    })?;
    job.index.write(&rows)
}
