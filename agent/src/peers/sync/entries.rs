//! The answer to a pull as one stream of entries, which can be cut at any byte and taken up again.
//!
//! Each entry follows four bytes of length, and a length of zero ends the stream. An entry can have
//! megabytes, far more than a short contact carries. So the puller keeps the start of the one that
//! was cut, and names it in its next pull.

use std::{collections::VecDeque, sync::Mutex};

use packmule_bundle::{DeviceId, Format, Hash};
use packmule_directory::MAX_ENTRY;
use serde::{Deserialize, Serialize};

use crate::{
    api::{Error, Result},
    state::tasks::lock,
};

const HEADER: usize = 4;
/// Set in the length of an entry whose start is left out, because the puller has it.
const RESUMED: u32 = 1 << 31;
pub(super) const END: [u8; HEADER] = [0; HEADER];
/// A signature alone is this long.
const MIN_ENTRY: usize = 64;
/// The peers of which the start of an entry is kept.
const MAX_KEPT: usize = 4;

/// The start of an entry that the puller has: its length and hash.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Begun(Option<(u32, Hash)>);

impl Format for Begun {
    const NAME: &'static str = "start of an entry";
    const LIMIT: usize = 64;
}

impl Begun {
    /// Adds `entry` to the stream in `out`.
    pub(super) fn write(&mut self, entry: &[u8], out: &mut Vec<u8>) {
        let is_begun = |(len, hash): &mut (u32, Hash)| {
            entry.get(..*len as usize).is_some_and(|start| Hash::of(start) == *hash)
        };
        let (flag, skip) = self.0.take_if(is_begun).map_or((0, 0), |(len, _)| (RESUMED, len));
        out.extend((entry.len() as u32 | flag).to_le_bytes());
        out.extend(&entry[skip as usize..]);
    }
}

/// The starts of the entries that were cut, by the peer that they came from.
#[derive(Default)]
pub(crate) struct CutEntries(Mutex<VecDeque<(DeviceId, Vec<u8>)>>);

/// Splits one stream into entries. When it is dropped, what it has of the next one is kept.
pub(crate) struct EntryReader<'a> {
    kept: &'a CutEntries,
    peer: DeviceId,
    /// What an earlier pull had of an entry.
    start: Vec<u8>,
    /// The bytes that have come and are not yet taken.
    pub(crate) buffer: Vec<u8>,
}

impl CutEntries {
    pub(crate) fn reader(&self, peer: DeviceId) -> EntryReader<'_> {
        let mut kept = lock(&self.0);
        let start = kept.iter().position(|(from, _)| *from == peer).and_then(|at| kept.remove(at));
        EntryReader {
            kept: self,
            peer,
            start: start.unzip().1.unwrap_or_default(),
            buffer: Vec::new(),
        }
    }
}

impl EntryReader<'_> {
    pub(super) fn begun(&self) -> Begun {
        Begun((!self.start.is_empty()).then(|| (self.start.len() as u32, Hash::of(&self.start))))
    }

    /// Takes the entries that are whole, and says whether the stream has ended.
    pub(crate) fn take(&mut self) -> Result<(Vec<Vec<u8>>, bool)> {
        let (mut entries, mut at) = (Vec::new(), 0);
        let has_ended = loop {
            let Some(&header) = self.buffer[at..].first_chunk() else { break false };
            if header == END {
                at += HEADER;
                break true;
            }
            let header = u32::from_le_bytes(header);
            let len = (header & !RESUMED) as usize;
            let skipped = if header & RESUMED == 0 { 0 } else { self.start.len() };
            if !(MIN_ENTRY.max(skipped)..=MAX_ENTRY).contains(&len) {
                self.buffer.clear();
                let limits =
                    format!("a directory entry must have {MIN_ENTRY} to {MAX_ENTRY} bytes");
                return Err(Error::invalid(limits));
            }
            if header & RESUMED != 0 {
                let whole = (len as u32).to_le_bytes().into_iter();
                self.buffer.splice(at..at + HEADER, whole.chain(std::mem::take(&mut self.start)));
            }
            let Some(entry) = self.buffer.get(at + HEADER..at + HEADER + len) else { break false };
            entries.push(entry.to_vec());
            at += HEADER + len;
        };
        self.buffer.drain(..at);
        if has_ended {
            (self.start, self.buffer) = Default::default();
        }
        Ok((entries, has_ended))
    }
}

impl Drop for EntryReader<'_> {
    fn drop(&mut self) {
        _ = self.take();
        let newer = self.buffer.get(HEADER..).filter(|start| !start.is_empty());
        let start = newer.map_or_else(|| std::mem::take(&mut self.start), <[_]>::to_vec);
        if !start.is_empty() {
            let mut kept = lock(&self.kept.0);
            kept.push_front((self.peer, start));
            kept.truncate(MAX_KEPT);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: DeviceId = DeviceId::from_bytes([1; 16]);

    /// One pull of `entries` that is cut after `bytes`.
    fn pull(kept: &CutEntries, entries: &[Vec<u8>], bytes: usize) -> (Vec<Vec<u8>>, bool) {
        let mut reader = kept.reader(PEER);
        let (mut begun, mut stream) = (reader.begun(), Vec::new());
        entries.iter().for_each(|entry| begun.write(entry, &mut stream));
        reader.buffer.extend(stream.into_iter().chain(END).take(bytes));
        reader.take().unwrap()
    }

    #[test]
    fn pulls_that_are_each_shorter_than_an_entry_bring_them_all() {
        let entries = [vec![1; 100], vec![2; 5000], vec![3; 64], vec![4; 333]];
        for bytes in [5, 68, 104, 1000] {
            let (kept, mut taken) = (CutEntries::default(), Vec::new());
            let needed = 5497usize.div_ceil(bytes - HEADER) + entries.len() + 1;
            let has_ended = (0..needed).any(|_| {
                let (more, has_ended) = pull(&kept, &entries[taken.len()..], bytes);
                taken.extend(more);
                has_ended
            });
            assert!(has_ended && taken == entries, "with {bytes} bytes a pull");
        }
    }

    #[test]
    fn the_start_of_one_entry_is_never_joined_to_another() {
        let (kept, other) = (CutEntries::default(), [vec![2; 500]]);
        pull(&kept, &[vec![1; 500]], 200);
        assert_eq!(pull(&kept, &other, usize::MAX), (other.to_vec(), true));
    }
}
