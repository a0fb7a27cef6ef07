//! The one form in which addresses are compared.

use std::net::SocketAddr;

/// A socket for IPv6 shows an IPv4 address in a form of its own. This gives the plain one.
pub(crate) fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
