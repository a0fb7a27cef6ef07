//! The sender's side: the packs that this device owes to users and followers, and their bundles.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    time::Duration,
};

use packmule_bundle::{
    BundleId, Cargo, Destination, DeviceId, FragmentId, PackId, Payload, Priority,
};
use packmule_directory::{NodeId, Push, View};
use packmule_env::time::Instant;
use packmule_router::Waiting;

use super::{MAX_PACKS, Sharing, keep};
use crate::{
    api::Result,
    files::parcel::Listing,
    packs::courier::BundleQueue,
    peers::Peers,
    state::{
        Local,
        policy::{DEFAULT_TTL, StoragePolicy},
        store::{Source, fragment_len, plain},
    },
};

/// How often bundles that have expired or been lost are queued again.
const AGAIN: Duration = Duration::from_secs(60);
/// The delay before that is done when a device has come or gone.
const SOON: Duration = Duration::from_millis(500);
/// Pushes leave half of the queue to storing and carrying.
const MAX_CUSTODY: u64 = 25_000;
/// Bundles queued in one call to the queue. Short calls keep transfers moving.
const VISIT: usize = 256;

#[derive(Clone, Copy)]
struct OwedPack {
    priority: Priority,
    ttl: Duration,
    /// The parcel that it is part of.
    parcel: Option<NodeId>,
    /// Whether the scan under way has come across it.
    found: bool,
}

#[derive(Default)]
pub(super) struct Owed {
    packs_owed: BTreeMap<(PackId, Destination), OwedPack>,
    counts: HashMap<Destination, usize>,
    /// Those for whom packs were left out.
    crowded: HashSet<Destination>,
    fresh: BTreeSet<(PackId, Destination)>,
    full_look: Option<Instant>,
    scanned: bool,
    shrunk: bool,
    /// Bundles that their recipient has accepted or refused while the log shows no `Got`, and since
    /// when.
    stuck: HashMap<BundleId, Instant>,
}

/// The changes to make to the bundle queue.
#[derive(Default)]
pub(super) struct Orders {
    sends: Vec<(Destination, OwedPack, Cargo)>,
    /// Whether to go through the queue for bundles that are needless or stuck.
    withdraw_needless: bool,
}

impl Owed {
    pub(super) fn add(&mut self, pack: PackId, push: &Push) {
        let parcel = push.parcel.then_some(push.node);
        let new = OwedPack { priority: push.priority, ttl: push.ttl, parcel, found: true };
        self.owe(pack, Destination::User(push.to), new);
    }

    pub(super) fn add_followed(&mut self, pack: PackId, follower: DeviceId) {
        let new =
            OwedPack { priority: Priority::Normal, ttl: DEFAULT_TTL, parcel: None, found: true };
        self.owe(pack, Destination::Device(follower), new);
    }

    fn owe(&mut self, pack: PackId, to: Destination, new: OwedPack) {
        let count = self.counts.entry(to).or_default();
        match self.packs_owed.get_mut(&(pack, to)) {
            Some(owed) => *owed = new,
            None if *count >= MAX_PACKS => _ = self.crowded.insert(to),
            None => {
                *count += 1;
                self.packs_owed.insert((pack, to), new);
                self.fresh.insert((pack, to));
            }
        }
    }

    fn remove(&mut self, key: (PackId, Destination)) {
        if self.packs_owed.remove(&key).is_some() {
            self.counts.entry(key.1).and_modify(|count| *count -= 1);
        }
    }

    pub(super) fn begin_again(&mut self) {
        self.packs_owed.values_mut().for_each(|owed| owed.found = false);
        self.crowded.clear();
    }

    pub(super) fn end_scan(&mut self) {
        let gone = self.packs_owed.iter().filter(|(_, owed)| !owed.found).map(|(key, _)| *key);
        gone.collect::<Vec<_>>().into_iter().for_each(|key| self.remove(key));
        self.scanned = true;
    }

    /// Whether there is room now for packs that were left out.
    pub(super) fn wants_more(&self) -> bool {
        self.crowded.iter().any(|to| self.counts.get(to).is_none_or(|&count| count < MAX_PACKS / 2))
    }

