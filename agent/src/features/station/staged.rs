//! The packs that a station keeps for a higher level, and when it may let go of them.
//!
//! A station signs only for what is on its own disk or in its own bucket, never for what another has
//! promised. A staged copy is not a holder's receipt, so `safe` does not depend on any of this.

use packmule_bundle::{DeviceId, PackId};
use packmule_directory::{Need, Record, Staging, View};

use super::{packs, scope::is_withheld_above};
use crate::{
    api::{Result, State},
    peers::Peers,
    state::{Local, pack_state::PackState},
};

/// The most packs that are signed for in one edit.
const PAGE: usize = 1024;

/// Says `staging` of each of `packs` in the log. This blocks.
pub(super) fn sign(local: &Local, packs: &[PackId], staging: Staging) -> Result<()> {
    packs.chunks(PAGE).try_for_each(|packs| {
        local.replica.edit_blocking(|editor| {
            Ok(packs.iter().try_for_each(|&pack| editor.record(Record::Staged(pack, staging)))?)
        })
    })
}

/// Moves to the cache what a bucket has, and what is safe and goes no further up. On a full disk it
/// also moves what a higher level has signed for.
/// Gives the number and size of the packs that no higher level has signed for. This blocks.
pub(super) fn release(peers: &Peers) -> Result<(u64, u64)> {
    let (local, team, levels) = (&peers.local, peers.team(), peers.levels());
    let (store, me) = (&local.store, local.device);
    let (mut waiting, mut to_free) = ((0, 0), packs::shortfall(store));
    let (mut signed, mut unsigned) = (Vec::new(), Vec::new());
    let is_higher = |it| levels.is_above(it, me) && team.is_live(it);
    let mut decide = |view: &View, pack: PackId| -> Result<()> {
        let state = PackState::read(view, pack)?;
        let (at, size) = (&state.whereabouts, pack.size() as u64);
        // The loss of that one station must not take the last copy either.
        let is_spare = |upper| {
            let health = state.health(&team);
            health.readable && (health.tolerates > 0 || !health.holders.contains(&upper))
        };
        if at.stations.iter().any(|&it| team.is_live(it))
            || is_withheld_above(&levels, at, me) && state.health(&team).state == State::Safe
            || to_free > 0 && successors(&at.staged, me).any(|it| is_higher(it) && is_spare(it))
        {
            to_free = to_free.saturating_sub(size);
            if at.staged.contains(&me) { &mut signed } else { &mut unsigned }.push(pack);
        } else if at.staged.contains(&me) && !at.staged.iter().any(|&it| is_higher(it)) {
            let is_used =
                matches!(view.need(pack)?, Need::Used(_)) && !is_withheld_above(&levels, at, me);
            waiting = (waiting.0 + u64::from(is_used), waiting.1 + u64::from(is_used) * size);
        }
        Ok(())
    };
    local
        .replica
        .read_blocking(|view| store.staged.names()?.try_for_each(|id| decide(view, id.pack)))?;
    // The signature is taken back first, so that the log never names a copy that is gone.
    sign(local, &signed, Staging::Withdrawn)?;
    signed.into_iter().chain(unsigned).try_for_each(|pack| store.demote(&store.staged, pack))?;
    Ok(waiting)
}

/// Those of `signers` that signed after `me`, or all if `me` has not signed.
///
/// Two stations with old news of each other may both take the other for the higher one. But all
/// replicas agree on the order of signatures, and the last signer has no successor. So that copy stays
/// until a bucket has the pack.
fn successors(signers: &[DeviceId], me: DeviceId) -> impl Iterator<Item = DeviceId> {
    let after = signers.iter().position(|&it| it == me).map_or(0, |at| at + 1);
    signers.iter().copied().skip(after)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_stations_that_each_take_the_others_for_higher_the_last_signer_keeps_its_copy() {
        let signers = [3, 1, 2].map(|it| DeviceId::from_bytes([it; 16]));
        let keeps = signers.map(|me| successors(&signers, me).next().is_none());
        assert_eq!(keeps, [false, false, true]);
    }
}
