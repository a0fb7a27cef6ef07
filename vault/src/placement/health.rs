//! How safe a pack is now, going only by what has been signed for.

use packmule_bundle::DeviceId;
use serde::{Deserialize, Serialize};

use super::{Layout, Pack, Receipt, Team, tolerance::Spread};

/// Ordered from worst to best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// No device but the writer has signed for any of it.
    LocalOnly,
    /// Neither of the others.
    AtRisk,
    /// Every fragment of a layout is signed for, and those survive the loss of any one device.
    Safe,
}

/// What [`health`] found.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// The state in one word.
    pub state: State,
    /// How many devices, whichever they are, can be lost now.
    pub tolerates: usize,
    /// Whether enough fragments are signed for to read it. Custody is not counted.
    pub readable: bool,
    /// Whether every fragment of the target is signed for by its own holder.
    pub complete: bool,
    /// Whether this device may let go of the whole pack, if it has it in custody.
    pub ends_custody: bool,
    /// Whether the receipts that are confirmed make it readable, and give it a margin if all of them
    /// together do. See [`confirmed_health`].
    pub confirmed: bool,
    /// The devices that were counted, sorted.
    pub holders: Vec<DeviceId>,
}

/// Judges a pack. Retired devices, and those silent past absent-after, count for nothing.
pub fn health(team: &Team, pack: &Pack<'_>) -> Health {
    let held = pack.held_by(|device| team.is_live(device));
    let tolerates = Spread::of(held.iter().copied()).tolerates();
    let state = if pack.layouts.iter().rev().any(|layout| is_safe(layout, &held)) {
        State::Safe
    } else if pack.receipts.iter().all(|receipt| receipt.device == pack.writer) {
        State::LocalOnly
    } else {
        State::AtRisk
    };
    let complete = pack.target().is_some_and(|t| t.receipts().all(|r| held.contains(&r)));
    let mut holders: Vec<DeviceId> = held.iter().map(|receipt| receipt.device).collect();
    holders.sort_unstable();
    holders.dedup();
    Health {
        state,
        tolerates: tolerates.unwrap_or(0),
        readable: tolerates.is_some(),
        complete,
        ends_custody: complete && !pack.target().is_some_and(|t| hangs_on_another(t, team.me())),
        confirmed: tolerates.is_some(),
        holders,
    }
}

/// Judges a pack for a version that builds on it. Receipts from before that version may be for
/// fragments that have been reclaimed since, so its margin is that of the holders that `confirm`.
pub fn confirmed_health(
    team: &Team,
    pack: &Pack<'_>,
    confirms: impl Fn(DeviceId) -> bool,
) -> Health {
    let all = health(team, pack);
    let held = pack.held_by(|device| team.is_live(device) && confirms(device));
    let tolerates = Spread::of(held).tolerates();
    let confirmed = tolerates >= Some(all.tolerates.min(1));
    Health {
        state: if confirmed { all.state } else { all.state.min(State::AtRisk) },
        tolerates: tolerates.unwrap_or(0),
        readable: tolerates.is_some(),
        ends_custody: all.ends_custody && confirmed,
        confirmed,
        ..all
    }
}

/// Whether what is signed for could be read after the loss of any one named camp.
pub fn outlives_any_camp(team: &Team, pack: &Pack<'_>) -> bool {
    team.camps().all(|camp| {
        let outside =
            pack.held_by(|device| team.is_live(device) && team.edge(device) != Some(camp));
        Spread::of(outside).tolerates().is_some()
    })
}

fn is_safe(layout: &Layout, held: &[Receipt]) -> bool {
    let own = || held.iter().filter(|r| r.k == layout.k && usize::from(r.index) < layout.n());
    layout.is_valid()
        && layout.receipts().all(|wanted| own().any(|r| r.index == wanted.index))
        && Spread::of(own().copied()).tolerates() >= Some(1)
}

/// Whether `target` was meant to have a margin, but for lack of devices with room it would be lost
/// with one of the others. Custody then goes on until repair has spread it. A pack that is all on
/// one device was sent there to make room, and is let go.
fn hangs_on_another(target: &Layout, me: DeviceId) -> bool {
    let is_vital = |device| Spread::without(target.receipts(), device).tolerates().is_none();
    target.n() > target.k.into()
        && target.holders.iter().any(|&holder| holder != target.holders[0])
        && target.holders.iter().any(|&holder| holder != me && is_vital(holder))
}
