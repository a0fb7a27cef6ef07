//! Linux, and Android as an app sees it.

mod refused_calls;

use std::{
    collections::HashSet,
    fs::File,
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    time::Duration,
};

use rustix::{
    fs::{Advice, AtFlags, CWD, OFlags, StatxAttributes, StatxFlags},
    time::{ClockId, clock_gettime},
};

pub(crate) use self::refused_calls::survive as prepare_process;
use crate::{fs::FileSystem, system::Supply};

#[cfg(feature = "watch")]
pub(crate) const WATCHES_TREES: bool = false;
pub(crate) const NO_ATIME: OFlags = OFlags::NOATIME;

pub(crate) fn uptime() -> Duration {
    let time = clock_gettime(ClockId::Boottime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub(crate) fn boot_id() -> Option<String> {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
}

pub(crate) fn power_supply() -> Option<Supply> {
    None
}

pub(crate) fn file_system(path: &Path) -> FileSystem {
    FileSystem::among(&std::fs::read("/proc/self/mounts").unwrap_or_default(), path)
}

/// Only this shows a second mount of the same volume.
pub(crate) fn is_mount_root(folder: &Path) -> Option<bool> {
    let found = rustix::fs::statx(CWD, folder, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::empty());
    let root = StatxAttributes::MOUNT_ROOT;
    let found = found.ok().filter(|found| found.stx_attributes_mask.contains(root))?;
    Some(found.stx_attributes.contains(root))
}

pub(crate) fn read_cached_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let flags = rustix::io::ReadWriteFlags::NOWAIT;
    Ok(rustix::io::preadv2(file, &mut [io::IoSliceMut::new(buffer)], offset, flags)?)
}

pub(crate) fn drop_cache_from(file: &File, offset: u64) {
    _ = rustix::fs::fadvise(file, offset, None, Advice::DontNeed);
}

pub(crate) fn read_ahead(file: &File) -> io::Result<()> {
    // The system ignores what is asked beyond its own window, which is rarely less than this.
    const STEP: u64 = 128 << 10;
    for offset in (0..file.metadata()?.len()).step_by(STEP as usize) {
        rustix::fs::fadvise(file, offset, STEP.try_into().ok(), Advice::WillNeed)?;
    }
    Ok(())
}

/// Syncs the whole volume that `file` is on, and says whether it could.
pub(crate) fn sync_volume(file: &File) -> io::Result<bool> {
    // The kernel does not pass the call on to a FUSE file system.
    const FUSE: u32 = 0x6573_5546;
    if rustix::fs::fstatfs(file)?.f_type as u32 == FUSE {
        return Ok(false);
    }
    Ok(rustix::fs::syncfs(file).map(|()| true)?)
}

#[cfg(feature = "net")]
pub(crate) fn route_mtu(socket: &std::net::UdpSocket) -> Option<u32> {
    use rustix::net::sockopt;
    let is_v4 = socket.local_addr().ok()?.is_ipv4();
    if is_v4 { sockopt::ip_mtu(socket) } else { sockopt::ipv6_mtu(socket) }.ok()
}

pub(crate) fn take_lease(file: File) -> io::Result<File> {
    set_lease(&file, libc::F_WRLCK).map(|()| file)
}

pub(crate) fn is_wanted_by_writer(leased: &File) -> bool {
    !matches!(control(leased, libc::F_GETLEASE, 0), Ok(libc::F_WRLCK | libc::F_RDLCK))
}

/// Fails with `WouldBlock` if a program has `file` open for writing.
pub(crate) fn check_no_writer(file: &File) -> io::Result<()> {
    set_lease(file, libc::F_RDLCK)?;
    control(file, libc::F_SETLEASE, libc::F_UNLCK).map(drop)
}

fn set_lease(file: &File, kind: libc::c_int) -> io::Result<()> {
    // The kernel signals the holder when a program waits. SIGIO would end this process, while
    // SIGURG is ignored.
    const F_SETSIG: libc::c_int = 10;
    control(file, F_SETSIG, libc::SIGURG)?;
    control(file, libc::F_SETLEASE, kind).map(drop)
}

#[expect(unsafe_code, reason = "neither std nor rustix has leases")]
fn control(file: &File, command: libc::c_int, argument: libc::c_int) -> io::Result<libc::c_int> {
    // SAFETY: the descriptor is open, and these commands take a plain number.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

pub(crate) fn open_files() -> HashSet<PathBuf> {
    let list = |folder: PathBuf| std::fs::read_dir(folder).into_iter().flatten().flatten();
    let is_other = |process: &std::fs::DirEntry| {
        let id = process.file_name().to_str().and_then(|name| name.parse::<u32>().ok());
        id.is_some_and(|id| id != std::process::id())
    };
    let handles = list("/proc".into()).filter(is_other).flat_map(|it| list(it.path().join("fd")));
    handles.filter_map(|handle| std::fs::read_link(handle.path()).ok()).collect()
}
