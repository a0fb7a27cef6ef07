//! Which packs are worth compacting now, by this device. All of it blocks.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use packmule_bundle::PackId;
use packmule_directory::{Version, View};
use packmule_vault::{
    Step,
    placement::{State, Team},
};

use super::{floor, open, read};
use crate::{
    api::Result,
    features::retention::Retention,
    packs::fetch::Fetcher,
    state::{pack_state::PackState, policy::StoragePolicy},
};

/// Compacting a smaller pack adds more to the log than it frees.
const MIN_SIZE: usize = 128 << 10;
/// Candidates that are weighed in one reading of all versions.
const CANDIDATES: usize = 16_384;
/// Bounds on one round: packs, the live bytes in them, and the versions that move.
const MAX_PACKS: usize = 32;
const MAX_BYTES: u64 = 16 << 20;
const MAX_VERSIONS: u64 = 16_384;
/// Bounds the memory that the versions' lists of packs take.
const MAX_SLOTS: u64 = 1 << 17;

/// Packs with the same storage policy, and every version that uses them.
pub(super) struct Plan {
    /// Each pack, with the bytes in use when it was chosen.
    pub(super) packs: Vec<(PackId, u64)>,
    pub(super) storage: StoragePolicy,
    /// What the copies must reach.
    pub(super) state: State,
    pub(super) versions: Vec<Version>,
}

#[derive(Default)]
struct Weight {
    usage: u64,
    /// At least this much is live: for each file, what its largest version uses.
    live: u64,
    latest: Option<(packmule_directory::NodeId, u32)>,
    versions: u64,
    slots: u64,
    foreign: bool,
}

/// Packs that are not worth it join `passed_over`, until their use changes.
pub(super) fn next(
    retention: &Arc<Retention>,
    passed_over: &mut HashMap<PackId, u64>,
) -> Result<Option<Plan>> {
    let team = retention.peers.team();
    while !retention.local.tasks.is_stopping() {
        let known = passed_over.len();
        let Some(plan) = retention
            .local
            .replica
            .read_blocking(|view| draft(&retention.fetcher, view, &team, passed_over))?
        else {
            return Ok(None);
        };
        let (live, pages) = measure(&retention.fetcher, &plan).unwrap_or_else(|error| {
            tracing::debug!("cannot weigh some packs: {error}");
            (HashMap::new(), u64::MAX / 2)
        });
        let live_in = |pack: &PackId| live.get(pack).copied().unwrap_or_default();
        let full: Vec<_> =
            plan.packs.iter().filter(|(pack, _)| 2 * live_in(pack) >= pack.size() as u64).collect();
        let size: u64 = plan.packs.iter().map(|(pack, _)| pack.size() as u64).sum();
        let cost = live.values().sum::<u64>() + pages;
        if !full.is_empty() {
            passed_over.extend(full.into_iter().copied());
        } else if cost >= size / 2 {
            passed_over.extend(plan.packs);
        } else {
            return Ok((cost < retention.local.store.room()).then_some(plan));
        }
        if passed_over.len() > super::MAX_PASSED_OVER.max(known) {
            break;
        }
    }
    Ok(None)
}

