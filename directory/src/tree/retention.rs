//! How long history is kept at an rnode.

use packmule_bundle::UserId;
use serde::{Deserialize, Serialize};

use super::{Applier, Node, NodeId, Rules};
use crate::{
    Keep, Level,
    error::Result,
    log::{Clock, Dot},
    tables::KEEPS,
};

/// The retentions of a folder that no later one had seen. More than one were set apart.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Keeps(Vec<Setting>);

#[derive(Serialize, Deserialize)]
struct Setting {
    dot: Dot,
    seen: Clock,
    by: UserId,
    keep: Option<Keep>,
}

impl Keeps {
    /// The longest of them, with `None` for inheriting.
    pub(crate) fn own(&self) -> Option<Keep> {
        self.0.iter().map(|it| it.keep).max_by_key(|keep| keep.unwrap_or_default()).flatten()
    }
}

/// The retention that an rnode had before its last move. That is its least, until someone who may
/// purge it sets another on a folder above it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Carried {
    pub(crate) keep: Keep,
    pub(crate) since: Dot,
}

impl Rules<'_> {
    /// The nearest folder, from `id` up, with a retention of its own, and the retention at `id`.
    pub(crate) fn retention(self, id: NodeId) -> Result<(Option<NodeId>, Keep)> {
        let mut moved = Vec::new();
        let found = self.climb(id, |id, node| {
            let keeps = if node.folder { self.0.get(&KEEPS, &id).transpose() } else { None };
            let own = keeps.filter(|keeps| keeps.as_ref().map_or(true, |it| it.own().is_some()));
            moved.extend(node.carried.filter(|_| own.is_none()).map(|carried| (id, carried)));
            own.map(|keeps| keeps.map(|keeps| (id, keeps)))
        })?;
        let (folder, keeps) = found.transpose()?.unzip();
        let keeps = keeps.unwrap_or_default();
        let mut keep = keeps.own().unwrap_or_default();
        for (id, carried) in moved {
            let mut holds = carried.keep > keep;
            for later in keeps.0.iter().filter(|setting| setting.seen.covers(carried.since)) {
                holds = holds && self.has_taken(later.by, id)?;
            }
            keep = if holds { carried.keep } else { keep };
        }
        Ok((folder, keep))
    }

    /// Whether `keep` on the folder `id` would let `user` end history that they may not purge.
    pub(crate) fn shortens_taken(
        self,
        user: UserId,
        id: NodeId,
        keep: Option<Keep>,
    ) -> Result<bool> {
        Ok(self.has_taken(user, id)? && keep < Some(self.retention(id)?.1))
    }
}

impl Applier<'_, '_> {
    pub(super) fn keep(&mut self, id: NodeId, node: &mut Node, keep: Option<Keep>) -> Result<bool> {
        let (context, by) = (self.journal.context, self.user());
        if !node.folder
            || !self.controls(id)?
            || context.level > Level::FIRST && self.rules().shortens_taken(by, id, keep)?
        {
            return Ok(false);
        }
        node.carried.take_if(|carried| context.clock.covers(carried.since));
        let mut keeps = self.journal.rows().get(&KEEPS, &id)?.unwrap_or_default();
        keeps.0.retain(|setting| !context.clock.covers(setting.dot));
        keeps.0.push(Setting { dot: context.dot, seen: context.clock.clone(), by, keep });
        self.journal.set(&KEEPS, &id, Some(&keeps)).map(|()| true)
    }
}
