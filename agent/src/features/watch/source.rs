//! Reading a consistent state of a local file. If it may have changed meanwhile, the read ends in
//! [`torn`], and nothing of it is stored.

use std::{
    io::{self, Read, Seek, SeekFrom},
    time::Duration,
};

use packmule_env::{
    fs::{self, File, FileExt, Metadata},
    task,
};

use super::{hints::Hints, job::Job};
use crate::{
    api::RawPath,
    local_file::{CHECK_EVERY, is_unchanged, torn},
};

/// Enough for the event of a write to have come in.
const EVENT_DELAY: Duration = Duration::from_millis(30);

/// Why a read can be expected to be consistent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadMode {
    /// It has not changed for a while.
    AtRest,
    /// It keeps changing, but its writer closes it between writes.
    Closed,
    /// It is only ever added to.
    Growing,
}

/// A recorder keeps the length up to date in a header, so the start of a growing file may change.
pub(super) fn header_len(len: u64) -> u64 {
    (len / 2).min(4096)
}

/// Reads a file, and fails if that changes before the end.
pub(super) struct UnchangedReader<'a> {
    file: &'a File,
    before: &'a Metadata,
    /// If set, the read also fails if a writer has the file open. Where the system cannot say so,
    /// these hints tell.
    closed: Option<(&'a Hints, &'a RawPath)>,
    offset: u64,
}

impl<'a> UnchangedReader<'a> {
    pub(super) fn new(
        file: &'a File,
        before: &'a Metadata,
        closed: Option<(&'a Hints, &'a RawPath)>,
    ) -> Self {
        Self { file, before, closed, offset: 0 }
    }
}

impl Read for UnchangedReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (len, from) = (self.file.read_at(buffer, self.offset)?, self.offset);
        self.offset += len as u64;
        if (len == 0 || from / CHECK_EVERY != self.offset / CHECK_EVERY)
            && !is_unchanged(self.file, self.before)?
        {
            return Err(torn());
        }
        if let Some((hints, path)) = self.closed.filter(|_| len == 0) {
            // Waiting for events fails for a file that is rewritten within that time.
            let open = fs::has_writer(self.file).unwrap_or_else(|_| {
                task::sleep_blocking(EVENT_DELAY);
                hints.newer(path).is_some_and(|hint| hint.closed == Some(false))
            });
            if open || !is_unchanged(self.file, self.before)? {
                return Err(torn());
            }
        }
        Ok(len)
    }
}

/// The first `len` bytes of a file that grows. They are read twice, and the header in between: if
/// both reads agree, the file began with exactly these bytes at that moment.
pub(super) struct PrefixReader<'a> {
    header: io::Cursor<Vec<u8>>,
    body: io::Take<&'a File>,
    expected: blake3::Hash,
    hasher: blake3::Hasher,
}

impl<'a> PrefixReader<'a> {
    pub(super) fn new<I>(mut file: &'a File, len: u64, job: &Job<I>) -> io::Result<Self> {
        let start = header_len(len);
        file.seek(SeekFrom::Start(start))?;
        let expected =
            blake3::Hasher::new().update_reader(job.meter(file.take(len - start)))?.finalize();
        let mut header = vec![0; start as usize];
        file.read_exact_at(&mut header, 0).map_err(|_| torn())?;
        file.seek(SeekFrom::Start(start))?;
        Ok(Self {
            header: io::Cursor::new(header),
            body: file.take(len - start),
            expected,
            hasher: blake3::Hasher::new(),
        })
    }
}

impl Read for PrefixReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let len @ 1.. = self.header.read(buffer)? {
            return Ok(len);
        }
        let len = self.body.read(buffer)?;
        self.hasher.update(&buffer[..len]);
        if len == 0 && (self.body.limit() > 0 || self.hasher.finalize() != self.expected) {
            return Err(torn());
        }
        Ok(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::local_file::is_torn;

    #[test]
    fn a_write_in_the_middle_of_a_read_fails_it() {
        let file = File::from(tempfile::tempfile().unwrap());
        file.write_all_at(&[1; 10_000], 0).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
        let before = file.metadata().unwrap();
        assert_eq!(
            io::copy(&mut UnchangedReader::new(&file, &before, None), &mut io::sink()).unwrap(),
            10_000
        );
        let mut source = UnchangedReader::new(&file, &before, None);
        source.read_exact(&mut [0; 5000]).unwrap();
        file.write_all_at(&[2; 10_000], 0).unwrap();
        assert!(is_torn(&io::copy(&mut source, &mut io::sink()).unwrap_err()));
    }
}
