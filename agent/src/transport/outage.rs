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

use super::{Contact, Note, PathEstimate};
use crate::api::Result;

/// Silence before the window begins to open, unless four round trips are longer.
const GRACE: Duration = Duration::from_millis(500);
/// Twenty packets a second: enough to get past what the probes have added to the bytes in flight.
const BYTES_PER_SECOND: f64 = 24_000.0;
/// A datagram up to this size may be only an acknowledgement, which gets none itself.
const BARE_ACK: u64 = 100;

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
        // quinn's pacer sleeps until ten packets may go, which on a thin link leaves it idle for
        // many seconds. Setting this to what it is already makes quinn look again.
        if contact.connection.rtt() > POLL_INTERVAL {
            contact.connection.set_max_concurrent_uni_streams(0u32.into());
        }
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
    path: PathEstimate,
    round_trip: Duration,
    /// Since when an acknowledgement has been awaited.
    waiting: Option<Instant>,
    /// What was in flight at the last acknowledgement. It may be far above the window.
    in_flight: u64,
}

impl<T> OutageRecovery<T> {
    pub(crate) fn new(inner: T, path: PathEstimate) -> Self {
        Self { inner, path, round_trip: path.exchange(), waiting: None, in_flight: 0 }
    }
}

impl ControllerFactory for OutageRecovery<Arc<dyn ControllerFactory + Send + Sync>> {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(OutageRecovery::new(self.inner.clone().build(now, mtu), self.path))
    }
}

impl Controller for OutageRecovery<Box<dyn Controller>> {
    fn window(&self) -> u64 {
        let (window, grace) =
            (self.inner.window(), GRACE.max(4 * self.round_trip + self.path.packet_time));
        let waited = self.waiting.map(|since| time::Instant::from(since).elapsed());
        let Some(silent) = waited.and_then(|waited| waited.checked_sub(grace)) else {
            return window;
        };
        // At half of the link's rate at most, in case that the link is only slow.
        let rate = BYTES_PER_SECOND.min(window as f64 / self.round_trip.as_secs_f64() / 2.0);
        window.max(self.in_flight).saturating_add((silent.as_secs_f64() * rate) as u64)
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        self.round_trip = rtt.get();
        self.inner.on_ack(now, sent, bytes, idle, rtt);
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, packet: u64) {
        self.waiting = self.waiting.or((bytes > BARE_ACK).then_some(now));
        self.inner.on_sent(now, bytes, packet);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, largest: Option<u64>) {
        (self.in_flight, self.waiting) = (in_flight, (in_flight > 0).then_some(now));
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
        let window = |waiting| {
            let inner = Arc::new(CubicConfig::default()).build(now, 1200);
            let fresh = OutageRecovery::new(inner, PathEstimate::default());
            OutageRecovery { waiting, in_flight: 1 << 20, ..fresh }.window()
        };
        assert_eq!(window(Some(now + Duration::from_secs(3600))), window(None));
        assert!(window(Some(now - Duration::from_millis(1600))) >= (1 << 20) + 20 * 1200);
    }
}
