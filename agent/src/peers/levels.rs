//! The team's stations, and which is above which. Each names its next level in the log.

use std::collections::BTreeMap;

use packmule_bundle::{DeviceId, Format};
use packmule_directory::{Topic, View};
use serde::{Deserialize, Serialize};

use crate::api::Result;

/// What a station says that its next level is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Next {
    Bucket,
    Station(DeviceId),
    /// The name that it was given fits no device, or several.
    Unknown,
}

impl Format for Next {
    const NAME: &'static str = "station's next level";
    const LIMIT: usize = 64;
}

/// Why a chain of levels ends before a bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Break {
    /// It comes back to this station.
    Cycle(DeviceId),
    /// It leads to this device, which is no station, or had the bucket and is retired.
    NoStation(DeviceId),
    /// This station does not know its next level.
    Unknown(DeviceId),
}

#[derive(Default, PartialEq)]
pub(crate) struct Levels(BTreeMap<DeviceId, Level>);

#[derive(PartialEq)]
struct Level {
    next: Next,
    /// The stations that its upstreams lead through, the nearest first.
    chain: Vec<DeviceId>,
    /// Those, and the stations that have the same upstream as one of them.
    higher: Vec<DeviceId>,
    broken: Option<Break>,
}

impl Levels {
    pub(super) fn read(view: &View) -> Result<Self> {
        let (mut said, mut retired) = (BTreeMap::new(), Vec::new());
        for device in view.roster().devices().filter(|device| device.role.stores()) {
            if let Ok(next) = Next::decode(&view.note(device.id, Topic::Station)?) {
                said.insert(device.id, next);
                retired.extend(device.retired.then_some(device.id));
            }
        }
        Ok(Self::new(&said, &retired))
    }

    /// A chain passes over a `retired` station, to the level that it last named.
    fn new(said: &BTreeMap<DeviceId, Next>, retired: &[DeviceId]) -> Self {
        let active = || said.iter().filter(|(device, _)| !retired.contains(device));
        let level = |station, next| {
            let (mut chain, broken) = follow(said, station);
            let is_as_high = |device, next: Next| {
                let is_beside =
                    |it| matches!(next, Next::Station(_)) && said.get(it) == Some(&next);
                chain.contains(&device) || chain.iter().any(is_beside)
            };
            let higher = active().filter(|&(&it, &next)| is_as_high(it, next));
            let higher = higher.map(|(&device, _)| device).collect();
            let lost_end = chain.last().filter(|it| retired.contains(it));
            let broken = broken.or(lost_end.map(|&it| Break::NoStation(it)));
            chain.retain(|it| !retired.contains(it));
            Level { next, chain, higher, broken }
        };
        Self(active().map(|(&station, &next)| (station, level(station, next))).collect())
    }

    pub(crate) fn stations(&self) -> impl Iterator<Item = DeviceId> {
        self.0.keys().copied()
    }

    /// `None` if `device` is no station.
    pub(crate) fn next(&self, device: DeviceId) -> Option<Next> {
        self.0.get(&device).map(|level| level.next)
    }

    /// Whether `device` is a station that has an upstream in place of a bucket.
    pub(crate) fn has_upstream(&self, device: DeviceId) -> bool {
        self.next(device).is_some_and(|next| next != Next::Bucket)
    }

    /// Whether any station has.
    pub(crate) fn has_chains(&self) -> bool {
        self.stations().any(|station| self.has_upstream(station))
    }

    /// The stations that the upstreams of `station` lead through, the nearest first.
    pub(crate) fn chain(&self, station: DeviceId) -> &[DeviceId] {
        self.0.get(&station).map_or(&[], |level| &level.chain)
    }

    pub(crate) fn broken(&self, station: DeviceId) -> Option<Break> {
        self.0.get(&station)?.broken
    }

    /// Whether `upper` is on a higher level than `lower`. No station is above itself, also not by way
    /// of others.
    pub(crate) fn is_above(&self, upper: DeviceId, lower: DeviceId) -> bool {
        self.0.get(&lower).is_some_and(|level| level.higher.contains(&upper))
    }

    /// Whether two stations name the same upstream.
    pub(crate) fn are_on_one_level(&self, a: DeviceId, b: DeviceId) -> bool {
        matches!(self.next(a), Some(Next::Station(_))) && self.next(a) == self.next(b)
    }
}

/// The stations above `station`, and why they end before a bucket. A cycle has no levels.
fn follow(said: &BTreeMap<DeviceId, Next>, station: DeviceId) -> (Vec<DeviceId>, Option<Break>) {
    let (mut chain, mut at) = (Vec::new(), station);
    loop {
        match said.get(&at) {
            Some(Next::Bucket) => return (chain, None),
            Some(&Next::Station(next)) if next == station || chain.contains(&next) => {
                return (Vec::new(), Some(Break::Cycle(next)));
            }
            Some(&Next::Station(next)) if said.contains_key(&next) => {
                chain.push(next);
                at = next;
            }
            Some(&Next::Station(next)) => return (chain, Some(Break::NoStation(next))),
            Some(Next::Unknown) | None => return (chain, Some(Break::Unknown(at))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(number: u8) -> DeviceId {
        DeviceId::from_bytes([number; 16])
    }

    /// Station N names the Nth of `upstreams`, or has the bucket where that is `None`.
    fn levels(upstreams: &[Option<u8>], retired: &[DeviceId]) -> Levels {
        let next = |upstream: &Option<u8>| upstream.map(id).map_or(Next::Bucket, Next::Station);
        Levels::new(&(0..).map(id).zip(upstreams.iter().map(next)).collect(), retired)
    }

    #[test]
    fn a_chain_passes_over_a_retired_station_to_its_neighbour_and_its_upstream() {
        let upstreams = [None, Some(0), Some(0), Some(1)];
        assert_eq!(levels(&upstreams, &[]).chain(id(3)), [id(1), id(0)]);
        let without = levels(&upstreams, &[id(1)]);
        assert_eq!((without.chain(id(3)), without.broken(id(3))), (&[id(0)][..], None));
        assert!(without.is_above(id(2), id(3)) && !without.is_above(id(1), id(3)));
        assert_eq!(levels(&upstreams, &[id(0)]).broken(id(3)), Some(Break::NoStation(id(0))));
    }

    #[test]
    fn a_cycle_and_an_upstream_that_is_no_station_are_named() {
        let all = levels(&[Some(1), Some(0), Some(0), Some(3), Some(9)], &[]);
        let cycles = [0, 1, 0, 3].map(|at| Some(Break::Cycle(id(at))));
        assert_eq!([0, 1, 2, 3].map(|it| all.broken(id(it))), cycles);
        assert_eq!(all.broken(id(4)), Some(Break::NoStation(id(9))));
    }

    #[test]
    fn whatever_four_stations_name_being_above_is_a_strict_order() {
        for mut case in 0..6u32.pow(4) {
            let upstreams = [(); 4].map(|()| {
                let digit = (case % 6) as u8;
                case /= 6;
                digit.checked_sub(1)
            });
            let all = levels(&upstreams, &[]);
            let pairs = || all.stations().flat_map(|a| all.stations().map(move |b| (a, b)));
            for (a, b) in pairs().filter(|&(a, b)| all.is_above(a, b)) {
                assert!(all.chain(a).len() < all.chain(b).len(), "{upstreams:?}");
            }
        }
    }
}
