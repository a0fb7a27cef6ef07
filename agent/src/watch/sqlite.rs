//! A live SQLite database, read as the one file that holds its last commit.
//!
//! Its `-wal` or `-journal` file is laid over its pages as SQLite itself would after a crash. Each
//! version so stands alone, and no two files have to be restored as a matching pair.

use std::{
    collections::BTreeMap,
    fs::{self, File, Metadata},
    io::{self, Read},
    os::{fd::AsRawFd, unix::fs::FileExt},
    path::{Path, PathBuf},
};

use packmule_bundle::Hash;

use super::{
    hints::REST,
    source::{self, torn},
    volume::{self, Look, Volume},
};
use crate::api::RawPath;

const MAGIC: &[u8; 16] = b"SQLite format 3\0";
const JOURNAL_MAGIC: [u8; 8] = [0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7];
/// Its lowest bit gives the byte order of the checksums.
const WAL_MAGIC: u32 = 0x377f_0682;
/// The byte of the `-shm` file that a checkpoint must lock before it writes to the database.
const CHECKPOINT_BYTE: u8 = 123;
/// Pages that one side file may replace: 4 GiB as a rule, for about 30 MiB of memory.
const MAX_PAGES: usize = 1 << 20;
/// This much of a database is copied to memory before any of it is sealed.
const AT_ONCE: u64 = 16 << 20;

/// The database that `path` is a side file of, going by its name.
pub(super) fn database_of(path: &RawPath) -> Option<RawPath> {
    let suffixes = [&b"-wal"[..], b"-shm", b"-journal"];
    let stem = suffixes.into_iter().find_map(|suffix| path.as_bytes().strip_suffix(suffix))?;
    stem.last().is_some_and(|last| *last != b'/').then(|| stem.into())
}

pub(super) fn is_database(file: &File) -> bool {
    bytes(file, 0).as_ref() == Some(MAGIC)
}

