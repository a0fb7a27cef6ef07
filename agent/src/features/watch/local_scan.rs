//! Scanning the local folder, and queueing what is new, changed or moved. It reads no content.

use std::{
    collections::{BTreeMap, HashSet},
    io,
    path::Path,
};

use packmule_directory::Item;
use packmule_env::{
    fs::{self, Metadata, ReadDir},
    time::Instant,
};

use super::{
    batch::Batch,
    events::Events,
    hints::{Hint, SETTLE},
    index::Row,
    job::{self, Job, OwnFolders},
    lost::LostPacks,
    moves,
    prune::{self, Removal},
    rules::{self, Rules},
    source::ReadMode,
    store::Change,
    volume::{self, Volume},
};
use crate::{
    api::{Error, RawPath, Result},
    local_file::sqlite,
};

/// Names that are sorted at a time. In order, files lie in their packs as a restore reads them.
const RUN: usize = 16_384;

/// A local folder that is being scanned.
#[derive(Clone)]
struct Level {
    path: RawPath,
    /// `None` until the tree has it.
    item: Option<Item>,
    rules: Rules,
    volume: Volume,
    /// Whether it is new at this path, so that all of it must be scanned.
    fresh: bool,
}

pub(super) struct LocalScan<'a> {
    job: &'a Job<'a>,
    hints: &'a BTreeMap<RawPath, Hint>,
    events: &'a mut Events,
    batch: Batch<'a>,
    own: OwnFolders,
    lost: LostPacks,
}

impl<'a> LocalScan<'a> {
    pub(super) fn new(
        job: &'a Job<'a>,
        hints: &'a BTreeMap<RawPath, Hint>,
        events: &'a mut Events,
        batch: Batch<'a>,
    ) -> Self {
        let (own, lost) = (OwnFolders::of(&job.watches.local), LostPacks::default());
        Self { job, hints, events, batch, own, lost }
    }

    /// Checks each hinted path and the folders above it. Gives the folders that it scanned in full.
    pub(super) fn run(mut self, volume: &Volume) -> Result<HashSet<RawPath>> {
        let (job, top) = (self.job, RawPath::default());
        // A folder that could not be entered may be open now.
        let deep = self
            .hints
            .iter()
            .filter(|(path, hint)| self.batch.skipped.clear(path, hint.deep) || hint.deep);
        let deep: HashSet<_> = deep.map(|(path, _)| path).collect();
        let above = Level {
            path: top.clone(),
            item: None,
            rules: Rules::default(),
            volume: volume.clone(),
            fresh: false,
        };
        let (found, row) = (fs::metadata(job.local(&top))?, job.index.row(&job.top)?);
        self.events.note_gap(volume.why_events_are_missed());
        let mut levels =
            vec![self.enter(&above, top, &found, Some((job.top.clone(), row)), false)?];
        let mut scanned = HashSet::new();
        for path in self.hints.keys() {
            while levels
                .pop_if(|level| !level.path.is_empty() && path.below(&level.path).is_none())
                .is_some()
            {}
            while let Some(level) = levels.last().filter(|level| !scanned.contains(&level.path)) {
                if level.fresh || deep.contains(&level.path) {
                    scanned.insert(level.path.clone());
                    self.scan(level.clone())?;
                    break;
                }
                let rest = if level.path.is_empty() {
                    path.clone()
                } else {
                    path.below(&level.path).unwrap_or_default()
                };
                let Some(name) = rest.names().next() else { break };
                let Some(next) = self.entry(level, name)? else { break };
                levels.push(next);
            }
        }
        self.batch.flush()?;
        Ok(scanned)
    }

    fn scan(&mut self, top: Level) -> Result<()> {
        let mut open: Vec<(Level, ReadDir, Vec<RawPath>)> = Vec::new();
        let mut next = Some(top);
        loop {
            if let Some(level) = next.take() {
                let local = self.job.local(&level.path);
                self.events.watch(&local);
                match fs::read_dir(&local) {
                    Ok(entries) => open.push((level, entries, Vec::new())),
                    Err(error) => self.unreadable(&level.path, error),
                }
            }
            let Some((level, entries, names)) = open.last_mut() else { return Ok(()) };
            if names.is_empty() {
                let run = entries.take(RUN).map(|entry| Ok(entry?.file_name()));
                match run.collect::<io::Result<Vec<_>>>() {
                    Ok(run) => {
                        for name in run.iter().filter(|name| !fs::names::is_reachable(name)) {
                            self.skip(&level.path.join(name.as_encoded_bytes()), job::UNREACHABLE);
                        }
                        *names = run.into_iter().map(Into::into).collect();
                    }
                    Err(error) => self.unreadable(&level.path, error),
                }
                names.sort_unstable_by(|one, other| other.cmp(one));
            }
            match names.pop() {
                Some(name) => next = self.entry(level, name.as_bytes())?,
                None => _ = open.pop(),
            }
        }
    }

