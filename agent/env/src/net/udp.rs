//! The UDP socket of a QUIC endpoint.

use std::{
    io,
    net::{self, SocketAddr},
    pin::Pin,
    sync::Arc,
    time::Instant,
};

use quinn::{AsyncTimer, AsyncUdpSocket, Endpoint, EndpointConfig, ServerConfig, TokioRuntime};
use rustix::net::sockopt;

use crate::{
    machine::{self, Task},
    task,
};

/// A bound port.
pub struct UdpSocket(Bound);

enum Bound {
    Real(net::UdpSocket),
    Simulated(Arc<dyn AsyncUdpSocket>),
}

impl UdpSocket {
    /// Takes `address`. Port 0 stands for any free port.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        Ok(Self(match machine::current() {
            Some(machine) => Bound::Simulated(machine.network().bind_udp(address)?),
            None => Bound::Real(net::UdpSocket::bind(address)?),
        }))
    }

    /// What it is bound to.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match &self.0 {
            Bound::Real(socket) => socket.local_addr(),
            Bound::Simulated(socket) => socket.local_addr(),
        }
    }

    /// Asks for buffers of `bytes` in each direction. The kernel may grant less.
    pub fn request_buffers(&self, bytes: usize) {
        if let Bound::Real(socket) = &self.0 {
            _ = sockopt::set_socket_recv_buffer_size(socket, bytes);
            _ = sockopt::set_socket_send_buffer_size(socket, bytes);
        }
    }

    /// Runs QUIC on this socket.
    pub fn into_endpoint(
        self,
        config: EndpointConfig,
        server: Option<ServerConfig>,
    ) -> io::Result<Endpoint> {
        match self.0 {
            Bound::Real(socket) => Endpoint::new(config, server, socket, Arc::new(TokioRuntime)),
            Bound::Simulated(socket) => {
                Endpoint::new_with_abstract_socket(config, server, socket, Arc::new(HostedRuntime))
            }
        }
    }
}

/// Keeps quinn's tasks on the current machine, so that they stop with its process.
#[derive(Debug)]
struct HostedRuntime;

impl quinn::Runtime for HostedRuntime {
    fn new_timer(&self, at: Instant) -> Pin<Box<dyn AsyncTimer>> {
        TokioRuntime.new_timer(at)
    }

    fn spawn(&self, work: Task) {
        task::spawn(work);
    }

    fn wrap_udp_socket(&self, _: net::UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        Err(io::Error::other("a simulated machine cannot use a real socket"))
    }

    fn now(&self) -> Instant {
        TokioRuntime.now()
    }
}

/// The MTU of the interface that leads to `address`, if the system tells. This sends nothing.
pub fn first_hop_mtu(mut address: SocketAddr) -> Option<u32> {
    address.set_ip(address.ip().to_canonical());
    match machine::current() {
        Some(machine) => machine.network().first_hop_mtu(address.ip()),
        None => route_mtu(address),
    }
}

#[cfg(target_os = "linux")]
fn route_mtu(address: SocketAddr) -> Option<u32> {
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = net::UdpSocket::bind((any, 0)).ok()?;
    socket.connect(address).ok()?;
    if address.is_ipv4() { sockopt::ip_mtu(&socket) } else { sockopt::ipv6_mtu(&socket) }.ok()
}

#[cfg(not(target_os = "linux"))]
fn route_mtu(_: SocketAddr) -> Option<u32> {
    None
}
