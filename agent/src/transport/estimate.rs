//! What a probe found out about the path to a peer, and the timeouts that follow from it.
//!
//! QUIC's settings are fixed before its first packet. On a link that takes seconds for one packet,
//! settings for a LAN would repeat the handshake until it filled the link. So the dialler measures
//! the path first, and passes the result to the other end in the first packet's connection id.

use std::time::Duration;

use packmule_bundle::random;
use quinn::ConnectionId;

/// A full packet at 1.2 kbit/s, the slowest link that is provided for.
const SLOWEST_PACKET: Duration = Duration::from_millis(8500);
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(20);
/// The least silence that ends a contact.
const IDLE: Duration = Duration::from_secs(10);
/// Starts a connection id that holds an estimate. The first release's ids are all random.
const MARK: [u8; 4] = *b"mule";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PathEstimate {
    /// For the smallest packets.
    pub(super) round_trip: Duration,
    /// How long the link takes to send 1,200 bytes.
    pub(super) packet_time: Duration,
}

/// For a peer that gave no estimate.
impl Default for PathEstimate {
    fn default() -> Self {
        Self::new(Duration::from_millis(150), Duration::ZERO)
    }
}

impl PathEstimate {
    pub(crate) fn new(round_trip: Duration, packet_time: Duration) -> Self {
        Self {
            round_trip: round_trip.min(LONGEST_ROUND_TRIP),
            packet_time: packet_time.min(SLOWEST_PACKET),
        }
    }

    /// The estimate to use after `failures` handshakes in a row. A probe overrates a link that lets
    /// short bursts through, or that is slower on the way out than on the way back.
    pub(crate) fn after_failures(self, failures: u32) -> Self {
        let least = match failures {
            0 | 1 => Duration::ZERO,
            2 => SLOWEST_PACKET / 4,
            _ => SLOWEST_PACKET,
        };
        Self { packet_time: self.packet_time.max(least), ..self }
    }

    /// The same path under a limit of so many `bits` a second, if it has one.
    pub(crate) fn limited_to(self, bits: Option<u64>) -> Self {
        let limit = bits.map(|bits| Duration::from_secs_f64(8.0 * 1242.0 / bits as f64));
        Self::new(self.round_trip, self.packet_time.max(limit.unwrap_or_default()))
    }

    /// The round trip of a full packet that is answered by another.
    pub(crate) fn exchange(self) -> Duration {
        (self.round_trip + 2 * self.packet_time).max(Duration::from_millis(100))
    }

    /// The silence that ends a contact. QUIC waits longer if it measures a longer round trip.
    pub(crate) fn idle_timeout(self) -> Duration {
        IDLE.max(5 * self.round_trip + 3 * self.packet_time)
    }

    /// Four lost keep-alives in a row are survived.
    pub(super) fn keep_alive(self) -> Duration {
        self.idle_timeout() / 5
    }

    /// The time for the first answer to a dial, which lets QUIC ask twice.
    pub(crate) fn answer_timeout(self) -> Duration {
        (4 * self.exchange()).max(Duration::from_secs(3))
    }

    /// The time for the rest of TLS, and then again for the passes.
    pub(crate) fn handshake_timeout(self) -> Duration {
        3 * self.idle_timeout()
    }

    /// Whether the link is below about 40 kbit/s. Looking for a larger MTU would hold it for seconds.
    pub(crate) fn is_thin(self) -> bool {
        self.packet_time > Duration::from_millis(250)
    }

    /// A new id for the first packet of a connection, with 96 random bits.
    pub(super) fn to_connection_id(self) -> ConnectionId {
        let millis = |time: Duration| (time.as_millis() as u16).to_be_bytes();
        let (round_trip, packet_time) = (millis(self.round_trip), millis(self.packet_time));
        ConnectionId::new(&[&MARK[..], &round_trip, &packet_time, &random::<12>()].concat())
    }

    pub(crate) fn from_connection_id(id: &[u8]) -> Option<Self> {
        let &[a, b, c, d, ..] = id.strip_prefix(&MARK)? else { return None };
        let time = |bytes| Duration::from_millis(u16::from_be_bytes(bytes).into());
        Some(Self::new(time([a, b]), time([c, d])))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_estimate_reaches_the_other_end_and_a_false_one_is_bounded() {
        let sent = PathEstimate::new(Duration::from_millis(1800), Duration::from_millis(4140));
        assert_eq!(PathEstimate::from_connection_id(&sent.to_connection_id()), Some(sent));
        assert_eq!(PathEstimate::from_connection_id(&[7; 20]), None);
        let worst = PathEstimate::from_connection_id(b"mule\xff\xff\xff\xff").unwrap();
        assert!(worst.handshake_timeout() < Duration::from_secs(400));
    }
}