    fn unreadable(&mut self, path: &RawPath, error: io::Error) {
        if !prune::is_absence(&error) {
            self.batch.unreadable(path, error);
        }
    }

    fn skip(&mut self, path: &RawPath, why: impl std::fmt::Display) {
        let error = Error::invalid(format!("{} {why}", self.job.watch.settings.dir.join(path)));
        self.batch.skipped.add(self.job, path, error);
    }

    /// Looks at one name, and gives its level if it is a folder to go into.
    fn entry(&mut self, level: &Level, name: &[u8]) -> Result<Option<Level>> {
        let (job, path) = (self.job, level.path.join(name));
        job.check_wanted()?;
        let local = job.local(&path);
        let found = match fs::symlink_metadata(&local) {
            Ok(found) if level.rules.ignores(&local, found.is_dir()) => return Ok(None),
            Ok(found) => found,
            Err(error) => {
                self.unreadable(&path, error);
                return Ok(None);
            }
        };
        if let Some(what) = job::special_kind(&found) {
            self.skip(&path, format_args!("is a {what}, which has no content to store"));
            return Ok(None);
        }
        let look_up = || {
            Ok::<_, Error>(
                level.item.as_ref().map(|folder| job.child(folder, name)).transpose()?.flatten(),
            )
        };
        let mut known = look_up()?;
        if let Some((other, _)) = known.take_if(|(item, _)| item.is_folder() != found.is_dir()) {
            let mut removal = Removal::new(job);
            removal.add(other)?;
            removal.finish()?;
            if let Some((other, _)) = look_up()? {
                self.skip(
                    &path,
                    format_args!(
                        "is not the same kind of thing as {}; `packmule rm` that",
                        other.shown()
                    ),
                );
                return Ok(None);
            }
        }
        if let Some((other, None)) = &known
            && job.is_foreign_and_open(other)?
        {
            self.skip(&path, job::foreign_and_open(other));
            return Ok(None);
        }
        if !found.is_dir() {
            return self.file(level, path, &local, &found, known).map(|()| None);
        }
        let mount = fs::is_mount_point(&local, &found);
        if let Some(why) = self.reason_to_skip(&local, &found, mount, known.as_ref())? {
            self.skip(&path, why);
            return Ok(None);
        }
        let row = known.as_ref().and_then(|(_, row)| *row);
        let mut moved = false;
        if row.is_none_or(|row| row.identity != Some(volume::identity(&found)))
            && (known.is_none() || row.is_some())
            && let Some(origin) = moves::origin(job, &path, &found)?
        {
            // The flush puts the folders above it in the tree and in the index.
            self.batch.flush()?;
            moves::folder(job, &origin, &path, known.as_ref().map(|(item, _)| item))?;
            let item = job.watches.local.replica.read_blocking(|view| job.finder()(view, &path))?;
            known = item
                .map(|item| Ok::<_, Error>((item.clone(), job.index.row(&item)?)))
                .transpose()?;
            moved = true;
        }
        match self.enter(level, path.clone(), &found, known, mount) {
            Ok(level) => Ok(Some(Level { fresh: level.fresh || moved, ..level })),
            Err(EnterError::Rules(error)) => {
                self.batch.skipped.add(job, &path, error);
                Ok(None)
            }
            Err(EnterError::Pass(error)) => Err(error),
        }
    }

    /// Why a folder must not be entered, if it must not.
    fn reason_to_skip(
        &self,
        local: &Path,
        found: &Metadata,
        mount: bool,
        known: Option<&(Item, Option<Row>)>,
    ) -> Result<Option<String>> {
        let foreign = || mount.then(|| Volume::of(local).is_not_storage()).flatten();
        if let Some(what) = self.own.describe(found).or_else(foreign) {
            return Ok(Some(format!("is {what}, which is never backed up")));
        }
        let Some((item, Some(row))) = known else { return Ok(None) };
        let same = mount && row.identity == Some(volume::identity(found));
        Ok((row.mount && !same && !self.job.resembles(item)?).then(|| {
            format!(
                "is not the drive that was mounted there; mount that, or `packmule rm -r` {}",
                item.shown()
            )
        }))
    }

