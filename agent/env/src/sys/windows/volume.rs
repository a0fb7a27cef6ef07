//! Drives and shares.

use std::{io, path::Path, ptr::null_mut};

use windows_sys::Win32::Storage::FileSystem::{
    GetDriveTypeW, GetVolumeInformationW, GetVolumePathNameW,
};

use super::{Opened, wide};
use crate::fs::{FileSystem, Space};

pub(crate) fn space(path: &Path) -> io::Result<Space> {
    let found = fs4::statvfs(dunce::simplified(path))?;
    let block = found.allocation_granularity();
    Ok(Space { total: found.total_space(), free: found.available_space(), block })
}

pub(crate) fn space_of(Opened { path, .. }: &Opened) -> io::Result<Space> {
    let path = std::path::absolute(path)?;
    space(path.parent().filter(|_| !path.is_dir()).unwrap_or(&path))
}

pub(crate) fn file_system(path: &Path) -> FileSystem {
    const DRIVE_REMOTE: u32 = 4;
    const ROOM: u32 = 1024;
    let (mut top, mut name) = ([0; ROOM as usize], [0; ROOM as usize]);
    // SAFETY: each string ends in NUL, and each call is told of less room than its buffer has.
    let drive = unsafe {
        GetVolumePathNameW(wide(path).as_ptr(), top.as_mut_ptr(), ROOM - 1);
        let (none, name) = (null_mut(), name.as_mut_ptr());
        GetVolumeInformationW(top.as_ptr(), null_mut(), 0, none, none, none, name, ROOM - 1);
        GetDriveTypeW(top.as_ptr())
    };
    let text = |units: &[u16]| String::from_utf16_lossy(units).trim_end_matches('\0').to_owned();
    let kind = match &*text(&name).to_lowercase() {
        _ if drive == DRIVE_REMOTE => "cifs".into(),
        "fat" | "fat32" => "vfat".into(),
        other => other.into(),
    };
    FileSystem { kind, source: text(&top) }
}
