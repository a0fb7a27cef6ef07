//! Noticing that two copies of one home folder are running.
//!
//! Both have the same key, so each would keep taking the other's contacts. They are told apart by
//! the number that an agent draws at its start: one that returns after another was seen has not
//! been restarted. The copies then take turns, so that what either has stored still gets out.

use std::{collections::BTreeMap, sync::Mutex, time::Duration};

use packmule_bundle::DeviceId;
use packmule_env::time::Instant;

use crate::state::tasks::lock;

/// Why a copy is turned away. The first release shows the first 200 characters.
pub(super) const REASON: &str = "two copies of its home folder are running; stop one, and make that computer a device of its own with `packmule recover` in an empty home folder";
/// How long one copy keeps a contact before the other may have it.
pub(super) const TURN: Duration = Duration::from_secs(60);
/// A device is named for this long after the last sign of its copy.
const MEMORY: Duration = Duration::from_secs(120);
/// Runs that are remembered of each device.
const MAX_RUNS: usize = 8;

type Run = [u8; 8];

/// Something that suggests a second copy, by its weight. A device is named at [`Sign::Certain`].
#[derive(Clone, Copy)]
pub(crate) enum Sign {
    /// A report under this device's key that this agent did not make. A restored home sees a few.
    ForeignReport = 1,
    /// An earlier run is back. Once, that may be a late handshake of an agent that has stopped.
    Returned = 3,
    Certain = 6,
}

#[derive(Default)]
struct Seen {
    /// The latest is last.
    runs: Vec<Run>,
    /// The weight of the recent signs, and the time of the last.
    signs: Option<(u8, Instant)>,
}

impl Seen {
    fn weight(&self) -> u8 {
        self.signs.filter(|(_, at)| at.elapsed() < MEMORY).map_or(0, |(weight, _)| weight)
    }

    fn is_cloned(&self) -> bool {
        self.weight() >= Sign::Certain as u8
    }
}

/// It has a row only for this device and for those that a handshake has accepted.
#[derive(Default)]
pub(crate) struct Clones(Mutex<BTreeMap<DeviceId, Seen>>);

impl Clones {
    pub(crate) fn note(&self, device: DeviceId, sign: Sign) {
        let mut all = lock(&self.0);
        let seen = all.entry(device).or_default();
        let was_cloned = seen.is_cloned();
        seen.signs = Some((seen.weight().saturating_add(sign as u8), Instant::now()));
        if seen.is_cloned() && !was_cloned {
            tracing::warn!("device {}: {REASON}", device.short());
        }
    }

    pub(crate) fn contains(&self, device: DeviceId) -> bool {
        lock(&self.0).get(&device).is_some_and(Seen::is_cloned)
    }

    /// The devices that are running twice.
    pub(crate) fn all(&self) -> Vec<DeviceId> {
        lock(&self.0).iter().filter(|(_, seen)| seen.is_cloned()).map(|(id, _)| *id).collect()
    }

    /// Notes that `run` has got the contact with `device`.
    pub(super) fn enter(&self, device: DeviceId, run: Run) {
        let mut all = lock(&self.0);
        let runs = &mut all.entry(device).or_default().runs;
        runs.retain(|other| *other != run);
        runs.drain(..runs.len().saturating_sub(MAX_RUNS - 1));
        runs.push(run);
    }

    /// Whether `run` had a contact before the latest run of `device` did.
    pub(super) fn is_back(&self, device: DeviceId, run: Run) -> bool {
        let all = lock(&self.0);
        all.get(&device).is_some_and(|seen| seen.runs.iter().rev().skip(1).any(|it| *it == run))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEVICE: DeviceId = DeviceId::from_bytes([1; 16]);

    #[test]
    fn restarts_and_reconnections_are_no_returns() {
        let clones = Clones::default();
        for run in [1, 1, 2, 3, 3] {
            assert!(!clones.is_back(DEVICE, [run; 8]));
            clones.enter(DEVICE, [run; 8]);
        }
        assert!(clones.is_back(DEVICE, [2; 8]));
    }

    #[tokio::test(start_paused = true)]
    async fn a_device_is_named_after_two_returns_and_until_they_stop() {
        let clones = Clones::default();
        for expected in [vec![], vec![DEVICE]] {
            clones.note(DEVICE, Sign::Returned);
            assert_eq!(clones.all(), expected);
        }
        packmule_env::time::sleep(MEMORY).await;
        clones.note(DEVICE, Sign::Returned);
        assert!(!clones.contains(DEVICE));
    }
}
