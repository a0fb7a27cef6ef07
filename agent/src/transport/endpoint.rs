//! The UDP socket, and how QUIC is tuned on it.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::{Duration, SystemTime},
};

use packmule_bundle::{Hash, SigningKey};
use packmule_env::{
    net::{self, UdpSocket},
    time::{self, timeout},
};
use quinn::crypto::{CryptoError, HmacKey};
use tokio::sync::watch;

use super::{
    PathEstimate,
    address::canonical,
    congestion,
    in_flight::InFlightLimit,
    metering::MeteredSocket,
    mtu,
    outage::OutageRecovery,
    probe::{ProbeSocket, Prober},
    tls,
    wire::cut,
};
use crate::{
    api::{Error, Result},
    config::{Congestion, DEFAULT_PORT},
    state::links::{Links, Way},
};

/// Unread bytes on one stream: four times what 100 Mbit/s with a 20 ms round trip keeps in flight.
const STREAM_WINDOW: u32 = 1 << 20;
/// A contact's receive window. It is larger than its payloads can fill, so that a note never waits
/// behind them.
pub(crate) const CONTACT_WINDOW: u32 = 12 << 20;
/// The receive window until the other end has shown a good pass. The largest pass fits.
pub(crate) const STRANGER_WINDOW: u32 = 128 << 10;
/// Requests that one peer may have open.
const STREAMS: u32 = 128;
const SOCKET_BUFFER: usize = 4 << 20;
/// The most addresses that a device tells others of.
pub(crate) const MAX_ADDRESSES: usize = 16;

pub(crate) struct Endpoint {
    pub(crate) quic: quinn::Endpoint,
    client: quinn::ClientConfig,
    server: quinn::ServerConfig,
    address: SocketAddr,
    congestion: Congestion,
    pub(crate) links: Arc<Links>,
    pub(crate) metered: Arc<MeteredSocket>,
    probes: Arc<ProbeSocket>,
    /// Where the handshakes come from that are being answered. Their limiter bounds it.
    answering: watch::Sender<Vec<SocketAddr>>,
}

/// Marks a handshake from its address as under way, until it is dropped.
pub(crate) struct Answering<'a>(&'a Endpoint, SocketAddr);

impl Drop for Answering<'_> {
    fn drop(&mut self) {
        self.0.answering.send_modify(|all| {
            if let Some(index) = all.iter().position(|at| *at == self.1) {
                all.swap_remove(index);
            }
        });
    }
}

impl Endpoint {
    /// Takes the port, so that a clash is found before anything else is done.
    pub(crate) fn bind(listen: Option<SocketAddr>) -> Result<UdpSocket> {
        let everywhere = |ip: IpAddr| UdpSocket::bind((ip, DEFAULT_PORT).into());
        let bound = match listen {
            Some(address) => UdpSocket::bind(address),
            None => everywhere(Ipv6Addr::UNSPECIFIED.into())
                .or_else(|_| everywhere(Ipv4Addr::UNSPECIFIED.into())),
        };
        bound.map_err(|error| {
            let place = listen.map_or(format!("port {DEFAULT_PORT}"), |at| at.to_string());
            Error::failed(match error.kind() {
                io::ErrorKind::AddrInUse => {
                    format!("{place} is already in use; choose another with --listen")
                }
                _ => format!("cannot listen on {place}: {}; check --listen", Error::from(error)),
            })
        })
    }

    pub(crate) fn new(
        socket: UdpSocket,
        key: &SigningKey,
        congestion: Congestion,
        links: Arc<Links>,
    ) -> Result<Self> {
        // The kernel may grant smaller buffers, which only costs speed.
        socket.request_buffers(SOCKET_BUFFER);
        let (client, server) = tls::configs(key)
            .map_err(|error| Error::failed(format!("cannot set up TLS: {error}")))?;
        let mut server = quinn::ServerConfig::with_crypto(Arc::new(server));
        server.max_incoming(256).incoming_buffer_size(64 << 10).incoming_buffer_size_total(4 << 20);
        server.time_source(Arc::new(WallClock));
        let client = quinn::ClientConfig::new(Arc::new(client));
        // With keys that outlive the process, a restarted agent can tell its peers at once that
        // their old connections are dead.
        let secret = |purpose| Hash::derive(purpose, &[&key.pkcs8()]);
        let mut config = quinn::EndpointConfig::new(Arc::new(ResetKey(secret("packmule reset"))));
        _ = config.max_udp_payload_size(mtu::JUMBO);
        let ids = u64::from_le_bytes(secret("packmule connection ids").prefix());
        config.cid_generator(move || {
            Box::new(quinn_proto::HashedConnectionIdGenerator::from_key(ids))
        });

        let address = socket.local_addr()?;
        let ((made, sockets), shared) = (std::sync::mpsc::sync_channel(1), links.clone());
        let socket = socket.wrapped(move |socket| {
            let metered = MeteredSocket::new(socket, shared);
            let socket = ProbeSocket::new(metered.clone());
            _ = made.send((metered, socket.clone()));
            socket
        });
        let quic = socket.into_endpoint(config, Some(server.clone()))?;
        let (metered, probes) =
            sockets.try_recv().map_err(|_| Error::failed("QUIC did not take the socket"))?;
        Ok(Self {
            quic,
            client,
            server,
            address,
            congestion,
            links,
            metered,
            probes,
            answering: Default::default(),
        })
    }

