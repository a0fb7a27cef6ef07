//! Writing the parcels that have come for this user to `INBOX/SENDER/`.
//!
//! The log says which are delivered, so a parcel is written once however often it arrives. Of the
//! user's devices that can reach each other, the one with the lowest id does it. A small parcel may
//! come before the log tells of it, and is then written from the listing in its bundle.

mod delivery;
mod landing;
mod unpack;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::{PackId, UserId};
use packmule_directory::{Need, NodeId, Push, View, db::Table};
use packmule_env::{
    fs,
    time::{Instant, sleep},
};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use self::landing::Landing;
use crate::{
    api::{self, Delivery, Error, ErrorKind, RawPath, Received, Result},
    files::{
        Files,
        parcel::{Listing, contents, is_delivered},
    },
    packs::{
        fetch::{self, Fetcher},
        standalone,
    },
    peers::Peers,
    state::{
        Local,
        pack_state::PackState,
        records::table,
        tasks::{Flush, lock},
    },
};

const RECEIVED: Table<NodeId, Receipt> = Table::new(table::RECEIVED);
/// The time between looks at parcels that wait, if nothing happens.
const LOOK_AGAIN: Duration = Duration::from_secs(5);
/// The shortest pause after a look, and the longest while parcels are coming in. It is otherwise
/// four times as long as the look took.
const REST: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(250));
/// Bounds on the pause after a failed try, which is as long as the trouble has lasted.
const BACK_OFF: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(600));
/// How long another device of the user has to deliver a parcel that this one could.
const DEFERENCE: Duration = Duration::from_secs(600);
/// How long a device that has just started gives the user's others to make contact.
const WAKING: Duration = Duration::from_secs(5);

/// Where parcels go, and what keeps any from getting there.
pub(crate) struct Inbox {
    pub(crate) local: Arc<Local>,
    peers: Arc<Peers>,
    fetcher: Arc<Fetcher>,
    files: Arc<Files>,
    folder: PathBuf,
    problems: Mutex<BTreeMap<NodeId, String>>,
    /// Waits until the parcels that can be delivered are.
    pub(crate) flush: Arc<Flush>,
}

impl Inbox {
    pub(crate) fn new(files: &Arc<Files>) -> Result<Self> {
        let Local { home, config, .. } = &*files.local;
        let folder = config.inbox_in(home.path());
        if config.inbox.is_some() || config.backup_inbox {
            let unusable = |error| {
                Error::from(error)
                    .during(format_args!("cannot use {} as the inbox", folder.display()))
            };
            fs::create_dir_durably(&folder).map_err(unusable)?;
        }
        Ok(Self {
            local: files.local.clone(),
            peers: files.peers.clone(),
            fetcher: files.fetcher.clone(),
            files: files.clone(),
            folder,
            problems: Mutex::default(),
            flush: Arc::default(),
        })
    }
}

/// What is remembered of a parcel that was delivered here.
#[derive(Serialize, Deserialize)]
struct Receipt {
    from: UserId,
    name: ByteBuf,
    size: u64,
    time_ms: i64,
    local: ByteBuf,
}

/// A parcel that is yet to be delivered.
#[derive(Clone)]
struct Pending {
    id: NodeId,
    from: UserId,
    /// What came with its one pack, while the log does not have it.
    listing: Option<Arc<Listing>>,
    packs: BTreeSet<PackId>,
    /// Since when it could have been delivered here.
    ready: Option<Instant>,
    /// When tries began to fail, and when the next is due.
    failing: Option<(Instant, Instant)>,
}

/// The parcels that are still to reach the user.
fn addressed(view: &View) -> Result<Vec<Push>> {
    let mut pushes = Vec::new();
    for push in view.pushes()? {
        if push.parcel
            && push.to == view.me()
            && !is_delivered(view, push.node, push.from, push.to)?
        {
            pushes.push(push);
        }
    }
    pushes.sort_by_key(|push| push.time);
    Ok(pushes)
}

