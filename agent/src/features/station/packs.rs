//! Packs in the bucket: putting them there, keeping the log true to them, and deleting them.

use std::sync::Arc;

use bytes::Bytes;
use packmule_bundle::{FragmentId, PackId, Priority};
use packmule_directory::{Need, Record, View};
use packmule_vault::Pack;

use super::{Station, trash};
use crate::{
    api::{ErrorKind, Result},
    packs::fetch::{self, Fetcher},
    state::{
        Local,
        links::Way,
        pack_state::PackState,
        store::{Reason, Store},
        tasks::{blocking, lock},
    },
};

const FOLDER: &str = "packs";
/// Packs that are looked at in one view of the directory.
const PAGE: usize = 1024;
/// The room that a station keeps free for what comes next, unless that is over half its disk.
const HEADROOM: u64 = 256 << 20;

pub(super) fn name(pack: PackId) -> String {
    format!("{FOLDER}/{pack}")
}

/// Where an object goes that failed its check. Most of its chunks may be sound.
pub(super) fn damaged_name(pack: PackId) -> String {
    format!("damaged/{pack}")
}

struct Body(Pack);

impl AsRef<[u8]> for Body {
    fn as_ref(&self) -> &[u8] {
        self.0.bytes()
    }
}

/// Passes on what was read of `pack`. If that failed, the pack is tried again later.
fn or_retry<T>(station: &Station, pack: PackId, read: Result<T>) -> Option<T> {
    let error = match read {
        Ok(read) => return Some(read),
        Err(error) => error,
    };
    if error.kind != ErrorKind::NotYet {
        tracing::warn!("cannot read pack {} for the bucket: {error}", pack.short());
    }
    lock(&station.backlog).put_off(pack);
    None
}

/// Whether the link to the bucket takes all of `pack` now, at its own priority or else at `least`.
pub(super) async fn may_cross(local: &Local, pack: PackId, least: Priority) -> Result<bool> {
    if !local.links.is_in_use() {
        return Ok(true);
    }
    let own = local.replica.read(move |view| Ok(PackState::read(view, pack)?.storage.priority));
    Ok(local.links.has_room(Way::Bucket, least.max(own.await?), with_overhead(pack)))
}

/// What `pack` takes of a link's budget. Headers and acknowledgements add up to a tenth.
pub(super) fn with_overhead(pack: PackId) -> u64 {
    pack.size() as u64 * 11 / 10
}

/// Uploads `id`, and says whether it did. It does not if the pack cannot be read, or may not cross.
pub(super) async fn upload(fetcher: &Arc<Fetcher>, station: &Station, id: PackId) -> Result<bool> {
    if !may_cross(&station.local, id, Priority::Bulk).await? {
        lock(&station.backlog).hold_back(id);
        return Ok(false);
    }
    let read = fetch::whole_for_upkeep(fetcher, id).await;
    let Some(pack) = or_retry(station, id, read) else { return Ok(false) };
    station.bucket.put(&name(id), Bytes::from_owner(Body(pack))).await?;
    Ok(true)
}

/// Brings `id` here while the uplink is down, as its holders may be gone when that is back.
pub(super) async fn gather(fetcher: &Arc<Fetcher>, station: &Station, id: PackId) -> Result<()> {
    let (store, whole) = (fetcher.local.store.clone(), FragmentId::whole(id));
    let is_worth_it = move || {
        let here = store.lasting().into_iter().chain([&store.asked]).any(|it| it.contains(&whole));
        Ok(!here && store.asked.used() + id.size() as u64 <= store.room_for_others())
    };
    if blocking(is_worth_it).await?
        && or_retry(station, id, fetch::bring(fetcher, id, Reason::Upload).await).is_none()
    {
        return Ok(());
    }
    lock(&station.backlog).gathered(id);
    Ok(())
}

/// Says in the log whether the bucket has each of `packs`.
pub(super) async fn sign(local: &Local, packs: Vec<(PackId, bool)>) -> Result<()> {
    if packs.is_empty() {
        return Ok(());
    }
    let store = local.store.clone();
    let edit = local.replica.edit(move |editor| {
        for (pack, there) in packs {
            editor.record(Record::Uploaded(pack, there))?;
            if there && store.asked.used() > 0 {
                for id in PackState::read(&editor.view(), pack)?.file_names() {
                    _ = store.asked.remove(&id);
                }
            }
        }
        Ok(())
    });
    edit.await
}

/// The packs that a listing of the bucket found whole.
#[derive(Default)]
pub(super) struct Listing {
    /// The start of each id, in order. That is enough to tell them apart, in a quarter the memory.
    ids: Vec<u64>,
    pub(super) bytes: u64,
}

pub(super) fn short(pack: PackId) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| pack.as_bytes()[at]))
}

