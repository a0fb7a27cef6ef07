//! What is to be carried to whom. None of this needs a key.

use std::time::Duration;

use packmule_bundle::{DeviceId, PackId, Priority, UserId};

use super::View;
use crate::{
    Acl, Error, NodeId,
    error::Result,
    keys::KeyOrigin,
    tables::{CHILDREN, PUSHES, VERSIONS},
    tree::{Anchor, Head, Life, Node, PushRow},
};

/// A standing wish that an rnode's content be carried to a user.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Push {
    /// The file or folder.
    pub node: NodeId,
    /// Who wishes it.
    pub from: UserId,
    /// On which device.
    pub by: DeviceId,
    /// For whom.
    pub to: UserId,
    /// When, in milliseconds since 1970 by that device's clock.
    pub time: i64,
    /// The TTL of its bundles. It is zero once the wish has lapsed.
    pub ttl: Duration,
    /// Their priority.
    pub priority: Priority,
    /// Whether the rnode is a parcel for the inbox, outside the tree.
    pub parcel: bool,
    lamport: u64,
}

impl Push {
    fn new((id, to): (NodeId, UserId), row: &PushRow, node: &Node) -> Self {
        Self {
            node: id,
            from: row.by.user,
            by: row.by.device,
            to,
            time: row.time,
            ttl: Duration::from_millis(row.ttl_ms),
            priority: row.priority,
            parcel: node.parent() == Some(Anchor::Outbox.of(row.by.user)),
            lamport: row.stamp.lamport.0,
        }
    }

    /// Whether its sender has given up.
    pub fn has_lapsed(&self) -> bool {
        self.ttl.is_zero()
    }
}

impl View<'_> {
    /// The team's pushes whose rnode is live and open to the recipient, by rnode.
    pub fn pushes(&self) -> Result<Vec<Push>> {
        let mut pushes = Vec::new();
        for row in self.rows.scan(&PUSHES, &())? {
            let (key, row) = row?;
            if let Some(node) = self.rules().node(key.0)?.filter(|node| node.life == Life::Live)
                && self.rules().acl(key.0)?.right(key.1).is_some()
            {
                pushes.push(Push::new(key, &row, &node));
            }
        }
        Ok(pushes)
    }

    /// Those that cover `id`: its own, and those of the folders above it.
    pub fn pushes_over(&self, id: NodeId) -> Result<Vec<Push>> {
        if self.rows.scan(&PUSHES, &())?.next().is_none() {
            return Ok(Vec::new());
        }
        let (mut above, mut passed, mut pushes) = (Vec::new(), Vec::<&Acl>::new(), Vec::new());
        self.rules().climb(id, |id, node| {
            above.push((id, node.clone()));
            None::<()>
        })?;
        for (id, node) in above.iter().take_while(|(_, node)| node.life == Life::Live) {
            for row in self.rows.scan(&PUSHES, id)? {
                let (key, row) = row?;
                let reads = |acl: &Acl| acl.right(key.1).is_some();
                if passed.iter().all(|acl| reads(acl)) && reads(&self.rules().acl(*id)?) {
                    pushes.push(Push::new(key, &row, node));
                }
            }
            passed.extend(&node.acl);
        }
        Ok(pushes)
    }

    /// Visits the packs of the current versions that `push` covers at or under `top`, each with
    /// the device that should send it: the one that pushed or, for a later version, the one that
    /// wrote it. A pack may come more than once.
    pub fn each_pushed<E: From<Error>>(
        &self,
        push: &Push,
        top: NodeId,
        mut visit: impl FnMut(PackId, DeviceId) -> Result<(), E>,
    ) -> Result<(), E> {
        self.each_head(top, push.to, |id, head| {
            let Some(row) = self.rows.get(&VERSIONS, &(id, head.version))? else { return Ok(()) };
            let is_later = head.version.lamport.0 >= push.lamport;
            let writer = self.roster().active(row.author.device).filter(|_| is_later);
            let sender = writer.map_or(push.by, |writer| writer.id);
            row.sealed.packs.iter().try_for_each(|(pack, _)| visit(*pack, sender))
        })
    }

    /// Visits the current versions at or under `top`, but for those that an ACL shuts to `reader`.
    pub(super) fn each_head<E: From<Error>>(
        &self,
        top: NodeId,
        reader: UserId,
        mut visit: impl FnMut(NodeId, &Head) -> Result<(), E>,
    ) -> Result<(), E> {
        let is_open = |node: &Node| node.acl.as_ref().is_none_or(|acl| acl.right(reader).is_some());
        let (mut levels, mut next) = (Vec::new(), Some(top));
        while let Some(id) = next.take() {
            if let Some(node) = self.rules().shared(id)?.filter(|node| is_open(node)) {
                node.heads.iter().try_for_each(|head| visit(id, head))?;
                if node.folder {
                    levels.push(self.rows.scan(&CHILDREN, &(id, false))?);
                }
            }
            while next.is_none()
                && let Some(level) = levels.last_mut()
            {
                next = level.next().transpose()?.map(|(key, ())| key.3);
                if next.is_none() {
                    levels.pop();
                }
            }
        }
        Ok(())
    }

    /// Seals `plain` to the key that the team now uses for `user`, if they may read files.
    pub fn seal_for(&self, user: UserId, context: &[u8], plain: &[u8]) -> Option<Vec<u8>> {
        let (epoch, sealing) = self.roster().named_user(user)?.current_key()?;
        Some([&epoch.to_le_bytes()[..], &sealing.seal(context, plain).ok()?].concat())
    }

    /// Opens what [`Self::seal_for`] sealed to this device's user, if it has that key.
    pub fn open_sealed(&self, context: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        self.check_unlocked().ok()?;
        let (epoch, sealed) = sealed.split_first_chunk()?;
        self.open_as_user(u16::from_le_bytes(*epoch), context, sealed)
    }

    /// The parcels that this device began and has not pushed.
    pub fn unsent_parcels(&self) -> Result<Vec<NodeId>> {
        let mut unsent = Vec::new();
        for row in self.rows.scan(&CHILDREN, &(Anchor::Outbox.of(self.me()), false))? {
            let id = row?.0.3;
            let origin = self.rules().node(id)?.and_then(|node| Some(node.keys.first()?.1));
            if matches!(origin, Some(KeyOrigin::Made(by)) if by == self.state.author)
                && self.rows.scan(&PUSHES, &id)?.next().is_none()
            {
                unsent.push(id);
            }
        }
        Ok(unsent)
    }
}
