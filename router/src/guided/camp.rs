//! Judging a carrier by when it came.
//!
//! A *camp* is the devices in contact with this one. A *visitor* is one that came clearly later
//! than the rest. These rules compare times with each other, so they hold over seconds as over days.

use std::cell::OnceCell;

use packmule_bundle::{Destination, DeviceId};

use super::{Case, score::CLEARLY_BETTER};
use crate::{
    MINUTE, Millis, SECOND,
    contact::Contact,
    hello::{Heard, Standing},
    history::{History, Met},
    label::Tag,
    team::Team,
};

/// Devices that connect within this time of each other have come together.
pub(crate) const SETTLE: Millis = SECOND;
/// Whoever comes this long after the others is a visitor, however slowly the others gathered.
const CLEARLY_LATER: Millis = MINUTE;
/// A device that came with the camp is company once it has stayed this long.
const LONG_STAY: Millis = 10 * MINUTE;
/// So is any device with which this much of the time is spent.
const COMPANY_SHARE: f32 = 0.2;
/// A device lives in a camp if it spends this much of its time with one of its neighbours.
const MATE_SHARE: f32 = 0.5;
/// With no more neighbours than this there are copies enough for all, and any may be the mule.
pub(crate) const SMALL: usize = 5;
/// A source gives two copies at a time: one to carry, and one for a visitor whom it does not meet.
const PAIR: u16 = 2;

/// How many neighbours there are.
pub(crate) fn size(history: &History) -> usize {
    history.iter().filter(|met| met.present).count()
}

/// Until when `device`, whose stay begins now, counts as a visitor, if at all: until it has been
/// here as long as the others had when it came.
pub(crate) fn visitor_until(history: &History, device: DeviceId, now: Millis) -> Option<Millis> {
    let others = || history.iter().filter(move |met| met.peer.device != device);
    let stays: Vec<_> = others().filter(|met| met.present).map(|met| met.stay_began).collect();
    if stays.is_empty() {
        return Some(now);
    }
    // After a restart every stay is new, but a stranger still stands out among old acquaintances.
    let stranger = history.get(device).is_none_or(|met| met.first == now);
    let lead = lead_over(stays, now).or_else(|| {
        stranger.then(|| lead_over(others().map(|met| met.first).collect(), now)).flatten()
    });
    lead.map(|lead| now.saturating_add(lead))
}

/// How long ago the typical one of `arrivals` was, if `now` stands apart from their rhythm.
fn lead_over(mut arrivals: Vec<Millis>, now: Millis) -> Option<Millis> {
    arrivals.sort_unstable();
    let (first, last) = (*arrivals.first()?, *arrivals.last()?);
    let median = arrivals[arrivals.len() / 2];
    let (lead, quiet) = (now.saturating_sub(median), now.saturating_sub(last));
    let usual_gap = (last - first) / (arrivals.len() as u64 - 1).max(1);
    let apart = lead >= CLEARLY_LATER
        || lead >= (median - first).saturating_mul(3).saturating_add(SETTLE)
        || quiet >= usual_gap.saturating_mul(2).max(SETTLE);
    apart.then_some(lead)
}

/// What a peer is to a device whose history goes back `span`.
pub(crate) fn standing(met: &Met, span: Millis, now: Millis) -> Standing {
    if met.present && met.visitor_until.is_some_and(|until| now < until) {
        Standing::Visitor
    } else if is_company(met, span, now) {
        Standing::Company
    } else {
        Standing::Passing
    }
}

fn is_company(met: &Met, span: Millis, now: Millis) -> bool {
    let joined = met.visitor_until.is_none_or(|until| until <= now);
    (met.present && joined && now.saturating_sub(met.stay_began) >= LONG_STAY)
        || (span >= super::MATURE && met.share(span, now) >= COMPANY_SHARE)
}

/// The neighbours other than `except` that this device is with for most of its time.
fn mates(history: &History, except: DeviceId, now: Millis) -> impl Iterator<Item = &Met> {
    let span = history.span(now);
    history.iter().filter(move |met| {
        met.present && met.peer.device != except && met.share(span, now) >= MATE_SHARE
    })
}

/// Whether the `hello` of a peer that has come back shows that it was with a stranger meanwhile,
/// while this device stayed with a camp mate. Where everybody moves, that is rarely so.
pub(crate) fn has_travelled(
    history: &History,
    contact: &Contact,
    hello: &Heard,
    now: Millis,
) -> bool {
    let Some(met) = history.get(contact.peer.device).filter(|met| !met.travel.is_seen) else {
        return false;
    };
    let Some(stayed) = mates(history, met.peer.device, now).map(|it| it.stay_began).min() else {
        return false;
    };
    let is_known = |tag| {
        tag == contact.own_tag
            || history.iter().any(|met| met.peer.addresses().map(Tag::from).contains(&tag))
    };
    let mut seen = hello.left_behind().map(|(tag, tie)| (tag, now.saturating_sub(tie.ago)));
    seen.any(|(tag, at)| (stayed..=met.stay_began).contains(&at) && !is_known(tag))
}