    fn enter(
        &mut self,
        above: &Level,
        path: RawPath,
        found: &Metadata,
        known: Option<(Item, Option<Row>)>,
        mount: bool,
    ) -> Result<Level, EnterError> {
        let local = self.job.local(&path);
        let (rules, flaw) = above.rules.enter(&local).map_err(EnterError::Rules)?;
        if let Some(flaw) = flaw {
            self.batch.skipped.add(self.job, &path.join(rules::FILE), flaw);
        }
        let volume = if mount { Volume::of(&local) } else { above.volume.clone() };
        self.events.note_gap(volume.why_events_are_missed());
        let (item, row) = known.map_or((None, None), |(item, row)| (Some(item), row));
        let fresh = row
            .is_none_or(|row| row.identity != Some(volume::identity(found)) || row.mount != mount);
        let changed = row.is_some_and(|row| row.fingerprint != Some(volume.fingerprint(found)));
        if fresh || changed && !self.is_held(&path, Hint::default()) {
            let change = Change {
                path: path.clone(),
                volume: volume.clone(),
                found: found.clone(),
                read_mode: ReadMode::AtRest,
                new: row.is_none(),
                mount,
                lost: false,
            };
            self.batch.push(change).map_err(EnterError::Pass)?;
        }
        Ok(Level { path, item, rules, volume, fresh })
    }

    fn file(
        &mut self,
        level: &Level,
        path: RawPath,
        local: &Path,
        found: &Metadata,
        known: Option<(Item, Option<Row>)>,
    ) -> Result<()> {
        let (job, hint) = (self.job, self.hints.get(&path).copied().unwrap_or_default());
        if found.is_file() && sqlite::is_side_file(local) {
            return Ok(());
        }
        let (row, mut lost) = (known.as_ref().and_then(|(_, row)| *row), false);
        if let Some((item, Some(row))) = &known {
            // SQLite opens a database for writing even to read it, so `hint.written` means nothing.
            let same = match row.database {
                true => {
                    row.fingerprint
                        == Some(volume::database_fingerprint(&level.volume, local, found).0)
                }
                false => row.fingerprint == Some(level.volume.fingerprint(found)) && !hint.written,
            };
            lost = job.read(|view| self.lost.covers(&job.watches.local, view, item))?;
            if same && !lost {
                return Ok(());
            }
        } else if known.is_none()
            && let Some(origin) = moves::origin(job, &path, found)?
        {
            self.batch.push_move(&origin, path.clone())?;
        }
        if self.is_held(&path, hint) {
            return Ok(());
        }
        let hint = Hint {
            closed: job.watch.hints.newer(&path).and_then(|it| it.closed).or(hint.closed),
            ..hint
        };
        let read_mode = if found.is_file() {
            self.batch.schedule.choose_mode(&path, local, found, hint)
        } else {
            Some(ReadMode::AtRest)
        };
        let Some(read_mode) = read_mode else {
            self.batch.note_if_overdue(&path);
            job.watch.hints.again(path, Hint { deep: false, ..hint }, Instant::now() + SETTLE);
            return Ok(());
        };
        self.batch.push(Change {
            path,
            volume: level.volume.clone(),
            found: found.clone(),
            read_mode,
            new: row.is_none(),
            mount: false,
            lost,
        })
    }

    fn is_held(&self, path: &RawPath, hint: Hint) -> bool {
        let until = self.batch.schedule.held_until(path, Instant::now());
        until
            .inspect(|until| {
                self.job.watch.hints.again(path.clone(), Hint { deep: false, ..hint }, *until)
            })
            .is_some()
    }
}

/// Why a folder cannot be entered.
enum EnterError {
    /// Its rules cannot be read.
    Rules(Error),
    /// The whole pass has failed.
    Pass(Error),
}

impl From<EnterError> for Error {
    fn from((EnterError::Rules(error) | EnterError::Pass(error)): EnterError) -> Self {
        error
    }
}
