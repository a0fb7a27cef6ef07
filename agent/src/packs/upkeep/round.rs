//! One round of upkeep: what the vault says about each pack, carried out. All of it blocks.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
};

use packmule_bundle::{Cargo, Destination, DeviceId, FragmentId, PackId, Payload, Priority};
use packmule_directory::{Editor, Layout, Need, Receipt, Record, View, Witnesses};
use packmule_env::time::Instant;
use packmule_router::Waiting;
use packmule_vault::{
    placement::{self, Request, Team},
    repair::{self, Action, HAND_OVER_BATTERY, Source, Supply},
};

use super::{
    Schedule, Upkeep,
    deletion::{self, Deletion, Facts, Writer},
    receipts,
    repair_job::{self, RepairJob},
    unfinished,
};
use crate::{
    api::{ErrorKind, Result},
    packs::{
        courier::BundleQueue,
        custody::{
            self, Write,
            old_packs::{self, Epoch},
        },
    },
    state::{
        Local,
        pack_state::{PackState, receipt},
        policy::SendOptions,
        store::{fragment_len, plain},
        work_queue::Round,
    },
};

/// What the queue knows of each pack: fragments under way, and holders that will not take theirs.
pub(super) struct QueuedFragments(HashMap<PackId, (Vec<placement::Receipt>, Vec<DeviceId>)>);

impl QueuedFragments {
    pub(super) fn read(queue: &BundleQueue, packs: &[PackId]) -> Self {
        let of = |&pack: &PackId| {
            let (mut sending, mut refused) = (Vec::new(), Vec::from_iter(queue.lapsed(pack)));
            for (queued, bundle) in queue.of_pack(pack).filter(|(queued, _)| queued.custody) {
                if let (Cargo::Store(payload), Destination::Device(holder)) =
                    (bundle.cargo(), bundle.destination())
                {
                    sending.push(receipt(payload.fragment, holder));
                    refused.extend((queued.waiting == Waiting::Room(holder)).then_some(holder));
                }
            }
            (pack, (sending, refused))
        };
        Self(packs.iter().map(of).collect())
    }
}

/// What is left to do after a round.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) sends: Vec<(SendOptions, Cargo)>,
    pub(super) jobs: Vec<RepairJob>,
    /// Whether the log has grown.
    pub(super) wrote: bool,
}

/// A change to the log.
enum Step {
    Record(Record),
    /// Applies only if the pack's target is still the first layout.
    Publish(Option<Layout>, Layout),
    Drop(Option<Layout>, Vec<FragmentId>),
    Abandon(PackId),
    /// Any entry, to show that this device's receipts stand after what it has seen.
    Confirm,
    /// Applied only if the pack is still reclaimable. These are this device's fragments of it.
    Reclaim(PackId, Vec<FragmentId>),
}

/// The files that may go once the steps of a round are durable.
#[derive(Default)]
struct Freed {
    trimmed: Vec<FragmentId>,
    reclaimed: Vec<FragmentId>,
}

struct RoundState<'a> {
    upkeep: &'a Upkeep,
    schedule: &'a mut Schedule,
    team: &'a Team,
    steps: Vec<Step>,
    /// How each pack's write stood before the view was taken. The view has whatever an ended one wrote.
    writes: HashMap<PackId, Write>,
    awaits_news: bool,
    /// Whether this device's receipts count. A guest's only keeps custody until others have signed.
    stores: bool,
    epoch: Epoch,
    witnesses: Witnesses,
    outcome: Outcome,
}

