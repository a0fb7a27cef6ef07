//! Choosing the code: the cheapest that meets the policy, and among equals the most available.

use std::time::Duration;

use packmule_bundle::{DeviceId, PackId};

use super::{
    Code, Holding, Layout, Policy, Team,
    holders::{Aim, Candidate, Picker, candidates},
    loss_chance,
    reading::Reading,
};

/// Costs closer than this are equal but for rounding.
const SAME_COST: f64 = 1e-9;
/// Short of the floor, a dearer code must bring the chance of loss below this share.
const WORTH_SPACE: f64 = 0.9;
/// A code with no more than this chance of loss may be preferred to a safer one for its readers.
pub(crate) const SAFE_ENOUGH: f64 = 1e-6;
/// To be preferred, it must cost its readers at most this share of the hops.
const WORTH_NEARNESS: f64 = 0.9;

/// What is to be stored.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Request<'a> {
    /// Bytes, before coding.
    pub size: u64,
    /// What the writer asked for.
    pub policy: Policy,
    /// Decides the lot among devices that are good enough. It must differ from pack to pack.
    pub seed: u64,
    /// The devices likely to read it. If empty, anyone may, and above all the writer's edge.
    pub readers: &'a [DeviceId],
    /// Devices that get the whole pack anyway, and so are taken as holders before any others.
    pub preferred: &'a [DeviceId],
}

impl<'a> Request<'a> {
    /// A request with no particular readers.
    pub fn new(size: u64, policy: Policy, seed: u64) -> Self {
        Self { size, policy, seed, readers: &[], preferred: &[] }
    }

    /// A request seeded by the pack's id.
    pub fn for_pack(id: PackId, size: u64, policy: Policy) -> Self {
        let fold = |seed: u64, &byte: &u8| seed.wrapping_mul(0x0100_0000_01b3) ^ u64::from(byte);
        Self::new(size, policy, id.as_bytes().iter().fold(0, fold))
    }

    /// Names the devices likely to read it.
    pub fn read_by(self, readers: &'a [DeviceId]) -> Self {
        Self { readers, ..self }
    }

    /// Names the devices that are taken as holders first.
    pub fn preferring(self, preferred: &'a [DeviceId]) -> Self {
        Self { preferred, ..self }
    }
}

/// A demand that a plan does not meet. The plan is still the best that fits.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Shortfall {
    /// The devices lack the room, so the writer keeps all of it.
    NoRoom,
    /// The loss of one device could lose the pack.
    NoMargin,
    /// Availability is under the floor.
    Reliability {
        /// The floor.
        wanted: f64,
    },
    /// Fewer than k fragments are on devices whose batteries last the lifetime.
    Lifetime {
        /// How many are.
        lasting: usize,
    },
    /// There are fewer devices with room than fragments, so some hold several.
    FewDevices {
        /// How many devices hold fragments.
        devices: usize,
    },
    /// The team has named camps, and the loss of one could lose the pack.
    Camp,
}

/// The chooser's answer. [`Plan::explain`] puts it in words.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// The code and the holders.
    pub layout: Layout,
    /// The chance that k fragments are still to be had at the end of the lifetime.
    pub availability: f64,
    /// How many devices can be lost once the layout is filled.
    pub tolerates: usize,
    /// What falls short, worst first.
    pub shortfalls: Vec<Shortfall>,
    /// One minus availability, with the precision that subtraction would lose.
    pub(crate) loss: f64,
    pub(super) policy: Policy,
    /// Devices passed over so that the layout can be filled at once.
    pub(super) passed_over: usize,
}

/// Chooses a code and holders. There is always an answer; see [`Plan::shortfalls`].
pub fn plan(team: &Team, request: &Request<'_>) -> Plan {
    let horizon = request.policy.horizon();
    let all = candidates(team, request.readers, horizon, request.seed);
    let chooser = Chooser { team, request, horizon };

    // Devices behind costly links are added only until the policy is met.
    let (mut costly, mut used): (Vec<_>, Vec<_>) = all.iter().cloned().partition(|c| c.costly);
    costly.sort_by_key(|c| (c.free < request.size, c.low_battery, !c.in_reach));
    let mut step = 1;
    while !costly.is_empty() {
        let plan = chooser.soonest(&used);
        if plan.shortfalls.is_empty() {
            return plan;
        }
        used.extend(costly.drain(..step.min(costly.len())));
        step *= 2;
    }
    chooser.soonest(&all)
}

