//! Picking holders one fragment at a time.
//!
//! Each pick first narrows the devices to those that add nearly as much safety as the best one
//! would, then draws among them by lot, weighted by room, battery and nearness to the readers. A
//! lot shares out a burst of packs fairly even though gossip about load lags behind it.

use std::time::Duration;

use packmule_bundle::DeviceId;

use super::{Battery, Device, Team, team::AMPLE_BATTERY};

/// Safety is steered by the mean of `DISCOUNT ^ surviving fragments`, a Chernoff bound on loss
/// that one more holder changes in constant time. Final layouts are judged exactly.
const DISCOUNT: f64 = 0.15;
/// A device is good enough if it adds this share of the safety that the best one would.
const GOOD_ENOUGH: f64 = 0.8;
/// One hop nearer the readers multiplies a device's odds in the lot by e to this power.
const PER_HOP: f64 = 3.0;
/// The same for readers who are named. They differ from pack to pack, so following them closely
/// still shares the load, where following everyone would wear out the middle of the edge.
const PER_NAMED_HOP: f64 = 15.0;
/// A device with less than this is a last resort. It is well above the level at which a holder
/// hands over, so that a fragment is not passed straight on.
pub(crate) const LOW_BATTERY: Duration = Duration::from_secs(30 * 60);

/// What is known of one device for one pack.
#[derive(Debug, Clone)]
pub(crate) struct Candidate {
    pub(crate) id: DeviceId,
    pub(crate) in_reach: bool,
    pub(crate) in_far_edge: bool,
    pub(crate) low_battery: bool,
    pub(crate) costly: bool,
    pub(crate) free: u64,
    pub(crate) edge: usize,
    pub(super) failure: f64,
    /// What its distance from the readers adds to its draw.
    distance: f64,
    /// Its draw in the lot; lower wins.
    lot: f64,
}

/// The live devices, with their draws for the pack that `seed` stands for.
pub(crate) fn candidates(
    team: &Team,
    readers: &[DeviceId],
    horizon: Duration,
    seed: u64,
) -> Vec<Candidate> {
    let mut known: Vec<u64> = team.devices().iter().filter_map(|device| device.free).collect();
    known.retain(|&free| free > 0);
    known.sort_unstable();
    let typical_free = known.get(known.len() / 2).copied().unwrap_or(1 << 30);
    let (hops, far) = (team.hops_from(readers), team.in_far_edge());
    let candidate = |(at, device): (usize, &Device)| {
        let free = device.free.unwrap_or(typical_free) as f64 + 1.0;
        let room = free * free / (free + device.held as f64);
        let battery = match device.battery {
            Battery::Left(left) => left.div_duration_f64(AMPLE_BATTERY).clamp(1e-3, 1.0),
            Battery::Mains | Battery::Unknown => 1.0,
        };
        let uniform = ((draw(seed, device.id) >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        Candidate {
            id: device.id,
            in_reach: device.in_reach,
            in_far_edge: far[at],
            low_battery: device.battery.is_below(LOW_BATTERY),
            costly: device.costly,
            free: device.free.unwrap_or(u64::MAX),
            edge: team.edges()[at],
            failure: device.failure_chance(horizon),
            distance: hops[at] * if readers.is_empty() { PER_HOP } else { PER_NAMED_HOP },
            lot: (-uniform.ln() / (room * battery)).ln(),
        }
    };
    let live = |(_, device): &(usize, &Device)| device.silent <= team.absent_after();
    team.devices().iter().enumerate().filter(live).map(candidate).collect()
}

/// A number that every device computes alike for a seed and a device (SplitMix64's mixer).
pub(crate) fn draw(seed: u64, device: DeviceId) -> u64 {
    let mix = |x: u64| {
        let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        x ^ (x >> 31)
    };
    let id = u128::from_le_bytes(*device.as_bytes());
    mix(mix(mix(seed.wrapping_add(0x9e37_79b9_7f4a_7c15)) ^ id as u64) ^ (id >> 64) as u64)
}

/// What to favour in a pick.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Aim {
    /// Share the load and stay near readers, among devices that are good enough.
    Balance,
    /// Only safety.
    Safety,
}

/// A layout being filled.
pub(crate) struct Picker<'a> {
    candidates: &'a [Candidate],
    k: usize,
    fragment_size: u64,
    edge_loss: f64,
    /// Fragments given to each candidate, and how many of those need new room.
    given: Vec<(usize, u64)>,
    /// For each edge: its fragments, and the mean discount of its holders while it stands.
    edges: Vec<(usize, f64)>,
}

