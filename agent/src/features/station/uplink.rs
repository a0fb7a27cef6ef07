//! The station's round of work, whether the uplink is up or down.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use packmule_bundle::{PackId, Priority};
use packmule_directory::db::Table;
use packmule_env::{
    fs,
    time::{Instant, sleep, sleep_until},
};
use packmule_router::Millis;

use super::{
    Link, Station,
    archive::Archive,
    backlog::Batch,
    packs::{self, Listing},
    recount::{Recount, Recounts},
    restore, trash,
    uploads::Uploads,
};
use crate::{
    api::{Error, Result},
    packs::{
        cold::ColdStore,
        fetch::{self, Fetcher},
    },
    peers::Peers,
    state::{
        Local,
        links::Way,
        records::table,
        tasks::{blocking, lock},
    },
};

/// The object that shows a bucket to be set up, and in which format.
const MARKER: (&str, &str) = ("packmule", "Packmule bucket, format 1\n");
/// The file in the home folder that names the bucket last set up.
const MEMO: &str = "bucket";
const DOWN_SINCE: Table<(), Millis> = Table::new(table::UPLINK);
/// The first and the longest pause between tries while the uplink is down.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(30));
/// How often an idle station sees whether the bucket is there, and lists it.
const PROBE: Duration = Duration::from_secs(300);
const LIST_EVERY: Duration = Duration::from_secs(24 * 3600);
/// Entries gather this long before they are sent.
const GATHER: Duration = Duration::from_millis(100);
/// On a metered link, the longest pause between tries is this many times as long.
const METERED: u32 = 20;
/// The room that a station claims beyond its disk while the uplink is up.
const BEYOND_DISK: u64 = 1 << 40;

struct Uplink {
    local: Arc<Local>,
    peers: Arc<Peers>,
    fetcher: Arc<Fetcher>,
    station: Arc<Station>,
    /// There is none until the bucket has been listed.
    archive: Option<Archive>,
    listed: Instant,
    /// When to speak to the bucket even with nothing to send, or to try again.
    probe: Instant,
    backoff: Duration,
    down_since: Option<Millis>,
    /// Whether the log may say that the bucket has packs.
    vouching: bool,
    recounts: Recounts,
    reclaim_due: bool,
    uploads: Uploads,
}

fn memo(local: &Local) -> PathBuf {
    local.home.path().join(MEMO)
}

/// For a device that is no base station: if it was one, takes back what it said of its bucket.
pub(super) async fn resign(local: Arc<Local>) {
    let (path, probe) = (memo(&local), memo(&local));
    if blocking(move || Ok(fs::exists(probe))).await == Ok(true) {
        tracing::warn!("no bucket is named any more, so what was only there no longer counts");
        match Listing::default().sign(&local).await {
            Ok(()) => _ = blocking(move || Ok(fs::remove_file(path)?)).await,
            Err(error) => tracing::warn!("cannot say so in the log: {error}"),
        }
    }
}

/// Works until the agent stops.
pub(super) async fn run(station: Arc<Station>, peers: Arc<Peers>, fetcher: Arc<Fetcher>) {
    let local = station.local.clone();
    let (mut growth, mut reach) = (local.replica.growth(), peers.reach());
    let (mut arrivals, records) = (local.arrivals.subscribe(), local.records.clone());
    let down_since = blocking(move || records.read(|rows| Ok(rows.get(&DOWN_SINCE, &())?))).await;
    let mut uplink = Uplink {
        local,
        peers,
        fetcher,
        station: station.clone(),
        archive: None,
        listed: Instant::now(),
        probe: Instant::now(),
        backoff: BACKOFF.0,
        down_since: down_since.ok().flatten(),
        vouching: true,
        recounts: Recounts::default(),
        reclaim_due: true,
        uploads: Uploads::default(),
    };
    let (mut links, mut levels) = (uplink.local.links.changes(), uplink.peers.level_changes());
    loop {
        let due = uplink.round().await.unwrap_or_else(|error| {
            tracing::warn!("the base station is held up: {error}");
            Instant::now() + BACKOFF.1
        });
        tokio::select! {
            biased;
            _ = reach.changed() => lock(&station.backlog).revive(true),
            _ = levels.changed() => {}
            _ = arrivals.changed() => lock(&station.backlog).revive(false),
            () = station.check.notified(), if station.is_up() => uplink.probe = Instant::now(),
            _ = links.changed() => {
                lock(&station.backlog).end_rests();
                if station.is_up() != uplink.local.links.is_open(Way::Bucket) {
                    uplink.probe = Instant::now();
                }
            }
            () = sleep_until(due) => {}
            _ = growth.changed() => sleep(GATHER).await,
        }
    }
}

