//! For each rnode that a watch wrote, the identity and fingerprint that its local file had then.
//!
//! The tree itself says where everything is, so a move changes nothing here. An rnode with no row
//! is compared by content and never deleted, which makes the index safe to lose.

use std::{cell::RefCell, path::PathBuf};

use packmule_directory::{
    Error as DbError, Item, NodeId, VersionId,
    db::{Db, Rows, Snapshot, Table, Tx},
};
use serde::{Deserialize, Serialize};

use super::volume::{Fingerprint, Identity};
use crate::api::{Error, RawPath, Result};

const VERSION: u8 = 1;
const CACHE: usize = 2 << 20;

const ROWS: Table<NodeId, Row> = Table::new(1);
const NODES: Table<Identity, NodeId> = Table::new(2);
/// The new paths of a batch that is being written. They show after a crash that the watch wrote
/// them.
const CLAIMED: Table<(), Vec<RawPath>> = Table::new(3);

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Row {
    pub(super) identity: Option<Identity>,
    /// The backup is current while the file has this fingerprint. With `None` it is read again.
    pub(super) fingerprint: Option<Fingerprint>,
    /// The version that has its content.
    pub(super) version: Option<VersionId>,
    /// Whether it is an SQLite database, part of which is in other files.
    pub(super) database: bool,
    /// Whether it is a folder that a drive was mounted on.
    pub(super) mount: bool,
}

/// The database of one watch. Every method blocks. Errors are never of the kind that restarts the
/// agent.
pub(super) struct IndexFile {
    /// It is kept until the next write, since taking one costs more than reading a row.
    snapshot: RefCell<Option<Snapshot>>,
    db: Db,
    path: PathBuf,
}

impl IndexFile {
    /// One that is damaged, or has another `version`, is replaced by an empty one.
    pub(super) fn open(path: PathBuf, version: u8) -> Result<Self> {
        let load = || match Db::open(path.clone(), CACHE, version)? {
            (db, found) if found == version => Ok(db),
            (_, other) => Err(DbError::Damaged(format!("it has version {other}"))),
        };
        let db = match load() {
            Err(DbError::Damaged(why)) => {
                tracing::warn!(
                    "beginning a watch's index again ({why}); its files are read once more"
                );
                Db::remove(&path)?;
                load()
            }
            loaded => loaded,
        };
        let db = db.map_err(|error| failure(&path, error))?;
        Ok(Self { snapshot: RefCell::default(), db, path })
    }

    pub(super) fn read<T>(&self, read: impl FnOnce(Rows) -> Result<T, DbError>) -> Result<T> {
        let read = || {
            let snapshot = self.snapshot.take().map_or_else(|| self.db.snapshot(), Ok)?;
            snapshot.read(read).inspect(|_| _ = self.snapshot.replace(Some(snapshot)))
        };
        read().map_err(|error| failure(&self.path, error))
    }

    /// The change is durable when this returns.
    pub(super) fn write(&self, change: impl FnOnce(&mut Tx) -> Result<(), DbError>) -> Result<()> {
        self.snapshot.take();
        self.db.write(true, change).map_err(|error| failure(&self.path, error))
    }
}

pub(super) struct Index(IndexFile);

impl Index {
    pub(super) fn open(path: PathBuf) -> Result<Self> {
        IndexFile::open(path, VERSION).map(Self)
    }

    pub(super) fn row(&self, item: &Item) -> Result<Option<Row>> {
        self.0.read(|rows| {
            item.nodes().iter().find_map(|node| rows.get(&ROWS, node).transpose()).transpose()
        })
    }

    /// The rnode that the file or folder with this identity was stored as.
    pub(super) fn node(&self, identity: Identity) -> Result<Option<NodeId>> {
        self.0.read(|rows| rows.get(&NODES, &identity))
    }

    pub(super) fn claimed(&self) -> Result<Option<Vec<RawPath>>> {
        self.0.read(|rows| rows.get(&CLAIMED, &()))
    }

    pub(super) fn claim(&self, paths: Vec<RawPath>) -> Result<()> {
        self.0.write(|tx| tx.put(&CLAIMED, &(), &paths))
    }

    /// Sets or removes the rows of these items, and ends the claim.
    pub(super) fn write(&self, rows: &[(Item, Option<Row>)]) -> Result<()> {
        self.0.write(|tx| {
            for (item, row) in rows {
                for node in item.nodes() {
                    // A folder that was replaced by a new one of the same name may have been moved,
                    // so its identity keeps pointing at the rnode. Once it is found and has the
                    // rnode back, the replacement's identity is dropped.
                    let new = row.and_then(|row| row.identity);
                    let returned = new.map(|new| tx.rows().get(&NODES, &new)).transpose()?
                        == Some(Some(*node));
                    if let Some(old) = tx.rows().get(&ROWS, node)?.and_then(|old| old.identity)
                        && (row.is_none() || !item.is_folder() || returned)
                        && tx.rows().get(&NODES, &old)? == Some(*node)
                    {
                        tx.remove(&NODES, &old)?;
                    }
                    tx.set(&ROWS, node, row.as_ref())?;
                    if let Some(identity) = new {
                        tx.put(&NODES, &identity, node)?;
                    }
                }
            }
            tx.remove(&CLAIMED, &())
        })
    }
}

fn failure(path: &std::path::Path, error: DbError) -> Error {
    if let DbError::Damaged(_) = error {
        _ = Db::remove(path);
        return Error::failed("its index was damaged, and is being built again");
    }
    Error::from(error).during("cannot use its index")
}
