//! Changes to files, folders and who has access to them.

use std::time::Duration;

use packmule_bundle::{Key, PackId, Priority, UserId};
use zeroize::Zeroizing;

use super::Editor;
use crate::{
    Error, Grants, Item, NodeId, Version, When,
    acl::MAX_USERS,
    error::Result,
    keys::{KeyId, KeyRef, Purpose, first_key, tag},
    log::Op,
    tables::{CHILDREN, USAGE, VERSIONS},
    tree::{Anchor, Life, Link, MAX_DEPTH, Sealed, TreeOp},
    view::{Spot, check_name, join},
};

/// Undeleting a folder brings back what was deleted in it up to this long before the folder was.
const SAME_DELETION_MS: i64 = 60_000;

/// A version to be written.
pub struct Content {
    size: u64,
    packs: Vec<(PackId, u32)>,
    secret: Zeroizing<Vec<u8>>,
}

impl Content {
    /// The whole team sees the `size` and the `packs`, each with the bytes used of it. Only readers
    /// see the `secret`.
    pub fn new(size: u64, packs: Vec<(PackId, u32)>, secret: Vec<u8>) -> Self {
        Self { size, packs, secret: secret.into() }
    }
}

impl Editor<'_, '_, '_> {
    fn denied(&self, to: &str, item: &Item) -> Error {
        let state = &self.writer.state;
        Error::Denied(match state.roster.is_current(state.author) {
            true => format!("you may not {to} {}; `packmule getfacl` shows who may", item.shown()),
            false => {
                format!("this device was taken out of the team, and may not {to} {}", item.shown())
            }
        })
    }

    fn must(&mut self, op: TreeOp, to: &str, item: &Item) -> Result<()> {
        if self.emit(Op::Tree(op))? { Ok(()) } else { Err(self.denied(to, item)) }
    }

    /// The key to seal with in or for `item`.
    fn key_of(&mut self, item: &Item, to: &str) -> Result<(KeyRef, Key)> {
        let key = item.nodes().first().map(|id| self.private_key(*id)).transpose()?;
        key.flatten().ok_or_else(|| self.denied(to, item))
    }

    /// The folder at `path`, made with those above it where they are missing.
    pub fn make_folders(&mut self, path: &[u8]) -> Result<Item> {
        let (names, root) = (self.view().absolute(path)?, self.view().root(When::Now));
        names.iter().try_fold(root, |folder, name| self.make_folder(&folder, name, None))
    }

    /// The folder `name` in `parent`, made if it is missing. With `grants` it gets its own ACL.
    pub fn make_folder(
        &mut self,
        parent: &Item,
        name: &[u8],
        grants: Option<&Grants>,
    ) -> Result<Item> {
        match self.existing(parent, name, true, grants)? {
            Some(item) if !item.is_folder() => Err(Error::NotAFolder(item.shown())),
            Some(item) => {
                let Some(&node) = item.nodes().first().filter(|_| item.deleted) else {
                    return Ok(item);
                };
                self.must(TreeOp::Restore { node, version: None }, "write in", parent)?;
                Ok(Item::new(item.path, Spot::Folder(vec![node]), When::Now))
            }
            None => {
                let (at, _) = self.create(parent, name, true, grants)?;
                Ok(Item::new(join(parent.path(), name), Spot::Folder(vec![at.0]), When::Now))
            }
        }
    }

    /// Writes a version of the file `name` in `parent`, making the file if it is missing.
    pub fn write(
        &mut self,
        parent: &Item,
        name: &[u8],
        content: Content,
        grants: Option<&Grants>,
    ) -> Result<Item> {
        let mut item = Item::new(join(parent.path(), name), Spot::Shelf, When::Now);
        self.check_packs(&content, &item)?;
        let key = match self.existing(parent, name, false, grants)? {
            Some(old) if old.is_folder() => return Err(Error::IsAFolder(old.shown())),
            Some(old) => self.key_of(&old, "write")?,
            None => self.create(parent, name, false, grants)?,
        };
        let (node, version) = (key.0.0, self.next_stamp()?);
        self.must(TreeOp::Write { node, version: seal(content, &key) }, "write", &item)?;
        item.spot = Spot::File { node, version, aside: false };
        Ok(item)
    }

    /// Writes a version of `item`. That of a folder holds its attributes, and uses no pack.
    pub fn update(&mut self, item: &Item, content: Content) -> Result<()> {
        self.check_packs(&content, item)?;
        let key = self.key_of(item, "write")?;
        self.must(TreeOp::Write { node: key.0.0, version: seal(content, &key) }, "write", item)
    }

    /// Once this device has seen a pack released, others take it that it no longer uses the pack.
    fn check_packs(&self, content: &Content, item: &Item) -> Result<()> {
        for (pack, _) in &content.packs {
            if self.view().rows.get(&USAGE, pack)?.is_some_and(|usage| usage.versions == 0) {
                return Err(Error::Reclaimed(item.shown()));
            }
        }
        Ok(())
    }

    /// What has `name` now or else, so that its history goes on, a deleted rnode of the same kind
    /// that had it and was not shared on its own.
    fn existing(
        &mut self,
        parent: &Item,
        name: &[u8],
        folder: bool,
        grants: Option<&Grants>,
    ) -> Result<Option<Item>> {
        let view = self.view();
        let found = match view
            .child(&Item { when: When::WithDeleted, ..parent.clone() }, check_name(name)?)?
        {
            Some(item) if item.deleted => {
                (item.is_folder() == folder && grants.is_none() && view.acl(&item)?.1)
                    .then_some(item)
            }
            Some(item) if item.nodes().len() > 1 => {
                view.child(&Item { when: When::Now, ..parent.clone() }, name)?
            }
            found => found,
        };
        if let Some(item) =
            found.as_ref().filter(|item| grants.is_some() && item.is_folder() == folder)
        {
            self.set_acl(item, grants)?;
        }
        Ok(found.map(|item| Item { when: When::Now, ..item }))
    }

    fn create(
        &mut self,
        parent: &Item,
        name: &[u8],
        folder: bool,
        grants: Option<&Grants>,
    ) -> Result<(KeyRef, Key)> {
        let above = self.key_of(parent, "write in")?;
        grants.map(check_size).transpose()?;
        if folder && self.view().rules().depth(above.0.0)? >= MAX_DEPTH {
            return Err(too_deep());
        }
        let id = NodeId::created(self.next_stamp()?, above.0.0, folder, grants);
        let key = if grants.is_some() { Key::generate() } else { first_key(&above.1, id) };
        let own = (KeyRef(id, KeyId::of(&key)), key);
        self.must(
            TreeOp::Create { link: link(&above, &own, name), folder, grants: grants.cloned() },
            "write in",
            parent,
        )?;
        if grants.is_some() {
            self.hand_out_new(own.0, &own.1)?;
        }
        Ok(own)
    }

    /// Moves `item` to `name` in `parent`. Nothing may have that name there.
    pub fn rename(&mut self, item: &Item, parent: &Item, name: &[u8]) -> Result<()> {
        if let Some(other) = self.view().child(parent, check_name(name)?)? {
            return Err(Error::Exists(other.shown()));
        }
        if let Spot::File { aside: true, .. } = item.spot {
            let version = self.view().version(item)?.ok_or_else(|| self.denied("move", item))?;
            let secret = self.view().open(&version)?.to_vec();
            self.write(parent, name, Content::new(version.size, version.packs, secret), None)?;
            return self.remove(item, false);
        }
        let above = self.key_of(parent, "write in")?;
        if item.nodes().is_empty() {
            return Err(self.denied("move", item));
        }
        for &node in item.nodes() {
            if self.view().rules().is_within(above.0.0, node)? {
                return Err(Error::Invalid(format!(
                    "{} cannot be moved into itself",
                    item.shown()
                )));
            }
            if self.view().rules().sinks_too_deep(node, above.0.0)? {
                return Err(too_deep());
            }
            // The name must be sealed for the readers at the new place, so the rnode goes there
            // first, and then gets the name under a key that suits them.
            let moved = self
                .view()
                .rules()
                .node(node)?
                .and_then(|node| node.link)
                .filter(|old| old.parent != above.0.0);
            if let Some(old) = moved {
                let link =
                    Link { parent: above.0.0, under: above.0.1, tag: tag(&above.1, name), ..old };
                self.must(TreeOp::Move { node, link }, "move", item)?;
                self.private.clear();
                self.hand_out(node)?;
            }
            let own = self.private_key(node)?.ok_or_else(|| self.denied("move", item))?;
            self.must(TreeOp::Move { node, link: link(&above, &own, name) }, "move", item)?;
        }
        Ok(())
    }

    /// Deletes `item` and all that is in it. With `purge` their history goes too, for good.
    pub fn remove(&mut self, item: &Item, purge: bool) -> Result<()> {
        if let Spot::File { node, version, aside: true } = item.spot {
            let shelved =
                self.view().rows.get(&VERSIONS, &(node, version))?.is_some_and(|row| row.shelved);
            if !shelved {
                self.must(TreeOp::Delete { node, only: Some(version) }, "delete", item)?;
            }
            return if shelved || purge {
                self.must(TreeOp::Purge { node, version: Some(version) }, "purge", item)
            } else {
                Ok(())
            };
        }
        let view = self.view();
        if item.nodes().is_empty()
            || item.nodes().iter().any(|id| {
                view.rules().node(*id).is_ok_and(|node| node.is_none_or(|node| node.link.is_none()))
            })
        {
            return Err(Error::Denied(format!(
                "{} is part of every team's tree, and cannot be removed",
                item.shown()
            )));
        }
        item.nodes().iter().try_for_each(|node| self.remove_node(*node, purge, item))
    }

    fn remove_node(&mut self, node: NodeId, purge: bool, top: &Item) -> Result<()> {
        self.each_child(node, false, |editor, child| editor.remove_node(child, purge, top))?;
        if self.view().rules().node(node)?.is_some_and(|node| node.life == Life::Live) {
            self.must(TreeOp::Delete { node, only: None }, "delete", top)?;
        }
        if !purge {
            return Ok(());
        }
        self.each_child(node, true, |editor, child| editor.remove_node(child, purge, top))?;
        if self.view().rules().node(node)?.is_some_and(|node| !node.folder) {
            let kept = self
                .view()
                .rows
                .scan(&VERSIONS, &node)?
                .filter(|row| row.as_ref().map_or(true, |(_, row)| !row.shelved));
            for version in kept.map(|row| Ok(row?.0.1)).collect::<Result<Vec<_>>>()? {
                self.must(TreeOp::Purge { node, version: Some(version) }, "purge", top)?;
            }
        }
        // It stays, unlisted, while it has versions on someone's shelf.
        self.emit(Op::Tree(TreeOp::Purge { node, version: None })).map(drop)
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
    /// went with it; in a live one, all that was deleted comes back. Returns how many rnodes did.
    pub fn restore(&mut self, item: &Item) -> Result<u64> {
        let mut count = 0;
        for &node in item.nodes() {
            let since = match self.view().rules().node(node)?.map(|node| node.life) {
                Some(Life::Deleted(time)) if item.deleted => time.saturating_sub(SAME_DELETION_MS),
                _ => i64::MIN,
            };
            self.restore_node(node, since, item, &mut count)?;
        }
        Ok(count)
    }

    fn restore_node(&mut self, id: NodeId, since: i64, top: &Item, count: &mut u64) -> Result<()> {
        let Some(node) = self
            .view()
            .rules()
            .node(id)?
            .filter(|_| self.view().right(id).is_ok_and(|right| right.is_some()))
        else {
            return Ok(());
        };
        if let Life::Deleted(time) = node.life {
            let version = if node.folder { None } else { self.view().latest(id, i64::MAX)? };
            if time < since || !node.folder && version.is_none() {
                return Ok(());
            }
            let row = version.map(|at| self.view().rows.get(&VERSIONS, &(id, at))).transpose()?;
            let version = version.zip(row.flatten().map(|row| row.sealed));
            self.must(TreeOp::Restore { node: id, version }, "undelete", top)?;
            *count += 1;
        }
        [false, true].into_iter().try_for_each(|deleted| {
            self.each_child(id, deleted, |editor, child| {
                editor.restore_node(child, since, top, count)
            })
        })
    }

    /// Forgets `version` of `item` for good. It must not be current.
    pub fn purge(&mut self, item: &Item, version: &Version) -> Result<()> {
        self.must(
            TreeOp::Purge { node: version.node, version: Some(version.stamp) },
            "purge a version of",
            item,
        )
    }

    /// Has `version` use other packs for the same content, and returns whether the user may. Its
    /// old packs can go from then on, so the new ones must be safe first.
    pub fn repack(&mut self, version: &Version, content: Content) -> Result<bool> {
        self.check_packs(
            &content,
            &Item::new(version.id.to_string().into_bytes(), Spot::Shelf, When::Now),
        )?;
        let Some(key) = self.private_key(version.node)? else { return Ok(false) };
        self.emit(Op::Tree(TreeOp::Repack {
            node: version.node,
            at: version.stamp,
            version: seal(content, &key),
        }))
    }

    /// Gives `item` an ACL of its own, or with `None` has it follow its folder's again.
    pub fn set_acl(&mut self, item: &Item, grants: Option<&Grants>) -> Result<()> {
        let (acl, inherited) = self.view().acl(item)?;
        grants.map(check_size).transpose()?;
        if item.nodes().is_empty() {
            return Err(self.denied("set the ACL of", item));
        }
        if (!inherited).then_some(&acl.grants) == grants && acl.owner == Some(self.view().me()) {
            return Ok(());
        }
        for &node in item.nodes() {
            self.anchor(node)?;
            self.must(
                TreeOp::SetAcl { node, from: acl.grants.clone(), to: grants.cloned() },
                "set the ACL of",
                item,
            )?;
            self.private.clear();
            self.hand_out(node)?;
        }
        Ok(())
    }

    /// Asks that the content of `item`, now and later, be carried to `user` while they may read it.
    /// A `ttl` of zero lets that wish lapse.
    pub fn push(
        &mut self,
        item: &Item,
        user: UserId,
        ttl: Duration,
        priority: Priority,
    ) -> Result<()> {
        // In an entry of its own, it comes after every version written so far.
        self.finish()?;
        let ttl_ms = ttl.as_millis().try_into().unwrap_or(u64::MAX);
        item.nodes().iter().try_for_each(|&node| {
            self.must(TreeOp::Push { node, user, ttl_ms, priority }, "share", item)
        })
    }

    /// A new folder outside the tree, which `grants` may read. Once pushed, it is delivered.
    pub fn make_parcel(&mut self, grants: &Grants) -> Result<Item> {
        self.view().home(When::Now)?;
        let outbox = Item::new(
            Vec::new(),
            Spot::Folder(vec![Anchor::Outbox.of(self.view().me())]),
            When::Now,
        );
        let (at, _) = self.create(&outbox, b"parcel", true, Some(grants))?;
        Ok(Item::new(b"/parcel".to_vec(), Spot::Folder(vec![at.0]), When::Now))
    }
}

fn check_size(grants: &Grants) -> Result<()> {
    if grants.users.len() > MAX_USERS {
        Err(Error::Invalid(format!("an ACL names at most {MAX_USERS} users")))
    } else {
        Ok(())
    }
}

fn link((above, folder_key): &(KeyRef, Key), (at, key): &(KeyRef, Key), name: &[u8]) -> Link {
    let sealed = key.seal(&Purpose::Name(at.0).context(), name);
    Link { parent: above.0, under: above.1, tag: tag(folder_key, name), key: at.1, sealed }
}

fn seal(content: Content, (at, key): &(KeyRef, Key)) -> Sealed {
    let secret = key.seal(&Purpose::Version(at.0).context(), &content.secret);
    Sealed { size: content.size, packs: content.packs, key: at.1, secret }
}

fn too_deep() -> Error {
    Error::Invalid(format!("folders nest at most {MAX_DEPTH} deep"))
}
