//! The web server that runs beside an agent: the page, WebDAV and metrics behind one guard, and S3.

mod assets;
mod auth;
mod calls;
mod guard;
mod parcels;
mod public_url;
mod record;
mod sessions;
mod throttle;
mod tls;
mod transfers;
mod zip;

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    str::FromStr,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use axum::{
    Extension, Router,
    extract::{Request, State},
    middleware,
    response::Response,
    routing::{any, get, post},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use packmule_agent::{
    Client,
    api::{Error, ErrorKind},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

use self::{
    auth::{Caller, Credentials},
    guard::{Arrival, Guard},
    record::Folder,
};
pub(crate) use self::{
    guard::INERT,
    public_url::PublicUrl,
    record::{Entrance, link},
};
use crate::{
    dav::{Dav, Door},
    metrics, s3,
};

const DEFAULT_PORT: u16 = 7338;
/// More callers than this wait in the backlog. It is half of what the agent's API takes.
const MAX_CONNECTIONS: usize = 128;
/// So that no one host on the network can keep the others out. Its further calls are closed.
const PER_HOST: usize = MAX_CONNECTIONS / 2;
/// How long a connection may take over its handshake, or be idle before a request.
const IDLE: Duration = Duration::from_secs(30);

/// Where to serve, as `--web` says.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Listen {
    /// On loopback: at the port of last time, the usual one, or any that is free.
    #[default]
    Loopback,
    At(SocketAddr),
    Off,
}

impl FromStr for Listen {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim().to_lowercase().replace("localhost", "127.0.0.1");
        let port =
            || text.trim_start_matches(':').parse().map(|port| (Ipv4Addr::LOCALHOST, port).into());
        let ip =
            || text.trim_matches(['[', ']']).parse().map(|ip| SocketAddr::new(ip, DEFAULT_PORT));
        match text.parse().ok().or(port().ok()).or(ip().ok()) {
            Some(address) => Ok(Self::At(address)),
            None if text == "off" => Ok(Self::Off),
            None => Err(Error::new(
                ErrorKind::Invalid,
                format!(
                    "--web takes an address like 127.0.0.1:{DEFAULT_PORT}, or off, and not {text:?}"
                ),
            )),
        }
    }
}

/// A server that has its port. Callers wait until it is told to [`serve`](Self::serve).
pub(crate) struct Server {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    routes: Router,
    entrance: Entrance,
    _folder: Folder,
}

/// The other end of a connection.
#[derive(Clone, Copy)]
struct Peer(IpAddr);

impl Server {
    /// Takes the port and records it, before the agent answers, so that `packmule web` is never
    /// early. Only an address that was asked for is worth failing over: the agent matters more.
    pub(crate) async fn bind(
        client: &Client,
        listen: Listen,
        public: Option<PublicUrl>,
    ) -> Result<Option<Self>> {
        match listen {
            Listen::Off => Ok(None),
            Listen::At(address) => Self::bind_at(client, Some(address), public).await,
            Listen::Loopback => Self::bind_at(client, None, public).await.or_else(|error| {
                tracing::warn!("there is no web page this time: {error:#}");
                Ok(None)
            }),
        }
    }

