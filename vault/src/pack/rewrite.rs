//! Moving a version's chunks out of packs that are mostly dead.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Range,
};

use packmule_bundle::{Hash, PackId};

use super::{Draft, Filling, OpenPack, Pack, Packer, Slot};
use crate::{ChunkRef, Error, Manifest, Step, chunk::OVERHEAD};

/// The packs that are being emptied, and where their chunks have gone. It is for one packer.
pub struct Leaving {
    packs: BTreeSet<PackId>,
    /// Whether the packs are gone, and their chunks are read from copies.
    are_lost: bool,
    /// From a pack and a place in it to the nth new pack and the chunk there.
    moved: HashMap<(PackId, Range<usize>), (usize, ChunkRef)>,
}

impl Leaving {
    /// None of their chunks has moved yet.
    pub fn new(packs: impl IntoIterator<Item = PackId>) -> Self {
        Self { packs: packs.into_iter().collect(), are_lost: false, moved: HashMap::new() }
    }

    /// For packs that are gone. What is read for a chunk of theirs is what
    /// [`ChunkRef::seal_copy`] made.
    pub fn lost(packs: impl IntoIterator<Item = PackId>) -> Self {
        Self { are_lost: true, ..Self::new(packs) }
    }
}

impl<S: FnMut(Pack) -> std::io::Result<()>> Packer<S> {
    /// The content of `manifest`, whose slots are `packs`, with nothing in a pack that is
    /// `leaving`. A chunk is checked and copied as it is, once for all the versions that share it.
    pub fn rewrite(
        &mut self,
        (manifest, digest): (Manifest, Hash),
        packs: &[PackId],
        leaving: &mut Leaving,
        mut read: impl FnMut(PackId, Range<usize>) -> std::io::Result<Vec<u8>>,
    ) -> Result<Draft, Error> {
        let mut file = Filling::new(&mut self.open);
        let pack_of = |chunk: &ChunkRef| packs.get(chunk.slot()).copied().ok_or(Error::Chunk);
        let mut steps = manifest.walk(0)?;
        while let Some(step) = steps.next() {
            let piece = match step {
                Step::Page(page) => {
                    let sealed = read(pack_of(page.chunk())?, page.chunk().range());
                    steps.enter(&page, sealed.map_err(Error::Source)?)?;
                    continue;
                }
                Step::Data(piece) => piece,
            };
            let (chunk, pack) = (piece.chunk(), pack_of(piece.chunk())?);
            let (slot, chunk) = match leaving.moved.get(&(pack, chunk.range())) {
                _ if !leaving.packs.contains(&pack) => (Slot::Reused(pack), chunk.clone()),
                Some((nth, moved)) => (Slot::New(*nth), moved.clone()),
                None => {
                    let sealed = read(pack, chunk.range()).map_err(Error::Source)?;
                    let moved = file.open.take_in(chunk, sealed, leaving.are_lost)?;
                    let nth = file.open.closed.len();
                    leaving.moved.insert((pack, chunk.range()), (nth, moved.clone()));
                    (Slot::New(nth), moved)
                }
            };
            let slot = file.slot(slot, chunk.sealed_len);
            file.push(0, ChunkRef { slot, ..chunk })?;
        }
        let manifest = file.finish()?;
        Ok(Draft { manifest, digest, slots: file.slots })
    }
}

impl<S: FnMut(Pack) -> std::io::Result<()>> OpenPack<S> {
    /// Checks and adds the `sealed` bytes of `chunk`, or a copy of it, and gives its new place.
    fn take_in(
        &mut self,
        chunk: &ChunkRef,
        sealed: Vec<u8>,
        is_copy: bool,
    ) -> Result<ChunkRef, Error> {
        let plain = if is_copy { chunk.open_copy(&sealed)? } else { chunk.open(sealed.clone())? };
        if plain.len() as u64 != chunk.span {
            return Err(Error::Chunk);
        }
        let mut moved = chunk.clone();
        let offset = self.make_room(if is_copy { plain.len() + OVERHEAD } else { sealed.len() })?;
        if is_copy {
            moved.key = self.sealer.seal(&plain, &mut self.bytes);
        } else {
            self.bytes.extend(sealed);
        }
        (moved.offset, moved.sealed_len) = (offset as u32, (self.bytes.len() - offset) as u32);
        Ok(moved)
    }
}