impl<'a> Picker<'a> {
    pub(crate) fn new(team: &Team, candidates: &'a [Candidate], k: usize, size: u64) -> Self {
        Self {
            candidates,
            k,
            fragment_size: size.div_ceil(k as u64).max(1),
            edge_loss: team.edge_loss(),
            given: vec![(0, 0); candidates.len()],
            edges: vec![(0, 1.0); team.edge_count()],
        }
    }

    /// Fragments given to a candidate so far.
    pub(crate) fn given(&self, at: usize) -> usize {
        self.given[at].0
    }

    /// Fragments given to the candidates of an edge so far.
    pub(crate) fn in_edge(&self, edge: usize) -> usize {
        self.edges[edge].0
    }

    /// Whether a candidate has room for one more.
    pub(crate) fn fits(&self, at: usize) -> bool {
        self.fragment_size.saturating_mul(self.given[at].1 + 1) <= self.candidates[at].free
    }

    /// Gives a candidate a fragment, which takes room unless it is `stored` there already.
    pub(crate) fn give(&mut self, at: usize, stored: bool) -> DeviceId {
        let step = self.step(at);
        let edge = &mut self.edges[self.candidates[at].edge];
        *edge = (edge.0 + 1, edge.1 * step);
        self.given[at] = (self.given[at].0 + 1, self.given[at].1 + u64::from(!stored));
        self.candidates[at].id
    }

    /// The best of the `allowed` candidates that have room. No device gets a second fragment
    /// while another has none, and one that is nearly flat, is behind a costly link or has stepped
    /// out comes last.
    pub(crate) fn best(&self, aim: Aim, allowed: impl Fn(&Candidate) -> bool) -> Option<usize> {
        let mut front = Vec::with_capacity(self.candidates.len());
        let mut front_tier = (usize::MAX, true, true, true);
        for (at, candidate) in self.candidates.iter().enumerate() {
            let stepped_out = !candidate.in_reach && !candidate.in_far_edge;
            let tier = (self.given(at), candidate.low_battery, candidate.costly, stepped_out);
            if tier <= front_tier && allowed(candidate) && self.fits(at) {
                if tier < front_tier {
                    front.clear();
                    front_tier = tier;
                }
                front.push((at, self.gain(at)));
            }
        }
        let most = front.iter().map(|&(_, gain)| gain).fold(0.0, f64::max);
        let enough = match aim {
            // Gains multiply, so a share of one is a power of it.
            Aim::Balance => most.min(-(GOOD_ENOUGH * (-most).ln_1p()).exp_m1()),
            Aim::Safety => most,
        };
        let good = front.iter().filter(|&&(_, gain)| gain >= enough);
        good.map(|&(at, _)| (at, self.score(at))).min_by(|a, b| a.1.total_cmp(&b.1)).map(|b| b.0)
    }

    /// The factor by which one more fragment changes this device's mean discount.
    fn step(&self, at: usize) -> f64 {
        let failure = self.candidates[at].failure;
        if self.given(at) == 0 {
            return failure + (1.0 - failure) * DISCOUNT;
        }
        let kept = (1.0 - failure) * (0..self.given(at)).fold(1.0, |kept, _| kept * DISCOUNT);
        (failure + kept * DISCOUNT) / (failure + kept)
    }

    /// The share by which one more fragment here lowers the bound.
    fn gain(&self, at: usize) -> f64 {
        let standing = (1.0 - self.edge_loss) * self.edges[self.candidates[at].edge].1;
        standing / (self.edge_loss + standing) * (1.0 - self.step(at))
    }

    fn score(&self, at: usize) -> f64 {
        let candidate = &self.candidates[at];
        // Readers use their k nearest holders, so the distance of any further one costs nothing.
        let read_from = self.edges[candidate.edge].0 < self.k;
        candidate.lot + if read_from { candidate.distance } else { 0.0 }
    }
}
