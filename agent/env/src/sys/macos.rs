//! macOS.

use std::{
    collections::HashSet,
    fs::File,
    io,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::LazyLock,
    time::Duration,
};

use rustix::{
    fs::OFlags,
    time::{ClockId, clock_gettime},
};

use crate::fs::{FileSystem, names};

pub(crate) const NO_ATIME: OFlags = OFlags::empty();

/// Here this clock counts through sleep.
pub(crate) fn uptime() -> Duration {
    let time = clock_gettime(ClockId::Monotonic);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub(crate) fn boot_id() -> Option<String> {
    static ID: LazyLock<Option<String>> =
        LazyLock::new(|| output_of("/usr/sbin/sysctl", &["-n", "kern.bootsessionuuid"]));
    ID.clone()
}

pub(crate) fn file_system(path: &Path) -> FileSystem {
    let text = |name: &[libc::c_char]| {
        let bytes = name.iter().map(|byte| *byte as u8).take_while(|byte| *byte != 0);
        String::from_utf8_lossy(&Vec::from_iter(bytes)).into_owned()
    };
    let describe = |found: rustix::fs::StatFs| FileSystem {
        kind: text(&found.f_fstypename),
        source: text(&found.f_mntfromname),
    };
    rustix::fs::statfs(path).map(describe).unwrap_or_default()
}

pub(crate) fn take_lease(_: File) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn is_wanted_by_writer(_: &File) -> bool {
    false
}

pub(crate) fn check_no_writer(_: &File) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn open_files() -> HashSet<PathBuf> {
    let others = format!("^{}", std::process::id());
    let listing = output_of("/usr/sbin/lsof", &["-bnPw", "-Fn", "-p", &others]).unwrap_or_default();
    let paths = listing.lines().filter_map(|line| line.strip_prefix('n'));
    // A program may have opened it under either form of its name.
    paths.flat_map(|path| [path.into(), names::composed(path).into()]).collect()
}

fn output_of(program: &str, arguments: &[&str]) -> Option<String> {
    let mut command = Command::new(program);
    command.args(arguments).env("LC_ALL", "en_US.UTF-8").stdin(Stdio::null());
    Some(String::from_utf8_lossy(&command.output().ok()?.stdout).into_owned())
}
