//! Looking at one path on the disk, in the tree and in the index. What cannot be known for sure is
//! held, so that the planner never takes it for a deletion.

mod content;

use std::{
    cell::{OnceCell, RefCell},
    collections::{HashMap, HashSet},
    io,
    ops::ControlFlow,
    rc::Rc,
    sync::Arc,
};

use packmule_directory::{Item, View};
use packmule_env::{
    fs::{self, Metadata},
    time::Instant,
};

use super::{
    disk, names,
    pass::{Pass, Round},
    plan::{Agreed, Hold, Local, Remote, Row},
    remote::{self, Places},
    resembles,
};
use crate::{
    api::{Error, RawPath, Result},
    client::place::{NameHash, list, name_hash},
    features::watch::{
        hints::Hint,
        job::{self, OwnFolders, absent_if_refused, special_kind},
        lost::LostPacks,
        prune::{GRACE, MAX_PENDING, is_absence},
        rules::{self, Rules},
        source::ReadMode,
        volume::Volume,
    },
    files::Found,
    local_file::{self, sqlite},
};

/// The conflict copies that `status` names.
const MAX_CONFLICTS: usize = 100;

/// A row for the planner, with what its steps need besides.
pub(super) struct Seen {
    pub(super) row: Row,
    pub(super) volume: Volume,
    pub(super) metadata: Option<Metadata>,
    pub(super) read_mode: ReadMode,
    pub(super) item: Option<Item>,
    /// `item` with its version, if the row is not settled.
    pub(super) found: Option<Arc<Found>>,
    /// Whether the disk finds another name when it is asked for this one.
    is_shadowed: bool,
}

impl Seen {
    /// Whether any side has a folder here.
    pub(super) fn is_folder(&self) -> bool {
        self.row.agreed.is_some_and(|it| it.local.folder)
            || self.metadata.as_ref().is_some_and(Metadata::is_dir)
            || self.item.as_ref().is_some_and(Item::is_folder)
    }

    /// Whether more than its attributes may differ, so that all in it has to be compared.
    pub(super) fn is_fresh(&self) -> bool {
        let Row { agreed: Some(agreed), local: Some(local), remote: Some(remote), .. } = self.row
        else {
            return true;
        };
        (agreed.local.identity, agreed.node) != (local.identity, remote.node)
    }
}

/// A path, as the folder of the paths under it.
pub(super) struct Level {
    pub(super) is_folder: bool,
    pub(super) is_fresh: bool,
    /// Whether the disk has a folder here, and not a symlink to one.
    pub(super) is_local: bool,
    pub(super) item: Option<Item>,
    pub(super) hold: Hold,
    pub(super) volume: Volume,
    rules: Rules,
    /// The names on the disk. Some disks find a name in any letter case, so only a listing tells.
    names: RefCell<HashSet<NameHash>>,
    /// The rows that only a listing of the tree finds, by their local names.
    conflicts: OnceCell<HashMap<Vec<u8>, Item>>,
}

/// Gathers the paths that differ.
pub(super) struct Comparer<'a> {
    pub(super) pass: Pass<'a>,
    volume: Volume,
    own: OwnFolders,
    lost: LostPacks,
    levels: HashMap<RawPath, Rc<Level>>,
    round: Round,
}

impl<'a> Comparer<'a> {
    pub(super) fn new(pass: Pass<'a>, volume: Volume) -> Self {
        let (own, lost) = (OwnFolders::of(&pass.job.watches.local), LostPacks::default());
        Self { pass, volume, own, lost, levels: HashMap::new(), round: Round::new() }
    }

    pub(super) fn gathered(&self) -> usize {
        self.round.len()
    }

