//! The queue: the router, the bundles that it speaks of, and their records on disk.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use packmule_bundle::{
    Bundle, BundleId, Cargo, Destination, DeviceId, FragmentId, PackId, Priority,
};
use packmule_directory::{Changes, Role, db::Table};
use packmule_router::{
    BundleRecord, Config, Label, Member, Millis, Peer, PeerRecord, Queued, Removal, Removed,
    Router, Waiting,
};
use serde_bytes::ByteBuf;

use super::{Courier, cargo, links::PeerLinks};
use crate::{
    api::{Error, ErrorKind, Result},
    packs::cold::ColdStore,
    peers::{Peers, Reach, camps, route},
    state::{
        Local,
        clock::{Clock, millis},
        records::table,
    },
};

const BUNDLES: Table<BundleId, ByteBuf> = Table::new(table::BUNDLES);
const ROUTES: Table<BundleId, BundleRecord> = Table::new(table::ROUTES);
const ENCOUNTERS: Table<DeviceId, PeerRecord> = Table::new(table::ENCOUNTERS);
const EXPIRED: Table<(), u64> = Table::new(table::EXPIRED);

/// A commit that nobody waits for is synced within this time.
const SYNC_DELAY: Millis = 2_000;
/// A bundle is sent again if its destination is in reach and has accepted or refused it, but no
/// receipt has come after one to two of these intervals.
const STUCK: Millis = 15_000;
/// On a slow link the interval is this many round trips.
const STUCK_ROUND_TRIPS: u32 = 20;
/// How long an expired bundle counts against its destination as a holder.
const LAPSE_MEMORY: Millis = 60_000;

pub(crate) struct BundleQueue {
    pub(crate) local: Arc<Local>,
    pub(super) peers: Arc<Peers>,
    pub(super) cold: Arc<dyn ColdStore>,
    pub(super) router: Router,
    pub(super) links: PeerLinks,
    /// Who was in reach at the last look.
    pub(super) reach: Arc<Reach>,
    pub(super) clock: Clock,
    /// How often each small parcel has been offered together with its payload.
    pub(super) preface_tries: HashMap<BundleId, u8>,
    bundles: HashMap<BundleId, Arc<Bundle>>,
    by_pack: BTreeSet<(PackId, BundleId)>,
    /// Requests, replies and receipts, which the log settles by their ids.
    requests: BTreeSet<BundleId>,
    /// The packs and holders for which one of this device's bundles lately expired or was dropped,
    /// and when.
    lapsed: BTreeMap<(PackId, DeviceId), Millis>,
    stuck: (Millis, BTreeSet<BundleId>),
    expired: u64,
    unsaved: Unsaved,
    persists_asked: u64,
}

/// What has yet to reach the database. It is kept while the disk is full.
#[derive(Default)]
struct Unsaved {
    routes: HashMap<BundleId, Option<BundleRecord>>,
    encounters: HashMap<DeviceId, Option<PeerRecord>>,
    bundles: BTreeSet<BundleId>,
    sync_at: Option<Millis>,
}

