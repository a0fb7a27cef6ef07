//! The encrypted data on this device's disk, on a shelf for each reason to keep it. Every method
//! may block.

pub(crate) mod cache;
mod reused;
pub(crate) mod room;
pub(crate) mod trash;
mod whole;

use std::{
    collections::HashSet,
    ops::Range,
    sync::{Arc, Mutex},
};

use packmule_bundle::{BundleId, FragmentId, Hash, PackId};
use packmule_vault::{Arriving, Buffer, Coding, Shelf, Stored};

use self::{cache::Index, reused::ReusedChunks, trash::Trash};
pub(crate) use self::{room::Reservation, whole::Reason};
use super::{
    clock::Clock,
    home::Home,
    tasks::{blocking, lock},
};
use crate::{Config, api::Result};

const DEFAULT_CACHE: u64 = 1 << 30;
/// Coding a block from more slices than this takes too long for an async thread.
const MAX_QUICK_K: u8 = 4;

pub(crate) struct Store {
    /// Fragments that this device signs for.
    pub(crate) held: Shelf<FragmentId>,
    /// Whole packs that it keeps until their holders have signed.
    pub(crate) custody: Shelf<FragmentId>,
    /// Fragments of what was shared with or sent to its user.
    pub(crate) pushed: Shelf<FragmentId>,
    /// Whole packs that its user wants readable with no peer.
    pub(crate) pinned: Shelf<FragmentId>,
    /// Whole packs that it keeps, as a station, until a higher level has signed.
    pub(crate) staged: Shelf<FragmentId>,
    /// Fragments that came in answer to a request. They are evicted after the cache, and before
    /// anything else.
    pub(crate) asked: Shelf<FragmentId>,
    /// Spare copies, which are evicted first.
    pub(crate) cache: Shelf<FragmentId>,
    /// Which of those are worth their room.
    pub(crate) index: Index,
    /// What failed its check. Most of its chunks are sound, so it stays until the pack is mended.
    pub(crate) damaged: Shelf<FragmentId>,
    /// Held while a file moves to or from `damaged`. Two moves at once could remove both of its
    /// names.
    moving: Mutex<()>,
    pub(crate) reused: ReusedChunks,
    pub(crate) trash: Trash,
    /// The payloads of bundles.
    pub(crate) spool: Shelf<BundleId>,
    /// Payloads that have partly arrived.
    incoming: Arc<Shelf<Hash>>,
    arriving: Mutex<HashSet<Hash>>,
    home: Arc<Home>,
    limits: room::Limits,
    reserved: Mutex<u64>,
}

/// A fragment that can be read here: as it is, or coded from its whole pack.
pub(crate) enum Source {
    Exact(Stored),
    Coded(Stored, Coding, u8),
}

impl Source {
    /// Reads `range` of the fragment, unchecked.
    pub(crate) fn read(&self, range: Range<usize>) -> Result<Buffer> {
        Ok(match self {
            Self::Exact(stored) => stored.read(range)?,
            Self::Coded(pack, coding, index) => {
                coding.make_range(*index, range, |offset, out| pack.read_at(offset, out))?
            }
        })
    }

    /// As [`Self::read`], for async code and a short range. Going to a blocking thread costs more than
    /// copying what the system has in memory, so only the rest is read there.
    pub(crate) async fn block(self: &Arc<Self>, range: Range<usize>) -> Result<Buffer> {
        if let Some(block) = self.cached(range.clone()) {
            return Ok(block);
        }
        let source = self.clone();
        blocking(move || source.read(range)).await
    }

    /// Says that `range` has been read. A fragment that was read whole is dropped from the page
    /// cache.
    pub(crate) fn done_with(&self, range: Range<usize>) {
        if let Self::Exact(stored) = self
            && range == (0..stored.size())
        {
            stored.let_cool();
        }
    }

