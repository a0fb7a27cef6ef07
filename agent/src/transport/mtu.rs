//! How large a packet the first hop to an address takes.

use std::net::SocketAddr;

use packmule_env::net::first_hop_mtu;

/// The most that Ethernet carries over both IPv4 and IPv6.
pub(crate) const USUAL: u16 = 1452;
/// Ten of these fill one system call. Most of QUIC's work is for each packet, so a link with jumbo
/// frames needs about half the processor time.
pub(crate) const JUMBO: u16 = 6400;

/// The largest UDP payload that is worth probing for on the way to `address`. This sends nothing.
pub(crate) fn ceiling(address: SocketAddr) -> u16 {
    let jumbo = first_hop_mtu(address).is_some_and(|mtu| mtu >= u32::from(JUMBO) + 48);
    if jumbo { JUMBO } else { USUAL }
}

/// The least MTU that QUIC works with on the way to `address`.
pub(crate) fn needed(address: SocketAddr) -> u32 {
    if address.ip().to_canonical().is_ipv4() { 1228 } else { 1248 }
}

/// The MTU of the first hop to `address`, if it is too small.
pub(crate) fn too_small(address: SocketAddr) -> Option<u32> {
    first_hop_mtu(address).filter(|&mtu| mtu < needed(address))
}
