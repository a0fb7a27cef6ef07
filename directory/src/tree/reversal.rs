//! Putting back what a [removal](super::removal) took, for a concurrent change that is folded later.

use std::collections::BTreeSet;

use super::{
    Applier, Cause, Head, KeptRow, Life, Node, NodeId, Removal, RemovalKey, removal::Took,
};
use crate::{
    Keep,
    db::Be,
    error::Result,
    log::{Dot, Stamp},
    tables::{CHILDREN, FORMER, KEPT, LAST_REMOVALS, PURGED, REMOVALS, VERSIONS},
};

/// The removals that a change had not seen.
pub(super) struct UnseenRemovals {
    /// For each chain that has some, its first unseen entry.
    starts: Vec<Dot>,
    /// The rnodes that they named, among the changed one and the folders above it.
    tops: Vec<NodeId>,
    /// The retention before the change.
    keep: Keep,
}

/// The sum of what some removals took from one rnode.
#[derive(Default)]
struct Taken {
    life: bool,
    heads: Vec<Head>,
    versions: BTreeSet<Stamp>,
}

impl Taken {
    fn add(&mut self, took: &Took) {
        match took {
            Took::Heads(heads) => {
                self.life = true;
                self.heads.extend(heads);
            }
            Took::Version(at) => _ = self.versions.insert(*at),
            Took::Start | Took::Listing => {}
        }
    }

    fn subtract(&mut self, took: &Took) {
        match took {
            Took::Heads(heads) => self.heads.retain(|head| !heads.contains(head)),
            Took::Version(at) => _ = self.versions.remove(at),
            Took::Start | Took::Listing => {}
        }
    }
}

impl Applier<'_, '_> {
    /// What a change at `id` needs to know of the tree before it, in order to reverse removals.
    /// `None` if this entry has seen them all, as it nearly always has.
    pub(super) fn unseen_removals(&self, id: NodeId) -> Result<Option<UnseenRemovals>> {
        let starts = self.unseen_starts()?;
        if starts.is_empty() {
            return Ok(None);
        }
        let (mut above, mut tops) = (Vec::new(), Vec::new());
        self.rules().climb(id, |id, _| {
            above.push(id);
            None::<()>
        })?;
        for id in above {
            let removals = self.removals_since(id, &starts)?;
            let is_top = removals.iter().any(|(_, removal)| removal.cause == Cause::Named(id));
            tops.extend(is_top.then_some(id));
        }
        Ok(Some(UnseenRemovals { starts, tops, keep: self.rules().retention(id)?.1 }))
    }

    fn unseen_starts(&self) -> Result<Vec<Dot>> {
        let last = self.journal.rows().get(&LAST_REMOVALS, &())?.unwrap_or_default();
        Ok(last.beyond(&self.journal.context.clock).collect())
    }

    fn removals_since(&self, id: NodeId, starts: &[Dot]) -> Result<Vec<(RemovalKey, Removal)>> {
        let mut removals = Vec::new();
        for start in starts {
            let chain = Be(start.chain.into());
            let from = (id, chain, Be(start.lamport));
            for row in self.journal.rows().scan_from(&REMOVALS, &(id, chain), &from)? {
                removals.push(row?);
            }
        }
        Ok(removals)
    }

