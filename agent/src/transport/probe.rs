//! Probes: datagrams of five bytes that ask whether an agent is at an address.
//!
//! QUIC's first packet has 1,200 bytes, which is too dear to send every second to a peer that may be
//! away for days. A probe is answered with two echoes. The first gives the round trip, and the gap
//! between them gives the link's rate. Nothing in them is trusted: they only tell when to dial, and
//! with which timeouts. The first release does not answer.

use std::{
    collections::HashMap,
    fmt,
    future::poll_fn,
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
    time::Duration,
};

use packmule_bundle::random;
use packmule_env::time::Instant;
use quinn::{
    AsyncUdpSocket, UdpPoller,
    udp::{RecvMeta, Transmit},
};
use tokio::sync::broadcast;

use super::{PathEstimate, address::canonical};
use crate::state::tasks::lock;

/// Shorter than any QUIC packet.
const LEN: usize = 5;
/// Probes answered in one second, so that forged ones cannot make this agent flood anybody.
const MAX_ANSWERED: u32 = 500;
/// The least time between two probes that go because the peer's has come.
const PROMPTED: Duration = Duration::from_millis(200);

/// What a datagram of `len` bytes to `address` takes on the link, with the headers of Ethernet.
pub(crate) fn frame_len(len: usize, address: SocketAddr) -> u32 {
    len as u32 + if address.ip().to_canonical().is_ipv4() { 42 } else { 62 }
}

/// What a probe to `address` takes on the link.
pub(crate) fn probe_len(address: SocketAddr) -> u32 {
    frame_len(LEN, address)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Datagram {
    /// `stamp` is the sender's clock in milliseconds. Its `rank` is random, and of two agents that
    /// are looking for each other, the one with the higher rank dials.
    Probe {
        stamp: u16,
        rank: u16,
    },
    Echo {
        stamp: u16,
        is_second: bool,
        will_dial: bool,
    },
}

impl Datagram {
    pub(crate) fn encode(self) -> [u8; LEN] {
        let (kind, stamp, [c, d]) = match self {
            Self::Probe { stamp, rank } => (1, stamp, rank.to_be_bytes()),
            Self::Echo { stamp, is_second, will_dial } => {
                (2, stamp, [is_second.into(), will_dial.into()])
            }
        };
        let [a, b] = stamp.to_be_bytes();
        [kind, a, b, c, d]
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let &[kind, a, b, c, d] = bytes else { return None };
        let stamp = u16::from_be_bytes([a, b]);
        match kind {
            1 => Some(Self::Probe { stamp, rank: u16::from_be_bytes([c, d]) }),
            2 => Some(Self::Echo { stamp, is_second: c != 0, will_dial: d != 0 }),
            _ => None,
        }
    }
}

/// The endpoint's socket. It answers probes, and passes everything else to QUIC.
pub(super) struct ProbeSocket {
    inner: Arc<dyn AsyncUdpSocket>,
    rank: u16,
    began: Instant,
    /// Where each [`Prober`] listens.
    listeners: Mutex<HashMap<SocketAddr, broadcast::Sender<(Datagram, Instant)>>>,
    /// The second since `began` in which a probe was last answered, and how many were.
    answered: Mutex<(u64, u32)>,
}

impl ProbeSocket {
    pub(super) fn new(inner: Arc<dyn AsyncUdpSocket>) -> Arc<Self> {
        let (listeners, answered) = Default::default();
        let rank = u16::from_le_bytes(random());
        Arc::new(Self { inner, rank, began: Instant::now(), listeners, answered })
    }

    pub(super) fn prober(self: &Arc<Self>, address: SocketAddr) -> Prober {
        let (address, mut listeners) = (canonical(address), lock(&self.listeners));
        listeners.retain(|_, listener| listener.receiver_count() > 0);
        let heard = listeners.entry(address).or_insert_with(|| broadcast::Sender::new(8));
        let heard = heard.subscribe();
        Prober { socket: self.clone(), address, heard, first_echo: None, prompted: None }
    }

    fn stamp(&self, at: Instant) -> u16 {
        (at - self.began).as_millis() as u16
    }

    fn send(&self, datagram: Datagram, destination: SocketAddr, src_ip: Option<IpAddr>) {
        let contents = &datagram.encode();
        let transmit = Transmit { destination, ecn: None, contents, segment_size: None, src_ip };
        // One that cannot be sent counts as lost.
        _ = self.inner.try_send(&transmit);
    }

    fn hear(&self, datagram: Datagram, meta: &RecvMeta) {
        let listener = lock(&self.listeners).get(&canonical(meta.addr)).cloned();
        let is_sought = listener.is_some_and(|it| it.send((datagram, Instant::now())).is_ok());
        if let Datagram::Probe { stamp, rank } = datagram
            && self.may_answer()
        {
            let will_dial = is_sought && self.rank > rank;
            for is_second in [false, true] {
                self.send(Datagram::Echo { stamp, is_second, will_dial }, meta.addr, meta.dst_ip);
            }
        }
    }

    fn may_answer(&self) -> bool {
        let (second, mut answered) = (self.began.elapsed().as_secs(), lock(&self.answered));
        *answered = (second, if answered.0 == second { answered.1.saturating_add(1) } else { 1 });
        answered.1 <= MAX_ANSWERED
    }
}

impl AsyncUdpSocket for ProbeSocket {
    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(self.inner.poll_recv(context, buffers, metas))?;
        for (buffer, meta) in buffers.iter().zip(metas).take(count) {
            if meta.stride == LEN {
                let datagrams = buffer[..meta.len].chunks(LEN).filter_map(Datagram::decode);
                datagrams.for_each(|datagram| self.hear(datagram, meta));
                meta.len = 0;
            }
        }
        Poll::Ready(Ok(count))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.inner.try_send(transmit)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.inner.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.inner.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.inner.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}

impl fmt::Debug for ProbeSocket {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.inner.fmt(out)
    }
}

