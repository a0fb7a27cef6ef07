//! What macOS and Windows share, and what they do in place of calls that only Linux has.

use std::{fs::File, io, path::Path};

use starship_battery::{Manager, State};

use crate::system::Supply;

/// A watch takes in all the folders below it, and says nothing when a file is closed.
#[cfg(feature = "watch")]
pub(crate) const WATCHES_TREES: bool = true;

pub(crate) fn read_cached_at(_: &File, _: &mut [u8], _: u64) -> io::Result<usize> {
    Ok(0)
}

pub(crate) fn drop_cache_from(_: &File, _: u64) {}

pub(crate) fn read_ahead(_: &File) -> io::Result<()> {
    Ok(())
}

pub(crate) fn sync_volume(_: &File) -> io::Result<bool> {
    Ok(false)
}

pub(crate) fn is_mount_root(_: &Path) -> Option<bool> {
    None
}

#[cfg(feature = "net")]
pub(crate) fn route_mtu(_: &std::net::UdpSocket) -> Option<u32> {
    None
}

pub(crate) fn prepare_process() {}

pub(crate) fn power_supply() -> Option<Supply> {
    let read = || Manager::new()?.batteries()?.collect::<Result<Vec<_>, _>>();
    let Ok(batteries) = read() else { return Some(Supply::Unreadable) };
    if !batteries.iter().any(|battery| battery.state() == State::Discharging) {
        return Some(Supply::Mains);
    }
    // In joules, and in watts.
    let left: f32 = batteries.iter().map(|battery| battery.energy().value).sum();
    let rate: f32 = batteries.iter().map(|battery| battery.energy_rate().value).sum();
    Some(Supply::Draining(left.into(), (rate > 0.0).then_some(f64::from(rate) * 3600.0)))
}
