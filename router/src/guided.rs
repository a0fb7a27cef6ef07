//! The guided strategy: how many copies of a bundle a neighbour is worth.
//!
//! Two sets of rules answer. [`camp`] goes by who is here and who has just come, which works from
//! a device's first second. [`score`] goes by encounter history, once there is enough of it.

pub(crate) mod camp;
mod score;

use packmule_bundle::{Destination, DeviceId};

use crate::{
    HOUR, Millis,
    contact::Contact,
    hello::{Heard, Standing},
    history::History,
    queue::Entry,
    team::Team,
};

use camp::Camp;

/// A shorter history says more about the order in which devices were switched on than about where
/// they go.
const MATURE: Millis = HOUR;

/// A source gives further copies of a bundle that has waited this long.
const LONG_WAIT: Millis = HOUR;

/// What a neighbour is offered of one bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Share {
    /// So many of the copies that are here.
    Copies(u16),
    /// One copy more than the bundle has had so far.
    Extra,
}

/// Who may be given [`Share::Extra`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Extras {
    Nobody,
    Carriers,
    /// Also other devices, where the bundle gains much by it.
    Anyone,
}

/// One neighbour, as it looks now.
pub(crate) struct Appraisal<'a> {
    own: &'a Heard,
    peer: &'a Heard,
    camp: Camp<'a>,
    team: &'a Team,
    /// This device, and the neighbour.
    devices: [DeviceId; 2],
    extras: Extras,
    /// Whether the neighbour takes all that it has room for.
    peer_carries: bool,
    now: Millis,
}

/// One bundle, as the rules see it.
struct Case<'a> {
    entry: &'a Entry,
    /// The copies that are free to give.
    copies: u16,
    age: Millis,
    custody: bool,
}

impl<'a> Appraisal<'a> {
    /// `None` until the peer's hello has come.
    pub(crate) fn new(
        (device, own): (DeviceId, &'a Heard),
        history: &'a History,
        team: &'a Team,
        contact: &'a Contact,
        extras: Extras,
        now: Millis,
    ) -> Option<Self> {
        let (peer, devices) = (contact.heard.as_ref()?, [device, contact.peer.device]);
        let camp = Camp::new(history, own, contact, peer, team, now)?;
        // Of two devices from different camps that meet, either may be the one that has come.
        let is_from_elsewhere = !team.is_carrier(device)
            && team.is_in_camp_of(device, Destination::Device(devices[1])) == Some(false);
        let peer_carries = team.is_carrier(devices[1])
            || extras > Extras::Nobody
                && (camp.peer_travels() || is_from_elsewhere && camp.is_home(team, device));
        Some(Self { own, peer, camp, team, devices, extras, peer_carries, now })
    }

    /// What to give, when `copies` are free.
    pub(crate) fn share(&self, entry: &Entry, copies: u16) -> Option<Share> {
        let (label, [device, peer]) = (entry.held.label_at(self.now), self.devices);
        let case = Case { entry, copies, age: label.age, custody: label.source == device };
        let goes_home = self.team.is_in_camp_of(peer, label.destination) == Some(true)
            && self.team.is_in_camp_of(device, label.destination) != Some(true);
        let is_carrier = self.peer_carries || goes_home;
        if is_carrier && self.extras >= Extras::Carriers
            || self.extras == Extras::Anyone && self.is_worth_extra(&case)
        {
            return Some(Share::Extra);
        }
        let counted = match copies {
            0 => 0,
            _ => self.counted(&case).max(is_carrier.into()),
        };
        // A carrier that gave its last copy away would leave empty.
        let counted = counted.min(copies.saturating_sub(self.team.is_carrier(device).into()));
        (counted > 0).then_some(Share::Copies(counted))
    }

    /// Whether a bundle that has no copies left to spread, and has waited long, gets one more: for
    /// a peer that has met the destination, or from its source for each further visitor.
    fn is_worth_extra(&self, case: &Case) -> bool {
        let knows_destination =
            self.peer.tie(case.entry.destination).is_some_and(|it| it.stays > 0.0);
        case.copies <= 1
            && case.age >= LONG_WAIT
            && (knows_destination && !self.stays_behind(case)
                || case.custody
                    && self.camp.is_visitor(case)
                    && (case.copies == 0 || self.camp.lives_in_camp()))
    }

    /// How many of the copies that are here to give.
    fn counted(&self, case: &Case) -> u16 {
        let Case { entry, copies, .. } = *case;
        let mature = self.own.span >= MATURE && self.peer.span >= MATURE;
        let by_camp = if !mature || self.camp.is_settled() { self.camp.share(case) } else { 0 };
        let by_score = if mature && (!self.stays_behind(case) || self.has_crossed(case)) {
            score::share(self.own, self.peer, case)
        } else {
            u16::from(
                self.has_crossed(case) && !self.peer.met_within(entry.source, case.age, self.now),
            )
        };
        by_camp.max(by_score).min(copies)
    }

    /// Who stays with the source is no nearer the destination for having met it before the bundle
    /// was made: a mule must not leave its copy in the camp it took it from.
    fn stays_behind(&self, case: &Case) -> bool {
        let source = case.entry.source;
        self.camp.peer_is_company()
            || (case.copies <= 1 && !case.custody && self.peer.is_with(source))
            || self.peer.tie(source).is_some_and(|tie| tie.standing == Standing::Company)
    }

    /// Whether the peer has met the destination since the bundle was made, and this device has not.
    fn has_crossed(&self, case: &Case) -> bool {
        let met = |who: &Heard| who.met_within(case.entry.destination, case.age, self.now);
        met(self.peer) && !met(self.own)
    }
}
