//! Recovering quickly when a link comes back during a contact.
//!
//! A sender whose whole window was lost may send only probes, and QUIC doubles the time between
//! those. After an outage of five seconds it could idle for five more. So while nothing is
//! acknowledged, it keeps sending a little, and its window grows slowly to allow that.

use std::{
    any::Any,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use packmule_env::time::{self, sleep};
use quinn::congestion::{Controller, ControllerFactory, ControllerMetrics};
use quinn_proto::RttEstimator;

use super::{Contact, Note};
use crate::api::Result;

/// Silence before the window begins to open, unless four round trips are longer.
const GRACE: Duration = Duration::from_millis(500);
/// Twenty packets a second: enough to get past what the probes have added to the bytes in flight.
const BYTES_PER_MS: u64 = 24;

/// How often a contact is looked at, and how often it is prompted in an outage.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const PROMPT: Duration = Duration::from_millis(250);
/// Fewer frames than this between two polls are only notes, which need no quick recovery.
const BURST: u64 = 8;

/// Prompts the peer whenever acknowledgements stop after a burst of sending.
pub(crate) async fn watch(contact: &Contact) -> Result<Infallible> {
    let count = || {
        let stats = contact.connection.stats();
        (stats.frame_tx.stream, stats.frame_rx.acks)
    };
    let (mut earlier, mut last) = (count(), count());
    loop {
        sleep(POLL_INTERVAL).await;
        if count().0 - earlier.0 >= BURST {
            while count().1 == last.1 {
                contact.mention(Note::Ping);
                sleep(PROMPT.max(contact.connection.rtt())).await;
            }
        }
        (earlier, last) = (last, count());
    }
}

/// Wraps a congestion controller, or its factory, so that it recovers quickly after an outage.
pub(crate) struct OutageRecovery<T> {
    inner: T,
    /// When the window begins to open, unless something is acknowledged first.
    from: Option<Instant>,
    /// What was in flight at the last acknowledgement. It may be far above the window.
    in_flight: u64,
}

impl OutageRecovery<Arc<dyn ControllerFactory + Send + Sync>> {
    pub(crate) fn wrap(inner: Arc<dyn ControllerFactory + Send + Sync>) -> Arc<Self> {
        Arc::new(Self { inner, from: None, in_flight: 0 })
    }
}

impl ControllerFactory for OutageRecovery<Arc<dyn ControllerFactory + Send + Sync>> {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(OutageRecovery {
            inner: self.inner.clone().build(now, mtu),
            from: None,
            in_flight: 0,
        })
    }
}

impl Controller for OutageRecovery<Box<dyn Controller>> {
    fn window(&self) -> u64 {
        match self.from.map_or(0, |from| time::Instant::from(from).elapsed().as_millis() as u64) {
            0 => self.inner.window(),
            silent => self.inner.window().max(self.in_flight).saturating_add(silent * BYTES_PER_MS),
        }
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        self.from = Some(now + GRACE.max(4 * rtt.get()));
        self.inner.on_ack(now, sent, bytes, idle, rtt);
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, packet: u64) {
        self.inner.on_sent(now, bytes, packet);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, largest: Option<u64>) {
        self.in_flight = in_flight;
        self.inner.on_end_acks(now, in_flight, idle, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        self.inner.on_congestion_event(now, sent, persistent, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.inner.on_mtu_update(mtu);
    }

    fn metrics(&self) -> ControllerMetrics {
        self.inner.metrics()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { inner: self.inner.clone_box(), ..*self })
    }

    fn initial_window(&self) -> u64 {
        self.inner.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use quinn::congestion::CubicConfig;

    use super::*;

    #[test]
    fn the_window_opens_only_during_a_silence() {
        let now = Instant::now();
        let window = |from| {
            OutageRecovery {
                inner: Arc::new(CubicConfig::default()).build(now, 1200),
                from,
                in_flight: 1 << 20,
            }
            .window()
        };
        assert_eq!(window(Some(now + Duration::from_secs(3600))), window(None));
        assert!(window(Some(now - Duration::from_secs(1))) >= (1 << 20) + 20 * 1200);
    }
}
