//! Finding out whether any program has a file open.

use std::{collections::HashSet, io, path::PathBuf};

use super::{File, simulated};
use crate::sys;

/// The only open handle of a file. Until it is dropped, a program that opens the file has to wait,
/// or on Windows is refused.
pub struct Lease(std::fs::File);

impl Lease {
    /// Fails with `WouldBlock` if the file has another handle, in any process. Any other error
    /// means that the system cannot tell, as for another user's file.
    pub fn take(file: File) -> io::Result<Self> {
        sys::take_lease(file.into_opened().map_err(|_| io::ErrorKind::Unsupported)?).map(Self)
    }

    /// Whether a program is waiting to open the file for writing.
    pub fn is_wanted_by_writer(&self) -> bool {
        sys::is_wanted_by_writer(&self.0)
    }
}

/// Whether any program has `file` open for writing. An error means that the system cannot tell.
pub fn has_writer(file: &File) -> io::Result<bool> {
    match sys::check_no_writer(file.as_opened().ok_or(io::ErrorKind::Unsupported)?) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(true),
        checked => checked.map(|()| false),
    }
}

/// The paths that other processes have open, as far as the system shows them to this user.
pub fn open_files() -> HashSet<PathBuf> {
    if simulated().is_some() { HashSet::new() } else { sys::open_files() }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_lease_is_refused_while_the_file_is_open_and_shows_a_writer_that_comes_later() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        let take = || Lease::take(File::open(&path).unwrap());
        let other = File::create(&path).unwrap();
        assert_eq!(take().err().unwrap().kind(), io::ErrorKind::WouldBlock);
        drop(other);
        let lease = take().unwrap();
        assert!(!lease.is_wanted_by_writer());
        File::options().write(true).no_follow(true).open(&path).unwrap_err();
        assert!(lease.is_wanted_by_writer());
    }
}
