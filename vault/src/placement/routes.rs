//! The cheapest live path to each device, from what devices say of their links and batteries.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
};

use packmule_bundle::DeviceId;

use super::{Battery, Cost};

/// What one device says of itself, as far as paths depend on it.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Node<'a> {
    /// The devices that it has a contact with.
    pub neighbours: &'a [DeviceId],
    /// Those of its links that do not have the default cost.
    pub link_costs: &'a [(DeviceId, Cost)],
    /// Its battery.
    pub battery: Battery,
}

impl<'a> Node<'a> {
    /// A device with these neighbours, of which nothing else is known.
    pub fn new(neighbours: &'a [DeviceId]) -> Self {
        Self { neighbours, link_costs: &[], battery: Battery::Unknown }
    }
}

/// The way to one device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// The neighbour to hand a request to.
    pub first_hop: DeviceId,
    /// The dearest link on the way.
    pub dearest: Cost,
}

/// The cheapest way from `me` to each device within `max_hops`.
///
/// A link weighs its cost times the mean [burden](Battery::burden) of its two ends. That is the
/// same from both sides, so devices that have the same gossip forward along the same paths. Beyond
/// the contacts of `me`, a link counts only if both ends name it, since a device that has gone
/// cannot take its report back.
pub fn routes<'a>(
    me: DeviceId,
    max_hops: u8,
    node: impl Fn(DeviceId) -> Option<Node<'a>>,
) -> BTreeMap<DeviceId, Route> {
    let mut found = BTreeMap::new();
    let mut least = BTreeMap::from([(me, 0)]);
    let mut front = BinaryHeap::from([Reverse((0u64, 0u8, me, me, None))]);
    while let Some(Reverse((weight, hops, at, first_hop, dearest))) = front.pop() {
        if least.get(&at).is_some_and(|&least| least < weight) {
            continue;
        }
        found.extend(dearest.map(|dearest| (at, Route { first_hop, dearest })));
        let Some(here) = node(at).filter(|_| hops < max_hops) else { continue };
        for &next in here.neighbours.iter().filter(|next| !found.contains_key(next)) {
            let there = node(next).unwrap_or(Node::new(&[]));
            let cost = cost_between((at, here.link_costs), (next, there.link_costs));
            let burden = here.battery.burden() + there.battery.burden();
            let weight = weight + u64::from(cost.tenths() * burden);
            if least.get(&next).is_none_or(|&least| weight < least)
                && (at == me || there.neighbours.contains(&at))
            {
                least.insert(next, weight);
                let first_hop = if at == me { next } else { first_hop };
                front.push(Reverse((weight, hops + 1, next, first_hop, dearest.max(Some(cost)))));
            }
        }
    }
    found
}

/// The higher of the costs that the two ends of a link give it.
pub(super) fn cost_between(
    (a, from_a): (DeviceId, &[(DeviceId, Cost)]),
    (b, from_b): (DeviceId, &[(DeviceId, Cost)]),
) -> Cost {
    let said = |costs: &[(DeviceId, Cost)], of| costs.iter().find(|it| it.0 == of).map(|it| it.1);
    said(from_a, b).max(said(from_b, a)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::placement::LinkKind;

    fn id(number: u8) -> DeviceId {
        DeviceId::from_bytes([number; 16])
    }

    /// The first hop from device 0 to each other, in a ring whose last link is of `kind`.
    fn ring(size: u8, kind: LinkKind, flat: Option<u8>) -> Vec<u8> {
        let neighbours: Vec<_> =
            (0..size).map(|at| [id((at + 1) % size), id((at + size - 1) % size)]).collect();
        let dear = [(id(0), Cost::new(kind, false))];
        let node = |device: DeviceId| {
            let at = device.as_bytes()[0];
            let mut node = Node::new(&neighbours[usize::from(at)]);
            node.link_costs = if at == size - 1 { &dear } else { &[] };
            if flat == Some(at) {
                node.battery = Battery::Left(Duration::from_secs(1200));
            }
            Some(node)
        };
        routes(id(0), 32, node).values().map(|route| route.first_hop.as_bytes()[0]).collect()
    }

    #[test]
    fn cellular_beats_only_a_long_path_of_wifi() {
        assert_eq!(ring(5, LinkKind::Wifi, None), [1, 1, 4, 4]);
        assert_eq!(ring(5, LinkKind::Cellular, None), [1, 1, 1, 1]);
        assert_eq!(ring(7, LinkKind::Cellular, None), [1, 1, 1, 1, 1, 6]);
        assert_eq!(ring(7, LinkKind::Satellite, None), [1; 6]);
    }

    #[test]
    fn a_relay_with_little_battery_is_spared_unless_the_other_way_is_a_satellite() {
        assert_eq!(ring(5, LinkKind::Wifi, Some(1)), [1, 4, 4, 4]);
        assert_eq!(ring(5, LinkKind::Satellite, Some(1)), [1, 1, 1, 1]);
    }

    #[test]
    fn a_chain_is_followed_and_a_departed_device_is_not() {
        let [me, b, c, d, gone] = [0, 1, 2, 3, 4].map(id);
        let told = [
            (me, vec![b]),
            (b, vec![me, c, gone]),
            (c, vec![b, d]),
            (d, vec![c]),
            (gone, vec![me]),
        ];
        let node = |id| told.iter().find(|(of, _)| *of == id).map(|(_, named)| Node::new(named));
        let first_hops = |max_hops| {
            Vec::from_iter(
                routes(me, max_hops, node).into_iter().map(|(to, it)| (to, it.first_hop)),
            )
        };
        assert_eq!(first_hops(32), [(b, b), (c, b), (d, b)]);
        assert_eq!(first_hops(2), [(b, b), (c, b)]);
    }
}