    /// Whether a pack has arrived since this was last asked, so that its copy here can go.
    pub(super) fn take_shrunk(&mut self) -> bool {
        std::mem::take(&mut self.shrunk)
    }

    /// Marks `packs` for a check, if they are owed to anyone.
    pub(super) fn note(&mut self, packs: &BTreeSet<PackId>) {
        for &pack in packs {
            let first = (pack, Destination::Device(DeviceId::from_bytes([0; 16])));
            let keys = self.packs_owed.range(first..).map(|(key, _)| *key);
            self.fresh.extend(keys.take_while(|key| key.0 == pack));
        }
    }

    pub(super) fn look_at_all(&mut self) {
        self.full_look = None;
    }

    pub(super) fn reach_changed(&mut self) {
        self.full_look = self.full_look.map(|at| at.min(Instant::now() + SOON));
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.full_look.filter(|_| !self.packs_owed.is_empty())
    }

    /// Works out the bundles for the owed packs that need a look. This blocks.
    pub(super) fn look(
        &mut self,
        local: &Local,
        view: &View,
        to_collect: &mut BTreeSet<PackId>,
    ) -> Result<Orders> {
        let mut orders =
            Orders { withdraw_needless: std::mem::take(&mut self.scanned), ..Orders::default() };
        if self.full_look.is_none_or(|at| at <= Instant::now()) {
            self.full_look = Some(Instant::now() + AGAIN);
            self.fresh.extend(self.packs_owed.keys());
            orders.withdraw_needless |= !self.packs_owed.is_empty();
        }
        let (store, mut spare, mut allowance) = (&local.store, Vec::new(), None);
        for (pack, to) in std::mem::take(&mut self.fresh) {
            let Some(&owed) = self.packs_owed.get(&(pack, to)) else { continue };
            if view.has_reached(pack, to)? {
                self.remove((pack, to));
                self.shrunk = true;
                continue;
            }
            // The holders may be gone by the time that a carrier comes, so the pack waits here.
            let (whole, size) = (FragmentId::whole(pack), pack.size() as u64);
            let is_here = store.has_pack(pack);
            if !is_here || store.cache.contains(&whole) || store.asked.contains(&whole) {
                let left = allowance.get_or_insert_with(|| self.allowance(local, to_collect));
                if size <= *left {
                    *left -= size;
                    match is_here {
                        true => _ = keep(local, pack),
                        false => _ = to_collect.insert(pack),
                    }
                }
            }
            // Nobody could open it yet, and a mistyped GUID would fill the carriers.
            if matches!(to, Destination::User(user) if view.roster().member(user).is_none()) {
                continue;
            }
            // A parcel stays owed until the next scan, which may come after it has expired.
            if let Some(parcel) = owed.parcel {
                let travels = |push: &Push| Destination::User(push.to) == to && !push.has_lapsed();
                if !view.pushes_over(parcel)?.iter().any(travels) {
                    continue;
                }
            }
            if let (Some(parcel), Destination::User(user)) = (owed.parcel, to)
                && let Some(Source::Exact(stored)) = store.source(whole)
                && let Some(listing) = Listing::seal(view, parcel, pack, user)?
            {
                let payload = Payload { fragment: whole, hash: stored.hash(), len: size as u32 };
                orders.sends.push((to, owed, Cargo::Parcel(payload, listing)));
                continue;
            }
            let whereabouts = view.whereabouts(pack)?;
            let Some(layout) = whereabouts.target() else { continue };
            // A share has no priority of its own, so it goes by that of the file.
            let owed = match owed.priority {
                Priority::Normal => {
                    OwedPack { priority: StoragePolicy::of(layout).0.priority, ..owed }
                }
                _ => owed,
            };
            // Any k fragments give the pack back. A quarter more makes up for a carrier that is late.
            let distinct = match usize::from(layout.k) {
                1 => 1,
                k if is_here => k + k.div_ceil(4),
                _ => layout.fragments.len(),
            };
            for (fragment, _, hash) in layout.assignments().take(distinct) {
                if is_here || store.has_fragment(fragment) {
                    let payload = Payload {
                        fragment: plain(fragment),
                        hash,
                        len: fragment_len(fragment) as u32,
                    };
                    let list =
                        if fragment.index < layout.k { &mut orders.sends } else { &mut spare };
                    list.push((to, owed, Cargo::Push(payload)));
                }
            }
        }
        // Parity fragments go last, so that a short contact carries k fragments of as many packs as
        // it can.
        orders.sends.append(&mut spare);
        Ok(orders)
    }

