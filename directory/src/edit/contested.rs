//! Undeleting what a first-level delete took while someone else was moving or sharing it.

use std::collections::BTreeMap;

use super::Editor;
use crate::{
    NodeId, View,
    error::Result,
    log::{Op, Stamp},
    tables::{CONTESTED, FIRST_LEVEL_TAKEN, SEEN_AT_UPGRADE, VERSIONS},
    tree::{Contest, Life, Sealed, TreeOp},
};

impl Editor<'_, '_, '_> {
    /// Undeletes what is contested, where that falls to this device.
    pub(crate) fn undelete_contested(&mut self) -> Result<()> {
        let contests = self.view().rows.scan(&CONTESTED, &())?.collect::<Result<Vec<_>>>()?;
        for (top, contest) in contests {
            if !is_this_devices_turn(&self.view(), top, &contest)? {
                continue;
            }
            let mut taken = BTreeMap::<NodeId, BTreeMap<Stamp, Sealed>>::new();
            for row in self.view().rows.scan(&FIRST_LEVEL_TAKEN, &contest.deletion.command())? {
                let ((_, id, at), sealed) = row?;
                if self.view().rules().is_within(id, top)? {
                    taken.entry(id).or_default().extend(at.zip(sealed));
                }
            }
            // Undeleting the top settles the contest. Until then, a restart takes it up again.
            let last = taken.remove_entry(&top);
            for (id, purged) in taken.into_iter().chain(last) {
                self.together(|editor| editor.undelete_taken(id, purged, contest.deletion.time))?;
            }
        }
        Ok(())
    }

    /// Brings back `id` as it was before the delete at `time`.
    fn undelete_taken(
        &mut self,
        id: NodeId,
        mut purged: BTreeMap<Stamp, Sealed>,
        time: i64,
    ) -> Result<()> {
        let Some(node) = self.view().rules().node(id)? else { return Ok(()) };
        let mut versions = Vec::new();
        if node.folder {
            versions.push(None);
        } else if node.life != Life::Live {
            for at in node.dropped.iter().filter(|it| it.time == time).map(|it| it.head.version) {
                let kept = self.view().rows.get(&VERSIONS, &(id, at))?.map(|row| row.sealed);
                versions.extend(purged.remove(&at).or(kept).map(|sealed| Some((at, sealed))));
            }
            // Each purged version is written again and replaces the one before, so history is first.
            if !versions.is_empty() {
                versions.splice(0..0, purged.into_iter().map(Some));
            }
        }
        let mut restores =
            versions.into_iter().map(|version| TreeOp::Restore { node: id, version });
        restores.try_for_each(|op| self.emit(Op::Tree(op)).map(drop))
    }
}

/// Two devices would each write the versions again, so it falls to the one that made the change,
/// or else to the one that deleted. Neither goes back to what it had accepted before its upgrade.
fn is_this_devices_turn(view: &View, top: NodeId, contest: &Contest) -> Result<bool> {
    let (roster, rules) = (view.roster(), view.rules());
    let is_gone = rules.node(top)?.is_some_and(|node| node.folder || node.life != Life::Live);
    if !is_gone || view.check_in_team().is_err() {
        return Ok(false);
    }
    let changer = view.state.frontier.chains.get(contest.change.chain as usize);
    for author in changer.map(|tip| tip.author).into_iter().chain([contest.deletion.author]) {
        let at_upgrade = view.rows.get(&SEEN_AT_UPGRADE, &author.device)?;
        if at_upgrade.is_some_and(|seen| !contest.is_within(&seen))
            && roster.is_current(author)
            && rules.writes(author.user, top)?
        {
            return Ok(author.device == view.device());
        }
    }
    Ok(false)
}
