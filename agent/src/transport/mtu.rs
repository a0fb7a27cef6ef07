//! How large a packet the first hop to an address takes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// The most that Ethernet carries over both IPv4 and IPv6.
pub(crate) const USUAL: u16 = 1452;
/// Ten of these fill one system call. Most of QUIC's work is for each packet, so a link with jumbo
/// frames needs about half the processor time.
pub(crate) const JUMBO: u16 = 6400;

/// The largest UDP payload that is worth probing for on the way to `address`. This sends nothing.
pub(crate) fn ceiling(address: SocketAddr) -> u16 {
    let jumbo = first_hop(address).is_some_and(|mtu| mtu >= u32::from(JUMBO) + 48);
    if jumbo { JUMBO } else { USUAL }
}

#[cfg(target_os = "linux")]
fn first_hop(mut address: SocketAddr) -> Option<u32> {
    use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
    address.set_ip(address.ip().to_canonical());
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(address).ok()?;
    if address.is_ipv4() { ip_mtu(&socket) } else { ipv6_mtu(&socket) }.ok()
}

#[cfg(not(target_os = "linux"))]
fn first_hop(_: SocketAddr) -> Option<u32> {
    None
}