impl BundleQueue {
    pub(crate) fn open(courier: &Courier) -> Result<Self> {
        let (routes, encounters, bundles, expired) = courier.local.records.read(|rows| {
            Ok((
                rows.scan(&ROUTES, &())?.map(|row| Ok(row?.1)).collect::<Result<Vec<_>>>()?,
                rows.scan(&ENCOUNTERS, &())?.map(|row| Ok(row?.1)).collect::<Result<Vec<_>>>()?,
                rows.scan(&BUNDLES, &())?.collect::<Result<Vec<_>, _>>()?,
                rows.get(&EXPIRED, &())?.unwrap_or(0),
            ))
        })?;
        let mut config = Config::default();
        config.strategy = courier.local.config.router.unwrap_or(config.strategy);
        config.copies = courier.local.config.copies.unwrap_or(config.copies);
        config.adapts_copies = courier.local.config.copies.is_none();
        let own = Peer::new(courier.local.device, courier.local.user);
        let mut queue = Self {
            local: courier.local.clone(),
            peers: courier.peers.clone(),
            cold: courier.cold.clone(),
            router: Router::restore(own, config, routes, encounters),
            links: PeerLinks::default(),
            reach: Arc::default(),
            clock: courier.local.records.clock.clone(),
            preface_tries: HashMap::new(),
            bundles: HashMap::new(),
            by_pack: BTreeSet::new(),
            requests: BTreeSet::new(),
            lapsed: BTreeMap::new(),
            stuck: Default::default(),
            expired,
            unsaved: Unsaved::default(),
            persists_asked: 0,
        };
        let now = queue.clock.now();
        for (id, bytes) in bundles {
            match Bundle::decode_own(&bytes) {
                Ok(bundle) if bundle.id() == id && queue.router.bundle(id, now).is_some() => {
                    queue.index(Arc::new(bundle));
                }
                _ => _ = queue.unsaved.bundles.insert(id),
            }
        }
        // A crash may leave a payload with no record, or a record with no payload.
        let spool = &courier.local.store.spool;
        for item in spool.list()?.filter(|item| !queue.bundles.contains_key(&item.key)) {
            spool.remove(&item.key)?;
        }
        let is_broken = |queued: &Queued| {
            let (id, carried) = (queued.label.id, !queued.custody && queued.label.size > 0);
            !queue.bundles.contains_key(&id) || (carried && !spool.contains(&id))
        };
        let broken: Vec<_> =
            queue.router.bundles(now).filter(is_broken).map(|q| q.label.id).collect();
        broken.into_iter().for_each(|id| queue.withdraw(id));
        queue.review_all();
        queue.update_team();
        Ok(queue)
    }

    /// The queue, most urgent first and then oldest first.
    pub(crate) fn queued(&self) -> impl Iterator<Item = (Queued<'_>, &Arc<Bundle>)> {
        let queued = self.router.bundles(self.clock.now());
        queued.filter_map(|queued| Some((queued, self.bundles.get(&queued.label.id)?)))
    }

    pub(crate) fn get(&self, id: BundleId) -> Option<(Queued<'_>, &Arc<Bundle>)> {
        self.router.bundle(id, self.clock.now()).zip(self.bundles.get(&id))
    }

    /// The bundles that carry fragments of `pack`.
    pub(crate) fn of_pack(&self, pack: PackId) -> impl Iterator<Item = (Queued<'_>, &Arc<Bundle>)> {
        self.ids_of(pack).filter_map(|id| self.get(id))
    }

    /// A carried bundle with the same payload as `bundle`.
    pub(super) fn twin_of(&self, bundle: &Bundle) -> Option<BundleId> {
        let payload = bundle.cargo().payload()?;
        let is_twin = |(queued, other): &(Queued, &Arc<Bundle>)| {
            !queued.custody && other.cargo().payload().is_some_and(|it| it.hash == payload.hash)
        };
        self.of_pack(payload.fragment.pack).find(is_twin).map(|(queued, _)| queued.label.id)
    }

    /// Whether `bundle` is a parcel that stands alone, or has the payload of one. The receiver takes
    /// a payload once, from whichever bundle is offered first.
    pub(super) fn carries_standalone(&self, bundle: &Bundle) -> bool {
        bundle.cargo().payload().is_some_and(|payload| {
            self.of_pack(payload.fragment.pack).any(|(_, other)| {
                matches!(other.cargo(), Cargo::Parcel(its, _) if its.hash == payload.hash)
            })
        })
    }

    /// Removes what the spool has for the bundle `id`, unless that is queued or on its way in.
    pub(super) fn clear_unused(&self, id: BundleId) {
        if self.get(id).is_none() && !self.router.is_incoming(id) {
            _ = self.local.store.spool.remove(&id);
        }
    }

