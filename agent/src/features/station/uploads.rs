//! Uploading as many packs at once as the uplink can finish soon.
//!
//! Several at once hide the round trips of a fast link. On a slow one they would all time out, or
//! all be cut, with nothing stored.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use packmule_bundle::PackId;
use packmule_env::time::Instant;

use super::{Station, packs};
use crate::{api::Result, packs::fetch::Fetcher, state::links::Way};

const PARALLEL: usize = 8;
/// The uploads under way should take about this long.
const SOON: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Uploads {
    /// The bytes that may be under way, going by the last upload. One pack always may.
    window: u64,
}

impl Uploads {
    /// Gives the packs of `batch` that were stored, and the error that ended it early if one did.
    pub(super) async fn send(
        &mut self,
        fetcher: &Arc<Fetcher>,
        station: &Station,
        batch: Vec<PackId>,
    ) -> (Vec<PackId>, Result<()>) {
        let (mut batch, mut running) = (batch.into_iter().peekable(), FuturesUnordered::new());
        let (mut stored, mut outcome, mut under_way) = (Vec::new(), Ok(()), 0);
        loop {
            // Each pack is weighed against what is left of a budget once the last is counted.
            let has_budget = station.local.links.terms(Way::Bucket).in_flight.is_some();
            let most = if has_budget { 1 } else { PARALLEL };
            while let Some(pack) = batch.next_if(|pack| {
                let fits = under_way == 0 || under_way + pack.size() as u64 <= self.window;
                outcome.is_ok() && running.len() < most && fits
            }) {
                under_way += pack.size() as u64;
                let (began, load) = (Instant::now(), under_way);
                running.push(async move {
                    (pack, began, load, packs::upload(fetcher, station, pack).await)
                });
            }
            let Some((pack, began, load, result)) = running.next().await else {
                return (stored, outcome);
            };
            under_way -= pack.size() as u64;
            match result {
                Ok(false) => {}
                Ok(true) => {
                    self.window = (load as f64 * SOON.div_duration_f64(began.elapsed())) as u64;
                    stored.push(pack);
                }
                Err(error) => (self.window, outcome) = (0, outcome.and(Err(error))),
            }
        }
    }
}
