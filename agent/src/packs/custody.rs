//! Taking a new pack into custody. Upkeep then sends its fragments to their holders.

pub(crate) mod old_packs;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::{DeviceId, FragmentId, PackId};
use packmule_directory::Layout;
use packmule_env::{task, time::Instant};
use packmule_vault::{
    Coding, Pack,
    placement::{self, Request, Team},
};

use crate::{
    api::{Error, ErrorKind, Result},
    packs::cold::ColdStore,
    peers::Peers,
    state::{
        Local, pack_state::PackState, policy::StoragePolicy, store::Reservation, tasks::lock,
        work_queue::PackWorkQueue,
    },
};

/// The most bytes in a loose pack, which is one in custody that has no layout yet.
pub(crate) const MAX_LOOSE: usize = 1 << 20;
/// A write that finds no room gives up once custody has not shrunk for this long.
const TIMEOUT: Duration = Duration::from_secs(120);
/// It gives up sooner if no pack has been able to leave for this long, which is time enough for
/// upkeep to choose other holders.
const STUCK: Duration = Duration::from_secs(10);
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// Takes in the packs that this device writes.
pub(crate) struct Custody {
    pub(crate) local: Arc<Local>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) cold: Arc<dyn ColdStore>,
    pub(crate) leases: Arc<Leases>,
    pub(crate) holds: Arc<old_packs::Holds>,
}

impl Custody {
    pub(crate) fn new(peers: &Arc<Peers>, cold: &Arc<dyn ColdStore>) -> Self {
        Self {
            local: peers.local.clone(),
            peers: peers.clone(),
            cold: cold.clone(),
            leases: Arc::default(),
            holds: Arc::default(),
        }
    }
}

/// How the write that made one of this device's packs stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Write {
    UnderWay,
    /// It ended in this run, so the log has every version that it wrote.
    Ended,
    /// It may have been cut by a crash.
    EarlierRun,
}

/// The packs of this run's writes.
#[derive(Default)]
pub(crate) struct Leases(Mutex<HashMap<PackId, Write>>);

impl Leases {
    pub(crate) fn write_of(&self, pack: PackId) -> Write {
        lock(&self.0).get(&pack).copied().unwrap_or(Write::EarlierRun)
    }

    /// Forgets `pack`, if its write has ended.
    pub(crate) fn forget(&self, pack: PackId) {
        let mut leases = lock(&self.0);
        if leases.get(&pack) == Some(&Write::Ended) {
            leases.remove(&pack);
        }
    }
}

/// Keeps a pack that no version uses yet. One that is still unused when its lease is dropped, or
/// when the agent dies, is given up and reclaimed.
#[must_use = "hold it until the versions that use the pack are written"]
pub(crate) struct Lease(PackId, Arc<Leases>, Arc<PackWorkQueue>);

impl Lease {
    fn new(custody: &Custody, pack: PackId) -> Self {
        lock(&custody.leases.0).insert(pack, Write::UnderWay);
        Self(pack, custody.leases.clone(), custody.local.work_queue.clone())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        lock(&self.1.0).insert(self.0, Write::Ended);
        self.2.add(self.0);
    }
}

/// Chooses a layout for `pack` and makes both durable here. This blocks, also while a full device
/// waits for earlier packs to reach their holders.
///
/// The holders are near `readers`. No readers means that anyone may read it. The `preferred` devices
/// are taken first. `written` is called once `pack` has left memory, and before it is synced.
pub(crate) fn accept(
    custody: &Custody,
    pack: Pack,
    storage: StoragePolicy,
    readers: &[DeviceId],
    preferred: &[DeviceId],
    written: impl FnOnce(),
) -> Result<Lease> {
    let (id, store) = (pack.id(), &custody.local.store);
    let room = wait_for_room(custody, id.size() as u64)?;
    let lease = Lease::new(custody, id);
    let layout = place(custody, &pack, storage, readers, preferred)?;
    // The layout is written first. A crash then leaves a layout that can be abandoned, and never a
    // file that the log does not name.
    custody.local.replica.add_first_layout_blocking(layout)?;
    let sync = store.custody.put_ahead(&FragmentId::whole(id), pack.hash(), pack.bytes())?;
    drop((pack, room));
    // Its fragments may leave already. No version names it before it is synced.
    custody.local.work_queue.add(id);
    written();
    sync()?;
    Ok(lease)
}

