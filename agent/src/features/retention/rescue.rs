//! Looking after versions that build on an old pack, until its holders have answered.
//!
//! If they confirm the pack, this device's copies of its chunks go. If the pack turns out to be gone,
//! the versions move to another version's packs that have the same content, or else to new packs
//! that are made from those copies.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    io,
    ops::Range,
    sync::Arc,
    time::Duration,
};

use packmule_bundle::PackId;
use packmule_directory::{Need, Version, View};
use packmule_env::time::{Instant, sleep, timeout};
use packmule_vault::Leaving;

use super::{Retention, compact};
use crate::{
    api::{Error, Result},
    files::{Description, Form},
    packs::custody::old_packs,
    state::{Local, pack_state::PackState, tasks::blocking},
};

/// The least time between two passes, and the most.
const PAUSE: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(3600));
/// The holders of a pack that is gone get this long to bring it back from their trash.
const GRACE: Duration = Duration::from_secs(10);
/// Bounds on the lost packs that are known at a time, and on the lists of packs that are in memory.
const MAX_LOST: usize = 16_384;
const MAX_SLOTS: usize = 1 << 17;

/// The packs that versions need and no device has, each with when to try a rescue.
type Lost = HashMap<PackId, Instant>;

/// Works until the agent stops.
pub(super) async fn run(retention: &Arc<Retention>) {
    let replica = &retention.local.replica;
    let (mut changes, mut heard) = (replica.subscribe(), replica.heard());
    let (mut lost, mut next_survey) = (Lost::new(), Instant::now());
    loop {
        heard.mark_unchanged();
        let (changed, began) = (changes.take().unwrap_or_default(), Instant::now());
        let suspects = (!changed.more_packs && began < next_survey).then_some(changed.packs);
        if suspects.is_none() {
            next_survey = began + PAUSE.1;
        }
        let (shared, mut known) = (retention.clone(), std::mem::take(&mut lost));
        let outcome = blocking(move || pass(&shared, &mut known, suspects).map(|()| known)).await;
        match outcome {
            Ok(known) => lost = known,
            Err(error) => {
                tracing::warn!("cannot look after reused packs: {error}");
                next_survey = began + GRACE;
            }
        }
        sleep(PAUSE.0.max(began.elapsed().min(PAUSE.0) * 10)).await;
        // A write that fails leaves copies, and no news.
        let has_copies = retention.local.store.reused.used() > 0;
        let due = lost.values().copied().chain(has_copies.then(|| began + GRACE));
        let wait = due.fold(next_survey, Instant::min).saturating_duration_since(Instant::now());
        _ = timeout(wait, heard.changed()).await;
    }
}

/// Looks at the packs that are `suspects`, or with `None` at all that were ever built on.
fn pass(retention: &Retention, lost: &mut Lost, suspects: Option<BTreeSet<PackId>>) -> Result<()> {
    let (local, now) = (&retention.local, Instant::now());
    let (epoch, copied) = (retention.custody.holds.epoch(), local.store.reused.packs());
    let needless = local.replica.read_blocking(|view| {
        let before = std::mem::take(lost);
        let mut look = |pack| -> Result<()> {
            if lost.len() < MAX_LOST && is_lost(local, view, pack, copied.contains(&pack))? {
                lost.insert(pack, before.get(&pack).copied().unwrap_or(now + GRACE));
            }
            Ok(())
        };
        before.keys().chain(&copied).try_for_each(|&pack| look(pack))?;
        match suspects {
            Some(packs) => packs.into_iter().try_for_each(look)?,
            None => view.each_reused_pack(look)?,
        }
        needless_copies(retention, view, &copied, lost)
    })?;
    if !needless.is_empty() {
        let remove = |packs| Ok(local.store.reused.remove(&packs)?);
        retention.custody.holds.give_up(epoch, needless, remove)?;
    }
    if lost.values().any(|due| *due <= now) {
        let has_moved_any = rescue(retention, &lost.keys().copied().collect())?;
        let next = if has_moved_any { now } else { now + PAUSE.1 };
        lost.values_mut().for_each(|due| *due = next);
    }
    Ok(())
}

/// A pack that nobody has signed for yet is not lost: it is in its writer's custody.
fn is_lost(local: &Local, view: &View, pack: PackId, has_copies: bool) -> Result<bool> {
    let pack_state = PackState::read(view, pack)?;
    Ok((has_copies || pack_state.whereabouts.has_dropped)
        && !pack_state.whereabouts.reuses(None).is_empty()
        && !pack_state.is_recoverable()
        && matches!(view.need(pack)?, Need::Used(_))
        && !local.store.has_pack(pack))
}

