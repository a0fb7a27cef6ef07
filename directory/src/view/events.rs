//! Who changed what, read back from the log.

use packmule_bundle::{DeviceId, UserId};

use super::{Item, Version, VersionId, View, join};
use crate::{
    NodeId,
    error::Result,
    log::{Op, Order, Stamp},
    tables::{PASTS, TREE_ENTRIES, UNDO, VERSIONS},
    tree::{Life, Node, Past, TreeOp},
};

/// The entries that one call of [`View::events`] reads.
const PAGE: usize = 16;

/// One change to a file or a folder.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event {
    /// The path that it had then.
    pub path: Vec<u8>,
    /// Whether it is a folder.
    pub folder: bool,
    /// What was done.
    pub kind: EventKind,
    /// For a move, the path that it had before, if the user may see that.
    pub from: Option<Vec<u8>>,
    /// The version that was written or brought back.
    pub version: Option<VersionId>,
    /// That version, if this change wrote it.
    pub written: Option<Version>,
    /// When, in milliseconds since 1970 by the author's clock.
    pub time: i64,
    /// Who did it.
    pub user: UserId,
    /// On which device.
    pub device: DeviceId,
}

/// What an [`Event`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventKind {
    /// It was made, or written again after a delete.
    Added,
    /// It got a new version.
    Modified,
    /// It got another path.
    Moved,
    /// It was deleted, or one side of its conflict was.
    Deleted,
    /// It was undeleted.
    Restored,
}

/// Where the next page of [`View::events`] starts.
#[derive(Clone, Copy)]
pub struct EventCursor(Order);

/// Where an rnode was at some point.
struct Place {
    path: Vec<u8>,
    /// It, and the folders that were above it.
    nodes: Vec<NodeId>,
}

