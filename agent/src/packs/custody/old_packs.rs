//! The rule for building a version on an old pack.
//!
//! This device's log may be behind, or restored from an old copy, so the pack may be long gone. A
//! version may build on it if its holders have seen an entry of this run and still sign for it: they
//! will then not reclaim it before this device has seen it released. Otherwise this device keeps the
//! bytes itself, until the holders have seen the version.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};

use packmule_bundle::PackId;
use packmule_directory::{View, Witnesses};
use packmule_env::{task, time::Instant};
use packmule_vault::placement::{self, Team};

use super::Custody;
use crate::{
    api::Result,
    state::{Local, pack_state::PackState, tasks::lock},
};

/// How long holders in contact get to answer, once in a run.
const PATIENCE: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Whether a version may build on an old pack.
pub(crate) enum Backing {
    /// Yes: its holders have confirmed it.
    Holders,
    /// Yes: all of it is in custody.
    Custody(#[expect(dead_code, reason = "it acts when it is dropped")] Hold),
    /// Only with a copy of each chunk that it uses, kept by
    /// [`keep_reused`](crate::state::store::Store::keep_reused).
    Lacking(#[expect(dead_code, reason = "it acts when it is dropped")] Hold),
}

impl Backing {
    pub(crate) fn is_lacking(&self) -> bool {
        matches!(self, Self::Lacking(_))
    }
}

/// The old packs that writes under way are building on.
#[derive(Default)]
pub(crate) struct Holds {
    /// How many holds each pack has, and how many have ended in all.
    state: Mutex<(HashMap<PackId, usize>, u64)>,
    /// When holders were first waited for.
    asked: OnceLock<Instant>,
}

/// Keeps what this device has of an old pack, until the version that builds on it is in the log.
pub(crate) struct Hold(PackId, Arc<Custody>);

impl Drop for Hold {
    fn drop(&mut self) {
        let (held, ended) = &mut *lock(&self.1.holds.state);
        *ended += 1;
        if let Some(count) = held.remove(&self.0).filter(|count| *count > 1) {
            held.insert(self.0, count - 1);
        }
        self.1.local.work_queue.add(self.0);
    }
}

/// Taken before a view of the log, to tell later whether that view may lack a version.
#[derive(Clone, Copy)]
pub(crate) struct Epoch(u64);

impl Holds {
    pub(crate) fn epoch(&self) -> Epoch {
        Epoch(lock(&self.state).1)
    }

    /// Calls `give_up` with those of `packs` that no write is building on, and lets none begin
    /// meanwhile. Does nothing, and returns false, if a hold has ended since `epoch`.
    pub(crate) fn give_up<P: FromIterator<PackId>>(
        &self,
        epoch: Epoch,
        packs: impl IntoIterator<Item = PackId>,
        give_up: impl FnOnce(P) -> Result<()>,
    ) -> Result<bool> {
        let (held, ended) = &*lock(&self.state);
        if *ended == epoch.0 {
            give_up(packs.into_iter().filter(|pack| !held.contains_key(pack)).collect())?;
        }
        Ok(*ended == epoch.0)
    }
}

/// Applies the rule to `pack`. Keep the result until the version is written. This blocks.
pub(crate) fn back(custody: &Arc<Custody>, pack: PackId) -> Result<Backing> {
    let Custody { local, peers, holds, .. } = &**custody;
    let is_confirmed = || {
        local.replica.read_blocking(|view| {
            let (pack_state, witnesses) =
                (PackState::read(view, pack)?, local.replica.witnesses(view)?);
            is_confirmed_in_this_run(local, view, &peers.team(), &witnesses, &pack_state)
        })
    };
    if is_confirmed()? {
        return Ok(Backing::Holders);
    }
    *lock(&holds.state).0.entry(pack).or_default() += 1;
    let hold = Hold(pack, custody.clone());
    if local.store.take_back_into_custody(pack) {
        return Ok(Backing::Custody(hold));
    }
    let (pack_state, witnesses) = local
        .replica
        .read_blocking(|view| Ok((PackState::read(view, pack)?, view.witnesses()?)))?;
    let is_at_hand = |device| {
        device == local.device
            || peers.contacts.get(device).is_some() && !witnesses.is_first_release(device)
    };
    if placement::confirmed_health(&peers.team(), &pack_state.as_pack(), is_at_hand).confirmed {
        local.replica.mark_this_run_blocking()?;
        let asked = *holds.asked.get_or_init(Instant::now);
        while asked.elapsed() < PATIENCE && !local.tasks.is_stopping() {
            task::sleep_blocking(POLL_INTERVAL);
            if is_confirmed()? {
                return Ok(Backing::Holders);
            }
        }
    }
    Ok(Backing::Lacking(hold))
}

fn is_confirmed_in_this_run(
    local: &Local,
    view: &View,
    team: &Team,
    witnesses: &Witnesses,
    pack_state: &PackState,
) -> Result<bool> {
    let run = local.replica.this_run(view)?;
    // The first release does not notice that a home was restored, so it may reclaim all the same.
    let confirms = |device| {
        device == local.device
            || !witnesses.is_first_release(device)
                && run.as_ref().is_some_and(|run| witnesses.has_seen(device, run))
    };
    Ok(placement::confirmed_health(team, &pack_state.as_pack(), confirms).confirmed)
}

/// Whether a version of this device builds on the pack, and its holders have yet to confirm it.
/// What this device has of the pack must stay until they do.
pub(crate) fn awaits_holders(
    local: &Local,
    view: &View,
    team: &Team,
    witnesses: &Witnesses,
    pack_state: &PackState,
) -> Result<bool> {
    let own = view.own_reuses(&pack_state.whereabouts);
    Ok(!own.is_empty()
        && !pack_state.health_since(team, witnesses, &own).confirmed
        && !is_confirmed_in_this_run(local, view, team, witnesses, pack_state)?)
}
