//! Whether another device may know of a write that this device has forgotten.

use std::time::Duration;

use crate::peers::Peers;

/// Once a device has been several hops away for this long, the relays have passed its log on.
const SETTLED: Duration = Duration::from_secs(30);

/// Whether a keeper or carrier that was in reach lately has not been heard from since the start. It
/// may have a version that this device wrote and then lost with the end of its log. Devices that
/// write are not counted, because reclaiming waits for them anyway.
pub(super) fn awaits_news(peers: &Peers) -> bool {
    let replica = &peers.local.replica;
    let is_beyond = |device| {
        peers.next_hop(device) != Some(device) && peers.stay(device).is_some_and(|it| it > SETTLED)
    };
    let roster = replica.roster();
    let others = roster.devices().filter(|device| !device.retired && !device.role.uses_files());
    let mut expected = others.map(|device| device.id).filter(|&device| peers.is_expected(device));
    expected.any(|device| !replica.has_heard_out(device) && !is_beyond(device))
}
