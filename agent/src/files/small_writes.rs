//! Letting small files that are written one after another share a pack.
//!
//! Each is acknowledged as any other is, with its pack in custody and its version in the log. But
//! that pack is *loose*: it has no layout, so it is not sent, and peers are not told of the entry.
//! Within a second the versions move to one pack, as in compaction, and only that is sent.
//!
//! This is only a saving. Upkeep gives a layout to every loose pack that is left in use, whether by
//! a crash, by an error here, or by a version that another device made meanwhile.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    io,
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::{DeviceId, PackId};
use packmule_directory::{Content, Need, Record, Version, View};
use packmule_env::time::{Instant, sleep_until};
use packmule_vault::{Leaving, Pack, Packer};
use tokio::sync::Notify;

use super::{Description, Files, Form};
use crate::{
    api::Result,
    packs::custody::{self, Custody, Lease, MAX_LOOSE},
    state::{
        policy::StoragePolicy,
        tasks::{Flush, blocking, lock},
    },
};

/// The most bytes in a small file. It is then one chunk.
pub(super) const MAX_SIZE: u64 = 64 << 10;
/// A write waits only if it follows this many in a row, each within this time of the last. So a
/// lone one is sent at once.
const STREAK: (u32, Duration) = (3, Duration::from_millis(500));
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// The wait ends at this many packs or bytes. While twice as many wait, no write joins them.
const FULL: (usize, usize) = (256, MAX_LOOSE / 2);
/// Moving fewer costs more than sending each by itself.
const FEWEST: usize = 3;

/// The loose packs of this run that wait for others.
#[derive(Default)]
pub(crate) struct SmallWrites {
    state: Mutex<State>,
    wake: Notify,
    /// Ends their wait.
    pub(crate) flush: Arc<Flush>,
}

#[derive(Default)]
struct State {
    /// When the latest small write came, and how many in a row before it.
    streak: Option<(Instant, u32)>,
    waiting: Vec<Loose>,
    deadline: Option<Instant>,
    is_sharing: bool,
}

/// A pack with the content of one version, which is in the log.
pub(super) struct Loose {
    pub(super) pack: Pack,
    pub(super) readers: Arc<[DeviceId]>,
    /// Keeps upkeep from giving it a layout.
    pub(super) _lease: Lease,
}

impl State {
    fn has_reached(&self, times: usize) -> bool {
        let bytes: usize = self.waiting.iter().map(|it| it.pack.bytes().len()).sum();
        self.waiting.len() >= times * FULL.0 || bytes >= times * FULL.1
    }
}

impl SmallWrites {
    /// Counts a small write, and says whether its pack is to be loose.
    pub(super) fn admits(&self) -> bool {
        let (mut state, now) = (lock(&self.state), Instant::now());
        let recent = state.streak.filter(|(latest, _)| now - *latest < STREAK.1);
        let before = recent.map_or(0, |(_, before)| STREAK.0.min(before + 1));
        state.streak = Some((now, before));
        before == STREAK.0 && !state.has_reached(2)
    }

    pub(super) fn add(&self, loose: Loose) {
        let mut state = lock(&self.state);
        state.waiting.push(loose);
        let wait = if state.has_reached(1) { Duration::ZERO } else { LONGEST_WAIT };
        if state.deadline.is_none() || wait.is_zero() {
            state.deadline = Some(Instant::now() + wait);
            self.wake.notify_one();
        }
    }

    /// Has the packs that wait get their layouts now, because somebody asks how safe they are.
    pub(super) async fn hurry(&self) {
        let is_due = |state: &State| state.is_sharing || !state.waiting.is_empty();
        if is_due(&lock(&self.state)) {
            self.flush.wait().await;
        }
    }
}

/// Runs until the agent stops.
pub(crate) async fn run(files: Arc<Files>) {
    let (small, mut flushing) = (&files.small_writes, Vec::new());
    loop {
        let deadline = lock(&small.state).deadline;
        tokio::select! {
            () = small.wake.notified() => continue,
            () = small.flush.asked() => {}
            () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {}
        }
        small.flush.gather(&mut flushing);
        let waiting = {
            let mut state = lock(&small.state);
            (state.deadline, state.is_sharing) = (None, true);
            std::mem::take(&mut state.waiting)
        };
        for group in groups(waiting) {
            let custody = files.custody.clone();
            if let Err(error) = blocking(move || share(&custody, &group)).await {
                tracing::info!("some small files are sent each by itself: {error}");
            }
        }
        lock(&small.state).is_sharing = false;
        flushing.clear();
    }
}