impl Listing {
    pub(super) async fn take(station: &Station) -> Result<Self> {
        let mut listing = Self::default();
        let note = |name: &str, size| {
            if let Some(pack) = name.parse().ok().filter(|it: &PackId| it.size() as u64 == size) {
                listing.ids.push(short(pack));
                listing.bytes += size;
            }
        };
        station.bucket.list(FOLDER, note).await?;
        listing.ids.sort_unstable();
        Ok(listing)
    }

    pub(super) fn len(&self) -> u64 {
        self.ids.len() as u64
    }

    /// Corrects the log wherever it differs from this listing.
    pub(super) async fn sign(self, local: &Local) -> Result<()> {
        let (ids, mut pages) = (Arc::new(self.ids), Pages::default());
        loop {
            let ids = ids.clone();
            let wrong = move |view: &View, pack| {
                let there = ids.binary_search(&short(pack)).is_ok();
                Ok((there != is_uploaded(view, pack)?).then_some((pack, there)))
            };
            let Some(corrections) = pages.next(local, wrong).await? else { return Ok(()) };
            sign(local, corrections).await?;
        }
    }
}

/// Goes through every pack in the log.
#[derive(Default)]
pub(super) struct Pages {
    after: Option<PackId>,
    done: bool,
}

impl Pages {
    /// What `pick` makes of the next packs, or `None` at the end.
    pub(super) async fn next<T: Send + 'static>(
        &mut self,
        local: &Local,
        pick: impl Fn(&View, PackId) -> Result<Option<T>> + Send + 'static,
    ) -> Result<Option<Vec<T>>> {
        if self.done {
            return Ok(None);
        }
        let after = self.after;
        let page = local.replica.read(move |view| {
            let packs = view.packs(after, PAGE)?;
            let picked = packs.iter().filter_map(|&pack| pick(view, pack).transpose());
            Ok((picked.collect::<Result<_>>()?, packs.get(PAGE - 1).copied()))
        });
        let (picked, last) = page.await?;
        (self.after, self.done) = (last, last.is_none());
        Ok(Some(picked))
    }
}

pub(super) fn is_uploaded(view: &View, pack: PackId) -> Result<bool> {
    Ok(view.whereabouts(pack)?.stations.contains(&view.device()))
}

/// Moves the packs that no device can refer to any more to the trash, and looks after that.
pub(super) async fn reclaim(local: &Local, station: &Station) -> Result<()> {
    let doomed = |view: &View, pack| {
        Ok((view.need(pack)? == Need::Reclaimable && is_uploaded(view, pack)?)
            .then_some((pack, false)))
    };
    let mut pages = Pages::default();
    while let Some(packs) = pages.next(local, doomed).await? {
        for &(pack, _) in &packs {
            trash::take(station, pack).await?;
            station.link.send_modify(|link| link.forget(pack));
        }
        sign(local, packs).await?;
    }
    trash::tend(station).await?;
    let mut damaged = Vec::new();
    let note = |name: &str, _| {
        damaged.extend(name.parse::<PackId>().ok().filter(|_| damaged.len() < PAGE))
    };
    station.bucket.list("damaged", note).await?;
    for pack in damaged {
        let is_needless = move |view: &View| {
            Ok(view.need(pack)? == Need::Reclaimable || is_uploaded(view, pack)?)
        };
        if local.replica.read(is_needless).await? {
            station.bucket.delete(&damaged_name(pack)).await?;
        }
    }
    Ok(())
}

/// How many bytes a station should free, which is none until its disk is filling. This blocks.
pub(super) fn shortfall(store: &Store) -> u64 {
    let room = store.room_for_others();
    let headroom = HEADROOM.min((store.held.used() + store.staged.used() + room) / 2);
    if room >= headroom.max(Pack::MAX_LEN as u64) {
        return 0;
    }
    // Freeing more than is needed now makes it rare.
    (headroom + headroom / 2).max(Pack::MAX_LEN as u64) - room
}

/// If the disk is filling, ends the custody of packs that are in the bucket, and deletes the oldest
/// fragments of such packs. Their receipts stand. This blocks.
pub(super) fn make_room(local: &Local, view: &View) -> Result<()> {
    let store = &local.store;
    let enough = match shortfall(store) {
        0 => return Ok(()),
        bytes => store.room_for_others() + bytes,
    };
    for id in store.custody.names()? {
        if is_uploaded(view, id.pack)? {
            store.demote(&store.custody, id.pack)?;
        }
    }
    let mut fragments: Vec<_> = store.held.list()?.collect();
    fragments.sort_unstable_by_key(|fragment| fragment.modified);
    for fragment in fragments.iter().take_while(|_| store.room_for_others() < enough) {
        let whereabouts = view.whereabouts(fragment.key.pack)?;
        let is_it = |id: FragmentId| crate::state::store::plain(id) == fragment.key;
        let is_signed = whereabouts.held.iter().any(|&(id, by)| by == local.device && is_it(id));
        if is_signed && whereabouts.stations.contains(&local.device) {
            store.held.remove(&fragment.key)?;
        }
    }
    Ok(())
}
