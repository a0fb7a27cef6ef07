//! When a device takes a checkpoint that it has not checked itself.
//!
//! A checkpoint drops signatures, so its maker could put words in anyone's mouth. Every device that
//! it shows to be in the team must therefore have signed for it, and the entries of anyone else keep
//! their signatures.

use std::sync::Arc;

use super::{StepKind, piece::Header};
use crate::{
    Role, Roster, View,
    error::Result,
    log::{Author, Clock, Dot, Entry, Op},
    tables::{CHAINS, ENTRIES},
    team::{Credential, TeamOp},
};

impl Header {
    /// The authors who took the step of this `kind`, by the signed entries in the proof.
    pub(crate) fn authors(&self, kind: StepKind) -> Vec<Author> {
        let wanted = (kind, self.proposal.id());
        let is_wanted = |(_, op)| matches!(op, Op::Checkpoint(step) if step.key() == wanted);
        let entries = self.proof.iter().filter_map(|bytes| Entry::decode(bytes).ok());
        entries.filter(|entry| entry.ops().any(is_wanted)).map(|entry| entry.author()).collect()
    }
}

/// The team as the entries up to a cut show it.
pub(crate) struct TeamAtCut {
    roster: Roster,
    /// This device, if it is in the roster only because it is this device.
    outsider: Option<Author>,
}

impl TeamAtCut {
    pub(crate) fn of(view: &View, cut: &Clock) -> Self {
        let events = view.state.events.iter().filter(|event| cut.covers(event.context.dot));
        let (events, me) = (Vec::from_iter(events.cloned()), view.state.author);
        let mut identity = view.state.identity.clone();
        // A recovered device learns its team from its user's admission, which may be behind the cut.
        if identity.team().is_none() {
            let team = events.iter().find_map(|event| match &event.op {
                TeamOp::Found(profile) => Some(profile.team),
                _ => None,
            });
            Arc::make_mut(&mut identity).credential = Credential::Recovered(team);
        }
        let roster = Roster::resolve(&events, &identity);
        let has_written = events.iter().any(|event| event.context.author == me);
        let is_known = has_written && (roster.joined || roster.lapsed.contains(&me.user));
        Self { roster, outsider: (!is_known).then_some(me) }
    }

    /// Whether `author` is or was a device of the team.
    pub(crate) fn knows(&self, author: Author) -> bool {
        Some(author) != self.outsider && self.roster.standing(author, 0).is_some()
    }

    /// The devices that have to agree.
    pub(crate) fn active(&self) -> impl Iterator<Item = Author> {
        let devices = self.roster.devices().filter(|device| !device.retired);
        let authors = devices.map(|device| Author { device: device.id, user: device.user });
        authors.filter(|author| Some(*author) != self.outsider)
    }

    /// Whether an admin has committed the checkpoint, and every device has agreed.
    pub(crate) fn has_signed(&self, header: &Header) -> bool {
        let (agreed, committed) =
            (header.authors(StepKind::Agree), header.authors(StepKind::Commit));
        let is_admin =
            |it: Author| self.roster.device(it.device).is_some_and(|it| it.role == Role::Admin);
        self.active().all(|author| agreed.contains(&author))
            && self.active().any(|author| committed.contains(&author) && is_admin(author))
    }
}

/// Whether the replica `own` can take the checkpoint that is alone in `draft`.
pub(crate) fn is_trusted(own: &View, draft: &View, header: &Header) -> Result<bool> {
    let Some(base) = draft.base() else { return Ok(false) };
    let team = TeamAtCut::of(draft, &base.cut);
    if !team.has_signed(header) || !base.stripped.iter().all(|author| team.knows(*author)) {
        return Ok(false);
    }
    // The cut must be a true past of what this replica has, or its signers are not the whole team.
    let (mut past, mut first_left_out) = (Clock::default(), Vec::new());
    for row in own.rows.scan(&CHAINS, &())? {
        let id = row?.1;
        let meta = own.meta(id)?;
        if !draft.is_outlined(id)? {
            let is_first = first_left_out.last().is_none_or(|it: &Dot| it.chain != meta.dot.chain);
            first_left_out.extend(is_first.then_some(meta.dot));
            continue;
        }
        past.join(&meta.clock);
        let author = own.state.frontier.chains.get(meta.dot.chain as usize).map(|tip| tip.author);
        if draft.rows.get(&ENTRIES, &id)?.is_none() && !author.is_some_and(|it| team.knows(it)) {
            return Ok(false);
        }
    }
    for event in own.state.events.iter() {
        let id = event.order.0.1;
        let is_kept = || draft.state.events.iter().any(|other| other.order == event.order);
        if draft.is_outlined(id)? && !is_kept() {
            return Ok(false);
        }
    }
    // One that was made apart from this replica's takes its place only if its maker is still in.
    let own_cut = own.base().map(|base| &base.cut);
    let is_apart = own_cut.is_some_and(|cut| first_left_out.iter().any(|dot| cut.covers(*dot)));
    let is_out = |it: &Author| own.roster().device(it.device).is_some_and(|it| it.retired);
    let has_holes = first_left_out.iter().any(|dot| past.covers(*dot));
    Ok(!(has_holes || is_apart && header.authors(StepKind::Commit).iter().any(is_out)))
}
