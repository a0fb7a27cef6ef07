//! One pass over a two-way folder: going to the paths that may differ, and planning in rounds of
//! bounded size.

use std::{
    collections::{BTreeMap, HashSet},
    time::Duration,
};

use packmule_directory::Item;
use packmule_env::{fs, time::Instant};

use super::{
    Job, Pending,
    agreed::Update,
    apply,
    compare::{Comparer, Seen},
    plan::{self, Hold, Plan, Rows, ancestors},
    privacy, remote,
};
use crate::{
    api::{Error, RawPath, Result},
    client::place::name_hash,
    features::watch::{
        events::Events, hints::Hint, job::Skipped, schedule::ReadSchedule, volume::Volume,
    },
};

/// The differences that are gathered for one plan. Other devices can fetch one round while this
/// one stores the next.
const MAX_ROUND: usize = 1024;
/// The first round is short, so that they can begin soon.
const FIRST_ROUND: usize = 256;
/// The most with the other ends of moves.
const MAX_WITH_MOVES: usize = 16_384;
const PAGE: usize = 1024;

/// The paths of one round, with all that was seen at each.
pub(super) type Round = BTreeMap<RawPath, Seen>;

/// What comparing and every step work with.
pub(super) struct Pass<'a> {
    pub(super) job: &'a Job<'a>,
    pub(super) hints: &'a BTreeMap<RawPath, Hint>,
    pub(super) schedule: &'a mut ReadSchedule,
    pub(super) skipped: &'a mut Skipped,
    pub(super) pending: &'a mut Pending,
}

impl<'a> Pass<'a> {
    pub(super) fn new(
        job: &'a Job<'a>,
        hints: &'a BTreeMap<RawPath, Hint>,
        schedule: &'a mut ReadSchedule,
        skipped: &'a mut Skipped,
        pending: &'a mut Pending,
    ) -> Self {
        Self { job, hints, schedule, skipped, pending }
    }

    pub(super) fn run(self, volume: &Volume, events: &mut Events) -> Result<()> {
        let (job, hints) = (self.job, self.hints);
        // A folder that could not be entered may be open now.
        let deep = hints.iter().filter(|(path, it)| self.skipped.clear(path, it.deep) || it.deep);
        let deep: HashSet<_> = deep.map(|(path, _)| path).collect();
        let is_rechecked = |path: &RawPath| {
            ancestors(path).chain([RawPath::default()]).any(|above| deep.contains(&above))
        };
        self.pending.conflicts.retain(|path, _| !is_rechecked(path));
        // A pass makes only one round of moves.
        let limit = if self.pending.is_moving { MAX_ROUND } else { FIRST_ROUND };
        let comparer = Comparer::new(self, volume.clone());
        let mut walk = Walk { comparer, events, walked: HashSet::new(), limit, has_moved: false };
        for path in hints.keys() {
            walk.go_to(path, &deep)?;
        }
        walk.flush()?;
        walk.comparer.pass.pending.is_moving = walk.has_moved;
        if walk.has_moved {
            // What is missing may be where this pass has not looked, so its wait begins again.
            walk.comparer.pass.pending.missing.clear();
            for (path, hint) in hints {
                job.watch.hints.again(path.clone(), *hint, Instant::now());
            }
            walk.walked.iter().for_each(|path| walk.comparer.pass.again(path, Duration::ZERO));
        }
        Ok(())
    }

    /// Lists `path` as not synced. The message starts with its whole local path.
    pub(super) fn report(&mut self, path: &RawPath, why: impl std::fmt::Display) {
        let error = Error::invalid(format!("{} {why}", self.job.watch.settings.dir.join(path)));
        self.skipped.add(self.job, path, error);
    }

    /// Lists `path` as not synced, because it could not be `done`.
    pub(super) fn failed(&mut self, path: &RawPath, done: &str, error: impl Into<Error>) {
        let shown = self.job.watch.settings.dir.join(path);
        self.skipped.add(
            self.job,
            path,
            error.into().during(format_args!("cannot {done} {shown}")),
        );
    }

    pub(super) fn unreadable(&mut self, path: &RawPath, error: std::io::Error) {
        self.job.retry_if_locked(path, &error);
        self.failed(path, "read", error);
    }

    /// Has `path`, and all under it, compared again.
    pub(super) fn again(&self, path: &RawPath, after: Duration) {
        let hint = Hint { deep: true, ..Hint::default() };
        self.job.watch.hints.again(path.clone(), hint, Instant::now() + after);
    }

    /// Writes `updates` to the index, once the disk would show the same after a power cut.
    /// Otherwise a lost name would pass for a deletion, and lost content for an edit.
    pub(super) fn record(&self, updates: &[Update], files_are_synced: bool) -> Result<()> {
        if updates.is_empty() {
            return Ok(());
        }
        let mut unsynced = std::collections::BTreeSet::from([RawPath::default()]);
        for update in updates {
            let (Update::Set(path, _) | Update::Forget(path) | Update::Move { to: path, .. }) =
                update;
            unsynced.extend(ancestors(path));
            match update {
                Update::Set(..) if !files_are_synced => _ = unsynced.insert(path.clone()),
                Update::Move { from, .. } => unsynced.extend(ancestors(from)),
                _ => {}
            }
        }
        fs::sync_many(&Vec::from_iter(unsynced.iter().map(|path| self.job.local(path))))?;
        self.job.check_present()?;
        self.job.index.write(updates, self.job.watches.local.replica.heads())
    }
}

struct Walk<'a> {
    comparer: Comparer<'a>,
    events: &'a mut Events,
    /// The folders that this pass compares in full.
    walked: HashSet<RawPath>,
    /// Of the round that is being gathered.
    limit: usize,
    /// A move changes the paths of what has been gathered, so it ends the pass.
    has_moved: bool,
}