    /// How many more bytes may be kept here for recipients. In total they may take half of the
    /// room.
    fn allowance(&self, local: &Local, to_collect: &BTreeSet<PackId>) -> u64 {
        let packs: BTreeSet<_> = self.packs_owed.keys().map(|(pack, _)| *pack).collect();
        let kept =
            packs.iter().filter(|pack| local.store.pushed.contains(&FragmentId::whole(**pack)));
        let bytes = |pack: &PackId| pack.size() as u64;
        let (kept, coming): (u64, u64) =
            (kept.map(bytes).sum(), to_collect.iter().map(bytes).sum());
        (local.store.room_for_others().saturating_sub(kept) / 2).saturating_sub(coming)
    }

    /// What cannot be queued now is tried again at the next full look.
    pub(super) async fn queue(&mut self, sharing: &Sharing, orders: Orders) {
        if orders.withdraw_needless {
            let (packs_owed, stuck) =
                (self.packs_owed.keys().copied().collect(), std::mem::take(&mut self.stuck));
            let peers = sharing.peers.clone();
            let withdrawn = sharing
                .courier
                .call(move |queue| Ok(withdraw_needless(queue, &peers, &packs_owed, &stuck)));
            self.stuck = withdrawn.await.unwrap_or_default();
        }
        for sends in orders.sends.chunks(VISIT).map(<[_]>::to_vec) {
            let sent = sharing.courier.call(move |queue| {
                sends.into_iter().try_for_each(|(to, owed, cargo)| send(queue, to, owed, cargo))
            });
            sent.await.unwrap_or_else(|error| tracing::debug!("cannot queue a push: {error}"));
        }
    }
}

fn send(queue: &mut BundleQueue, to: Destination, owed: OwedPack, cargo: Cargo) -> Result<()> {
    let Some(&Payload { fragment, .. }) = cargo.pushed() else { return Ok(()) };
    // Fragments of different codes cannot be combined, so a push keeps the code that it began with.
    let is_needless = queue.of_pack(fragment.pack).any(|(queued, bundle)| {
        let other = bundle.cargo().pushed().map(|payload| payload.fragment);
        let stands_in = other.is_some_and(|other| other.k != fragment.k || other == fragment);
        queued.custody && bundle.destination() == to && stands_in
    });
    if is_needless || queue.usage().custody >= MAX_CUSTODY {
        return Ok(());
    }
    queue.send((to, owed.priority, owed.ttl), cargo, None)
}

/// Withdraws the pushes that are no longer owed, and those that have been stuck for long, which
/// are then sent afresh. Gives those that are stuck still.
fn withdraw_needless(
    queue: &mut BundleQueue,
    peers: &Peers,
    packs_owed: &HashSet<(PackId, Destination)>,
    stuck: &HashMap<BundleId, Instant>,
) -> HashMap<BundleId, Instant> {
    let roster = peers.local.replica.roster();
    let near = roster.devices().filter(|device| peers.is_in_reach(device.id));
    let near = near.flat_map(|it| [Destination::Device(it.id), Destination::User(it.user)]);
    let near: HashSet<_> = near.collect();
    let (mut needless, mut still) = (Vec::new(), HashMap::new());
    for (queued, bundle) in queue.queued().filter(|(queued, _)| queued.custody) {
        let (Some(payload), to) = (bundle.cargo().pushed(), bundle.destination()) else { continue };
        let id = queued.label.id;
        let is_stuck =
            near.contains(&to) && matches!(queued.waiting, Waiting::Receipt | Waiting::Refused(_));
        let since = stuck.get(&id).copied().unwrap_or_else(Instant::now);
        if !packs_owed.contains(&(payload.fragment.pack, to))
            || is_stuck && since.elapsed() > AGAIN / 2
        {
            needless.push(id);
        } else if is_stuck {
            still.insert(id, since);
        }
    }
    needless.into_iter().for_each(|id| queue.withdraw(id));
    still
}
