//! Filling the target layout: who sends each missing fragment, and where its bytes come from.

use super::{Action, Case, Source, Supply};
use crate::placement::{Receipt, tolerance::Spread};

pub(super) fn wanted(case: &Case<'_>) -> Action {
    let missing: Vec<Receipt> = case
        .target
        .receipts()
        .filter(|fragment| case.team.is_live(fragment.device) && !case.held.contains(fragment))
        .collect();
    if missing.is_empty() {
        return Action::Nothing;
    }
    let mine = |fragment: Receipt| {
        let (source, at_hand) = source(case, fragment)?;
        let due = !case.local.sending.contains(&fragment) && is_mine(case, fragment, at_hand);
        due.then_some(Supply { fragment, source })
    };
    let supplies: Vec<Supply> = missing.into_iter().filter_map(mine).collect();
    if supplies.is_empty() { Action::Wait } else { Action::Supply(supplies) }
}

/// The cheapest source, and whether it is in reach.
fn source(case: &Case<'_>, fragment: Receipt) -> Option<(Source, bool)> {
    let me = case.team.me();
    let same = case.held.iter().filter(|r| (r.k, r.index) == (fragment.k, fragment.index));
    let is_costly = |id| case.team.device(id).is_some_and(|device| device.costly);
    let holder = same
        .map(|r| r.device)
        .min_by_key(|&d| (d != me, !case.team.is_in_reach(d), is_costly(d), d));
    let cheap =
        case.held.iter().filter(|r| case.team.is_in_reach(r.device) && !is_costly(r.device));
    let rebuilt_cheaply = Spread::of(cheap.copied()).readable().min();
    let rebuild = |k| Source::Rebuild { k };
    let at_hand = match holder {
        Some(holder) if holder == me => Some(Source::Holder(me)),
        _ if case.local.has_pack => Some(Source::Pack),
        Some(holder) if is_costly(holder) && rebuilt_cheaply.is_some() => {
            rebuilt_cheaply.map(rebuild)
        }
        Some(holder) if case.team.is_in_reach(holder) => Some(Source::Holder(holder)),
        _ => rebuilt_cheaply.or(case.spread_in_reach().readable().min()).map(rebuild),
    };
    let distant = || holder.map(Source::Holder).or(case.spread().readable().min().map(rebuild));
    at_hand.map(|source| (source, true)).or_else(|| Some((distant()?, false)))
}

/// The publisher goes first, then the fragment's own holder, then the rest.
fn is_mine(case: &Case<'_>, fragment: Receipt, at_hand: bool) -> bool {
    let (team, publisher) = (case.team, case.publisher());
    let mut line = case.crew();
    line.retain(|&device| team.is_in_reach(device));
    line.sort_by_key(|&device| (device != publisher, device != fragment.device));
    if at_hand && team.is_in_reach(fragment.device) {
        // With too few fragments signed for, the others have nothing to supply it from.
        let only_i_can = team.me() == case.pack.writer
            && case.local.has_pack
            && case.spread().tolerates().is_none();
        return only_i_can || case.is_my_turn(line, case.turn());
    }
    // The publisher's bundle may be days on a mule, and no news of it is no sign of failure.
    if team.is_live(publisher) && !team.is_in_reach(publisher) {
        line.insert(0, publisher);
    }
    case.is_my_turn(line, team.absent_after().max(case.turn()))
}

#[cfg(test)]
mod tests {
    use packmule_bundle::{DeviceId, PackId};

    use crate::{
        placement::{Device, Layout, Pack, Policy, Team},
        repair::{Action, Local, decide},
    };

    #[test]
    fn a_writer_with_the_only_copy_waits_for_no_publisher() {
        let ids = [0, 1, 2].map(|n| DeviceId::from_bytes([n; 16]));
        let (team, layouts) =
            (Team::new(ids[0], ids.map(Device::in_reach)), [Layout { k: 2, holders: ids.into() }]);
        let pack = Pack {
            id: PackId::from_bytes([1; 32]),
            size: 1000,
            policy: Policy::default(),
            writer: ids[0],
            layouts: &layouts,
            receipts: &[],
        };
        let local = Local { has_pack: true, publisher: Some(ids[1]), ..Local::default() };
        assert!(matches!(decide(&team, &pack, &local), Action::Supply(all) if all.len() == 3));
    }
}
