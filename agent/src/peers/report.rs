//! What a device says of itself. It is signed, and the highest serial wins.

use std::{net::SocketAddr, time::Duration};

use packmule_bundle::{DeviceId, Error, Format, Statement};
use packmule_vault::{
    placement::{Battery, Cost},
    repair::HAND_OVER_BATTERY,
};
use serde::{Deserialize, Serialize};

use crate::api::LevelCounts;

/// The most neighbours, and the most companions, that a report names.
pub(super) const MAX_NAMED: usize = 200;
/// The most links that it gives the cost of. It is enough that one end of a link does.
pub(super) const MAX_COSTS: usize = 64;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(super) serial: u64,
    pub(crate) addresses: Vec<SocketAddr>,
    /// Bytes of fragments that it has room for.
    pub(crate) free: u64,
    /// Bytes of fragments that it holds.
    pub(crate) held: u64,
    pub(super) power: Power,
    pub(crate) risk: f32,
    /// The devices that it has a contact with, in order.
    pub(crate) neighbours: Vec<DeviceId>,
    /// The devices that it is usually with.
    pub(crate) companions: Vec<DeviceId>,
    /// Those of its contacts that do not have the default cost. Version 2 adds them at the end.
    #[serde(skip)]
    pub(super) link_costs: Vec<(DeviceId, Cost)>,
    /// Its figures as a cache level, which follow those.
    #[serde(skip)]
    pub(crate) level_counts: Option<LevelCounts>,
}

#[derive(Serialize, Deserialize)]
struct Version1(Report);

#[derive(Serialize, Deserialize)]
struct Version2(Report, Vec<(DeviceId, Cost)>, Option<[u64; 4]>);

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Power {
    #[default]
    Unknown,
    Mains,
    Seconds(u64),
}

impl Format for Report {
    const NAME: &'static str = "device report";
    const VERSION: u8 = 2;
    const LIMIT: usize = 8 << 10;

    /// One with no costs and no counts is written as version 1, which the first release reads.
    fn encode(&self) -> Vec<u8> {
        let counts = self.level_counts.map(to_array);
        match self.link_costs.is_empty() && counts.is_none() {
            true => Version1(self.clone()).encode(),
            false => Version2(self.clone(), self.link_costs.clone(), counts).encode(),
        }
    }

    fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let Version2(report, link_costs, counts) = Version2::decode(bytes)?;
        let level_counts = counts.map(|[hits, misses, packs_waiting, bytes_waiting]| LevelCounts {
            hits,
            misses,
            packs_waiting,
            bytes_waiting,
        });
        Ok(Self { link_costs, level_counts, ..report })
    }
}

impl Format for Version1 {
    const NAME: &'static str = Report::NAME;
    const LIMIT: usize = Report::LIMIT;
}

impl Format for Version2 {
    const NAME: &'static str = Report::NAME;
    const VERSION: u8 = Report::VERSION;
    const LIMIT: usize = Report::LIMIT;

    fn decode_older(envelope: &[u8]) -> Result<Self, Error> {
        Version1::decode(envelope).map(|Version1(report)| Self(report, Vec::new(), None))
    }
}

impl Statement for Report {}

impl Report {
    pub(crate) fn battery(&self) -> Battery {
        match self.power {
            Power::Unknown => Battery::Unknown,
            Power::Mains => Battery::Mains,
            Power::Seconds(left) => Battery::Left(Duration::from_secs(left)),
        }
    }

    pub(super) fn set_battery(&mut self, battery: Battery) {
        self.power = match battery {
            Battery::Unknown => Power::Unknown,
            Battery::Mains => Power::Mains,
            Battery::Left(left) => Power::Seconds(left.as_secs()),
        };
    }

    /// Whether it is worth telling the whole team, which was last `told` otherwise.
    pub(super) fn is_news_after(&self, told: &Self) -> bool {
        let low = |report: &Self| report.battery().is_below(HAND_OVER_BATTERY);
        let power = match (self.power, told.power) {
            (Power::Seconds(now), Power::Seconds(then)) => {
                differs(now, then) || low(self) != low(told)
            }
            (now, then) => now != then,
        };
        let counts = match (self.level_counts.map(to_array), told.level_counts.map(to_array)) {
            (Some(now), Some(then)) => now.into_iter().zip(then).any(|(a, b)| differs(a, b)),
            (now, then) => now != then,
        };
        power
            || counts
            || self.link_costs != told.link_costs
            || differs(self.free, told.free)
            || differs(self.held, told.held)
            || (&self.addresses, &self.neighbours, &self.companions, self.risk)
                != (&told.addresses, &told.neighbours, &told.companions, told.risk)
    }
}

/// The counts as they are sent, which does not change when the API gains a field.
fn to_array(counts: LevelCounts) -> [u64; 4] {
    [counts.hits, counts.misses, counts.packs_waiting, counts.bytes_waiting]
}

/// Whether two figures are more than a tenth apart.
pub(super) fn differs(a: u64, b: u64) -> bool {
    a.abs_diff(b) > a.max(b) / 10
}
