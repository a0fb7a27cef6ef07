//! Storing what a scan has queued, and recording each file's fingerprint in the index.

use std::{
    collections::{HashMap, HashSet},
    io,
    time::Duration,
};

use packmule_directory::{Item, NodeId, View};
use packmule_env::time::Instant;

use super::{
    hints::SETTLE,
    index::Row,
    job::{Job, Skipped},
    moves, prune,
    schedule::ReadSchedule,
    store::{self, Change, MAX_BYTES, Stored},
};
use crate::{
    api::{Error, ErrorKind, Problems, RawPath, Result},
    files::Written,
    local_file,
};

const MAX_CHANGES: usize = 4096;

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
        } else if change.found.is_file() && store::is_large(self.job, change.found.len()) {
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

    fn store_large(&mut self, change: Change) -> Result<()> {
        self.flush()?;
        let (job, path) = (self.job, change.path.clone());
        let is_known = !change.new || self.is_present(&path)?;
        if let Some(room) =
            store::room_to_try(job, self.skipped, &path, change.found.len(), is_known)
        {
            self.changes.push(change);
            match self.flush() {
                Err(error) if error.kind == ErrorKind::Full => self.skipped.refuse(&path, room),
                outcome => return outcome,
            }
        }
        self.skipped.add(job, &path, store::no_room(job, &path));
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
        self.job.retry_if_locked(path, &error);
        let shown = self.job.watch.settings.dir.join(path);
        self.skipped.add(
            self.job,
            path,
            Error::from(error).during(format_args!("cannot read {shown}")),
        );
    }

    pub(super) fn note_if_overdue(&mut self, path: &RawPath) {
        self.skipped.note_if_overdue(self.job, self.schedule, path);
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
        let stored = job.read(|view| {
            let mut find = job.finder();
            let stored = |change: &Change| stored_as(job, view, find(view, &change.path)?);
            changes.iter().map(stored).collect::<Result<Vec<_>>>()
        })?;
        let (mut intake, mut taken) = (job.intake()?, Vec::new());
        for (change, stored) in changes.iter().zip(stored) {
            let local = job.local(&change.path);
            let outcome = match change.found.is_file().then(|| local_file::open(&local)).transpose()
            {
                Err(error) => Err(error),
                Ok(file) => {
                    claimed |= write_claim()?;
                    store::take(job, &mut intake, change, file, stored)?
                }
            };
            job.check_wanted()?;
            match outcome {
                Ok(row) => taken.push((change, row)),
                Err(error) if local_file::is_torn(&error) => {
                    self.schedule.torn(&change.path, Instant::now());
                    self.note_if_overdue(&change.path);
                    job.check_again(&change.path, SETTLE);
                }
                Err(error) if prune::is_absence(&error) => {}
                Err(error) => self.unreadable(&change.path, error),
            }
        }
        let (stored, written) = intake.finish_listing()?;
        if taken.is_empty() && !claimed {
            return Ok(());
        }
        self.confirm(taken, stored.failed, &written)
    }

    /// Writes the rows of what is in the tree now.
    fn confirm(
        &mut self,
        taken: Vec<(&Change, Row)>,
        failed: Problems,
        written: &[Written],
    ) -> Result<()> {
        let (job, now) = (self.job, Instant::now());
        // The list of failures is capped. If it is incomplete, every file is read again.
        let doubtful = failed.count > failed.first.len() as u64;
        let refused = store::note_failures(job, self.skipped, failed);
        let written: HashMap<_, _> = written.iter().map(|it| (&it.path, it.version)).collect();
        let rows = job.watches.local.replica.read_blocking(|view| {
            let (mut find, mut rows) = (job.finder(), Vec::new());
            for (change, row) in
                taken.into_iter().filter(|(change, _)| !refused.contains(&change.path))
            {
                let Some(item) = find(view, &change.path)? else { continue };
                if row.fingerprint.is_none() {
                    job.check_again(&change.path, SETTLE);
                }
                if !change.new || local_file::is_recent(&change.found, Duration::from_secs(60)) {
                    self.schedule.stored(&change.path, now);
                }
                // Another device's version may have come since.
                let own = written.get(&job.in_tree(&change.path)).copied().flatten();
                let version = own.or(view.version(&item)?.map(|version| version.id));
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

/// How `item`, which has the path of a changed file, stands to that file.
fn stored_as(job: &Job, view: &View, item: Option<Item>) -> Result<Stored> {
    let mut stored = Stored { base: None, is_present: item.is_some(), takes_mode: true };
    if let Some(item) = item
        && let Some(row) = job.index.row(&item)?
    {
        // The index may not have this device's last write, if the agent crashed after it.
        let own = view.version(&item)?.filter(|version| version.device == view.device());
        stored.base = own.map(|version| version.id).or(row.version);
    }
    Ok(stored)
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
