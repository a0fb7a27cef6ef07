//! One pass over the tree. It notes which versions have become history, and purges those whose
//! retention has ended.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use packmule_bundle::PackId;
use packmule_directory::{Former, Keep, NodeId, View, db::Table};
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
    while !peers.local.tasks.is_stopping() {
        let (formers, last) =
            peers.local.replica.read_blocking(|view| Ok(view.formers(after, PAGE)?))?;
        let (mut due, ages) = (Vec::new(), ages(&peers.local, &formers, after, last)?);
        for (former, age) in formers.into_iter().zip(ages) {
            let Keep::For(keep) = former.keep else { continue };
            let left = keep.saturating_sub(age);
            if !former.waits {
                soonest = Some(soonest.map_or(left, |soonest| soonest.min(left)));
                due.extend(left.is_zero().then_some(former));
            }
        }
        let due = peers.local.replica.read_blocking(|view| {
            let (mut states, mut ready) =
                (States { view, team: &team, known: HashMap::new() }, Vec::new());
            for former in due {
                ready.extend(states.is_succeeded(&former)?.then_some(former));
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
    known: HashMap<PackId, State>,
}

impl States<'_> {
    /// Whether the version that replaced `former` is at least as safe. Otherwise a new version that
    /// never left its device could cost the team its last safe one.
    fn is_succeeded(&mut self, former: &Former) -> Result<bool> {
        let (old, current) = self.view.succession(former)?;
        let new =
            self.weakest(current.iter().flat_map(|version| &version.packs).map(|(pack, _)| *pack))?;
        Ok(new == State::Safe || old.is_empty() || new >= self.weakest(old.into_iter())?)
    }

    fn weakest(&mut self, mut packs: impl Iterator<Item = PackId>) -> Result<State> {
        packs.try_fold(State::Safe, |weakest, pack| {
            let state = match self.known.get(&pack) {
                Some(state) => *state,
                None => PackState::read(self.view, pack)?.health(self.team).state,
            };
            self.known.insert(pack, state);
            Ok(weakest.min(state))
        })
    }
}