    fn cached(&self, range: Range<usize>) -> Option<Buffer> {
        match self {
            Self::Exact(stored) => {
                let mut block = Buffer::zeroed(range.len());
                stored.read_cached_at(range.start, &mut block).ok().map(|()| block)
            }
            Self::Coded(_, coding, _) if coding.k() > MAX_QUICK_K => None,
            Self::Coded(pack, coding, index) => {
                coding.make_range(*index, range, |at, out| pack.read_cached_at(at, out)).ok()
            }
        }
    }
}

/// The sole right to add to one partly arrived payload.
pub(crate) struct Claim(Arc<Store>, Hash);

impl Claim {
    /// Starts on the payload, or goes on where an earlier try was cut.
    pub(crate) fn resume(&self, len: usize) -> Result<Arriving<Hash>> {
        Ok(self.0.incoming.resume(&self.1, self.1, len)?)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&self.0.arriving).remove(&self.1);
    }
}

/// How long every fragment with this pack and k is.
pub(crate) fn fragment_len(fragment: FragmentId) -> usize {
    fragment.pack.size().div_ceil(fragment.k.max(1).into())
}

impl Store {
    pub(crate) fn open(home: Arc<Home>, config: &Config, clock: Clock) -> Result<Self> {
        let folder = |name| home.path().join(name);
        let cache = Shelf::open(folder("cache"))?;
        Ok(Self {
            held: Shelf::open(folder("fragments"))?,
            custody: Shelf::open(folder("custody"))?,
            pushed: Shelf::open(folder("pushed"))?,
            pinned: Shelf::open(folder("pinned"))?,
            staged: Shelf::open(folder("staged"))?,
            asked: Shelf::open(folder("asked"))?,
            index: Index::open(&cache, config.cache.unwrap_or(DEFAULT_CACHE))?,
            cache,
            damaged: Shelf::open(folder("damaged"))?,
            moving: Mutex::default(),
            reused: ReusedChunks::open(folder("reused"))?,
            trash: Trash::open(folder("trash"), clock)?,
            spool: Shelf::open(folder("spool"))?,
            incoming: Arc::new(Shelf::open(folder("incoming"))?),
            arriving: Mutex::default(),
            limits: room::Limits::new(config, home.disk()),
            reserved: Mutex::default(),
            home,
        })
    }

    /// The shelves whose fragments are believed sound. A copy only ever moves to a later one, and
    /// is there before it leaves the earlier, so a search in this order cannot miss it.
    pub(crate) fn shelves(&self) -> [&Shelf<FragmentId>; 7] {
        [
            &self.custody,
            &self.held,
            &self.pinned,
            &self.pushed,
            &self.staged,
            &self.asked,
            &self.cache,
        ]
    }

    /// Those of them that are relied on to last.
    pub(crate) fn lasting(&self) -> [&Shelf<FragmentId>; 5] {
        [&self.custody, &self.held, &self.pinned, &self.pushed, &self.staged]
    }

    /// `fragment`, if it is here or can be made from what is.
    pub(crate) fn source(&self, fragment: FragmentId) -> Option<Source> {
        self.find(self.shelves().into_iter(), fragment)
    }

    /// As [`Self::source`], from what is known to have a flaw somewhere.
    pub(crate) fn damaged_source(&self, fragment: FragmentId) -> Option<Source> {
        self.find([&self.damaged].into_iter(), fragment)
    }

