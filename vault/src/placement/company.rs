//! Learning who a device is usually with, and how often each of the others is missing.

use std::{collections::BTreeMap, time::Duration};

use packmule_bundle::DeviceId;
use serde::{Deserialize, Serialize};

/// Long enough that one night apart changes little, short enough to follow a move within days.
const MEMORY: Duration = Duration::from_secs(3 * 24 * 3600);
/// Above a half, so that a mule cannot belong to two edges and join them into one.
const USUALLY: f64 = 0.6;

/// One device's fading record of who was in reach. Worth keeping across restarts.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Company {
    seen: BTreeMap<DeviceId, Seen>,
}

/// Faded seconds, counted from the first meeting.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Seen {
    together: f64,
    known: f64,
}

impl Company {
    /// Records that these other devices were in reach for the last `elapsed`.
    ///
    /// Time spent alone is left out: it says nothing about which of the others belong together.
    pub fn observe(&mut self, elapsed: Duration, in_reach: &[DeviceId]) {
        if in_reach.is_empty() || elapsed.is_zero() {
            return;
        }
        let seconds = elapsed.min(MEMORY).as_secs_f64();
        let fade = (-seconds / MEMORY.as_secs_f64()).exp();
        for seen in self.seen.values_mut() {
            *seen = Seen { together: seen.together * fade, known: seen.known * fade + seconds };
        }
        for &device in in_reach {
            let seen = self.seen.entry(device).or_insert(Seen { together: 0.0, known: seconds });
            seen.together = (seen.together + seconds).min(seen.known);
        }
    }

    /// The devices that this one is usually with: what it gossips as its companions.
    pub fn companions(&self) -> Vec<DeviceId> {
        let usual = self.seen.iter().filter(|(_, seen)| seen.together > USUALLY * seen.known);
        usual.map(|(&device, _)| device).collect()
    }

    /// The share of the time that a companion has been missing. For a device that lives in
    /// another edge this device cannot tell, and says 0.
    pub fn absence(&self, device: DeviceId) -> f64 {
        let share = self.seen.get(&device).map_or(1.0, |seen| seen.together / seen.known);
        if share > USUALLY { 1.0 - share } else { 0.0 }
    }

    /// Forgets a retired device.
    pub fn forget(&mut self, device: DeviceId) {
        self.seen.remove(&device);
    }
}
