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
use socket2::{Domain, SockRef, Socket, Type};

use crate::{
    machine::{self, Task},
    sys, task,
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
            _ = SockRef::from(socket).set_recv_buffer_size(bytes);
            _ = SockRef::from(socket).set_send_buffer_size(bytes);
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
    let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
    socket.set_only_v6(false)?;
    socket.bind(&address.into())?;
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
        None => sys::route_mtu(&routed(address)?),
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

/// This machine's addresses on its default routes. This sends nothing.
pub(super) fn default_addresses() -> Vec<IpAddr> {
    // Addresses that are set aside for examples, and so have no route of their own.
    let far: [IpAddr; 2] = [[192, 0, 2, 1].into(), [0x2001, 0xdb8, 0, 0, 0, 0, 0, 1].into()];
    far.into_iter().filter_map(|ip| Some(routed((ip, 9).into())?.local_addr().ok()?.ip())).collect()
}
