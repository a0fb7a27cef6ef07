//! First-level deletes that met a change which shows the rnode to be wanted.
//!
//! Such a delete cannot give way in the fold, since the first release has to reach the same tree.
//! So the fold only notes what it took, and an upgraded device undeletes that with operations that
//! the first release knows ([`Editor::undelete_contested`](crate::Editor::undelete_contested)).

use packmule_bundle::DeviceId;
use serde::{Deserialize, Serialize};

use super::{Applier, KeptRow, NodeId, Sealed, Want};
use crate::{
    db::Be,
    error::Result,
    log::{Author, Clock, Dot, Stamp},
    tables::{CONTESTED, FIRST_LEVEL_DELETES, FIRST_LEVEL_TAKEN, KEPT, WANTED},
};

/// The entry that last deleted an rnode at the first level.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Deletion {
    dot: Dot,
    pub(crate) author: Author,
    pub(crate) time: i64,
}

/// Stands for one `rm`. All of its entries have the same time.
pub(crate) type CommandKey = (DeviceId, Be);

/// An rnode that a command deleted, or a version of it that was purged afterwards.
pub(crate) type TakenKey = (CommandKey, NodeId, Option<Stamp>);

impl Deletion {
    pub(crate) fn command(&self) -> CommandKey {
        (self.author.device, Be(self.time.cast_unsigned()))
    }
}

/// A delete, and a change of the same rnode that neither had seen the other.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Contest {
    pub(crate) deletion: Deletion,
    pub(crate) change: Dot,
}

impl Contest {
    /// Whether `seen` has both sides.
    pub(crate) fn is_within(&self, seen: &Clock) -> bool {
        seen.covers(self.deletion.dot) && seen.covers(self.change)
    }
}

impl Applier<'_, '_> {
    fn own_deletion(&self) -> Deletion {
        let context = self.journal.context;
        Deletion { dot: context.dot, author: context.author, time: context.time }
    }

    pub(super) fn note_first_level_delete(&mut self, id: NodeId) -> Result<()> {
        let deletion = self.own_deletion();
        self.journal.set(&FIRST_LEVEL_DELETES, &id, Some(&deletion))?;
        self.journal.set(&FIRST_LEVEL_TAKEN, &(deletion.command(), id, None), Some(&None))?;
        let wants = self.journal.rows().scan(&WANTED, &id)?.collect::<Result<Vec<_>>>()?;
        for ((_, Be(chain)), want) in wants {
            let change = Dot { chain: chain as u32, lamport: want.lamport };
            if !self.journal.context.clock.covers(change) {
                return self.note_contest(id, Contest { deletion, change }, want);
            }
        }
        Ok(())
    }

    pub(super) fn note_first_level_purge(
        &mut self,
        id: NodeId,
        at: Stamp,
        version: &Sealed,
    ) -> Result<()> {
        let Some(deletion) = self.journal.rows().get(&FIRST_LEVEL_DELETES, &id)? else {
            return Ok(());
        };
        let key = (deletion.command(), id, Some(at));
        self.journal.set(&FIRST_LEVEL_TAKEN, &key, Some(&Some(version.clone())))
    }

    /// This operation shows `id` to be wanted.
    pub(super) fn contest_unseen_delete(&mut self, id: NodeId) -> Result<()> {
        let context = self.journal.context;
        match self.journal.rows().get(&FIRST_LEVEL_DELETES, &id)? {
            Some(deletion) if !context.clock.covers(deletion.dot) => {
                self.note_contest(id, Contest { deletion, change: context.dot }, self.own_want())
            }
            _ => Ok(()),
        }
    }

    fn note_contest(&mut self, id: NodeId, contest: Contest, want: Want) -> Result<()> {
        let Deletion { author, time, .. } = contest.deletion;
        self.journal.set(&KEPT, &(author.user, id), Some(&KeptRow { want, removed: time }))?;
        self.journal.set(&CONTESTED, &id, Some(&contest))
    }

    /// This operation undeletes or removes `id`. That settles a contest if it has seen both sides.
    pub(super) fn settle_contest(&mut self, id: NodeId) -> Result<()> {
        let (seen, contest) =
            (&self.journal.context.clock, self.journal.rows().get(&CONTESTED, &id)?);
        match contest.is_some_and(|contest| contest.is_within(seen)) {
            true => self.journal.set(&CONTESTED, &id, None),
            false => Ok(()),
        }
    }
}
