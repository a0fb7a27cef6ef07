//! A UDP socket on the simulated network, for quinn.

use std::{
    fmt,
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use quinn::{
    AsyncUdpSocket, UdpPoller,
    udp::{RecvMeta, Transmit},
};

use super::process::Process;

/// Datagrams in one call to send. It is what quinn uses with Linux's segmentation offload.
const SEGMENTS: usize = 10;
/// A QUIC datagram ends in an authentication tag, which stands for all its content in the trace.
const TAG: usize = 16;

pub(super) struct Socket {
    process: Arc<Process>,
    /// As the process sees it. It may be unspecified, or IPv6.
    bound: SocketAddr,
    /// As other hosts see it.
    address: SocketAddr,
}

impl Socket {
    pub(super) fn bind(process: Arc<Process>, mut bound: SocketAddr) -> io::Result<Arc<Self>> {
        let ip = process.machine.ip();
        if !bound.ip().is_unspecified() && bound.ip() != ip {
            return Err(io::ErrorKind::AddrNotAvailable.into());
        }
        bound.set_port(process.machine.world().network().bind(&process, bound.port())?);
        Ok(Arc::new(Self { process, bound, address: SocketAddr::new(ip, bound.port()) }))
    }

    /// A socket for IPv6 sees its IPv4 peers at mapped addresses.
    fn as_seen(&self, peer: SocketAddr) -> SocketAddr {
        match peer.ip() {
            IpAddr::V4(ip) if self.bound.is_ipv6() => (ip.to_ipv6_mapped(), peer.port()).into(),
            _ => peer,
        }
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        if !self.process.is_alive() {
            return Ok(());
        }
        let world = self.process.machine.world();
        let to =
            SocketAddr::new(transmit.destination.ip().to_canonical(), transmit.destination.port());
        for payload in transmit.contents.chunks(transmit.segment_size.unwrap_or(usize::MAX)) {
            world.note((self.address, to, payload.len(), payload.last_chunk::<TAG>()));
            world.network().send(self.address, to, payload);
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut network = self.process.machine.world().network();
        ready!(network.poll_arrival(self.address, context));
        let mut received = 0;
        for (buffer, meta) in buffers.iter_mut().zip(metas) {
            let Some(datagram) = network.try_receive(self.address) else { break };
            let (addr, len) =
                (self.as_seen(datagram.from), datagram.payload.len().min(buffer.len()));
            buffer[..len].copy_from_slice(&datagram.payload[..len]);
            *meta = RecvMeta { addr, len, stride: len, ..RecvMeta::default() };
            received += 1;
        }
        Poll::Ready(Ok(received))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.bound)
    }

    fn max_transmit_segments(&self) -> usize {
        SEGMENTS
    }

    fn may_fragment(&self) -> bool {
        false
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.process.machine.world().network().unbind(&self.process, self.address);
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.address.fmt(out)
    }
}

/// A link drops what it has no room for, so a sender never waits.
#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
