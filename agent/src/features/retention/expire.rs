//! One pass over the tree. It notes which versions have become history, and purges those whose
//! retention has ended.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    time::Duration,
};

use packmule_bundle::{FragmentId, PackId};
use packmule_directory::{Former, Keep, Need, NodeId, View, Witnesses, db::Table};
use packmule_env::time::Instant;
use packmule_router::Millis;
use packmule_vault::placement::{State, Team};

use crate::{
    api::Result,
    peers::Peers,
    state::{Local, pack_state::PackState, records::table},
};

type Mark = (NodeId, [u8; 8]);

/// When this device first saw each former version or rnode. If this table is lost, every retention
/// starts again.
const SINCE: Table<Mark, Millis> = Table::new(table::FORMER);
const PAGE: usize = 4096;

/// Says how long it is until the next thing is due. This blocks.
pub(super) fn pass(peers: &Peers) -> Result<Option<Duration>> {
    let (mut after, mut soonest, team) = (None, None::<Duration>, peers.team());
    let mut doubts = None::<(Instant, HashSet<u64>)>;
    while !peers.local.tasks.is_stopping() {
        let (formers, last) =
            peers.local.replica.read_blocking(|view| Ok(view.formers(after, PAGE)?))?;
        let listed = Instant::now();
        let (mut due, ages) = (Vec::new(), ages(&peers.local, &formers, after, last)?);
        for (former, age) in formers.into_iter().zip(ages) {
            let Keep::For(keep) = former.keep else { continue };
            let left = keep.saturating_sub(age);
            if !former.waits {
                soonest = Some(soonest.map_or(left, |soonest| soonest.min(left)));
                due.extend(left.is_zero().then_some((former, age)));
            }
        }
        let due = peers.local.replica.read_blocking(|view| {
            let (local, witnesses) = (&*peers.local, peers.local.replica.witnesses(view)?);
            let (mut states, mut ready) =
                (States { view, team: &team, local, witnesses, known: HashMap::new() }, Vec::new());
            for (former, age) in due {
                // The entry that put a version in doubt may be the one that made this one history.
                let (_, in_doubt) =
                    match doubts.take().filter(|(at, _)| *at >= listed || age > at.elapsed()) {
                        Some(known) => doubts.insert(known),
                        None => doubts.insert((listed, states.sizes_in_doubt()?)),
                    };
                let may_be_wanted =
                    view.size_of(&former)?.is_some_and(|size| in_doubt.contains(&size));
                ready.extend((!may_be_wanted && states.is_succeeded(&former)?).then_some(former));
            }
            Ok(ready)
        })?;
        for some in due.chunks(PAGE) {
            peers.local.replica.edit_blocking(|editor| Ok(editor.expire(some)?))?;
        }
        after = last;
        if after.is_none() {
            break;
        }
    }
    Ok(soonest)
}

/// How long this device has known each of `formers`. They are all the former versions of the rnodes
/// after `after` and up to `last`, so any other mark in that range is stale and is removed.
fn ages(
    local: &Local,
    formers: &[Former],
    after: Option<NodeId>,
    last: Option<NodeId>,
) -> Result<Vec<Duration>> {
    let (records, mut known) = (&local.records, BTreeMap::new());
    records.read(|rows| {
        for row in rows.scan_from(&SINCE, &(), &after.unwrap_or(NodeId::from_bytes([0; 16])))? {
            let (mark, since) = row?;
            if last.is_some_and(|last| mark.0 > last) {
                break;
            }
            known.extend((Some(mark.0) != after).then_some((mark, since)));
        }
        Ok(())
    })?;
    let (now, mut new) = (records.clock.now(), Vec::new());
    let age = |former: &Former| {
        let mark = (former.node, former.mark);
        let since = known.remove(&mark).unwrap_or_else(|| {
            new.push(mark);
            now
        });
        Duration::from_millis(now.saturating_sub(since))
    };
    let ages: Vec<_> = formers.iter().map(age).collect();
    if !new.is_empty() || !known.is_empty() {
        let written = records.write(true, |tx| {
            known.keys().try_for_each(|stale| tx.remove(&SINCE, stale))?;
            Ok(new.iter().try_for_each(|mark| tx.put(&SINCE, mark, &now))?)
        });
        // A failure is ignored, so that versions still expire when the disk is full.
        written.unwrap_or_else(|error| tracing::debug!("cannot note new history: {error}"));
    }
    Ok(ages)
}

struct States<'a> {
    view: &'a View<'a>,
    team: &'a Team,
    local: &'a Local,
    witnesses: Witnesses,
    known: HashMap<PackId, PackSafety>,
}

#[derive(Clone, Copy)]
struct PackSafety {
    /// By all its receipts.
    at_best: State,
    /// By the receipts that are confirmed, or `None` if the pack may be unreadable.
    at_least: Option<State>,
}

impl States<'_> {
    /// Whether what is current can be read, and is as safe as `former`. Otherwise a version that
    /// never left its device, or whose pack is gone, could cost the team its last good one.
    fn is_succeeded(&mut self, former: &Former) -> Result<bool> {
        let (old_packs, current) = self.view.succession(former)?;
        let mut new = Some(State::Safe);
        for (pack, _) in current.iter().flat_map(|version| &version.packs) {
            new = new.min(self.safety(*pack)?.at_least);
        }
        let mut old = if old_packs.is_empty() { State::LocalOnly } else { State::Safe };
        for pack in old_packs {
            old = old.min(self.safety(pack)?.at_best);
        }
        Ok(new >= Some(old))
    }

    /// The sizes of the versions that build on a pack which may be gone. Any version of such a size
    /// may be the last place that has their content.
    fn sizes_in_doubt(&self) -> Result<HashSet<u64>> {
        let (view, mut packs, mut sizes) = (self.view, HashSet::new(), HashSet::new());
        view.each_reused_pack(|pack| -> Result<()> {
            if matches!(view.need(pack)?, Need::Used(_)) && self.judge(pack)?.at_least.is_none() {
                packs.insert(pack);
            }
            Ok(())
        })?;
        if !packs.is_empty() {
            view.each_version_in(|pack| packs.contains(&pack), |it| _ = sizes.insert(it.size))?;
        }
        Ok(sizes)
    }

    fn safety(&mut self, pack: PackId) -> Result<PackSafety> {
        if let Some(known) = self.known.get(&pack) {
            return Ok(*known);
        }
        let safety = self.judge(pack)?;
        Ok(*self.known.entry(pack).or_insert(safety))
    }

    fn judge(&self, pack: PackId) -> Result<PackSafety> {
        let pack_state = PackState::read(self.view, pack)?;
        let reuses = pack_state.whereabouts.reuses(None);
        let confirmed = pack_state.health_since(self.team, &self.witnesses, &reuses);
        let is_readable =
            confirmed.readable || self.local.store.custody.contains(&FragmentId::whole(pack));
        Ok(PackSafety {
            at_best: pack_state.health(self.team).state,
            at_least: is_readable.then_some(confirmed.state),
        })
    }
}