    /// Compares `path`, and says whether any side has a folder there. A row that was `listed`
    /// spares looking it up, but may be too old to act on.
    pub(super) fn visit(&mut self, path: &RawPath, listed: Option<Item>) -> Result<bool> {
        if let Some(seen) = self.round.get(path) {
            return Ok(seen.is_folder());
        }
        let (above, agreed) = (self.level(&path.parent())?, self.pass.job.index.get(path)?);
        // With nothing agreed, a row of the tree cannot be settled.
        let listed = listed.filter(|_| agreed.is_some());
        let is_listed = listed.is_some();
        let mut seen = self.look(&above, path, agreed, listed)?;
        if is_listed && !seen.row.is_settled() {
            seen = self.look(&above, path, agreed, None)?;
        }
        let is_folder = seen.is_folder();
        // A new folder is left until it is entered, and so shares a round with its files.
        if is_folder && self.is_new(&seen.row)? {
            return Ok(true);
        }
        self.keep(&above, path, seen).map(|()| is_folder)
    }

    /// Whether `row` was never agreed, here or at a path that it may have moved from.
    fn is_new(&self, row: &Row) -> Result<bool> {
        if row.agreed.is_some() || row.hold != Hold::Nothing {
            return Ok(false);
        }
        let index = self.pass.job.index;
        let on_disk = row.local.map(|it| index.paths_of_local(it.identity)).transpose()?;
        let in_tree = row.remote.map(|it| index.paths_of_node(it.node)).transpose()?;
        Ok(on_disk.iter().chain(&in_tree).all(Vec::is_empty))
    }

    /// Compares the folder `path` and those above it, once in a round.
    pub(super) fn level(&mut self, path: &RawPath) -> Result<Rc<Level>> {
        if let Some(level) = self.levels.get(path) {
            return Ok(level.clone());
        }
        let job = self.pass.job;
        let mut level = Level {
            is_folder: true,
            is_fresh: false,
            is_local: true,
            item: Some(job.top.clone()),
            hold: Hold::Nothing,
            volume: self.volume.clone(),
            rules: Rules::default(),
            names: RefCell::default(),
            conflicts: OnceCell::new(),
        };
        if !path.is_empty() {
            let above = self.level(&path.parent())?;
            let seen = match self.round.remove(path) {
                Some(seen) => seen,
                None => self.look(&above, path, job.index.get(path)?, None)?,
            };
            (level.is_folder, level.is_fresh) = (seen.is_folder(), seen.is_fresh());
            level.is_local = seen.metadata.as_ref().is_some_and(Metadata::is_dir);
            level.item = seen.item.clone().filter(Item::is_folder);
            level.hold = if seen.is_shadowed { Hold::All } else { seen.row.hold };
            (level.volume, level.rules) = (seen.volume.clone(), above.rules.clone());
            self.keep(&above, path, seen)?;
            level.hold = level.hold.max(self.round.get(path).map_or(level.hold, |it| it.row.hold));
        }
        if level.is_local
            && level.hold != Hold::All
            && let Err(error) = self.enter(path, &mut level)
        {
            if path.is_empty() {
                return Err(error);
            }
            self.pass.skipped.add(job, path, error);
            level.hold = Hold::All;
            self.round.entry(path.clone()).and_modify(|seen| seen.row.hold = Hold::All);
        }
        Ok(self.levels.entry(path.clone()).or_insert(level.into()).clone())
    }

    pub(super) fn leave(&mut self, path: &RawPath) {
        self.levels.remove(path);
    }

    fn enter(&mut self, path: &RawPath, level: &mut Level) -> Result<()> {
        let (local, flaw) = (self.pass.job.local(path), path.join(rules::FILE));
        let unreadable = |error| {
            Error::from(error).during(format_args!("cannot read {}", RawPath::from(&*local)))
        };
        level.names = list(&local).map_err(unreadable)?.into();
        let (rules, error) = level.rules.enter(&local)?;
        error.into_iter().for_each(|error| self.pass.skipped.add(self.pass.job, &flaw, error));
        level.rules = rules;
        Ok(())
    }