    fn ids_of(&self, pack: PackId) -> impl Iterator<Item = BundleId> {
        let all = (pack, BundleId::from_bytes([0; 16]))..=(pack, BundleId::from_bytes([!0; 16]));
        self.by_pack.range(all).map(|(_, id)| *id)
    }

    /// The fragments that this device has requests under way for.
    pub(crate) fn requested(&self) -> impl Iterator<Item = FragmentId> {
        let own = self.requests.iter().filter_map(|&id| self.get(id)).filter(|(q, _)| q.custody);
        own.flat_map(|(_, bundle)| match bundle.cargo() {
            Cargo::Request(fragments) => &fragments[..],
            _ => &[],
        })
        .copied()
    }

    /// The holders of `pack` that a fragment has lately failed to reach within its TTL.
    pub(crate) fn lapsed(&self, pack: PackId) -> impl Iterator<Item = DeviceId> {
        let all = (pack, DeviceId::from_bytes([0; 16]))..=(pack, DeviceId::from_bytes([!0; 16]));
        self.lapsed.range(all).map(|((_, device), _)| *device)
    }

    /// How long the bundle `id` should still take, if past contacts give ground to say.
    pub(crate) fn estimate(&self, id: BundleId) -> Option<Duration> {
        self.router.estimate(id, self.clock.now()).map(Duration::from_millis)
    }

    /// Whether a live path leads to `destination`.
    pub(crate) fn is_in_reach(&self, destination: Destination) -> bool {
        self.local.replica.roster().devices().any(|device| {
            [Destination::Device(device.id), Destination::User(device.user)].contains(&destination)
                && self.peers.is_in_reach(device.id)
        })
    }

    /// Tells the router of the team's carriers and camps.
    fn update_team(&mut self) {
        let (roster, mut camps) = (self.local.replica.roster(), camps::read(&self.local));
        self.router.set_team(roster.devices().filter(|device| !device.retired).map(|device| {
            let mut member = Member::new(Peer::new(device.id, device.user));
            member.is_carrier = device.role == Role::Carrier;
            member.camp = camps.remove(&device.id);
            member
        }));
    }

    /// How full the queue is.
    pub(crate) fn usage(&self) -> packmule_router::Usage {
        self.router.usage()
    }

    /// How many bundles have expired here.
    pub(crate) fn expired(&self) -> u64 {
        self.expired
    }

    /// Queues a new bundle, unless one like it is under way or the log shows it to be needless.
    /// Its payload is `bytes`, or else is made from the store each time it is sent.
    pub(crate) fn send(
        &mut self,
        (destination, priority, ttl): (Destination, Priority, Duration),
        cargo: Cargo,
        bytes: Option<&[u8]>,
    ) -> Result<()> {
        let same = |(queued, bundle): (Queued, &Arc<Bundle>)| {
            queued.custody && bundle.destination() == destination && *bundle.cargo() == cargo
        };
        if cargo.payload().is_some_and(|payload| self.of_pack(payload.fragment.pack).any(same)) {
            return Ok(());
        }
        let bundle = Bundle::sign(&self.local.key, destination, priority, ttl, cargo);
        if self.local.replica.read_blocking(|view| cargo::is_spent(view, &bundle))? {
            return Ok(());
        }
        if let Some((payload, bytes)) = bundle.cargo().payload().zip(bytes) {
            let full = || Error::new(ErrorKind::Full, "there is no room to queue a fragment");
            let _room = self.local.store.reserve_own(bytes.len() as u64).ok_or_else(full)?;
            self.local.store.spool.put(&bundle.id(), payload.hash, bytes)?;
        }
        if let Err(refusal) = self.router.submit(label(&bundle), self.clock.now()) {
            self.local.store.spool.remove(&bundle.id())?;
            return Err(Error::new(ErrorKind::Full, refusal.to_string()));
        }
        self.enter(Arc::new(bundle));
        Ok(())
    }

