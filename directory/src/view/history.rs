//! What retention may forget: versions that are no longer current, and deleted rnodes.

use std::time::Duration;

use packmule_bundle::{Hash, PackId};
use serde::{Deserialize, Serialize};

use super::{Item, Version, View};
use crate::{
    NodeId,
    db::encode,
    error::Result,
    log::Stamp,
    tables::{CHILDREN, KEEPS, NODES, PASTS, USAGE, VERSIONS},
    tree::{Life, Node},
};

/// How long a folder keeps what was replaced or deleted in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Keep {
    /// For this long after it was replaced or deleted.
    For(Duration),
    /// Until it is purged.
    Forever,
}

impl Default for Keep {
    fn default() -> Self {
        Self::For(Duration::from_secs(30 * 86_400))
    }
}

/// A version that is not current, or a deleted rnode, which the user may purge.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Former {
    /// The rnode.
    pub node: NodeId,
    /// Names it within the rnode. It changes if it comes back and goes again.
    pub mark: [u8; 8],
    /// The retention in force there.
    pub keep: Keep,
    /// Whether it is an rnode that has to wait for its versions or its children to go.
    pub waits: bool,
    pub(crate) version: Option<Stamp>,
}

impl View<'_> {
    /// The retention in force for `item`, and whether it comes from above.
    pub fn keep(&self, item: &Item) -> Result<(Keep, bool)> {
        let mut own = None;
        for node in item.nodes() {
            own = own.max(self.rows.get(&KEEPS, node)?.and_then(|keeps| keeps.own()));
        }
        match (own, item.nodes().first()) {
            (None, Some(&id)) => Ok((self.keep_at(id)?, true)),
            _ => Ok((own.unwrap_or_default(), own.is_none())),
        }
    }

    fn keep_at(&self, id: NodeId) -> Result<Keep> {
        let (folder, keep) = self.rules().retention(id)?;
        self.with_twins(id, folder, keep)
    }

    /// Folders of one name that edges made show as one, so the longest retention among them holds.
    fn with_twins(&self, id: NodeId, up_to: Option<NodeId>, mut keep: Keep) -> Result<Keep> {
        for row in self.rows.scan(&KEEPS, &())? {
            let (other, keeps) = row?;
            let Some(longer) = keeps.own() else { continue };
            let Some(item) = (longer > keep).then(|| self.locate(other)).transpose()?.flatten()
            else {
                continue;
            };
            let Ok(merged) = self.resolve(item.path(), super::When::Now) else { continue };
            if merged.nodes().len() > 1 {
                let meets = |id, _: &Node| {
                    (merged.nodes().contains(&id) || Some(id) == up_to)
                        .then(|| merged.nodes().contains(&id))
                };
                keep = if self.rules().climb(id, meets)? == Some(true) { longer } else { keep };
            }
        }
        Ok(keep)
    }

    /// The shortest retention of any folder.
    pub fn shortest_keep(&self) -> Result<Keep> {
        let mut all = self.rows.scan(&KEEPS, &())?;
        all.try_fold(Keep::default(), |least, row| {
            Ok(row?.1.own().map_or(least, |keep| least.min(keep)))
        })
    }

    /// What is former in about `limit` rnodes behind `after`, and the last of those unless it was
    /// the last of all. Each rnode's versions come oldest first, and before the rnode itself.
    pub fn formers(
        &self,
        after: Option<NodeId>,
        limit: usize,
    ) -> Result<(Vec<Former>, Option<NodeId>)> {
        let (mut formers, mut seen) = (Vec::new(), 0);
        for row in self.rows.scan_from(&NODES, &(), &after.unwrap_or(NodeId::ROOT))? {
            let (id, node) = row?;
            if Some(id) != after {
                formers.extend(self.formers_of(id, &node)?);
                seen += 1;
            }
            if seen + formers.len() >= limit {
                return Ok((formers, Some(id)));
            }
        }
        Ok((formers, None))
    }

    pub(crate) fn formers_of(&self, id: NodeId, node: &Node) -> Result<Vec<Former>> {
        let (mut old, mut versions) = (Vec::new(), 0);
        for row in self.rows.scan(&VERSIONS, &id)? {
            let ((_, stamp), row) = row?;
            versions += 1;
            if !row.shelved && node.heads.iter().all(|head| head.version != stamp) {
                old.push((stamp, row.author.user));
            }
        }
        let (rules, me, deleted) = (self.rules(), self.me(), matches!(node.life, Life::Deleted(_)));
        if old.is_empty() && !deleted || !rules.writes(me, id)? {
            return Ok(Vec::new());
        }
        let (keep, controls) = (self.keep_at(id)?, rules.owns_history(me, id)?);
        // An undelete makes the newest version current again, or a deleted side of a conflict.
        let past =
            self.rows.scan(&PASTS, &id)?.next_back().transpose()?.map(|((_, stamp), _)| stamp);
        let newest = self.latest(id, i64::MAX)?;
        let former = |version: Option<Stamp>, waits| {
            let since = past.filter(|_| version.is_none() || version == newest);
            let mut mark = encode(&(version, since));
            let side = node.dropped.iter().find(|it| Some(it.head.version) == version);
            if let Some(side) = side.filter(|_| node.heads.len() + node.dropped.len() > 1) {
                mark.extend(encode(&side.head.since.lamport));
            }
            Former { node: id, mark: Hash::of(&mark).prefix(), keep, waits, version }
        };
        let purgeable = old.into_iter().filter(|(_, author)| controls || *author == me);
        let mut formers: Vec<_> = purgeable.map(|(stamp, _)| former(Some(stamp), false)).collect();
        if deleted && rules.unlinks(me, false, id, node)? {
            let has_children = self.rows.scan(&CHILDREN, &id)?.next().is_some();
            formers.push(former(None, has_children || !node.folder && versions > 0));
        }
        Ok(formers)
    }

    /// The packs of a former version, and those of the versions that are current in its place.
    pub fn succession(&self, former: &Former) -> Result<(Vec<PackId>, Vec<Version>)> {
        let version = |stamp| self.version_at(former.node, stamp);
        let old = former.version.map(version).transpose()?.flatten();
        let heads = self.rules().node(former.node)?.map(|node| node.heads).unwrap_or_default();
        let current = heads.iter().filter_map(|head| version(head.version).transpose());
        Ok((
            old.iter().flat_map(|old| &old.packs).map(|(pack, _)| *pack).collect(),
            current.collect::<Result<_>>()?,
        ))
    }

    /// The size of `former`, if it is a version.
    pub fn size_of(&self, former: &Former) -> Result<Option<u64>> {
        let version =
            former.version.map(|stamp| self.version_at(former.node, stamp)).transpose()?;
        Ok(version.flatten().map(|version| version.size))
    }

    /// `version` as it is now, unless it has been purged.
    pub fn refreshed(&self, version: &Version) -> Result<Option<Version>> {
        self.version_at(version.node, version.stamp)
    }

    /// Whether the user may move `version` to other packs.
    pub fn may_repack(&self, version: &Version) -> Result<bool> {
        let (rules, me) = (self.rules(), self.me());
        let shelved =
            self.rows.get(&VERSIONS, &(version.node, version.stamp))?.is_none_or(|row| row.shelved);
        Ok(!shelved
            && rules.writes(me, version.node)?
            && (version.user == me || rules.owns_history(me, version.node)?))
    }

    /// Up to `limit` packs behind `after` that are in use and have lost a version, each with a
    /// number that changes when they gain or lose another.
    pub fn thinned_packs(&self, after: Option<PackId>, limit: usize) -> Result<Vec<(PackId, u64)>> {
        let mut packs = Vec::new();
        for row in
            self.rows.scan_from(&USAGE, &(), &after.unwrap_or(PackId::from_bytes([0; 32])))?
        {
            let (pack, usage) = row?;
            if packs.len() == limit {
                break;
            } else if Some(pack) != after
                && usage.versions > 0
                // A checkpoint forgets which packs have lost a version.
                && (usage.released != Default::default()
                    || self.base().is_some() && usage.bytes < pack.size() as u64 * 3 / 4)
            {
                packs.push((pack, usage.bytes));
            }
        }
        Ok(packs)
    }
}