    /// Gives what has been gathered, with the other ends of its moves up to `limit` paths in all.
    pub(super) fn take_round(&mut self, limit: usize) -> Result<Round> {
        let (job, mut done) = (self.pass.job, HashSet::new());
        loop {
            let mut ends = Vec::new();
            for (path, seen) in &self.round {
                if !done.insert(path.clone()) || seen.row.hold == Hold::All {
                    continue;
                }
                let Row { agreed, local, remote, .. } = seen.row;
                let (identity, node) = agreed.map(|it| (it.local.identity, it.node)).unzip();
                if let Some(local) = local.filter(|it| Some(it.identity) != identity) {
                    ends.extend(job.index.paths_of_local(local.identity)?);
                }
                if let Some(remote) = remote.filter(|_| seen.row.remote_changed()) {
                    ends.extend(job.index.paths_of_node(remote.node)?);
                }
                if let Some(node) = node.filter(|_| seen.row.remote_changed()) {
                    ends.extend(job.read(|view| Places::new(view, &job.top).of(node))?);
                }
            }
            if ends.is_empty() || self.round.len() >= limit {
                self.levels.clear();
                return Ok(std::mem::take(&mut self.round));
            }
            ends.iter().try_for_each(|path| self.visit(path, None).map(drop))?;
        }
    }

    /// All that can be seen without reading content or opening a version.
    fn look(
        &mut self,
        above: &Level,
        path: &RawPath,
        agreed: Option<Agreed>,
        listed: Option<Item>,
    ) -> Result<Seen> {
        let (job, local) = (self.pass.job, self.pass.job.local(path));
        job.check_wanted()?;
        let mut seen = Seen {
            row: Row { agreed, hold: above.hold, ..Row::default() },
            volume: above.volume.clone(),
            metadata: None,
            read_mode: ReadMode::AtRest,
            item: None,
            found: None,
            is_shadowed: false,
        };
        if above.hold == Hold::All {
            return Ok(seen);
        }
        let held = |seen: Seen| Ok(Seen { row: Row { hold: Hold::All, ..seen.row }, ..seen });
        if names::is_staging(path.name()) {
            // No pass compares while it has such files, so this one is left from a crash.
            _ = above.is_local && fs::remove_file(&local).is_ok();
            return held(seen);
        } else if path.name() == rules::FILE.as_bytes() {
            // Otherwise a teammate could have this device store what its user has left out.
            return held(seen);
        }
        (seen.item, seen.row.remote) = job.read(|view| {
            let item = listed.map_or_else(|| find(view, above, path.name()), |it| Ok(Some(it)))?;
            let remote = item.as_ref().map(|item| self.remote(view, item, &seen.row));
            Ok((item, remote.transpose()?.flatten()))
        })?;
        let unreadable = self.stat(above, path, &mut seen).err();
        let is_folder = seen.metadata.as_ref().map_or(seen.is_folder(), Metadata::is_dir);
        if above.rules.ignores(&local, is_folder) || above.is_local && sqlite::is_side_file(&local)
        {
            return held(seen);
        } else if let Some(error) = unreadable {
            self.pass.unreadable(path, error);
            return held(seen);
        }
        let mount =
            seen.metadata.as_ref().is_some_and(|it| it.is_dir() && fs::is_mount_point(&local, it));
        if mount {
            seen.volume = Volume::of(&local);
        }
        let agreed = agreed.map(|agreed| agreed.local);
        seen.row.local = seen.metadata.as_ref().map(|found| {
            let database = agreed.is_some_and(|it| it.database);
            let mut now = disk::describe(&seen.volume, &local, found, database);
            // SQLite opens a database for writing even to read it.
            let written = !database && self.pass.hints.get(path).is_some_and(|hint| hint.written);
            now.fingerprint.take_if(|_| written);
            let same =
                agreed.filter(|it| now.fingerprint.is_some() && it.fingerprint == now.fingerprint);
            Local { mount, digest: same.and_then(|it| it.digest), ..now }
        });
        if let Some(why) = self.reason_to_skip(path, &seen)? {
            self.pass.report(path, why);
            return held(seen);
        }
        if let (Some(item), Some(local)) = (&seen.item, &mut seen.row.local)
            && agreed.is_some()
            && seen.row.agreed.map(|it| it.version) == seen.row.remote.map(|it| it.version)
            && job.read(|view| self.lost.covers(&job.watches.local, view, item))?
        {
            // With no digest on either side, the file is stored again.
            (local.fingerprint, local.digest) = (None, None);
            seen.row.agreed.iter_mut().for_each(|agreed| agreed.local.digest = None);
        }
        Ok(seen)
    }

