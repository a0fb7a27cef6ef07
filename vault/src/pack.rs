//! Turns files into packs of sealed chunks, holding one pack in memory at a time.

mod rewrite;

use std::{cell::Cell, collections::HashMap, io::Read};

use packmule_bundle::{Format, Hash, PackId};

pub use self::rewrite::Leaving;
use crate::{
    Buffer, ChunkRef, Error, Manifest, Piece,
    chunk::{self, Cut, Cutter, Sealer},
    manifest::{INLINE, PAGE},
};

const VERSION: u8 = 1;
/// A pack is short while it has no more than the longest chunk and a little.
const SHORT: usize = chunk::MAX + (128 << 10);

/// Sealed chunks, ready to be coded.
pub struct Pack {
    hash: Hash,
    bytes: Buffer,
}

impl Pack {
    /// The most bytes that a new pack holds.
    pub const MAX_LEN: usize = 8 << 20;

    /// Takes `bytes` as the pack `id`, if that is what they are.
    pub fn verified(id: PackId, bytes: impl Into<Buffer>) -> Result<Self, Error> {
        let pack = Self::new(bytes.into());
        if pack.id() == id { Ok(pack) } else { Err(Error::Damaged) }
    }

    fn new(bytes: Buffer) -> Self {
        Self { hash: Hash::of(&bytes), bytes }
    }

    /// Its name everywhere.
    pub fn id(&self) -> PackId {
        PackId::new(self.hash, self.bytes.len() as u32)
    }

    /// The hash of its bytes.
    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// Its bytes.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// Chunks of an earlier version, which a new one may use instead of storing them again.
#[derive(Default)]
pub struct Reusable(HashMap<Hash, (PackId, ChunkRef)>);

impl Reusable {
    /// Bounds memory at about 12 MiB, which covers the first 16 GiB of a file.
    const MAX_CHUNKS: usize = 57_000;

    /// Offers `piece`, which lies in `pack`. Returns false when there is room for no more.
    pub fn offer(&mut self, pack: PackId, piece: &Piece) -> bool {
        self.0.insert(piece.hash(), (pack, piece.chunk().clone()));
        self.0.len() < Self::MAX_CHUNKS
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Slot {
    Reused(PackId),
    /// The nth pack of this packer.
    New(usize),
}

/// A file that has been read, and whose last pack may still be open.
pub struct Draft {
    manifest: Manifest,
    digest: Hash,
    slots: Vec<(Slot, u32)>,
}

impl Draft {
    /// How to read it back.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Equal for equal content.
    pub fn digest(&self) -> Hash {
        self.digest
    }
}

/// The [`Draft::digest`] that the content of `source` would get.
pub fn digest(source: impl Read) -> Result<Hash, Error> {
    thread_local! {
        #[cfg_attr(windows, allow(clippy::missing_const_for_thread_local, reason = "it is const"))]
        // Its buffer costs more to make than a small file does to hash.
        static CUTTER: Cell<Option<Cutter>> = const { Cell::new(None) };
    }
    let mut digest = blake3::Hasher::new();
    // Taken out, because in the simulator other work runs on this thread while `source` waits.
    let mut cutter = CUTTER.take().unwrap_or_else(Cutter::new);
    let cut = cutter.cut(source, |cut| {
        if let Cut::Chunk(plain) = cut {
            digest.update(Hash::of(plain).as_bytes());
        }
        Ok(())
    });
    CUTTER.set(Some(cutter));
    cut?;
    Ok(Hash::from_bytes(*digest.finalize().as_bytes()))
}

/// Fills packs from any number of files, and hands each to a sink as it fills.
pub struct Packer<S> {
    cutter: Cutter,
    open: OpenPack<S>,
    /// Where the latest file began: how many packs were closed, and how long the open one was.
    mark: (usize, usize),
}

struct OpenPack<S> {
    sealer: Sealer,
    bytes: Buffer,
    closed: Vec<PackId>,
    sink: S,
}

impl<S: FnMut(Pack) -> std::io::Result<()>> Packer<S> {
    /// A packer that gives its packs to `sink`.
    pub fn new(sink: S) -> Result<Self, Error> {
        let open =
            OpenPack { sealer: Sealer::new()?, bytes: Buffer::default(), closed: Vec::new(), sink };
        Ok(Self { cutter: Cutter::new(), open, mark: (0, 0) })
    }

    /// Reads `source` to its end. After an [`Error::Source`] the packer is fit for other files.
    pub fn add(&mut self, source: impl Read, reusable: &Reusable) -> Result<Draft, Error> {
        self.add_asking(source, reusable, |_, _, _| true)
    }

    /// As [`add`](Self::add), but a chunk is reused only if `may_reuse` agrees, given its pack, its
    /// place there and its content.
    pub fn add_asking(
        &mut self,
        source: impl Read,
        reusable: &Reusable,
        mut may_reuse: impl FnMut(PackId, &ChunkRef, &[u8]) -> bool,
    ) -> Result<Draft, Error> {
        self.mark = (self.open.closed.len(), self.open.bytes.len());
        let mut file = Filling::new(&mut self.open);
        let mut digest = blake3::Hasher::new();
        self.cutter.cut(source, |cut| {
            let Cut::Chunk(plain) = cut else { return file.open.pause() };
            let hash = Hash::of(plain);
            digest.update(hash.as_bytes());
            let chunk =
                match reusable.0.get(&hash).filter(|(pack, old)| may_reuse(*pack, old, plain)) {
                    Some((pack, old)) => ChunkRef {
                        slot: file.slot(Slot::Reused(*pack), old.sealed_len),
                        ..old.clone()
                    },
                    None => file.seal(plain, hash, plain.len() as u64)?,
                };
            file.push(0, chunk)
        })?;
        let manifest = file.finish()?;
        Ok(Draft {
            manifest,
            digest: Hash::from_bytes(*digest.finalize().as_bytes()),
            slots: file.slots,
        })
    }

    /// Takes what the latest file left in the open pack out again, and gives the closed packs that
    /// hold nothing else. Its draft must not be used.
    pub fn forget_latest(&mut self) -> Vec<PackId> {
        let (closed, len) = self.mark;
        self.open.bytes.truncate(if closed == self.open.closed.len() { len } else { 0 });
        self.open.closed.get(closed + usize::from(len > 0)..).unwrap_or_default().into()
    }

    /// Whether no pack has gone to the sink yet.
    pub fn is_on_first_pack(&self) -> bool {
        self.open.closed.is_empty()
    }

    /// Hands over the open pack, however little it holds.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.open.close()
    }

    /// Hands over the open pack, and frees its buffers until more comes.
    pub fn pause(&mut self) -> Result<(), Error> {
        self.cutter = Cutter::new();
        self.open.pause()
    }

    /// The packs of `draft` in the order of its slots, each with the bytes used of it, once all of
    /// them have gone to the sink.
    pub fn packs(&self, draft: &Draft) -> Option<Vec<(PackId, u32)>> {
        let id = |slot| match slot {
            Slot::Reused(pack) => Some(pack),
            Slot::New(nth) => self.open.closed.get(nth).copied(),
        };
        draft.slots.iter().map(|&(slot, used)| Some((id(slot)?, used))).collect()
    }
}

impl<S: FnMut(Pack) -> std::io::Result<()>> OpenPack<S> {
    /// Gives the place where a chunk of up to `len` bytes goes, in a new pack if need be.
    fn make_room(&mut self, len: usize) -> Result<usize, Error> {
        let needed = self.bytes.len() + len;
        if needed > Pack::MAX_LEN {
            self.close()?;
        }
        // Growing any further would copy too much. A buffer of this size has as a rule been used,
        // and is all in memory, so a short pack does without.
        if needed > SHORT && self.bytes.capacity() < Pack::MAX_LEN {
            let short = std::mem::replace(&mut self.bytes, Buffer::with_capacity(Pack::MAX_LEN));
            self.bytes.extend_from_slice(&short);
        }
        if self.bytes.is_empty() {
            self.bytes.push(VERSION);
        }
        Ok(self.bytes.len())
    }