impl Link {
    pub(super) fn add(&mut self, pack: PackId) {
        self.stored = (self.stored.0 + 1, self.stored.1 + pack.size() as u64);
    }

    pub(super) fn forget(&mut self, pack: PackId) {
        let (packs, bytes) = self.stored;
        self.stored = (packs.saturating_sub(1), bytes.saturating_sub(pack.size() as u64));
    }
}

impl Uplink {
    /// Does what is due, and says when more will be if nothing else happens.
    async fn round(&mut self) -> Result<Instant> {
        let recount = self.recounts.run_if_due(&self.local, &self.station.backlog).await?;
        self.reclaim_due |= matches!(recount, Recount::Done);
        if Instant::now() >= self.probe {
            let outcome = self.connect().await;
            self.note(outcome).await?;
        }
        let (local, station) = (self.local.clone(), self.station.clone());
        let fetcher = self.fetcher.clone();
        let Batch { packs, to_request, next, .. } = blocking(move || {
            let mut backlog = lock(&station.backlog);
            backlog.catch_up(&local)?;
            local.replica.read_blocking(|view| backlog.next(&fetcher, view, station.is_up()))
        })
        .await?;
        self.reclaim_due |= std::mem::take(&mut lock(&self.station.backlog).needs_trash);
        let more = (!packs.is_empty()).then(Instant::now);
        if !self.station.is_up() {
            for pack in packs {
                packs::gather(&self.fetcher, &self.station, pack).await?;
            }
        } else if let Err(error) = self.send(packs).await {
            self.note(Err(error)).await?;
        }
        let local = self.local.clone();
        self.local.replica.read(move |view| packs::make_room(&local, view)).await?;
        fetch::request_at(&self.fetcher, to_request, Priority::Normal).await?;
        Ok([more, next, recount.due()].into_iter().flatten().fold(self.probe, Instant::min))
    }

    /// Checks that the bucket is the one that was written to, and lists it if that is due.
    async fn connect(&mut self) -> Result<()> {
        let (local, station) = (self.local.clone(), self.station.clone());
        let (bucket, is_set_up) = (&station.bucket, self.has_marker().await?);
        if !is_set_up {
            self.disown().await?;
            let path = memo(&local);
            let known = blocking(move || Ok(fs::read(path)?)).await.unwrap_or_default();
            if bucket.is_folder() && known == bucket.name().as_bytes() {
                return Err(Error::failed(format!(
                    "it is missing or empty; mount its drive, or delete {} to fill it again",
                    memo(&local).display()
                )));
            }
        }
        if self.archive.is_some() && self.listed.elapsed() < LIST_EVERY {
            return Ok(());
        }
        if is_set_up {
            restore::pull(&local, bucket).await?;
        }
        station.link.send_modify(|link| link.pulled = true);
        let roster = local.replica.roster();
        match roster.active(local.device).filter(|_| roster.joined()) {
            Some(me) if me.role.stores() => {}
            Some(me) => {
                return Err(Error::failed(format!("a {} cannot be a base station", me.role)));
            }
            None if roster.joined() => return Err(Error::failed("this device is out of the team")),
            None => {
                return Err(Error::failed(
                    "it has no directory that this user can open, and this device has not met its team; check the bucket's name",
                ));
            }
        }
        if !is_set_up {
            bucket.put(MARKER.0, MARKER.1.into()).await?;
        }
        let (home, name) = (local.home.clone(), bucket.name().to_owned());
        blocking(move || Ok(remember(home.path(), &name)?)).await?;
        let listing = Listing::take(&station).await?;
        let stored = (listing.len(), listing.bytes);
        self.vouching = true;
        listing.sign(&local).await?;
        let archive = Archive::open(&local, bucket).await?;
        station
            .link
            .send_modify(|link| (link.stored, link.heads) = (stored, archive.heads().into()));
        (self.archive, self.listed, self.reclaim_due) = (Some(archive), Instant::now(), true);
        Ok(())
    }

    async fn has_marker(&self) -> Result<bool> {
        let marker = self.station.bucket.get(MARKER.0, 256).await?.unwrap_or_default();
        match marker {
            _ if marker == MARKER.1.as_bytes() => Ok(true),
            // It is missing, or its upload was cut.
            _ if MARKER.1.as_bytes().starts_with(&marker) => Ok(false),
            _ => Err(Error::failed(
                "it is in a format that this release does not know; upgrade Packmule",
            )),
        }
    }

