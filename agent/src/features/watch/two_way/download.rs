//! Bringing the tree's side of paths onto the disk, in batches that are synced together.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    io,
    sync::Arc,
    time::Duration,
};

use packmule_bundle::PackId;
use packmule_env::{
    fs, task,
    time::{Instant, timeout_at},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    agreed::Update,
    compare::Seen,
    disk::{self, Disk, Refusal},
    pass::{Pass, Round},
    plan::{Agreed, Local, ancestors},
    staged::{Arrived, Staged},
};
use crate::{
    api::{
        Attributes, Error, ErrorKind, Fetched, RawPath, Result,
        frames::{self, Frame},
    },
    client::place,
    features::watch::store::MAX_BYTES,
    files::{self, Found},
    packs::{fetch, pushed},
    state::pack_state::PackState,
};

/// Left free on the folder's disk, or a twentieth of a small one.
const MARGIN: u64 = 64 << 20;
/// With this many new files, their packs are waited for this long.
const MANY: usize = 64;
const BRIEF: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Here,
    /// Holders in reach have it.
    Near,
    Away,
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

    await_packs(pass, files.iter().map(|(path, _, found)| (*path, &***found)))?;
    let (mut reach, mut wanted) = (HashMap::new(), BTreeSet::new());
    let (mut batch, mut bytes, mut folder) = (Vec::new(), 0u64, None);
    for (path, seen, found) in files {
        let (size, source) = (found.size(), source_of(found));
        if source.is_none() && !is_in_reach(pass, path, found, &mut reach, &mut wanted)? {
            continue;
        }
        pass.pending.waiting.remove(path);
        if !batch.is_empty() && bytes.saturating_add(size) > MAX_BYTES {
            complete(pass, &disk, std::mem::take(&mut batch))?;
            (bytes, folder) = (0, None);
        }
        match stage(pass, &mut disk, (path, seen, found), bytes.saturating_add(size), &mut folder) {
            Ok(mut staged) => {
                // If the copy fails, the content is fetched.
                source.map(|source| staged.copy(pass.job, source));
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
            fs::create_dir(&local).map_err(Refusal::of_new_name)?;
            if !seen.volume.keeps_inodes()
                && !disk.is_listed(path)?
                && fs::remove_dir(&local).is_ok()
            {
                return Err(Refusal::Name);
            }
            let mode = Attributes::new(found.attributes().mode, None);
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

/// Records that `local` is the same as the remote side that was `seen`.
pub(super) fn agree(path: &RawPath, seen: &Seen, local: Local) -> Option<Update> {
    let (remote, size) = (seen.row.remote?, seen.found.as_ref()?.size());
    let local = Local { digest: remote.digest, ..local };
    Some(Update::Set(
        path.clone(),
        Agreed { local, node: remote.node, version: remote.version, size },
    ))
}

fn reach_of(pass: &Pass, pack: PackId) -> Result<Reach> {
    let (watches, state) = (pass.job.watches, pass.job.read(|view| PackState::read(view, pack))?);
    Ok(match pushed::is_readable(&watches.local, &state) {
        true => Reach::Here,
        false => {
            fetch::waits_for(&watches.files.fetcher, state).map_or(Reach::Near, |_| Reach::Away)
        }
    })
}

/// On a fast link, packs come just behind their entries. If many files are new, a short wait for
/// their packs costs less than comparing them all again.
fn await_packs<'a>(
    pass: &Pass,
    files: impl Iterator<Item = (&'a RawPath, &'a Found)>,
) -> Result<()> {
    let new = Vec::from_iter(files.filter(|(path, _)| !pass.pending.waiting.has(path)));
    if new.len() < MANY {
        return Ok(());
    }
    let (mut arrivals, end) = (pass.job.watches.local.arrivals.subscribe(), Instant::now() + BRIEF);
    for pack in BTreeSet::from_iter(new.iter().flat_map(|(_, found)| found.packs())) {
        while reach_of(pass, pack)? == Reach::Near {
            if !matches!(task::block_on(timeout_at(end, arrivals.changed())), Ok(Ok(()))) {
                return Ok(());
            }
        }
    }
    Ok(())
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
            None => reach_of(pass, pack)?,
        };
        farthest = farthest.max(*known.entry(pack).or_insert(reach));
    }
    let waiting = &mut pass.pending.waiting;
    if watches.local.store.is_receiving() {
        waiting.note_bundle();
    }
    let is_coming = waiting.may_be_coming(path, found.size());
    if farthest == Reach::Here || farthest == Reach::Near && !is_coming {
        return Ok(true);
    }
    wanted.extend(found.packs().filter(|pack| !is_coming && known.get(pack) == Some(&Reach::Away)));
    waiting.add(path, is_coming);
    Ok(false)
}