    async fn bind_at(
        client: &Client,
        asked: Option<SocketAddr>,
        public: Option<PublicUrl>,
    ) -> Result<Option<Self>> {
        // Another agent has this home, as this one is about to be told.
        let Some(folder) = Folder::lock(client.home())? else { return Ok(None) };
        let mut record = folder.read()?;
        let last = record.address.filter(|last| last.ip().is_loopback()).map(|last| last.port());
        let ports = last.into_iter().chain([DEFAULT_PORT, 0]);
        let usual = ports.map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port))).collect();
        let addresses = asked.map_or(usual, |address| vec![address]);
        let listener = TcpListener::bind(&addresses[..]).await.with_context(|| {
            format!("cannot serve the web page on {}; give another with --web", addresses[0])
        })?;
        let address = listener.local_addr()?;
        let tls = needs_tls(address).then(|| tls::acceptor(&folder)).transpose()?;
        (record.address, record.url) = (Some(address), public.as_ref().map(ToString::to_string));
        folder.write(&record)?;
        let credentials = Credentials::open(client.home(), &record.password);
        let routes = routes(client, Guard::new(tls.is_some(), public), credentials);
        let entrance = Entrance::find(client.home())?;
        Ok(Some(Self { listener, tls, routes, entrance, _folder: folder }))
    }

    pub(crate) fn entrance(&self) -> &Entrance {
        &self.entrance
    }

    /// Answers until the handle is dropped.
    pub(crate) fn serve(self) -> AbortOnDropHandle<()> {
        tracing::info!(
            "the web page is at {}; `packmule web` shows the password",
            self.entrance.url
        );
        AbortOnDropHandle::new(tokio::spawn(self.accept()))
    }

    async fn accept(self) {
        let (mut connections, mut hosts) = (JoinSet::new(), HashMap::new());
        loop {
            let accepted = tokio::select! {
                Some(ended) = connections.join_next_with_id() => {
                    hosts.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
                    continue;
                }
                accepted = self.listener.accept(), if connections.len() < MAX_CONNECTIONS => accepted,
            };
            match accepted {
                Ok((socket, from)) => {
                    let host = from.ip().to_canonical();
                    let open = hosts.values().filter(|&&other| other == host).count();
                    if host.is_loopback() || open < PER_HOST {
                        let routes = self.routes.clone().layer(Extension(Peer(host)));
                        let task = connections.spawn(connection(socket, self.tls.clone(), routes));
                        hosts.insert(task.id(), host);
                    }
                }
                Err(error) => {
                    tracing::warn!("cannot take a call on the web port: {error}");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }
}

fn needs_tls(address: SocketAddr) -> bool {
    !address.ip().to_canonical().is_loopback()
}

fn routes(client: &Client, guard: Guard, credentials: Credentials) -> Router {
    let credentials = Arc::new(credentials);
    let dav = any(dav).with_state(Arc::new(Dav::new(client)));
    let for_owner = Router::new()
        .route("/api/send", post(parcels::send))
        .route("/api/inbox", get(parcels::download))
        .route("/metrics", get(metrics::answer))
        .route_layer(middleware::from_fn(auth::require_owner));
    let tree = ["", "/", "/{*path}"].map(|rest| format!("{}{rest}", crate::dav::PREFIX));
    let signed_in = (tree.iter().fold(for_owner, |routes, path| routes.route(path, dav.clone())))
        .route("/api", post(calls::answer))
        .route("/api/upload", post(transfers::upload))
        .route("/api/zip", get(transfers::download))
        .fallback(top)
        .layer(middleware::from_fn_with_state(credentials.clone(), auth::require_caller));
    let all = signed_in
        .route("/api/sign-in", post(auth::sign_in).with_state(credentials.clone()))
        .route("/api/sign-out", post(auth::sign_out).with_state(credentials))
        .with_state(client.clone());
    // The guard may shorten the path, so it has to come before the routing.
    Router::new()
        .fallback_service(all)
        .layer(middleware::from_fn_with_state(Arc::new(guard), guard::check))
        .layer(middleware::from_fn_with_state(s3::service(client), s3::take_signed))
}

async fn dav(
    State(dav): State<Arc<Dav>>,
    Extension(caller): Extension<Caller>,
    Extension(arrival): Extension<Arrival>,
    request: Request,
) -> Response {
    let door = Door { base: arrival.base, hosts: arrival.hosts, is_page: arrival.from_page };
    dav.handle(caller.login(), &door, request).await
}

/// All that has no route of its own: the page's files, and what WebDAV clients ask of `/`.
async fn top(Extension(arrival): Extension<Arrival>, request: Request) -> Response {
    crate::dav::answer_above(&arrival.base, &request).unwrap_or_else(|| assets::answer(&request))
}

async fn connection(socket: TcpStream, tls: Option<TlsAcceptor>, routes: Router) {
    _ = socket.set_nodelay(true);
    // A phone that walks out of range in mid-transfer says no goodbye.
    _ = socket2::SockRef::from(&socket)
        .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(IDLE));
    let Some(tls) = tls else { return speak_http(socket, routes).await };
    if let Ok(Ok(socket)) = tokio::time::timeout(IDLE, tls.accept(socket)).await {
        speak_http(socket, routes).await;
    }
}

async fn speak_http(socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, routes: Router) {
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE);
    _ = http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes)).await;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_alone_stays_on_loopback() {
        let at = |address: &str| Ok(Listen::At(address.parse().unwrap()));
        for text in ["8080", ":8080", "localhost:8080"] {
            assert_eq!(text.parse(), at("127.0.0.1:8080"));
        }
        assert_eq!("0.0.0.0".parse(), at("0.0.0.0:7338"));
        assert_eq!("[::1]".parse(), at("[::1]:7338"));
        assert_eq!("Off".parse(), Ok(Listen::Off));
        assert!("truck".parse::<Listen>().is_err() && "70000".parse::<Listen>().is_err());
    }
}
