//! Finding live paths in what devices say of their neighbours.

use std::collections::BTreeMap;

use packmule_bundle::DeviceId;
use packmule_directory::Roster;
use packmule_vault::placement::{Node, routes};

use super::State;
use crate::transport::MAX_HOPS;

/// For each device in reach, the first hop of the cheapest path, and whether that path is costly.
pub(super) fn paths(
    me: DeviceId,
    state: &State,
    roster: &Roster,
) -> BTreeMap<DeviceId, (DeviceId, bool)> {
    let node = |id| {
        let is_retired = roster.device(id).is_some_and(|device| device.retired);
        let told = state.devices.get(&id).and_then(|known| known.report.as_deref());
        let report = if id == me { &state.own } else { &**told.filter(|_| !is_retired)? };
        let mut node = Node::new(&report.neighbours);
        // The first release counts hops. Were others to weigh them, a request could go in a circle.
        if state.weighs_paths {
            node.link_costs = &report.link_costs;
            node.battery = told.map(|told| told.battery()).unwrap_or_default();
        }
        Some(node)
    };
    let is_costly =
        |hop| state.own.link_costs.iter().any(|(to, cost)| *to == hop && cost.is_high());
    let found = routes(me, MAX_HOPS, node).into_iter();
    found
        .map(|(to, it)| (to, (it.first_hop, it.dearest.is_high() || is_costly(it.first_hop))))
        .collect()
}
