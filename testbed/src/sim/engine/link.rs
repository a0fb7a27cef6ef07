//! One direction of a link: when a datagram arrives, if it does.

use std::{collections::VecDeque, time::Duration};

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use tokio::time::Instant;

use crate::network::{Rate, Shape};

/// The Ethernet, IPv4 and UDP headers, which count against a link's rate.
const HEADERS: usize = 14 + 20 + 8;
/// The largest UDP payload in an Ethernet frame.
const MAX_PAYLOAD: usize = 1472;
/// One tick of tokio's timers. With no delay, two peers could talk for ever at one instant.
pub(super) const MIN_DELAY: Duration = Duration::from_millis(1);

pub(super) struct Link {
    /// `None` while it is down.
    shape: Option<Shape>,
    random: ChaCha8Rng,
    /// When the last datagram will have left the sender.
    busy_until: Instant,
    /// When each datagram on its way arrives, in order.
    arrivals: VecDeque<Instant>,
    /// The bytes that it was given, with headers, also while it was down.
    pub(super) sent: u64,
    /// The largest UDP payload that it carries.
    pub(super) max_payload: usize,
}

impl Link {
    pub(super) fn new(random: ChaCha8Rng) -> Self {
        Self {
            shape: None,
            random,
            busy_until: Instant::now(),
            arrivals: VecDeque::new(),
            sent: 0,
            max_payload: MAX_PAYLOAD,
        }
    }

    pub(super) fn is_up(&self) -> bool {
        self.shape.is_some()
    }

    /// What is already on its way keeps its time of arrival, unless the link goes down.
    pub(super) fn set_shape(&mut self, shape: Option<Shape>) {
        self.shape = shape;
        if shape.is_none() {
            self.busy_until = Instant::now();
            self.arrivals.clear();
        }
    }

    /// When `len` bytes that are sent `now` arrive, or `None` if they are lost.
    pub(super) fn carry(&mut self, now: Instant, len: usize) -> Option<Instant> {
        self.sent += (len + HEADERS) as u64;
        let shape = self.shape.filter(|_| len <= self.max_payload)?;
        while self.arrivals.pop_front_if(|arrival| *arrival <= now).is_some() {}
        if self.arrivals.len() >= shape.limit() {
            return None;
        }
        let nanos = |Rate(bits)| (len + HEADERS) as u64 * 8_000_000_000 / bits;
        self.busy_until =
            self.busy_until.max(now) + Duration::from_nanos(shape.rate.map_or(0, nanos));
        let spread = shape.jitter.mul_f64(2.0 * self.random.random::<f64>());
        let delay = (shape.delay + spread).saturating_sub(shape.jitter).max(MIN_DELAY);
        let arrival = (self.busy_until + delay).max(self.arrivals.back().copied().unwrap_or(now));
        // A datagram that is lost in the air has still had its turn.
        self.arrivals.push_back(arrival);
        (!self.random.random_bool(shape.loss.0)).then_some(arrival)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::network::Loss;

    fn link(shape: Shape) -> Link {
        let mut link = Link::new(ChaCha8Rng::seed_from_u64(1));
        link.set_shape(Some(shape));
        link
    }

    #[test]
    fn a_slow_link_spaces_datagrams_and_drops_what_its_queue_cannot_hold() {
        let delay = Duration::from_millis(500);
        let mut link = link(Shape { rate: Some(Rate(2400)), delay, ..Shape::default() });
        let now = Instant::now();
        let arrivals: Vec<_> = (0..100).map_while(|_| link.carry(now, 300 - HEADERS)).collect();
        let expected: Vec<_> = (1..=32).map(|n| now + Duration::from_secs(n) + delay).collect();
        assert_eq!(arrivals, expected);
        assert!(link.carry(arrivals[0], 100).is_some());
    }

    #[test]
    fn loss_takes_its_share_and_jitter_keeps_the_order() {
        let (delay, jitter) = (Duration::from_millis(50), Duration::from_millis(40));
        let mut link = link(Shape { delay, jitter, loss: Loss(0.25), rate: None });
        let now = Instant::now();
        let sent = (0..4000).map(|n| now + Duration::from_millis(n));
        let arrivals: Vec<_> = sent.filter_map(|at| link.carry(at, 100)).collect();
        assert!((2900..3100).contains(&arrivals.len()), "{} arrived", arrivals.len());
        assert!(arrivals.is_sorted());
    }
}