pub(super) fn round(
    upkeep: &Upkeep,
    schedule: &mut Schedule,
    round: Round,
    queued_fragments: &QueuedFragments,
) -> Result<Outcome> {
    let team = upkeep.peers.team();
    let (steps, outcome) = Default::default();
    let writes = round.packs.iter().map(|&pack| (pack, upkeep.leases.write_of(pack))).collect();
    // Asked before the view is taken, so that the view has all that those devices have told.
    let awaits_news = unfinished::awaits_news(&upkeep.peers);
    let (epoch, witnesses) = (upkeep.holds.epoch(), Witnesses::default());
    let mut state = RoundState {
        upkeep,
        schedule,
        team: &team,
        steps,
        writes,
        awaits_news,
        stores: false,
        epoch,
        witnesses,
        outcome,
    };
    upkeep.local.replica.read_blocking(|view| {
        let Some(me) = view.roster().active(upkeep.local.device) else { return Ok(()) };
        state.stores = me.role.stores();
        state.witnesses = upkeep.local.replica.witnesses(view)?;
        for record in round.records {
            // A base station that is full has room again as soon as it has uploaded.
            let is_passing =
                matches!(record, Record::Receipt(_, Receipt::Refused)) && upkeep.cold.makes_room();
            if !is_passing && receipts::is_news(view, &record)? {
                state.steps.push(Step::Record(record));
            }
        }
        for &pack in round.packs.iter().filter(|_| me.role.places()) {
            let pack_state = PackState::read(view, pack)?;
            let restored = restore_from_trash(&upkeep.local, view, &pack_state);
            let outcome = restored
                .and_then(|()| Ok(state.stores && state.sign(view, &pack_state, &round.found)?))
                .and_then(|was_due| {
                    // New receipts put the pack on the queue again, and it is judged with them then.
                    if !was_due && state.delete(view, &pack_state)? {
                        state.repair(view, &pack_state, queued_fragments)?;
                    }
                    Ok(())
                });
            if let Err(error) = outcome {
                tracing::warn!("cannot look after pack {}: {error}", pack.short());
                state.schedule.wait(pack, mark(&pack_state));
            }
        }
        Ok(())
    })?;
    let RoundState { steps, mut outcome, .. } = state;
    if !steps.is_empty() {
        carry_out(&upkeep.local, &steps)?;
        upkeep
            .peers
            .set_room(upkeep.local.store.room_for_fragments(), upkeep.local.store.held.used());
        outcome.wrote = true;
    }
    Ok(outcome)
}

/// Writes `steps` to the log, and then clears away the files that they give up.
fn carry_out(local: &Local, steps: &[Step]) -> Result<()> {
    let store = &local.store;
    // A fragment may have been seen between its rename and the sync of its folder.
    let synced = store.held.sync().map_err(Into::into);
    let written =
        synced.and_then(|()| local.replica.edit_blocking(|editor| write(local, editor, steps)));
    let freed = match &written {
        Ok(freed) => freed,
        // A disk with no room even for a receipt must still be emptied.
        Err(error) if error.kind == ErrorKind::Full => {
            let reclaimed = steps.iter().flat_map(|step| match step {
                Step::Reclaim(_, fragments) => &fragments[..],
                _ => &[],
            });
            &Freed { reclaimed: reclaimed.copied().map(plain).collect(), ..Freed::default() }
        }
        Err(_) => &Freed::default(),
    };
    for &name in &freed.trimmed {
        crate::packs::pushed::keep_if_got(local, name);
        store.held.remove(&name)?;
    }
    freed.reclaimed.iter().try_for_each(|&name| store.trash.take(&store.held, name))?;
    if !freed.reclaimed.is_empty() {
        store.make_way(0);
    }
    written.map(drop)
}

fn write(local: &Local, editor: &mut Editor, steps: &[Step]) -> Result<Freed> {
    let mut freed = Freed::default();
    for step in steps {
        let target = |editor: &Editor, pack| {
            Ok::<_, crate::api::Error>(editor.view().whereabouts(pack)?.target().cloned())
        };
        match step {
            Step::Record(record) => editor.record(record.clone())?,
            Step::Abandon(pack) => editor.abandon(*pack)?,
            Step::Confirm => editor.confirm()?,
            Step::Reclaim(pack, fragments)
                if deletion::is_reclaimable(editor.view().need(*pack)?) =>
            {
                for &fragment in fragments {
                    editor.record(Record::Receipt(fragment, Receipt::Dropped))?;
                    freed.reclaimed.push(plain(fragment));
                }
            }
            Step::Publish(old, new) if target(editor, new.pack)? == *old => {
                editor.record(Record::Layout(new.clone()))?
            }
            Step::Drop(Some(old), surplus) => {
                let now = editor.view().whereabouts(old.pack)?;
                let own = now.held.iter().filter(|(_, by)| *by == local.device).map(|(id, _)| *id);
                // A dispute may be false, so nothing is deleted on a count that it has changed.
                if now.disputed.is_empty()
                    && let Some(files) =
                        deletion::trim(old, now.target(), surplus, &Vec::from_iter(own))
                {
                    for &fragment in surplus {
                        editor.record(Record::Receipt(fragment, Receipt::Dropped))?;
                    }
                    freed.trimmed.extend(files);
                }
            }
            Step::Publish(..) | Step::Drop(..) | Step::Reclaim(..) => {}
        }
    }
    Ok(freed)
}

