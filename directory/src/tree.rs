//! The tree of rnodes: its operations, and the rows that they are folded into.
//!
//! Every replica applies the operations in one order, and checks each against the tree as it then
//! is. An entry that arrives late is put in its place by undoing those behind it.

mod access;
mod apply;
mod contested;
mod denied;
mod fold;
mod intent;
mod journal;
mod removal;
mod retention;
mod reversal;
mod rules;

use std::collections::BTreeMap;

use packmule_bundle::{Hash, PackId, Priority, UserId, id_type};
use serde::{Deserialize, Serialize};

pub(crate) use self::{
    apply::Applier,
    contested::{Contest, Deletion, TakenKey},
    denied::DeniedNarrowing,
    fold::Lost,
    journal::{Journal, Undo},
    removal::{Cause, KeptRow, Removal, RemovalKey, Want},
    retention::{Carried, Keeps},
    rules::Rules,
};
use crate::{
    Acl, Grants, Keep, Right,
    acl::MAX_USERS,
    db::encode,
    keys::{KeyId, KeyOrigin},
    log::{Author, Clock, Context, Stamp},
};

id_type!(
    /// An rnode. It keeps its id through renames and moves.
    pub NodeId, 16, "rnode id"
);

/// Finds a name in a folder without showing it: a hash keyed with the folder's key.
pub(crate) type Tag = [u8; 8];

/// The most folders above an rnode.
pub(crate) const MAX_DEPTH: usize = 512;
/// The most bytes in a name.
pub(crate) const MAX_NAME: usize = 255;

impl NodeId {
    pub(crate) const ROOT: Self = Self([0; 16]);

    /// The id of the rnode that the operation at `stamp` creates. Its author can sign another entry
    /// with the same stamps, so the id also stands for where the rnode starts and who owns it.
    pub(crate) fn created(
        stamp: Stamp,
        parent: Self,
        folder: bool,
        grants: Option<&Grants>,
    ) -> Self {
        let origin = encode(&(stamp.lamport, stamp.mark, parent, folder, grants));
        let mut id: [u8; 16] = Hash::derive("packmule rnode id", &[&origin]).prefix();
        // Those made together lie together in the index.
        id[14..].copy_from_slice(&stamp.index);
        Self(id)
    }
}

/// A folder that every user has, with no parent and no stored name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Anchor {
    Home,
    /// Holds the parcels that the user has sent.
    Outbox,
}

impl Anchor {
    pub(crate) fn of(self, user: UserId) -> NodeId {
        NodeId(Hash::derive("packmule anchor", &[&[self as u8], user.as_bytes()]).prefix())
    }
}

/// A name in a folder, sealed with a key of the rnode that has it.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub(crate) parent: NodeId,
    /// The key of the folder that made the tag.
    pub(crate) under: KeyId,
    pub(crate) tag: Tag,
    pub(crate) key: KeyId,
    #[serde(with = "serde_bytes")]
    pub(crate) sealed: Vec<u8>,
}

/// A version as the whole team sees it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Sealed {
    pub(crate) size: u64,
    pub(crate) packs: Vec<(PackId, u32)>,
    pub(crate) key: KeyId,
    #[serde(with = "serde_bytes")]
    pub(crate) secret: Vec<u8>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum TreeOp {
    Anchor(Anchor),
    /// Its id follows from the operation's stamp, and its first key is the one in `link`. Unless it
    /// has `grants` of its own, that key is derived from the folder's.
    Create {
        link: Link,
        folder: bool,
        grants: Option<Grants>,
    },
    NewKey {
        node: NodeId,
        key: KeyId,
    },
    /// Supersedes the versions that its entry had seen.
    Write {
        node: NodeId,
        version: Sealed,
    },
    Move {
        node: NodeId,
        link: Link,
    },
    /// Deletes the versions that its entry had seen, or only one of them, or an empty folder.
    Delete {
        node: NodeId,
        only: Option<Stamp>,
    },
    /// From level 2 it supersedes nothing. It repeats the version, which retention may have purged on another edge meanwhile.
    Restore {
        node: NodeId,
        version: Option<(Stamp, Sealed)>,
    },
    /// Forgets a version that is not current, or else a deleted rnode that has none left.
    Purge {
        node: NodeId,
        version: Option<Stamp>,
    },
    /// The same content in other packs.
    Repack {
        node: NodeId,
        at: Stamp,
        version: Sealed,
    },
    /// `from` is what the author saw in force. `to` is `None` to inherit again.
    SetAcl {
        node: NodeId,
        from: Grants,
        to: Option<Grants>,
    },
    Push {
        node: NodeId,
        user: UserId,
        ttl_ms: u64,
        priority: Priority,
    },
    /// The pack was stored for a write that never finished.
    Abandon(PackId),
    /// Sets a folder's retention. `None` is to inherit again.
    Keep {
        node: NodeId,
        keep: Option<Keep>,
    },
    /// From level 2: the cause of the deletes and purges that follow in this entry. Without one,
    /// each names its own rnode.
    Cause(Cause),
    /// From level 2: gives `user` a right on top of those that the rnode has from elsewhere.
    Share {
        node: NodeId,
        user: UserId,
        right: Right,
    },
}

impl TreeOp {
    /// The users whom it gives a right by name, or takes one from.
    pub(crate) fn named(&self) -> impl Iterator<Item = UserId> {
        let (grants, user) = match self {
            Self::Create { grants, .. } => ([grants.as_ref(), None], None),
            Self::SetAcl { from, to, .. } => ([Some(from), to.as_ref()], None),
            Self::Share { user, .. } => ([None; 2], Some(*user)),
            _ => ([None; 2], None),
        };
        let grants = grants.into_iter().flatten();
        grants.flat_map(|grants| grants.users.keys().copied().take(MAX_USERS + 1)).chain(user)
    }

