//! The file of entries, in the order they arrived. It is the only part of the directory that must
//! reach the disk before a write is acknowledged.

use std::{io, path::Path};

use packmule_bundle::Signed;
use packmule_env::fs::{self, File, FileExt};
use serde::{Deserialize, Serialize};

use super::{Entry, EntryId, MAX_ENTRY};
use crate::{Error, error::Result};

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
}

/// With whether its file system counts links.
pub(crate) struct LogFile(File, bool);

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
        Ok(Self(file, counts_links))
    }

    pub(crate) fn len(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    /// The free space on its disk.
    pub(crate) fn room(&self) -> u64 {
        self.0.space().unwrap_or(fs::Space::UNKNOWN).free
    }

    /// Fails if the file was cut short of `end`, or deleted: what is added to it would be lost.
    pub(crate) fn check_reaches(&self, end: u64) -> Result<()> {
        let file = self.0.metadata()?;
        if file.len() < end || (self.1 && file.nlink() == 0) {
            return Err(Error::Damaged("the log file was cut short or deleted".into()));
        }
        Ok(())
    }

    pub(crate) fn write(&self, offset: u64, entry: &[u8]) -> io::Result<Place> {
        let len = entry.len() as u32;
        self.0.write_all_at(&[&MAGIC[..], &len.to_le_bytes(), entry].concat(), offset)?;
        Ok(Place { offset, len })
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    pub(crate) fn truncate(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    pub(crate) fn bytes(&self, place: Place) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (place.len as usize).min(MAX_ENTRY)];
        match self.0.read_exact_at(&mut bytes, place.offset + HEADER) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(damaged(place)),
            read => Ok(read.map(|()| bytes)?),
        }
    }

    /// The entry `id`. Its hash shows that it is the one whose signature was checked.
    pub(crate) fn entry(&self, id: EntryId, place: Place) -> Result<Entry> {
        let entry = Signed::decode_own(&self.bytes(place)?).map(Entry);
        entry.ok().filter(|entry| entry.id() == id).ok_or_else(|| damaged(place))
    }

    /// The bytes of an entry for a peer, who would refuse a damaged one for ever.
    pub(crate) fn checked_bytes(&self, place: Place) -> Result<Vec<u8>> {
        let bytes = self.bytes(place)?;
        let mut header = [0; HEADER as usize];
        self.0.read_exact_at(&mut header, place.offset)?;
        let is_framed = header[..4] == MAGIC && header[4..] == place.len.to_le_bytes();
        (is_framed && Entry::decode(&bytes).is_ok()).then_some(bytes).ok_or_else(|| damaged(place))
    }

    /// The first sound entry at or behind `offset`.
    pub(crate) fn next(&self, mut offset: u64) -> Result<Option<(Entry, Place)>> {
        let (end, mut window) = (self.len()?, [0; 4096]);
        while offset + HEADER < end {
            let window = &mut window[..(end - offset).min(4096) as usize];
            self.0.read_exact_at(window, offset)?;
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

/// All that looks like an entry in the bytes of a log file. No signature is checked.
pub(crate) fn entries_in(file: &[u8]) -> impl Iterator<Item = Entry> {
    (0..file.len()).filter_map(|at| {
        let (len, rest) = file[at..].strip_prefix(&MAGIC)?.split_first_chunk()?;
        Signed::decode_own(rest.get(..u32::from_le_bytes(*len) as usize)?).ok().map(Entry)
    })
}

fn damaged(place: Place) -> Error {
    Error::Damaged(format!("the log entry at byte {} does not match its signature", place.offset))
}
