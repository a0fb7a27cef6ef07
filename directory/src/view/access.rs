//! Where rights come from, and what they reach.

use packmule_bundle::UserId;

use super::{Item, View};
use crate::{
    NodeId, Right, Role,
    error::Result,
    tables::{CHILDREN, OWN_ACLS, VERSIONS},
    tree::{Life, Node},
};

/// One right that is in force for an rnode.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Grant {
    /// Who has it. `None` is the whole team.
    pub user: Option<UserId>,
    /// What they may do.
    pub right: Right,
    /// Where it was given: at the rnode itself, or at a folder above it.
    pub node: NodeId,
    /// Whether it was added by a share, and not by an ACL.
    pub is_share: bool,
}

/// What the readers of a file or a folder can open besides its present content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct History {
    /// Earlier versions of live files.
    pub versions: u64,
    /// Deleted files and folders.
    pub deleted: u64,
}

/// What the user may do with a file or a folder, besides reading and writing it.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Powers {
    /// Set its ACL and its retention, and share it.
    pub controls: bool,
    /// Move, rename or delete it.
    pub unlinks: bool,
    /// Purge the versions that others wrote.
    pub owns_history: bool,
}

impl View<'_> {
    /// What the rules allow the user for `item`.
    pub fn powers(&self, item: &Item) -> Result<Powers> {
        let (rules, me, id) = (self.rules(), self.me(), item.nodes().first().copied());
        let Some((id, node)) = id.zip(id.map(|id| self.node(id)).transpose()?.flatten()) else {
            return Ok(Powers::default());
        };
        let is_admin = self.roster().member(me).is_some_and(|member| member.role == Role::Admin);
        // A home that nothing was written in yet is not among the rules' rnodes.
        let is_own_home = self.own_anchor(id).is_some();
        Ok(Powers {
            controls: is_own_home || rules.controls(me, id)?,
            unlinks: rules.unlinks(me, is_admin, id, &node)?,
            owns_history: rules.owns_history(me, id)?,
        })
    }

    /// The rights that others than the owner have for `item`, those given nearest to it first.
    pub fn grants(&self, item: &Item) -> Result<Vec<Grant>> {
        let (mut grants, Some(&id)) = (Vec::new(), item.nodes().first()) else {
            return Ok(Vec::new());
        };
        self.rules().climb(id, |node, row| {
            let grant = |user, right, is_share| Grant { user, right, node, is_share };
            grants.extend(row.shares.iter().map(|(user, right)| grant(Some(*user), *right, true)));
            let own = &row.acl.as_ref()?.grants;
            grants.extend(own.world.map(|right| grant(None, right, false)));
            grants.extend(own.users.iter().map(|(user, right)| grant(Some(*user), *right, false)));
            Some(())
        })?;
        Ok(grants)
    }

    /// Up to `limit` live items under `folder` for which someone has a right that it does not give.
    pub fn opened_within(&self, folder: &Item, limit: usize) -> Result<Vec<Item>> {
        let (acl, mut items) = (self.acl(folder)?.0, Vec::new());
        let is_widest =
            acl.grants.world == Some(Right::Write) && self.roster().guests.iter().next().is_none();
        if !folder.is_folder() || is_widest {
            return Ok(items);
        }
        for row in self.rows.scan(&OWN_ACLS, &())? {
            let (id, ()) = row?;
            if items.len() == limit {
                break;
            } else if self.lies_in(id, folder)? && !acl.includes(&self.rules().acl(id)?) {
                items.extend(self.locate(id)?);
            }
        }
        Ok(items)
    }

    pub(super) fn lies_in(&self, id: NodeId, folder: &Item) -> Result<bool> {
        Ok(self.rules().climb(id, |id, _| folder.nodes().contains(&id).then_some(()))?.is_some())
    }

    /// The history of `item`, and of all that follows its ACL.
    pub fn history(&self, item: &Item) -> Result<History> {
        let (mut history, mut open) = (History::default(), item.nodes().to_vec());
        while let Some(id) = open.pop() {
            let follows = |node: &Node| node.acl.is_none() || item.nodes().contains(&id);
            let Some(node) = self.rules().node(id)?.filter(follows) else { continue };
            history.deleted += u64::from(node.life != Life::Live);
            if node.folder {
                for row in self.rows.scan(&CHILDREN, &id)? {
                    open.push(row?.0.3);
                }
            } else if node.life == Life::Live {
                for row in self.rows.scan(&VERSIONS, &id)? {
                    let ((_, at), row) = row?;
                    let is_current = node.heads.iter().any(|head| head.version == at);
                    history.versions += u64::from(!row.shelved && !is_current);
                }
            }
        }
        Ok(history)
    }
}
