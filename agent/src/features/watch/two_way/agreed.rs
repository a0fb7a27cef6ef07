//! The index of a two-way folder: each path as it was when both sides last agreed.
//!
//! It is safe to lose. With no row, a file on either side counts as new, so nothing is deleted.

use std::path::PathBuf;

use packmule_bundle::Hash;
use packmule_directory::{
    EntryId, Error as DbError, NodeId,
    db::{Table, Tx},
};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::plan::Agreed;
use crate::{
    api::{RawPath, Result},
    features::watch::{index::IndexFile, volume::Identity},
};

/// It differs from that of a one-way index, so that neither is taken for the other.
const VERSION: u8 = 2;
/// Names that are read at a time.
const PAGE: usize = 1024;

type PathHash = [u8; 16];

/// By folder and name.
const ROWS: Table<(PathHash, ByteBuf), Agreed> = Table::new(1);
const BY_IDENTITY: Table<(Identity, PathHash), ByteBuf> = Table::new(2);
const BY_NODE: Table<(NodeId, PathHash), ByteBuf> = Table::new(3);
const SUBJECT: Table<(), Subject> = Table::new(4);
/// The heads of the log at the last change.
const HEADS: Table<(), Vec<EntryId>> = Table::new(5);
/// The rnode and path that a local file had before it was moved, until it has a row again.
const ORIGINS: Table<Identity, (NodeId, ByteBuf)> = Table::new(6);

/// The two folders that the rows are about.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Subject {
    pub(super) local: Identity,
    pub(super) remote: NodeId,
}

pub(super) enum Update {
    Set(RawPath, Agreed),
    /// With all that is under it.
    Forget(RawPath),
    Move {
        from: RawPath,
        to: RawPath,
    },
}

/// Every method blocks.
pub(in crate::features::watch) struct AgreedIndex(IndexFile);

fn hash(path: &RawPath) -> PathHash {
    Hash::of(path.as_bytes()).prefix()
}

fn key(path: &RawPath) -> (PathHash, ByteBuf) {
    (hash(&path.parent()), ByteBuf::from(path.name()))
}

impl AgreedIndex {
    pub(super) fn open(path: PathBuf) -> Result<Self> {
        IndexFile::open(path, VERSION).map(Self)
    }

    pub(super) fn subject(&self) -> Result<Option<Subject>> {
        self.0.read(|rows| rows.get(&SUBJECT, &()))
    }

    pub(super) fn set_subject(&self, subject: Subject) -> Result<()> {
        self.0.write(|tx| tx.put(&SUBJECT, &(), &subject))
    }

    pub(super) fn heads(&self) -> Result<Vec<EntryId>> {
        Ok(self.0.read(|rows| rows.get(&HEADS, &()))?.unwrap_or_default())
    }

    pub(super) fn get(&self, path: &RawPath) -> Result<Option<Agreed>> {
        self.0.read(|rows| rows.get(&ROWS, &key(path)))
    }

    /// Some of the rows in `folder`, behind the name `after`. None are left once this is empty.
    pub(super) fn page(&self, folder: &RawPath, after: &[u8]) -> Result<Vec<(ByteBuf, Agreed)>> {
        self.0.read(|rows| {
            let rest =
                rows.scan_from(&ROWS, &hash(folder), &(hash(folder), ByteBuf::from(after)))?;
            let named = rest.map(|row| row.map(|((_, name), agreed)| (name, agreed)));
            named.filter(|row| !row.as_ref().is_ok_and(|it| it.0 == after)).take(PAGE).collect()
        })
    }

    /// The paths that had the local file or folder with this identity, or a few of them if it has
    /// many hard links.
    pub(super) fn paths_of_local(&self, identity: Identity) -> Result<Vec<RawPath>> {
        self.0.read(|rows| {
            rows.scan(&BY_IDENTITY, &identity)?.take(8).map(|it| Ok(it?.1[..].into())).collect()
        })
    }

    /// The rnodes that the local file or folder with this identity has been, and at which paths.
    pub(super) fn origins_of(&self, identity: Identity) -> Result<Vec<(NodeId, RawPath)>> {
        let kept = self.0.read(|rows| rows.get(&ORIGINS, &identity))?;
        let mut origins = Vec::from_iter(kept.map(|(node, path)| (node, path[..].into())));
        for path in self.paths_of_local(identity)? {
            origins.extend(self.get(&path)?.map(|it| (it.node, path)));
        }
        Ok(origins)
    }

    /// Has [`origins_of`](Self::origins_of) give these rows even after they are gone.
    pub(super) fn keep_origins(&self, rows: &[(&RawPath, Agreed)]) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        self.0.write(|tx| {
            rows.iter().try_for_each(|(path, row)| {
                tx.put(&ORIGINS, &row.local.identity, &(row.node, ByteBuf::from(path.as_bytes())))
            })
        })
    }

    /// The paths that had this rnode: several for a file in conflict.
    pub(super) fn paths_of_node(&self, node: NodeId) -> Result<Vec<RawPath>> {
        self.0.read(|rows| {
            rows.scan(&BY_NODE, &node)?.take(PAGE).map(|it| Ok(it?.1[..].into())).collect()
        })
    }

    /// Makes all of `updates` or none, durably. The log that they go by has these `heads`.
    pub(super) fn write(&self, updates: &[Update], heads: Vec<EntryId>) -> Result<()> {
        self.0.write(|tx| {
            for update in updates {
                match update {
                    Update::Set(path, agreed) => set(tx, path, Some(agreed))?,
                    Update::Forget(path) => move_tree(tx, path, None)?,
                    Update::Move { from, to } => move_tree(tx, from, Some(to))?,
                }
            }
            tx.put(&HEADS, &(), &heads)
        })
    }
}

fn set(tx: &mut Tx, path: &RawPath, new: Option<&Agreed>) -> Result<(), DbError> {
    let (hash, bytes) = (hash(path), ByteBuf::from(path.as_bytes()));
    if let Some(old) = tx.rows().get(&ROWS, &key(path))? {
        tx.remove(&BY_IDENTITY, &(old.local.identity, hash))?;
        tx.remove(&BY_NODE, &(old.node, hash))?;
    }
    if let Some(new) = new {
        tx.remove(&ORIGINS, &new.local.identity)?;
        tx.put(&BY_IDENTITY, &(new.local.identity, hash), &bytes)?;
        tx.put(&BY_NODE, &(new.node, hash), &bytes)?;
    }
    tx.set(&ROWS, &key(path), new)
}

/// Moves the rows at and under `from`, or removes them if there is no `to`.
fn move_tree(tx: &mut Tx, from: &RawPath, to: Option<&RawPath>) -> Result<(), DbError> {
    let mut open = vec![RawPath::default()];
    while let Some(rest) = open.last() {
        let path = from.join(rest);
        let first = tx.rows().scan(&ROWS, &hash(&path))?.next().transpose()?;
        if let Some(((_, name), _)) = first {
            open.push(rest.join(name));
            continue;
        }
        let agreed = tx.rows().get(&ROWS, &key(&path))?;
        set(tx, &path, None)?;
        to.map(|to| set(tx, &to.join(rest), agreed.as_ref())).transpose()?;
        open.pop();
    }
    Ok(())
}
