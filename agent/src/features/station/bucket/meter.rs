//! Keeps the traffic with a bucket to the links that cover it.

use std::{sync::Arc, time::Duration};

use packmule_env::time::sleep_until;

use crate::{
    api::{Error, Result},
    state::links::{Closed, Links, Way},
};

/// It has no links while settings are only being checked.
#[derive(Clone)]
pub(in crate::features::station) struct Meter(pub(in crate::features::station) Option<Arc<Links>>);

impl Meter {
    pub(super) fn links(&self) -> Option<&Links> {
        self.0.as_deref().filter(|links| links.is_in_use())
    }

    /// Waits until so many bytes may be `sent` and `received`, and counts them.
    pub(super) async fn pass(&self, sent: u64, received: u64) -> Result<()> {
        let Some(links) = self.links() else { return Ok(()) };
        if let Some(turn) = links.turn(Way::Bucket, sent.max(received), u64::MAX >> 8) {
            sleep_until(turn).await;
        }
        match links.closed(Way::Bucket) {
            Some(Closed::Paused) => Err(Error::failed("its link is paused")),
            Some(Closed::Spent(_)) => Err(Error::failed("the budget of its link is spent")),
            None => {
                links.count(Way::Bucket, sent, received);
                Ok(())
            }
        }
    }

    /// The least time that the rate limit gives so many `bytes`.
    pub(super) fn time_for(&self, bytes: usize) -> Duration {
        let rate = self.links().and_then(|links| links.terms(Way::Bucket).rate);
        rate.map_or(Duration::ZERO, |bits| Duration::from_secs(8 * bytes as u64 / bits))
    }
}
