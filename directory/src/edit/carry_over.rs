//! What a device does so that adopting a checkpoint loses nothing that its old log had.
//!
//! After a device has agreed to a checkpoint, there is nothing to carry over but the names of dead
//! packs. One that was restored from an old copy may have written to what the checkpoint drops.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::Key;

use super::{Content, Editor, files::seal};
use crate::{
    Error, Item, NodeId, Record, Right, Version, View, When,
    checkpoint::Step,
    error::Result,
    keys::KeyRef,
    log::{Dot, Op, Order},
    tables::{LAYOUTS, TREE_ENTRIES, USAGE, VERSIONS},
    tree::{Anchor, Life, TreeOp},
    view::Spot,
};

/// The folder in the user's home for what cannot go where it was.
const RECOVERED: &[u8] = b"recovered";

/// The new rnode for each old one.
type Copies = BTreeMap<NodeId, (KeyRef, Key)>;

impl Editor<'_, '_, '_> {
    /// Writes again the versions that `old` has from behind the checkpoint, and this directory lacks.
    /// Their writer may be lost, so any reader does this. Returns whether that was all of them.
    pub(crate) fn carry_over(&mut self, old: &View) -> Result<bool> {
        let (mut copies, mut is_all) = (Copies::new(), true);
        for row in old.rows.scan(&TREE_ENTRIES, &())? {
            let Order(_, id) = row?.0;
            if self.view().is_outlined(id)? {
                continue;
            }
            let (body, context) = old.entry(id)?;
            for (at, op) in body.ops() {
                let (Op::Tree(op), stamp) = (op, context.stamp(at)) else { continue };
                let Some(node) = op.node(stamp) else { continue };
                if self.view().rows.get(&VERSIONS, &(node, stamp))?.is_none()
                    && let Some(version) = old.version_at(node, stamp)?
                    && !self.view().is_rewritten(stamp)?
                {
                    is_all &= self.write_again(old, &version, &mut copies)?
                        && self.emit(Op::Checkpoint(Step::Rewritten(stamp)))?;
                }
            }
        }
        for (id, (copy, _)) in copies {
            if old
                .rules()
                .node(id)?
                .is_some_and(|it| !it.folder && matches!(it.life, Life::Deleted(_)))
            {
                self.emit(Op::Tree(TreeOp::Delete { node: copy.0, only: None }))?;
            }
        }
        self.carry_over_packs(old).map(|()| is_all)
    }

    /// Says whether it could.
    fn write_again(&mut self, old: &View, version: &Version, copies: &mut Copies) -> Result<bool> {
        let mut write = || {
            let row = old.rows.get(&VERSIONS, &(version.node, version.stamp))?;
            let is_shelved = row.is_some_and(|row| row.shelved);
            if version.user != old.me() && (is_shelved || old.right(version.node)?.is_none()) {
                return Ok(false);
            }
            let content =
                Content::new(version.size, version.packs.clone(), old.open(version)?.to_vec());
            let key = match self.copy_of(old, version.node, is_shelved, copies) {
                Err(Error::Denied(_)) => self.copy_of(old, version.node, true, copies)?,
                key => key?,
            };
            let (node, version) = (key.0.0, seal(content, &key));
            self.emit(Op::Tree(TreeOp::Write { node, version }))
        };
        match write() {
            Err(error @ (Error::Io(_) | Error::Damaged(_) | Error::Locked)) => Err(error),
            written => Ok(written.unwrap_or(false)),
        }
    }

    /// A new rnode with the name, the place and the readers that `id` has in `old`. If it is to be
    /// `aside`, it goes to [`RECOVERED`].
    fn copy_of(
        &mut self,
        old: &View,
        id: NodeId,
        aside: bool,
        copies: &mut Copies,
    ) -> Result<(KeyRef, Key)> {
        let (mut way, mut parent) = (Vec::new(), None);
        for (above, _) in old.ancestry(id)? {
            let is_there = self.view().node(above)?.is_some_and(|node| node.folder);
            parent = copies.get(&above).map(|copy| copy.0.0).or(is_there.then_some(above));
            if parent.is_some() {
                break;
            }
            way.push(above);
        }
        let parent =
            parent.filter(|it| (!aside || way.is_empty()) && *it != Anchor::Outbox.of(old.me()));
        let mut folder = match parent {
            Some(parent) => parent,
            None => {
                way.truncate(1);
                self.make_folders(RECOVERED)?.nodes()[0]
            }
        };
        for id in way.into_iter().rev() {
            let (mut acl, there) = (old.acl_of(id)?, self.view().acl_of(folder)?);
            let is_folder = old.rules().node(id)?.is_some_and(|node| node.folder);
            let is_opener = !acl.includes(&there) && parent.is_some();
            let owner = acl.owner.filter(|owner| *owner != old.me());
            owner.inspect(|owner| acl.grants.add(*owner, Right::Write));
            // What it only inherited may have been taken from the folder meanwhile.
            if old.own_acl(id)?.is_none() {
                acl.grants = acl.grants.within(&there);
            }
            let name = old.own_name(id)?.unwrap_or_else(|| id.short().into());
            let item = Item::new(Vec::new(), Spot::Folder(vec![folder]), When::Now);
            let copy = self.create(&item, &name, is_folder, is_opener.then_some(&acl.grants))?;
            folder = copy.0.0;
            copies.insert(id, copy);
        }
        match copies.get(&id) {
            Some(copy) => Ok(copy.clone()),
            None => self.private_key(id)?.ok_or_else(|| Error::Denied(id.to_string())),
        }
    }

    /// Releases the packs that the checkpoint has dropped, so that what is left of them here is
    /// reclaimed. One that may be needed after all gets its layout again.
    fn carry_over_packs(&mut self, old: &View) -> Result<()> {
        let mut done = BTreeSet::new();
        for row in old.rows.scan(&LAYOUTS, &())? {
            let ((pack, (stamp, chain)), _) = row?;
            if self.view().has_layout(pack)? || !done.insert(pack) {
                continue;
            }
            let entry = old.entry_at(Dot { chain: chain.0 as u32, lamport: stamp.lamport.0 })?;
            let usage = self.view().rows.get(&USAGE, &pack)?;
            if usage.as_ref().is_none_or(|it| it.versions == 0) && self.view().is_outlined(entry)? {
                self.writer.tx.put(&USAGE, &pack, &usage.unwrap_or_default())?;
            } else if let Some(layout) = old.whereabouts(pack)?.target() {
                self.record(Record::Layout(layout.clone()))?;
            }
        }
        Ok(())
    }
}
