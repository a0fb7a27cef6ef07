//! One round of upkeep: what the vault says about each pack, carried out. All of it blocks.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
    time::{Duration, Instant},
};

use packmule_bundle::{Cargo, Destination, DeviceId, FragmentId, PackId, Payload, Priority};
use packmule_directory::{Editor, Layout, Need, Receipt, Record, View};
use packmule_router::Waiting;
use packmule_vault::{
    placement::{self, Team},
    repair::{self, Action, HAND_OVER_BATTERY, Local, Source, Supply},
};

use super::{
    Upkeep,
    orphans::{self, Verdict},
    receipts,
    repair_job::{self, Errand},
};
use crate::{
    api::Result,
    daemon::Services,
    packs::courier::Desk,
    state::{
        pack_state::{Ledger, receipt},
        store::{fragment_len, plain},
        work_queue::Round,
    },
};

/// What the queue knows of each pack: fragments under way, and holders that will not take theirs.
pub(super) struct Queue(HashMap<PackId, (Vec<placement::Receipt>, Vec<DeviceId>)>);

impl Queue {
    pub(super) fn read(desk: &Desk, packs: &[PackId]) -> Self {
        let of = |&pack: &PackId| {
            let (mut sending, mut refused) = (Vec::new(), Vec::from_iter(desk.lapsed(pack)));
            for (queued, bundle) in desk.of_pack(pack).filter(|(queued, _)| queued.custody) {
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

/// Where a bundle goes, how soon, and for how long it tries.
pub(super) type Journey = (Destination, Priority, Duration);

/// What is left to do after a round.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) sends: Vec<(Journey, Cargo)>,
    pub(super) errands: Vec<Errand>,
    /// Whether the log has grown.
    pub(super) wrote: bool,
}

/// A change to the log.
enum Step {
    Record(Record),
    /// Holds only while the pack's target is the one given.
    Publish(Option<Layout>, Layout),
    Drop(Option<Layout>, Vec<FragmentId>),
    Abandon(PackId),
}

struct Tending<'a> {
    services: &'a Services,
    upkeep: &'a mut Upkeep,
    team: &'a Team,
    steps: Vec<Step>,
    /// This device's packs that no version uses and no write holds, each with its mark.
    orphans: Vec<(PackId, u64)>,
    outcome: Outcome,
}

pub(super) fn round(
    services: &Services,
    upkeep: &mut Upkeep,
    round: Round,
    queue: &Queue,
) -> Result<Outcome> {
    let team = services.census.team();
    let (steps, orphans, outcome) = Default::default();
    let mut tending = Tending { services, upkeep, team: &team, steps, orphans, outcome };
    services.replica.read_blocking(|view| {
        let Some(me) = view.roster().active(services.device) else { return Ok(()) };
        for record in round.records {
            // A base station that is full has room again as soon as it has uploaded.
            let is_passing = matches!(record, Record::Receipt(_, Receipt::Refused))
                && crate::features::station::is_draining(services);
            if !is_passing && receipts::is_news(view, &record)? {
                tending.steps.push(Step::Record(record));
            }
        }
        for &pack in round.packs.iter().filter(|_| me.role.stores()) {
            let ledger = Ledger::read(view, pack)?;
            let tended = tending.sign(view, &ledger, &round.found).and_then(|was_due| {
                // The new receipts bring the pack back, to be judged on the truth.
                if was_due { Ok(()) } else { tending.pack(view, &ledger, queue) }
            });
            if let Err(error) = tended {
                tracing::warn!("cannot look after pack {}: {error}", pack.short());
                tending.upkeep.wait(pack, mark(&ledger));
            }
        }
        Ok(())
    })?;
    let Tending { mut steps, orphans, mut outcome, .. } = tending;
    // A version may have been written since that view was taken.
    for (pack, mark) in orphans {
        match orphans::judge(services, pack) {
            Ok(Verdict::Abandon) => {
                upkeep.waiting.remove(&pack);
                steps.push(Step::Abandon(pack));
            }
            Ok(Verdict::Claimed) => services.agenda.add(pack),
            Ok(Verdict::TooEarly) => upkeep.wait(pack, mark),
            Err(error) => {
                tracing::warn!("cannot look after pack {}: {error}", pack.short());
                upkeep.wait(pack, mark);
            }
        }
    }
    if !steps.is_empty() {
        // A fragment may have been seen between its rename and the sync of its folder.
        services.store.held.sync()?;
        let dropped = services.replica.edit_blocking(|editor| write(services, editor, steps))?;
        for name in dropped {
            crate::packs::pushed::keep_if_got(services, name);
            services.store.held.remove(&name)?;
        }
        services.census.set_room(services.store.room_for_others(), services.store.held.used());
        outcome.wrote = true;
    }
    Ok(outcome)
}

/// Writes `steps`, and gives the files that may be deleted once they are durable.
fn write(services: &Services, editor: &mut Editor, steps: Vec<Step>) -> Result<Vec<FragmentId>> {
    let mut dropped = Vec::new();
    for step in steps {
        let target = |editor: &Editor, pack| {
            Ok::<_, crate::api::Error>(editor.view().whereabouts(pack)?.target().cloned())
        };
        match step {
            Step::Record(record) => editor.record(record)?,
            Step::Abandon(pack) => editor.abandon(pack)?,
            Step::Publish(old, new) if target(editor, new.pack)? == old => {
                editor.record(Record::Layout(new))?
            }
            // A newer target may count on these, and this device may have vouched for it since.
            Step::Drop(Some(old), fragments)
                if target(editor, old.pack)?.as_ref() == Some(&old) =>
            {
                for &fragment in &fragments {
                    editor.record(Record::Receipt(fragment, Receipt::Dropped))?;
                }
                let held = editor.view().whereabouts(old.pack)?.held;
                let is_kept =
                    |name| held.iter().any(|&(id, by)| by == services.device && plain(id) == name);
                dropped.extend(fragments.into_iter().map(plain).filter(|&name| !is_kept(name)));
            }
            Step::Publish(..) | Step::Drop(..) => {}
        }
    }
    Ok(dropped)
}

fn mark(ledger: &Ledger) -> u64 {
    let (pack, mut hasher) = (ledger.as_pack(), DefaultHasher::new());
    (pack.layouts, pack.receipts).hash(&mut hasher);
    hasher.finish()
}

impl Tending<'_> {
    /// Signs for what has come and gone, or leaves that to gather. Says whether there was any.
    fn sign(
        &mut self,
        view: &View,
        ledger: &Ledger,
        found: &BTreeMap<FragmentId, bool>,
    ) -> Result<bool> {
        let (services, gathering) = (self.services, &mut self.upkeep.gathering);
        let due = receipts::due(services, view, ledger, found, gathering)?;
        let fresh = found.iter().filter(|&(id, &checked)| id.pack == ledger.pack && checked);
        let fresh: Vec<_> = fresh.map(|(&id, _)| id).collect();
        if gathering.admits(ledger.pack) && !fresh.is_empty() {
            let mid_write = view.need(ledger.pack)? == Need::Unclaimed;
            // One that is ahead of its layout waits too, which mostly spares it a second check.
            if mid_write || services.store.is_receiving() {
                fresh.into_iter().for_each(|id| gathering.add(id, mid_write, Instant::now()));
            }
        }
        let waits = |record: &Record| matches!(record, Record::Receipt(id, Receipt::Held) if gathering.contains(*id));
        let was_due = !due.is_empty();
        self.steps.extend(due.into_iter().filter(|record| !waits(record)).map(Step::Record));
        Ok(was_due)
    }

    fn pack(&mut self, view: &View, ledger: &Ledger, queue: &Queue) -> Result<()> {
        let (services, pack, whereabouts) = (self.services, ledger.pack, &ledger.whereabouts);
        let (me, mark) = (services.device, mark(ledger));
        let waited = self.upkeep.waited(pack, mark);
        let need = view.need(pack)?;
        if need != Need::Unclaimed {
            services.leases.take_ended(pack);
        }
        // With no layout, the log is being fetched again, and the pack is left as it is.
        let writer = whereabouts.layouts.first().map(|(writer, _)| *writer);
        if need == Need::Unclaimed && writer == Some(me) && !services.leases.covers(pack) {
            self.orphans.push((pack, mark));
            return Ok(());
        } else if writer.is_none() || matches!(need, Need::Released | Need::Reclaimable) {
            self.upkeep.waiting.remove(&pack);
            return Ok(());
        }
        if self.upkeep.busy.contains(&pack) {
            self.upkeep.wait(pack, mark);
            return Ok(());
        }
        if ledger.health(self.team).ends_custody {
            release(services, ledger)?;
        }

        let none = Default::default();
        let (sending, refused) = queue.0.get(&pack).unwrap_or(&none);
        let mut refused = refused.clone();
        // Whoever publishes a layout is the first to supply it, which takes room.
        let is_full = whereabouts.refused.iter().any(|(_, device)| *device == me);
        if !is_full || services.store.has_pack(pack) {
            refused.extend(whereabouts.refused.iter().map(|(_, device)| device));
        }
        let mine: Vec<_> =
            whereabouts.held.iter().filter(|(_, by)| *by == me).map(|(id, _)| *id).collect();
        let has_surplus = whereabouts.held.len() > ledger.target().map_or(0, placement::Layout::n);
        let seen = if has_surplus { view.seen_target(whereabouts)? } else { Vec::new() };
        let mut local = Local::default();
        (local.has_pack, local.publisher) = (
            services.store.has_pack(pack) || whereabouts.stations.contains(&me),
            ledger.publisher(),
        );
        (local.seen_target, local.sending, local.refused) = (&seen, sending, &refused);
        (local.short_of_space, local.waited) = (self.upkeep.excess > 0 && !mine.is_empty(), waited);
        let bytes: usize = mine.iter().copied().map(fragment_len).sum();
        self.upkeep.excess = self.upkeep.excess.saturating_sub(bytes as u64);

        let action = repair::decide(self.team, &ledger.as_pack(), &local);
        if action == Action::Nothing {
            self.upkeep.waiting.remove(&pack);
        } else {
            self.upkeep.wait(pack, mark);
        }
        let old = whereabouts.target().cloned();
        match action {
            Action::Nothing | Action::Wait => {}
            Action::Publish(layout, reason) => {
                tracing::debug!("pack {} gets a new layout: {reason:?}", pack.short());
                match repair_job::with_known_hashes(ledger, &layout) {
                    Some(new) => self.steps.push(Step::Publish(old, new)),
                    None => self.outcome.errands.push(Errand::Recode { pack, old, layout }),
                }
            }
            Action::Supply(supplies) => self.supply(ledger, supplies)?,
            Action::Confirm => {
                self.steps.extend(
                    mine.first().map(|&id| Step::Record(Record::Receipt(id, Receipt::Held))),
                );
            }
            Action::Drop(surplus) => {
                self.steps.push(Step::Drop(
                    old,
                    surplus.into_iter().map(|id| ledger.fragment(id)).collect(),
                ));
            }
        }
        Ok(())
    }

    fn supply(&mut self, ledger: &Ledger, mut supplies: Vec<Supply>) -> Result<()> {
        let (services, me) = (self.services, self.team.device(self.team.me()));
        let going_flat = me.is_some_and(|me| me.battery.is_below(HAND_OVER_BATTERY));
        let is_margin =
            ledger.health(self.team).tolerates > 0 && ledger.whereabouts.layouts.len() > 1;
        let priority = if is_margin && !going_flat { Priority::Bulk } else { Priority::Normal };
        // Peers can be sent theirs while this device writes its own.
        supplies.sort_by_key(|supply| supply.fragment.device == services.device);
        let mut afar = Vec::new();
        for Supply { fragment: wanted, source } in supplies {
            let fragment = ledger.fragment(wanted);
            let Some(hash) = ledger.hash(fragment) else { continue };
            let payload = Payload { fragment, hash, len: fragment_len(fragment) as u32 };
            let journey = (Destination::Device(wanted.device), priority, ledger.terms.ttl);
            // A base station may have it only in its bucket.
            let is_here = (matches!(source, Source::Pack)
                || source == Source::Holder(services.device))
                && services.store.source(fragment).is_some();
            if is_here && wanted.device != services.device {
                self.outcome.sends.push((journey, Cargo::Store(payload)));
            } else if is_here {
                repair_job::keep_own(services, payload)?;
            } else {
                afar.push((journey, payload));
            }
        }
        if !afar.is_empty() {
            self.outcome.errands.push(Errand::Supply { pack: ledger.pack, fragments: afar });
        }
        Ok(())
    }
}

/// Ends custody of a pack whose holders have all signed. It stays as cache if there is room.
fn release(services: &Services, ledger: &Ledger) -> Result<()> {
    let (store, whole) = (&services.store, FragmentId::whole(ledger.pack));
    if store.custody.contains(&whole) {
        store.demote(&store.custody, ledger.pack)?;
        store.make_way(0);
    }
    if store.damaged.used() > 0 {
        let named = ledger.whereabouts.layouts.iter().flat_map(|(_, layout)| layout.assignments());
        for name in named.map(|(id, ..)| plain(id)).chain([whole]) {
            store.damaged.remove(&name)?;
        }
    }
    Ok(())
}
