//! Reading a database's `-wal` or `-journal` file.

use std::{collections::BTreeMap, io, path::Path};

use packmule_env::fs::{File, FileExt};

use super::{beside, bytes, number};
use crate::local_file;

pub(super) const JOURNAL_MAGIC: [u8; 8] = [0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7];
/// Its lowest bit gives the byte order of the checksums.
const WAL_MAGIC: u32 = 0x377f_0682;
/// Pages that one side file may replace: 4 GiB as a rule, for about 30 MiB of memory.
pub(super) const MAX_PAGES: usize = 1 << 20;

/// The header of the journal, if the database may hold pages that are not committed.
pub(super) fn hot_journal(local: &Path) -> io::Result<Option<[u8; 32]>> {
    let header = Overlay::open(local, "-journal")?.map(|(_, header)| header);
    Ok(header.filter(|header| header[..8] == JOURNAL_MAGIC))
}

/// The pages that a side file replaces.
pub(super) struct Overlay {
    pub(super) file: File,
    /// Changes when the side file is begun again.
    pub(super) header: [u8; 32],
    pub(super) page_len: u64,
    pub(super) database_len: u64,
    /// From a page's number to its place in the side file.
    pub(super) pages: BTreeMap<u32, u64>,
}

impl Overlay {
    fn open(local: &Path, suffix: &str) -> io::Result<Option<(File, [u8; 32])>> {
        match local_file::open(&beside(local, suffix)) {
            Ok(file) => Ok(bytes(&file, 0).map(|header| (file, header))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) fn is_page_len(len: u32) -> bool {
        len.is_power_of_two() && (512..=65_536).contains(&len)
    }

    /// Whether the side file is still the one that was read.
    pub(super) fn is_still_valid(&self) -> bool {
        bytes(&self.file, 0) == Some(self.header)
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
    pub(super) fn of_wal(local: &Path) -> io::Result<Option<Self>> {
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
    pub(super) fn of_journal(local: &Path) -> io::Result<Option<Self>> {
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