    fn find<'a>(
        &self,
        shelves: impl Iterator<Item = &'a Shelf<FragmentId>> + Clone,
        fragment: FragmentId,
    ) -> Option<Source> {
        let open = |id: FragmentId| {
            let mut found = shelves.clone().filter_map(|shelf| shelf.get(&id).ok().flatten());
            found.find(|stored| stored.size() == fragment_len(id))
        };
        let fragment = plain(fragment);
        open(fragment).map(Source::Exact).or_else(|| {
            let coding = Coding::new(fragment.k, fragment.pack.size()).ok()?;
            let whole = (fragment.k > 1).then(|| open(FragmentId::whole(fragment.pack)))??;
            Some(Source::Coded(whole, coding, fragment.index))
        })
    }

    /// Whether `fragment` is here as it is.
    pub(crate) fn has_fragment(&self, fragment: FragmentId) -> bool {
        self.shelves().iter().any(|shelf| shelf.contains(&plain(fragment)))
    }

    /// Whether the whole of `pack` is here.
    pub(crate) fn has_pack(&self, pack: PackId) -> bool {
        self.has_fragment(FragmentId::whole(pack))
    }

    /// Reads every copy that [`Self::source`] might use for `fragment`, sets aside those that
    /// fail their check, and says whether any did.
    pub(crate) fn set_aside_damaged(&self, fragment: FragmentId) -> bool {
        let mut names = vec![plain(fragment), FragmentId::whole(fragment.pack)];
        names.dedup();
        let mut found = false;
        for (shelf, id) in
            self.shelves().into_iter().flat_map(|s| names.iter().map(move |id| (s, id)))
        {
            if !is_sound(shelf, *id) {
                self.set_aside(shelf, *id);
                found = true;
            }
        }
        found
    }

    /// Takes a damaged copy out of use.
    pub(crate) fn set_aside(&self, shelf: &Shelf<FragmentId>, id: FragmentId) {
        tracing::warn!("fragment {id} is damaged");
        let _moving = lock(&self.moving);
        if let Err(error) = self.damaged.link(&id, shelf, &id).and_then(|()| shelf.remove(&id)) {
            tracing::warn!("cannot set fragment {id} aside: {error}");
        }
    }

    /// Puts a copy that was set aside back in use if it reads well now, as after a loose cable, and
    /// says whether it did. Upkeep ends the custody of a whole pack that needs none.
    pub(crate) fn restore_if_sound(&self, id: FragmentId) -> Result<bool> {
        let is_whole = id == FragmentId::whole(id.pack);
        let is_right = |stored: &packmule_vault::Stored| {
            stored.size() == fragment_len(id)
                && (!is_whole || PackId::new(stored.hash(), stored.size() as u32) == id.pack)
                && stored.verify().is_ok()
        };
        if self.has_fragment(id)
            || !self.damaged.get(&id).ok().flatten().is_some_and(|it| is_right(&it))
        {
            return Ok(false);
        }
        let _moving = lock(&self.moving);
        (if is_whole { &self.custody } else { &self.held }).link(&id, &self.damaged, &id)?;
        self.damaged.remove(&id)?;
        Ok(true)
    }

    /// How many bytes of the payload with `hash` have arrived, if it is not whole yet.
    pub(crate) fn partial(&self, hash: Hash) -> usize {
        self.incoming.get(&hash).ok().flatten().map_or(0, |stored| stored.size())
    }

    /// Whether a transfer is bringing the payload with `hash` now. This does not block.
    pub(crate) fn is_arriving(&self, hash: Hash) -> bool {
        lock(&self.arriving).contains(&hash)
    }

    /// Whether one is bringing any.
    pub(crate) fn is_receiving(&self) -> bool {
        !lock(&self.arriving).is_empty()
    }

    /// Claims the payload with `hash`, unless another transfer is bringing it now. This does not
    /// block.
    pub(crate) fn claim(self: &Arc<Self>, hash: Hash) -> Option<Claim> {
        let free = lock(&self.arriving).insert(hash);
        free.then(|| Claim(self.clone(), hash))
    }
}

/// The name that a fragment has on a shelf. With k = 1 every fragment is the pack itself, so one
/// file serves for all of them.
pub(crate) fn plain(fragment: FragmentId) -> FragmentId {
    if fragment.k == 1 { FragmentId::whole(fragment.pack) } else { fragment }
}

/// Whether `id` is absent from `shelf`, or reads back as it was written.
pub(crate) fn is_sound(shelf: &Shelf<FragmentId>, id: FragmentId) -> bool {
    let read = shelf.get(&id).and_then(|stored| stored.map_or(Ok(()), |stored| stored.verify()));
    match read {
        Ok(()) => true,
        // Running out of descriptors or memory says nothing about the file.
        Err(packmule_vault::Error::Io(error)) => {
            packmule_env::fs::Cause::of(&error) != Some(packmule_env::fs::Cause::Device)
        }
        Err(_) => false,
    }
}
