//! The HTTP client under an S3 bucket, which passes every request through the [`Meter`].
//!
//! The kernel adds the headers of TCP and IP, so those are estimated, on the high side.

use std::{
    fmt,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{Stream, future::BoxFuture, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::{
    HeaderMap,
    body::{Body, Frame},
    header::CONTENT_LENGTH,
};
use object_store::{
    ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
        HttpResponseBody, HttpService,
    },
};
use packmule_env::{
    net,
    time::{Instant, timeout},
};
use reqwest::Url;

use super::Meter;
use crate::{state::tasks::lock, transport::address::canonical};

/// The payload of a TCP segment, and the headers of that and of its acknowledgement.
const SEGMENT: (u64, u64) = (1400, 66);
/// What a new connection sends and receives: without TLS, and with it.
const CONNECTION: [(u64, u64); 2] = [(300, 200), (1200, 6500)];
/// An idle connection is dropped after this long, so that it sends no keep-alives.
const IDLE: Duration = Duration::from_secs(10);
const LOOK_UP: Duration = Duration::from_secs(5);
/// A body is metered in pieces of this size.
const PIECE: usize = 4 * SEGMENT.0 as usize;

#[derive(Clone)]
pub(super) struct Http {
    client: reqwest::Client,
    meter: Meter,
    last_request: Arc<Mutex<Option<Instant>>>,
}

impl Http {
    pub(super) fn new(meter: Meter, is_plain: bool) -> reqwest::Result<Self> {
        let trusting_none = || Self::builder(is_plain).tls_certs_only([]).build();
        let client = match is_plain {
            true => trusting_none()?,
            // The rest of the agent must still work, and the bucket is listed as out of reach.
            false => Self::builder(is_plain).build().or_else(|error| {
                tracing::warn!(
                    "the bucket cannot be used until CA certificates are installed and the agent is restarted ({error})"
                );
                trusting_none()
            })?,
        };
        Ok(Self { client, meter, last_request: Arc::default() })
    }

    fn builder(is_plain: bool) -> reqwest::ClientBuilder {
        let builder = reqwest::ClientBuilder::new()
            .user_agent("packmule")
            .https_only(!is_plain)
            .http1_only()
            .connect_timeout(Duration::from_secs(20))
            .pool_idle_timeout(IDLE);
        // A modem's queue can hold an acknowledgement back for longer than the default of 30 s.
        #[cfg(target_os = "linux")]
        let builder = builder.tcp_user_timeout(Duration::from_secs(180));
        builder
    }

    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (mut parts, body) = request.into_parts();
        let url: Url = parts.uri.to_string().parse().map_err(final_error)?;
        let (mut sent, mut received) = (head_len(&parts.headers) + url.as_str().len() as u64, 0);
        if lock(&self.last_request).replace(Instant::now()).is_none_or(|at| at.elapsed() >= IDLE) {
            self.locate(&url).await;
            let connection = CONNECTION[usize::from(url.scheme() == "https")];
            (sent, received) = (sent + connection.0, connection.1);
        }
        self.meter.pass(sent, received).await.map_err(final_error)?;

        let mut request = reqwest::Request::new(parts.method, url);
        // `is_empty` gives the opposite for a payload in object_store 0.14.
        if body.content_length() > 0 {
            parts.headers.insert(CONTENT_LENGTH, body.content_length().into());
            let body = StreamBody::new(metered(self.meter.clone(), body, true));
            *request.body_mut() = Some(reqwest::Body::wrap(body));
        }
        *request.headers_mut() = parts.headers;
        let response = self.client.execute(request).await.map_err(passing_error)?;
        *lock(&self.last_request) = Some(Instant::now());
        let (parts, body) = hyper::Response::from(response).into_parts();
        _ = self.meter.pass(2 * SEGMENT.1, head_len(&parts.headers)).await;
        let body = metered(self.meter.clone(), body.map_err(passing_error), false);
        Ok(HttpResponse::from_parts(parts, HttpResponseBody::new(StreamBody::new(body))))
    }

    /// Finds the server's address, so that a link by interface or subnet covers the bucket too.
    async fn locate(&self, url: &Url) {
        let (Some(links), Some(host)) = (&self.meter.0, url.host_str()) else { return };
        let (host, port) = (host.trim_matches(['[', ']']), url.port_or_known_default());
        let found = timeout(LOOK_UP, net::lookup(host, port.unwrap_or(0))).await;
        let found = found.ok().and_then(Result::ok).unwrap_or_default();
        links.note_addresses(host, &found);
        found.first().inspect(|&&address| links.locate_bucket(canonical(address)));
    }
}

/// The data of `body`, each piece when the `meter` lets it pass.
fn metered<B>(
    meter: Meter,
    body: B,
    is_sent: bool,
) -> impl Stream<Item = Result<Frame<Bytes>, HttpError>>
where
    B: Body<Data = Bytes, Error = HttpError> + Unpin,
{
    stream::try_unfold((meter, body, Bytes::new()), move |(meter, mut body, mut rest)| async move {
        while rest.is_empty() {
            let Some(frame) = body.frame().await else { return Ok(None) };
            rest = frame?.into_data().unwrap_or_default();
        }
        let most = if meter.links().is_some() { PIECE } else { 1 << 20 };
        let piece = rest.split_to(most.min(rest.len()));
        let acks = (piece.len() as u64).div_ceil(SEGMENT.0) * SEGMENT.1;
        let data = piece.len() as u64 + acks;
        let (sent, received) = if is_sent { (data, acks) } else { (acks, data) };
        meter.pass(sent, received).await.map_err(final_error)?;
        Ok(Some((Frame::data(piece), (meter, body, rest))))
    })
}

fn head_len(headers: &HeaderMap) -> u64 {
    let lines = headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    lines.sum::<usize>() as u64 + 2 * SEGMENT.1
}

/// An error after which the request is not tried again.
fn final_error(error: impl std::error::Error + Send + Sync + 'static) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, error)
}

fn passing_error(error: reqwest::Error) -> HttpError {
    let kind = match &error {
        error if error.is_timeout() => HttpErrorKind::Timeout,
        error if error.is_connect() => HttpErrorKind::Connect,
        _ => HttpErrorKind::Interrupted,
    };
    HttpError::new(kind, error.without_url())
}

impl HttpService for Http {
    fn call<'a, 'b>(
        &'a self,
        request: HttpRequest,
    ) -> BoxFuture<'b, Result<HttpResponse, HttpError>>
    where
        'a: 'b,
        Self: 'b,
    {
        Box::pin(self.exchange(request))
    }
}

impl HttpConnector for Http {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

impl fmt::Debug for Http {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("Http")
    }
}
