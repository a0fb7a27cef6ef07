//! WebDAV. The protocol is dav-server's; this module makes its moves and deletions single changes
//! of the tree, and lets no failure pass for an empty file or a short listing.

mod file;
mod locks;
mod tree;
mod xml;

use std::{
    io,
    sync::{Arc, Mutex, PoisonError},
};

use axum::{
    body::Body,
    extract::{Query, Request},
    http::{HeaderValue, Method, StatusCode, Uri, header, request::Parts},
    response::{IntoResponse, Response},
};
use dav_server::{DavHandler, DavMethod, DavMethodSet, davpath::DavPath, fs::FsError};
use futures_util::{StreamExt, stream};
use packmule_agent::api::{Error, ErrorKind, Kind, Mtime, RawPath};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::Deserialize;

use self::{locks::Locks, tree::Tree};
use crate::volume::Volume;

/// Where on the web server the tree's `/` is.
pub(crate) const PREFIX: &str = "/dav";

pub(crate) struct Dav {
    volume: Volume,
    locks: Locks,
}

/// What dav-server does not pass on of a request.
#[derive(Clone, Default)]
struct Intent {
    /// The version to read, from `?version=`.
    version: Option<String>,
    /// The time for a file that is put, from `X-OC-Mtime`.
    mtime: Option<Mtime>,
    /// A folder that goes with all that is in it, as one change.
    doomed: Option<RawPath>,
    /// A file takes the place of another, and is to become its next version.
    replaces: bool,
    /// Opening a file is to make it, with no content to follow.
    touches: bool,
}

/// The latest error of a request, of which dav-server would keep only a status or nothing.
#[derive(Clone, Default)]
struct Trouble(Arc<Mutex<Option<Error>>>);

impl Trouble {
    fn note(&self, error: Error) -> FsError {
        let reduced = match error.kind {
            ErrorKind::NotFound | ErrorKind::NotAFolder => FsError::NotFound,
            ErrorKind::Exists | ErrorKind::NotEmpty => FsError::Exists,
            ErrorKind::Denied | ErrorKind::Invalid | ErrorKind::IsAFolder => FsError::Forbidden,
            ErrorKind::Full => FsError::InsufficientStorage,
            _ => FsError::GeneralFailure,
        };
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(error);
        reduced
    }

    fn take(&self) -> Option<Error> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

type Refusal = (StatusCode, String);

impl Dav {
    pub(crate) fn new(volume: Volume) -> Self {
        Self { volume, locks: Locks::default() }
    }

    pub(crate) async fn handle(&self, request: Request) -> Response {
        match self.answer(request).await {
            Ok(response) => response,
            Err((status, message)) => (status, message + "\n").into_response(),
        }
    }

    async fn answer(&self, request: Request) -> Result<Response, Refusal> {
        let (mut head, mut body) = request.into_parts();
        let (dav_path, method) = (parse(head.uri.path())?, head.method.clone());
        let path = in_tree(&dav_path);
        let (intent, trouble) = (self.intent(&head, &path).await?, Trouble::default());
        let timed = intent.mtime.is_some();
        let mut is_new_lock = false;
        if method != Method::PUT {
            let xml = xml::read(&method, body).await?;
            // One with no body only renews a lock.
            is_new_lock = method == "LOCK" && !xml.is_empty();
            body = xml.into();
        }
        self.locks.prepare(&mut head, &dav_path, is_new_lock).await?;
        let mut methods = DavMethodSet::WEBDAV_RW;
        methods.remove(DavMethod::Patch);
        let handler = DavHandler::builder()
            .strip_prefix(PREFIX)
            .methods(methods)
            .autoindex(false)
            // Then each read says how much of the range is left, and no more than that is fetched.
            .read_buf_size(usize::MAX)
            .locksystem(self.locks.system())
            .filesystem(Box::new(Tree::new(self.volume.clone(), intent, trouble.clone())))
            .build_handler();
        let (mut head, body) = handler.handle(Request::from_parts(head, body)).await.into_parts();
        if head.status.as_u16() >= 400
            && let Some(error) = trouble.take()
        {
            return Err(refusal(head.status, error));
        }
        let mut body = Body::new(body).into_data_stream();
        let body = if method == Method::GET && head.status.is_success() {
            head.headers.insert(header::CONTENT_DISPOSITION, attachment(path.name()));
            // The status waits for the first bytes, so that a file out of reach gets a true one.
            match (body.next().await, trouble.take()) {
                (Some(Err(_)), Some(error)) => return Err(refusal(StatusCode::BAD_GATEWAY, error)),
                (first, _) => Body::from_stream(stream::iter(first).chain(body)),
            }
        } else if method == "PROPFIND" && head.status.is_success() {
            // A client that syncs would delete what a listing leaves out.
            Body::from_stream(body.map(move |data| match trouble.take() {
                Some(error) => Err(io::Error::other(error)),
                None => data.map_err(io::Error::other),
            }))
        } else {
            Body::from_stream(body)
        };
        if timed && head.status.is_success() {
            head.headers.insert("x-oc-mtime", HeaderValue::from_static("accepted"));
        }
        Ok(Response::from_parts(head, body))
    }

