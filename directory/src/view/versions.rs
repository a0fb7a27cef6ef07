//! The versions of a file, and the attributes of a folder.

use packmule_bundle::{DeviceId, Hash, PackId, UserId, id_type};
use zeroize::Zeroizing;

use super::{Item, Spot, View, When};
use crate::{
    Error, NodeId, Origin,
    db::encode,
    error::Result,
    keys::{KeyRef, Purpose},
    log::Stamp,
    tables::{SHELVED, VERSIONS},
    tree::{Life, Node, VersionRow},
};

id_type!(
    /// One version of a file, the same on every device.
    pub VersionId, 8, "version id"
);

impl VersionId {
    pub(crate) fn of(stamp: Stamp) -> Self {
        Self(Hash::derive("packmule version id", &[&encode(&stamp)]).prefix())
    }
}

/// What one write stored.
#[derive(Clone)]
#[non_exhaustive]
pub struct Version {
    /// Its id.
    pub id: VersionId,
    /// The rnode that it is a version of.
    pub node: NodeId,
    /// When it was written, in milliseconds since 1970 by the writer's clock.
    pub time: i64,
    /// Who wrote it.
    pub user: UserId,
    /// On which device.
    pub device: DeviceId,
    /// The length of its content.
    pub size: u64,
    /// The packs that it uses, in the order of its manifest's slots, each with the bytes used.
    pub packs: Vec<(PackId, u32)>,
    /// Whether no later version supersedes it.
    pub current: bool,
    /// The entry that made it current, if it is.
    pub origin: Option<Origin>,
    pub(crate) stamp: Stamp,
    pub(crate) sealed: crate::tree::Sealed,
}

impl std::fmt::Debug for Version {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Version").field("id", &self.id).finish_non_exhaustive()
    }
}

impl Version {
    fn new(node: NodeId, stamp: Stamp, mut row: VersionRow, of: Option<&Node>) -> Self {
        let head = of.and_then(|node| node.heads.iter().find(|head| head.version == stamp));
        Self {
            id: VersionId::of(stamp),
            node,
            time: row.time,
            user: row.author.user,
            device: row.author.device,
            size: row.sealed.size,
            packs: std::mem::take(&mut row.sealed.packs),
            current: head.is_some(),
            origin: head.map(|head| Origin(head.since)),
            stamp,
            sealed: row.sealed,
        }
    }
}

