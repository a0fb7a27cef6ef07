//! Taking back the rights that a first-level share copied from a folder, when the folder loses them.
//!
//! At that level a share gives its path an ACL of its own, which the folder's no longer reaches. So
//! whoever narrows the folder sets those ACLs too, with operations that the first release knows.

use super::Editor;
use crate::{Acl, NodeId, error::Result, log::Op, tables::COPIED_RIGHTS, tree::TreeOp};

impl Editor<'_, '_, '_> {
    /// Does [`narrow_copy`](Self::narrow_copy) for all that lies under `top`.
    pub(super) fn narrow_copies_under(&mut self, top: NodeId) -> Result<()> {
        let (view, mut copies) = (self.view(), Vec::new());
        let rules = view.rules();
        if !rules.shared(top)?.is_some_and(|node| node.folder) {
            return Ok(());
        }
        for row in view.rows.scan(&COPIED_RIGHTS, &())? {
            let id = row?.0;
            if id != top && rules.is_within(id, top)? {
                copies.push((rules.depth(id)?, id));
            }
        }
        // One copy may have been made from another.
        copies.sort_unstable();
        copies.into_iter().try_for_each(|(_, id)| self.narrow_copy(id))
    }

    /// Ends the copied rights of `id` that its folder no longer gives.
    pub(super) fn narrow_copy(&mut self, id: NodeId) -> Result<()> {
        let Some(copied) = self.view().rows.get(&COPIED_RIGHTS, &id)? else { return Ok(()) };
        let view = self.view();
        let rules = view.rules();
        let Some(folder) = rules.node(id)?.and_then(|node| node.parent()) else { return Ok(()) };
        let (own, copied) = (rules.acl(id)?, rules.with_guests(Acl::new(None, copied)));
        let mut to = own.narrowed_like(&copied, &rules.acl(folder)?).grants;
        let given = own.grants.users.iter().filter(|it| !copied.grants.users.contains_key(it.0));
        given.for_each(|(user, right)| to.add(*user, *right));
        to.world = if copied.grants.world.is_some() { to.world } else { own.grants.world };
        if to != own.grants && own.owner == Some(view.me()) {
            self.emit(Op::Tree(TreeOp::SetAcl { node: id, from: own.grants, to: Some(to) }))?;
            self.private.clear();
            self.hand_out(id)?;
        }
        Ok(())
    }
}
