//! Dropping fragments that the target does not ask of this device.
//!
//! A complete target is not proof enough. Two edges may each have a target of their own that
//! leans on old receipts from the other, and each would drop what the other counts on. So every
//! holder must also be known to have *seen* the target. From then on it drops only for a newer
//! one, under the same rule, and so the newest layout that anyone has dropped for is always whole.

use super::{Action, Case, HAND_OVER_BATTERY, relayout::overdue};
use crate::placement::Receipt;

pub(super) fn wanted(case: &Case<'_>) -> Action {
    let (team, target, me) = (case.team, case.target, case.team.me());
    let is_surplus = |r: &&Receipt| {
        r.k != target.k || target.holders.get(usize::from(r.index)) != Some(&r.device)
    };
    let surplus: Vec<Receipt> = case.held.iter().filter(is_surplus).copied().collect();
    if surplus.is_empty() || !target.receipts().all(|fragment| case.held.contains(&fragment)) {
        return Action::Nothing;
    }
    if target.holders.contains(&me) && !case.local.seen_target.contains(&me) {
        return Action::Confirm;
    }
    let mine: Vec<Receipt> = surplus.into_iter().filter(|r| r.device == me).collect();
    let overdue = overdue(team);
    let vouches = |holder| case.local.seen_target.contains(holder) && !overdue.contains(holder);
    // Dropping saves no battery, and the fragments may be of use again after a charge.
    let going_flat = team.device(me).is_some_and(|me| me.battery.is_below(HAND_OVER_BATTERY));
    // Surplus that is a pack's only margin is not surplus.
    let keeps_margin = || target.tolerates() > 0 || case.spread().tolerates() == Some(0);
    if !mine.is_empty()
        && target.holders.iter().all(vouches)
        && (!going_flat || case.local.short_of_space)
        && keeps_margin()
    {
        Action::Drop(mine)
    } else {
        Action::Nothing
    }
}