/// Delivers parcels until the agent stops.
pub(crate) async fn run(inbox: Arc<Inbox>) {
    let (mut directory, started) = (inbox.local.replica.subscribe(), Instant::now());
    let (mut arrivals, mut reach) = (inbox.local.arrivals.subscribe(), inbox.peers.reach());
    let (mut pending, mut stale) = (Vec::new(), true);
    let mut listings = inbox.local.arrivals.listings();
    loop {
        let mut flushing = Vec::new();
        inbox.flush.gather(&mut flushing);
        stale |= !flushing.is_empty();
        let (shared, round) = (inbox.clone(), Instant::now());
        let look = move |view: &View| {
            if stale {
                (pending, stale) = refresh(&shared, view, pending)?;
            }
            let (ready, lacking) = choose(&shared, view, &mut pending, started)?;
            let ready = delivery::batches(&shared.local, &pending, ready);
            Ok((pending, stale, (ready, lacking)))
        };
        let looked = inbox.local.replica.read(look).await;
        let (ready, lacking);
        (pending, stale, (ready, lacking)) = looked.unwrap_or_else(|error| {
            tracing::warn!("cannot look for parcels: {error}");
            (Vec::new(), true, Default::default())
        });
        let mut rest = 4 * round.elapsed();
        if !ready.is_empty() {
            rest = rest.min(REST.1);
        }
        _ = fetch::request(&inbox.fetcher, lacking).await;
        for batch in ready {
            let parcels = batch.iter().map(|&at| pending[at].clone()).collect();
            for (at, outcome) in batch.into_iter().zip(delivery::deliver(&inbox, parcels).await) {
                stale |= outcome.is_ok();
                outcome.unwrap_or_else(|error| note_failure(&inbox, &mut pending[at], &error));
            }
        }

        drop(flushing);
        sleep(rest.max(REST.0)).await;
        let waits = stale || !pending.is_empty();
        tokio::select! {
            // A parcel that is dropped shows only as a change of the tree.
            changes = directory.next() => stale |= changes.pushes || changes.team || waits && changes.tree,
            _ = listings.changed() => stale = true,
            () = inbox.flush.asked() => {}
            _ = arrivals.changed(), if waits => {}
            _ = reach.changed(), if waits => {}
            () = sleep(LOOK_AGAIN), if waits => {}
        }
    }
}

/// The parcels to deliver, and whether more will show once the device is unlocked.
fn refresh(inbox: &Inbox, view: &View, old: Vec<Pending>) -> Result<(Vec<Pending>, bool)> {
    let mut old: BTreeMap<_, _> = old.into_iter().map(|parcel| (parcel.id, parcel)).collect();
    let mut pending = Vec::new();
    for push in addressed(view)?.into_iter().filter(|push| !push.has_lapsed()) {
        if let Some(known) = old.remove(&push.node).filter(|known| known.listing.is_none()) {
            pending.push(known);
            continue;
        }
        let mut packs = BTreeSet::new();
        view.each_pushed(&push, push.node, |pack, _| -> Result<()> {
            packs.insert(pack);
            Ok(())
        })?;
        let (id, from) = (push.node, push.from);
        pending.push(Pending { id, from, listing: None, packs, ready: None, failing: None });
    }
    let mut ids: BTreeSet<_> = pending.iter().map(|parcel| parcel.id).collect();
    let mut awaits_keys = false;
    standalone::retain(&inbox.local, |bundle| {
        if view.check_unlocked().is_err() {
            awaits_keys = true;
            return Ok(true);
        }
        let sender = view.roster().active(bundle.source()).filter(|it| it.role.uses_files());
        let opened = sender.zip(Listing::open(view, bundle)).zip(bundle.cargo().payload());
        let Some(((sender, listing), payload)) = opened else { return Ok(false) };
        let (id, from, packs) = (listing.parcel, sender.user, [payload.fragment.pack].into());
        let is_dropped =
            matches!(view.need(payload.fragment.pack)?, Need::Released | Need::Reclaimable);
        if is_dropped || is_delivered(view, id, from, view.me())? || !ids.insert(id) {
            return Ok(false);
        }
        let listing = Some(Arc::new(listing));
        let new = Pending { id, from, listing, packs, ready: None, failing: None };
        pending.push(old.remove(&id).filter(|known| known.listing.is_some()).unwrap_or(new));
        Ok(true)
    })?;
    lock(&inbox.problems).retain(|id, _| !old.contains_key(id));
    for (id, landing) in Landing::left_in(&inbox.folder, inbox.local.device) {
        if !awaits_keys && !ids.contains(&id) {
            _ = landing.clear();
        }
    }
    Ok((pending, awaits_keys))
}

