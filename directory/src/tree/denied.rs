//! Narrowings that held on their own edge, and are denied at the merge.
//!
//! A move to a private folder can meet a change that forbids it, and a new ACL can come from a
//! device that is being retired, or from a user who is losing the right to write there. Whoever had
//! seen the narrowing, and nothing that denies it, took the place to be private. So what they wrote
//! there takes no effect either, and goes on their shelf. What was there before may still be
//! [closed](super::intent).

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Applier, Life, Lost, Node, NodeId, Rules, TreeOp, intent::Intent};
use crate::{
    Acl, Level,
    db::Be,
    error::Result,
    log::{Context, Dot},
    tables::{CUT, DENIED_NARROWINGS, WANTED},
};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DeniedNarrowing {
    node: NodeId,
    dot: Dot,
    /// What it would have put in force.
    acl: Acl,
    /// An entry that has seen any of these knew that it does not hold.
    causes: Vec<Dot>,
    /// Kept for the move that voided it, which is folded later.
    intent: Option<Box<Intent>>,
}

/// The denied narrowings that bear on one entry.
#[derive(Default)]
pub(super) struct Denied {
    /// Its author took these to hold.
    assumed: Vec<DeniedNarrowing>,
    /// It is the only reason why these do not.
    pub(super) voided: Vec<(NodeId, Intent)>,
}

impl Denied {
    pub(super) fn for_entry(rules: Rules, context: &Context) -> Result<Self> {
        let (seen, mut all) = (|dot: &Dot| context.clock.covers(*dot), Self::default());
        for row in rules.0.scan(&DENIED_NARROWINGS, &())? {
            let (_, mut denied) = row?;
            let intent = denied.intent.take().filter(|_| denied.causes == [context.dot]);
            all.voided.extend(intent.map(|intent| (denied.node, *intent)));
            let is_assumed = seen(&denied.dot) && !denied.causes.iter().any(seen);
            let denied = DeniedNarrowing { acl: rules.with_guests(denied.acl), ..denied };
            all.assumed.extend(is_assumed.then_some(denied));
        }
        Ok(all)
    }

    /// The assumed one without which `op` would give a name, a version or a key to more readers.
    pub(super) fn needed_by(&self, rules: Rules, op: &TreeOp) -> Result<Option<DeniedNarrowing>> {
        for denied in &self.assumed {
            let is_under = |id| rules.follows(id, denied.node);
            // What was made there has its name under a key that must not come into use.
            let is_new_under = |id| -> Result<bool> {
                Ok(is_under(id)? && rules.node(id)?.is_some_and(|it| it.life == Life::Hidden))
            };
            let is_needed = match *op {
                TreeOp::Create { ref link, .. } => is_under(link.parent)?,
                TreeOp::Write { node, .. }
                | TreeOp::NewKey { node, .. }
                | TreeOp::Repack { node, .. } => is_under(node)?,
                TreeOp::Move { node, ref link } => {
                    is_under(link.parent)? || node == denied.node || is_new_under(node)?
                }
                TreeOp::SetAcl { node, .. } | TreeOp::Restore { node, .. } => is_new_under(node)?,
                _ => false,
            };
            if is_needed && !denied.acl.admits_readers_of(&rules.acl(denied.node)?) {
                return Ok(Some(denied.clone()));
            }
        }
        Ok(None)
    }
}

/// Why an operation took no effect.
pub(super) enum Denial<'a> {
    /// The tree did not allow it.
    Refused,
    /// These entries took its author's access or membership.
    Voided(&'a [Dot], Lost),
    /// It needed another narrowing.
    Needed(DeniedNarrowing),
}

