//! Changes to who may read and write.

use packmule_bundle::UserId;

use super::Editor;
use crate::{Error, Grants, Item, Level, Right, acl::MAX_USERS, error::Result, tree::TreeOp};

impl Editor<'_, '_, '_> {
    /// Gives `item` an ACL of its own, or with `None` has it follow its folder's again. Either
    /// ends its own shares.
    pub fn set_acl(&mut self, item: &Item, grants: Option<&Grants>) -> Result<()> {
        let (view, acl) = (self.view(), self.view().acl(item)?.0);
        grants.map(check_size).transpose()?;
        let first = item.nodes().first().map(|id| view.node(*id)).transpose()?.flatten();
        let Some(first) = first else { return Err(self.denied("set the ACL of", item)) };
        let is_same =
            first.shares.is_empty() && first.acl.as_ref().map(|own| &own.grants) == grants;
        if is_same && acl.owner == Some(view.me()) {
            // A crash, or the first release, may have left that undone.
            return item.nodes().iter().try_for_each(|&node| self.narrow_copies_under(node));
        }
        for &node in item.nodes() {
            self.anchor(node)?;
            let op = TreeOp::SetAcl { node, from: acl.grants.clone(), to: grants.cloned() };
            self.must(op, "set the ACL of", item)?;
            self.private.clear();
            self.hand_out(node)?;
            self.narrow_copies_under(node)?;
        }
        Ok(())
    }

    /// Gives each of `users` at least `right` for `item`, which goes on following its folder for
    /// everyone else. It gets an ACL of its own instead, with a copy of those rights, where the team
    /// or a device of one of `users` is at [`Level::FIRST`], which knows no other way.
    pub fn share(&mut self, item: &Item, users: &[UserId], right: Right) -> Result<()> {
        let acl = self.view().acl(item)?.0;
        let lacking = Vec::from_iter(users.iter().filter(|user| acl.right(**user) < Some(right)));
        if lacking.is_empty() {
            return Ok(());
        }
        let mut grants = acl.grants.clone();
        lacking.iter().for_each(|user| grants.add(**user, right));
        check_size(&grants)?;
        let view = self.view();
        let mut behind = view.behind_level()?.into_iter().filter_map(|id| view.roster().device(id));
        let is_for_old_device = behind.any(|device| lacking.contains(&&device.user));
        if view.level() == Level::FIRST || is_for_old_device || item.nodes().is_empty() {
            return self.set_acl(item, Some(&grants));
        }
        for &node in item.nodes() {
            self.anchor(node)?;
            for &&user in &lacking {
                self.must(TreeOp::Share { node, user, right }, "share", item)?;
            }
            self.private.clear();
            self.hand_out(node)?;
        }
        Ok(())
    }

    /// Notes that the user means to write in the live `folder`, whatever its path once led to.
    pub fn accept_folder(&mut self, folder: &Item) -> Result<()> {
        // It changes nothing in a live folder, and the first release knows it too.
        let mut ops = folder.nodes().iter().map(|&node| TreeOp::Restore { node, version: None });
        ops.try_for_each(|op| self.must(op, "write in", folder))
    }
}

pub(super) fn check_size(grants: &Grants) -> Result<()> {
    if grants.users.len() > MAX_USERS {
        Err(Error::Invalid(format!("an ACL names at most {MAX_USERS} users")))
    } else {
        Ok(())
    }
}