impl View<'_> {
    /// The versions that stand for a file in a listing, the one that keeps the name first, and
    /// whether each is deleted.
    pub(super) fn shown_versions(
        &self,
        id: NodeId,
        node: &Node,
        when: When,
    ) -> Result<Vec<(Spot, bool)>> {
        let mut shown = Vec::new();
        if let When::At(time) = when {
            shown.extend(self.latest(id, time)?.map(|version| (version, false)));
        } else {
            shown.extend(node.heads.iter().rev().map(|head| (head.version, false)));
        }
        if when == When::WithDeleted {
            shown.extend(self.deleted_versions(id, node)?.into_iter().map(|(at, _)| (at, true)));
        }
        let row =
            |(nth, (version, deleted))| (Spot::File { node: id, version, aside: nth > 0 }, deleted);
        Ok(shown.into_iter().enumerate().map(row).collect())
    }

    /// The versions of a file that an undelete can bring back, each with the time of its deletion,
    /// the latest first.
    pub(crate) fn deleted_versions(&self, id: NodeId, node: &Node) -> Result<Vec<(Stamp, i64)>> {
        let mut deleted = Vec::new();
        for dropped in node.dropped.iter().rev() {
            let row = self.rows.get(&VERSIONS, &(id, dropped.head.version))?;
            deleted.extend(row.map(|_| (dropped.head.version, dropped.time)));
        }
        // An earlier version can outlast the deleted one, if its author alone may purge it.
        if let (true, Life::Deleted(time)) = (deleted.is_empty(), node.life) {
            deleted.extend(self.latest(id, i64::MAX)?.map(|version| (version, time)));
        }
        Ok(deleted)
    }

    /// The last version written up to `time`.
    pub(crate) fn latest(&self, id: NodeId, time: i64) -> Result<Option<Stamp>> {
        let mut rows = self.rows.scan(&VERSIONS, &id)?.rev();
        let row =
            rows.find(|row| row.as_ref().map_or(true, |(_, row)| !row.shelved && row.time <= time));
        Ok(row.transpose()?.map(|((_, stamp), _)| stamp))
    }

    /// The version that `item` shows. A folder has one if attributes were stored for it.
    pub fn version(&self, item: &Item) -> Result<Option<Version>> {
        let mut shown = None;
        if let Spot::File { node, version, .. } = item.spot {
            shown = Some((version, node));
        } else {
            for &id in item.nodes() {
                let time = if let When::At(time) = item.when { time } else { i64::MAX };
                shown = shown.max(self.latest(id, time)?.map(|stamp| (stamp, id)));
            }
        }
        shown.map_or(Ok(None), |(stamp, id)| self.version_at(id, stamp))
    }

    pub(crate) fn version_at(&self, id: NodeId, stamp: Stamp) -> Result<Option<Version>> {
        let node = self.rules().shared(id)?;
        Ok(self
            .rows
            .get(&VERSIONS, &(id, stamp))?
            .map(|row| Version::new(id, stamp, row, node.as_deref())))
    }

    /// The versions of `item`, newest first.
    pub fn versions(&self, item: &Item) -> Result<impl Iterator<Item = Result<Version>>> {
        let id = *item.nodes().first().ok_or_else(|| Error::IsAFolder(item.shown()))?;
        let (node, me, reader) = (self.rules().shared(id)?, self.me(), self.right(id)?.is_some());
        let rows = self.rows.scan(&VERSIONS, &id)?.rev();
        let visible = rows.filter(move |row| {
            row.as_ref()
                .map_or(true, |(_, row)| if row.shelved { row.author.user == me } else { reader })
        });
        Ok(visible.map(move |row| {
            row.map(|((_, stamp), row)| Version::new(id, stamp, row, node.as_deref()))
        }))
    }

    /// The current versions of the file `item`, oldest first: several if it is in conflict.
    pub fn current_versions(&self, item: &Item) -> Result<Vec<Version>> {
        let Spot::File { node: id, .. } = item.spot else { return Ok(Vec::new()) };
        let heads = self.rules().node(id)?.map(|node| node.heads).unwrap_or_default();
        heads.iter().filter_map(|head| self.version_at(id, head.version).transpose()).collect()
    }

    /// Whether the user wrote this version of `node` while losing the right to.
    pub fn is_shelved(&self, node: NodeId, version: VersionId) -> Result<bool> {
        for row in self.rows.scan(&SHELVED, &(self.me(), node))? {
            if VersionId::of(row?.0.2) == version {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Visits every version in the team's tree that uses a pack for which `wanted` holds. This
    /// reads all versions, and needs no key.
    pub fn each_version_in(
        &self,
        wanted: impl Fn(PackId) -> bool,
        mut visit: impl FnMut(Version),
    ) -> Result<()> {
        for row in self.rows.scan(&VERSIONS, &())? {
            let ((id, stamp), row) = row?;
            if row.sealed.packs.iter().any(|(pack, _)| wanted(*pack)) {
                visit(Version::new(id, stamp, row, self.rules().shared(id)?.as_deref()));
            }
        }
        Ok(())
    }

    /// Visits the packs of all versions at or under `top`, earlier and deleted ones too. A pack may
    /// come more than once. This needs no key.
    pub fn each_pack_under(&self, top: NodeId, mut visit: impl FnMut(PackId)) -> Result<()> {
        let (mut folders, mut next) = (Vec::new(), Some(top));
        while let Some(id) = next.take() {
            for row in self.rows.scan(&VERSIONS, &id)? {
                row?.1.sealed.packs.iter().for_each(|(pack, _)| visit(*pack));
            }
            folders.push(self.rows.scan(&crate::tables::CHILDREN, &id)?);
            while next.is_none()
                && let Some(children) = folders.last_mut()
            {
                next = children.next().transpose()?.map(|(key, ())| key.3);
                if next.is_none() {
                    folders.pop();
                }
            }
        }
        Ok(())
    }

    /// The secret that the writer of `version` gave as its [`Content`](crate::Content).
    pub fn open(&self, version: &Version) -> Result<Zeroizing<Vec<u8>>> {
        let secret = self.unseal(
            KeyRef(version.node, version.sealed.key),
            Purpose::Version(version.node),
            &version.sealed.secret,
        )?;
        secret.map(Zeroizing::new).ok_or_else(|| {
            Error::NotYet(format!("the key for version {} has not reached this device yet; it comes with any reader's next contact", version.id))
        })
    }
}
