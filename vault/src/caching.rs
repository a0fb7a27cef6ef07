//! Keeping spare copies of ciphertext near its readers. No copy counts towards `safe`.
//!
//! An agent tells a [`Cache`] of every request that it makes or serves and offers it whatever
//! passes through; it tells a [`Relay`] of the requests that it forwards. Those spend little or no
//! traffic. [`prefetch`] and [`group_copies`] start transfers of their own, which belong at the
//! lowest priority. Nothing is copied by or to a device with a low battery.
//!
//! Times are on any clock of the caller's that does not go back.

mod cache;
mod demand;
mod group;
mod prefetch;
mod relay;

use std::time::Duration;

use packmule_bundle::DeviceId;

pub use cache::Cache;
pub use group::{ExtraCopy, group_copies};
pub use prefetch::{Usage, prefetch};
pub use relay::{Passing, Relay, Verdict};

use crate::placement::{Device, Team};

/// Below this, a battery is kept for the user's own work and for fragments.
const SPARE_BATTERY: Duration = Duration::from_secs(3600);
/// Recent requests that earn a pack its first extra copy.
const THRESHOLD: f64 = 4.0;

/// Whether a device has the battery to do work that is only for speed.
pub fn has_battery_to_spare(device: &Device) -> bool {
    !device.battery.is_below(SPARE_BATTERY)
}

/// How many extra copies so many requests earn. The power of two thirds gives the least total
/// distance when devices are spread over a plane and room is shared among packs.
pub fn copies_for(requests: f64) -> usize {
    (requests / THRESHOLD).powf(2.0 / 3.0) as usize
}

/// Sorts devices that have something, as a holder or in a cache, into the order in which to ask
/// them: those in reach, then those on cheap links, then those with battery to spare, then by
/// distance, which counts for more the less battery they have.
pub fn rank_sources(team: &Team, sources: &mut [DeviceId]) {
    let hops = team.hops(team.me());
    sources.sort_by_cached_key(|&source| match team.place(source) {
        Some(at) => {
            let device = &team.devices()[at];
            let spared = source != team.me() && !has_battery_to_spare(device);
            (
                !device.in_reach,
                device.costly,
                spared,
                hops[at].saturating_mul(device.battery.burden()),
            )
        }
        None => (true, true, true, u32::MAX),
    });
}

/// Whether a copy of `size` bytes may be put on a device now.
fn can_take(device: &Device, size: u64) -> bool {
    device.in_reach
        && !device.costly
        && has_battery_to_spare(device)
        && device.free.is_some_and(|free| free >= size)
}