/// Those that have the same readers and fit in one loose pack.
fn groups(waiting: Vec<Loose>) -> impl Iterator<Item = Vec<Loose>> {
    let (mut open, mut full) = (BTreeMap::<_, (usize, Vec<_>)>::new(), Vec::new());
    for loose in waiting {
        let (bytes, group) = open.entry(loose.readers.clone()).or_default();
        if *bytes + loose.pack.bytes().len() > MAX_LOOSE {
            full.push(std::mem::take(group));
            *bytes = 0;
        }
        *bytes += loose.pack.bytes().len();
        group.push(loose);
    }
    full.into_iter().chain(open.into_values().map(|(_, group)| group))
}

/// Moves the versions of `group` to one pack, or else gives each pack its layout. This blocks.
fn share(custody: &Custody, group: &[Loose]) -> Result<()> {
    let (local, Some(first)) = (&custody.local, group.first()) else { return Ok(()) };
    let packs: HashMap<_, _> = group.iter().map(|it| (it.pack.id(), &it.pack)).collect();
    let versions = local.replica.read_blocking(|view| versions_in(view, group, &packs))?;
    let (mut shared, mut moves) = (None, Vec::new());
    let leaving = BTreeSet::from_iter(versions.iter().map(|(version, _)| version.packs[0].0));
    if leaving.len() >= FEWEST
        && let (Some(pack), contents) = copy(&packs, &leaving, &versions)?
        && let Some(room) = local.store.reserve(pack.bytes().len() as u64)
    {
        let lease = custody::keep_loose_in(custody, &pack, room)?;
        (shared, moves) = (Some((pack, lease)), contents);
    }
    let left = group.iter().map(|it| &it.pack);
    let left = left.filter(|pack| shared.is_none() || !leaving.contains(&pack.id()));
    let layouts = left
        .chain(shared.iter().map(|(pack, _)| pack))
        .map(|pack| custody::place(custody, pack, StoragePolicy::default(), &first.readers, &[]));
    let layouts = layouts.collect::<Result<Vec<_>>>()?;
    local.replica.edit_blocking(|editor| {
        for ((old, _), content) in versions.iter().zip(moves) {
            if editor.view().refreshed(old)?.is_some_and(|now| now.packs == old.packs) {
                editor.repack(old, content)?;
            }
        }
        // Holders sign only for what has a layout. It comes last, so that whoever has signed for the
        // shared pack also knows which files are in it.
        for layout in layouts {
            if matches!(editor.view().need(layout.pack)?, Need::Used(_)) {
                editor.record(Record::Layout(layout))?;
            }
        }
        Ok(())
    })
}

/// The versions that are all in one of `packs`, and that this device can move.
fn versions_in(
    view: &View,
    group: &[Loose],
    packs: &HashMap<PackId, &Pack>,
) -> Result<Vec<(Version, Description)>> {
    let (mut nodes, mut found) = (BTreeSet::new(), Vec::new());
    for loose in group {
        let Some(file) = view.first_file_in(loose.pack.id())? else { continue };
        if !nodes.insert(file.nodes().to_vec()) {
            continue;
        }
        // A change of attributes may have followed each write.
        for version in view.versions(&file)?.take(2 * group.len()) {
            let version = version?;
            if matches!(&version.packs[..], [(pack, _)] if packs.contains_key(pack))
                && view.may_repack(&version)?
                && let Ok(description) = Description::open(view, &version)
            {
                found.push((version, description));
            }
        }
    }
    Ok(found)
}

/// One pack with the chunks of `versions`, and each of them as it is there.
fn copy(
    packs: &HashMap<PackId, &Pack>,
    leaving: &BTreeSet<PackId>,
    versions: &[(Version, Description)],
) -> Result<(Option<Pack>, Vec<Content>)> {
    let (mut shared, mut leaving) = (None, Leaving::new(leaving.iter().copied()));
    let mut packer = Packer::new(|pack| match shared.replace(pack) {
        None => Ok(()),
        Some(_) => Err(io::Error::other("they do not fit in one pack")),
    })?;
    let read = |pack, range: Range<usize>| {
        let chunk = packs.get(&pack).and_then(|pack| pack.bytes().get(range));
        chunk.map(<[u8]>::to_vec).ok_or_else(|| io::Error::other("a chunk is outside its pack"))
    };
    let mut drafts = Vec::new();
    for (version, description) in versions {
        let Form::File { digest, manifest } = description.form.clone() else {
            return Err(packmule_vault::Error::Chunk.into());
        };
        let slots = [version.packs[0].0];
        drafts.push(packer.rewrite((manifest, digest), &slots, &mut leaving, read)?);
    }
    packer.flush()?;
    let mut contents = Vec::new();
    for ((_, description), draft) in versions.iter().zip(drafts) {
        let mut description = description.clone();
        description.form =
            Form::File { digest: draft.digest(), manifest: draft.manifest().clone() };
        let slots = packer.packs(&draft).ok_or(packmule_vault::Error::Chunk)?;
        contents.push(description.content(slots));
    }
    drop(packer);
    Ok((shared, contents))
}
