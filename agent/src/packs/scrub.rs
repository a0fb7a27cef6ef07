//! Reading stored fragments back, to find damage while it can still be mended.
//!
//! What fails is only set aside here. Upkeep then signs that it is gone, and has it made again.

use std::{sync::Arc, time::Duration};

use packmule_bundle::{FragmentId, PackId};
use packmule_directory::{Need, View, db::Table};
use packmule_env::time::{Instant, sleep, timeout};
use packmule_router::Millis;
use packmule_vault::{Stored, caching::has_battery_to_spare};

use crate::{
    Config,
    api::{Error, ErrorKind, Result, Verified},
    peers::Peers,
    state::{
        Local,
        clock::millis,
        pack_state::PackState,
        records::table,
        store::{fragment_len, is_sound, plain},
        tasks::blocking,
    },
};

const DEFAULT_PERIOD: Duration = Duration::from_secs(7 * 86_400);
/// Bytes a second: little enough for an SD card to serve everything else meanwhile.
const DEFAULT_RATE: u64 = 4 << 20;
/// The next slice, and when it is due. A slice is the packs whose ids start with one byte.
const PROGRESS: Table<(), (u8, Millis)> = Table::new(table::SCRUB);
/// Packs that one `verify` waits to see mended. Upkeep mends all of them either way.
const MAX_WATCHED: usize = 10_000;
/// How long `verify` waits for upkeep to catch up, which a busy one may never do.
const WITHDRAWING: Duration = Duration::from_secs(10);

/// The time in which everything is read once.
pub(super) fn period(config: &Config) -> Duration {
    config.scrub_every.unwrap_or(DEFAULT_PERIOD)
}

/// The pause that keeps the reading of `len` bytes to the set rate.
pub(super) fn pause_after(config: &Config, len: usize) -> Duration {
    Duration::from_secs_f64(len as f64 / config.scrub_rate.unwrap_or(DEFAULT_RATE).max(1) as f64)
}

/// Goes through everything once in each period, a slice at a time, until the agent stops.
pub(crate) async fn run(peers: Arc<Peers>) {
    let (config, records) = (&peers.local.config, peers.local.records.clone());
    let pause = period(config) / 256;
    let clock = records.clock.clone();
    let saved = blocking(move || records.read(|rows| Ok(rows.get(&PROGRESS, &())?))).await;
    // With no saved progress it starts at a random slice, so that a device with short uptimes still
    // covers them all.
    let fresh = (packmule_bundle::random::<1>()[0], clock.now().saturating_add(millis(pause) / 8));
    let (mut slice, mut due) = saved.ok().flatten().unwrap_or(fresh);
    loop {
        sleep(Duration::from_millis(due.saturating_sub(clock.now())).min(pause)).await;
        due = clock.now().saturating_add(millis(pause));
        let team = peers.team();
        if !team.device(team.me()).is_some_and(has_battery_to_spare) {
            continue;
        }
        let mut found = Findings::default();
        if let Err(error) = check(&peers.local, slice, true, &mut found).await {
            tracing::warn!("cannot scrub: {error}");
        }
        slice = slice.wrapping_add(1);
        if found.report.checked > 0 {
            _ = peers.local.records.save(&PROGRESS, (slice, due)).await;
        }
    }
}

#[derive(Default)]
struct Findings {
    report: Verified,
    /// The pack of each fragment that was damaged or missing.
    packs: Vec<PackId>,
}

impl Findings {
    fn note(&mut self, local: &Local, pack: PackId) {
        local.work_queue.add(pack);
        self.packs.extend((self.packs.len() < MAX_WATCHED).then_some(pack));
    }
}

/// Checks everything now, at full speed, and waits up to `wait` for what was wrong to be mended.
pub(crate) async fn verify(peers: &Arc<Peers>, wait: Duration) -> Result<Verified> {
    let replica = peers.local.replica.clone();
    blocking(move || replica.verify_blocking()).await.map_err(|error| match error.kind {
        ErrorKind::Damaged => Error::new(
            error.kind,
            format!("{error}; the agent is building it anew, so verify again in a moment"),
        ),
        _ => error,
    })?;
    let mut found = Findings::default();
    for slice in 0..=u8::MAX {
        check(&peers.local, slice, false, &mut found).await?;
    }
    let Findings { mut report, mut packs } = found;
    // Until upkeep has taken the receipts back, the files would still be called safe.
    if !packs.is_empty() {
        _ = timeout(WITHDRAWING, peers.local.work_queue.flush.wait()).await;
    }
    let (watched, began, mut growth) = (packs.len(), Instant::now(), peers.local.replica.growth());
    loop {
        let shared = peers.clone();
        let unmended = peers.local.replica.read(move |view| {
            packs.retain(|&pack| !is_mended(&shared, view, pack).unwrap_or(false));
            Ok(packs)
        });
        packs = unmended.await?;
        let left = wait.saturating_sub(began.elapsed());
        if packs.is_empty() || timeout(left, growth.changed()).await.is_err() {
            report.mended = (watched - packs.len()) as u64;
            return Ok(report);
        }
    }
}

