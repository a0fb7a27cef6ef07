//! The directory as this device's user sees it.

mod access;
mod destination;
mod events;
mod followers;
mod following;
mod history;
mod listing;
mod names;
mod own_acls;
mod pushes;
mod removals;
mod sharing;
mod unopened;
mod unshared;
mod versions;

use packmule_bundle::{DeviceId, UserId};

pub(crate) use self::names::{RESERVED, check_name, join};
pub use self::{
    access::{Grant, History, Powers},
    destination::Destination,
    events::{Event, EventCursor, EventKind},
    followers::Follower,
    history::{Former, Keep},
    listing::Cursor,
    pushes::Push,
    removals::Kept,
    unshared::Unshared,
    versions::{Version, VersionId},
};
use crate::{
    Acl, Error, Level, NodeId, Right, Roster,
    db::Rows,
    error::Result,
    keys::Keyring,
    log::{Body, Clock, Context, EntryId, LogFile, Meta, Stamp},
    tables::ENTRIES,
    tree::{Anchor, Node, Rules},
    writer::State,
};

/// Which state of the tree to look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum When {
    /// What exists now.
    Now,
    /// That, and what was deleted and not purged.
    WithDeleted,
    /// What existed at this time, in milliseconds since 1970 by the writers' clocks.
    At(i64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Spot {
    /// Several when edges made folders of one name and ACL.
    Folder(Vec<NodeId>),
    /// `aside` if it is the version of a conflict that does not have the file's name.
    File {
        node: NodeId,
        version: Stamp,
        aside: bool,
    },
    Homes,
    Shared,
    SharedBy(UserId),
    Shelf,
}

/// A file or folder, found by its path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub(crate) path: Vec<u8>,
    pub(crate) spot: Spot,
    pub(crate) when: When,
    pub(crate) deleted: bool,
    pub(crate) conflict: bool,
}

impl Item {
    pub(crate) fn new(path: Vec<u8>, spot: Spot, when: When) -> Self {
        Self { path, spot, when, deleted: false, conflict: false }
    }

    /// Its absolute path. Names are bytes, and need not be UTF-8.
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// The last name in its path.
    pub fn name(&self) -> &[u8] {
        self.path.rsplit(|byte| *byte == b'/').next().unwrap_or_default()
    }

    /// Its path, for messages.
    pub fn shown(&self) -> String {
        String::from_utf8_lossy(&self.path).into_owned()
    }

    /// Whether it can be listed.
    pub fn is_folder(&self) -> bool {
        !matches!(self.spot, Spot::File { .. })
    }

    /// Whether it was deleted.
    pub fn is_deleted(&self) -> bool {
        self.deleted
    }

    /// Whether it is one side of concurrent edits, or of a clash of names.
    pub fn is_conflict(&self) -> bool {
        self.conflict
    }

    /// Whether another row of the listing stands for the same file, and has its name.
    pub fn is_aside(&self) -> bool {
        matches!(self.spot, Spot::File { aside: true, .. })
    }

    /// The rnodes behind it: none for `/home` and `/shared`, and several for a merged folder.
    pub fn nodes(&self) -> &[NodeId] {
        match &self.spot {
            Spot::Folder(nodes) => nodes,
            Spot::File { node, .. } => std::slice::from_ref(node),
            _ => &[],
        }
    }
}

/// One consistent state of the directory.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(crate) rows: Rows<'a>,
    pub(crate) state: &'a State,
    pub(crate) log: &'a LogFile,
    pub(crate) keyring: &'a Keyring,
}

