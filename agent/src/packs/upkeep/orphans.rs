//! Packs that this device stored for a write which never finished. All of it blocks.

use std::time::Duration;

use packmule_bundle::{FragmentId, PackId};
use packmule_directory::{Need, View};

use super::Upkeep;
use crate::{
    api::Result,
    peers::Peers,
    state::{Local, pack_state::PackState, store::plain},
};

/// By then old reports of who is in reach have been corrected, and relays have passed the log on.
const SETTLED: Duration = Duration::from_secs(30);

pub(super) enum Verdict {
    Abandon,
    /// A version has come to use it after all.
    Claimed,
    TooEarly,
}

/// Judges a pack that was unclaimed, and whose lease has ended since.
pub(super) fn judge(upkeep: &Upkeep, pack: PackId) -> Result<Verdict> {
    // Asked before the view is taken, so that the view has whatever they told.
    let may_be_named = !upkeep.leases.knows(pack) && awaits_news(&upkeep.peers);
    upkeep.local.replica.read_blocking(|view: &View| {
        if view.need(pack)? != Need::Unclaimed {
            return Ok(Verdict::Claimed);
        } else if may_be_named {
            return Ok(Verdict::TooEarly);
        }
        if upkeep.leases.take_ended(pack) {
            // No version ever named it, so no absent device can be reusing it.
            discard(&upkeep.local, &PackState::read(view, pack)?)?;
        }
        Ok(Verdict::Abandon)
    })
}

/// Whether a keeper or carrier may have a version that this device wrote in an earlier run, and has
/// lost with the end of its log. Reclaiming waits only for devices that write.
fn awaits_news(peers: &Peers) -> bool {
    let replica = &peers.local.replica;
    let is_beyond = |device| {
        peers.next_hop(device) != Some(device) && peers.stay(device).is_some_and(|it| it > SETTLED)
    };
    let roster = replica.roster();
    let others = roster.devices().filter(|device| !device.retired && !device.role.uses_files());
    let mut expected = others.map(|device| device.id).filter(|&device| peers.is_expected(device));
    expected.any(|device| !replica.has_heard_out(device) && !is_beyond(device))
}

/// Frees this device's disk of a pack whose write has failed.
fn discard(local: &Local, pack_state: &PackState) -> Result<()> {
    let named = pack_state.whereabouts.layouts.iter().flat_map(|(_, layout)| layout.assignments());
    for name in named.map(|(id, ..)| plain(id)).chain([FragmentId::whole(pack_state.pack)]) {
        local.store.shelves().iter().try_for_each(|shelf| shelf.remove(&name).map(drop))?;
    }
    local.work_queue.add(pack_state.pack);
    Ok(())
}