/// As [`accept`], but `pack` gets no layout and so is not sent. It must have the default policy,
/// which upkeep gives it if a version uses it and it is still loose when its lease ends.
pub(crate) fn keep_loose(custody: &Custody, pack: &Pack) -> Result<Lease> {
    keep_loose_in(custody, pack, wait_for_room(custody, pack.bytes().len() as u64)?)
}

/// The same, where there is room already.
pub(crate) fn keep_loose_in(custody: &Custody, pack: &Pack, _room: Reservation) -> Result<Lease> {
    let lease = Lease::new(custody, pack.id());
    custody.local.store.custody.put(&FragmentId::whole(pack.id()), pack.hash(), pack.bytes())?;
    Ok(lease)
}

/// Whether the pack is in custody here with no layout. A larger one of that kind has a layout in a
/// part of the log that is yet to be fetched again.
pub(crate) fn is_loose(local: &Local, pack_state: &PackState) -> bool {
    pack_state.whereabouts.layouts.is_empty()
        && pack_state.pack.size() <= MAX_LOOSE
        && local.store.custody.contains(&FragmentId::whole(pack_state.pack))
}

/// Chooses the first layout of `pack`.
pub(crate) fn place(
    custody: &Custody,
    pack: &Pack,
    storage: StoragePolicy,
    readers: &[DeviceId],
    preferred: &[DeviceId],
) -> Result<Layout> {
    let (id, store) = (pack.id(), &custody.local.store);
    custody.peers.set_room(store.room_for_fragments(), store.held.used());
    let request = Request::for_pack(id, id.size() as u64, storage.policy)
        .read_by(readers)
        .preferring(preferred);
    let plan = placement::plan(&custody.peers.team(), &request);
    coded(pack, &plan.layout, storage.for_layout())
}

/// `layout` as the log has it, with the hash of each fragment.
pub(crate) fn coded(pack: &Pack, layout: &placement::Layout, storage: Vec<u8>) -> Result<Layout> {
    let hashes = match layout.k {
        1 => vec![pack.hash(); layout.n()],
        k => Coding::new(k, pack.bytes().len())?.hashes(pack.bytes(), layout.n() as u8)?,
    };
    let fragments = layout.holders.iter().copied().zip(hashes).collect();
    Ok(Layout::new(pack.id(), layout.k, fragments, storage))
}

fn wait_for_room(custody: &Custody, bytes: u64) -> Result<Reservation> {
    let store = &custody.local.store;
    let (mut least, mut since) = (u64::MAX, Instant::now());
    let (mut looked, mut could_leave) = (since, since);
    loop {
        let in_custody = store.custody.used();
        if let Some(room) = store.reserve_own(bytes) {
            return Ok(room);
        }
        if in_custody < least {
            (least, since) = (in_custody, Instant::now());
        }
        let team = custody.peers.team();
        let takes = |device: &placement::Device| {
            device.id != team.me() && device.in_reach && device.free != Some(0)
        };
        if looked.elapsed() >= LOOK_INTERVAL {
            looked = Instant::now();
            if can_any_pack_leave(&custody.local, &team)? {
                could_leave = looked;
            }
        }
        let hopeful = custody.cold.makes_room()
            || store.could_take_own(bytes)
                && team.devices().iter().any(takes)
                && could_leave.max(since).elapsed() < STUCK;
        if !hopeful || since.elapsed() > TIMEOUT || custody.local.tasks.is_stopping() {
            return Err(Error::new(
                ErrorKind::Full,
                format!(
                    "this device has no room for more ({} are left within its quota and its floor of free disk space), and no device in reach is taking it; free some space, raise --quota, or bring another device in reach",
                    bytesize::ByteSize(store.room())
                ),
            ));
        }
        task::sleep_blocking(Duration::from_millis(20));
    }
}

/// Whether some pack in custody waits for a holder that is in reach and has not refused it.
fn can_any_pack_leave(local: &Local, team: &Team) -> Result<bool> {
    local.replica.read_blocking(|view| {
        for name in local.store.custody.names()? {
            let pack_state = PackState::read(view, name.pack)?;
            let takes = |wanted: placement::Receipt| {
                let has_refused =
                    pack_state.whereabouts.refused.iter().any(|it| it.1 == wanted.device);
                wanted.device != local.device
                    && !has_refused
                    && team.device(wanted.device).is_some_and(|holder| holder.in_reach)
            };
            if pack_state.unsigned().any(takes) {
                return Ok(true);
            }
        }
        Ok(false)
    })
}