/// The plan among `candidates` with batteries left out, as they change by the hour.
pub(crate) fn steady_plan(team: &Team, request: &Request<'_>, candidates: &[Candidate]) -> Plan {
    Chooser { team, request, horizon: Duration::ZERO }.among(candidates)
}

struct Chooser<'a> {
    team: &'a Team,
    request: &'a Request<'a>,
    horizon: Duration,
}

impl Chooser<'_> {
    /// Waiting for someone who has stepped out delays safety for little gain, so long as most of
    /// the devices that the layout could use remain. Another edge is always worth the wait.
    fn soonest(&self, all: &[Candidate]) -> Plan {
        let at_hand: Vec<Candidate> =
            all.iter().filter(|c| c.in_reach || c.in_far_edge).cloned().collect();
        let most_remain = 2 * at_hand.len() > all.len().min(Code::MAX_CHOSEN_N);
        if at_hand.len() < all.len() && most_remain {
            let plan = self.among(&at_hand);
            if plan.shortfalls.is_empty() {
                return Plan { passed_over: all.len() - at_hand.len(), ..plan };
            }
        }
        self.among(all)
    }

    fn among(&self, candidates: &[Candidate]) -> Plan {
        let codes = self.codes(candidates.len());
        let limits = Limits::of(self, candidates);
        let mut best: Option<Plan> = None;
        for equals in codes.chunk_by(|a, b| b.0 - a.0 < SAME_COST) {
            let hopeful = |&&(_, k, n): &&_| best.as_ref().is_none_or(|b| limits.may_beat(b, k, n));
            let plans =
                equals.iter().filter(hopeful).filter_map(|&(_, k, n)| self.place(candidates, k, n));
            let mut plans: Vec<Plan> = plans.collect();
            plans.sort_by(Plan::compare);
            let mut plans = plans.into_iter();
            let Some(plan) = plans.next() else { continue };
            if plan.faults() == 0 {
                return self.nearest(plan, plans);
            }
            // A dearer code must do better on something that was asked for.
            let better = |best: &Plan| match plan.faults().cmp(&best.faults()) {
                std::cmp::Ordering::Equal => {
                    plan.is_unreliable() && plan.loss < WORTH_SPACE * best.loss
                }
                order => order.is_lt(),
            };
            if best.as_ref().is_none_or(better) {
                best = Some(plan);
            }
        }
        best.unwrap_or_else(|| self.kept_by_writer())
    }

    /// A small k fits on the few devices around a pack's readers, where a large one cannot. So
    /// `safest` gives way to a code of the same cost that is safe enough and much nearer to them.
    fn nearest(&self, safest: Plan, others: impl Iterator<Item = Plan>) -> Plan {
        if self.request.readers.is_empty() {
            return safest;
        }
        let reading = Reading::new(self.team, self.request.readers);
        let (mut hops, mut best) = (reading.hops(&safest.layout), safest);
        for plan in others.filter(|plan| plan.faults() == 0 && plan.loss <= SAFE_ENOUGH) {
            let nearer = reading.hops(&plan.layout);
            if nearer < WORTH_NEARNESS * hops {
                (hops, best) = (nearer, plan);
            }
        }
        best
    }

    /// Each code worth trying as (cost, k, n), cheapest first.
    fn codes(&self, devices: usize) -> Vec<(f64, usize, usize)> {
        if let Some(code) = self.request.policy.code() {
            return vec![(0.0, code.k().into(), code.n().into())];
        }
        let w = self.request.policy.importance();
        let mut codes = Vec::new();
        for n in 1..=devices.min(Code::MAX_CHOSEN_N) {
            for k in 1..=n {
                let rate = k as f64 / n as f64;
                codes.push((w * rate + (1.0 - w) / rate, k, n));
            }
        }
        codes.sort_by(|a, b| a.0.total_cmp(&b.0));
        codes
    }

    /// The best holders for one code, giving up comforts only as far as the policy demands.
    fn place(&self, candidates: &[Candidate], k: usize, n: usize) -> Option<Plan> {
        let fill = |aim, homes: &[usize]| {
            let fill = |per_edge| self.fill(candidates, (k, n), aim, homes, per_edge);
            self.team.has_camps().then(|| fill(n - k)).flatten().or_else(|| fill(n))
        };
        let spread = self.judge(fill(Aim::Balance, &[])?);
        let homes = self.reading_edges(n / k);
        if homes.iter().any(|&edge| self.fragments_in(&spread.layout, edge) < k)
            && let Some(near) = fill(Aim::Balance, &homes).map(|layout| self.judge(layout))
            && near.faults() == 0
            && near.tolerates >= spread.tolerates
            && (self.outlives_any_edge(&near.layout) || !self.outlives_any_edge(&spread.layout))
        {
            return Some(near);
        }
        if spread.faults() & !NO_MARGIN == 0 {
            return Some(spread);
        }
        let safest = self.judge(fill(Aim::Safety, &[])?);
        Some(if safest.compare(&spread).is_lt() { safest } else { spread })
    }

    /// Picks n holders, starting with k in each of the `homes` edges, and at most `per_edge` in any.
    fn fill(
        &self,
        candidates: &[Candidate],
        (k, n): (usize, usize),
        aim: Aim,
        homes: &[usize],
        per_edge: usize,
    ) -> Option<Layout> {
        let mut picker = Picker::new(self.team, candidates, k, self.request.size);
        let may_double = self.request.policy.code().is_some();
        let mut holders = Vec::with_capacity(n);
        for index in 0..n {
            let home = homes.get(index / k);
            let allowed = |c: &Candidate| {
                home.is_none_or(|&edge| c.edge == edge) && picker.in_edge(c.edge) < per_edge
            };
            let is_preferred = |c: &Candidate| {
                self.request.preferred.contains(&c.id) && !holders.contains(&c.id) && allowed(c)
            };
            let preferred =
                (!self.request.preferred.is_empty()).then(|| picker.best(aim, is_preferred));
            let at = preferred.flatten().or_else(|| picker.best(aim, allowed))?;
            if picker.given(at) > 0 && (home.is_some() || !may_double || per_edge < n) {
                return None;
            }
            holders.push(picker.give(at, false));
        }
        Some(Layout { k: k as u8, holders })
    }

    /// Up to `budget` edges that read the pack, in the order their readers were named.
    fn reading_edges(&self, budget: usize) -> Vec<usize> {
        let me = [self.team.me()];
        let readers = if self.request.readers.is_empty() { &me } else { self.request.readers };
        let mut edges = Vec::new();
        for edge in readers.iter().filter_map(|&reader| self.team.edge(reader)) {
            if edges.len() < budget && !edges.contains(&edge) {
                edges.push(edge);
            }
        }
        edges
    }

    fn fragments_in(&self, layout: &Layout, edge: usize) -> usize {
        layout.holders.iter().filter(|&&holder| self.team.edge(holder) == Some(edge)).count()
    }

    fn outlives_any_edge(&self, layout: &Layout) -> bool {
        let mut edges = layout.holders.iter().filter_map(|&holder| self.team.edge(holder));
        edges.all(|edge| layout.n() - self.fragments_in(layout, edge) >= layout.k.into())
    }

    fn judge(&self, layout: Layout) -> Plan {
        let policy = self.request.policy;
        let loss = self.team.loss(&layout, self.horizon);
        let mut devices = layout.holders.clone();
        devices.sort_unstable();
        devices.dedup();
        let doubled = devices.len() < layout.n();
        let tolerates = if doubled { layout.tolerates() } else { layout.n() - layout.k as usize };
        let mut shortfalls = Vec::new();
        if tolerates == 0 {
            shortfalls.push(Shortfall::NoMargin);
        }
        if loss > 1.0 - policy.reliability() || policy.reliability() == 1.0 {
            shortfalls.push(Shortfall::Reliability { wanted: policy.reliability() });
        }
        if policy.lifetime().is_some() {
            let holders = layout.holders.iter().filter_map(|&holder| self.team.device(holder));
            let lasting = holders.filter(|holder| !holder.battery.is_below(self.horizon)).count();
            if lasting < layout.k.into() {
                shortfalls.push(Shortfall::Lifetime { lasting });
            }
        }
        if !self.team.outlives_any_camp(&layout) {
            shortfalls.push(Shortfall::Camp);
        }
        if doubled {
            shortfalls.push(Shortfall::FewDevices { devices: devices.len() });
        }
        let availability = (1.0 - loss).clamp(0.0, 1.0 - f64::EPSILON);
        Plan { layout, availability, tolerates, shortfalls, loss, policy, passed_over: 0 }
    }

    fn kept_by_writer(&self) -> Plan {
        let (k, n) = self.request.policy.code().map_or((1, 1), Into::into);
        let mut plan = self.judge(Layout { k, holders: vec![self.team.me(); n.into()] });
        plan.shortfalls.insert(0, Shortfall::NoRoom);
        plan
    }
}