    fn remote(&self, view: &View, item: &Item, row: &Row) -> Result<Option<Remote>> {
        // Of a merged folder, it keeps to the rnode that it knows.
        let mut node = row.agreed.map(|it| it.node).filter(|node| item.nodes().contains(node));
        for &twin in item.nodes().iter().skip(1) {
            let is_known = node.is_none() && !self.pass.job.index.paths_of_node(twin)?.is_empty();
            node = node.or(is_known.then_some(twin));
        }
        let version = view.version(item)?.map(|version| version.id);
        Ok(node.or(item.nodes().first().copied()).map(|node| Remote {
            folder: item.is_folder(),
            node,
            version,
            digest: None,
            duplicate: false,
        }))
    }

    fn stat(&self, above: &Level, path: &RawPath, seen: &mut Seen) -> io::Result<()> {
        let (job, name) = (self.pass.job, name_hash(path.name()));
        let found = match above.is_local.then(|| fs::symlink_metadata(job.local(path))) {
            None => return Ok(()),
            Some(Err(error)) if is_absence(&error) => return Ok(()),
            Some(found) => found?,
        };
        // It may be newer than the listing.
        let may_be_new = seen.row.agreed.is_some() || local_file::is_recent(&found, 60 * GRACE);
        if may_be_new && !above.names.borrow().contains(&name) {
            above.names.replace(list(&job.local(&path.parent()))?);
        }
        seen.is_shadowed = !above.names.borrow().contains(&name);
        seen.metadata = (!seen.is_shadowed).then_some(found);
        Ok(())
    }

    fn reason_to_skip(&self, path: &RawPath, seen: &Seen) -> Result<Option<String>> {
        let (job, agreed, now) =
            (self.pass.job, seen.row.agreed.map(|it| it.local), seen.row.local);
        if let Some(found) = &seen.metadata {
            let foreign = now.filter(|it| it.mount).and_then(|_| seen.volume.is_not_storage());
            if let Some(what) = self.own.describe(found).or(foreign) {
                return Ok(Some(format!("is {what}, which is never synced")));
            } else if let Some(what) = special_kind(found) {
                return Ok(Some(format!("is a {what}, which has no content to store")));
            }
        }
        let drive = |it: Option<Local>| it.filter(|it| it.mount).map(|it| it.identity);
        if agreed.is_some_and(|it| it.folder)
            && drive(agreed) != drive(now)
            && !resembles(job, path)?
        {
            let why = "is not on the drive that it was on; mount that drive, or merge it as it is \
                       with `packmule watch remove` and `watch add --two-way`";
            return Ok(Some(why.into()));
        }
        Ok(None)
    }

    /// Puts `seen` in the round, with all that the planner needs, unless it is settled.
    fn keep(&mut self, above: &Level, path: &RawPath, mut seen: Seen) -> Result<()> {
        let (job, is_new) = (self.pass.job, seen.found.is_none());
        if seen.row.hold != Hold::All && !seen.row.is_settled() && is_new {
            self.complete(above, path, &mut seen)?;
        }
        let (pending, row) = (&mut *self.pass.pending, seen.row);
        if row.local.is_some() {
            pending.missing.remove(path);
        }
        if row.is_settled() {
            pending.waiting.remove(path);
        }
        pending.conflicts.remove(path);
        if let Some(item) = seen.item.as_ref().filter(|item| item.is_conflict())
            && row.remote.is_some_and(|remote| !remote.duplicate)
            && pending.conflicts.len() < MAX_CONFLICTS
            && let Some(name) = job.read(|view| remote::lost_name(view, item))?
        {
            pending.conflicts.insert(path.clone(), job.in_tree(&path.parent()).join(name));
        }
        if !row.is_settled() {
            self.round.insert(path.clone(), seen);
        }
        Ok(())
    }