/// A folder that has taken a file.
struct Folder {
    path: RawPath,
    /// What could be written there at first.
    room: u64,
    /// The volume that the file was made on.
    device: u64,
}

/// Checks all that can be checked before content is fetched. `latest` is that of the file before.
fn stage<'a>(
    pass: &Pass,
    disk: &mut Disk,
    (path, seen, found): (&'a RawPath, &'a Seen, &'a Arc<Found>),
    bytes: u64,
    latest: &mut Option<Folder>,
) -> Result<Staged<'a>, Refusal> {
    if seen.metadata.is_some() {
        disk.lock(path, seen)?;
    } else if pass.skipped.refused(path).is_some() {
        return Err(Refusal::Name);
    }
    disk.make_parents(path)?;
    let parent = path.parent();
    let known = latest.take().filter(|known| known.path == parent);
    let room = match &known {
        Some(known) => known.room,
        None => fs::space(pass.job.local(&parent))
            .map(|space| space.free.saturating_sub(MARGIN.min(space.total / 20)))?,
    };
    if room < bytes {
        let full = io::Error::new(io::ErrorKind::StorageFull, "its disk is too full");
        return Err(Refusal::Io(full));
    }
    let mut staged = Staged::new(pass.job, path, seen, found);
    // One file shows whether the folder can be written to, so further small ones are made later.
    let device = match known.filter(|_| staged.is_small()) {
        Some(known) => known.device,
        None => staged.make()?,
    };
    staged.device = device;
    *latest = Some(Folder { path: parent, room, device });
    Ok(staged)
}

/// Fetches what `batch` lacks, and puts the files that are whole in their places.
fn complete(pass: &mut Pass, disk: &Disk, mut batch: Vec<Staged>) -> Result<()> {
    fill(pass, &mut batch)?;
    batch.retain(Staged::is_whole);
    if batch.is_empty() {
        return Ok(());
    }
    let job = pass.job;
    fs::sync_many(&Vec::from_iter(batch.iter().map(|staged| staged.hidden().to_owned())))?;
    job.check_present()?;
    let (mut new, mut known): (Vec<_>, Vec<_>) =
        batch.into_iter().partition(|staged| staged.seen.metadata.is_none());
    let mut outcomes = task::map_in_parallel(&mut new, Staged::add);
    outcomes.extend(known.iter_mut().map(|staged| staged.replace(disk)));
    let mut placed = Vec::new();
    for (staged, outcome) in new.into_iter().chain(known).zip(outcomes) {
        match outcome {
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

/// Fetches the content of the files in `batch` that are not whole.
fn fill(pass: &mut Pass, batch: &mut [Staged]) -> Result<()> {
    let job = pass.job;
    let lacking = batch.iter_mut().filter(|staged| !staged.is_whole());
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
    let (mut frames, mut open, mut arrived) = (frames::Reader::new(body), None, Arrived::default());
    let stopped = || Error::new(ErrorKind::Failed, "the watch was stopped");
    while let Some(frame) =
        task::block_on(job.watch.stop.run_until_cancelled(frames.next())).ok_or_else(stopped)??
    {
        match frame {
            Frame::Item(Fetched::Entry(entry)) => {
                open = lacking.get_mut(&entry.path).map(|staged| (entry.path, staged.begin()));
            }
            Frame::Data(data) => open.iter_mut().for_each(|(_, content)| content.append(&data)),
            Frame::Item(Fetched::Close) => {
                if let Some((path, content)) = open.take()
                    && let Some(staged) = lacking.remove(&path)
                {
                    arrived.add(pass, staged, content);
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
    arrived.write(pass);
    // Their holders have gone out of reach, and have been asked by bundle.
    lacking.values().for_each(|staged| pass.pending.waiting.add(staged.path, false));
    Ok(())
}
