//! Changes to the tree's rows that can be taken back, with the tables that follow from them.

use std::collections::BTreeMap;

use packmule_bundle::{Hash, PackId};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Group, Head, Life, Node, NodeId, Past, Sealed, Vacated, VersionRow};
use crate::{
    db::{Rows, Table, Tx, encode},
    error::Result,
    log::{Clock, Context, Dot, Order, Stamp},
    tables::{
        CHILDREN, CONFLICTS, DECISIVE, FORMER, GROUPS, NODES, OWN_ACLS, PASTS, RELEASED, RIVALS,
        SHELVED, USAGE, VACATED, VERSIONS,
    },
};

/// What it takes to undo one entry.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Undo {
    /// Each row that it changed, as it was before.
    rows: BTreeMap<ByteBuf, Option<ByteBuf>>,
    /// The operations that took no effect.
    pub(crate) denied: Vec<u16>,
    /// For a move or a new ACL, the folder whose access the author used, which the rnode may no
    /// longer follow.
    pub(crate) relied_on: Vec<(u16, NodeId)>,
    /// The packs that it left unused. Undoing it brings them back into use.
    pub(crate) released: Vec<PackId>,
    /// The unused packs that it brought back into use.
    #[serde(skip)]
    pub(crate) reused: Vec<PackId>,
}

impl Undo {
    /// Adds what it takes to undo a later operation of the same entry.
    pub(crate) fn extend(&mut self, later: Self) {
        later.rows.into_iter().for_each(|(key, value)| _ = self.rows.entry(key).or_insert(value));
        self.relied_on.extend(later.relied_on);
        self.released.extend(later.released);
    }

    pub(crate) fn run(self, tx: &mut Tx) -> Result<()> {
        self.rows.iter().try_for_each(|(key, value)| {
            tx.swap(key, value.as_ref().map(|value| &value[..])).map(drop)
        })
    }
}

/// Writes rows for one operation.
pub(crate) struct Journal<'a, 't> {
    pub(crate) tx: &'a mut Tx<'t>,
    pub(crate) undo: &'a mut Undo,
    pub(crate) context: &'a Context,
    pub(crate) index: u16,
}

