//! The file of entries, in the order they arrived. It is the only part of the directory that must
//! reach the disk before a write is acknowledged.

use std::{
    io,
    path::Path,
    sync::{Arc, Mutex},
};

use packmule_bundle::{DeviceId, Format, Signed, UserId};
use packmule_env::{
    fs::{self, File, FileExt},
    sync::lock,
};
use serde::{Deserialize, Serialize};

use super::{Author, Body, Entry, EntryId, MAX_ENTRY, Meta};
use crate::{
    Error,
    checkpoint::piece::{KeptEntry, Piece, kept_entries},
    error::Result,
};

/// Starts every record, so that reading can go on behind a damaged one. The last byte is the
/// format version.
const MAGIC: [u8; 4] = *b"PML\x01";
const HEADER: u64 = 8;

/// Where an entry lies in the file.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) offset: u64,
    pub(crate) len: u32,
}

impl Place {
    pub(crate) fn end(self) -> u64 {
        self.offset + HEADER + u64::from(self.len)
    }

    /// `len` of its bytes, from the one `at`.
    pub(crate) fn within(self, at: usize, len: usize) -> Self {
        Self { offset: self.offset + at as u64, len: len as u32 }
    }
}

/// With whether its file system counts links.
pub(crate) struct LogFile(Mutex<Arc<File>>, bool);

impl LogFile {
    pub(crate) fn open(folder: &Path) -> io::Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(folder.join("log"))?;
        fs::sync(folder)?;
        let counts_links = file.metadata()?.nlink() > 0;
        Ok(Self(Mutex::new(Arc::new(file)), counts_links))
    }

    fn file(&self) -> Arc<File> {
        lock(&self.0).clone()
    }

    /// Puts the synced file `new` in the place of the log in `folder`.
    pub(crate) fn replace(&self, folder: &Path, new: &Path) -> io::Result<()> {
        let mut file = lock(&self.0);
        // Some systems replace no file that is open.
        *file = Arc::new(fs::tempfile_in(folder)?);
        let renamed = fs::rename(new, folder.join("log"));
        *file = Self::open(folder)?.file();
        renamed
    }

    pub(crate) fn len(&self) -> io::Result<u64> {
        Ok(self.file().metadata()?.len())
    }

    /// The free space on its disk.
    pub(crate) fn room(&self) -> u64 {
        self.file().space().unwrap_or(fs::Space::UNKNOWN).free
    }

    /// Fails if the file was cut short of `end`, or deleted: what is added to it would be lost.
    pub(crate) fn check_reaches(&self, end: u64) -> Result<()> {
        let file = self.file().metadata()?;
        if file.len() < end || (self.1 && file.nlink() == 0) {
            return Err(Error::Damaged("the log file was cut short or deleted".into()));
        }
        Ok(())
    }

    pub(crate) fn write(&self, offset: u64, entry: &[u8]) -> io::Result<Place> {
        let len = entry.len() as u32;
        self.file().write_all_at(&[&MAGIC[..], &len.to_le_bytes(), entry].concat(), offset)?;
        Ok(Place { offset, len })
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        self.file().sync_data()
    }

    pub(crate) fn truncate(&self, len: u64) -> io::Result<()> {
        self.file().set_len(len)
    }

    pub(crate) fn bytes(&self, place: Place) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (place.len as usize).min(MAX_ENTRY)];
        match self.file().read_exact_at(&mut bytes, place.offset + HEADER) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(damaged(place)),
            read => Ok(read.map(|()| bytes)?),
        }
    }

    /// The entry `id` by `author`. Its hash shows that it is the one whose signature was checked.
    pub(crate) fn entry(&self, id: EntryId, author: Author, meta: &Meta) -> Result<Body> {
        let bytes = self.bytes(meta.place)?;
        let entry = match meta.check {
            Some(check) if check != crc32fast::hash(&bytes) => None,
            Some(_) => KeptEntry::decode(&bytes).ok().and_then(|it| it.open(author, false).ok()),
            None => Signed::decode_own(&bytes).ok().map(|it| Entry(it).into_parts()),
        };
        entry.filter(|entry| entry.0 == id).map(|entry| entry.1).ok_or_else(|| damaged(meta.place))
    }

    /// The record that starts at `offset`, whatever is in it.
    pub(crate) fn record_at(&self, offset: u64) -> Result<Option<(Vec<u8>, Place)>> {
        let (end, mut header) = (self.len()?, [0; HEADER as usize]);
        if offset + HEADER > end {
            return Ok(None);
        }
        self.file().read_exact_at(&mut header, offset)?;
        let place =
            Place { offset, len: u32::from_le_bytes(std::array::from_fn(|i| header[4 + i])) };
        let is_framed =
            header[..4] == MAGIC && place.len as usize <= MAX_ENTRY && place.end() <= end;
        is_framed.then(|| Ok((self.bytes(place)?, place))).transpose()
    }

    /// The bytes of an entry for a peer, who would refuse a damaged one for ever.
    pub(crate) fn checked_bytes(&self, place: Place) -> Result<Vec<u8>> {
        let record = self.record_at(place.offset)?.filter(|(_, found)| found.len == place.len);
        record.map(|it| it.0).filter(|it| Entry::decode(it).is_ok()).ok_or_else(|| damaged(place))
    }

    /// The first sound entry at or behind `offset`.
    pub(crate) fn next(&self, mut offset: u64) -> Result<Option<(Entry, Place)>> {
        let (end, mut window) = (self.len()?, [0; 4096]);
        while offset + HEADER < end {
            let window = &mut window[..(end - offset).min(4096) as usize];
            self.file().read_exact_at(window, offset)?;
            let Some(at) = window.windows(HEADER as usize).position(|header| header[..4] == MAGIC)
            else {
                offset += window.len() as u64 - (HEADER - 1);
                continue;
            };
            let len = u32::from_le_bytes(std::array::from_fn(|i| window[at + 4 + i]));
            let place = Place { offset: offset + at as u64, len };
            if len as usize <= MAX_ENTRY
                && place.end() <= end
                && let Ok(entry) = Entry::decode(&self.bytes(place)?)
            {
                return Ok(Some((entry, place)));
            }
            offset = place.offset + 1;
        }
        Ok(None)
    }
}

/// Whether the log in `folder` does.
pub(crate) fn starts_with_checkpoint(folder: &Path) -> bool {
    let mut start = [0; HEADER as usize + 1];
    let read = File::open(folder.join("log")).and_then(|file| file.read_exact_at(&mut start, 0));
    read.is_ok() && Piece::is_one(&start[HEADER as usize..])
}

/// All that looks like an entry in the bytes of a log file. No signature is checked.
pub(crate) fn entries_in(file: &[u8]) -> impl Iterator<Item = (EntryId, Body)> {
    let records = (0..file.len()).filter_map(|at| {
        let (len, rest) = file[at..].strip_prefix(&MAGIC)?.split_first_chunk()?;
        rest.get(..u32::from_le_bytes(*len) as usize)
    });
    records.flat_map(|record| {
        let nobody =
            Author { device: DeviceId::from_bytes([0; 16]), user: UserId::from_bytes([0; 20]) };
        let kept = Piece::decode(record).into_iter().flat_map(|it| kept_entries(it.payload));
        let kept =
            kept.filter_map(move |it| KeptEntry::decode(it.ok()?.1).ok()?.open(nobody, false).ok());
        kept.chain(Signed::decode_own(record).ok().map(|it| Entry(it).into_parts()))
    })
}

fn damaged(place: Place) -> Error {
    Error::Damaged(format!("the log entry at byte {} does not match its signature", place.offset))
}
