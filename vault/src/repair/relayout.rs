//! Whether a pack needs a new layout, and the one that moves the least.
//!
//! Apart from replacing a holder, every change must make the pack plainly safer by a measure that
//! does not follow batteries or who is in reach this hour. That is why repair settles.

use std::time::Duration;

use packmule_bundle::DeviceId;

use super::{Case, HAND_OVER_BATTERY, Reason};
use crate::placement::{
    Code, Layout, Receipt, SAFE_ENOUGH, Team,
    holders::{Aim, Candidate, Picker, candidates},
    steady_plan,
    tolerance::Spread,
};

/// The share of absent-after that a pack with no margin waits. Of a week it leaves a weekend.
const EARLY_SHARE: f64 = 0.4;
/// A restart or a lunch break never starts a repair, unless absent-after is shorter still.
const EARLIEST: Duration = Duration::from_secs(3600);
/// Coding again gathers the pack and sends every fragment, so it must cut the chance of loss by
/// this factor. News of one more edge seldom does; a team that has doubled does.
const WORTH_RECODING: f64 = 10.0;

pub(super) fn wanted(case: &Case<'_>) -> Option<(Layout, Reason)> {
    let (team, target) = (case.team, case.target);
    let gone = gone(case);
    let unsigned = |fragment: &Receipt| !case.held.contains(fragment);
    let refused = |f: &Receipt| case.local.refused.contains(&f.device) && unsigned(f);
    let leaving = is_leaving(case);

    let mut pool = candidates(team, &[], Duration::ZERO, case.request.seed);
    pool.retain(|candidate| !gone.contains(&candidate.id));
    let overdue = overdue(team);
    for candidate in &mut pool {
        let id = candidate.id;
        if case.local.refused.contains(&id) || overdue.contains(&id) || (leaving && id == team.me())
        {
            candidate.free = 0;
        }
    }

    let mut change = None;
    if target.receipts().any(|f| gone.contains(&f.device) || refused(&f)) {
        let reason = if gone.is_empty() { Reason::Refused } else { Reason::HolderGone };
        let layout = replace(case, &pool, |f| gone.contains(&f.device) || refused(f));
        // A device that finds itself alone is more likely the one that is away.
        let shared = |layout: &Layout| layout.holders.iter().any(|&h| h != layout.holders[0]);
        // But when the rest are full, one other device with room, such as a base station, will do.
        let relieves = |layout: &Layout| {
            gone.is_empty()
                && layout.holders[0] != team.me()
                && pool.iter().any(|c| c.id == layout.holders[0] && c.in_reach)
        };
        change = layout
            .filter(|layout| shared(layout) || relieves(layout))
            .map(|layout| (layout, reason));
    }
    if change.is_none()
        && leaving
        && let Some(layout) = hand_over(case, &pool)
    {
        return Some((layout, Reason::HandOver));
    }
    if change.is_none() && gone.is_empty() {
        let layout = part_devices(case, &pool).or_else(|| part_edges(case, &pool));
        change = layout.map(|layout| (layout, Reason::Spread));
    }
    let so_far = match &change {
        Some((layout, _)) => layout.clone(),
        None => target.clone(),
    };
    recode(case, &pool, &so_far).map(|layout| (layout, Reason::Recode)).or(change)
}

/// Live devices that have been silent long enough to worry about. Silence shared by a whole far
/// edge means only that the mule is late, so there it is counted from the edge's latest news.
pub(super) fn overdue(team: &Team) -> Vec<DeviceId> {
    let early = team.absent_after().mul_f64(EARLY_SHARE).max(EARLIEST);
    if team.devices().iter().all(|device| device.silent <= early) {
        return Vec::new();
    }
    let mut latest = vec![Duration::MAX; team.edge_count()];
    for (device, &edge) in team.devices().iter().zip(team.edges()) {
        latest[edge] = latest[edge].min(device.silent);
    }
    let devices = team.devices().iter().zip(team.edges()).zip(team.in_far_edge());
    let late = devices.filter(|&((device, &edge), far)| {
        device.silent - if far { latest[edge] } else { Duration::ZERO } > early
    });
    late.map(|((device, _), _)| device.id).collect()
}

/// The target's holders that are to be given up on.
fn gone(case: &Case<'_>) -> Vec<DeviceId> {
    let overdue = overdue(case.team);
    // Fragments still on their way count here: another layout would bring them no sooner.
    let coming =
        case.target.receipts().filter(|r| case.team.is_live(r.device) && !case.held.contains(r));
    let others = case.held.iter().copied().chain(coming).filter(|r| !overdue.contains(&r.device));
    let no_margin =
        !overdue.is_empty() && !is_alone(case.team) && Spread::of(others).tolerates() < Some(1);
    let is_gone = |h: &DeviceId| !case.team.is_live(*h) || (no_margin && overdue.contains(h));
    case.target.holders.iter().copied().filter(is_gone).collect()
}

