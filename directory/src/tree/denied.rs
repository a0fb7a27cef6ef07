//! Narrowings that held on their own edge, and are denied at the merge.
//!
//! A move to a private folder can meet a change that forbids it, and a new ACL can come from a
//! device that is being retired. Whoever had seen the narrowing, and nothing that denies it, took
//! the place to be private. So what they wrote there takes no effect either, and goes on their shelf.

use serde::{Deserialize, Serialize};

use super::{Applier, Life, Node, NodeId, Rules, TreeOp};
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
}

/// The denied narrowings that the author of one entry took to hold.
pub(super) struct Assumed(Vec<DeniedNarrowing>);

impl Assumed {
    pub(super) fn by(rules: Rules, context: &Context) -> Result<Self> {
        let (seen, mut assumed) = (|dot: &Dot| context.clock.covers(*dot), Vec::new());
        for row in rules.0.scan(&DENIED_NARROWINGS, &())? {
            let (_, denied) = row?;
            let is_assumed = seen(&denied.dot) && !denied.causes.iter().any(seen);
            let denied = DeniedNarrowing { acl: rules.with_guests(denied.acl), ..denied };
            assumed.extend(is_assumed.then_some(denied));
        }
        Ok(Self(assumed))
    }

    /// The one without which `op` would give a name, a version or a key to more readers.
    pub(super) fn needed_by(&self, rules: Rules, op: &TreeOp) -> Result<Option<DeniedNarrowing>> {
        for denied in &self.0 {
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
    Voided(&'a [Dot]),
    /// It needed another narrowing.
    Needed(DeniedNarrowing),
}

impl Applier<'_, '_> {
    /// Notes the denied `op` if it was a narrowing that its author could make on their own edge.
    pub(super) fn note_denied(
        &mut self,
        op: &TreeOp,
        denial: Denial,
        assumed: &mut Assumed,
    ) -> Result<()> {
        let (TreeOp::Move { node: id, .. } | TreeOp::SetAcl { node: id, .. }) = *op else {
            return Ok(());
        };
        let (rules, context, user) = (self.rules(), self.journal.context, self.user());
        let Some(old) = rules.node(id)?.filter(|_| context.level > Level::FIRST) else {
            return Ok(());
        };
        let mut new = old.clone();
        match (op, &mut new.link) {
            (TreeOp::Move { link, .. }, Some(own)) if old.acl.is_none() => own.parent = link.parent,
            (TreeOp::SetAcl { to, .. }, _) => {
                new.acl = to.clone().map(|grants| Acl::new(Some(user), grants));
            }
            _ => return Ok(()),
        }
        let (acl, causes) = match denial {
            Denial::Needed(needed) => (needed.acl, needed.causes),
            Denial::Voided(causes) => (rules.acl_for(&new)?, causes.to_vec()),
            Denial::Refused => (rules.acl_for(&new)?, self.unseen_changes_above(id, &new)?),
        };
        let is_own = !old.folder && old.creator == Some(user) && self.writes(id)?;
        if causes.is_empty()
            || acl.admits_readers_of(&rules.acl(id)?)
            || !(is_own || self.controls(id)? || self.lost_control_meanwhile(id)?)
        {
            return Ok(());
        }
        let denied = DeniedNarrowing { node: id, dot: context.dot, acl, causes };
        self.journal.set(&DENIED_NARROWINGS, &(id, self.journal.stamp()), Some(&denied))?;
        assumed.0.push(denied);
        Ok(())
    }

    /// What this entry had not seen of the changes at or above `id`, where it is or as `new`.
    fn unseen_changes_above(&self, id: NodeId, new: &Node) -> Result<Vec<Dot>> {
        let (rules, mut above, mut unseen) = (self.rules(), Vec::new(), Vec::new());
        for start in new.parent().into_iter().chain([id]) {
            rules.climb(start, |id, _| {
                above.push(id);
                None::<()>
            })?;
        }
        // The folder was purged, and a checkpoint that this entry had not seen has dropped it.
        if let Some(folder) = new.parent()
            && rules.node(folder)?.is_none()
        {
            let cut = rules.0.get(&CUT, &())?.unwrap_or_default();
            unseen.extend(cut.dots().filter(|dot| !self.journal.context.clock.covers(*dot)));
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