fn beside(local: &Path, suffix: &str) -> PathBuf {
    let mut name = local.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// The look of a database with its side files, and whether all of them are at rest.
pub(super) fn look(volume: &Volume, local: &Path, of: &Metadata) -> (Look, bool) {
    let sides = ["-wal", "-journal"].map(|suffix| fs::symlink_metadata(beside(local, suffix)));
    let all = || sides.iter().flatten().filter(|side| side.len() > 0).chain([of]);
    let looks: Vec<_> = all().flat_map(|file| volume.look(file)).collect();
    (Hash::of(&looks).prefix(), !all().any(|file| volume::is_recent(file, REST)))
}

fn bytes<const N: usize>(file: &File, offset: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
}

fn number(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

/// Holds checkpoints back while it lives, as any reader of the database does. Writers go on.
pub(super) struct Hold {
    shared_memory: Option<File>,
}

impl Hold {
    pub(super) fn new(local: &Path) -> Self {
        Self { shared_memory: source::open(&beside(local, "-shm")).ok() }
    }

    /// This fails while a checkpoint is under way. The read notices that, and is tried again.
    #[expect(unsafe_code, reason = "neither std nor rustix locks a range of bytes")]
    pub(super) fn take(&self) {
        let Some(file) = &self.shared_memory else { return };
        // SAFETY: `flock` is plain numbers, and `fcntl` only reads it, for a descriptor that is open.
        unsafe {
            let mut range: libc::flock = std::mem::zeroed();
            (range.l_type, range.l_whence) = (libc::F_RDLCK as _, libc::SEEK_SET as _);
            (range.l_start, range.l_len) = (CHECKPOINT_BYTE.into(), 1);
            libc::fcntl(file.as_raw_fd(), libc::F_SETLK, &raw const range);
        }
    }
}

/// The pages that a side file replaces.
struct Overlay {
    file: File,
    /// Changes when the side file is begun again.
    header: [u8; 32],
    page_len: u64,
    database_len: u64,
    /// From a page's number to its place in the side file.
    pages: BTreeMap<u32, u64>,
}

impl Overlay {
    fn open(local: &Path, suffix: &str) -> io::Result<Option<(File, [u8; 32])>> {
        match source::open(&beside(local, suffix)) {
            Ok(file) => Ok(bytes(&file, 0).map(|header| (file, header))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn is_page_len(len: u32) -> bool {
        len.is_power_of_two() && (512..=65_536).contains(&len)
    }

    fn check_size(pages: usize) -> io::Result<()> {
        match pages {
            ..MAX_PAGES => Ok(()),
            _ => Err(io::Error::other(
                "too much of this database is in its side file; checkpoint it",
            )),
        }
    }

    /// The committed frames of the write-ahead log.
    fn of_wal(local: &Path) -> io::Result<Option<Self>> {
        let Some((file, header)) = Self::open(local, "-wal")? else { return Ok(None) };
        let word =
            if number(&header, 0) & 1 == 1 { u32::from_be_bytes } else { u32::from_le_bytes };
        let checksum = |sum: (u32, u32), bytes: &[u8]| {
            bytes.as_chunks::<4>().0.as_chunks().0.iter().fold(sum, |(a, b), &[first, second]| {
                let a = a.wrapping_add(word(first)).wrapping_add(b);
                (a, b.wrapping_add(word(second)).wrapping_add(a))
            })
        };
        let (mut sum, page_len) = (checksum((0, 0), &header[..24]), number(&header, 8));
        if number(&header, 0) & !1 != WAL_MAGIC
            || !Self::is_page_len(page_len)
            || sum != (number(&header, 24), number(&header, 28))
        {
            return Ok(None);
        }
        let (mut frame, end) = (vec![0; 24 + page_len as usize], file.metadata()?.len());
        let (mut pages, mut open, mut count) = (BTreeMap::new(), BTreeMap::new(), 0);
        for offset in (32..end).step_by(frame.len()) {
            if file.read_exact_at(&mut frame, offset).is_err() || frame[8..16] != header[16..24] {
                break;
            }
            sum = checksum(checksum(sum, &frame[..8]), &frame[24..]);
            if sum != (number(&frame, 16), number(&frame, 20)) {
                break;
            }
            open.insert(number(&frame, 0), offset + 24);
            Self::check_size(pages.len() + open.len())?;
            if let committed @ 1.. = number(&frame, 4) {
                count = committed;
                pages.extend(std::mem::take(&mut open));
            }
        }
        let (page_len, database_len) = (page_len.into(), u64::from(count) * u64::from(page_len));
        Ok((count > 0).then_some(Self { file, header, page_len, database_len, pages }))
    }

    /// The pages as they were before a transaction that has not ended.
    fn of_journal(local: &Path) -> io::Result<Option<Self>> {
        let Some((file, header)) = Self::open(local, "-journal")? else { return Ok(None) };
        let (sector, page_len) = (u64::from(number(&header, 20)), number(&header, 24));
        if header[..8] != JOURNAL_MAGIC || !Self::is_page_len(page_len) || sector < 32 {
            return Ok(None);
        }
        let (mut record, mut pages, mut offset) =
            (vec![0; page_len as usize + 8], BTreeMap::new(), 0);
        'segments: while let Some(segment) =
            bytes::<16>(&file, offset).filter(|it| it[..8] == JOURNAL_MAGIC)
        {
            offset += sector;
            for _ in 0..number(&segment, 8) {
                if file.read_exact_at(&mut record, offset).is_err() {
                    break 'segments;
                }
                let sampled = record[5..4 + page_len as usize].iter().rev().skip(199).step_by(200);
                let sum = sampled
                    .fold(number(&segment, 12), |sum, byte| sum.wrapping_add((*byte).into()));
                if sum != number(&record, record.len() - 4) {
                    break 'segments;
                }
                pages.entry(number(&record, 0)).or_insert(offset + 4);
                Self::check_size(pages.len())?;
                offset += record.len() as u64;
            }
            offset = offset.next_multiple_of(sector);
        }
        let (page_len, database_len) =
            (page_len.into(), u64::from(number(&header, 16)) * u64::from(page_len));
        Ok(Some(Self { file, header, page_len, database_len, pages }))
    }
}

/// The content of a database. It ends in an error unless the main file stayed as it was.
pub(super) fn read<'a>(local: &'a Path, file: &'a File) -> io::Result<impl Read + 'a> {
    // Copying is quicker than sealing, and so fits between two commits of a busy writer.
    let (mut snapshot, mut start) = (Snapshot::new(local, file)?, Vec::new());
    let len = snapshot.by_ref().take(AT_ONCE).read_to_end(&mut start)?;
    Ok(io::Cursor::new(start).chain(snapshot.take(if (len as u64) < AT_ONCE {
        0
    } else {
        u64::MAX
    })))
}

struct Snapshot<'a> {
    local: &'a Path,
    file: &'a File,
    before: Metadata,
    /// It counts commits, two of which may fall in one tick of the clock.
    header: Option<[u8; 100]>,
    journal: Option<[u8; 32]>,
    overlay: Option<Overlay>,
    offset: u64,
}

impl<'a> Snapshot<'a> {
    fn new(local: &'a Path, file: &'a File) -> io::Result<Self> {
        let (before, header, journal) = (file.metadata()?, bytes(file, 0), Self::journal(local)?);
        let overlay = Overlay::of_journal(local)?
            .map_or_else(|| Overlay::of_wal(local), |found| Ok(Some(found)))?;
        // Every page is in one of the two files, but for the one that SQLite keeps for its locks.
        if overlay.as_ref().is_some_and(|it| {
            it.database_len > before.len() + (it.pages.len() as u64 + 1024) * it.page_len
        }) {
            return Err(torn());
        }
        Ok(Self { local, file, before, header, journal, overlay, offset: 0 })
    }

    fn journal(local: &Path) -> io::Result<Option<[u8; 32]>> {
        Ok(Overlay::open(local, "-journal")?
            .map(|(_, header)| header)
            .filter(|header| header[..8] == JOURNAL_MAGIC))
    }

    fn has_held(&self) -> io::Result<bool> {
        Ok(self.overlay.as_ref().is_none_or(|it| bytes(&it.file, 0) == Some(it.header))
            && Self::journal(self.local)? == self.journal
            && bytes(self.file, 0) == self.header
            && source::is_unchanged(self.file, &self.before)?)
    }
}

impl Read for Snapshot<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut end = self.overlay.as_ref().map_or(self.before.len(), |it| it.database_len);
        if self.offset >= end {
            return if self.has_held()? { Ok(0) } else { Err(torn()) };
        }
        let (mut file, mut from) = (self.file, self.offset);
        if let Some(overlay) = &self.overlay {
            let page = (self.offset / overlay.page_len + 1) as u32;
            let start = |page: u32| u64::from(page - 1) * overlay.page_len;
            match overlay.pages.range(page..).next() {
                Some((&next, place)) if next == page => {
                    (file, from) = (&overlay.file, place + self.offset % overlay.page_len);
                    end = end.min(start(page) + overlay.page_len);
                }
                Some((&next, _)) => end = end.min(start(next)),
                None => {}
            }
        }
        let wanted = (end - self.offset).min(buffer.len() as u64) as usize;
        let len = match file.read_at(&mut buffer[..wanted], from)? {
            0 if !self.has_held()? => return Err(torn()),
            // A page that was never written reads as zeros.
            0 => {
                buffer[..wanted].fill(0);
                wanted
            }
            len => len,
        };
        self.offset += len as u64;
        Ok(len)
    }
}
