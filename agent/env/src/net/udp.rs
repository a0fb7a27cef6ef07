//! The UDP socket of a QUIC endpoint.

use std::{
    io,
    net::{self, IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::Pin,
    sync::Arc,
    time::Instant,
};

use quinn::{
    AsyncTimer, AsyncUdpSocket, Endpoint, EndpointConfig, Runtime, ServerConfig, TokioRuntime,
};
use rustix::{
    io::{FdFlags, fcntl_setfd},
    net::{AddressFamily, SocketType, sockopt},
};

use crate::{
    machine::{self, Task},
    task,
};

/// A bound port.
pub struct UdpSocket {
    bound: Bound,
    wrappers: Vec<Box<dyn FnOnce(Shared) -> Shared + Send>>,
}

type Shared = Arc<dyn AsyncUdpSocket>;

enum Bound {
    Real(net::UdpSocket),
    Simulated(Shared),
}

impl UdpSocket {
    /// Takes `address`. Port 0 stands for any free port.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let bound = match machine::current() {
            Some(machine) => Bound::Simulated(machine.network().bind_udp(address)?),
            None => Bound::Real(bind_real(address)?),
        };
        Ok(Self { bound, wrappers: Vec::new() })
    }

    /// What it is bound to.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match &self.bound {
            Bound::Real(socket) => socket.local_addr(),
            Bound::Simulated(socket) => socket.local_addr(),
        }
    }

    /// Asks for buffers of `bytes` in each direction. The kernel may grant less.
    pub fn request_buffers(&self, bytes: usize) {
        if let Bound::Real(socket) = &self.bound {
            _ = sockopt::set_socket_recv_buffer_size(socket, bytes);
            _ = sockopt::set_socket_send_buffer_size(socket, bytes);
        }
    }

    /// Has QUIC use what `wrap` makes of this socket. The first wrapper is nearest to the network.
    pub fn wrapped(mut self, wrap: impl FnOnce(Shared) -> Shared + Send + 'static) -> Self {
        self.wrappers.push(Box::new(wrap));
        self
    }

    /// Runs QUIC on this socket.
    pub fn into_endpoint(
        self,
        config: EndpointConfig,
        server: Option<ServerConfig>,
    ) -> io::Result<Endpoint> {
        let (socket, runtime): (_, Arc<dyn Runtime>) = match self.bound {
            Bound::Real(socket) => (TokioRuntime.wrap_udp_socket(socket)?, Arc::new(TokioRuntime)),
            Bound::Simulated(socket) => (socket, Arc::new(HostedRuntime)),
        };
        let socket = self.wrappers.into_iter().fold(socket, |socket, wrap| wrap(socket));
        Endpoint::new_with_abstract_socket(config, server, socket, runtime)
    }
}

/// A socket for IPv6 takes IPv4 too, whatever the system's default is (`bindv6only` on Linux).
fn bind_real(address: SocketAddr) -> io::Result<net::UdpSocket> {
    if address.is_ipv4() {
        return net::UdpSocket::bind(address);
    }
    let socket = rustix::net::socket(AddressFamily::INET6, SocketType::DGRAM, None)?;
    fcntl_setfd(&socket, FdFlags::CLOEXEC)?;
    sockopt::set_ipv6_v6only(&socket, false)?;
    rustix::net::bind(&socket, &address)?;
    Ok(socket.into())
}

/// Keeps quinn's tasks on the current machine, so that they stop with its process.
#[derive(Debug)]
struct HostedRuntime;

impl Runtime for HostedRuntime {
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

/// The name of the interface that leads to `address`, if any does. This sends nothing.
pub fn interface_towards(mut address: SocketAddr) -> Option<String> {
    address.set_ip(address.ip().to_canonical());
    if let Some(machine) = machine::current() {
        return machine.network().interface_towards(address.ip());
    }
    let own = routed(address)?.local_addr().ok()?.ip();
    if_addrs::get_if_addrs().ok()?.into_iter().find(|it| it.ip() == own).map(|it| it.name)
}

/// A socket for which the system has chosen a route to `address`.
fn routed(address: SocketAddr) -> Option<net::UdpSocket> {
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = net::UdpSocket::bind((any, 0)).ok()?;
    socket.connect(address).ok().map(|()| socket)
}

#[cfg(target_os = "linux")]
fn route_mtu(address: SocketAddr) -> Option<u32> {
    let socket = routed(address)?;
    if address.is_ipv4() { sockopt::ip_mtu(&socket) } else { sockopt::ipv6_mtu(&socket) }.ok()
}

#[cfg(not(target_os = "linux"))]
fn route_mtu(_: SocketAddr) -> Option<u32> {
    None
}
