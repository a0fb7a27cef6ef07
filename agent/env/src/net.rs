//! Sockets: UDP under QUIC, and the stream socket of the local API.

pub mod local;
mod udp;

use std::{
    io,
    net::{IpAddr, SocketAddr},
    path::Path,
    pin::Pin,
    sync::Arc,
};

use rustls::crypto::CryptoProvider;
use tokio::{io::DuplexStream, sync::mpsc};

pub use self::udp::{UdpSocket, first_hop_mtu, interface_towards};
use crate::machine;

/// The sockets of a simulated [`Machine`](machine::Machine).
pub trait Network {
    /// See [`UdpSocket::bind`].
    fn bind_udp(&self, address: SocketAddr) -> io::Result<Arc<dyn quinn::AsyncUdpSocket>>;

    /// See [`first_hop_mtu`].
    fn first_hop_mtu(&self, to: IpAddr) -> Option<u32>;

    /// See [`interface_towards`].
    fn interface_towards(&self, to: IpAddr) -> Option<String>;

    /// See [`lookup`].
    fn lookup<'a>(&'a self, host: &'a str) -> Pin<Box<dyn Future<Output = IpAddr> + Send + 'a>>;

    /// See [`addresses`].
    fn addresses(&self) -> Vec<IpAddr>;

    /// See [`host_name`].
    fn host_name(&self) -> String;

    /// The callers of the local socket at `path`, from now until the receiver is dropped.
    fn listen_local(&self, path: &Path) -> io::Result<mpsc::Receiver<DuplexStream>>;

    /// See [`local::Stream::connect`].
    fn connect_local(&self, path: &Path) -> io::Result<DuplexStream>;

    /// Makes `provider` draw from the machine's randomness. ring's own cannot be replaced.
    fn seed_tls(&self, provider: &mut CryptoProvider);
}

/// The addresses of `host`, which is a name or an IP address.
pub async fn lookup(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    match machine::current() {
        Some(machine) => Ok(vec![SocketAddr::new(machine.network().lookup(host).await, port)]),
        None => Ok(tokio::net::lookup_host((host, port)).await?.collect()),
    }
}

/// The addresses of this machine's interfaces. This may block.
pub fn addresses() -> Vec<IpAddr> {
    if let Some(machine) = machine::current() {
        return machine.network().addresses();
    }
    match if_addrs::get_if_addrs() {
        Ok(interfaces) => interfaces.iter().map(if_addrs::Interface::ip).collect(),
        // An app on Android may not list them.
        Err(_) => udp::default_addresses(),
    }
}

/// What this machine calls itself.
pub fn host_name() -> String {
    match machine::current() {
        Some(machine) => machine.network().host_name(),
        None => gethostname::gethostname().to_string_lossy().into_owned(),
    }
}

/// Whether a library that opens its own multicast sockets may run. It would bypass a simulation.
pub fn has_multicast() -> bool {
    machine::current().is_none()
}

/// The cryptography for TLS.
pub fn tls_provider() -> CryptoProvider {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum exchange, but is small and builds everywhere"
    )]
    let mut provider = rustls::crypto::ring::default_provider();
    if let Some(machine) = machine::current() {
        machine.network().seed_tls(&mut provider);
    }
    provider
}
