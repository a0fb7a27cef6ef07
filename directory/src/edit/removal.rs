//! Deleting, purging and undeleting. Each acts on one row of a listing, and on what is under it.

use super::Editor;
use crate::{
    Error, Item, Level, NodeId, Version, When,
    error::Result,
    log::{Op, Stamp},
    tables::{CHILDREN, VERSIONS},
    tree::{Cause, Life, TreeOp},
    view::{Spot, check_name},
};

/// Undeleting a folder brings back what was deleted in it up to this long before the folder was.
const SAME_DELETION_MS: i64 = 60_000;

impl Editor<'_, '_, '_> {
    /// Emits a delete or a purge at `node`, after its `cause` unless the entry implies that already.
    pub(super) fn emit_removal(&mut self, op: TreeOp, node: NodeId, cause: Cause) -> Result<bool> {
        let implied = |editor: &Self| {
            editor.open.as_ref().and_then(|open| open.cause).unwrap_or(Cause::Named(node))
        };
        // The cause may fill its entry, and then has to start the next.
        while self.view().level() > Level::FIRST && implied(self) != cause {
            if !self.emit(Op::Tree(TreeOp::Cause(cause)))? {
                return Ok(false);
            }
        }
        self.emit(Op::Tree(op))
    }

    fn must_delete(&mut self, node: NodeId, only: Option<Stamp>, top: &Named) -> Result<()> {
        let allowed = self.emit_removal(TreeOp::Delete { node, only }, node, top.cause)?;
        if allowed { Ok(()) } else { Err(self.denied("delete", top.item)) }
    }

    fn must_purge(&mut self, node: NodeId, version: Stamp, top: &Named) -> Result<()> {
        let purge = TreeOp::Purge { node, version: Some(version) };
        let allowed = self.emit_removal(purge, node, top.cause)?;
        if allowed { Ok(()) } else { Err(self.denied("purge", top.item)) }
    }

    /// Deletes `item` and all that is in it. With `purge` their history goes too, for good. The
    /// other sides of a conflict stay, and a live one keeps the history that they had in common.
    pub fn remove(&mut self, item: &Item, purge: bool) -> Result<()> {
        if let Spot::File { node, version, aside } = item.spot {
            return self.remove_file(node, version, aside, purge, &Named::new(item, node));
        }
        let rules = self.view().rules();
        let is_top =
            |id: &NodeId| rules.node(*id).is_ok_and(|it| it.is_none_or(|it| it.link.is_none()));
        if item.nodes().is_empty() || item.nodes().iter().any(is_top) {
            return Err(Error::Denied(format!(
                "{} is part of every team's tree, and cannot be removed",
                item.shown()
            )));
        }
        item.nodes().iter().try_for_each(|&id| self.remove_node(id, purge, &Named::new(item, id)))
    }

    fn remove_file(
        &mut self,
        id: NodeId,
        version: Stamp,
        aside: bool,
        purge: bool,
        top: &Named,
    ) -> Result<()> {
        let view = self.view();
        if view.rows.get(&VERSIONS, &(id, version))?.is_some_and(|row| row.shelved) {
            return self.must_purge(id, version, top);
        }
        let node = view.rules().node(id)?.ok_or_else(|| self.denied("delete", top.item))?;
        let mut others = Vec::from_iter(view.deleted_versions(id, &node)?.iter().map(|it| it.0));
        others.retain(|other| *other != version);
        let is_alone = !aside && node.heads.len() <= 1;
        if is_alone && (others.is_empty() || !purge) {
            return self.remove_node(id, purge, top);
        }
        if node.heads.iter().any(|head| head.version == version) {
            self.must_delete(id, Some(version), top)?;
        }
        match (purge, is_alone) {
            (false, _) => Ok(()),
            (true, false) => self.must_purge(id, version, top),
            (true, true) => self.purge_versions(id, &others, top),
        }
    }

    fn remove_node(&mut self, id: NodeId, purge: bool, top: &Named) -> Result<()> {
        self.each_child(id, false, |editor, child| editor.remove_node(child, purge, top))?;
        let Some(node) = self.view().rules().node(id)? else { return Ok(()) };
        if node.life == Life::Live {
            self.must_delete(id, None, top)?;
        }
        if !purge {
            return Ok(());
        }
        self.each_child(id, true, |editor, child| editor.remove_node(child, purge, top))?;
        if !node.folder {
            self.purge_versions(id, &[], top)?;
        }
        // It stays, unlisted, while it has versions on someone's shelf.
        self.emit_removal(TreeOp::Purge { node: id, version: None }, id, top.cause).map(drop)
    }

    fn purge_versions(&mut self, id: NodeId, spared: &[Stamp], top: &Named) -> Result<()> {
        let mut versions = Vec::new();
        for row in self.view().rows.scan(&VERSIONS, &id)? {
            let ((_, at), row) = row?;
            versions.extend((!row.shelved && !spared.contains(&at)).then_some(at));
        }
        versions.into_iter().try_for_each(|version| self.must_purge(id, version, top))
    }

    /// Forgets `version` of `item` for good. It must not be current.
    pub fn purge(&mut self, item: &Item, version: &Version) -> Result<()> {
        self.must_purge(version.node, version.stamp, &Named::new(item, version.node))
    }

    /// Visits the live or the deleted children of `folder`, which `visit` may change.
    fn each_child(
        &mut self,
        folder: NodeId,
        deleted: bool,
        mut visit: impl FnMut(&mut Self, NodeId) -> Result<()>,
    ) -> Result<()> {
        let (prefix, mut last) = ((folder, deleted), None);
        loop {
            let rows = self.view().rows;
            let mut rest = last.map_or_else(
                || rows.scan(&CHILDREN, &prefix),
                |last| rows.scan_from(&CHILDREN, &prefix, &last),
            )?;
            let next = rest
                .find(|row| row.as_ref().map_or(true, |(key, ())| Some(*key) != last))
                .transpose()?;
            drop(rest);
            let Some((key, ())) = next else { return Ok(()) };
            last = Some(key);
            visit(self, key.3)?;
        }
    }

    /// Undeletes `item`, found with [`When::WithDeleted`]. A deleted folder comes back with what
    /// went with it; in a live folder or file, all that was deleted comes back. Nothing takes the
    /// name of what is live. Returns how many files and folders came back.
    pub fn restore(&mut self, item: &Item) -> Result<u64> {
        self.restore_since(item, None)
    }

    /// The same. With `since`, what comes back in it is what was deleted from that time on.
    pub fn restore_since(&mut self, item: &Item, since: Option<i64>) -> Result<u64> {
        let folder = self.restore_folders_above(item)?;
        let mut undelete = Undelete { since: i64::MIN, count: 0 };
        if let (Spot::File { node, version, .. }, true) = (&item.spot, item.deleted) {
            self.bring_back(&folder, item, *node, Some(*version))?;
            return Ok(1);
        }
        for &id in item.nodes() {
            let with_it = match self.view().rules().node(id)?.map(|node| node.life) {
                Some(Life::Deleted(time)) if item.deleted => time.saturating_sub(SAME_DELETION_MS),
                _ => i64::MIN,
            };
            undelete.since = since.unwrap_or(with_it);
            self.restore_node(&folder, item, id, &mut undelete)?;
        }
        Ok(undelete.count)
    }

    /// Undeletes the file `item` under `name`, which nothing live in its folder may have.
    pub fn restore_as(&mut self, item: &Item, name: &[u8]) -> Result<()> {
        let (&Spot::File { node, version, .. }, true) = (&item.spot, item.deleted) else {
            return Err(Error::Invalid(format!("{} is not a deleted file", item.shown())));
        };
        let folder = self.restore_folders_above(item)?;
        let live = Item { when: When::Now, ..folder.clone() };
        if let Some(other) = self.view().child(&live, check_name(name)?)? {
            return Err(Error::Exists(other.shown()));
        }
        self.bring_back_as(&folder, item, node, Some(version), Some(name))
    }

    /// Undeletes the folders on the way to `item`, and returns the last of them.
    fn restore_folders_above(&mut self, item: &Item) -> Result<Item> {
        let (mut names, mut folder) =
            (self.view().absolute(item.path())?, self.view().root(When::WithDeleted));
        names.pop();
        for name in names {
            // A parcel's path does not start at `/`.
            let Some(next) = self.view().child(&folder, &name)? else { break };
            if let Some(&id) = next.nodes().first().filter(|_| next.deleted) {
                self.bring_back(&folder, &next, id, None)?;
            }
            folder = next;
        }
        Ok(folder)
    }

    /// Undeletes what `undelete` covers at and under the rnode `id`, which is `row` in `folder`.
    fn restore_node(
        &mut self,
        folder: &Item,
        row: &Item,
        id: NodeId,
        undelete: &mut Undelete,
    ) -> Result<()> {
        let Some(node) = self.view().node(id)? else { return Ok(()) };
        if !node.folder {
            let mut versions = self.view().deleted_versions(id, &node)?;
            versions.retain(|(_, time)| *time >= undelete.since);
            if self.view().level() == Level::FIRST {
                versions.truncate(usize::from(node.life != Life::Live));
            }
            undelete.count += versions.len() as u64;
            return versions
                .iter()
                .try_for_each(|(at, _)| self.bring_back(folder, row, id, Some(*at)));
        }
        match node.life {
            Life::Deleted(time) if time < undelete.since => return Ok(()),
            Life::Deleted(_) => {
                self.bring_back(folder, row, id, None)?;
                undelete.count += 1;
            }
            Life::Live | Life::Hidden => {}
        }
        let inside = Item { when: When::WithDeleted, ..row.clone() };
        // A child that comes back under another name must not be met again among the live ones.
        [false, true].into_iter().try_for_each(|deleted| {
            self.each_child(id, deleted, |editor, child| {
                let row = editor.view().rows_of(&inside, child)?.into_iter().next();
                row.map_or(Ok(()), |row| editor.restore_node(&inside, &row, child, undelete))
            })
        })
    }

    /// Makes the rnode `id`, or a version of it, live. If its `row` has a suffix because another
    /// rnode has its name, the suffix becomes part of the name.
    fn bring_back(
        &mut self,
        folder: &Item,
        row: &Item,
        id: NodeId,
        version: Option<Stamp>,
    ) -> Result<()> {
        self.bring_back_as(folder, row, id, version, None)
    }

    /// The same, with the `name` that it is to have in place of that of its row.
    fn bring_back_as(
        &mut self,
        folder: &Item,
        row: &Item,
        id: NodeId,
        version: Option<Stamp>,
        name: Option<&[u8]>,
    ) -> Result<()> {
        let view = self.view();
        let is_live = view.rules().node(id)?.is_some_and(|node| node.life == Life::Live);
        if is_live && view.level() == Level::FIRST {
            return Err(Error::Invalid(format!(
                "{} is one side of a conflict, and undeleting it needs `packmule upgrade` first; \
                 `packmule get --version` fetches it as it is",
                row.shown()
            )));
        }
        let sealed = version.map(|at| view.rows.get(&VERSIONS, &(id, at))).transpose()?.flatten();
        let named = view.rows_of(folder, id)?.into_iter().next().filter(|_| !is_live);
        let own = view.own_name(id)?;
        // Nothing can be renamed in a folder that only gathers, so it could take the live one's name.
        if let Some(own) = own.as_deref().filter(|_| !is_live && folder.nodes().is_empty())
            && let Some(live) = view.child(&Item { when: When::Now, ..folder.clone() }, own)?
        {
            return Err(Error::Denied(format!(
                "{} cannot be undeleted while {} has its name, because you may not rename it there; \
                 `packmule get --version` fetches it as it is",
                row.shown(),
                live.shown()
            )));
        }
        if let Some(named) = named
            && let name = name.unwrap_or(named.name())
            && Some(name) != own.as_deref()
        {
            self.relink(&named, folder, name)?;
        }
        let version = version.zip(sealed.map(|row| row.sealed));
        self.must(TreeOp::Restore { node: id, version }, "undelete", row)
    }
}

/// What a user asked to remove.
struct Named<'a> {
    item: &'a Item,
    cause: Cause,
}

impl<'a> Named<'a> {
    fn new(item: &'a Item, node: NodeId) -> Self {
        Self { item, cause: Cause::Named(node) }
    }
}

/// One undelete under way.
struct Undelete {
    /// What was deleted before this time stays so.
    since: i64,
    count: u64,
}