    async fn intent(&self, head: &Parts, path: &RawPath) -> Result<Intent, Refusal> {
        #[derive(Deserialize)]
        struct Wanted {
            version: Option<String>,
        }
        let text = |name| head.headers.get(name).and_then(|value| value.to_str().ok());
        let (mut intent, deep) = (Intent::default(), text("depth") != Some("0"));
        match head.method.as_str() {
            "GET" | "HEAD" => {
                let wanted = Query::<Wanted>::try_from_uri(&head.uri);
                intent.version = wanted.map_err(|error| malformed(error.body_text()))?.0.version;
            }
            "PUT" if head.headers.contains_key(header::CONTENT_RANGE) => {
                return Err(malformed("a part of a file cannot be put; send the whole file"));
            }
            "PUT" => {
                let seconds =
                    text("x-oc-mtime").and_then(|time| time.split('.').next()?.parse().ok());
                intent.mtime = seconds.map(|s| Mtime { s, ns: 0 });
            }
            "LOCK" => intent.touches = true,
            "DELETE" => intent.doomed = deep.then(|| path.clone()),
            "COPY" | "MOVE" => {
                let to = destination(text("destination"), text("host"))?;
                // Clearing the destination would take the source with it.
                if path.below(&to).or(to.below(path)).is_some() {
                    return Err((StatusCode::FORBIDDEN, format!("{path} and {to} overlap")));
                }
                let is_file = async |path| match self.volume.find(path).await {
                    Ok(found) => Ok(found.is_some_and(|entry| entry.kind != Kind::Folder)),
                    Err(error) if error.kind == ErrorKind::NotAFolder => Ok(false),
                    Err(error) => Err(refusal(StatusCode::FORBIDDEN, error)),
                };
                intent.replaces = is_file(path).await? && is_file(&to).await?;
                intent.doomed = Some(to);
            }
            _ => {}
        }
        Ok(intent)
    }
}

/// Has a browser save a file under `name`, and never show it.
pub(crate) fn attachment(name: &[u8]) -> HeaderValue {
    let name = RawPath::from(name).to_string();
    let name = percent_encode(name.as_bytes(), NON_ALPHANUMERIC);
    let named = HeaderValue::try_from(format!("attachment; filename*=UTF-8''{name}"));
    named.unwrap_or(HeaderValue::from_static("attachment"))
}

fn malformed(message: impl Into<String>) -> Refusal {
    (StatusCode::BAD_REQUEST, message.into())
}

/// dav-server's status is the right one for the protocol, unless the agent could not answer.
fn refusal(status: StatusCode, error: Error) -> Refusal {
    let status = match error.kind {
        ErrorKind::NotYet | ErrorKind::NoAgent => StatusCode::SERVICE_UNAVAILABLE,
        ErrorKind::Failed | ErrorKind::Damaged => StatusCode::INTERNAL_SERVER_ERROR,
        _ => status,
    };
    (status, packmule_agent::api::printable(&error.message).into_owned())
}

fn parse(url_path: &str) -> Result<DavPath, Refusal> {
    let mut path = DavPath::new(url_path).map_err(|_| malformed("the path is malformed"))?;
    if path.set_prefix(PREFIX).is_err() || !path.as_bytes().starts_with(b"/") {
        return Err((StatusCode::FORBIDDEN, format!("the tree is under {PREFIX}/")));
    }
    Ok(path)
}

fn destination(url: Option<&str>, host: Option<&str>) -> Result<RawPath, Refusal> {
    let url = url.and_then(|url| url.parse::<Uri>().ok());
    let url = url.ok_or_else(|| malformed("the Destination is missing or malformed"))?;
    let named = url.authority().and_then(|authority| authority.as_str().rsplit('@').next());
    if named.zip(host).is_some_and(|(named, host)| !named.eq_ignore_ascii_case(host)) {
        return Err((StatusCode::BAD_GATEWAY, "the Destination is on another server".into()));
    }
    Ok(in_tree(&parse(url.path())?))
}

fn in_tree(path: &DavPath) -> RawPath {
    RawPath::from(path.as_bytes()).names().fold("/".into(), |path: RawPath, name| path.join(name))
}
