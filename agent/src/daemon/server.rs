//! The local API's server. Each module below it has the routes of one topic.

pub(super) mod bundles;
pub(super) mod files;
pub(super) mod inventory;
pub(super) mod jobs;
pub(super) mod links;
pub(super) mod lock;
pub(super) mod pins;
pub(super) mod remote;
pub(super) mod saving;
pub(super) mod sharing;
pub(super) mod status;
pub(super) mod stick;
pub(super) mod team;
pub(super) mod upgrade;
pub(super) mod upkeep;
pub(super) mod watch;

use std::{path::Path, time::Duration};

use axum::{
    Json, Router,
    body::{Body, Bytes},
    extract::{FromRequest, Request},
    http::{Method, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use packmule_env::{
    net::local::Listener,
    task::{self, JoinSet},
    time::sleep,
};
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

pub(crate) use self::remote::answer_peer;
use crate::api::{Error, ErrorKind, Result, frames, socket};

/// More callers than this wait in the socket's backlog. It keeps uploads and downloads from taking
/// all of the agent's descriptors and blocking threads.
const MAX_CONNECTIONS: usize = 256;
/// What a connection buffers in each direction.
const BUFFER: usize = 128 << 10;

/// The API's socket. Callers that come before [`serve`](Self::serve) wait.
pub(crate) struct Server(Listener);

impl Server {
    /// The caller holds the lock on `home`, so a socket that is there was left by a crash.
    pub(crate) fn bind(home: &Path) -> Result<Self> {
        Listener::bind(&socket::path(home)).map(Self).map_err(|error| {
            Error::from(error).during(format_args!("cannot make a socket in {}", home.display()))
        })
    }

    /// Answers until `stop`, which cuts the requests that are under way.
    pub(crate) async fn serve(mut self, routes: Router, stop: CancellationToken) {
        let routes = routes.fallback(unknown).method_not_allowed_fallback(unknown);
        let mut connections = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                () = stop.cancelled() => break,
                Some(_) = connections.join_next() => continue,
                accepted = self.0.accept(), if connections.len() < MAX_CONNECTIONS => accepted,
            };
            match accepted {
                Ok(socket) => {
                    let service = TowerToHyperService::new(routes.clone());
                    let mut http = hyper::server::conn::http1::Builder::new();
                    http.max_buf_size(BUFFER);
                    connections.spawn(http.serve_connection(TokioIo::new(socket), service));
                }
                Err(error) => {
                    tracing::warn!("cannot take a call on the local API: {error}");
                    sleep(Duration::from_millis(200)).await;
                }
            }
        }
        connections.shutdown().await;
    }
}

async fn unknown(method: Method, uri: Uri) -> Error {
    Error::failed(format!(
        "this agent has no route {method} {}; if you upgraded Packmule, restart the agent",
        uri.path()
    ))
}

/// A request's JSON. Unlike [`Json`] it needs no header, and is refused with one of our errors.
struct Asked<T>(T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Asked<T> {
    type Rejection = Error;

    async fn from_request(request: Request, state: &S) -> Result<Self> {
        let bytes = Bytes::from_request(request, state).await;
        let bytes = bytes.map_err(|refusal| Error::invalid(refusal.body_text()))?;
        serde_json::from_slice(if bytes.is_empty() { b"{}" } else { &bytes })
            .map(Self)
            .map_err(|error| Error::invalid(format!("the request is malformed: {error}")))
    }
}

/// An answer that `work` writes as it goes. The work is dropped if the caller goes away.
fn streamed<W>(work: W) -> Body
where
    W: for<'a> FnOnce(&'a mut frames::Writer) -> futures_util::future::BoxFuture<'a, Result<()>>,
    W: Send + 'static,
{
    let (mut writer, body) = frames::Writer::new();
    task::spawn(async move {
        let abandoned = writer.abandoned();
        tokio::select! {
            outcome = work(&mut writer) => drop(writer.finish(outcome).await),
            () = abandoned => {}
        }
    });
    body
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = match self.kind {
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Exists
            | ErrorKind::NotAFolder
            | ErrorKind::IsAFolder
            | ErrorKind::NotEmpty => StatusCode::CONFLICT,
            ErrorKind::Denied => StatusCode::FORBIDDEN,
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::NotYet => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::Full => StatusCode::INSUFFICIENT_STORAGE,
            ErrorKind::NoAgent | ErrorKind::Damaged | ErrorKind::Failed => {
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        (status, Json(self)).into_response()
    }
}