/// Puts what the trash has of a pack back, if a version needs it. It is then checked and signed for
/// like any fragment that is found on the disk.
fn restore_from_trash(local: &Local, view: &View, pack_state: &PackState) -> Result<()> {
    let store = &local.store;
    if store.trash.used() == 0 || !matches!(view.need(pack_state.pack)?, Need::Used(_)) {
        return Ok(());
    }
    let is_fragment = |name: FragmentId| pack_state.hash(name).is_some();
    for name in pack_state.file_names() {
        let shelf = if is_fragment(name) { &store.held } else { &store.custody };
        if store.trash.restore(name, shelf)? && is_fragment(name) {
            tracing::info!("fragment {name} is needed again, and is back from the trash");
            local.work_queue.add_found(name);
        }
    }
    Ok(())
}

fn mark(pack_state: &PackState) -> u64 {
    let (pack, mut hasher) = (pack_state.as_pack(), DefaultHasher::new());
    (pack.layouts, pack.receipts).hash(&mut hasher);
    hasher.finish()
}

impl RoundState<'_> {
    /// Signs for what has come and gone, or leaves that to gather. Says whether there was any.
    fn sign(
        &mut self,
        view: &View,
        pack_state: &PackState,
        found: &BTreeMap<FragmentId, bool>,
    ) -> Result<bool> {
        let (upkeep, batcher) = (self.upkeep, &mut self.schedule.batcher);
        let due = receipts::due(&upkeep.local, view, pack_state, found, batcher)?;
        let fresh = found.iter().filter(|&(id, &checked)| id.pack == pack_state.pack && checked);
        let fresh: Vec<_> = fresh.map(|(&id, _)| id).collect();
        if batcher.admits(pack_state.pack) && !fresh.is_empty() {
            let mid_write = view.need(pack_state.pack)? == Need::Unclaimed;
            // A fragment that arrived before its layout waits too, which usually saves checking it
            // again.
            if mid_write || upkeep.local.store.is_receiving() {
                fresh.into_iter().for_each(|id| batcher.add(id, mid_write, Instant::now()));
            }
        }
        let waits = |record: &Record| matches!(record, Record::Receipt(id, Receipt::Held) if batcher.contains(*id));
        let was_due = !due.is_empty();
        let (me, reuses) = (upkeep.local.device, pack_state.whereabouts.reuses(None));
        if pack_state.signed_by(me).next().is_some() && !self.witnesses.has_seen(me, &reuses) {
            self.steps.push(Step::Confirm);
        }
        self.steps.extend(due.into_iter().filter(|record| !waits(record)).map(Step::Record));
        Ok(was_due)
    }

    /// Deletes what may go of a pack, and says whether the pack is to be kept in repair.
    fn delete(&mut self, view: &View, pack_state: &PackState) -> Result<bool> {
        let (Upkeep { local, leases, .. }, pack) = (self.upkeep, pack_state.pack);
        // A write that began or ended since the view was taken counts as still under way.
        let write = Some(leases.write_of(pack)).filter(|now| self.writes.get(&pack) == Some(now));
        let need = view.need(pack)?;
        let awaits_holders = matches!(need, Need::Used(_))
            && old_packs::awaits_holders(local, view, self.team, &self.witnesses, pack_state)?;
        // A chmod, a move or an undelete brings no bytes, but a copy of the pack may be here.
        let is_kept = awaits_holders && local.store.take_back_into_custody(pack);
        if is_kept && self.schedule.unconfirmed.len() < super::MAX_WAITING {
            self.schedule.unconfirmed.insert(pack);
        }
        let facts = Facts {
            need,
            awaits_holders,
            writer: match pack_state.whereabouts.layouts.first() {
                None if !custody::is_loose(local, pack_state) => Writer::Unknown,
                Some((writer, _)) if *writer != local.device => Writer::Other,
                _ => Writer::Me(write.unwrap_or(Write::UnderWay)),
            },
            ends_custody: pack_state.health(self.team).ends_custody,
            is_being_repaired: self.schedule.busy.contains(&pack),
            awaits_news: self.awaits_news,
        };
        let deletion = deletion::decide(facts);
        if facts.need != Need::Unclaimed || deletion == Deletion::Discard {
            leases.forget(pack);
        }
        match deletion {
            Deletion::Keep => return Ok(true),
            Deletion::EndCustody => {
                let end =
                    |free: Vec<_>| free.iter().try_for_each(|_| end_custody(local, pack_state));
                if !self.upkeep.holds.give_up(self.epoch, [pack], end)? {
                    local.work_queue.add(pack);
                }
                return Ok(true);
            }
            Deletion::Wait => {
                self.schedule.wait(pack, mark(pack_state));
                return Ok(false);
            }
            Deletion::Leave => {}
            // The sweep clears away the rest, since it also finds the files that no layout names.
            Deletion::Reclaim => {
                let signed: Vec<_> = pack_state.signed_by(local.device).collect();
                self.steps.extend((!signed.is_empty()).then_some(Step::Reclaim(pack, signed)));
            }
            Deletion::Abandon => self.steps.push(Step::Abandon(pack)),
            Deletion::Discard => {
                discard(local, pack_state)?;
                self.steps.push(Step::Abandon(pack));
            }
        }
        self.schedule.waiting.remove(&pack);
        Ok(false)
    }

    /// Does what the vault says that this device should do for a pack.
    fn repair(
        &mut self,
        view: &View,
        pack_state: &PackState,
        queued_fragments: &QueuedFragments,
    ) -> Result<()> {
        let (upkeep, pack, whereabouts) = (self.upkeep, pack_state.pack, &pack_state.whereabouts);
        let (me, mark) = (upkeep.local.device, mark(pack_state));
        let waited = self.schedule.waited(pack, mark);
        if whereabouts.layouts.is_empty() {
            self.place_loose(pack_state);
            return Ok(());
        }

        let none = Default::default();
        let (sending, refused) = queued_fragments.0.get(&pack).unwrap_or(&none);
        let mut refused = refused.clone();
        refused.extend((!self.stores).then_some(me));
        // A full device counts refusals only if it has the pack, since publishing a new layout
        // means supplying it, which takes room.
        let is_full = whereabouts.refused.iter().any(|(_, device)| *device == me);
        if !is_full || upkeep.local.store.has_pack(pack) {
            refused.extend(whereabouts.refused.iter().map(|(_, device)| device));
        }
        let mine: Vec<_> = pack_state.signed_by(me).collect();
        let has_surplus =
            whereabouts.held.len() > pack_state.target().map_or(0, placement::Layout::n);
        let seen = if has_surplus { view.seen_target(whereabouts)? } else { Vec::new() };
        let mut local = repair::Local::default();
        (local.has_pack, local.publisher) = (
            upkeep.local.store.has_pack(pack) || whereabouts.stations.contains(&me),
            pack_state.publisher(),
        );
        (local.seen_target, local.sending, local.refused) = (&seen, sending, &refused);
        // There may be room again since the sweep began.
        if self.schedule.excess > 0 && upkeep.local.store.excess() == 0 {
            self.schedule.excess = 0;
        }
        (local.short_of_space, local.waited) =
            (self.schedule.excess > 0 && !mine.is_empty(), waited);
        let bytes: usize = mine.iter().copied().map(fragment_len).sum();
        self.schedule.excess = self.schedule.excess.saturating_sub(bytes as u64);

        let action = repair::decide(self.team, &pack_state.as_pack(), &local);
        if action == Action::Nothing {
            self.schedule.waiting.remove(&pack);
        } else {
            self.schedule.wait(pack, mark);
        }
        let old = whereabouts.target().cloned();
        match action {
            Action::Nothing | Action::Wait => {}
            Action::Publish(layout, reason) => {
                tracing::debug!("pack {} gets a new layout: {reason:?}", pack.short());
                match repair_job::with_known_hashes(pack_state, &layout) {
                    Some(new) => self.steps.push(Step::Publish(old, new)),
                    None => self.outcome.jobs.push(RepairJob::Recode { pack, old, layout }),
                }
            }
            Action::Supply(supplies) => self.supply(pack_state, supplies)?,
            // A receipt, unlike an empty entry, has the other holders look at the pack again.
            Action::Confirm => self
                .steps
                .extend(mine.first().map(|&id| Step::Record(Record::Receipt(id, Receipt::Held)))),
            Action::Drop(surplus) => {
                self.steps.push(Step::Drop(
                    old,
                    surplus.into_iter().map(|id| pack_state.fragment(id)).collect(),
                ));
            }
        }
        Ok(())
    }

    /// Gives a loose pack its first layout, unless its write may still move its versions elsewhere.
    fn place_loose(&mut self, pack_state: &PackState) {
        let pack = pack_state.pack;
        if self.writes.get(&pack) != Some(&Write::UnderWay) {
            let request = Request::for_pack(pack, pack.size() as u64, pack_state.storage.policy);
            let layout = placement::plan(self.team, &request).layout;
            self.outcome.jobs.push(RepairJob::Recode { pack, old: None, layout });
            self.schedule.wait(pack, mark(pack_state));
        }
    }

    fn supply(&mut self, pack_state: &PackState, mut supplies: Vec<Supply>) -> Result<()> {
        let (upkeep, me) = (self.upkeep, self.team.device(self.team.me()));
        let going_flat = me.is_some_and(|me| me.battery.is_below(HAND_OVER_BATTERY));
        let is_margin =
            pack_state.health(self.team).tolerates > 0 && pack_state.whereabouts.layouts.len() > 1;
        let priority = match pack_state.storage.priority {
            asked if going_flat => asked.max(Priority::Normal),
            _ if is_margin => Priority::Bulk,
            asked => asked,
        };
        supplies.retain(|supply| self.stores || supply.fragment.device != upkeep.local.device);
        // Peers can be sent theirs while this device writes its own.
        supplies.sort_by_key(|supply| supply.fragment.device == upkeep.local.device);
        let mut out_of_reach = Vec::new();
        for Supply { fragment: wanted, source } in supplies {
            let fragment = pack_state.fragment(wanted);
            let Some(hash) = pack_state.hash(fragment) else { continue };
            let payload = Payload { fragment, hash, len: fragment_len(fragment) as u32 };
            let options = (Destination::Device(wanted.device), priority, pack_state.storage.ttl);
            // A base station may have it only in its bucket.
            let is_here = (matches!(source, Source::Pack)
                || source == Source::Holder(upkeep.local.device))
                && upkeep.local.store.source(fragment).is_some();
            if is_here && wanted.device != upkeep.local.device {
                self.outcome.sends.push((options, Cargo::Store(payload)));
            } else if is_here {
                repair_job::keep_own(upkeep, payload)?;
            } else {
                out_of_reach.push((options, payload));
            }
        }
        if !out_of_reach.is_empty() {
            self.outcome
                .jobs
                .push(RepairJob::Supply { pack: pack_state.pack, fragments: out_of_reach });
        }
        Ok(())
    }
}

/// Ends custody of a pack whose holders have all signed. It stays as cache if there is room.
fn end_custody(local: &Local, pack_state: &PackState) -> Result<()> {
    let (store, whole) = (&local.store, FragmentId::whole(pack_state.pack));
    if store.custody.contains(&whole) {
        store.demote(&store.custody, pack_state.pack)?;
        store.make_way(0);
    }
    if store.damaged.used() > 0 {
        for name in pack_state.file_names() {
            store.damaged.remove(&name)?;
        }
    }
    Ok(())
}

/// Frees this device's disk of a pack whose write has failed.
fn discard(local: &Local, pack_state: &PackState) -> Result<()> {
    for name in pack_state.file_names() {
        local.store.shelves().iter().try_for_each(|shelf| shelf.remove(&name).map(drop))?;
    }
    local.work_queue.add(pack_state.pack);
    Ok(())
}
