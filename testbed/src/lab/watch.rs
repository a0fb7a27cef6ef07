//! Noting what each device says of itself while a scenario plays.

use std::{
    thread,
    time::{Duration, Instant},
};

use serde::Serialize;
use serde_json::Value;

use crate::fleet::Fleet;

const SHORTEST_ROUND: Duration = Duration::from_millis(500);

/// One device at one moment.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Sample {
    pub(super) at_s: f64,
    /// `None` while no agent answers.
    pub(super) status: Option<Glance>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Glance {
    pub(super) safe: u64,
    pub(super) at_risk: u64,
    pub(super) local_only: u64,
    pub(super) contacts: usize,
    pub(super) queued_bytes: u64,
}

impl From<Value> for Glance {
    fn from(status: Value) -> Self {
        let number = |pointer| status.pointer(pointer).and_then(Value::as_u64).unwrap_or(0);
        let peers = status["peers"].as_array().into_iter().flatten();
        Self {
            safe: number("/files/safe"),
            at_risk: number("/files/at_risk"),
            local_only: number("/files/local_only"),
            contacts: peers.filter(|peer| peer["connected"] == true).count(),
            queued_bytes: number("/bundles/bytes"),
        }
    }
}

/// For each device, the samples that differ from the one before. The last round is after the end.
pub(super) fn watch(fleet: &Fleet, began: Instant, going: impl Fn() -> bool) -> Vec<Vec<Sample>> {
    let mut samples: Vec<Vec<Sample>> = vec![Vec::new(); fleet.devices.len()];
    loop {
        let (round, last) = (Instant::now(), !going());
        for (device, samples) in fleet.devices.iter().zip(&mut samples) {
            let status =
                device.is_started().then(|| device.status().ok()).flatten().map(Glance::from);
            if crate::interrupt::check().is_ok()
                && samples.last().is_none_or(|last| last.status != status)
            {
                samples.push(Sample { at_s: began.elapsed().as_secs_f64(), status });
            }
        }
        if last {
            return samples;
        }
        // Looking takes at most a fifth of the time.
        let period = SHORTEST_ROUND.max(5 * round.elapsed());
        while going() && round.elapsed() < period {
            thread::sleep(SHORTEST_ROUND / 10);
        }
    }
}