    /// Reverses the removals, at or under `wanted`, that give way to this operation.
    pub(super) fn reverse_removals(
        &mut self,
        wanted: NodeId,
        unseen: &UnseenRemovals,
        is_undelete: bool,
    ) -> Result<()> {
        let reaches_below =
            !unseen.tops.is_empty() || self.rules().retention(wanted)?.1 > unseen.keep;
        let mut open = vec![wanted];
        while let Some(id) = open.pop() {
            let mut removals = self.removals_since(id, &unseen.starts)?;
            removals.retain(|(_, removal)| !matches!(removal.took, Took::Start));
            if !removals.is_empty() {
                let is_named = |removal: &Removal| match removal.cause {
                    Cause::Named(top) => id == wanted || unseen.tops.contains(&top),
                    Cause::Expired(_) => false,
                };
                // A file that comes back needs its version, even if that has expired since.
                let comes_back =
                    is_undelete && id == wanted || removals.iter().any(|(_, it)| is_named(it));
                let now = self.rules().retention(id)?.1;
                removals.retain(|(_, removal)| match removal.cause {
                    Cause::Named(_) => is_named(removal),
                    Cause::Expired(keep) => comes_back || keep < now,
                });
                self.put_back(id, wanted, &removals)?;
            }
            if reaches_below {
                open.extend(self.all_children(id)?);
            }
        }
        Ok(())
    }

    /// Tells those who deleted `folder` meanwhile that this operation has brought it back.
    pub(super) fn note_folder_kept(&mut self, folder: NodeId) -> Result<()> {
        for (_, removal) in self.removals_since(folder, &self.unseen_starts()?)? {
            if removal.cause == Cause::Named(folder) {
                self.note_overruled(&removal, folder)?;
            }
        }
        Ok(())
    }

    fn note_overruled(&mut self, removal: &Removal, wanted: NodeId) -> Result<()> {
        let row = KeptRow { want: self.own_want(), removed: removal.time };
        self.journal.set(&KEPT, &(removal.by, wanted), Some(&row))
    }

    /// Those that are live, deleted or purged.
    fn all_children(&self, folder: NodeId) -> Result<Vec<NodeId>> {
        let rows = self.journal.rows();
        let listed = rows.scan(&CHILDREN, &folder)?.map(|row| Ok(row?.0.3));
        let mut children = listed.collect::<Result<Vec<_>>>()?;
        for row in rows.scan(&FORMER, &folder)? {
            let ((_, id), ()) = row?;
            let is_purged = |node: Node| node.life == Life::Hidden && node.parent() == Some(folder);
            children.extend(self.rules().node(id)?.is_some_and(is_purged).then_some(id));
        }
        Ok(children)
    }

    /// Puts back what `removals` took from `id`, except what another removal took as well.
    fn put_back(
        &mut self,
        id: NodeId,
        wanted: NodeId,
        removals: &[(RemovalKey, Removal)],
    ) -> Result<()> {
        let Some(old) = self.rules().node(id)?.filter(|_| !removals.is_empty()) else {
            return Ok(());
        };
        let mut taken = Taken::default();
        for (key, removal) in removals {
            self.journal.set(&REMOVALS, key, None)?;
            if matches!(removal.cause, Cause::Named(_)) {
                self.note_overruled(removal, wanted)?;
            }
            taken.add(&removal.took);
        }
        for row in self.journal.rows().scan(&REMOVALS, &id)? {
            taken.subtract(&row?.1.took);
        }
        for &at in &taken.versions {
            let row = self.journal.rows().get(&PURGED, &(id, at))?;
            if row.is_some() && self.journal.rows().get(&VERSIONS, &(id, at))?.is_none() {
                self.journal.set(&PURGED, &(id, at), None)?;
                self.journal.set_version(id, at, None, row.as_ref())?;
            }
        }
        let mut new = old.clone();
        for dropped in old.dropped.iter().rev().filter(|it| taken.heads.contains(&it.head)) {
            if self.journal.rows().get(&VERSIONS, &(id, dropped.head.version))?.is_some() {
                new.dropped.retain(|other| other != dropped);
                new.heads.insert(0, dropped.head);
            }
        }
        if if new.folder { taken.life } else { !new.heads.is_empty() } {
            new.life = Life::Live;
        } else if new.life == Life::Hidden && (new.folder || !taken.versions.is_empty()) {
            new.life = Life::Deleted(self.journal.context.time);
        }
        self.journal.set_node(id, Some(&old), &new)?;
        if new.life == Life::Live { self.revive(new.parent()) } else { Ok(()) }
    }
}
