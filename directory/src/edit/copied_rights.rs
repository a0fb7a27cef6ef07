//! Taking back the rights that a first-level share copied from a folder, when the folder loses them.
//!
//! At that level a share gives its path an ACL of its own, which the folder's no longer reaches. So
//! whoever narrows the folder sets those ACLs too, with operations that the first release knows.

use super::Editor;
use crate::{Acl, NodeId, error::Result, log::Op, tables::COPIED_RIGHTS, tree::TreeOp};

impl Editor<'_, '_, '_> {
    /// Runs `change`, which may narrow what is at or under `top`, and passes that on to the copies.
    pub(super) fn narrowing_copies(
        &mut self,
        top: NodeId,
        change: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let copies = self.copies_within(top)?;
        change(self)?;
        copies.into_iter().try_for_each(|(id, before)| self.narrow_copy(id, &before))
    }

    /// Each rnode with copied rights, and the ACL of its folder. One comes before those under it.
    fn copies_within(&self, top: NodeId) -> Result<Vec<(NodeId, Acl)>> {
        let (view, mut copies) = (self.view(), Vec::new());
        let rules = view.rules();
        let rows = match rules.node(top)?.is_some_and(|node| node.folder) {
            true => view.rows.scan(&COPIED_RIGHTS, &())?,
            false => view.rows.scan(&COPIED_RIGHTS, &top)?,
        };
        for row in rows {
            let id = row?.0;
            if rules.is_within(id, top)?
                && let Some(folder) = rules.node(id)?.and_then(|node| node.parent())
            {
                copies.push((rules.depth(id)?, id, rules.acl(folder)?));
            }
        }
        copies.sort_by_key(|(depth, ..)| *depth);
        Ok(copies.into_iter().map(|(_, id, acl)| (id, acl)).collect())
    }

    /// Takes from `id` the copied rights that its folder gave `before`, and no longer does.
    fn narrow_copy(&mut self, id: NodeId, before: &Acl) -> Result<()> {
        let view = self.view();
        let folder = view.rules().node(id)?.and_then(|node| node.parent());
        let Some((copied, folder)) = view.rows.get(&COPIED_RIGHTS, &id)?.zip(folder) else {
            return Ok(());
        };
        let own = view.rules().acl(id)?;
        let mut to = own.narrowed_like(before, &view.rules().acl(folder)?).grants;
        let given = own.grants.users.iter().filter(|it| !copied.users.contains_key(it.0));
        given.for_each(|(user, right)| to.add(*user, *right));
        to.world = if copied.world.is_some() { to.world } else { own.grants.world };
        if to != own.grants && own.owner == Some(view.me()) {
            self.emit(Op::Tree(TreeOp::SetAcl { node: id, from: own.grants, to: Some(to) }))?;
            self.private.clear();
            self.hand_out(id)?;
        }
        Ok(())
    }
}
