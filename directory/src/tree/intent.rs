//! What is left of a narrowing that was [denied](super::denied) at the merge.
//!
//! Two people may take one file to different private places, or the place may be closed meanwhile.
//! The file cannot go where its mover put it, but they did shut others out. So it gets an ACL of its
//! own where it is. That is not so if an ACL took the author's right: a revoked user who backdates
//! an entry must not be able to hide a file from those who stay.

use packmule_bundle::UserId;
use serde::{Deserialize, Serialize};

use super::{Applier, Node, NodeId, TreeOp};
use crate::{Acl, acl::MAX_USERS, db::Be, error::Result, log::Dot, tables::DETACHED};

/// A change of access as its author saw it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Intent {
    by: UserId,
    dot: Dot,
    before: Acl,
    after: Acl,
}

impl Applier<'_, '_> {
    /// What making `new` of the rnode `id` meant on the author's edge, if it shut someone out.
    pub(super) fn intent(&self, id: NodeId, new: &Node) -> Result<Option<Intent>> {
        let inherited = new.parent().map(|folder| self.acl_as_seen(folder)).transpose()?;
        let own = new.acl.clone().map(|acl| self.rules().with_guests(acl));
        let Some((before, mut after)) = self.acl_as_seen(id)?.zip(own.or(inherited.flatten()))
        else {
            return Ok(None);
        };
        if new.acl.is_none() {
            new.shares.iter().for_each(|(user, right)| after.grants.add(*user, *right));
        }
        let (by, dot) = (self.user(), self.journal.context.dot);
        Ok((!after.admits_readers_of(&before)).then_some(Intent { by, dot, before, after }))
    }

    /// The access at `id` before the narrowings that this entry had not seen. `None` for a folder
    /// that is gone, or was made without the right to.
    fn acl_as_seen(&self, id: NodeId) -> Result<Option<Acl>> {
        let (followed, mut narrowings) = (self.followed_as_seen(id)?, Vec::new());
        for place in followed.keys() {
            narrowings.extend(self.unseen_narrowings_at(*place)?);
        }
        let first = narrowings.into_iter().min_by_key(|(dot, _)| dot.lamport);
        let mut acl = first.map_or_else(|| self.rules().acl(id), |(_, before)| Ok(before))?;
        let shares = followed.values().flat_map(|node| &node.shares);
        shares.for_each(|(user, right)| acl.grants.add(*user, *right));
        Ok((acl.owner.is_some() || acl.grants.world.is_some()).then_some(acl))
    }

    /// Upholds the intent of the denied `op`, unless an ACL took its author's right.
    pub(super) fn uphold_denied(&mut self, op: &TreeOp, id: NodeId, intent: &Intent) -> Result<()> {
        let Some(node) = self.rules().node(id)? else { return Ok(()) };
        let left = node.parent().filter(|_| matches!(op, TreeOp::Move { .. }));
        if self.writes(id)? && left.map_or(Ok(true), |folder| self.writes(folder))? {
            self.note_reliance_on_folder(&node);
        } else if !self.lost_only_by_moves(id)? {
            return Ok(());
        }
        self.uphold(id, intent)
    }

    /// Whether the author no longer writes at `id` because it was moved out of their reach.
    fn lost_only_by_moves(&self, id: NodeId) -> Result<bool> {
        let (followed, losses) = (self.followed_as_seen(id)?, self.unseen_losses(id)?);
        for loss in &losses {
            let mut is_move = false;
            for place in followed.keys() {
                let key = (Be(loss.chain.into()), Be(loss.lamport), *place);
                if let Some((from, true)) = self.journal.rows().get(&DETACHED, &key)? {
                    is_move |= self.writes(from)?;
                }
            }
            if !is_move {
                return Ok(false);
            }
        }
        Ok(!losses.is_empty())
    }

    /// Upholds those of the narrowings that this entry voided which lie in what it has `moved`.
    pub(super) fn uphold_voided(
        &mut self,
        moved: NodeId,
        voided: &[(NodeId, Intent)],
    ) -> Result<()> {
        for (id, intent) in voided {
            if self.rules().follows(*id, moved)? {
                self.uphold(*id, intent)?;
            }
        }
        Ok(())
    }

    /// Takes from `id` the readers whom `intent` shut out. Its owner stays, so that someone has it.
    fn uphold(&mut self, id: NodeId, intent: &Intent) -> Result<()> {
        let rules = self.rules();
        let Some(old) = rules.node(id)? else { return Ok(()) };
        let now = rules.acl(id)?;
        let may_own = now.writes(intent.by) && !self.guests.contains(intent.by);
        let Some(owner) = now.owner.or(may_own.then_some(intent.by)) else { return Ok(()) };
        let [before, after] =
            [&intent.before, &intent.after].map(|it| rules.with_guests(it.clone()));
        let mut acl = now.narrowed_like(&before, &after);
        if let Some(other) = acl.owner.replace(owner).filter(|other| *other != owner) {
            now.right(other).inspect(|right| acl.grants.add(other, *right));
        }
        if acl.includes(&now) || acl.grants.users.len() > MAX_USERS {
            return Ok(());
        }
        let mut new = Node { acl: Some(acl), shares: Default::default(), ..old.clone() };
        self.change_access(id, &old, &mut new, intent.dot)
    }
}
