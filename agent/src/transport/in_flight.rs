//! Keeps a sender from having more on its way than the budget at either end has room for.

use std::{any::Any, net::SocketAddr, sync::Arc, time::Instant};

use quinn::congestion::{Controller, ControllerFactory, ControllerMetrics};
use quinn_proto::RttEstimator;

use crate::state::links::{Links, Way};

/// Wraps a congestion controller, or its factory. Flow control could do the same, but bulk data
/// would then use up the credit that urgent data needs.
pub(super) struct InFlightLimit<T> {
    inner: T,
    links: Arc<Links>,
    peer: SocketAddr,
    mtu: u16,
}

type Factory = Arc<dyn ControllerFactory + Send + Sync>;

impl InFlightLimit<Factory> {
    pub(super) fn wrap(inner: Factory, links: Arc<Links>, peer: SocketAddr) -> Self {
        Self { inner, links, peer, mtu: 0 }
    }
}

impl<T> InFlightLimit<T> {
    fn around(&self, inner: Box<dyn Controller>, mtu: u16) -> Box<dyn Controller> {
        Box::new(InFlightLimit { inner, links: self.links.clone(), peer: self.peer, mtu })
    }
}

impl ControllerFactory for InFlightLimit<Factory> {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        self.around(self.inner.clone().build(now, mtu), mtu)
    }
}

/// QUIC sends nothing at all through a window that one packet fills, so that is never the outcome.
fn within(window: u64, limit: Option<u64>, mtu: u16) -> u64 {
    limit.map_or(window, |limit| window.min(limit.max(u64::from(mtu) + 1)))
}

impl Controller for InFlightLimit<Box<dyn Controller>> {
    fn window(&self) -> u64 {
        let limit = self.links.terms(Way::Peer(self.peer)).in_flight;
        within(self.inner.window(), limit, self.mtu)
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, packet: u64) {
        self.inner.on_sent(now, bytes, packet);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        self.inner.on_ack(now, sent, bytes, idle, rtt);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, largest: Option<u64>) {
        self.inner.on_end_acks(now, in_flight, idle, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        self.inner.on_congestion_event(now, sent, persistent, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu;
        self.inner.on_mtu_update(mtu);
    }

    fn metrics(&self) -> ControllerMetrics {
        self.inner.metrics()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        self.around(self.inner.clone_box(), self.mtu)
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
    use super::*;
    use crate::transport::mtu::{JUMBO, USUAL};

    #[test]
    fn a_small_budget_lets_a_jumbo_packet_through() {
        assert_eq!(within(1 << 20, Some(6250), USUAL), 6250);
        assert!(within(1 << 20, Some(6250), JUMBO) > u64::from(JUMBO));
    }
}
