//! What follows from deletes and purges that met other changes.

use std::ops::RangeInclusive;

use packmule_bundle::UserId;

use super::{Item, View};
use crate::{
    error::Result,
    log::Clock,
    tables::{CHILDREN, KEPT, OWN_ACLS, RIVALS},
    tree::{KeptRow, Life, Node},
};

/// Something that the user deleted or purged, and that stayed because of a concurrent change.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Kept {
    /// Where it is now.
    pub item: Item,
    /// Who changed, moved, shared or undeleted it.
    pub by: UserId,
}

impl View<'_> {
    /// Up to `limit` of the live items for which a removal by the user gave way. Either the removal
    /// or the other change must be dated within `period`, so one wrong clock hides nothing.
    pub fn kept(&self, period: RangeInclusive<i64>, limit: usize) -> Result<Vec<Kept>> {
        let mut kept = Vec::new();
        for row in self.rows.scan(&KEPT, &self.me())? {
            let ((_, id), KeptRow { want, removed }) = row?;
            if kept.len() == limit {
                break;
            } else if period.contains(&removed) || period.contains(&want.time) {
                kept.extend(self.locate(id)?.map(|item| Kept { item, by: want.by }));
            }
        }
        Ok(kept)
    }

    /// Whether `folder` has any live rnode in it, even one that the user may not see. With `deleted`,
    /// deleted ones count too.
    pub fn has_children(&self, folder: &Item, deleted: bool) -> Result<bool> {
        for parent in folder.nodes() {
            let first = self.rows.scan(&CHILDREN, parent)?.next().transpose()?;
            if first.is_some_and(|((_, is_deleted, ..), ())| deleted || !is_deleted) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// How many deleted files and folders in the live part of `folder` are private to other users.
    pub fn deleted_out_of_sight(&self, folder: &Item) -> Result<u64> {
        let (rules, mut count) = (self.rules(), 0);
        let is_live = |node: Node| node.life == Life::Live;
        for row in self.rows.scan(&OWN_ACLS, &())? {
            let (id, ()) = row?;
            let deleted = rules.node(id)?.filter(|node| node.life != Life::Live);
            let Some(parent) = deleted.and_then(|node| node.parent()) else { continue };
            let is_hidden = self.right(id)?.is_none() && self.right(parent)?.is_some();
            count += u64::from(
                is_hidden
                    && rules.node(parent)?.is_some_and(is_live)
                    && self.lies_in(id, folder)?,
            );
        }
        Ok(count)
    }

    /// `released`, and what decided the effect of the entries that had not seen all of it. A writer
    /// that lacks any of that may find that one of those entries undid the release.
    pub(crate) fn with_rivals(&self, mut released: Clock) -> Result<Clock> {
        // What is decisive only grows, so the last such entry stands for them all.
        for row in self.rows.scan(&RIVALS, &())?.rev() {
            let (_, (seen, decisive)) = row?;
            if !seen.covers_all(&released) {
                released.join(&decisive);
                break;
            }
        }
        Ok(released)
    }
}
