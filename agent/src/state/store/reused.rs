//! Copies of the chunks that this device's versions take from old packs, until the holders of those
//! packs have confirmed that they still have them. Every method may block.

use std::{
    collections::BTreeSet,
    fmt, io,
    path::PathBuf,
    str::FromStr,
    sync::{Arc, Mutex},
};

use packmule_bundle::{Hash, PackId};
use packmule_vault::{ChunkRef, Shelf};

use super::Store;
use crate::{api::Result, state::tasks::lock};

/// A pack, and where in it a chunk starts.
struct Name(PackId, usize);

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}", self.0, self.1)
    }
}

impl FromStr for Name {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (pack, offset) = text.split_once('.').ok_or(())?;
        Ok(Self(pack.parse().map_err(drop)?, offset.parse().map_err(drop)?))
    }
}

pub(crate) struct ReusedChunks {
    shelf: Shelf<Name>,
    /// The packs that they are from.
    packs: Mutex<BTreeSet<PackId>>,
}

impl ReusedChunks {
    pub(super) fn open(folder: PathBuf) -> io::Result<Self> {
        let shelf = Shelf::<Name>::open(folder)?;
        let packs = Mutex::new(shelf.names()?.map(|name| name.0).collect());
        Ok(Self { shelf, packs })
    }

    pub(crate) fn used(&self) -> u64 {
        self.shelf.used()
    }

    pub(crate) fn packs(&self) -> BTreeSet<PackId> {
        lock(&self.packs).clone()
    }

    /// The sealed copy of the chunk at `offset` in `pack`.
    pub(crate) fn read(&self, pack: PackId, offset: usize) -> Result<Option<Vec<u8>>> {
        let stored = self.shelf.get(&Name(pack, offset))?;
        Ok(stored.map(|stored| stored.read(0..stored.size())).transpose()?.map(|it| it.to_vec()))
    }

    /// Makes the copies so far survive a power cut.
    pub(crate) fn sync(&self) -> io::Result<()> {
        if self.used() > 0 { self.shelf.sync() } else { Ok(()) }
    }

    /// Deletes the copies from `packs`.
    pub(crate) fn remove(&self, packs: &BTreeSet<PackId>) -> io::Result<()> {
        for name in self.shelf.names()?.filter(|name| packs.contains(&name.0)) {
            self.shelf.remove(&name)?;
        }
        lock(&self.packs).retain(|pack| !packs.contains(pack));
        Ok(())
    }
}

impl Store {
    /// Keeps `plain`, the content of `chunk` in `pack`, and says whether there was room.
    pub(crate) fn keep_reused(
        self: &Arc<Self>,
        pack: PackId,
        chunk: &ChunkRef,
        plain: &[u8],
    ) -> Result<bool> {
        let (reused, offset) = (&self.reused, chunk.range().start);
        if reused.read(pack, offset).ok().flatten().is_some_and(|it| chunk.open_copy(&it).is_ok()) {
            return Ok(true);
        }
        let sealed = chunk.seal_copy(plain)?;
        // The rest of the write needs room too, and these copies leave only after it has ended.
        let Some(_room) = self.reserve(sealed.len() as u64) else { return Ok(false) };
        lock(&reused.packs).insert(pack);
        reused.shelf.put_batched(&Name(pack, offset), Hash::of(&sealed), &sealed)?;
        Ok(true)
    }
}
