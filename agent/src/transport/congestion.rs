//! The congestion controller, under limits that keep it from flooding a slow link.
//!
//! Radio links lose packets without being full, which loss-based controllers misread, so contacts
//! use BBR by default. But quinn's BBR overrates a narrow link, and sends about twice what it
//! carries. So the ceiling drops when there is both heavy loss and a standing queue. Either sign
//! alone is not enough. A link with a deep buffer loses nothing, and is left to the [`QueueLimit`].

use std::{
    any::Any,
    sync::Arc,
    time::{Duration, Instant},
};

use quinn::congestion::{BbrConfig, Controller, ControllerFactory, CubicConfig, NewRenoConfig};
use quinn_proto::RttEstimator;

use super::{PathEstimate, queue_limit::QueueLimit};
use crate::config::Congestion;

const PACKET: u64 = 1200;
/// About what the buffer of a slow link holds.
const INITIAL: u64 = 40 * PACKET;
const LOWEST: u64 = 10 * PACKET;

pub(crate) fn factory(
    congestion: Congestion,
    path: PathEstimate,
) -> Arc<dyn ControllerFactory + Send + Sync> {
    Arc::new(Factory(congestion, path))
}

struct Factory(Congestion, PathEstimate);

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let (inner, ceiling) = match self.0 {
            Congestion::Bbr => {
                (Arc::new(BbrConfig::default()).build(now, mtu), Some(Ceiling::new(now)))
            }
            Congestion::Cubic => (Arc::new(CubicConfig::default()).build(now, mtu), None),
            Congestion::Reno => (Arc::new(NewRenoConfig::default()).build(now, mtu), None),
        };
        Box::new(Capped { inner, ceiling, queue: QueueLimit::new(now, mtu, self.1, INITIAL) })
    }
}

/// What was learnt in one round trip.
#[derive(Clone, Copy)]
struct Round {
    began: Instant,
    acked: u64,
    lost: u64,
    quickest: Duration,
}

impl Round {
    fn new(began: Instant) -> Self {
        Self { began, acked: 0, lost: 0, quickest: Duration::MAX }
    }
}

/// The most bytes that may be in flight.
#[derive(Clone, Copy)]
struct Ceiling {
    bytes: u64,
    has_flooded: bool,
    round: Round,
}

impl Ceiling {
    fn new(now: Instant) -> Self {
        Self { bytes: INITIAL, has_flooded: false, round: Round::new(now) }
    }

    /// `shortest` is the round trip of the path when it is empty.
    fn acked(&mut self, now: Instant, sent: Instant, bytes: u64, shortest: Duration) {
        self.round.acked += bytes;
        self.round.quickest = self.round.quickest.min(now.duration_since(sent));
        if sent < self.round.began {
            return;
        }
        let Round { acked, lost, quickest, .. } =
            std::mem::replace(&mut self.round, Round::new(now));
        let queued = quickest > shortest + shortest / 4;
        if queued && lost >= 4 * PACKET && lost > acked / 8 {
            // What got through is the path plus its queue, so a little less still fills the path.
            self.bytes = self.bytes.min(acked - acked / 8).max(LOWEST);
            self.has_flooded = true;
        } else if queued && self.has_flooded {
            // A busy peer looks like a short queue, and must not hold the ceiling down.
            let path = acked as f64 * shortest.div_duration_f64(quickest);
            self.bytes = (self.bytes + (acked / 64).max(PACKET / 4)).max((1.75 * path) as u64);
        } else {
            self.bytes = self.bytes.max(2 * acked);
        }
    }
}

struct Capped {
    inner: Box<dyn Controller>,
    /// Only BBR needs it.
    ceiling: Option<Ceiling>,
    queue: QueueLimit,
}

impl Controller for Capped {
    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet: u64) {
        self.inner.on_sent(now, bytes, last_packet);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        self.inner.on_ack(now, sent, bytes, idle, rtt);
        self.queue.acked(now, sent, bytes);
        if let Some(ceiling) = &mut self.ceiling {
            ceiling.acked(now, sent, bytes, rtt.min());
        }
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, largest: Option<u64>) {
        self.inner.on_end_acks(now, in_flight, idle, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        self.inner.on_congestion_event(now, sent, persistent, lost);
        if let Some(ceiling) = &mut self.ceiling {
            ceiling.round.lost += lost;
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.inner.on_mtu_update(mtu);
        self.queue.set_mtu(mtu);
    }

    fn window(&self) -> u64 {
        let ceiling = self.ceiling.as_ref().map_or(u64::MAX, |ceiling| ceiling.bytes);
        self.inner.window().min(ceiling).min(self.queue.window())
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { inner: self.inner.clone_box(), ..*self })
    }

    fn initial_window(&self) -> u64 {
        INITIAL
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRIP: Duration = Duration::from_millis(100);

    /// Sends all that the ceiling allows for 200 rounds, and returns the share of the path that was
    /// used and the share of packets that overflowed its buffer.
    fn send(path: u64, buffer: u64, random_loss: f64) -> (f64, f64) {
        let start = Instant::now();
        let (mut ceiling, mut now) = (Ceiling::new(start), start);
        let (mut sent, mut passed) = (0, 0);
        for _ in 0..200 {
            let (window, began) = (ceiling.bytes, now);
            let through = window.min(path + buffer);
            let acked = (through as f64 * (1.0 - random_loss)) as u64;
            now += TRIP.mul_f64(through.max(path) as f64 / path as f64);
            ceiling.round.lost += window - acked;
            ceiling.acked(now, began, acked, TRIP);
            (sent, passed) = (sent + window, passed + through);
        }
        let capacity = path as f64 * (now - start).div_duration_f64(TRIP);
        (passed as f64 / capacity, 1.0 - passed as f64 / sent as f64)
    }

    #[test]
    fn a_path_is_filled_and_not_flooded_whatever_its_width_and_loss() {
        for path in [10 * PACKET, 100 * PACKET, 5000 * PACKET] {
            for random_loss in [0.0, 0.05, 0.3] {
                let (used, overflowed) = send(path, path.max(32 * PACKET), random_loss);
                assert!(
                    used > 0.9 && overflowed < 0.1,
                    "{path} {random_loss}: {used} {overflowed}"
                );
            }
        }
    }
}