impl View<'_> {
    /// Some of the changes at and under `top` from the time `since` on, the latest first, and where
    /// the rest start. What the user may not read now, or was purged, is left out.
    pub fn events(
        &self,
        top: &Item,
        since: i64,
        from: Option<EventCursor>,
    ) -> Result<(Vec<Event>, Option<EventCursor>)> {
        let (mut events, mut read) = (Vec::new(), 0);
        let entries = match from {
            Some(EventCursor(order)) => self.rows.scan_up_to(&TREE_ENTRIES, &order)?,
            None => self.rows.scan(&TREE_ENTRIES, &())?,
        };
        for row in entries.rev() {
            let order = row?.0;
            if read == PAGE {
                return Ok((events, Some(EventCursor(order))));
            }
            events.extend(self.events_of(order, top, since)?.into_iter().rev());
            read += 1;
        }
        Ok((events, None))
    }

    fn events_of(&self, order: Order, top: &Item, since: i64) -> Result<Vec<Event>> {
        let ((entry, context), mut events) = (self.entry(order.1)?, Vec::<Event>::new());
        let undo = self.rows.get(&UNDO, &order)?.filter(|_| context.time >= since);
        let Some(undo) = undo else { return Ok(events) };
        let is_within = |place: &Place| match top.nodes() {
            [] => place.path.starts_with(&join(top.path(), b"")),
            tops => place.nodes.iter().any(|node| tops.contains(node)),
        };
        let mut last = None;
        for (index, op) in entry.ops().filter(|(index, _)| !undo.denied.contains(index)) {
            let (Op::Tree(op), at) = (op, context.stamp(index)) else { continue };
            let Some(id) = op.node(at) else { continue };
            let node = self.rules().node(id)?.filter(|node| node.life != Life::Hidden);
            let Some(node) = node else { continue };
            let Some((kind, version)) = self.kind_of(&op, (id, &node), at, context.time)? else {
                continue;
            };
            let Some(place) = self.place(id, at, true)? else { continue };
            let before = if kind == EventKind::Moved { self.place(id, at, false)? } else { None };
            if !is_within(&place) && !before.as_ref().is_some_and(is_within) {
                continue;
            }
            let mut from = before.map(|before| before.path);
            match (last.replace((id, kind)), kind) {
                // A move to another folder is two operations.
                (Some((other, EventKind::Moved)), EventKind::Moved) if other == id => {
                    from = events.pop().map_or(from, |first| first.from);
                }
                // A write keeps the other side of a conflict by restoring it.
                (Some((other, EventKind::Modified)), EventKind::Restored) if other == id => {
                    last = Some((id, EventKind::Modified));
                    continue;
                }
                _ => {}
            }
            let (time, user, device) = (context.time, context.author.user, context.author.device);
            let (path, folder) = (place.path, node.folder);
            let written = self.version_at(id, at)?;
            events.push(Event { path, folder, kind, from, version, written, time, user, device });
        }
        // A new key seals the name again, as a move does.
        events.retain(|event| event.from.as_ref() != Some(&event.path));
        Ok(events)
    }

    fn kind_of(
        &self,
        op: &TreeOp,
        (id, node): (NodeId, &Node),
        at: Stamp,
        time: i64,
    ) -> Result<Option<(EventKind, Option<VersionId>)>> {
        Ok(Some(match op {
            TreeOp::Create { folder: true, .. } => (EventKind::Added, None),
            TreeOp::Write { .. } if !node.folder => {
                let was_deleted = self.rows.get(&PASTS, &(id, at))?.is_some_and(|past| !past.live);
                let kind = match was_deleted || node.created == time {
                    true => EventKind::Added,
                    false => EventKind::Modified,
                };
                (kind, self.rows.get(&VERSIONS, &(id, at))?.map(|_| VersionId::of(at)))
            }
            TreeOp::Move { .. } => (EventKind::Moved, None),
            TreeOp::Delete { .. } => (EventKind::Deleted, None),
            TreeOp::Restore { version, .. } => {
                (EventKind::Restored, version.as_ref().map(|(at, _)| VersionId::of(*at)))
            }
            _ => return Ok(None),
        }))
    }

    /// Where `id` was just before the operation `at`, or just `after` it.
    fn place(&self, id: NodeId, at: Stamp, after: bool) -> Result<Option<Place>> {
        let (mut names, mut nodes, mut next) = (Vec::new(), Vec::new(), id);
        let under = |top: &[u8], id| -> Result<_> {
            let owner = self.sharer(id)?;
            Ok(join(
                top,
                owner.map(|it| self.roster().user_name(it)).unwrap_or_default().as_bytes(),
            ))
        };
        let top = loop {
            // Moves on different edges can make the past look like a cycle.
            let node = self.rules().node(next)?.filter(|_| !nodes.contains(&next));
            let Some(node) = node else { return Ok(None) };
            if self.right(next)?.is_none() {
                let Some(&shared) = nodes.last() else { return Ok(None) };
                break under(b"/shared", shared)?;
            }
            nodes.push(next);
            let mut later = self.rows.scan_from(&PASTS, &next, &(next, at))?;
            let past = later.find(|row| !row.as_ref().is_ok_and(|it| after && it.0.1 == at));
            let link = past.transpose()?.map(|(_, Past { link, .. })| link).or(node.link);
            let Some(link) = link else {
                break if next == NodeId::ROOT { Vec::new() } else { under(b"/home", next)? };
            };
            let name = self.name(next, &link)?.filter(|_| !self.is_outbox(link.parent));
            let Some(name) = name else { return Ok(None) };
            names.push(name);
            next = link.parent;
        };
        nodes.push(NodeId::ROOT);
        let path = names.iter().rev().fold(top, |path, name| join(&path, name));
        Ok(Some(Place { path, nodes }))
    }

    fn is_outbox(&self, id: NodeId) -> bool {
        self.roster().members().any(|member| crate::tree::Anchor::Outbox.of(member.id) == id)
    }
}