/// The camp, and one neighbour's part in it.
pub(super) struct Camp<'a> {
    history: &'a History,
    own: &'a Heard,
    own_tag: Tag,
    peer: &'a Heard,
    met: &'a Met,
    size: usize,
    has_company: bool,
    peer_is_company: bool,
    /// The contact is old enough for those who came with the peer to have shown up.
    contact_settled: bool,
    /// The peer has a visitor or a carrier that is not in contact with this device.
    gateway: bool,
    /// The peer goes where this device does not.
    travels: OnceCell<bool>,
    now: Millis,
}

impl<'a> Camp<'a> {
    pub(super) fn new(
        history: &'a History,
        own: &'a Heard,
        contact: &Contact,
        peer: &'a Heard,
        team: &Team,
        now: Millis,
    ) -> Option<Self> {
        let met = history.get(contact.peer.device)?;
        let span = history.span(now);
        let present = || history.iter().filter(|met| met.present);
        let hello_age = now.saturating_sub(peer.at);
        let beyond_reach = |visitor: &Tag| *visitor != contact.own_tag && !own.is_with(*visitor);
        Some(Self {
            history,
            own,
            own_tag: contact.own_tag,
            travels: OnceCell::new(),
            peer,
            met,
            size: size(history),
            has_company: present().any(|met| is_company(met, span, now)),
            peer_is_company: is_company(met, span, now),
            contact_settled: now.saturating_sub(contact.since) >= SETTLE,
            gateway: (SETTLE..LONG_STAY).contains(&hello_age)
                && peer.visitors.iter().any(beyond_reach)
                || hello_age >= SETTLE
                    && team
                        .carriers()
                        .any(|carrier| peer.is_with(carrier) && beyond_reach(&carrier)),
            now,
        })
    }

    /// Whether this is a standing camp or a large one, and not a few passers-by.
    pub(super) fn is_settled(&self) -> bool {
        self.has_company || self.size > SMALL
    }

    pub(super) fn peer_is_company(&self) -> bool {
        self.peer_is_company
    }

    /// Whether this device lives in a camp, which the peer has been seen to leave for another place.
    pub(super) fn peer_travels(&self) -> bool {
        self.met.travel.is_seen && self.lives_in_camp()
    }

    pub(super) fn lives_in_camp(&self) -> bool {
        mates(self.history, self.met.peer.device, self.now).next().is_some()
    }

    /// Whether at least as many of the neighbours belong to the camp of `own` as to other camps.
    pub(super) fn is_home(&self, team: &Team, own: DeviceId) -> bool {
        let present = self.history.iter().filter(|met| met.present);
        let camps =
            present.filter_map(|met| team.is_in_camp_of(own, Destination::Device(met.peer.device)));
        camps.map(|is_own| if is_own { 1 } else { -1 }).sum::<i32>() >= -1
    }

    /// The peer stays a visitor for bundles that were made while it was one.
    pub(super) fn is_visitor(&self, case: &Case) -> bool {
        let made = self.now.saturating_sub(case.age);
        self.met.visitor_until.is_some_and(|until| made <= until)
    }

    pub(super) fn share(&self, case: &Case) -> u16 {
        let visitor = self.is_visitor(case);
        let small = self.size <= SMALL;
        if case.custody {
            match case.copies {
                copies if copies > PAIR && (visitor || small) => PAIR,
                copies if copies > 2 * PAIR && self.gateway => PAIR,
                copies if copies > 3 * PAIR => u16::from(self.is_resident_mule(case)),
                PAIR => u16::from(visitor || (small && self.contact_settled)),
                _ => u16::from(visitor),
            }
        } else if case.copies > 1 {
            let unserved = small && self.contact_settled && !self.peer.is_with(case.entry.source);
            u16::from(visitor || unserved)
        } else {
            u16::from(visitor && !small && self.is_stranded(case))
        }
    }

    /// Whether a peer that lives in the camp also leaves it, for the destination or for elsewhere.
    fn is_resident_mule(&self, case: &Case) -> bool {
        let stays = |who: &Heard| who.tie(case.entry.destination).map_or(0.0, |tie| tie.stays);
        stays(self.peer) > CLEARLY_BETTER * stays(self.own)
            || *self.travels.get_or_init(|| self.peer.travels_beyond(self.own, self.own_tag))
    }

    /// Whether a last copy has sat beside its source for far longer than the peer, a stranger, has
    /// known that source. That is how copies get out of a camp that gathered one by one.
    fn is_stranded(&self, case: &Case) -> bool {
        let source = self.history.get(case.entry.held.label.source).filter(|met| met.present);
        let beside = source.map_or(0, |met| self.now.saturating_sub(met.stay_began));
        let known = self.peer.tie(case.entry.source).map_or(0, |tie| tie.known);
        self.contact_settled
            && self.met.first == self.met.stay_began
            && beside / 4 > known.max(SETTLE)
    }
}
