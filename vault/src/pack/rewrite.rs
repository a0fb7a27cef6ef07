//! Moving a version's chunks out of packs that are mostly dead.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Range,
};

use packmule_bundle::{Hash, PackId};

use super::{Draft, Filling, Pack, Packer, Slot};
use crate::{ChunkRef, Error, Manifest, Step};

/// The packs that are being emptied, and where their chunks have gone. It is for one packer.
pub struct Leaving {
    packs: BTreeSet<PackId>,
    /// From a pack and a place in it to the nth new pack and a place there.
    moved: HashMap<(PackId, Range<usize>), (usize, u32)>,
}

impl Leaving {
    /// None of their chunks has moved yet.
    pub fn new(packs: impl IntoIterator<Item = PackId>) -> Self {
        Self { packs: packs.into_iter().collect(), moved: HashMap::new() }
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
            let (slot, offset) = match leaving.moved.get(&(pack, chunk.range())) {
                _ if !leaving.packs.contains(&pack) => (Slot::Reused(pack), chunk.offset),
                Some(&(nth, offset)) => (Slot::New(nth), offset),
                None => {
                    let sealed = read(pack, chunk.range()).map_err(Error::Source)?;
                    piece.open(sealed.clone())?;
                    let offset = file.open.make_room(sealed.len())? as u32;
                    file.open.bytes.extend(sealed);
                    leaving.moved.insert((pack, chunk.range()), (file.open.closed.len(), offset));
                    (Slot::New(file.open.closed.len()), offset)
                }
            };
            let slot = file.slot(slot, chunk.sealed_len);
            file.push(0, ChunkRef { slot, offset, ..chunk.clone() })?;
        }
        let manifest = file.finish()?;
        Ok(Draft { manifest, digest, slots: file.slots })
    }
}
