//! Changes of access, and how concurrent ones merge.
//!
//! A move, an ACL or a share can take an rnode out of the reach of a concurrent change that narrowed
//! its access. From level 2 the narrowing holds all the same, whichever is folded first: the rnode
//! stays where it was put out of sight, or else gets an ACL without those who were shut out.

use packmule_bundle::UserId;

use super::{Applier, Node, NodeId};
use crate::{
    Acl, Grants, Level, Right,
    acl::MAX_USERS,
    db::Be,
    error::Result,
    log::Dot,
    tables::{COPIED_RIGHTS, DETACHED, FOLDER_ACCESS, LAST_DETACHED, NARROWED, UNTENDED},
};

impl Applier<'_, '_> {
    pub(super) fn set_acl(
        &mut self,
        id: NodeId,
        node: &mut Node,
        from: &Grants,
        to: Option<&Grants>,
    ) -> Result<bool> {
        let parent_takes_it = node.parent().map_or(Ok(false), |parent| self.writes(parent))?;
        let fits = to.map_or(parent_takes_it, |to| to.users.len() <= MAX_USERS);
        if !fits || !(self.controls(id)? || to.is_some() && self.lost_control_meanwhile(id)?) {
            return Ok(false);
        }
        let mut now = self.rules().acl(id)?.grants;
        self.note_reliance_on_folder(node);
        self.note_copied_rights(id, node, from, to)?;
        let with_owner =
            |owner, grants: &Grants| self.rules().with_guests(Acl::new(owner, grants.clone()));
        let own = |grants: &Grants| with_owner(Some(self.user()), grants);
        let is_contested = now != *from && self.journal.context.level > Level::FIRST;
        let shares = std::mem::take(&mut node.shares);
        if is_contested && node.acl.is_none() {
            // What was given for its folder meanwhile is not meant for an rnode with its own ACL.
            now = now.within(&with_owner(None, from));
            shares.into_iter().for_each(|(user, right)| now.add(user, right));
        }
        node.acl = to.map(|to| {
            let merged = own(&now.merged(from, to));
            if is_contested { merged.narrowed_like(&own(from), &own(to)) } else { merged }
        });
        Ok(true)
    }

    /// At the first level, a share is an ACL that repeats the inherited rights and adds to them.
    /// Such a right counts as a copy until it is raised, or is set although the folder does not give it.
    fn note_copied_rights(
        &mut self,
        id: NodeId,
        node: &Node,
        from: &Grants,
        to: Option<&Grants>,
    ) -> Result<()> {
        let rules = self.rules();
        let acl = |grants: &Grants| rules.with_guests(Acl::new(None, grants.clone()));
        let is_share = self.journal.context.level == Level::FIRST
            && node.acl.is_none()
            && to.is_some_and(|to| to != from && acl(to).includes(&acl(from)));
        let known = self.journal.rows().get(&COPIED_RIGHTS, &id)?;
        let Some(copied) = is_share.then_some(from).or(known.as_ref()) else { return Ok(()) };
        let folder = node.parent().map(|folder| rules.acl(folder)).transpose()?.unwrap_or_default();
        let left = to.map(|to| to.not_above(&acl(copied)).not_above(&folder));
        let left = left.filter(|it| *it != Grants::default());
        self.journal.set(&COPIED_RIGHTS, &id, left.as_ref())
    }

    pub(super) fn share(
        &mut self,
        id: NodeId,
        node: &mut Node,
        user: UserId,
        right: Right,
    ) -> Result<bool> {
        let now = self.rules().acl(id)?;
        let mut wanted = now.clone();
        wanted.grants.add(user, right);
        if self.journal.context.level == Level::FIRST
            || !self.controls(id)?
            || wanted.grants.users.len() > MAX_USERS
            || !self.within_unseen_narrowings(id, &wanted)?.includes(&wanted)
        {
            return Ok(false);
        }
        self.note_reliance_on_folder(node);
        self.note_copied_rights(id, node, &now.grants, Some(&wanted.grants))?;
        match &mut node.acl {
            Some(acl) => acl.grants.add(user, right),
            None => {
                _ = node
                    .shares
                    .entry(user)
                    .and_modify(|had| *had = right.max(*had))
                    .or_insert(right)
            }
        }
        Ok(true)
    }

