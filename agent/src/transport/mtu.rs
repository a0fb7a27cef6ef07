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