impl Walk<'_> {
    fn is_walked(&self, path: &RawPath) -> bool {
        let mut within = ancestors(path).chain([path.clone(), RawPath::default()]);
        within.any(|folder| self.walked.contains(&folder))
    }

    /// Compares `path` and the folders above it. The first of them that is `deep`, or is new or
    /// gone on one side, is compared in full.
    fn go_to(&mut self, path: &RawPath, deep: &HashSet<&RawPath>) -> Result<()> {
        if self.has_moved || self.is_walked(path) {
            return Ok(());
        }
        let (mut reached, mut names) = (RawPath::default(), path.names());
        loop {
            let level = self.comparer.level(&reached)?;
            if level.hold != Hold::Nothing || !level.is_folder {
                break;
            } else if level.is_fresh || deep.contains(&reached) {
                self.walked.insert(reached.clone());
                return self.walk(reached);
            }
            let Some(name) = names.next() else { break };
            reached = reached.join(name);
            if reached == *path && !self.comparer.visit(path, None)? {
                break;
            }
        }
        self.flush_if_full()
    }

    fn walk(&mut self, top: RawPath) -> Result<()> {
        let mut folders = vec![(top, false)];
        while let Some((path, is_done)) = folders.pop().filter(|_| !self.has_moved) {
            // This also puts a folder in the round of the last thing in it, to be deleted then.
            let level = self.comparer.level(&path)?;
            if is_done || level.hold != Hold::Nothing {
                self.comparer.leave(&path);
                self.flush_if_full()?;
                continue;
            }
            folders.push((path.clone(), true));
            if level.is_local {
                self.events.note_gap(level.volume.why_events_are_missed());
                self.events.watch(&self.comparer.pass.job.local(&path));
            }
            let inner = self.children(&path, level.item.clone(), level.is_local)?;
            folders.extend(inner.into_iter().map(|path| (path, false)));
        }
        Ok(())
    }

    /// Compares each name that any of the three sides has in `folder`, and gives the folders.
    fn children(
        &mut self,
        folder: &RawPath,
        item: Option<Item>,
        is_local: bool,
    ) -> Result<Vec<RawPath>> {
        let (job, mut visited, mut inner) = (self.comparer.pass.job, HashSet::new(), Vec::new());
        let mut visit = |walk: &mut Self, name: &[u8], listed: Option<Item>| {
            if walk.has_moved || !visited.insert(name_hash(name)) {
                return Ok(());
            }
            let path = folder.join(name);
            inner.extend(walk.comparer.visit(&path, listed)?.then_some(path));
            walk.flush_if_full()
        };
        let mut next = Some(None);
        while let (Some(item), Some(from), false) = (&item, next, self.has_moved) {
            let (page, rest) = job.read(|view| {
                let (items, rest) = view.page(item, from, PAGE)?;
                let named = items.into_iter().map(|it| Ok((remote::local_name(view, &it)?, it)));
                Ok((named.collect::<Result<Vec<_>>>()?, rest))
            })?;
            page.into_iter().try_for_each(|(name, item)| visit(self, &name, Some(item)))?;
            next = rest.map(Some);
        }
        // A folder that cannot be listed was reported when it was entered.
        let entries = is_local.then(|| fs::read_dir(job.local(folder)).ok()).flatten();
        for entry in entries.into_iter().flatten().map_while(|entry| entry.ok()) {
            let name = RawPath::from(entry.file_name());
            visit(self, name.as_bytes(), None)?;
            if !fs::names::is_reachable(&entry.file_name()) {
                self.comparer
                    .pass
                    .report(&folder.join(name), crate::features::watch::job::UNREACHABLE);
            }
        }
        let mut after = Vec::new();
        loop {
            let page = job.index.page(folder, &after)?;
            page.iter().try_for_each(|(name, _)| visit(self, name, None))?;
            match page.last() {
                Some((last, _)) => after = last.to_vec(),
                None => return Ok(inner),
            }
        }
    }

    fn flush_if_full(&mut self) -> Result<()> {
        if self.comparer.gathered() >= self.limit { self.flush() } else { Ok(()) }
    }

    /// Plans what has been gathered, and carries that out.
    fn flush(&mut self) -> Result<()> {
        let round = self.comparer.take_round(MAX_WITH_MOVES)?;
        self.limit = MAX_ROUND;
        let mut rows: Rows = round.iter().map(|(path, seen)| (path.clone(), seen.row)).collect();
        for (path, seen) in round.iter().filter(|(_, it)| it.is_fresh() && it.is_folder()) {
            // It came in as the other end of a move, and what is in it has not been looked at.
            if seen.row.hold == Hold::Nothing && !self.is_walked(path) {
                rows.entry(path.clone()).or_default().hold = Hold::Content;
                self.comparer.pass.again(path, Duration::ZERO);
            }
        }
        let (pass, began) = (&mut self.comparer.pass, Instant::now());
        privacy::keep_origins(pass.job, &round)?;
        while !self.has_moved && !rows.is_empty() {
            pass.job.check_present()?;
            match plan::plan(&rows) {
                Plan::Moves(moves) => {
                    self.has_moved = apply::moves(pass, &round, &moves)?;
                    for path in moves.iter().flat_map(plan::Move::paths) {
                        rows.entry(path.clone()).or_default().hold = Hold::All;
                    }
                }
                Plan::Actions(actions) => {
                    apply::actions(pass, &round, &actions)?;
                    break;
                }
            }
        }
        pass.job.storing.set(pass.job.storing.get() + began.elapsed());
        Ok(())
    }
}
