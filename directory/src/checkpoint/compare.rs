//! Whether a checkpoint, with the entries behind it, folds into all that the whole log does.

use std::collections::BTreeSet;

use packmule_bundle::PackId;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    NodeId, View,
    db::{Table, encode},
    error::Result,
    keys::{KeyOrigin, Recipient},
    log::Dot,
    tables::{
        DECLARED, DELIVERED, DENIED_NARROWINGS, FOLLOWS, JOB_REPORTS, JOBS, LAYOUTS, NODES, NOTES,
        PUSHES, SUPPORTED, USAGE, VERSIONS, WRAPS,
    },
    tree::{Life, Node},
};

/// More rnodes than this are not listed.
const LISTED: usize = 4096;

#[derive(Debug, Default)]
pub(crate) struct Differences {
    pub(crate) nodes: BTreeSet<NodeId>,
    /// In a pack, or in what a device has said of itself.
    pub(crate) other: bool,
}

impl Differences {
    pub(crate) fn between(old: &View, new: &View) -> Result<Self> {
        let mut found = Self::default();
        for (one, other) in [(old, new), (new, old)] {
            for row in one.rows.scan(&NODES, &())? {
                let (id, node) = row?;
                let is_same = if !one.is_in_use(id)? {
                    // Keys of live rnodes may be reached through those of this one.
                    std::ptr::eq(one, old) || has_same_keys(old, new, id, &node)?
                } else if std::ptr::eq(one, old) {
                    describe(old, id)? == describe(new, id)?
                } else {
                    other.is_in_use(id)? && has_same_keys(old, new, id, &node)?
                };
                if !is_same && found.nodes.len() < LISTED {
                    found.nodes.insert(id);
                }
            }
        }
        let mut last = None;
        for row in old.rows.scan(&LAYOUTS, &())? {
            let pack = row?.0.0;
            if last.replace(pack) != Some(pack)
                && (!old.is_unused(pack)? || new.has_layout(pack)?)
            {
                found.other |= describe_pack(old, pack)? != describe_pack(new, pack)?;
            }
        }
        for row in old.rows.scan(&DELIVERED, &())? {
            let (id, device, _) = row?.0;
            found.other |= new.rows.scan(&DELIVERED, &(id, device))?.next().is_none();
        }
        found.other |= !(is_same(old, new, &NOTES)?
            && is_same(old, new, &JOBS)?
            && is_same(old, new, &JOB_REPORTS)?
            && is_same(old, new, &SUPPORTED)?
            && is_same(old, new, &DECLARED)?);
        Ok(found)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.nodes.is_empty() && !self.other
    }
}

fn is_same<K, V>(old: &View, new: &View, table: &Table<K, V>) -> Result<bool>
where
    K: Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    let digest = |view: &View| -> Result<_> {
        let mut hasher = blake3::Hasher::new();
        for row in view.rows.scan(table, &())? {
            hasher.update(&encode(&row?));
        }
        Ok(hasher.finalize())
    };
    Ok(digest(old)? == digest(new)?)
}

/// All that can be seen of an rnode, without the numbers of chains, which are local.
fn describe(view: &View, id: NodeId) -> Result<Vec<Vec<u8>>> {
    let Some(mut node) = view.rows.get(&NODES, &id)? else { return Ok(Vec::new()) };
    let (mut rows, mut versions) = (Vec::new(), BTreeSet::new());
    for row in view.rows.scan(&VERSIONS, &id)? {
        let row = row?;
        versions.insert(row.0.1);
        rows.push(blake3::hash(&encode(&row)).as_bytes().to_vec());
    }
    node.dropped.retain(|dropped| versions.contains(&dropped.head.version));
    let heads = node.heads.iter_mut().chain(node.dropped.iter_mut().map(|it| &mut it.head));
    let dots =
        heads.map(|head| &mut head.since).chain(node.carried.iter_mut().map(|it| &mut it.since));
    dots.for_each(|dot: &mut Dot| dot.chain = 0);
    rows.push(encode(&node));
    if node.folder {
        rows.push(encode(&view.rules().retention(id)?));
        for row in view.rows.scan(&FOLLOWS, &id)? {
            let (key, (stamp, follows, _)) = row?;
            rows.push(encode(&(key, stamp, follows)));
        }
    }
    for row in view.rows.scan(&PUSHES, &id)? {
        rows.push(encode(&row?));
    }
    for row in view.rows.scan(&DENIED_NARROWINGS, &id)? {
        rows.push(encode(&row?.0));
    }
    Ok(rows)
}

/// Whether `node`, as it is in `new`, has all its wraps, and the rnodes that its keys come from.
fn has_same_keys(old: &View, new: &View, id: NodeId, node: &Node) -> Result<bool> {
    let mut sources = Vec::new();
    for (_, origin) in &node.keys {
        if let KeyOrigin::Derived(from) = origin {
            sources.push(*from);
        }
    }
    for row in old.rows.scan(&WRAPS, &id)? {
        let (key, _) = row?;
        if new.rows.get(&WRAPS, &key)?.is_none() {
            return Ok(false);
        } else if let Recipient::Key(under) = key.1 {
            sources.push(under);
        }
    }
    for source in sources {
        let has = |view: &View| -> Result<_> {
            Ok(view.rules().node(source.0)?.is_some_and(|node| node.has_key(source.1)))
        };
        if !has(new)? && has(old)? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn describe_pack(view: &View, pack: PackId) -> Result<Vec<u8>> {
    let (it, usage) = (view.whereabouts(pack)?, view.rows.get(&USAGE, &pack)?);
    let holders = (it.held, it.disputed, it.refused, it.got, it.stations, it.staged, it.withheld);
    Ok(encode(&(it.layouts, holders, usage.map(|usage| usage.versions))))
}

impl View<'_> {
    /// Whether any listing can show the rnode `id`.
    pub(super) fn is_in_use(&self, id: NodeId) -> Result<bool> {
        Ok(self.rules().node(id)?.is_some_and(|node| node.life != Life::Hidden)
            || self.rows.scan(&VERSIONS, &id)?.next().is_some())
    }

    /// Whether `pack` has been released.
    fn is_unused(&self, pack: PackId) -> Result<bool> {
        Ok(self.rows.get(&USAGE, &pack)?.is_some_and(|usage| usage.versions == 0))
    }

    pub(crate) fn has_layout(&self, pack: PackId) -> Result<bool> {
        Ok(self.rows.scan(&LAYOUTS, &pack)?.next().is_some())
    }
}