/// Which parcels to deliver now, and the packs to send for because nobody will push them again.
fn choose(
    inbox: &Inbox,
    view: &View,
    pending: &mut [Pending],
    started: Instant,
) -> Result<(Vec<usize>, Vec<PackId>)> {
    let (mut ready, mut lacking) = (Vec::new(), Vec::new());
    let own =
        view.roster().devices().filter(|device| device.user == inbox.local.user && !device.retired);
    let is_waking = own.count() > 1 && started.elapsed() < WAKING;
    for (at, parcel) in pending.iter_mut().enumerate() {
        if parcel.failing.is_some_and(|(_, next)| Instant::now() < next) {
            continue;
        }
        let mut can = true;
        for &pack in parcel.packs.iter().filter(|pack| !inbox.local.store.has_pack(**pack)) {
            // A parcel that is larger than the quota is read straight from its holders.
            if parcel.listing.is_some()
                || !view.has_got(pack, inbox.local.user)?
                    && pack.size() as u64 <= inbox.local.store.room_for_others()
            {
                can = false;
                break;
            }
            let pack_state = PackState::read(view, pack)?;
            let nearby =
                pack_state.whereabouts.got.iter().any(|&device| inbox.peers.is_in_reach(device));
            if fetch::waits_for(&inbox.fetcher, pack_state).is_some()
                && (!nearby || parcel.failing.is_some())
            {
                can &= nearby;
                lacking.push(pack);
            }
        }
        can = can && (parcel.listing.is_some() || view.locate(parcel.id)?.is_some());
        parcel.ready = can.then(|| parcel.ready.unwrap_or_else(Instant::now));
        if can && !is_waking && is_this_devices_turn(&inbox.peers, parcel.ready) {
            ready.push(at);
        }
    }
    Ok((ready, lacking))
}

fn is_this_devices_turn(peers: &Peers, ready: Option<Instant>) -> bool {
    ready.is_some_and(|since| since.elapsed() >= DEFERENCE * peers.own_devices_ahead() as u32)
}

fn note_failure(inbox: &Inbox, parcel: &mut Pending, error: &Error) {
    let (now, id) = (Instant::now(), parcel.id);
    let since = parcel.failing.map_or(now, |(since, _)| since);
    let longest = if error.kind == ErrorKind::NotYet { BACK_OFF.1 / 20 } else { BACK_OFF.1 };
    parcel.failing = Some((since, now + since.elapsed().clamp(BACK_OFF.0, longest)));
    if lock(&inbox.problems).insert(id, error.message.clone()).as_ref() != Some(&error.message) {
        tracing::warn!(
            "cannot deliver parcel {} yet: {}",
            id.short(),
            api::printable(&error.message)
        );
    }
}

/// Whether any parcel was delivered here. This blocks.
pub(crate) fn has_received(local: &Local) -> Result<bool> {
    local.records.read(|rows| Ok(rows.scan(&RECEIVED, &())?.next().is_some()))
}

/// The parcels on their way, and those delivered here. This blocks.
pub(crate) fn list(inbox: &Inbox, view: &View) -> Result<api::Inbox> {
    let blank = |id, from, time_ms, state| Received {
        id,
        from,
        from_name: view.roster().user_name(from),
        name: RawPath::default(),
        size: 0,
        time_ms,
        state,
        local: None,
        problem: None,
    };
    let mut parcels = BTreeMap::new();
    for push in addressed(view)? {
        let described =
            view.locate(push.node)?.map(|parcel| contents(view, &parcel)).transpose()?;
        let (name, size) = described.unwrap_or_default();
        let state = if push.has_lapsed() { Delivery::Expired } else { Delivery::Queued };
        let problem = lock(&inbox.problems).get(&push.node).cloned();
        parcels.insert(
            push.node,
            Received { name, size, problem, ..blank(push.node, push.from, push.time, state) },
        );
    }
    inbox.local.records.read(|rows| {
        for row in rows.scan(&RECEIVED, &())? {
            let (id, Receipt { from, name, size, time_ms, local }) = row?;
            let (name, local) = (name.into_vec().into(), Some(local.into_vec().into()));
            parcels.insert(
                id,
                Received { name, size, local, ..blank(id, from, time_ms, Delivery::Delivered) },
            );
        }
        Ok(())
    })?;
    let mut parcels: Vec<_> = parcels.into_values().collect();
    parcels.sort_by_key(|parcel| std::cmp::Reverse(parcel.time_ms));
    Ok(api::Inbox { folder: inbox.folder.as_path().into(), parcels })
}