    /// Takes a bundle out of the queue as no longer needed.
    pub(crate) fn withdraw(&mut self, id: BundleId) {
        self.router.settle(id);
    }

    /// Removes a bundle at the operator's request, and declines it from now on.
    pub(crate) fn drop_bundle(&mut self, id: BundleId) {
        self.router.drop_bundle(id);
        self.must_persist();
    }

    /// Keeps a bundle that the router has just queued.
    pub(super) fn enter(&mut self, bundle: Arc<Bundle>) {
        self.unsaved.bundles.insert(bundle.id());
        self.index(bundle);
    }

    fn index(&mut self, bundle: Arc<Bundle>) {
        let id = bundle.id();
        self.by_pack.extend(bundle.cargo().payload().map(|payload| (payload.fragment.pack, id)));
        if matches!(bundle.cargo(), Cargo::Request(_) | Cargo::Reply(_) | Cargo::Receipt(_)) {
            self.requests.insert(id);
        }
        self.peers.hung_up.note_waiting(&self.peers, bundle.destination(), bundle.priority());
        self.bundles.insert(id, bundle);
    }

    /// Makes the caller of the current work wait until the queue is on disk, and get the error if
    /// that fails.
    pub(crate) fn must_persist(&mut self) {
        self.persists_asked += 1;
        self.unsaved.sync_at = Some(0);
    }

    pub(super) fn persists_asked(&self) -> u64 {
        self.persists_asked
    }

    /// Clears the bundles that `changes` may have made needless.
    pub(super) fn review_after(&mut self, changes: &Changes) {
        if changes.team {
            self.update_team();
        }
        if changes.team || changes.more_packs {
            return self.review_all();
        }
        let mut ids: Vec<_> = changes.packs.iter().flat_map(|&pack| self.ids_of(pack)).collect();
        ids.extend(self.requests.iter().filter(|_| changes.arrivals));
        self.review(ids);
    }

    pub(crate) fn review_all(&mut self) {
        self.review(self.bundles.keys().copied().collect());
    }

    pub(super) fn review(&mut self, ids: Vec<BundleId>) {
        if ids.is_empty() {
            return;
        }
        let reviewed = self.local.replica.read_blocking(|view| {
            for id in ids {
                if self
                    .bundles
                    .get(&id)
                    .map_or(Ok(false), |bundle| cargo::is_spent(view, bundle))?
                {
                    self.router.settle(id);
                }
            }
            Ok(())
        });
        reviewed.unwrap_or_else(|error| tracing::warn!("cannot check the queue: {error}"));
    }

    /// Expires bundles, and withdraws those that are stuck so that they are sent again.
    pub(super) fn tick(&mut self) {
        let now = self.clock.now();
        self.router.tick(now);
        self.router.set_low_battery(self.peers.is_battery_low(self.local.device));
        if now < self.stuck.0 {
            return;
        }
        self.lapsed.retain(|_, at| now.saturating_sub(*at) < LAPSE_MEMORY);
        // In these cases the holder has lost the fragment, or its log, after it acknowledged the
        // bundle.
        let is_stuck = |(queued, bundle): &(Queued, &Arc<Bundle>)| {
            let Destination::Device(holder) = queued.label.destination else { return false };
            queued.custody
                && matches!(queued.waiting, Waiting::Receipt | Waiting::Refused(_))
                && matches!(bundle.cargo(), Cargo::Store(_))
                && self.peers.is_in_reach(holder)
                // A link for urgent data holds back the entry with the receipt.
                && route::least_towards(&self.peers, holder) < Priority::Urgent
        };
        let stuck: BTreeSet<_> = self.queued().filter(is_stuck).map(|(q, _)| q.label.id).collect();
        stuck.intersection(&self.stuck.1).for_each(|&id| _ = self.router.settle(id));
        let interval = STUCK.max(millis(STUCK_ROUND_TRIPS * self.links.longest_round_trip()));
        self.stuck = (now + interval, stuck);
    }