/// What a pair of echoes told.
#[derive(Clone, Copy)]
pub(crate) struct Echo {
    pub(crate) estimate: PathEstimate,
    /// The peer is about to dial this agent, which should leave it to do so.
    pub(crate) will_dial: bool,
}

/// Probes one address. While it exists, the agent there is told that this one is going to dial.
pub(crate) struct Prober {
    socket: Arc<ProbeSocket>,
    address: SocketAddr,
    heard: broadcast::Receiver<(Datagram, Instant)>,
    /// Its stamp, and when it came.
    first_echo: Option<(u16, Instant)>,
    prompted: Option<Instant>,
}

impl Prober {
    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) async fn send(&self) {
        let mut poller = self.socket.clone().create_io_poller();
        _ = poll_fn(|context| poller.as_mut().poll_writable(context)).await;
        self.send_now();
    }

    fn send_now(&self) {
        let (socket, mut to) = (&self.socket, self.address);
        if let IpAddr::V4(ip) = to.ip()
            && socket.local_addr().is_ok_and(|own| own.is_ipv6())
        {
            to.set_ip(ip.to_ipv6_mapped().into());
        }
        let stamp = socket.stamp(Instant::now());
        socket.send(Datagram::Probe { stamp, rank: socket.rank }, to, None);
    }

    /// Waits for both echoes of any probe. If the path is `known`, a probe from the peer will do.
    /// Nothing is lost if the wait is given up.
    pub(crate) async fn echo(&mut self, known: Option<PathEstimate>) -> Echo {
        loop {
            // The socket keeps the sender, so the only error is that older datagrams were missed.
            let Ok((datagram, at)) = self.heard.recv().await else { continue };
            match datagram {
                // The peer now waits for this agent to dial.
                Datagram::Probe { rank, .. } if self.socket.rank > rank => {
                    if let Some(estimate) = known {
                        return Echo { estimate, will_dial: false };
                    }
                    if self.prompted.is_none_or(|last| last.elapsed() >= PROMPTED) {
                        self.prompted = Some(Instant::now());
                        self.send_now();
                    }
                }
                Datagram::Probe { .. } => {}
                Datagram::Echo { stamp, is_second: false, .. } => {
                    self.first_echo = Some((stamp, at));
                }
                Datagram::Echo { stamp, will_dial, .. } => {
                    if let Some((_, first)) = self.first_echo.take_if(|first| first.0 == stamp) {
                        return Echo { estimate: self.estimate(stamp, first, at), will_dial };
                    }
                }
            }
        }
    }

    fn estimate(&self, stamp: u16, first: Instant, second: Instant) -> PathEstimate {
        let round_trip = Duration::from_millis(self.socket.stamp(first).wrapping_sub(stamp).into());
        // The round trip includes sending an echo, so a longer gap is jitter.
        let gap = (second - first).min(round_trip);
        let packet_time = gap * frame_len(1200, self.address) / probe_len(self.address);
        PathEstimate::new(round_trip, packet_time)
    }
}
