//! A version's list of chunks. A long list is a tree of pages, which are chunks themselves, so
//! neither writing nor reading holds more than a few pages.

use packmule_bundle::{Format, Hash};
use serde::{Deserialize, Serialize};

use crate::{ChunkRef, Error};

/// References in a full page: about 80 KiB, for 256 MiB of file.
pub(crate) const PAGE: usize = 1024;
/// References that go into the directory entry itself, so that a photo needs no page.
pub(crate) const INLINE: usize = 8;
/// Four levels of pages describe more than any disk holds.
const MAX_DEPTH: u8 = 4;

/// What is needed to read a version's content. It holds keys, so it is only ever stored sealed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest {
    /// How many levels of pages lie below these references.
    pub(crate) depth: u8,
    pub(crate) chunks: Vec<ChunkRef>,
}

impl Format for Manifest {
    const NAME: &'static str = "manifest";
    const LIMIT: usize = 128 * PAGE;
}

impl Manifest {
    /// The length of the content.
    pub fn size(&self) -> u64 {
        self.chunks.iter().fold(0, |size, chunk| size.saturating_add(chunk.span))
    }

    /// Starts to read at byte `from` of the content.
    pub fn walk(self, from: u64) -> Result<Walk, Error> {
        if self.depth > MAX_DEPTH {
            return Err(Error::Chunk);
        }
        Ok(Walk { levels: vec![(self.depth, self.chunks.into_iter())], skip: from })
    }
}

/// The chunks of a version in order. It does no I/O: the caller fetches what it names.
pub struct Walk {
    levels: Vec<(u8, std::vec::IntoIter<ChunkRef>)>,
    skip: u64,
}

/// What a [`Walk`] comes to next.
pub enum Step {
    /// Fetch this and give it to [`Walk::enter`] before going on.
    Page(Page),
    /// The next piece of content.
    Data(Piece),
}

/// A page of the manifest that has yet to be fetched.
pub struct Page {
    chunk: ChunkRef,
    depth: u8,
}

impl Page {
    /// Where it lies.
    pub fn chunk(&self) -> &ChunkRef {
        &self.chunk
    }
}

/// A chunk of content that has yet to be fetched.
pub struct Piece {
    chunk: ChunkRef,
    skip: u64,
}

impl Piece {
    /// Where it lies.
    pub fn chunk(&self) -> &ChunkRef {
        &self.chunk
    }

    /// How many bytes of content it gives.
    pub fn size(&self) -> u64 {
        self.chunk.span - self.skip
    }

    /// The hash of the whole chunk's plaintext.
    pub fn hash(&self) -> Hash {
        self.chunk.hash
    }

    /// The content, given the chunk's sealed bytes.
    pub fn open(&self, sealed: Vec<u8>) -> Result<Vec<u8>, Error> {
        let mut plain = self.chunk.open(sealed)?;
        if plain.len() as u64 != self.chunk.span {
            return Err(Error::Chunk);
        }
        plain.drain(..self.skip as usize);
        Ok(plain)
    }
}

impl Walk {
    /// Goes into `page`, given its sealed bytes.
    pub fn enter(&mut self, page: &Page, sealed: Vec<u8>) -> Result<(), Error> {
        let inner = Manifest::decode(&page.chunk.open(sealed)?)?;
        if inner.depth != page.depth || inner.size() != page.chunk.span {
            return Err(Error::Chunk);
        }
        self.levels.push((inner.depth, inner.chunks.into_iter()));
        Ok(())
    }
}

impl Iterator for Walk {
    type Item = Step;

    fn next(&mut self) -> Option<Step> {
        loop {
            let (depth, chunks) = self.levels.last_mut()?;
            match chunks.next() {
                None => _ = self.levels.pop(),
                Some(chunk) if chunk.span <= self.skip => self.skip -= chunk.span,
                Some(chunk) if *depth > 0 => {
                    return Some(Step::Page(Page { chunk, depth: *depth - 1 }));
                }
                Some(chunk) => {
                    return Some(Step::Data(Piece { chunk, skip: std::mem::take(&mut self.skip) }));
                }
            }
        }
    }
}
