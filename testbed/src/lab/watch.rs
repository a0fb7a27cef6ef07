//! Noting what each device says of itself while a scenario plays.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::join_all;
use packmule_agent::{Client, api::Status};
use serde::Serialize;
use tokio::time::{sleep, timeout};

use crate::fleet::{Device, Fleet};

const GLIMPSE: Duration = Duration::from_millis(50);
/// An agent that takes longer than this is shown as it was last seen.
const ANSWER: Duration = Duration::from_secs(5);

/// One device at one moment.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Sample {
    pub(super) at_s: f64,
    /// `None` while no agent runs.
    pub(super) status: Option<Glance>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(super) struct Glance {
    pub(super) safe: u64,
    pub(super) at_risk: u64,
    pub(super) local_only: u64,
    pub(super) contacts: usize,
    pub(super) queued_bytes: u64,
}

impl From<Status> for Glance {
    fn from(status: Status) -> Self {
        Self {
            safe: status.files.safe,
            at_risk: status.files.at_risk,
            local_only: status.files.local_only,
            contacts: status.peers.iter().filter(|peer| peer.connected).count(),
            queued_bytes: status.bundles.bytes,
        }
    }
}

/// For each device, the samples that differ from the one before. It asks the agents' API, because
/// a process for each question would take the CPU that they need.
pub(super) fn watch(
    fleet: &Fleet,
    began: Instant,
    patience: u32,
    going: impl Fn() -> bool,
) -> Result<Vec<Vec<Sample>>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    // On a slow machine, too, looking must cost little.
    let period = GLIMPSE * fleet.devices.len().max(5) as u32 * patience;
    let watches = fleet.devices.iter().map(|device| follow(device, began, period, &going));
    Ok(runtime.block_on(join_all(watches)))
}

async fn follow(
    device: &Device,
    began: Instant,
    period: Duration,
    going: impl Fn() -> bool,
) -> Vec<Sample> {
    let client = Client::new(device.home.clone());
    let mut samples = vec![Sample { at_s: 0.0, status: Some(Glance::default()) }];
    loop {
        let (asked, last, started) = (Instant::now(), !going(), device.is_started());
        let seen = match started {
            true => timeout(ANSWER, client.status())
                .await
                .ok()
                .map(|status| status.ok().map(Glance::from)),
            false => Some(None),
        };
        if let Some(status) =
            seen.filter(|seen| samples.last().is_none_or(|last| last.status != *seen))
        {
            samples.push(Sample { at_s: began.elapsed().as_secs_f64(), status });
        }
        if last {
            return samples;
        }
        let period = period.max(4 * asked.elapsed());
        while going() && asked.elapsed() < period && device.is_started() == started {
            sleep(GLIMPSE).await;
        }
    }
}
