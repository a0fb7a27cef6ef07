//! Bringing the tree's side of paths onto the disk. Each file is written under a hidden name and
//! synced, and only then gets its own.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    io,
    path::PathBuf,
    sync::Arc,
};

use packmule_bundle::{Hash, PackId};
use packmule_env::{
    fs::{self, File, Metadata},
    task,
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    agreed::Update,
    compare::Seen,
    disk::{self, Disk, Refusal},
    names,
    pass::{Pass, Round},
    plan::{Agreed, Local, ancestors},
};
use crate::{
    api::{
        Attributes, Error, ErrorKind, Fetched, RawPath, Result,
        frames::{self, Frame},
    },
    client::place,
    features::watch::store::MAX_BYTES,
    files::{self, Found},
    local_file::{self, sqlite},
    packs::{fetch, pushed},
    state::pack_state::PackState,
};

/// Left free on the folder's disk, or a twentieth of a small one.
const MARGIN: u64 = 64 << 20;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Here,
    /// Holders in reach have it.
    Near,
    Away,
}

/// A file under its hidden name. Dropped, it leaves nothing.
struct Staged<'a> {
    path: &'a RawPath,
    seen: &'a Seen,
    found: &'a Arc<Found>,
    hidden: Option<PathBuf>,
    is_whole: bool,
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        self.hidden.iter().for_each(|hidden| _ = fs::remove_file(hidden));
    }
}

impl Staged<'_> {
    fn open(&self) -> io::Result<File> {
        let hidden = self.hidden.as_ref().ok_or(io::ErrorKind::NotFound)?;
        let file = File::options().write(true).no_follow(true).open(hidden)?;
        // ext4 writes a file out as it is closed if it was truncated, even from no length.
        if file.metadata()?.len() > 0 {
            file.set_len(0)?;
        }
        Ok(file)
    }

    fn finish(&mut self, file: &File) -> io::Result<()> {
        let entry = self.found.entry();
        place::set(file, Attributes::new(entry.mode.or(Some(0o644)), entry.mtime))?;
        self.is_whole = true;
        Ok(())
    }
}

pub(super) fn run(pass: &mut Pass, round: &Round, paths: &[&RawPath]) -> Result<()> {
    let mut disk = Disk::new(pass.job);
    let (folders, mut files): (Vec<_>, Vec<_>) = (paths.iter())
        .filter_map(|path| Some((*path, round.get(*path)?, round.get(*path)?.found.as_ref()?)))
        .partition(|(.., found)| found.item.is_folder());
    let unmade = make_folders(pass, &mut disk, &folders)?;
    files.retain(|(path, ..)| !ancestors(path).any(|above| unmade.contains(&above)));

    // A copy, a swap of names or a conflict needs content that is on the disk already.
    let sources = round.iter().filter_map(|(path, seen)| Some((seen.row.local?.digest?, path)));
    let sources: HashMap<_, _> = sources.collect();
    let source_of = |found: &Found| found.digest().and_then(|digest| sources.get(&digest));
    // Those go first, before their sources are replaced. The rest go in the order of their packs.
    files.sort_by_cached_key(|(.., found)| (source_of(found).is_none(), found.packs().next()));

    let (mut reach, mut wanted) = (HashMap::new(), BTreeSet::new());
    let (mut batch, mut bytes) = (Vec::new(), 0u64);
    for (path, seen, found) in files {
        let (size, source) = (found.entry().size, source_of(found));
        if source.is_none() && !is_in_reach(pass, path, found, &mut reach, &mut wanted)? {
            continue;
        }
        pass.pending.waiting.remove(path);
        if !batch.is_empty() && bytes.saturating_add(size) > MAX_BYTES {
            complete(pass, &disk, std::mem::take(&mut batch))?;
            bytes = 0;
        }
        match stage(pass, &mut disk, (path, seen, found), bytes.saturating_add(size)) {
            Ok(mut staged) => {
                // If the copy fails, the content is fetched.
                source.map(|source| copy(pass, source, &mut staged));
                bytes = bytes.saturating_add(size);
                batch.push(staged);
            }
            Err(refusal) => refusal.handle(pass, path, "update"),
        }
    }
    task::block_on(fetch::request(&pass.job.watches.files.fetcher, wanted.into_iter().collect()))?;
    complete(pass, &disk, batch)
}

