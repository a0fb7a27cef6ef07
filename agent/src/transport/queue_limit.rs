//! Bounds the bytes in flight by the time that they wait in the link's own queue.
//!
//! What has left this device cannot be overtaken. A modem may buffer minutes of data, and an urgent
//! parcel would wait behind all of it. So the window is cut to what the link delivers in one round
//! trip plus a short wait.

use std::time::{Duration, Instant};

use super::PathEstimate;

/// The wait in the link's queue that is aimed at.
const QUEUE: Duration = Duration::from_millis(250);
/// Only packets this long are timed, since on a slow link a short one is much quicker.
const FULL: u64 = 1000;
/// Room for an acknowledged note beside the full packets.
const SLACK: u64 = 200;
/// Round trips with a queue, after which the queue is emptied to time the path afresh. The path may
/// have become longer, which looks the same.
const RETIME: u32 = 20;

#[derive(Clone, Copy)]
pub(super) struct QueueLimit {
    bytes: u64,
    mtu: u64,
    /// The round trip of a full packet with no queue, once there has been one.
    base: Option<Duration>,
    round: Round,
    queued_rounds: u32,
    /// Since when the queue is being emptied.
    retiming: Option<Instant>,
    /// Rounds to come in which the queue is short only because it was emptied.
    refilling: u8,
}

#[derive(Clone, Copy)]
struct Round {
    began: Instant,
    delivered: u64,
    quickest: Option<Duration>,
}

impl Round {
    fn new(began: Instant) -> Self {
        Self { began, delivered: 0, quickest: None }
    }
}

impl QueueLimit {
    /// It starts at what `path` should hold, or at `most`.
    pub(super) fn new(now: Instant, mtu: u16, path: PathEstimate, most: u64) -> Self {
        let packets = (path.round_trip + QUEUE).div_duration_f64(path.packet_time) + 1.0;
        Self {
            bytes: ((packets * f64::from(mtu)) as u64).min(most),
            mtu: mtu.into(),
            base: None,
            round: Round::new(now),
            queued_rounds: 0,
            retiming: None,
            refilling: 0,
        }
    }

    /// It allows two packets at least, so that the link is busy while one is acknowledged.
    pub(super) fn window(&self) -> u64 {
        match self.base.filter(|_| self.retiming.is_some()) {
            Some(base) => {
                // A little less than the path holds. What is left out returns as a burst.
                let kept = base - (base / 4).min(QUEUE / 2);
                let bytes = self.bytes as f64 * kept.div_duration_f64(base + QUEUE);
                (bytes as u64).max(self.mtu) + SLACK
            }
            None => self.bytes.max(self.mtu) + self.mtu + SLACK,
        }
    }

    pub(super) fn set_mtu(&mut self, mtu: u16) {
        self.mtu = mtu.into();
    }

    pub(super) fn acked(&mut self, now: Instant, sent: Instant, bytes: u64) {
        let took = now.saturating_duration_since(sent);
        if let Some(since) = self.retiming {
            if bytes >= FULL && sent > since {
                (self.base, self.retiming, self.round) = (Some(took), None, Round::new(now));
                self.refilling = 2;
            }
            return;
        }
        self.round.delivered += bytes;
        if bytes >= FULL {
            for least in [&mut self.base, &mut self.round.quickest] {
                *least = Some(least.map_or(took, |least| least.min(took)));
            }
        }
        let lasted = now.saturating_duration_since(self.round.began);
        // On a link that has just slowed down, a whole round trip could take minutes.
        let is_overdue = self.base.is_some_and(|base| lasted > 2 * (base + QUEUE));
        if sent >= self.round.began || is_overdue {
            self.end_round(now, lasted);
        }
    }

    fn end_round(&mut self, now: Instant, lasted: Duration) {
        let Round { delivered, quickest, .. } = std::mem::replace(&mut self.round, Round::new(now));
        let Some((quickest, base)) = quickest.zip(self.base) else { return };
        let fits = delivered as f64 * (base + QUEUE).div_duration_f64(lasted.max(quickest));
        let headroom = 1.0 - quickest.saturating_sub(base).div_duration_f64(QUEUE / 2);
        if self.refilling > 0 {
            self.refilling -= 1;
        } else if headroom > 0.0 {
            let mut grown = fits.max(delivered as f64 * (1.0 + headroom));
            // Where one packet takes longer than the wait that is aimed at, doubling would add seconds.
            if delivered as f64 * QUEUE.div_duration_f64(quickest) < self.mtu as f64 {
                grown = grown.min((delivered + self.mtu / 2) as f64);
            }
            (self.bytes, self.queued_rounds) = (self.bytes.max(grown as u64), 0);
        } else {
            self.bytes = fits as u64;
            self.queued_rounds = (self.queued_rounds + 1) % RETIME;
            self.retiming = (self.queued_rounds == 0).then_some(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// A sender that always has data, on a link with an endless buffer.
    struct Sender {
        limit: QueueLimit,
        now: Instant,
        busy_until: Instant,
        /// When each packet was sent, and when it will be acknowledged.
        in_flight: VecDeque<(Instant, Instant)>,
    }

    impl Sender {
        fn new() -> Self {
            let now = Instant::now();
            let limit = QueueLimit::new(now, 1200, PathEstimate::default(), 48_000);
            Self { limit, now, busy_until: now, in_flight: VecDeque::new() }
        }

        /// Sends `count` packets. Gives the share of the link that the later half used, and their
        /// longest wait in its queue.
        fn send(&mut self, bits: u32, trip: Duration, count: u32) -> (f64, Duration) {
            let packet = Duration::from_secs(1200 * 8) / bits;
            let (mut since, mut longest) = (self.now, Duration::ZERO);
            for number in 0..count {
                if number == count / 2 {
                    (since, longest) = (self.now, Duration::ZERO);
                }
                while (self.in_flight.len() as u64 + 1) * 1200 >= self.limit.window() {
                    let (sent, acked) = self.in_flight.pop_front().unwrap();
                    self.now = self.now.max(acked);
                    self.limit.acked(self.now, sent, 1200);
                }
                longest = longest.max(self.busy_until.saturating_duration_since(self.now));
                self.busy_until = self.busy_until.max(self.now) + packet;
                self.in_flight.push_back((self.now, self.busy_until + trip));
            }
            ((packet * (count / 2)).div_duration_f64(self.now - since), longest)
        }
    }

    #[test]
    fn a_link_stays_full_with_a_short_queue_also_after_it_changes() {
        let mut sender = Sender::new();
        for (bits, trip_ms, count) in [
            (256_000, 600, 4000),
            (9_600, 1500, 1000),
            (1_200, 1500, 400),
            (10_000_000, 20, 40_000),
            (256_000, 10_000, 40_000),
        ] {
            let (used, wait) = sender.send(bits, Duration::from_millis(trip_ms), count);
            let allowed = 2 * QUEUE + 2 * Duration::from_secs(1200 * 8) / bits;
            assert!(used > 0.93 && wait <= allowed, "{bits} bit/s: {used} used, {wait:?} waited");
        }
    }
}