/// The emptiest packs by what the directory alone can tell.
fn draft(
    fetcher: &Fetcher,
    view: &View,
    team: &Team,
    passed_over: &mut HashMap<PackId, u64>,
) -> Result<Option<Plan>> {
    // While a device that may never return blocks reclaiming, compacting would only use more space.
    let holding_up = view.holding_up_reclaim()?;
    let me = view.roster().active(fetcher.local.device).filter(|me| me.role.uses_files());
    let is_held_up = holding_up.iter().any(|&device| !team.is_live(device));
    if me.is_none() || is_held_up || !view.newer_writers()?.is_empty() {
        return Ok(None);
    }
    let (mut weights, mut after) = (HashMap::new(), None);
    while weights.len() < CANDIDATES {
        let page = view.thinned_packs(after, 1024)?;
        let Some(&(last, _)) = page.last() else { break };
        after = Some(last);
        for (pack, usage) in page {
            if pack.size() >= MIN_SIZE
                && passed_over.get(&pack) != Some(&usage)
                && suit(fetcher, view, team, pack)?.is_some()
            {
                weights.insert(pack, Weight { usage, ..Weight::default() });
            }
        }
    }
    if weights.is_empty() {
        return Ok(None);
    }
    let wanted: HashSet<_> = weights.keys().copied().collect();
    view.each_version_in(
        |pack| wanted.contains(&pack),
        |version| {
            let foreign = !view.may_repack(&version).unwrap_or(false);
            for (pack, bytes) in &version.packs {
                let Some(weight) = weights.get_mut(pack) else { continue };
                let counted = weight
                    .latest
                    .filter(|(node, _)| *node == version.node)
                    .map_or(0, |(_, most)| most);
                weight.live += u64::from(bytes.saturating_sub(counted));
                weight.latest = Some((version.node, counted.max(*bytes)));
                weight.versions += 1;
                weight.slots += version.packs.len() as u64;
                weight.foreign |= foreign;
            }
        },
    )?;
    let is_sparse = |pack: &PackId, weight: &Weight| {
        2 * weight.live < pack.size() as u64
            && weight.versions <= MAX_VERSIONS
            && weight.slots <= MAX_SLOTS
            && !weight.foreign
    };
    let (mut sparse, dense): (Vec<_>, Vec<_>) =
        weights.into_iter().partition(|(pack, weight)| is_sparse(pack, weight));
    passed_over.extend(dense.into_iter().map(|(pack, weight)| (pack, weight.usage)));
    sparse.sort_unstable_by_key(|(pack, weight)| (weight.live * 1024 / pack.size() as u64, *pack));

    let (mut plan, mut bytes, mut versions, mut slots) = (None::<Plan>, 0, 0, 0);
    for (pack, weight) in sparse {
        let Some((storage, state)) = suit(fetcher, view, team, pack)? else { continue };
        let plan =
            plan.get_or_insert(Plan { packs: Vec::new(), storage, state, versions: Vec::new() });
        if (plan.storage, plan.state) == (storage, state) {
            (bytes, versions, slots) =
                (bytes + weight.live, versions + weight.versions, slots + weight.slots);
            if plan.packs.len() == MAX_PACKS
                || bytes > MAX_BYTES
                || versions > MAX_VERSIONS
                || slots > MAX_SLOTS
            {
                break;
            }
            plan.packs.push((pack, weight.usage));
        }
    }
    let Some(mut plan) = plan else { return Ok(None) };
    let chosen = |pack| plan.packs.iter().any(|(chosen, _)| *chosen == pack);
    view.each_version_in(chosen, |version| plan.versions.push(version))?;
    Ok(Some(plan))
}

/// If this device should compact `pack` now: its storage policy, and the state that the copy must
/// reach.
fn suit(
    fetcher: &Fetcher,
    view: &View,
    team: &Team,
    pack: PackId,
) -> Result<Option<(StoragePolicy, State)>> {
    let (pack_state, me) = (PackState::read(view, pack)?, fetcher.local.device);
    let health = pack_state.health(team);
    // The pack's writer compacts it. If the writer is gone, any device that may do so does.
    let writer = pack_state.as_pack().writer;
    let others =
        || team.devices().iter().filter(|device| device.id != me && team.is_live(device.id));
    let alone = others().next().is_none() && health.holders == [me];
    let in_reach = alone
        || others().any(|device| device.in_reach)
            && crate::packs::fetch::waits_for(fetcher, PackState::read(view, pack)?).is_none();
    let mine = writer == me || !team.is_live(writer);
    let suits = mine && in_reach && !pack_state.has_newer_policy;
    Ok(floor(health.state, alone).filter(|_| suits).map(|state| (pack_state.storage, state)))
}

/// The live bytes in each pack by the manifests, and the bytes of pages that must be written anew.
fn measure(fetcher: &Arc<Fetcher>, plan: &Plan) -> Result<(HashMap<PackId, u64>, u64)> {
    let mut live: HashMap<_, _> = plan.packs.iter().map(|(pack, _)| (*pack, 0)).collect();
    let (mut seen, mut pages) = (HashSet::new(), 0);
    for version in &plan.versions {
        let mut steps = open(&fetcher.local, version)?.1.0.walk(0)?;
        let pack_in = |slot: usize| {
            version.packs.get(slot).map(|(pack, _)| *pack).ok_or(packmule_vault::Error::Chunk)
        };
        while let Some(step) = steps.next() {
            match step {
                Step::Page(page) => {
                    pages += page.chunk().range().len() as u64;
                    steps.enter(
                        &page,
                        read(fetcher, pack_in(page.chunk().slot())?, page.chunk().range())?,
                    )?;
                }
                Step::Data(piece) => {
                    let (pack, range) = (pack_in(piece.chunk().slot())?, piece.chunk().range());
                    if let Some(live) =
                        live.get_mut(&pack).filter(|_| seen.insert((pack, range.start)))
                    {
                        *live += range.len() as u64;
                    }
                }
            }
        }
        if pages > MAX_BYTES * MAX_PACKS as u64 {
            break;
        }
    }
    Ok((live, pages))
}
