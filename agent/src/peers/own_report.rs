//! Taking this device's own figures, signing them when they are news, and saving what is known of peers.

use std::{sync::Arc, time::Duration};

use packmule_bundle::{DeviceId, Signed};
use packmule_directory::{Level, View, db::Table, wall_clock};
use packmule_env::{
    task,
    time::{Instant, sleep},
};
use packmule_router::Millis;
use packmule_vault::placement::{Company, Cost};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{
    Known, Levels, Peers, Report, State, camps,
    report::{MAX_COSTS, MAX_NAMED},
};
use crate::{
    api::Result,
    state::{
        records::{Records, table},
        tasks::{blocking, lock},
    },
};

const REPORTS: Table<DeviceId, Saved> = Table::new(table::REPORTS);
const COMPANY: Table<(), Company> = Table::new(table::COMPANY);
/// The peers' state is saved this long after a change.
const SAVE_DELAY: Duration = Duration::from_secs(5);
/// And this often while a device is in reach, so that after a crash it is known until when it was.
const SAVE_IN_REACH: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
struct Saved {
    report: Option<ByteBuf>,
    heard: Option<Millis>,
    reached: Option<Millis>,
    since: Millis,
    in_reach: bool,
}

pub(super) fn load(records: &Records) -> Result<State> {
    records.read(|rows| {
        let mut state =
            State { company: rows.get(&COMPANY, &())?.unwrap_or_default(), ..State::default() };
        for row in rows.scan(&REPORTS, &())? {
            let (device, saved) = row?;
            let report = saved.report.and_then(|bytes| Signed::decode_own(&bytes).ok());
            // It was in reach until this device stopped. The time since then is not held against it.
            let (heard, reached) = match saved.in_reach {
                true => (Some(records.stopped), Some(records.clock.now())),
                false => (saved.heard, saved.reached),
            };
            let known = Known { report: report.map(Arc::new), heard, reached, since: saved.since };
            state.devices.insert(device, known);
        }
        Ok(state)
    })
}

fn save(peers: &Peers) -> Result<()> {
    let (devices, company) = {
        let state = lock(&peers.state);
        (state.devices.clone(), state.company.clone())
    };
    peers.local.records.write(true, |tx| {
        for (device, Known { report, heard, reached, since }) in devices {
            let report = report.map(|report| report.encode().into());
            let in_reach = peers.is_in_reach(device);
            tx.put(&REPORTS, &device, &Saved { report, heard, reached, since, in_reach })?;
        }
        Ok(tx.put(&COMPANY, &(), &company)?)
    })
}

/// Keeps this device's report true, until the agent stops.
pub(crate) async fn run(peers: Arc<Peers>) {
    let save = async || {
        let peers = peers.clone();
        if let Err(error) = blocking(move || save(&peers)).await {
            tracing::debug!("cannot save what is known of other devices: {error}");
        }
    };
    let saving = async {
        let mut changes = peers.changes();
        loop {
            let is_alone = peers.reach.borrow().is_empty();
            tokio::select! {
                _ = changes.changed() => sleep(SAVE_DELAY).await,
                () = sleep(SAVE_IN_REACH), if !is_alone => {}
            }
            changes.mark_unchanged();
            save().await;
        }
    };
    tokio::select! {
        () = keep_current(&peers) => {}
        () = saving => {}
        () = peers.local.tasks.stopping() => {}
    }
    save().await;
}

async fn keep_current(peers: &Arc<Peers>) {
    /// How often room and addresses are looked at. Contacts are noticed at once.
    const INTERVAL: Duration = Duration::from_secs(5);
    let (mut contacts, mut directory) = (peers.contacts.changes(), peers.local.replica.subscribe());
    let mut links = peers.local.links.changes();
    let (mut observed, mut team_changed) = (Instant::now(), true);
    loop {
        let (shared, elapsed) = (peers.clone(), observed.elapsed());
        observed = Instant::now();
        _ = task::spawn_blocking(move || measure(&shared, elapsed, team_changed)).await;
        // In a large edge, many contacts come up together, and one report serves for them all.
        sleep(Duration::from_millis(5) * peers.contacts.count() as u32).await;
        team_changed = tokio::select! {
            _ = contacts.changed() => false,
            _ = links.changed() => false,
            () = peers.remeasure.notified() => false,
            () = sleep(INTERVAL) => false,
            () = async { while !directory.next().await.team {} } => true,
        };
    }
}

fn measure(peers: &Peers, elapsed: Duration, team_changed: bool) {
    let (store, roster) = (&peers.local.store, peers.local.replica.roster());
    let stores = roster.active(peers.me).is_some_and(|device| device.role.stores());
    let free = if stores { store.room_for_fragments() } else { 0 };
    let (addresses, (battery, _)) = (peers.contacts.endpoint.addresses(), peers.power.read());
    let in_reach: Vec<_> = peers.reach.borrow().keys().copied().collect();
    let is_upgraded =
        |view: &View| Ok(view.level() > Level::FIRST && view.behind_level()?.is_empty());
    let weighs_paths = peers.local.replica.read_blocking(is_upgraded) == Ok(true);
    let cost = |id| Some((id, peers.local.links.terms(peers.contacts.get(id)?.way()).cost()));
    let mut link_costs = Vec::from_iter(peers.contacts.neighbours().into_iter().filter_map(cost));
    link_costs.retain(|(_, cost)| *cost != Cost::default());

    let camps = team_changed.then(|| camps::read(&peers.local));
    if team_changed
        && let Ok(levels) = peers.local.replica.read_blocking(Levels::read)
        && levels != *peers.levels()
    {
        peers.levels.send_replace(Arc::new(levels));
    }

    let mut state = lock(&peers.state);
    camps.into_iter().for_each(|camps| state.camps = camps);
    let paths_differ = (weighs_paths, &link_costs) != (state.weighs_paths, &state.own.link_costs);
    (state.weighs_paths, state.own.link_costs) = (weighs_paths, link_costs);
    let State { own, company, devices, beyond, .. } = &mut *state;
    company.observe(elapsed, &in_reach);
    roster.devices().filter(|device| device.retired).for_each(|device| company.forget(device.id));
    (own.free, own.held, own.addresses) = (free + *beyond, store.held.used(), addresses);
    (own.neighbours, own.companions) = (peers.contacts.neighbours(), company.companions());
    own.set_battery(battery);
    own.neighbours.truncate(MAX_NAMED);
    own.companions.truncate(MAX_NAMED);

    let known = devices.entry(peers.me).or_insert(Known::new(peers.clock.now()));
    let mut own = own.clone();
    own.link_costs.truncate(if weighs_paths { MAX_COSTS } else { 0 });
    own.level_counts.take_if(|_| !weighs_paths);
    let is_news = known.report.as_ref().is_none_or(|told| own.is_news_after(told));
    if is_news {
        // The wall clock only makes it likelier that a restored home starts above its old serials.
        let serial = known.serial().saturating_add(1).max(wall_clock().try_into().unwrap_or(0));
        known.report = Some(Arc::new(peers.local.key.sign(Report { serial, ..own })));
    }
    if is_news || team_changed || paths_differ {
        peers.publish(&mut state);
    }
}