fn is_mended(peers: &Peers, view: &View, pack: PackId) -> Result<bool> {
    let pack_state = PackState::read(view, pack)?;
    let is_needed = !matches!(view.need(pack)?, Need::Released | Need::Reclaimable);
    Ok(!is_needed
        || (missing(&peers.local, &pack_state).is_empty()
            && pack_state.health(&peers.team()).complete))
}

/// The fragments that this device has signed for and does not have.
fn missing(local: &Local, pack_state: &PackState) -> Vec<FragmentId> {
    let in_bucket = pack_state.whereabouts.stations.contains(&local.device);
    let signed =
        pack_state.whereabouts.held.iter().filter(|(_, by)| *by == local.device && !in_bucket);
    signed.map(|(id, _)| *id).filter(|id| !local.store.held.contains(&plain(*id))).collect()
}

async fn check(local: &Arc<Local>, slice: u8, is_paced: bool, found: &mut Findings) -> Result<()> {
    let shared = local.clone();
    blocking(move || restore_if_sound(&shared, slice)).await?;
    let shared = local.clone();
    for fragment in local.replica.read(move |view| missing_in(&shared, view, slice)).await? {
        tracing::warn!("fragment {fragment} has gone from the disk");
        found.report.missing += 1;
        found.note(local, fragment.pack);
    }
    let store = local.store.clone();
    let listed = blocking(move || {
        let mut listed = Vec::new();
        for (at, shelf) in store.lasting().into_iter().enumerate() {
            listed.extend(
                shelf.names()?.filter(|id| id.pack.as_bytes()[0] == slice).map(|id| (at, id)),
            );
        }
        Ok(listed)
    });
    for (at, id) in listed.await? {
        let (store, len) = (local.store.clone(), fragment_len(id) as u64);
        let sound = blocking(move || {
            let shelf = store.lasting()[at];
            // Dropping the cached pages forces a read from the disk, and leaves the page cache to
            // other data.
            let forget = || _ = shelf.get(&id).map(|stored| stored.inspect(Stored::drop_cache));
            forget();
            let sound = is_sound(shelf, id);
            forget();
            if !sound {
                store.set_aside(shelf, id);
            }
            Ok(sound)
        });
        if !sound.await? {
            found.report.damaged += 1;
            found.note(local, id.pack);
        }
        found.report.checked += 1;
        found.report.bytes += len;
        if is_paced {
            sleep(pause_after(&local.config, len as usize)).await;
        }
    }
    Ok(())
}

/// Reads again what was set aside, since a disk's error may pass.
fn restore_if_sound(local: &Local, slice: u8) -> Result<()> {
    if !local.replica.roster().active(local.device).is_some_and(|me| me.role.stores()) {
        return Ok(());
    }
    for id in local.store.damaged.names()?.filter(|id| id.pack.as_bytes()[0] == slice) {
        match local.store.restore_if_sound(id) {
            Ok(false) => {}
            Ok(true) => {
                tracing::info!("fragment {id} reads well again");
                local.work_queue.add_found(id);
            }
            Err(error) => tracing::warn!("cannot put fragment {id} back: {error}"),
        }
    }
    Ok(())
}

fn missing_in(local: &Local, view: &View, slice: u8) -> Result<Vec<FragmentId>> {
    let last_of =
        |slice| PackId::from_bytes(std::array::from_fn(|at| if at == 0 { slice } else { !0 }));
    let (mut after, mut gone) = (slice.checked_sub(1).map(last_of), Vec::new());
    loop {
        let mut packs = view.packs(after, 64)?;
        packs.retain(|&pack| pack <= last_of(slice));
        for &pack in &packs {
            // A pack that is being reclaimed is skipped, since its files are deleted before its
            // receipts say so.
            if view.need(pack)? != Need::Reclaimable {
                let pack_state = PackState::read(view, pack)?;
                gone.extend(missing(local, &pack_state));
                // Upkeep may have noticed first, and signed that it is gone.
                for due in pack_state.unsigned().filter(|due| due.device == local.device) {
                    let fragment = pack_state.fragment(due);
                    let said = view.receipt(fragment, local.device)?;
                    if said == Some(packmule_directory::Receipt::Dropped) {
                        gone.push(fragment);
                    }
                }
            }
        }
        let Some(&last) = packs.last() else { return Ok(gone) };
        after = Some(last);
    }
}