/// Gives the folders that it could not make.
fn make_folders(
    pass: &mut Pass,
    disk: &mut Disk,
    folders: &[(&RawPath, &Seen, &Arc<Found>)],
) -> Result<HashSet<RawPath>> {
    let (job, mut unmade, mut updates) = (pass.job, HashSet::new(), Vec::new());
    for &(path, seen, found) in folders {
        if ancestors(path).any(|above| unmade.contains(&above)) {
            continue;
        }
        let local = job.local(path);
        let mut make = || {
            if pass.skipped.refused(path).is_some() {
                return Err(Refusal::Name);
            }
            disk.make_parents(path)?;
            fs::create_dir(&local).map_err(of_new_name)?;
            if !seen.volume.keeps_inodes()
                && !disk.is_listed(path)?
                && fs::remove_dir(&local).is_ok()
            {
                return Err(Refusal::Name);
            }
            let mode = Attributes::new(found.entry().mode, None);
            disk::set_attributes(&local, &fs::symlink_metadata(&local)?, mode)?;
            Ok(disk::describe(&seen.volume, &local, &fs::symlink_metadata(&local)?, false))
        };
        match make() {
            Ok(local) => updates.extend(agree(path, seen, local)),
            Err(refusal) => {
                refusal.handle(pass, path, "make");
                unmade.insert(path.clone());
            }
        }
    }
    pass.record(&updates, true).map(|()| unmade)
}

/// Some file systems say of a name that they cannot hold that it is not found.
fn of_new_name(error: io::Error) -> Refusal {
    if error.kind() == io::ErrorKind::NotFound { Refusal::Name } else { error.into() }
}

/// Records that `local` is the same as the remote side that was `seen`.
pub(super) fn agree(path: &RawPath, seen: &Seen, local: Local) -> Option<Update> {
    let (remote, size) = (seen.row.remote?, seen.found.as_ref()?.entry().size);
    let local = Local { digest: remote.digest, ..local };
    Some(Update::Set(
        path.clone(),
        Agreed { local, node: remote.node, version: remote.version, size },
    ))
}

/// Whether to fetch `found` now. If not, it is listed as waiting, and the packs to send for are
/// added to `wanted`.
fn is_in_reach(
    pass: &mut Pass,
    path: &RawPath,
    found: &Found,
    known: &mut HashMap<PackId, Reach>,
    wanted: &mut BTreeSet<PackId>,
) -> Result<bool> {
    let (watches, mut farthest) = (pass.job.watches, Reach::Here);
    for pack in found.packs() {
        let reach = match known.get(&pack) {
            Some(reach) => *reach,
            None => match pass.job.read(|view| PackState::read(view, pack))? {
                state if pushed::is_readable(&watches.local, &state) => Reach::Here,
                state => fetch::waits_for(&watches.files.fetcher, state)
                    .map_or(Reach::Near, |_| Reach::Away),
            },
        };
        farthest = farthest.max(*known.entry(pack).or_insert(reach));
    }
    let waiting = &mut pass.pending.waiting;
    if watches.local.store.is_receiving() {
        waiting.note_bundle();
    }
    let is_coming = waiting.may_be_coming(path, found.entry().size);
    if farthest == Reach::Here || farthest == Reach::Near && !is_coming {
        return Ok(true);
    }
    wanted.extend(found.packs().filter(|pack| !is_coming && known.get(pack) == Some(&Reach::Away)));
    waiting.add(path, is_coming);
    Ok(false)
}

/// Checks all that can be checked before content is fetched, and makes the hidden file.
fn stage<'a>(
    pass: &Pass,
    disk: &mut Disk,
    (path, seen, found): (&'a RawPath, &'a Seen, &'a Arc<Found>),
    bytes: u64,
) -> Result<Staged<'a>, Refusal> {
    if seen.metadata.is_some() {
        disk.lock(path, seen)?;
    } else if pass.skipped.refused(path).is_some() {
        return Err(Refusal::Name);
    }
    disk.make_parents(path)?;
    let space = fs::space(pass.job.local(&path.parent()))?;
    if space.free.saturating_sub(MARGIN.min(space.total / 20)) < bytes {
        return Err(Refusal::Io(io::Error::new(
            io::ErrorKind::StorageFull,
            "its disk is too full",
        )));
    }
    let (hidden, entry) = (pass.job.local(&names::staging(path)), found.entry());
    let is_whole = entry.target.is_some();
    match &entry.target {
        Some(target) => fs::symlink(target, &hidden).map_err(Refusal::Io)?,
        None => drop(File::options().write(true).create_new(true).mode(0o600).open(&hidden)?),
    }
    let mut staged = Staged { path, seen, found, hidden: Some(hidden.clone()), is_whole };
    if is_whole {
        let mtime = Attributes::new(None, entry.mtime);
        disk::set_attributes(&hidden, &fs::symlink_metadata(&hidden)?, mtime)?;
    } else if entry.size == 0 {
        staged.finish(&staged.open()?)?;
    }
    Ok(staged)
}

/// Fills `staged` from the local file `source`, if that still has the content.
fn copy(pass: &Pass, source: &RawPath, staged: &mut Staged) -> Option<()> {
    let hidden = staged.hidden.clone().filter(|_| !staged.is_whole)?;
    let (from, mut to) = (local_file::open(&pass.job.local(source)).ok()?, staged.open().ok()?);
    io::copy(&mut pass.job.meter(&from), &mut to).ok()?;
    let digest: Hash = packmule_vault::digest(File::open(hidden).ok()?).ok()?;
    (Some(digest) == staged.found.digest()).then(|| staged.finish(&to).ok())?
}