    pub(super) fn controls(&self, id: NodeId) -> Result<bool> {
        Ok(self.role.is_some() && self.rules().controls(self.user(), id)?)
    }

    /// Whether the user controlled `id` until a move or an ACL that this entry had not seen, and
    /// still writes there. If their narrowing were denied, their next writes would reach too many.
    pub(super) fn lost_control_meanwhile(&self, id: NodeId) -> Result<bool> {
        let (rules, user) = (self.rules(), self.user());
        if !self.writes(id)? || self.guests.contains(user) {
            return Ok(false);
        }
        for (detached, folder) in self.unseen_detachments()? {
            let made = |id, node: &Node| {
                let is_creator = node.creator == Some(user);
                (is_creator || id == detached).then_some(is_creator)
            };
            if rules.follows(id, detached)?
                && (rules.controls(user, folder)?
                    || rules.governing(folder)?.0 == NodeId::ROOT
                        && rules.climb(id, made)? == Some(true))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Each rnode that ceased to inherit from a folder without this entry's knowledge, with that
    /// folder. At the first level there are none.
    pub(super) fn unseen_detachments(&self) -> Result<Vec<(NodeId, NodeId)>> {
        let (rows, context) = (self.journal.rows(), self.journal.context);
        let last = rows.get(&LAST_DETACHED, &())?.filter(|_| context.level > Level::FIRST);
        let mut detached = Vec::new();
        for start in last.unwrap_or_default().beyond(&context.clock) {
            let chain = Be(start.chain.into());
            for row in rows.scan_from(&DETACHED, &chain, &(chain, Be(start.lamport)))? {
                let ((_, _, id), (folder, _)) = row?;
                detached.push((id, folder));
            }
        }
        // Each replica numbers the chains in its own way, and all must use one order.
        detached.sort_unstable();
        Ok(detached)
    }

    pub(super) fn note_reliance_on_folder(&mut self, node: &Node) {
        if let Some(parent) = node.parent().filter(|_| node.acl.is_none()) {
            self.journal.undo.relied_on.push((self.journal.index, parent));
        }
    }

    /// Whether a move into `folder` would only undo a concurrent one to a narrower place.
    pub(super) fn yields_to_narrower(
        &self,
        id: NodeId,
        node: &Node,
        folder: NodeId,
    ) -> Result<bool> {
        let Some(from) = node.parent().filter(|_| node.acl.is_none()) else { return Ok(false) };
        let earlier = self.unseen_narrowings_at(id)?;
        if earlier.is_empty() {
            return Ok(false);
        }
        let (here, there) = (self.rules().acl(from)?, self.rules().acl(folder)?);
        let is_cut = |before: &Acl| !there.narrowed_like(before, &here).includes(&there);
        Ok(there.includes(&here) && earlier.iter().any(|(_, before)| is_cut(before)))
    }

    /// Replaces the rnode `old` with `new`, which may give other rights. Only those who have seen
    /// the entry at `dot` know of the change.
    pub(super) fn change_access(
        &mut self,
        id: NodeId,
        old: &Node,
        new: &mut Node,
        dot: Dot,
    ) -> Result<()> {
        let (before, wanted) = (self.rules().acl_for(old)?, self.rules().acl_for(new)?);
        let mut after = self.within_unseen_narrowings(id, &wanted)?;
        // The author of a move may not have known that the rnode has an ACL of its own by now.
        if let Some(to) = new.parent().filter(|to| old.acl.is_some() && old.parent() != Some(*to)) {
            for (_, from) in self.unseen_detachments()?.into_iter().filter(|it| it.0 == id) {
                after = after.narrowed_like(&self.rules().acl(from)?, &self.rules().acl(to)?);
            }
        }
        after = self.within_former_folders(id, old, new, after)?;
        if !after.includes(&wanted) {
            (new.acl, new.shares) = (Some(after.clone()), Default::default());
        }
        self.journal.set_node(id, Some(old), new)?;
        self.journal.tx.put(&UNTENDED, &id, &())?;

        let context = self.journal.context;
        let key = (Be(dot.chain.into()), Be(dot.lamport), id);
        if let Some(folder) = old.parent().filter(|_| old.acl.is_none())
            && (new.acl.is_some() || new.parent() != Some(folder))
            && self.journal.rows().get(&DETACHED, &key)?.is_none()
        {
            self.journal.set(&DETACHED, &key, Some(&(folder, new.parent() != Some(folder))))?;
            self.journal.add_to_clock(&LAST_DETACHED, dot)?;
        }
        let is_narrower = !after.includes(&before);
        // An owner who gives up their ACL loses control, even if nobody loses a right.
        let is_disowned = old.acl.is_some() && after.owner != before.owner;
        if context.level > Level::FIRST && (is_narrower || is_disowned) {
            let key = (id, self.journal.stamp());
            self.journal.set(&NARROWED, &key, Some(&(dot, before.clone())))?;
            if new.folder && is_narrower {
                self.narrow_detached(id, &before)?;
            }
        }
        Ok(())
    }

    /// Moving an rnode that has its own ACL opens it to nobody, and giving that ACL up opens it only
    /// to its folder's readers. Done apart, the two must not open it to those of the new folder.
    fn within_former_folders(
        &mut self,
        id: NodeId,
        old: &Node,
        new: &Node,
        mut acl: Acl,
    ) -> Result<Acl> {
        let context = self.journal.context;
        let is_relinked = old.parent() != new.parent() || old.acl.is_some() && new.acl.is_none();
        let Some(folder) = old.parent().filter(|_| is_relinked && context.level > Level::FIRST)
        else {
            return Ok(acl);
        };
        for row in self.journal.rows().scan(&FOLDER_ACCESS, &id)? {
            let (_, (dot, limit)) = row?;
            let mut limit = self.rules().with_guests(limit);
            if new.acl.is_none() && !context.clock.covers(dot) {
                new.shares.iter().for_each(|(user, right)| limit.grants.add(*user, *right));
                acl = acl.narrowed_like(&acl, &limit);
            }
        }
        if old.acl.is_some() {
            let row = (context.dot, self.rules().acl(folder)?);
            self.journal.set(&FOLDER_ACCESS, &(id, self.journal.stamp()), Some(&row))?;
        }
        Ok(acl)
    }

    /// Each narrowing of `id` that this entry had not seen, in order, with the access before it.
    pub(super) fn unseen_narrowings_at(&self, id: NodeId) -> Result<Vec<(Dot, Acl)>> {
        let mut earlier = Vec::new();
        for row in self.journal.rows().scan(&NARROWED, &id)? {
            let (_, (dot, before)) = row?;
            let before = self.rules().with_guests(before);
            earlier.extend((!self.journal.context.clock.covers(dot)).then_some((dot, before)));
        }
        Ok(earlier)
    }

    /// `wanted` for `id`, without what was taken meanwhile there or from a folder that it follows.
    fn within_unseen_narrowings(&self, id: NodeId, wanted: &Acl) -> Result<Acl> {
        let mut followed = Vec::new();
        self.rules().climb(id, |id, node| {
            followed.push(id);
            node.acl.as_ref().map(drop)
        })?;
        let mut acl = wanted.clone();
        for narrowed in followed {
            for (_, before) in self.unseen_narrowings_at(narrowed)? {
                acl = acl.narrowed_like(&before, &self.rules().acl(id)?);
            }
        }
        Ok(acl)
    }

    /// Passes the narrowing of `folder` on to what this entry took to follow it still.
    fn narrow_detached(&mut self, folder: NodeId, before: &Acl) -> Result<()> {
        let after = self.rules().acl(folder)?;
        for (id, from) in self.unseen_detachments()? {
            if !self.rules().follows(from, folder)? || self.rules().follows(id, folder)? {
                continue;
            }
            let Some(old) = self.rules().node(id)? else { continue };
            let had = self.rules().acl_for(&old)?;
            let acl = had.narrowed_like(before, &after);
            if !acl.includes(&had) {
                let new = Node { acl: Some(acl), shares: Default::default(), ..old.clone() };
                self.journal.set_node(id, Some(&old), &new)?;
                self.journal.set(
                    &NARROWED,
                    &(id, self.journal.stamp()),
                    Some(&(self.journal.context.dot, had)),
                )?;
                self.journal.tx.put(&UNTENDED, &id, &())?;
            }
        }
        Ok(())
    }
}
