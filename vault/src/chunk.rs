//! Chunks: cut by content, compressed if that helps, and sealed each under its own key.

use std::io::{self, Read};

use fastcdc::v2020::{self, Normalization};
use packmule_bundle::{Hash, Key};
use serde::{Deserialize, Serialize};

use crate::Error;

const MIN: usize = 64 << 10;
const AVERAGE: usize = 256 << 10;
/// The most plaintext in one chunk.
pub(crate) const MAX: usize = 1 << 20;
/// What sealing adds: the codec byte and the tag.
pub(crate) const OVERHEAD: usize = 1 + Key::TAG_LEN;

const RAW: u8 = 0;
const ZSTD: u8 = 1;
/// Photos and recordings do not compress, and a sample this long shows it for little work.
const SAMPLE: usize = 8 << 10;

/// Where a sealed chunk lies, and what opens and checks it.
#[derive(Clone, Serialize, Deserialize)]
pub struct ChunkRef {
    pub(crate) key: Key,
    pub(crate) hash: Hash,
    /// A position in the version's list of packs. A pack's id is not known until it is full, and
    /// a page of the manifest may lie in the very pack that it describes.
    pub(crate) slot: u32,
    pub(crate) offset: u32,
    pub(crate) sealed_len: u32,
    /// How many bytes of the file it stands for.
    pub(crate) span: u64,
}

impl ChunkRef {
    /// Which of the version's packs holds it.
    pub fn slot(&self) -> usize {
        self.slot as usize
    }

    /// Its place in that pack.
    pub fn range(&self) -> std::ops::Range<usize> {
        self.offset as usize..self.offset as usize + self.sealed_len as usize
    }

    /// Seals `plain`, the content of this chunk, as a copy that its readers can open.
    pub fn seal_copy(&self, plain: &[u8]) -> io::Result<Vec<u8>> {
        let shrinks = (self.sealed_len as usize) < plain.len();
        let mut body = if shrinks { zstd::bulk::compress(plain, 1)? } else { plain.to_vec() };
        body.push(if shrinks { ZSTD } else { RAW });
        Ok(self.copy_key().seal(&[], &body))
    }

    /// Opens and checks what [`seal_copy`](Self::seal_copy) made.
    pub fn open_copy(&self, sealed: &[u8]) -> Result<Vec<u8>, Error> {
        self.checked(self.copy_key().open(&[], sealed).map_err(|_| Error::Chunk)?)
    }

    /// The chunk's own key seals only once.
    fn copy_key(&self) -> Key {
        self.key.derive("packmule chunk copy", &[])
    }

    /// Opens and checks the sealed bytes of this chunk.
    pub(crate) fn open(&self, mut sealed: Vec<u8>) -> Result<Vec<u8>, Error> {
        self.key.open_once(&mut sealed).map_err(|_| Error::Chunk)?;
        self.checked(sealed)
    }

    fn checked(&self, body: Vec<u8>) -> Result<Vec<u8>, Error> {
        let plain = unpack(body)?;
        if Hash::of(&plain) == self.hash { Ok(plain) } else { Err(Error::Chunk) }
    }
}

/// The plaintext of a chunk that has been unsealed. It is never expanded beyond a chunk's limit.
pub(crate) fn unpack(mut body: Vec<u8>) -> Result<Vec<u8>, Error> {
    match body.pop() {
        Some(RAW) if body.len() <= MAX => Ok(body),
        Some(ZSTD) => zstd::bulk::decompress(&body, MAX).map_err(|_| Error::Chunk),
        Some(found) if found > ZSTD => {
            Err(packmule_bundle::Error::Newer { what: "chunk", found, known: ZSTD }.into())
        }
        _ => Err(Error::Chunk),
    }
}

/// Seals chunks onto the end of a pack.
pub(crate) struct Sealer {
    compressor: zstd::bulk::Compressor<'static>,
    scratch: Vec<u8>,
}

impl Sealer {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self { compressor: zstd::bulk::Compressor::new(1)?, scratch: Vec::new() })
    }

    pub(crate) fn seal(&mut self, plain: &[u8], pack: &mut Vec<u8>) -> Key {
        let start = pack.len();
        let middle = plain.len().saturating_sub(SAMPLE) / 2;
        let promising = plain.len() <= 2 * SAMPLE
            || self.shrinks(&plain[..SAMPLE])
            || self.shrinks(&plain[middle..middle + SAMPLE]);
        let (body, codec) =
            if promising && self.shrinks(plain) { (&self.scratch[..], ZSTD) } else { (plain, RAW) };
        pack.extend_from_slice(body);
        pack.push(codec);
        Key::seal_once(pack, start)
    }

    /// Compresses into the scratch buffer, and says whether that saved at least 3%.
    fn shrinks(&mut self, plain: &[u8]) -> bool {
        self.scratch.clear();
        self.scratch.reserve(zstd::zstd_safe::compress_bound(plain.len()));
        let compressed = self.compressor.compress_to_buffer(plain, &mut self.scratch);
        compressed.is_ok_and(|len| len < plain.len() - plain.len() / 32)
    }
}

/// What a source returns as its error when more may be long in coming. A [`Packer`](crate::Packer)
/// then [pauses](crate::Packer::pause), and reads on.
#[derive(Debug, thiserror::Error)]
#[error("the source has paused")]
pub struct Pause;

impl Pause {
    /// Whether `error` was made from one.
    pub fn is(error: &io::Error) -> bool {
        error.get_ref().is_some_and(|inner| inner.is::<Self>())
    }
}

impl From<Pause> for io::Error {
    fn from(pause: Pause) -> Self {
        Self::other(pause)
    }
}

/// What a [`Cutter`] comes to next.
pub(crate) enum Cut<'a> {
    Chunk(&'a [u8]),
    Pause,
}

/// Cuts streams into chunks, with one buffer for all of them.
pub(crate) struct Cutter(Vec<u8>);

impl Cutter {
    pub(crate) fn new() -> Self {
        Self(vec![0; 3 * MAX])
    }

    pub(crate) fn cut(
        &mut self,
        mut source: impl Read,
        mut take: impl FnMut(Cut) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (small, large) = v2020::select_masks(AVERAGE, Normalization::Level1);
        let (mut start, mut end, mut ended, mut paused) = (0, 0, false, false);
        loop {
            if !ended && start + MAX > self.0.len() {
                self.0.copy_within(start..end, 0);
                (start, end) = (0, end - start);
            }
            while !ended && !paused && end - start < MAX {
                match source.read(&mut self.0[end..start + MAX]) {
                    Ok(0) => ended = true,
                    Ok(len) => end += len,
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    Err(error) if Pause::is(&error) => paused = true,
                    Err(error) => return Err(Error::Source(error)),
                }
            }
            if ended && start == end {
                return Ok(());
            }
            let (_, len) = v2020::cut(
                &self.0[start..end],
                MIN,
                AVERAGE,
                MAX,
                small,
                large,
                small << 1,
                large << 1,
            );
            // A cut before the end of what has come is where it would be with more.
            if paused && start + len == end {
                take(Cut::Pause)?;
                // The pages of a new buffer take no memory until they are written to.
                let old = std::mem::replace(self, Self::new());
                self.0[..len].copy_from_slice(&old.0[start..end]);
                (start, end, paused) = (0, len, false);
            } else {
                take(Cut::Chunk(&self.0[start..start + len]))?;
                start += len;
            }
        }
    }
}
