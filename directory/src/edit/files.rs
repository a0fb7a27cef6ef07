//! Making, writing and moving files and folders.

use std::time::Duration;

use packmule_bundle::{Key, PackId, Priority, UserId};
use zeroize::Zeroizing;

use super::{Editor, access::check_size};
use crate::{
    Error, Grants, Item, Level, NodeId, Right, Version, When,
    error::Result,
    keys::{KeyId, KeyRef, Purpose, first_key, tag},
    log::Op,
    tables::USAGE,
    tree::{Anchor, Link, MAX_DEPTH, Sealed, TreeOp},
    view::{Spot, check_name, join},
};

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
    pub(super) fn denied(&self, to: &str, item: &Item) -> Error {
        let state = &self.writer.state;
        Error::Denied(match state.roster.is_current(state.author) {
            true => format!("you may not {to} {}; `packmule getfacl` shows who may", item.shown()),
            false => {
                format!("this device was taken out of the team, and may not {to} {}", item.shown())
            }
        })
    }

    pub(super) fn must(&mut self, op: TreeOp, to: &str, item: &Item) -> Result<()> {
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

    /// Makes a conflict of the file `written` and its `unseen` versions, oldest first, which a write
    /// has just superseded without being based on them.
    pub fn keep_beside(&mut self, written: &Item, unseen: &[Version]) -> Result<()> {
        for version in unseen.iter().rev() {
            if self.view().level() > Level::FIRST {
                let sealed = Sealed { packs: version.packs.clone(), ..version.sealed.clone() };
                let (node, version) = (version.node, Some((version.stamp, sealed)));
                self.must(TreeOp::Restore { node, version }, "write", written)?;
                continue;
            }
            // At the first level a restore would supersede the write, so the version becomes a file.
            let above = &written.path()[..written.path().len() - written.name().len()];
            let parent = self.view().resolve(above, When::Now)?;
            let name = self.view().free_name(&parent, written.name(), version.id.short())?;
            self.copy_version(version.clone(), true, &parent, &name)?;
        }
        Ok(())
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
                let had_it = view.own_name(item.nodes()[0])?.is_some_and(|own| own == name);
                (had_it && item.is_folder() == folder && grants.is_none() && view.acl(&item)?.1)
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

    pub(super) fn create(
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

    /// Like [`rename`](Self::rename), but the row that has the name of a file in conflict moves
    /// alone too, and leaves the name to the other side.
    pub fn rename_row(&mut self, item: &Item, parent: &Item, name: &[u8]) -> Result<()> {
        match item.spot {
            Spot::File { node, .. }
                if self.view().rules().node(node)?.is_some_and(|it| it.heads.len() > 1) =>
            {
                self.check_free(parent, name)?;
                self.split_off(item, parent, name)
            }
            _ => self.rename(item, parent, name),
        }
    }

    /// Gives `item` for good the name that it is listed under while it loses a clash of names.
    pub fn rename_aside(&mut self, item: &Item, parent: &Item) -> Result<()> {
        let node = item.nodes().first().ok_or_else(|| self.denied("move", item))?;
        let name = self.view().name_aside(parent, item.name(), *node)?;
        self.relink(item, parent, &name)
    }

    fn check_free(&self, parent: &Item, name: &[u8]) -> Result<()> {
        let other = self.view().child(parent, check_name(name)?)?;
        other.map_or(Ok(()), |other| Err(Error::Exists(other.shown())))
    }

    /// Makes a file of its own from one side of a conflict, or from a version on the shelf.
    fn split_off(&mut self, item: &Item, parent: &Item, name: &[u8]) -> Result<()> {
        let version = self.view().version(item)?.ok_or_else(|| self.denied("move", item))?;
        let keeps_access = version.current;
        self.copy_version(version, keeps_access, parent, name)?;
        self.remove(item, false)
    }

    fn copy_version(
        &mut self,
        version: Version,
        keeps_access: bool,
        parent: &Item,
        name: &[u8],
    ) -> Result<()> {
        let view = self.view();
        let source = view.rules().node(version.node)?.filter(|_| keeps_access);
        let (acl, shares) = source.map(|node| (node.acl, node.shares)).unwrap_or_default();
        let grants = acl.map(|mut acl| {
            let former_owner = acl.owner.filter(|owner| *owner != view.me());
            former_owner.inspect(|owner| acl.grants.add(*owner, Right::Write));
            acl.grants
        });
        let secret = view.open(&version)?.to_vec();
        let content = Content::new(version.size, version.packs, secret);
        let node = self.write(parent, name, content, grants.as_ref())?.nodes()[0];
        // Only the folder's owner can share it there. For anyone else it ends up narrower.
        for (user, right) in shares {
            self.emit(Op::Tree(TreeOp::Share { node, user, right }))?;
        }
        self.hand_out(node)
    }

    /// Moves `item` to `name` in `parent`, with all sides of a conflict if it has the file's name.
    /// Nothing may have that name there.
    pub fn rename(&mut self, item: &Item, parent: &Item, name: &[u8]) -> Result<()> {
        self.check_free(parent, name)?;
        match item.spot {
            Spot::File { aside: true, .. } => self.split_off(item, parent, name),
            _ => self.relink(item, parent, name),
        }
    }

    pub(super) fn relink(&mut self, item: &Item, parent: &Item, name: &[u8]) -> Result<()> {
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
            self.together(|editor| editor.relink_node(node, item, &above, name))?;
            self.narrow_copies_under(node)?;
        }
        Ok(())
    }

    /// The name must be sealed for the readers at the new place, so the rnode goes there first, and
    /// then gets the name under a key that suits them.
    fn relink_node(
        &mut self,
        node: NodeId,
        item: &Item,
        above: &(KeyRef, Key),
        name: &[u8],
    ) -> Result<()> {
        let old = self.view().rules().node(node)?.and_then(|node| node.link);
        let moved = old.filter(|old| old.parent != above.0.0);
        if let Some(old) = moved {
            let link =
                Link { parent: above.0.0, under: above.0.1, tag: tag(&above.1, name), ..old };
            self.must(TreeOp::Move { node, link }, "move", item)?;
            self.private.clear();
            self.hand_out(node)?;
            self.narrow_copy(node)?;
        }
        let own = self.private_key(node)?.ok_or_else(|| self.denied("move", item))?;
        self.must(TreeOp::Move { node, link: link(above, &own, name) }, "move", item)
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

fn link((above, folder_key): &(KeyRef, Key), (at, key): &(KeyRef, Key), name: &[u8]) -> Link {
    let sealed = key.seal(&Purpose::Name(at.0).context(), name);
    Link { parent: above.0, under: above.1, tag: tag(folder_key, name), key: at.1, sealed }
}

pub(super) fn seal(content: Content, (at, key): &(KeyRef, Key)) -> Sealed {
    let secret = key.seal(&Purpose::Version(at.0).context(), &content.secret);
    Sealed { size: content.size, packs: content.packs, key: at.1, secret }
}

fn too_deep() -> Error {
    Error::Invalid(format!("folders nest at most {MAX_DEPTH} deep"))
}
