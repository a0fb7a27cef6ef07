//! The files of a folder that do not simply follow its ACL.

use std::collections::BTreeMap;

use packmule_bundle::UserId;

use super::{Item, View};
use crate::{Acl, error::Result, tables::OWN_ACLS, tree::Life};

impl View<'_> {
    /// For each owner, how many of their live files and folders under `folder` are shut to the user.
    /// A folder counts as one, whatever is in it.
    pub fn closed_within(&self, folder: &Item) -> Result<BTreeMap<UserId, u64>> {
        let mut owners = BTreeMap::new();
        for row in self.rows.scan(&OWN_ACLS, &())? {
            let id = row?.0;
            let node = self.rules().node(id)?.filter(|node| node.life == Life::Live);
            let Some(parent) = node.and_then(|node| node.parent()) else { continue };
            let is_top = |id, _: &_| folder.nodes().contains(&id).then_some(());
            if self.right(id)?.is_none()
                && self.right(parent)?.is_some()
                && self.rules().climb(parent, is_top)?.is_some()
                && let Some(owner) = self.rules().acl(id)?.owner
            {
                *owners.entry(owner).or_default() += 1;
            }
        }
        Ok(owners)
    }

    /// The live files and folders under `folder` that have an ACL or shares of their own and that the
    /// user may read, each under every name that it is listed by. It stops once it has over `limit`.
    pub fn own_access_within(&self, folder: &Item, limit: usize) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        for row in self.rows.scan(&OWN_ACLS, &())? {
            let mut chain = Vec::new();
            let top = self.rules().climb(row?.0, |id, _| {
                let is_top = folder.nodes().contains(&id);
                chain.extend((!is_top).then_some(id));
                is_top.then_some(())
            })?;
            if top.is_none() || chain.is_empty() {
                continue;
            }
            // Each step down is looked up, since a clash of names can change any part of the path.
            let mut rows = vec![folder.clone()];
            for id in chain.into_iter().rev() {
                rows = rows.first().map_or(Ok(Vec::new()), |above| self.rows_of(above, id))?;
            }
            items.extend(rows);
            if items.len() > limit {
                break;
            }
        }
        Ok(items)
    }

    /// The ACL in force for each live file in `folder` that has one of its own, and that the user
    /// may read. The work does not grow with the size of the folder.
    pub fn own_acls_in(&self, folder: &Item) -> Result<Vec<Acl>> {
        let mut acls = Vec::new();
        for row in self.rows.scan(&OWN_ACLS, &())? {
            let id = row?.0;
            let Some(node) = self.rules().node(id)? else { continue };
            let is_inside = node.parent().is_some_and(|parent| folder.nodes().contains(&parent));
            if is_inside && !node.folder && node.life == Life::Live && self.right(id)?.is_some() {
                acls.push(self.rules().acl(id)?);
            }
        }
        Ok(acls)
    }
}