    /// How long the queue can be left, if nothing happens.
    pub(super) fn idle_for(&self) -> Duration {
        let timers = [self.router.next_wake(), self.unsaved.sync_at, Some(self.stuck.0)];
        let next = timers.into_iter().flatten().min().unwrap_or(0);
        Duration::from_millis(next.saturating_sub(self.clock.now()))
    }

    /// Saves what has changed, and deletes the payloads of bundles that have left.
    pub(super) fn commit(&mut self) -> Result<()> {
        let (changes, now) = (self.router.take_changes(), self.clock.now());
        self.unsaved.routes.extend(changes.bundles);
        self.unsaved.encounters.extend(changes.peers);
        // The payloads go first, as they may be what has filled the disk.
        changes.removed.iter().for_each(|removed| self.forget(removed));

        let Unsaved { routes, encounters, bundles, sync_at } = &self.unsaved;
        let durable = sync_at.is_some_and(|at| at <= now);
        if !durable && routes.is_empty() && encounters.is_empty() && bundles.is_empty() {
            return Ok(());
        }
        let later = Some(sync_at.filter(|_| !durable).unwrap_or(now + SYNC_DELAY));
        let written = self.local.records.write(durable, |tx| {
            for id in bundles {
                match self.bundles.get(id) {
                    Some(bundle) => tx.put(&BUNDLES, id, &bundle.encode().into())?,
                    None => tx.remove(&BUNDLES, id)?,
                }
            }
            for (id, record) in routes {
                tx.set(&ROUTES, id, record.as_ref())?;
            }
            for (device, record) in encounters {
                tx.set(&ENCOUNTERS, device, record.as_ref())?;
            }
            Ok(tx.put(&EXPIRED, &(), &self.expired)?)
        });
        match &written {
            Ok(()) => {
                self.unsaved = Unsaved { sync_at: later.filter(|_| !durable), ..Unsaved::default() }
            }
            Err(error) => {
                tracing::debug!("cannot save the queue: {error}");
                self.unsaved.sync_at = later;
            }
        }
        written
    }

    fn forget(&mut self, removed: &Removed) {
        let (id, now) = (removed.label.id, self.clock.now());
        if self.router.bundle(id, now).is_some() {
            return;
        }
        self.links.cancel(id);
        self.preface_tries.remove(&id);
        _ = self.local.store.spool.remove(&id);
        self.unsaved.bundles.insert(id);
        self.requests.remove(&id);
        let Some(bundle) = self.bundles.remove(&id) else { return };
        if removed.why == Removal::Expired {
            tracing::info!("{} bundle {} has expired", bundle.cargo().kind(), id.short());
            self.expired += 1;
        }
        let Some(pack) = bundle.cargo().payload().map(|payload| payload.fragment.pack) else {
            return;
        };
        self.by_pack.remove(&(pack, id));
        if let (Cargo::Store(_), Destination::Device(holder)) =
            (bundle.cargo(), bundle.destination())
            && bundle.source() == self.local.device
        {
            if matches!(removed.why, Removal::Expired | Removal::Dropped) {
                self.lapsed.insert((pack, holder), now);
            }
            self.local.work_queue.add(pack);
        }
    }

    /// Ends every contact, so that the history is whole, and saves.
    pub(super) fn close(mut self) {
        self.close_links();
        self.must_persist();
        self.commit().unwrap_or_else(|error| tracing::warn!("cannot save the queue: {error}"));
    }
}

/// What the source of `bundle` signed, as the router has it.
pub(super) fn label(bundle: &Bundle) -> Label {
    let (destination, priority) = (bundle.destination(), bundle.priority());
    Label::new(
        bundle.id(),
        bundle.source(),
        destination,
        priority,
        bundle.size(),
        millis(bundle.ttl()),
    )
}
