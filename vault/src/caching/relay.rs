//! Placing copies from the requests that pass through a device.

use std::time::Duration;

use packmule_bundle::{DeviceId, PackId};

use super::{can_take, copies_for, demand::Demand, has_battery_to_spare};
use crate::placement::{Device, Policy, Team};

/// How much a keeper's reliability counts against its free share.
const RELIABILITY_WEIGHT: f64 = 0.5;

/// A request for (part of) a pack that this device is about to forward.
#[derive(Debug, Clone, Copy)]
pub struct Passing {
    /// The pack.
    pub pack: PackId,
    /// Bytes that the answer will bring.
    pub size: u64,
    /// Who asked. It has a cache of its own, so it is never the keeper.
    pub reader: DeviceId,
    /// The neighbour that the request goes to next. A copy there would save nothing.
    pub next: DeviceId,
    /// Whether a relay nearer the reader has claimed the request.
    pub claimed: bool,
}

/// What a relay does with a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// Forward it as it is.
    Forward,
    /// Forward it marked as claimed, so that the relays behind stand down.
    Claim,
    /// Claim it, and offer the answer to this device's cache as it comes back. The device is this
    /// one or a neighbour.
    CopyTo(DeviceId),
}

/// One device's count of the requests that it has forwarded, and the keepers it has picked.
#[derive(Debug, Clone)]
pub struct Relay {
    demand: Demand<PackId, Vec<DeviceId>>,
}

impl Default for Relay {
    fn default() -> Self {
        Self { demand: Demand::new() }
    }
}

impl Relay {
    /// Counts a request. Call it once for each read of a pack, not for each fragment.
    pub fn pass(&mut self, now: Duration, team: &Team, request: &Passing) -> Verdict {
        let Some(me) = team.device(team.me()) else { return Verdict::Forward };
        if request.claimed || !has_battery_to_spare(me) {
            return Verdict::Forward;
        }
        let (heat, keepers) = self.demand.entry(request.pack);
        *heat = heat.plus_one(now);
        let earned = copies_for(heat.requests(now).round());
        if earned == 0 {
            return Verdict::Forward;
        }
        keepers.retain(|keeper| *keeper == me.id || me.neighbours.contains(keeper));
        if keepers.len() >= earned {
            return Verdict::Claim;
        }
        let around = me.neighbours.iter().filter_map(|&neighbour| team.device(neighbour));
        let eligible = around.chain([me]).filter(|device| {
            can_take(device, request.size)
                && ![request.reader, request.next].contains(&device.id)
                && !keepers.contains(&device.id)
        });
        // Among equals the last wins, which is this device: that costs no transfer.
        match eligible.max_by(|a, b| merit(a).total_cmp(&merit(b))) {
            Some(keeper) => {
                keepers.push(keeper.id);
                Verdict::CopyTo(keeper.id)
            }
            None => Verdict::Forward,
        }
    }

    /// Where this relay has put copies of a pack: worth asking before a request goes further.
    pub fn keepers(&self, pack: PackId) -> &[DeviceId] {
        self.demand.get(&pack).map_or(&[], |(_, keepers)| keepers)
    }
}

fn merit(device: &Device) -> f64 {
    let free = device.free.unwrap_or(0) as f64;
    let free_share = free / (free + device.held as f64).max(1.0);
    let reliability = 1.0 - device.failure_chance(Policy::DEFAULT_LIFETIME);
    RELIABILITY_WEIGHT * reliability + (1.0 - RELIABILITY_WEIGHT) * free_share
}