    fn complete(&mut self, above: &Level, path: &RawPath, seen: &mut Seen) -> Result<()> {
        let (job, row) = (self.pass.job, &mut seen.row);
        let (mut is_out_of_sight, mut is_shelved) = (false, false);
        job.read(|view| {
            seen.found =
                seen.item.clone().map(|item| Found::new(view, item).map(Arc::new)).transpose()?;
            if let (Some(found), Some(remote)) = (&seen.found, &mut row.remote) {
                (remote.digest, remote.duplicate) =
                    (found.digest(), remote::is_duplicate(view, found)?);
            }
            let (has_changed, is_absent) = (row.remote_changed(), row.remote.is_none());
            let Some(agreed) = row.agreed.as_mut().filter(|_| has_changed) else { return Ok(()) };
            is_out_of_sight = is_absent && view.is_out_of_sight(agreed.node)?;
            // A write that lost its right in a merge is not in the tree, so the file is not stored.
            if let Some(version) = agreed.version {
                is_shelved = view.is_shelved(agreed.node, version)?;
                agreed.local.digest.take_if(|_| is_shelved);
            }
            Ok(())
        })?;
        if let Some(Err(error)) = seen.found.as_ref().map(|found| &found.description)
            && row.remote.is_some_and(|remote| !remote.folder)
        {
            self.pass.skipped.add(job, path, error.clone());
            row.hold = Hold::All;
        } else if is_shelved && !row.local_changed() {
            // It may have been meant for fewer readers than its place has now.
            let why = "has a change of yours that the team did not take, which is under /shelved; \
                       save the file again to store it here, or delete it";
            self.pass.report(path, why);
            row.hold = Hold::All;
        } else if is_out_of_sight && row.local.is_some() {
            self.pass.report(path, "is left as it is, because you cannot read it in the tree now");
            row.hold = Hold::All;
        } else if let (Some(item), Some(_), None) = (&seen.item, row.local, row.agreed)
            && job.is_foreign_and_open(item)?
        {
            self.pass.report(path, job::foreign_and_open(item));
            row.hold = Hold::All;
        } else if seen.is_shadowed && row.agreed.is_none() && row.remote.is_some() {
            let why = "is not fetched, because this disk cannot tell its name from another one \
                       there; rename one of them with `packmule mv`";
            self.pass.report(path, why);
            row.hold = row.hold.max(Hold::Content);
        } else if row.local.is_none() && row.agreed.is_some() {
            // The other half of a move may not have been seen, or an editor may be saving. Even if
            // it has left the tree too, the row says who could read it.
            let missing = &mut self.pass.pending.missing;
            if above.is_local {
                let mut again = (path.parent(), Instant::now() + GRACE);
                // With too many waiting, it gets its turn in a later pass over its folder.
                if missing.len() < MAX_PENDING || missing.contains_key(path) {
                    again = (path.clone(), *missing.entry(path.clone()).or_insert(again.1));
                }
                if again.1 > job.began {
                    let hint = Hint { deep: true, ..Hint::default() };
                    job.watch.hints.again(again.0, hint, again.1);
                    row.hold = Hold::Content;
                }
            }
        } else if row.local.is_some_and(|it| !it.folder) && row.local_changed() {
            content::examine(&mut self.pass, path, seen)?;
        }
        Ok(())
    }
}

/// The row of the tree that has the local `name` in `folder`.
fn find(view: &View, folder: &Level, name: &[u8]) -> Result<Option<Item>> {
    let Some(item) = &folder.item else { return Ok(None) };
    if !names::may_be_conflict(name) {
        return Ok(absent_if_refused(view.child(item, name))?.flatten());
    } else if folder.conflicts.get().is_none() {
        let mut rows = HashMap::new();
        view.each(item, |row| {
            if names::may_be_conflict(row.name()) {
                // A file that really has the name comes before one that is only shown under it.
                let name = remote::local_name(view, &row)?;
                if name == row.name() || !rows.contains_key(&name) {
                    rows.insert(name, row);
                }
            }
            Ok::<_, Error>(ControlFlow::Continue(()))
        })?;
        _ = folder.conflicts.set(rows);
    }
    Ok(folder.conflicts.get().and_then(|rows| rows.get(name)).cloned())
}