impl<'a> View<'a> {
    /// The team.
    pub fn roster(&self) -> &'a Roster {
        &self.state.roster
    }

    /// This device's user.
    pub fn me(&self) -> UserId {
        self.state.author.user
    }

    /// This device.
    pub fn device(&self) -> DeviceId {
        self.state.author.device
    }

    /// Whether this device was made from a phrase, and has yet to catch up with any replica.
    pub fn is_recovering(&self) -> bool {
        self.state.identity.is_recovering()
    }

    /// The latest of the user's decryption keys that this device has.
    pub fn user_key(&self) -> &'a packmule_bundle::EpochKey {
        &self.state.identity.user_key
    }

    /// Where relative paths start: the user's private folder, or `/shared` for a guest.
    pub fn home(&self, when: When) -> Result<Item> {
        let roster = self.roster();
        match roster.member(self.me()) {
            None => Err(Error::NotYet("this device has not met its team yet; start it with --peer, or near another device".into())),
            Some(me) if !me.role.uses_files() => Err(Error::Denied(format!("a {} reads and writes no files", me.role))),
            Some(_) if self.is_guest() => Ok(Item::new(b"/shared".to_vec(), Spot::Shared, when)),
            Some(me) => Ok(Item::new(join(b"/home", me.name.as_bytes()), Spot::Folder(vec![Anchor::Home.of(me.id)]), when)),
        }
    }

    /// The names in `path` from `/` down, with `.` and `..` worked out.
    pub fn absolute(&self, path: &[u8]) -> Result<Vec<Vec<u8>>> {
        let home = self.home(When::Now)?;
        let start = if path.starts_with(b"/") { &[][..] } else { home.path() };
        let mut names = Vec::new();
        for name in start.split(|byte| *byte == b'/').chain(path.split(|byte| *byte == b'/')) {
            match name {
                b"" | b"." => {}
                b".." => _ = names.pop(),
                name => names.push(check_name(name)?.to_vec()),
            }
        }
        Ok(names)
    }

    /// `/`.
    pub fn root(&self, when: When) -> Item {
        Item::new(b"/".to_vec(), Spot::Folder(vec![NodeId::ROOT]), when)
    }

    /// What is at `path`. Symlinks are not followed.
    pub fn resolve(&self, path: &[u8], when: When) -> Result<Item> {
        self.absolute(path)?.iter().try_fold(self.root(when), |folder, name| {
            self.child(&folder, name)?.ok_or_else(|| {
                Error::NotFound(format!(
                    "{} does not exist",
                    String::from_utf8_lossy(&join(folder.path(), name))
                ))
            })
        })
    }

    /// The ACL in force for `item`, and whether all of it comes from a folder above.
    pub fn acl(&self, item: &Item) -> Result<(Acl, bool)> {
        let Some(&id) = item.nodes().first() else { return Ok((Acl::default(), false)) };
        let Some(node) = self.node(id)? else { return Ok((Acl::default(), true)) };
        Ok((self.rules().acl_for(&node)?, !node.has_own_access()))
    }

    pub(crate) fn rules(&self) -> Rules<'a> {
        Rules(self.rows, &self.state.roster.guests)
    }

    /// The rnode, counting the user's anchors as there before the first write makes them.
    pub(crate) fn node(&self, id: NodeId) -> Result<Option<Node>> {
        let node = self.rules().node(id)?;
        Ok(node.or_else(|| self.own_anchor(id).map(|_| Node::top(Some(self.me())))))
    }

    pub(crate) fn own_anchor(&self, id: NodeId) -> Option<Anchor> {
        let mut anchors =
            [Anchor::Outbox].into_iter().chain((!self.is_guest()).then_some(Anchor::Home));
        anchors.find(|anchor| anchor.of(self.me()) == id)
    }

    fn is_guest(&self) -> bool {
        self.roster().guests.contains(self.me())
    }

    /// The rnodes of `folder` whose children the user may list. A guest may stand in `/` only.
    fn listed<'i>(&self, folder: &'i Item) -> &'i [NodeId] {
        if self.is_guest() && folder.nodes() == [NodeId::ROOT] { &[] } else { folder.nodes() }
    }

    pub(crate) fn right(&self, id: NodeId) -> Result<Option<Right>> {
        Ok(self.rules().acl(id)?.right(self.me()))
    }

    pub(crate) fn meta(&self, id: EntryId) -> Result<Meta> {
        self.rows
            .get(&ENTRIES, &id)?
            .ok_or_else(|| Error::Damaged(format!("entry {id} is not in the index")))
    }

    /// What an entry with these `parents` has seen, and the level that it inherits. `None` if one of
    /// them is missing.
    pub(crate) fn past_of(&self, parents: &[EntryId]) -> Result<Option<(Clock, Level)>> {
        let (mut clock, mut level, mut dropped) = (Clock::default(), Level::FIRST, Vec::new());
        for parent in parents {
            match self.rows.get(&ENTRIES, parent)? {
                Some(meta) => {
                    clock.join(&meta.clock);
                    level = level.max(meta.level);
                }
                None if self.is_outlined(*parent)? => dropped.push(*parent),
                None => return Ok(None),
            }
        }
        if !dropped.is_empty() {
            let (seen, highest) = self.outlined_past(&dropped)?;
            clock.join(&seen);
            level = level.max(highest);
        }
        Ok(Some((clock, level)))
    }

    /// Whether this replica has the entry `id`, or a checkpoint that covers it.
    pub(crate) fn has(&self, id: EntryId) -> Result<bool> {
        Ok(self.rows.get(&ENTRIES, &id)?.is_some() || self.is_outlined(id)?)
    }

    pub(crate) fn entry(&self, id: EntryId) -> Result<(Body, Context)> {
        let meta = self.meta(id)?;
        let author = self.state.frontier.chains.get(meta.dot.chain as usize).map(|tip| tip.author);
        let author = author.ok_or_else(|| Error::Damaged(format!("entry {id} is in no chain")))?;
        let body = self.log.entry(id, author, &meta)?;
        let context = body.context(author.device, meta.dot, meta.clock, meta.level);
        Ok((body, context))
    }
}