/// The best that any holders could do, which rules most codes out without placing them.
struct Limits {
    policy: Policy,
    least_failure: f64,
    /// The chance that every edge is lost.
    all_edges_lost: f64,
    /// Devices whose batteries last the lifetime.
    lasting: usize,
}

impl Limits {
    fn of(chooser: &Chooser<'_>, candidates: &[Candidate]) -> Self {
        let Chooser { team, request, horizon } = *chooser;
        let lasts =
            |c: &&Candidate| team.device(c.id).is_some_and(|d| !d.battery.is_below(horizon));
        Self {
            policy: request.policy,
            least_failure: candidates.iter().map(|c| c.failure).fold(1.0, f64::min),
            all_edges_lost: team.total_loss(),
            lasting: match request.policy.lifetime() {
                Some(_) => candidates.iter().filter(lasts).count(),
                None => candidates.len(),
            },
        }
    }

    /// Whether k of n, on n devices, could do better than `best`.
    fn may_beat(&self, best: &Plan, k: usize, n: usize) -> bool {
        let holdings = vec![Holding { edge: 0, fragments: 1, failure: self.least_failure }; n];
        let loss = loss_chance(k, &holdings, self.all_edges_lost);
        let faults = u8::from(k == n) * NO_MARGIN
            + u8::from(loss > 1.0 - self.policy.reliability()) * UNRELIABLE
            + u8::from(self.lasting < k) * SHORT_LIVED;
        let safer = best.is_unreliable() && loss < WORTH_SPACE * best.loss;
        faults < best.faults() || (faults == best.faults() && safer)
    }
}

const NO_MARGIN: u8 = 8;
const UNRELIABLE: u8 = 4;
const SHORT_LIVED: u8 = 2;
const HANGS_ON_A_CAMP: u8 = 1;

impl Plan {
    /// The demands that another code might meet, as bits: the worse, the higher.
    fn faults(&self) -> u8 {
        let bit = |shortfall: &Shortfall| match shortfall {
            Shortfall::NoMargin => NO_MARGIN,
            Shortfall::Reliability { .. } => UNRELIABLE,
            Shortfall::Lifetime { .. } => SHORT_LIVED,
            Shortfall::Camp => HANGS_ON_A_CAMP,
            Shortfall::NoRoom | Shortfall::FewDevices { .. } => 0,
        };
        self.shortfalls.iter().map(bit).sum()
    }

    pub(crate) fn is_unreliable(&self) -> bool {
        self.shortfalls.iter().any(|shortfall| matches!(shortfall, Shortfall::Reliability { .. }))
    }

    /// Less is better.
    fn compare(&self, other: &Self) -> std::cmp::Ordering {
        self.faults().cmp(&other.faults()).then(self.loss.total_cmp(&other.loss))
    }
}