/// Such a device hears nothing, so the silence of the others tells it little.
fn is_alone(team: &Team) -> bool {
    team.devices().iter().all(|device| !device.in_reach || device.id == team.me())
}

fn is_leaving(case: &Case<'_>) -> bool {
    let me = case.team.device(case.team.me());
    case.local.short_of_space || me.is_some_and(|me| me.battery.is_below(HAND_OVER_BATTERY))
}

fn holds(case: &Case<'_>, device: DeviceId, index: u8) -> bool {
    case.held.contains(&Receipt { device, k: case.target.k, index })
}

/// The target with new holders for the fragments that must `go`, or `None` if one finds no home.
fn replace(case: &Case<'_>, pool: &[Candidate], go: impl Fn(&Receipt) -> bool) -> Option<Layout> {
    let mut layout = case.target.clone();
    let mut picker = Picker::new(case.team, pool, layout.k.into(), case.pack.size);
    let (mut open, staying): (Vec<Receipt>, Vec<Receipt>) = case.target.receipts().partition(go);
    for fragment in staying {
        if let Some(at) = pool.iter().position(|candidate| candidate.id == fragment.device) {
            picker.give(at, case.held.contains(&fragment));
        }
    }
    while !open.is_empty() {
        // A device that has one of the fragments already takes it for nothing.
        let fresh = picker.best(Aim::Balance, |_| true);
        let fewest = fresh.map_or(usize::MAX, |at| picker.given(at));
        let mut pairs = (0..open.len()).flat_map(|slot| (0..pool.len()).map(move |at| (slot, at)));
        let for_nothing = pairs.find(|&(slot, at)| {
            pool[at].id != open[slot].device
                && pool[at].free > 0
                && picker.given(at) <= fewest
                && holds(case, pool[at].id, open[slot].index)
        });
        let (slot, at) = match for_nothing {
            Some(pair) => pair,
            // Otherwise a fragment stays within its edge if it can, and so needs no mule.
            None => {
                let at = fresh?;
                let near = |f: &Receipt| case.team.edge(f.device) == Some(pool[at].edge);
                (open.iter().position(near).unwrap_or(0), at)
            }
        };
        let index = usize::from(open.swap_remove(slot).index);
        layout.holders[index] = picker.give(at, for_nothing.is_some());
    }
    Some(layout)
}

/// Moves this device's fragments to devices in reach, if the pack is the better for it.
fn hand_over(case: &Case<'_>, pool: &[Candidate]) -> Option<Layout> {
    let me = case.team.me();
    if !case.target.holders.contains(&me) {
        return None;
    }
    let mut pool = pool.to_vec();
    // One that has a fragment to spare may be short of space too, and would hand this one back.
    let is_shedding = |id| {
        let is_surplus = |held: &Receipt| case.target.receipts().all(|wanted| wanted != *held);
        case.local.short_of_space
            && case.held.iter().any(|held| held.device == id && is_surplus(held))
    };
    for candidate in pool.iter_mut().filter(|c| !c.in_reach || c.low_battery || is_shedding(c.id)) {
        candidate.free = 0;
    }
    let layout = replace(case, &pool, |fragment| fragment.device == me)?;
    let worthwhile = if case.local.short_of_space {
        // A full disk still serves what it has, so making room must cost the pack nothing.
        layout.tolerates() >= case.target.tolerates()
    } else {
        let lasts = |r: &Receipt| {
            case.team.device(r.device).is_some_and(|d| !d.battery.is_below(HAND_OVER_BATTERY))
        };
        let afterwards = |layout: &Layout| Spread::of(layout.receipts().filter(lasts)).tolerates();
        afterwards(&layout) > afterwards(case.target)
    };
    // Repair would only move it back to this camp.
    let keeps_camps =
        case.team.outlives_any_camp(&layout) || !case.team.outlives_any_camp(case.target);
    (worthwhile && keeps_camps).then_some(layout)
}

/// Moves fragments off devices that hold several, to devices in reach that hold fewer.
fn part_devices(case: &Case<'_>, pool: &[Candidate]) -> Option<Layout> {
    let mut layout = case.target.clone();
    let load = |layout: &Layout, id| layout.holders.iter().filter(|&&h| h == id).count();
    let indices = || 0..case.target.n();
    loop {
        let most = layout.holders.iter().map(|&holder| load(&layout, holder)).max()?;
        if most < 2 {
            break;
        }
        let mut picker = Picker::new(case.team, pool, layout.k.into(), case.pack.size);
        for fragment in layout.receipts() {
            if let Some(at) = pool.iter().position(|candidate| candidate.id == fragment.device) {
                picker.give(at, case.held.contains(&fragment));
            }
        }
        let takes = |c: &Candidate, index: usize| {
            let lighter = load(&layout, c.id) + 2 <= load(&layout, layout.holders[index]);
            c.in_reach && !c.low_battery && c.free > 0 && lighter
        };
        let for_nothing = indices().find_map(|index| {
            let has = |c: &&Candidate| holds(case, c.id, index as u8) && takes(c, index);
            pool.iter().find(has).map(|candidate| (index, candidate.id))
        });
        let fullest = indices().rfind(|&index| load(&layout, layout.holders[index]) == most)?;
        let moved = || picker.best(Aim::Balance, |c| takes(c, fullest)).map(|at| pool[at].id);
        let Some((index, to)) = for_nothing.or_else(|| Some((fullest, moved()?))) else { break };
        layout.holders[index] = to;
    }
    (layout != *case.target).then_some(layout)
}

