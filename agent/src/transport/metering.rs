//! The socket beneath all others. It counts each datagram against the links that carry it, drops
//! those of a link that is closed, and holds the others back to its rate.
//!
//! To QUIC a rate limit therefore looks like a slow link with a queue, which it already handles.

use std::{
    collections::BTreeMap,
    fmt,
    future::poll_fn,
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
};

use packmule_env::time::{Instant, timeout_at};
use quinn::{
    AsyncUdpSocket, UdpPoller,
    udp::{EcnCodepoint, RecvMeta, Transmit},
};
use tokio::sync::Notify;

use super::{address::canonical, probe::frame_len};
use crate::state::{
    links::{Links, Terms, Way},
    tasks::lock,
};

/// The bytes that may wait for one link: a second of its rate, but at least this many.
const QUEUE: u64 = 8 * 1300;
/// The datagrams that may wait in all.
const MAX_WAITING: usize = 4096;

pub(crate) struct MeteredSocket {
    inner: Arc<dyn AsyncUdpSocket>,
    links: Arc<Links>,
    waiting: Mutex<Waiting>,
    queued: Notify,
}

/// By the time of their turn, and then in the order of sending.
#[derive(Default)]
struct Waiting {
    datagrams: BTreeMap<(Instant, u64), Datagram>,
    count: u64,
}

struct Datagram {
    destination: SocketAddr,
    ecn: Option<EcnCodepoint>,
    src_ip: Option<IpAddr>,
    contents: Vec<u8>,
}

impl MeteredSocket {
    pub(super) fn new(inner: Arc<dyn AsyncUdpSocket>, links: Arc<Links>) -> Arc<Self> {
        Arc::new(Self { inner, links, waiting: Mutex::default(), queued: Notify::new() })
    }

    /// Sends each datagram that waits when its turn comes.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut poller = self.inner.clone().create_io_poller();
        loop {
            let next = lock(&self.waiting).datagrams.keys().next().map(|&(at, _)| at);
            match next {
                None => self.queued.notified().await,
                Some(at) if at > Instant::now() => _ = timeout_at(at, self.queued.notified()).await,
                Some(_) => {
                    _ = poll_fn(|context| poller.as_mut().poll_writable(context)).await;
                    // The lock keeps a new datagram from overtaking this one.
                    let mut waiting = lock(&self.waiting);
                    if let Some((_, datagram)) = waiting.datagrams.pop_first() {
                        let Datagram { destination, ecn, src_ip, ref contents } = datagram;
                        self.send_one(&Transmit {
                            destination,
                            ecn,
                            contents,
                            segment_size: None,
                            src_ip,
                        });
                    }
                }
            }
        }
    }

    /// One that cannot be sent counts as lost.
    fn send_one(&self, datagram: &Transmit) {
        let to = canonical(datagram.destination);
        let bytes = frame_len(datagram.contents.len(), to).into();
        _ = self.links.send(Way::Peer(to), bytes, || self.inner.try_send(datagram));
    }

    fn send_in_turn(&self, datagram: &Transmit, bits: u64) {
        let &Transmit { destination, ecn, contents, src_ip, .. } = datagram;
        let (to, mut waiting) = (canonical(destination), lock(&self.waiting));
        let bytes = frame_len(contents.len(), to).into();
        let turn = || self.links.turn(Way::Peer(to), bytes, QUEUE.max(bits / 8));
        let Some(at) = (waiting.datagrams.len() < MAX_WAITING).then(turn).flatten() else { return };
        if waiting.datagrams.is_empty() && at <= Instant::now() {
            return self.send_one(datagram);
        }
        waiting.count += 1;
        let key = (at, waiting.count);
        waiting
            .datagrams
            .insert(key, Datagram { destination, ecn, src_ip, contents: contents.into() });
        self.queued.notify_one();
    }
}

impl AsyncUdpSocket for MeteredSocket {
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let to = canonical(transmit.destination);
        let (way, len) = (Way::Peer(to), transmit.contents.len());
        let (terms, size) = (self.links.terms(way), transmit.segment_size.unwrap_or(len).max(1));
        if terms == Terms::FREE {
            return self.inner.try_send(transmit);
        }
        let rate = terms.rate.filter(|_| self.links.closed(way).is_none());
        if rate.is_none() && terms.in_flight.is_none() {
            let bytes = frames_len(len, size, to);
            return self.links.send(way, bytes, || self.inner.try_send(transmit));
        }
        for contents in transmit.contents.chunks(size) {
            let datagram = Transmit { contents, segment_size: None, ..*transmit };
            match rate {
                Some(bits) => self.send_in_turn(&datagram, bits),
                None => self.send_one(&datagram),
            }
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(self.inner.poll_recv(context, buffers, metas))?;
        for meta in metas.iter_mut().take(count) {
            let from = canonical(meta.addr);
            if !self.links.receive(Way::Peer(from), frames_len(meta.len, meta.stride, from)) {
                meta.len = 0;
            }
        }
        Poll::Ready(Ok(count))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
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

impl fmt::Debug for MeteredSocket {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.inner.fmt(out)
    }
}

/// What `len` bytes take on the link, as datagrams of `size` bytes each.
fn frames_len(len: usize, size: usize, address: SocketAddr) -> u64 {
    (len + len.div_ceil(size.max(1)) * frame_len(0, address) as usize) as u64
}
