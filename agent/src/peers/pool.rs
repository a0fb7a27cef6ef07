//! Stations on one level that pool their room: each pack belongs to one of them.

use packmule_bundle::{DeviceId, Hash, PackId};

use super::{Peers, Report, State, route::is_much_farther};
use crate::state::tasks::lock;

impl Peers {
    /// `station`, and the others of its level that are in reach and beside it. This goes by their
    /// reports, so a reader beside them finds the same pool as they do.
    pub(crate) fn pool(&self, station: DeviceId) -> Vec<DeviceId> {
        let levels = self.levels();
        let is_mate = |&other: &DeviceId| {
            levels.are_on_one_level(station, other)
                && (other == self.me || self.is_in_reach(other))
                && self.are_neighbours(station, other)
                && !self.is_link_costly(station, other)
                && !is_much_farther(self, other, station)
        };
        levels.stations().filter(|it| *it == station || is_mate(it)).collect()
    }

    /// The station in the pool of `station` that `pack` belongs to.
    pub(crate) fn owner(&self, station: DeviceId, pack: PackId) -> DeviceId {
        rendezvous(self.pool(station), pack).unwrap_or(station)
    }

    /// Whether `a` says that it has a contact with `b`, and they are not of different camps.
    pub(crate) fn are_neighbours(&self, a: DeviceId, b: DeviceId) -> bool {
        !self.are_camps_apart(a, b)
            && self.report_in(&lock(&self.state), a).is_some_and(|it| it.neighbours.contains(&b))
    }

    pub(crate) fn are_camps_apart(&self, a: DeviceId, b: DeviceId) -> bool {
        self.camp(a).zip(self.camp(b)).is_some_and(|(a, b)| a != b)
    }

    fn is_link_costly(&self, a: DeviceId, b: DeviceId) -> bool {
        let state = lock(&self.state);
        [(a, b), (b, a)].into_iter().any(|(from, to)| {
            let mut costs = self.report_in(&state, from).into_iter().flat_map(|it| &it.link_costs);
            costs.any(|(device, cost)| *device == to && cost.is_high())
        })
    }

    fn report_in<'a>(&self, state: &'a State, device: DeviceId) -> Option<&'a Report> {
        match device == self.me {
            true => Some(&state.own),
            false => state.devices.get(&device)?.report.as_deref().map(|signed| &**signed),
        }
    }
}

/// Rendezvous hashing: when a station leaves, only the packs that were its own move.
fn rendezvous(stations: Vec<DeviceId>, pack: PackId) -> Option<DeviceId> {
    stations.into_iter().max_by_key(|station| {
        *Hash::derive("packmule pool", &[pack.as_bytes(), station.as_bytes()]).as_bytes()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packs_are_shared_evenly_and_only_those_of_a_lost_station_move() {
        let stations = [1, 2, 3, 4].map(|it| DeviceId::from_bytes([it; 16]));
        let mut shares = [0; 4];
        for pack in (0..2000u32).map(|it| PackId::new(Hash::of(&it.to_le_bytes()), 9)) {
            let owner = rendezvous(stations.into(), pack).unwrap();
            shares[stations.iter().position(|&it| it == owner).unwrap()] += 1;
            let after = rendezvous(stations[1..].into(), pack).unwrap();
            assert!(after == owner || owner == stations[0]);
        }
        assert!(shares.iter().all(|share| (425..575).contains(share)), "{shares:?}");
    }
}