    fn pause(&mut self) -> Result<(), Error> {
        self.close()?;
        // An empty pack is not closed, and may have a large buffer.
        (self.sealer, self.bytes) = (Sealer::new()?, Buffer::default());
        Ok(())
    }

    fn close(&mut self) -> Result<(), Error> {
        if !self.bytes.is_empty() {
            let pack = Pack::new(std::mem::take(&mut self.bytes));
            let id = pack.id();
            (self.sink)(pack)?;
            self.closed.push(id);
        }
        Ok(())
    }
}

/// The manifest of the file being read: for each level, the references not yet in a page.
struct Filling<'a, S> {
    open: &'a mut OpenPack<S>,
    levels: Vec<Vec<ChunkRef>>,
    slots: Vec<(Slot, u32)>,
    seen: HashMap<Slot, usize>,
}

impl<'a, S: FnMut(Pack) -> std::io::Result<()>> Filling<'a, S> {
    fn new(open: &'a mut OpenPack<S>) -> Self {
        Self { open, levels: vec![Vec::new()], slots: Vec::new(), seen: HashMap::new() }
    }

    fn slot(&mut self, slot: Slot, bytes: u32) -> u32 {
        let at = *self.seen.entry(slot).or_insert_with(|| {
            self.slots.push((slot, 0));
            self.slots.len() - 1
        });
        self.slots[at].1 = self.slots[at].1.saturating_add(bytes);
        at as u32
    }

    fn seal(&mut self, plain: &[u8], hash: Hash, span: u64) -> Result<ChunkRef, Error> {
        let open = &mut *self.open;
        let offset = open.make_room(plain.len() + chunk::OVERHEAD)?;
        let key = open.sealer.seal(plain, &mut open.bytes);
        let (sealed_len, nth) = ((open.bytes.len() - offset) as u32, open.closed.len());
        Ok(ChunkRef {
            key,
            hash,
            slot: self.slot(Slot::New(nth), sealed_len),
            offset: offset as u32,
            sealed_len,
            span,
        })
    }

    fn push(&mut self, depth: usize, chunk: ChunkRef) -> Result<(), Error> {
        if self.levels.len() == depth {
            self.levels.push(Vec::new());
        }
        self.levels[depth].push(chunk);
        if self.levels[depth].len() == PAGE { self.turn_page(depth) } else { Ok(()) }
    }

    fn turn_page(&mut self, depth: usize) -> Result<(), Error> {
        let page = Manifest { depth: depth as u8, chunks: std::mem::take(&mut self.levels[depth]) };
        let plain = page.encode();
        let chunk = self.seal(&plain, Hash::of(&plain), page.size())?;
        self.push(depth + 1, chunk)
    }

    fn finish(&mut self) -> Result<Manifest, Error> {
        let mut depth = 0;
        while depth + 1 < self.levels.len() || self.levels[depth].len() > INLINE {
            if !self.levels[depth].is_empty() {
                self.turn_page(depth)?;
            }
            depth += 1;
        }
        Ok(Manifest { depth: depth as u8, chunks: std::mem::take(&mut self.levels[depth]) })
    }
}
