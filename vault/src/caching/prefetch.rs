//! Letting files follow their owner to another edge.

use std::time::Duration;

use super::has_battery_to_spare;
use crate::placement::Team;

/// How a user has used one file that this edge cannot yet read by itself.
#[derive(Debug, Clone, Copy)]
pub struct Usage<K> {
    /// The caller's name for it.
    pub key: K,
    /// How many times it has been read or written.
    pub uses: u32,
    /// Bytes to fetch.
    pub size: u64,
    /// Time since it was last used.
    pub idle: Duration,
}

/// What this device should fetch, best first, within `room` bytes.
///
/// `stayed` is how long it has been among its present company. Nothing is fetched before that
/// reaches `settle`, so that passing through an edge costs nothing, nor on a low battery.
pub fn prefetch<K: Copy>(
    team: &Team,
    stayed: Duration,
    settle: Duration,
    files: &[Usage<K>],
    mut room: u64,
) -> Vec<K> {
    if stayed < settle || !team.device(team.me()).is_some_and(has_battery_to_spare) {
        return Vec::new();
    }
    let mut files: Vec<&Usage<K>> = files.iter().filter(|file| file.uses > 0).collect();
    files.sort_by(|a, b| worth(b).total_cmp(&worth(a)));
    files.retain(|file| room.checked_sub(file.size).map(|left| room = left).is_some());
    files.into_iter().map(|file| file.key).collect()
}

fn worth<K>(file: &Usage<K>) -> f64 {
    // The floors keep the logarithm positive for an empty file, or one used this instant.
    let bulk = (file.size as f64).max(2.0) * file.idle.as_secs_f64().max(1.0);
    f64::from(file.uses) / bulk.log2()
}
