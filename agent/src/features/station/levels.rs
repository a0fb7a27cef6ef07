//! Telling the team which level this station is on, and showing all levels in `status`.

use std::{cmp::Reverse, sync::Arc, time::Duration};

use packmule_bundle::{DeviceId, Format};
use packmule_directory::{Record, Roster, Topic};
use packmule_env::time::sleep;

use super::Stations;
use crate::{
    api::{CacheLevel, LevelCounts, Result},
    packs::cache,
    peers::levels::{Break, Next},
    state::{
        Local,
        tasks::{blocking, lock},
    },
};

/// The first and the longest pause after a note. Two copies of one home may differ on what it says.
const PAUSE: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));
/// How often the figures for other devices are taken.
const INTERVAL: Duration = Duration::from_secs(2);

/// This device's next level by its settings, if it is a station.
fn own_next(local: &Local, roster: &Roster) -> Option<Next> {
    let named = |name: &str| roster.find_device(name).map_or(Next::Unknown, Next::Station);
    let config = &local.config;
    config.upstream.as_deref().map(named).or(config.bucket.as_ref().map(|_| Next::Bucket))
}

/// Keeps this device's note in the log true to its settings.
pub(super) async fn announce(local: Arc<Local>) {
    let (mut directory, mut pause) = (local.replica.subscribe(), PAUSE.0);
    loop {
        let (roster, me) = (local.replica.roster(), local.device);
        if roster.joined() && roster.active(me).is_some_and(|me| me.role.stores()) {
            let next = own_next(&local, &roster);
            let note = next.map(|next| next.encode()).unwrap_or_default();
            let told: Result<_> =
                local.replica.read(move |view| Ok(view.note(me, Topic::Station)?)).await;
            if told.as_ref() != Ok(&note) {
                local.work_queue.record(Record::Note(Topic::Station, note));
                sleep(pause).await;
                pause = PAUSE.1.min(2 * pause);
                continue;
            }
        }
        while !directory.next().await.team {}
    }
}

/// Keeps the figures in this station's report current, while the team has cache levels.
pub(super) async fn report(stations: Arc<Stations>) {
    let (peers, mut levels) = (stations.cache.peers.clone(), stations.cache.peers.level_changes());
    loop {
        if !peers.levels().has_chains() {
            peers.set_level_counts(None);
            _ = levels.changed().await;
            continue;
        }
        let shared = stations.clone();
        if let Ok(counts) = blocking(move || Ok(own_counts(&shared))).await {
            peers.set_level_counts(counts);
        }
        sleep(INTERVAL).await;
    }
}

/// This blocks.
fn own_counts(stations: &Stations) -> Option<LevelCounts> {
    let listed = lock(stations.backlog()?).size();
    let staged = stations.upstream.as_ref().map(|it| *lock(&it.unsigned)).unwrap_or_default();
    Some(LevelCounts {
        hits: stations.cache.answered.get(),
        misses: cache::counts(&stations.cache).misses,
        packs_waiting: listed.0 + staged.0,
        bytes_waiting: listed.1 + staged.1,
    })
}

/// The team's stations, the lowest level first. This blocks.
pub(super) fn describe(stations: &Stations) -> Result<Vec<CacheLevel>> {
    let (peers, local) = (&stations.cache.peers, &stations.cache.local);
    let (levels, roster, me) = (peers.levels(), local.replica.roster(), local.device);
    let mut trouble = own_trouble(local, &roster);
    if let Some(backlog) = stations.backlog() {
        let mut backlog = lock(backlog);
        backlog.catch_up(local)?;
        trouble = trouble.or(backlog.scope.folders.trouble.clone());
    }
    if !levels.has_chains() && trouble.is_none() {
        return Ok(Vec::new());
    }
    let mut all = Vec::from_iter(levels.stations().filter(|&it| it != me));
    all.extend(stations.backlog().map(|_| me));
    all.sort_by_cached_key(|&it| (Reverse(levels.chain(it).len()), roster.device_name(it)));
    let describe = |device: DeviceId| {
        let others = peers.pool(device).into_iter().filter(|&it| it != device);
        let broken = levels.broken(device).map(|broken| explain(&roster, broken));
        CacheLevel {
            device,
            name: roster.device_name(device),
            upstream: levels.chain(device).first().map(|&it| roster.device_name(it)),
            has_bucket: levels.next(device) == Some(Next::Bucket),
            pool: others.map(|it| roster.device_name(it)).collect(),
            in_reach: device == me || peers.is_in_reach(device),
            trouble: trouble.clone().filter(|_| device == me).or(broken),
            counts: match device == me {
                true => own_counts(stations),
                false => peers.known(device).and_then(|known| known.report?.level_counts),
            },
        }
    };
    Ok(all.into_iter().map(describe).collect())
}

/// What only this device can know to be wrong with its upstream.
fn own_trouble(local: &Local, roster: &Roster) -> Option<String> {
    let name = local.config.upstream.as_deref()?;
    match roster.active(local.device).filter(|_| roster.joined()) {
        Some(me) if !me.role.stores() => Some(format!("a {} cannot be a station", me.role)),
        Some(_) => roster.find_device(name).err().map(|why| format!("it has no upstream: {why}")),
        None => None,
    }
}

fn explain(roster: &Roster, broken: Break) -> String {
    let (Break::Cycle(device) | Break::NoStation(device) | Break::Unknown(device)) = broken;
    let name = roster.device_name(device);
    let why = match (broken, roster.device(device)) {
        (Break::Cycle(_), _) => {
            format!("the upstreams of {name} lead back to it; give one of them a bucket instead")
        }
        (Break::Unknown(_), _) => format!("{name} does not know its upstream; see `status` there"),
        (_, Some(device)) if device.retired => format!("{name} is retired; name another upstream"),
        (_, Some(device)) if !device.role.stores() => {
            format!("{name} is a {}, and cannot be a station; name another upstream", device.role)
        }
        _ => format!("{name} is not known to be a station; run it with --bucket or --upstream"),
    };
    format!("no bucket is behind it: {why}")
}