fn needless_copies(
    retention: &Retention,
    view: &View,
    copied: &BTreeSet<PackId>,
    lost: &Lost,
) -> Result<Vec<PackId>> {
    let (local, mut needless) = (&retention.local, Vec::new());
    if copied.is_empty() {
        return Ok(needless);
    }
    let (team, witnesses) = (retention.peers.team(), local.replica.witnesses(view)?);
    let mut overdue = HashMap::new();
    for &pack in copied {
        let pack_state = PackState::read(view, pack)?;
        let is_needless = match view.need(pack)? {
            Need::Reclaimable => true,
            Need::Unclaimed => false,
            _ if lost.get(&pack).is_some_and(|due| *due <= Instant::now()) => {
                overdue.insert(pack, pack_state.whereabouts);
                continue;
            }
            _ => !old_packs::awaits_holders(local, view, &team, &witnesses, &pack_state)?,
        };
        needless.extend(is_needless.then_some(pack));
    }
    if !overdue.is_empty() {
        // A purge that gave way may have brought back a version from before the copies.
        let mut reused = HashSet::new();
        let note = |version: Version| {
            let is_reused =
                |pack: &PackId| overdue.get(pack).is_some_and(|it| it.is_reused_by(&version));
            reused.extend(version.packs.iter().map(|slot| slot.0).filter(is_reused));
        };
        view.each_version_in(|pack| overdue.contains_key(&pack), note)?;
        needless
            .extend(copied.iter().filter(|it| overdue.contains_key(*it) && !reused.contains(*it)));
    }
    Ok(needless)
}

/// Moves versions off the `lost` packs, and says whether it moved any.
fn rescue(retention: &Retention, lost: &HashSet<PackId>) -> Result<bool> {
    let (local, mut has_moved_any) = (&retention.local, false);
    let (mut versions, mut slots) = (Vec::new(), 0);
    local.replica.read_blocking(|view| {
        let note = |version: Version| {
            if slots < MAX_SLOTS && view.may_repack(&version).unwrap_or(false) {
                slots += version.packs.len() + 8;
                versions.push(version);
            }
        };
        Ok(view.each_version_in(|pack| lost.contains(&pack), note)?)
    })?;
    if versions.is_empty() {
        return Ok(false);
    }
    let twins = local.replica.read_blocking(|view| twins(view, &versions, lost))?;
    let copied = local.store.reused.packs();
    for version in versions.into_iter().take_while(|_| !local.tasks.is_stopping()) {
        let id = version.id;
        let moved = compact::open(local, &version).and_then(|(mut description, (_, digest))| {
            let is_copied =
                |(pack, _): &(PackId, u32)| !lost.contains(pack) || copied.contains(pack);
            match twins.get(&digest) {
                Some((form, packs)) => {
                    description.form = form.clone();
                    let content = description.content(packs.clone());
                    local.replica.edit_blocking(|editor| Ok(editor.repack(&version, content)?))
                }
                None if version.packs.iter().all(is_copied) => rebuild(retention, version, lost),
                None => Err(Error::failed("its content is not on this device")),
            }
        });
        match moved {
            Ok(moved) => has_moved_any |= moved,
            Err(error) => {
                tracing::warn!("version {id} has lost a pack, and cannot be read: {error}")
            }
        }
    }
    Ok(has_moved_any)
}

type Twins = HashMap<crate::api::Hash, (Form, Vec<(PackId, u32)>)>;

/// By their digests, sound versions that may have the content of one of `versions`.
fn twins(view: &View, versions: &[Version], lost: &HashSet<PackId>) -> Result<Twins> {
    let digest_of = |version: &Version| match Description::open(view, version).ok()?.form {
        form @ Form::File { digest, .. } => Some((digest, form)),
        _ => None,
    };
    let sizes: HashSet<_> = versions.iter().map(|version| version.size).collect();
    let wanted: HashSet<_> = versions.iter().filter_map(|it| Some(digest_of(it)?.0)).collect();
    let is_sound = |(pack, _): &(PackId, u32)| {
        !lost.contains(pack) && PackState::read(view, *pack).is_ok_and(|it| it.is_recoverable())
    };
    let mut twins = Twins::new();
    let note = |version: Version| {
        if sizes.contains(&version.size)
            && let Some((digest, form)) = digest_of(&version)
            && wanted.contains(&digest)
            && version.packs.iter().all(is_sound)
        {
            twins.insert(digest, (form, version.packs));
        }
    };
    view.each_version_in(|_| true, note)?;
    Ok(twins)
}

/// Stores what `version` had in the `lost` packs again, from this device's copies.
fn rebuild(retention: &Retention, version: Version, lost: &HashSet<PackId>) -> Result<bool> {
    let local = &retention.local;
    let gone: Vec<_> = version.packs.iter().map(|it| it.0).filter(|it| lost.contains(it)).collect();
    let Some(&first) = gone.first() else { return Ok(false) };
    let storage = local.replica.read_blocking(|view| PackState::read(view, first))?.storage;
    let read = |pack, range: Range<usize>| {
        if !lost.contains(&pack) {
            return compact::read(&retention.fetcher, pack, range);
        }
        let copy = local.store.reused.read(pack, range.start).map_err(io::Error::other)?;
        copy.ok_or_else(|| io::Error::other("a chunk is not on this device"))
    };
    compact::copy(retention, vec![version], storage, Leaving::lost(gone), read)?.commit(local)
}