/// Fetches what `batch` lacks, and puts the files that are whole in their places.
fn complete(pass: &mut Pass, disk: &Disk, mut batch: Vec<Staged>) -> Result<()> {
    fill(pass, &mut batch)?;
    batch.retain(|staged| staged.is_whole);
    if batch.is_empty() {
        return Ok(());
    }
    let job = pass.job;
    fs::sync_many(&Vec::from_iter(batch.iter().filter_map(|staged| staged.hidden.clone())))?;
    job.check_present()?;
    let mut placed = Vec::new();
    for staged in &mut batch {
        match publish(pass, disk, staged) {
            Ok(described) => placed.push((staged.path, staged.seen, described)),
            Err(refusal) => refusal.handle(pass, staged.path, "update"),
        }
    }
    let (mut listed, mut updates) = (HashMap::new(), Vec::new());
    for (path, seen, (local, written)) in placed {
        let names =
            listed.entry(path.parent()).or_insert_with_key(|it| place::list(&job.local(it)));
        let is_listed = names.as_ref().map_or(true, |it| place::is_among(it, path.name()));
        // The disk has stored it under another name, which would pass for a rename.
        if !is_listed
            && fs::symlink_metadata(job.local(path)).is_ok_and(|it| disk::is_alike(&it, &written))
            && fs::remove_file(job.local(path)).is_ok()
        {
            Refusal::Name.handle(pass, path, "update");
        } else {
            updates.extend(agree(path, seen, local));
        }
    }
    pass.record(&updates, true)
}

/// Gives `staged` its name, and says how it looks there and how it was written.
fn publish(pass: &Pass, disk: &Disk, staged: &mut Staged) -> Result<(Local, Metadata), Refusal> {
    let (path, seen, local) = (staged.path, staged.seen, pass.job.local(staged.path));
    let hidden = staged.hidden.clone().ok_or(Refusal::Changed)?;
    let written = fs::symlink_metadata(&hidden)?;
    let database = local_file::open(&hidden).is_ok_and(|file| sqlite::is_database(&file));
    if database && seen.metadata.is_none() && sqlite::has_journal(&local) {
        return Err(Refusal::HasJournal);
    }
    match seen.metadata {
        Some(_) => disk.displace(path, seen, Some(&hidden))?,
        None => fs::rename_no_replace(&hidden, &local).map_err(of_new_name)?,
    }
    staged.hidden = None;
    // If a program was quick to change or delete it, the next pass must see a change.
    let now = fs::symlink_metadata(&local).ok().filter(|now| disk::is_alike(now, &written));
    let mut described =
        disk::describe(&seen.volume, &local, now.as_ref().unwrap_or(&written), database);
    described.fingerprint.take_if(|_| now.is_none() || database && sqlite::has_journal(&local));
    Ok((described, written))
}

/// Fetches the content of the files in `batch` that are not whole.
fn fill(pass: &mut Pass, batch: &mut [Staged]) -> Result<()> {
    let job = pass.job;
    let lacking = batch.iter_mut().filter(|staged| !staged.is_whole);
    let (wanted, mut lacking): (Vec<_>, HashMap<_, _>) =
        lacking.map(|staged| (staged.found.clone(), (staged.found.path(), staged))).unzip();
    if wanted.is_empty() {
        return Ok(());
    }
    let ((mut out, body), files) = (frames::Writer::new(), job.watches.files.clone());
    let _sending = AbortOnDropHandle::new(task::spawn(async move {
        let sent = files::Download::new(&files, &mut out, None).in_reach(&wanted).await;
        out.finish(sent).await
    }));
    let (mut frames, mut open) = (frames::Reader::new(body), None);
    let stopped = || Error::new(ErrorKind::Failed, "the watch was stopped");
    while let Some(frame) =
        task::block_on(job.watch.stop.run_until_cancelled(frames.next())).ok_or_else(stopped)??
    {
        match frame {
            Frame::Item(Fetched::Entry(entry)) => {
                open = lacking.get(&entry.path).map(|staged| (entry.path.clone(), staged.open()));
            }
            Frame::Data(data) => {
                if let Some((_, file)) = &mut open
                    && let Some(Err(error)) = file.as_mut().ok().map(|it| place::append(it, &data))
                {
                    *file = Err(error);
                }
            }
            Frame::Item(Fetched::Close) => {
                if let Some((path, file)) = open.take()
                    && let Some(staged) = lacking.remove(&path)
                    && let Err(error) = file.and_then(|file| staged.finish(&file))
                {
                    pass.failed(staged.path, "write", error);
                }
            }
            Frame::Item(Fetched::Failed(problem)) => {
                if let Some(staged) = lacking.remove(&problem.path) {
                    pass.skipped.add(job, staged.path, problem.error);
                }
            }
            Frame::Item(Fetched::Discard | Fetched::Waiting(_)) => open = None,
        }
    }
    // Their holders have gone out of reach, and have been asked by bundle.
    lacking.values().for_each(|staged| pass.pending.waiting.add(staged.path, false));
    Ok(())
}
