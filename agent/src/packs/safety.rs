//! How safe files are, going only by what other devices have said that they have.
//!
//! A version is no safer than its least safe pack, or than its log entry. The team cannot use
//! fragments while only this device knows which file they belong to.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::{Arc, Mutex},
};

use packmule_bundle::{DeviceId, PackId};
use packmule_directory::{EntryId, Origin, Unshared, View};
use packmule_vault::placement::{State, Team};

use crate::{
    api::{FileCounts, Result},
    packs::fetch::{self, Fetcher},
    state::{pack_state::PackState, store::fragment_len, tasks::lock},
};

/// The packs whose state a tally keeps, in case further files use them.
const MAX_REMEMBERED: usize = 28_000;

/// Counts files by how safe they are.
#[derive(Default)]
pub(crate) struct Safety {
    /// The last tally, and what it was made from.
    tally: Mutex<Option<(Basis, Arc<Tally>)>>,
}

#[derive(PartialEq)]
struct Basis {
    heads: Vec<EntryId>,
    shared: Vec<EntryId>,
    live: Vec<DeviceId>,
    away: Vec<DeviceId>,
    /// The bytes on this device, which stand for what it can read by itself.
    here: u64,
}

/// The team's live files in figures.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) files: FileCounts,
    /// How many of them cannot be read now.
    pub(crate) out_of_reach: u64,
    /// For each device, the fragments that it has yet to sign for, and their bytes.
    pub(crate) awaited: BTreeMap<DeviceId, (u64, u64)>,
}

impl Safety {
    /// Counts the team's live files.
    pub(crate) fn tally(&self, view: &View, fetcher: &Fetcher) -> Result<Arc<Tally>> {
        let (peers, space) = (&fetcher.peers, fetcher.local.store.space());
        let team = &peers.team();
        let away = team.devices().iter().filter(|device| !device.in_reach).map(|device| device.id);
        let away = Vec::from_iter(away);
        let here = space.held + space.custody + space.kept + space.cached;
        let live = team.devices().iter().map(|device| device.id).filter(|&id| team.is_live(id));
        let basis = Basis {
            heads: view.heads(),
            shared: peers.replicated.sharing().borrow().clone(),
            live: live.collect(),
            here: if away.is_empty() { 0 } else { here },
            away,
        };
        let mut last = lock(&self.tally);
        if let Some((_, tally)) = last.as_ref().filter(|(old, _)| *old == basis) {
            return Ok(tally.clone());
        }
        let mut tally = count(view, team, &peers.replicated.unshared(view)?)?;
        if !basis.away.is_empty() {
            tally.out_of_reach = count_out_of_reach(view, fetcher)?;
        }
        let tally = Arc::new(tally);
        *last = Some((basis, tally.clone()));
        Ok(tally)
    }
}

fn count(view: &View, team: &Team, unshared: &Unshared) -> Result<Tally> {
    let (mut files, mut awaited) = (FileCounts::default(), BTreeMap::<_, (u64, u64)>::new());
    let (mut states, mut counted) = (HashMap::new(), HashSet::new());
    let witnesses = view.witnesses()?;
    let mut state_of = |packs: &[PackId], origin: Option<Origin>| -> Result<State> {
        let (mut worst, mut best) = (State::Safe, State::LocalOnly);
        for &pack in packs {
            let state = match states.get(&pack) {
                Some(&state) => state,
                None => {
                    let pack_state = PackState::read(view, pack)?;
                    let mut unsigned = pack_state
                        .unsigned()
                        .filter(|wanted| wanted.device != team.me())
                        .peekable();
                    let is_new = unsigned.peek().is_some()
                        && counted.insert(pack.as_bytes().first_chunk::<8>().copied());
                    for wanted in unsigned.filter(|_| is_new) {
                        let (fragments, bytes) = awaited.entry(wanted.device).or_default();
                        *fragments += 1;
                        *bytes += fragment_len(pack_state.fragment(wanted)) as u64;
                    }
                    if states.len() == MAX_REMEMBERED {
                        states.clear();
                    }
                    let state = pack_state.health_for(team, &witnesses, None).state;
                    // Until the holders confirm a version, it is less safe than the others in its pack.
                    if state == pack_state.health(team).state {
                        *states.entry(pack).or_insert(state)
                    } else {
                        pack_state.health_for(team, &witnesses, origin).state
                    }
                }
            };
            (worst, best) = (worst.min(state), best.max(state));
        }
        Ok(if worst == State::LocalOnly { best.min(State::AtRisk) } else { worst })
    };
    let mut packless = 0;
    view.each_group_with_origin(|packs, origin, count| -> Result<()> {
        packless += if packs.is_empty() { count } else { 0 };
        files.add(state_of(packs, Some(origin))?, count);
        Ok(())
    })?;
    // A file with two unshared versions is subtracted twice, which can only understate how many are
    // safe.
    let (mut untold, mut untold_packless) = (0, 0);
    let all_seen = files.safe == 0
        || view.each_unshared_write_with_origin(unshared, |packs, origin| -> Result<()> {
            let count = if packs.is_empty() { &mut untold_packless } else { &mut untold };
            *count += u64::from(state_of(packs, Some(origin))? == State::Safe);
            Ok(())
        })?;
    let local = if all_seen { untold_packless.min(packless) } else { packless };
    let at_risk = untold.min(files.safe - packless);
    files.safe -= local + at_risk;
    files.add(State::LocalOnly, local);
    files.add(State::AtRisk, at_risk);
    Ok(Tally { files, awaited, out_of_reach: 0 })
}

fn count_out_of_reach(view: &View, fetcher: &Fetcher) -> Result<u64> {
    let (mut files, mut known) = (0, HashMap::new());
    view.each_group_with_origin(|packs, _, count| -> Result<()> {
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        for &pack in packs {
            let is_away = match known.get(&pack) {
                Some(&is_away) => is_away,
                None => fetch::waits_for(fetcher, PackState::read(view, pack)?).is_some(),
            };
            known.insert(pack, is_away);
            if is_away {
                files += count;
                break;
            }
        }
        Ok(())
    })?;
    Ok(files)
}