impl Journal<'_, '_> {
    pub(super) fn rows(&self) -> Rows<'_> {
        self.tx.rows()
    }

    pub(super) fn stamp(&self) -> Stamp {
        self.context.stamp(self.index)
    }

    pub(super) fn set<K: Serialize, V: Serialize>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        value: Option<&V>,
    ) -> Result<()> {
        let key = table.key(key);
        let old = self.tx.swap(&key, value.map(encode).as_deref())?;
        self.undo.rows.entry(key.into()).or_insert(old.map(Into::into));
        Ok(())
    }

    /// Notes that a later purge may be allowed only because of `entries`, seen by it or not.
    pub(super) fn note_decisive(&mut self, entries: &Clock) -> Result<()> {
        let mut decisive = self.rows().get(&DECISIVE, &())?.unwrap_or_default();
        if decisive.covers_all(entries) {
            return Ok(());
        }
        decisive.join(entries);
        self.set(&DECISIVE, &(), Some(&decisive))
    }

    /// An entry that had not seen a release may undo it, or fail to. A writer judges that in the
    /// same way only if it has all that was decisive for the entry.
    pub(super) fn note_if_rival(&mut self, order: Order) -> Result<()> {
        let (rows, seen) = (self.rows(), &self.context.clock);
        let decisive = rows.get(&DECISIVE, &())?.unwrap_or_default();
        let released = rows.get(&RELEASED, &())?.unwrap_or_default();
        if seen.covers_all(&released) || seen.covers_all(&decisive) {
            return Ok(());
        }
        self.set(&RIVALS, &order, Some(&(seen.clone(), decisive)))
    }

    pub(super) fn add_to_clock(&mut self, table: &Table<(), Clock>, dot: Dot) -> Result<()> {
        let mut clock = self.rows().get(table, &())?.unwrap_or_default();
        if clock.covers(dot) {
            return Ok(());
        }
        clock.add(dot);
        self.set(table, &(), Some(&clock))
    }

    /// Moves a key in a table that is only a set.
    fn reindex<K: Serialize + PartialEq>(
        &mut self,
        table: &Table<K, ()>,
        old: Option<K>,
        new: Option<K>,
    ) -> Result<()> {
        if old != new {
            old.map_or(Ok(()), |key| self.set(table, &key, None))?;
            new.map_or(Ok(()), |key| self.set(table, &key, Some(&())))?;
        }
        Ok(())
    }

    /// Replaces the rnode `old` with `new`.
    pub(super) fn set_node(&mut self, id: NodeId, old: Option<&Node>, new: &Node) -> Result<()> {
        let child = |node: &Node| {
            let link = node.link.as_ref().filter(|_| node.life != Life::Hidden)?;
            Some((link.parent, node.life != Life::Live, link.tag, id))
        };
        let own_acl =
            |node: &Node| (node.has_own_access() && node.life != Life::Hidden).then_some(id);
        let conflict = |node: &Node| (!node.folder && node.heads.len() > 1).then_some(id);
        self.reindex(&CHILDREN, old.and_then(child), child(new))?;
        self.reindex(&OWN_ACLS, old.and_then(own_acl), own_acl(new))?;
        self.reindex(&CONFLICTS, old.and_then(conflict), conflict(new))?;

        if let Some((old, link)) = old.and_then(|old| Some((old, old.link.as_ref()?)))
            && (old.link != new.link || old.life != new.life)
            // A file's first version brings it to life, and it has no past before that.
            && (old.life != Life::Hidden || old.created != self.context.time)
        {
            let past =
                Past { until: self.context.time, link: link.clone(), live: old.life == Life::Live };
            self.set(&PASTS, &(id, self.stamp()), Some(&past))?;
            if old.parent() != new.parent() {
                self.set(&FORMER, &(link.parent, id), Some(&()))?;
            }
            if old.life == Life::Live && child(old) != child(new) {
                self.note_vacated(id, old)?;
            }
        }
        if old.is_some_and(|old| {
            (old.parent(), &old.acl, old.taken_by) != (new.parent(), &new.acl, new.taken_by)
                || old.shares != new.shares
                || old.heads.iter().any(|head| !new.heads.contains(head))
        }) {
            self.note_decisive(&self.context.clock)?;
        }
        if !new.folder {
            let before = old.map_or(&[][..], |old| &old.heads);
            for (heads, others, counted) in
                [(before, &new.heads[..], false), (&new.heads, before, true)]
            {
                for head in heads.iter().filter(|head| !others.contains(head)) {
                    if let Some(row) = self.rows().get(&VERSIONS, &(id, head.version))? {
                        self.count(&row.sealed, head, counted)?;
                    }
                }
            }
        }
        self.set(&NODES, &id, Some(new))
    }

    /// Notes that `old` loses its name, if a write to that path might then have other readers.
    pub(super) fn note_vacated(&mut self, id: NodeId, old: &Node) -> Result<()> {
        let Some(link) = old.link.as_ref().filter(|_| old.folder || old.acl.is_some()) else {
            return Ok(());
        };
        let (by, lamport) = (self.context.author.user, self.context.dot.lamport);
        let vacated = Vacated { by, lamport, acl: old.acl.clone() };
        self.set(&VACATED, &(link.parent, link.tag, id), Some(&vacated))
    }

    /// Adds a live file to its group, or takes it out.
    pub(super) fn count(&mut self, version: &Sealed, head: &Head, counted: bool) -> Result<()> {
        let mut packs: Vec<_> = version.packs.iter().map(|(pack, _)| *pack).collect();
        packs.sort_unstable();
        let key = Hash::of(&encode(&(&packs, head.since))).prefix();
        let files = self.rows().get(&GROUPS, &key)?.map_or(0, |group| group.files);
        let files = if counted { files + 1 } else { files.saturating_sub(1) };
        self.set(&GROUPS, &key, (files > 0).then_some(&Group { packs, since: head.since, files }))
    }

    /// Replaces the version `old` with `new`.
    pub(super) fn set_version(
        &mut self,
        node: NodeId,
        at: Stamp,
        old: Option<&VersionRow>,
        new: Option<&VersionRow>,
    ) -> Result<()> {
        let shelf = |row: &VersionRow| row.shelved.then_some((row.author.user, node, at));
        self.reindex(&SHELVED, old.and_then(shelf), new.and_then(shelf))?;
        for (pack, bytes) in new.iter().flat_map(|row| &row.sealed.packs) {
            let usage = self.rows().get(&USAGE, pack)?;
            self.undo.reused.extend(usage.as_ref().filter(|it| it.versions == 0).map(|_| *pack));
            let mut usage = usage.unwrap_or_default();
            usage.versions += 1;
            usage.bytes = usage.bytes.saturating_add((*bytes).into());
            self.set(&USAGE, pack, Some(&usage))?;
        }
        for (pack, bytes) in old.iter().flat_map(|row| &row.sealed.packs) {
            self.release(*pack, *bytes)?;
        }
        self.set(&VERSIONS, &(node, at), new)
    }

    pub(super) fn release(&mut self, pack: PackId, bytes: u32) -> Result<()> {
        let mut usage = self.rows().get(&USAGE, &pack)?.unwrap_or_default();
        usage.versions = usage.versions.saturating_sub(1);
        usage.bytes = usage.bytes.saturating_sub(bytes.into());
        usage.released.add(self.context.dot);
        if usage.versions == 0 {
            self.undo.released.push(pack);
            // A writer that lacks one of these may find that the release was not allowed.
            usage.released.join(&self.rows().get(&DECISIVE, &())?.unwrap_or_default());
            let mut released = self.rows().get(&RELEASED, &())?.unwrap_or_default();
            released.join(&usage.released);
            self.set(&RELEASED, &(), Some(&released))?;
        }
        self.set(&USAGE, &pack, Some(&usage))
    }
}