    pub(crate) fn prober(&self, address: SocketAddr) -> Prober {
        self.probes.prober(address)
    }

    pub(crate) fn connect(
        &self,
        address: SocketAddr,
        path: PathEstimate,
    ) -> Result<quinn::Connecting> {
        let mut client = self.client.clone();
        client.transport_config(transport(address, path, self.congestion, &self.links).into());
        client.initial_dst_cid_provider(Arc::new(move || path.to_connection_id()));
        self.quic.connect_with(client, address, "packmule").map_err(cut)
    }

    /// Answers a dial, and gives the dialler's estimate of the path.
    pub(crate) fn accept(
        &self,
        incoming: quinn::Incoming,
    ) -> Result<(quinn::Connecting, PathEstimate, Answering<'_>)> {
        let (address, mut server) = (canonical(incoming.remote_address()), self.server.clone());
        let path = PathEstimate::from_connection_id(&incoming.orig_dst_cid()).unwrap_or_default();
        server.transport_config(transport(address, path, self.congestion, &self.links).into());
        let connecting = incoming.accept_with(server.into()).map_err(cut)?;
        self.answering.send_modify(|all| all.push(address));
        Ok((connecting, path, Answering(self, address)))
    }

    /// Whether a handshake from `address` is under way.
    pub(crate) fn is_answering(&self, address: SocketAddr) -> bool {
        self.answering.borrow().contains(&canonical(address))
    }

    /// Waits until none is.
    pub(crate) async fn answered(&self, address: SocketAddr) {
        _ = self.answering.subscribe().wait_for(|all| !all.contains(&canonical(address))).await;
    }

    /// What it is bound to.
    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where others can reach it now. This may block.
    pub(crate) fn addresses(&self) -> Vec<SocketAddr> {
        if !self.address.ip().is_unspecified() {
            return vec![self.address];
        }
        let mut ips = net::addresses();
        ips.retain(|ip| match ip {
            IpAddr::V4(ip) => !ip.is_loopback(),
            // A link-local address means nothing without the other end's interface number.
            IpAddr::V6(ip) => {
                self.address.is_ipv6() && !ip.is_loopback() && !ip.is_unicast_link_local()
            }
        });
        ips.sort_unstable();
        ips.dedup();
        let addresses = ips.into_iter().map(|ip| SocketAddr::new(ip, self.address.port()));
        addresses.take(MAX_ADDRESSES).collect()
    }

    /// Ends every contact, and gives the peers a moment to hear of it.
    pub(crate) async fn close(&self) {
        self.quic.close(0u32.into(), b"the agent is stopping");
        _ = timeout(Duration::from_millis(300), self.quic.wait_idle()).await;
    }
}

fn transport(
    peer: SocketAddr,
    path: PathEstimate,
    congestion: Congestion,
    links: &Arc<Links>,
) -> quinn::TransportConfig {
    let mut discovery = quinn::MtuDiscoveryConfig::default();
    discovery.upper_bound(mtu::ceiling(peer));
    let inner = Arc::new(OutageRecovery::new(congestion::factory(congestion, path), path));
    let controller = InFlightLimit::wrap(inner, links.clone(), peer);
    // Looking for a larger MTU takes several full packets of padding.
    let may_discover = !path.is_thin() && !links.terms(Way::Peer(peer)).is_metered();
    let mut transport = quinn::TransportConfig::default();
    transport
        .max_idle_timeout(path.idle_timeout().try_into().ok())
        .mtu_discovery_config(Some(discovery).filter(|_| may_discover))
        .keep_alive_interval(Some(path.keep_alive()))
        .initial_rtt(path.exchange())
        .max_concurrent_bidi_streams(STREAMS.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(STRANGER_WINDOW.into())
        .send_window(CONTACT_WINDOW.into())
        // Without this, a stream that has begun keeps the link even from those in higher lanes.
        .send_fairness(true)
        .congestion_controller_factory(Arc::new(controller));
    transport
}

/// The clock that dates quinn's tokens, which would otherwise read the system's past `env`.
struct WallClock;

impl quinn::TimeSource for WallClock {
    fn now(&self) -> SystemTime {
        time::wall()
    }
}

struct ResetKey(Hash);

impl HmacKey for ResetKey {
    fn sign(&self, data: &[u8], signature: &mut [u8]) {
        signature.copy_from_slice(blake3::keyed_hash(self.0.as_bytes(), data).as_bytes());
    }

    fn signature_len(&self) -> usize {
        blake3::OUT_LEN
    }

    fn verify(&self, data: &[u8], signature: &[u8]) -> Result<(), CryptoError> {
        (blake3::keyed_hash(self.0.as_bytes(), data) == *signature).then_some(()).ok_or(CryptoError)
    }
}