    /// The rnode that it is about.
    pub(crate) fn node(&self, stamp: Stamp) -> Option<NodeId> {
        match self {
            Self::Anchor(_) | Self::Abandon(_) | Self::Cause(_) => None,
            Self::Create { link, folder, grants } => {
                Some(NodeId::created(stamp, link.parent, *folder, grants.as_ref()))
            }
            Self::NewKey { node, .. }
            | Self::Write { node, .. }
            | Self::Move { node, .. }
            | Self::Delete { node, .. }
            | Self::Restore { node, .. }
            | Self::Purge { node, .. }
            | Self::Repack { node, .. }
            | Self::SetAcl { node, .. }
            | Self::Keep { node, .. }
            | Self::Share { node, .. }
            | Self::Push { node, .. } => Some(*node),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Life {
    Live,
    /// At this time.
    Deleted(i64),
    /// Purged, or created without the right to. An allowed write in or under it brings it back.
    Hidden,
}

/// Goes by the wall clock first, since a device that has lost its log, or was long away, has a low
/// Lamport time however late it is. A wrong clock can misdirect the name, but loses nothing.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Seniority {
    time: i64,
    pub(crate) lamport: u64,
    /// Who gave the name.
    pub(crate) by: Option<UserId>,
}

impl Seniority {
    /// A clock that reads less than this, the start of 2020, was never set.
    const EARLIEST: i64 = 1_577_836_800_000;

    fn of(context: &Context) -> Self {
        let time = if context.time < Self::EARLIEST { i64::MAX } else { context.time };
        Self { time, lamport: context.dot.lamport, by: Some(context.author.user) }
    }
}

/// A current version, and the chain of the entry that made it so.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Head {
    pub(crate) version: Stamp,
    pub(crate) since: crate::log::Dot,
}

/// A version that was current until a delete, and that no later write has superseded.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Dropped {
    pub(crate) head: Head,
    pub(crate) time: i64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Node {
    /// `None` for `/` and anchors.
    pub(crate) link: Option<Link>,
    pub(crate) folder: bool,
    pub(crate) life: Life,
    pub(crate) creator: Option<UserId>,
    pub(crate) created: i64,
    /// Who came to control it by moving it into a folder of their own.
    pub(crate) taken_by: Option<UserId>,
    /// When it took its name. Of two with one name, the earlier keeps it.
    pub(crate) named: Seniority,
    pub(crate) acl: Option<Acl>,
    /// Rights on top of those that it inherits. It has none while it has an ACL of its own.
    pub(crate) shares: BTreeMap<UserId, Right>,
    pub(crate) carried: Option<Carried>,
    pub(crate) keys: Vec<(KeyId, KeyOrigin)>,
    /// Oldest first. More than one is a conflict.
    pub(crate) heads: Vec<Head>,
    /// In the order of their deletion. Some may have been purged since.
    pub(crate) dropped: Vec<Dropped>,
}

impl Node {
    /// A folder with no parent: `/`, or an anchor of `owner`.
    pub(crate) fn top(owner: Option<UserId>) -> Self {
        let grants = Grants { world: owner.is_none().then_some(Right::Write), ..Grants::default() };
        Self {
            link: None,
            folder: true,
            life: Life::Live,
            creator: owner,
            created: i64::MIN,
            taken_by: None,
            named: Seniority::default(),
            acl: Some(Acl::new(owner, grants)),
            shares: BTreeMap::new(),
            carried: None,
            keys: Vec::new(),
            heads: Vec::new(),
            dropped: Vec::new(),
        }
    }

    /// Whether its access may differ from its folder's.
    pub(crate) fn has_own_access(&self) -> bool {
        self.acl.is_some() || !self.shares.is_empty()
    }

    pub(crate) fn has_key(&self, key: KeyId) -> bool {
        self.keys.iter().any(|(known, _)| *known == key)
    }

    /// Lists a key that an allowed write used, though the write that made it was not allowed.
    pub(crate) fn adopt(&mut self, key: KeyId) {
        if !self.has_key(key) {
            self.keys.push((key, KeyOrigin::Adopted));
        }
    }

    pub(crate) fn parent(&self) -> Option<NodeId> {
        self.link.as_ref().map(|link| link.parent)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct VersionRow {
    pub(crate) author: Author,
    pub(crate) time: i64,
    /// Written without the right to. Only its author sees it.
    pub(crate) shelved: bool,
    pub(crate) sealed: Sealed,
}

/// Where an rnode was, and whether it was live, up to a time.
#[derive(Serialize, Deserialize)]
pub(crate) struct Past {
    pub(crate) until: i64,
    pub(crate) link: Link,
    pub(crate) live: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PushRow {
    pub(crate) by: Author,
    pub(crate) stamp: Stamp,
    pub(crate) time: i64,
    pub(crate) ttl_ms: u64,
    pub(crate) priority: Priority,
}

/// Who last took a name from an rnode, by a move or a delete.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Vacated {
    pub(crate) by: UserId,
    pub(crate) lamport: u64,
    /// Its own ACL at the time.
    pub(crate) acl: Option<Acl>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub(crate) versions: u64,
    /// Summed over versions, so a chunk that two share counts twice.
    pub(crate) bytes: u64,
    /// Covers every entry that took a version off this pack.
    pub(crate) released: Clock,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Group {
    pub(crate) packs: Vec<PackId>,
    pub(crate) since: crate::log::Dot,
    pub(crate) files: u64,
}
