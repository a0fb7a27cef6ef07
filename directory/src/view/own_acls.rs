//! The files of a folder that do not simply follow its ACL.

use super::{Item, View};
use crate::{Acl, error::Result, tables::OWN_ACLS, tree::Life};

impl View<'_> {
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
