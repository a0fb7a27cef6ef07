//! The guided strategy: how many copies of a bundle a neighbour is worth.
//!
//! Two sets of rules answer. [`camp`] goes by who is here and who has just come, which works from
//! a device's first second. [`score`] goes by encounter history, once there is enough of it.

pub(crate) mod camp;
mod score;

use crate::{
    HOUR, Millis,
    contact::Contact,
    hello::{Heard, Standing},
    history::History,
    queue::Entry,
};

use camp::Camp;

/// A shorter history says more about the order in which devices were switched on than about where
/// they go.
const MATURE: Millis = HOUR;

/// One neighbour, as it looks now.
pub(crate) struct Appraisal<'a> {
    own: &'a Heard,
    peer: &'a Heard,
    camp: Camp<'a>,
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
        history: &'a History,
        own: &'a Heard,
        contact: &Contact,
        peer: &'a Heard,
        now: Millis,
    ) -> Option<Self> {
        let camp = Camp::new(history, own, contact, peer, now)?;
        Some(Self { own, peer, camp, now })
    }

    /// How many of `copies` to give.
    pub(crate) fn share(&self, entry: &Entry, copies: u16, custody: bool) -> u16 {
        let case = Case { entry, copies, age: entry.held.label_at(self.now).age, custody };
        let mature = self.own.span >= MATURE && self.peer.span >= MATURE;
        let by_camp = if !mature || self.camp.is_settled() { self.camp.share(&case) } else { 0 };
        // Who stays with the source is no nearer the destination for having met it before the
        // bundle was made: a mule must not leave its copy in the camp it took it from.
        let stays_behind = self.camp.peer_is_company()
            || (copies == 1 && !custody && self.peer.is_with(entry.source))
            || self.peer.tie(entry.source).is_some_and(|tie| tie.standing == Standing::Company);
        let by_score = if mature && (!stays_behind || self.has_crossed(&case)) {
            score::share(self.own, self.peer, &case)
        } else {
            u16::from(
                self.has_crossed(&case) && !self.peer.met_within(entry.source, case.age, self.now),
            )
        };
        by_camp.max(by_score).min(copies)
    }

    /// Whether the peer has met the destination since the bundle was made, and this device has not.
    fn has_crossed(&self, case: &Case) -> bool {
        let met = |who: &Heard| who.met_within(case.entry.destination, case.age, self.now);
        met(self.peer) && !met(self.own)
    }
}