impl Applier<'_, '_> {
    /// Notes the denied `op` if it was a narrowing that its author could make on their own edge.
    pub(super) fn note_denied(
        &mut self,
        op: &TreeOp,
        denial: Denial,
        all: &mut Denied,
    ) -> Result<()> {
        let (TreeOp::Move { node: id, .. } | TreeOp::SetAcl { node: id, .. }) = *op else {
            return Ok(());
        };
        let (rules, context, user) = (self.rules(), self.journal.context, self.user());
        let Some(old) = rules.node(id)?.filter(|_| context.level > Level::FIRST) else {
            return Ok(());
        };
        let inherited = old.acl.is_none() || self.unseen_detachments()?.iter().any(|it| it.0 == id);
        let mut new = old.clone();
        match (op, &mut new.link) {
            (TreeOp::Move { link, .. }, Some(own)) if inherited => {
                (own.parent, new.acl) = (link.parent, None);
            }
            (TreeOp::SetAcl { to, .. }, _) => {
                new.acl = to.clone().map(|grants| Acl::new(Some(user), grants));
            }
            _ => return Ok(()),
        }
        let (followed, mut losses) = (self.followed_as_seen(id)?, self.unseen_losses(id)?);
        let wrote = self.writes(id)? || !losses.is_empty();
        let is_own = !old.folder && old.creator == Some(user) && wrote;
        let is_needed = matches!(denial, Denial::Needed(_));
        let is_upheld_later = matches!(denial, Denial::Voided(_, Lost::Source));
        let (acl, causes) = match denial {
            Denial::Needed(needed) => (needed.acl, needed.causes),
            Denial::Voided(causes, _) => (rules.acl_for(&new)?, causes.to_vec()),
            Denial::Refused => {
                if let Some(to) = new.parent().filter(|to| old.parent() != Some(*to)) {
                    losses.extend(self.unseen_losses(to)?);
                }
                // Where the cause is known, having seen some other change must not count as knowing it.
                if losses.is_empty() {
                    let places = [id].into_iter().chain(new.parent());
                    losses = self.unseen_changes_above(places.chain(followed.keys().copied()))?;
                }
                (rules.acl_for(&new)?, losses)
            }
        };
        if causes.is_empty() || acl.admits_readers_of(&rules.acl(id)?) {
            return Ok(());
        }
        let controlled = self.controls(id)? || self.controlled_through(&followed)?;
        if !is_own && !controlled {
            return Ok(());
        }
        let was_allowed = controlled || matches!(op, TreeOp::Move { .. });
        let mut intent = self.intent(id, &new)?.filter(|_| was_allowed && !is_needed);
        if let Some(intent) = intent.take_if(|_| !is_upheld_later) {
            self.uphold_denied(op, id, &intent)?;
        }
        let intent = intent.map(Box::new);
        let denied = DeniedNarrowing { node: id, dot: context.dot, acl, causes, intent };
        self.journal.set(&DENIED_NARROWINGS, &(id, self.journal.stamp()), Some(&denied))?;
        all.assumed.push(denied);
        Ok(())
    }

    /// `id` and the folders that it took its access from, as far as this entry had seen.
    pub(super) fn followed_as_seen(&self, id: NodeId) -> Result<BTreeMap<NodeId, Node>> {
        let detachments = self.unseen_detachments()?;
        let (mut followed, mut next) = (BTreeMap::new(), vec![id]);
        while let Some(id) = next.pop() {
            let Some(node) = self.rules().node(id)?.filter(|_| !followed.contains_key(&id)) else {
                continue;
            };
            let mut former = detachments.iter().filter(|it| it.0 == id).map(|it| it.1).peekable();
            next.extend(node.parent().filter(|_| node.acl.is_none() && former.peek().is_none()));
            next.extend(former);
            followed.insert(id, node);
        }
        Ok(followed)
    }

    /// [`Rules::controls`] on the author's own edge, for the rnode that `followed` these there.
    fn controlled_through(&self, followed: &BTreeMap<NodeId, Node>) -> Result<bool> {
        let (user, mut owners) = (self.user(), Vec::new());
        for (&id, node) in followed {
            owners.extend(node.acl.iter().map(|acl| acl.owner));
            owners.extend(self.unseen_narrowings_at(id)?.iter().map(|(_, before)| before.owner));
        }
        Ok(owners.contains(&Some(user))
            || followed.contains_key(&NodeId::ROOT)
                && !self.guests.contains(user)
                && followed.values().any(|node| node.creator == Some(user)))
    }

    /// The entries that took the author's right to write at `id`, and that this one had not seen.
    pub(super) fn unseen_losses(&self, id: NodeId) -> Result<Vec<Dot>> {
        let mut losses = Vec::new();
        if self.writes(id)? {
            return Ok(losses);
        }
        let mut places = Vec::from_iter(self.followed_as_seen(id)?.into_keys());
        self.rules().climb(id, |id, node| {
            places.push(id);
            node.acl.as_ref().map(drop)
        })?;
        for place in places {
            if !self.writes(place)? {
                let mut narrowings = self.unseen_narrowings_at(place)?.into_iter();
                losses.extend(narrowings.rfind(|it| it.1.writes(self.user())).map(|it| it.0));
            }
        }
        Ok(losses)
    }

    /// What this entry had not seen of the changes at or above `places`.
    fn unseen_changes_above(&self, places: impl Iterator<Item = NodeId>) -> Result<Vec<Dot>> {
        let (rules, mut above, mut unseen) = (self.rules(), BTreeSet::new(), Vec::new());
        for start in places {
            rules.climb(start, |id, _| (!above.insert(id)).then_some(()))?;
            // It was purged, and a checkpoint that this entry had not seen has dropped it.
            if !above.contains(&start) {
                let cut = rules.0.get(&CUT, &())?.unwrap_or_default();
                unseen.extend(cut.dots().filter(|dot| !self.journal.context.clock.covers(*dot)));
            }
        }
        for id in above {
            for row in rules.0.scan(&WANTED, &id)? {
                let ((_, Be(chain)), want) = row?;
                let dot = Dot { chain: chain as u32, lamport: want.lamport };
                unseen.extend((!self.journal.context.clock.covers(dot)).then_some(dot));
            }
        }
        Ok(unseen)
    }
}