    /// Uploads `batch` and the directory, and deletes what is reclaimable.
    async fn send(&mut self, batch: Vec<PackId>) -> Result<()> {
        let (local, station) = (self.local.clone(), self.station.clone());
        let is_level = station.link.borrow().heads == local.replica.heads()
            && self.archive.as_ref().is_none_or(|it| it.checkpoint() == local.replica.checkpoint());
        // On a link for urgent data only, the directory goes along with such data.
        let carries_all = local.links.terms(Way::Bucket).least < Priority::Urgent;
        if batch.is_empty() && (is_level && !self.reclaim_due || !carries_all) {
            return Ok(());
        }
        if station.bucket.is_folder() {
            self.connect().await?;
        }
        if trash::is_in_the_way(&station).await {
            trash::tend(&station).await?;
        }
        if carries_all {
            self.push_directory().await?;
        }
        let (sent, outcome) = self.uploads.send(&self.fetcher, &station, batch).await;
        let (has_sent, sent) =
            (!sent.is_empty(), Vec::from_iter(sent.into_iter().map(|pack| (pack, true))));
        if has_sent && station.bucket.is_folder() && !self.has_marker().await? {
            return self.connect().await;
        }
        station.link.send_modify(|link| sent.iter().for_each(|&(pack, _)| link.add(pack)));
        packs::sign(&local, sent).await?;
        outcome?;
        if has_sent && !carries_all {
            self.push_directory().await?;
        }
        if self.reclaim_due && carries_all {
            packs::reclaim(&local, &station).await?;
            self.reclaim_due = false;
        }
        self.backoff = BACKOFF.0;
        Ok(())
    }

    async fn push_directory(&mut self) -> Result<()> {
        let Some(archive) = &mut self.archive else { return Ok(()) };
        archive.push(&self.local, &self.station.bucket).await?;
        self.station.link.send_modify(|link| link.heads = archive.heads().into());
        Ok(())
    }

    /// Records the outcome of an exchange with the bucket.
    async fn note(&mut self, outcome: Result<()>) -> Result<()> {
        let (local, station, up) = (self.local.clone(), self.station.clone(), outcome.is_ok());
        let (name, trouble) = (station.bucket.name(), outcome.err().map(|error| error.message));
        match (&trouble, &*station.link.borrow()) {
            (None, Link { up: false, .. }) => tracing::info!("the uplink to {name} is up"),
            (Some(why), Link { trouble: None, .. }) => tracing::warn!("cannot use {name}: {why}"),
            _ => {}
        }
        station.link.send_modify(|link| (link.up, link.trouble) = (up, trouble));
        self.peers.set_room_beyond(if station.makes_room() { BEYOND_DISK } else { 0 });
        let (clock, absent_after) = (&local.records.clock, local.config.absent_after());
        let check_in = local.links.terms(Way::Bucket).check_in();
        let (idle, longest) =
            check_in.map_or((PROBE, BACKOFF.1), |idle| (idle, METERED * BACKOFF.1));
        self.probe = Instant::now() + if up { idle } else { self.backoff }.min(absent_after / 2);
        self.backoff = if up { self.backoff } else { longest.min(2 * self.backoff) };

        let since = (!up).then(|| self.down_since.unwrap_or(clock.now()));
        if std::mem::replace(&mut self.down_since, since) != since {
            let records = local.records.clone();
            let save =
                move || records.write(true, |tx| Ok(tx.set(&DOWN_SINCE, &(), since.as_ref())?));
            blocking(save).await?;
        }
        // A bucket that has been down for absent-after stops counting, as an absent device does.
        if since.is_some_and(|since| clock.since(since) > absent_after) {
            self.disown().await?;
        }
        Ok(())
    }

    /// Stops counting on anything in the bucket, until it has been listed again.
    async fn disown(&mut self) -> Result<()> {
        self.archive = None;
        self.station.link.send_modify(|link| (link.stored, link.heads) = Default::default());
        if self.vouching {
            Listing::default().sign(&self.local).await?;
            self.vouching = false;
        }
        Ok(())
    }
}

fn remember(home: &Path, bucket: &str) -> std::io::Result<()> {
    if fs::read(home.join(MEMO)).is_ok_and(|known| known == bucket.as_bytes()) {
        return Ok(());
    }
    fs::replace(home, MEMO, 0o600, bucket.as_bytes())
}