/// When an edge that was given up on returns, takes its fragments back in place of trimming them.
fn part_edges(case: &Case<'_>, pool: &[Candidate]) -> Option<Layout> {
    let mut layout = case.target.clone();
    for receipt in case.held.iter().filter(|receipt| receipt.k == case.target.k) {
        let index = usize::from(receipt.index);
        let Some(&holder) = layout.holders.get(index) else { continue };
        let in_edge_of = |device| {
            let edge = case.team.edge(device);
            layout.holders.iter().filter(|&&h| case.team.edge(h) == edge).count()
        };
        let fit = |c: &Candidate| c.id == receipt.device && c.free > 0 && !c.low_battery;
        if !layout.holders.contains(&receipt.device)
            && in_edge_of(holder) > layout.n() - usize::from(layout.k)
            && in_edge_of(holder) >= in_edge_of(receipt.device) + 2
            && pool.iter().any(fit)
        {
            layout.holders[index] = receipt.device;
        }
    }
    (layout != *case.target).then_some(layout)
}

/// A fresh plan, if the policy leaves the code open and `current` has fallen far behind it.
fn recode(case: &Case<'_>, pool: &[Candidate], current: &Layout) -> Option<Layout> {
    let (team, policy) = (case.team, case.pack.policy);
    if policy.code().is_some() {
        return None;
    }
    let in_pool = |r: &Receipt| team.is_live(r.device);
    let tolerates = Spread::of(current.receipts().filter(in_pool)).tolerates().unwrap_or(0);
    let loss = team.loss(current, Duration::ZERO);
    let unreliable = loss > 1.0 - policy.reliability();
    // Being safer than the policy asks is not worth a costly link.
    let affordable = |c: &Candidate| !c.costly || tolerates == 0 || unreliable;
    let usable = |c: &&Candidate| c.free > 0 && (c.in_reach || c.in_far_edge) && affordable(c);
    let pool: Vec<Candidate> = pool.iter().filter(usable).cloned().collect();
    // A small code that is safe enough may have been chosen to stay near its readers.
    let may_gain = loss > SAFE_ENOUGH.max(WORTH_RECODING * team.total_loss());
    let outgrown = may_gain && pool.len().min(Code::MAX_CHOSEN_N) > 2 * current.n();
    // Finishing one change before weighing the next keeps a growing team from coding many times.
    let filled = case.target.receipts().all(|fragment| case.held.contains(&fragment));
    let hangs_on_a_camp = !team.outlives_any_camp(current);
    if pool.len() < 2
        || !(tolerates == 0 || (filled && (unreliable || outgrown || hangs_on_a_camp)))
    {
        return None;
    }
    let plan = steady_plan(team, &case.request, &pool);
    let much_safer = plan.loss * WORTH_RECODING < loss && plan.tolerates >= tolerates;
    let spans_camps =
        plan.tolerates > 0 && !plan.is_unreliable() && team.outlives_any_camp(&plan.layout);
    let worthwhile = (tolerates == 0 && plan.tolerates > 0)
        || (hangs_on_a_camp && spans_camps)
        || (unreliable && !plan.is_unreliable() && plan.tolerates >= tolerates)
        || (much_safer
            && (hangs_on_a_camp || team.outlives_any_camp(&plan.layout))
            && (unreliable || plan.layout.n() > 2 * current.n()));
    worthwhile.then(|| keep_in_place(case, plan.layout))
}

/// Reorders holders so that any which has a fragment of this code keeps that one.
fn keep_in_place(case: &Case<'_>, mut layout: Layout) -> Layout {
    let k = layout.k;
    let mut settled = vec![false; layout.n()];
    for receipt in case.held.iter().filter(|receipt| receipt.k == k) {
        let index = usize::from(receipt.index);
        let now = layout.holders.iter().position(|&holder| holder == receipt.device);
        if let Some(now) = now.filter(|&now| !settled[now] && settled.get(index) == Some(&false)) {
            layout.holders.swap(now, index);
            settled[index] = true;
        }
    }
    layout
}
