//! Finding out whether any program has a file open.

use std::{collections::HashSet, io, path::PathBuf};

use super::{File, simulated};

/// The only open handle of a file. Until it is dropped, a program that opens the file has to wait.
pub struct Lease(std::fs::File);

impl Lease {
    /// Fails with `WouldBlock` if the file has another handle, in any process. Any other error
    /// means that the system cannot tell, as for another user's file.
    pub fn take(file: File) -> io::Result<Self> {
        Self::of(file.into_real().map_err(|_| io::ErrorKind::Unsupported)?, true)
    }

    /// A lease that is not `exclusive` lets others read.
    #[cfg(target_os = "linux")]
    fn of(file: std::fs::File, exclusive: bool) -> io::Result<Self> {
        // The kernel signals the holder when a program waits. SIGIO would end this process,
        // while SIGURG is ignored.
        const F_SETSIG: libc::c_int = 10;
        let (lease, kind) = (Self(file), if exclusive { libc::F_WRLCK } else { libc::F_RDLCK });
        lease.control(F_SETSIG, libc::SIGURG)?;
        lease.control(libc::F_SETLEASE, kind).map(|_| lease)
    }

    #[cfg(not(target_os = "linux"))]
    fn of(_: std::fs::File, _: bool) -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Whether a program is waiting to open the file for writing.
    pub fn is_wanted_by_writer(&self) -> bool {
        #[cfg(target_os = "linux")]
        return !matches!(self.control(libc::F_GETLEASE, 0), Ok(libc::F_WRLCK | libc::F_RDLCK));
        #[cfg(not(target_os = "linux"))]
        false
    }

    #[cfg(target_os = "linux")]
    #[expect(unsafe_code, reason = "neither std nor rustix has leases")]
    fn control(&self, command: libc::c_int, argument: libc::c_int) -> io::Result<libc::c_int> {
        use std::os::fd::AsRawFd;
        // SAFETY: the descriptor is open, and these commands take a plain number.
        match unsafe { libc::fcntl(self.0.as_raw_fd(), command, argument) } {
            -1 => Err(io::Error::last_os_error()),
            result => Ok(result),
        }
    }
}

/// Whether any program has `file` open for writing. An error means that the system cannot tell.
pub fn has_writer(file: &File) -> io::Result<bool> {
    let handle = file.as_real().ok_or(io::ErrorKind::Unsupported)?.try_clone()?;
    match Lease::of(handle, false) {
        // The lease belongs to `file` too, so closing the second handle would not end it.
        #[cfg(target_os = "linux")]
        Ok(lease) => lease.control(libc::F_SETLEASE, libc::F_UNLCK).map(|_| false),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(true),
        other => other.map(|_| false),
    }
}

/// The paths that other processes have open, as far as `/proc` shows them to this user.
pub fn open_files() -> HashSet<PathBuf> {
    if simulated().is_some() {
        return HashSet::new();
    }
    let list = |folder: PathBuf| std::fs::read_dir(folder).into_iter().flatten().flatten();
    let is_other = |process: &std::fs::DirEntry| {
        let id = process.file_name().to_str().and_then(|name| name.parse::<u32>().ok());
        id.is_some_and(|id| id != std::process::id())
    };
    let handles = list("/proc".into()).filter(is_other).flat_map(|it| list(it.path().join("fd")));
    handles.filter_map(|handle| std::fs::read_link(handle.path()).ok()).collect()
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
