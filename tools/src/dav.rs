//! WebDAV. The protocol is dav-server's; this module makes its moves and deletions single changes
//! of the tree, and lets no failure pass for an empty file or a short listing.

mod above;
mod file;
mod locks;
mod time;
mod tree;
mod xml;

use std::{
    io,
    sync::{Arc, Mutex},
};

use axum::{
    body::Body,
    extract::{Query, Request},
    http::{HeaderValue, Method, StatusCode, Uri, header, request::Parts},
    response::{IntoResponse, Response},
};
use dav_server::{DavHandler, DavMethod, DavMethodSet, davpath::DavPath, fs::FsError};
use futures_util::{StreamExt, stream};
use packmule_agent::{
    Client,
    api::{Error, ErrorKind, Kind, Mtime, RawPath},
};
use packmule_env::sync::lock;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::Deserialize;

pub(crate) use self::above::answer_above;
use self::{locks::Locks, time::NewTime, tree::Tree};
use crate::{
    login::Login,
    volume::{Need, Volume},
};

/// Where on the web server the tree's `/` is, or the folder of a login.
pub(crate) const PREFIX: &str = "/dav";
/// The parts of the standard that it has, as the header `DAV` lists them.
const CLASSES: &str = "1,2,3";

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
        *lock(&self.0) = Some(error);
        reduced
    }

    fn take(&self) -> Option<Error> {
        lock(&self.0).take()
    }
}

type Refusal = (StatusCode, String);

/// How a request reached the server.
pub(crate) struct Door {
    /// What a proxy's address has before [`PREFIX`].
    pub(crate) base: String,
    /// The hosts by which a `Destination` may name this server.
    pub(crate) hosts: Vec<String>,
    /// Whether the page sent it. What the page reads is not what a program's next save is based on.
    pub(crate) is_page: bool,
}

impl Dav {
    pub(crate) fn new(client: &Client) -> Self {
        Self { volume: Volume::new(client.clone()), locks: Locks::default() }
    }

    pub(crate) async fn handle(
        &self,
        login: Option<&Login>,
        door: &Door,
        request: Request,
    ) -> Response {
        let whole = match door.is_page {
            true => Volume::new(self.volume.client().clone()),
            false => self.volume.clone(),
        };
        let answer = match whole.for_caller(login).await {
            Ok(volume) => self.answer(&volume, door, request).await,
            Err(error) => Err(refusal(StatusCode::FORBIDDEN, error)),
        };
        answer.unwrap_or_else(|(status, message)| (status, message + "\n").into_response())
    }

    async fn answer(
        &self,
        volume: &Volume,
        door: &Door,
        request: Request,
    ) -> Result<Response, Refusal> {
        let ((mut head, mut body), scope) = (request.into_parts(), volume.scope());
        let refuse = |status, error| refusal(status, scope.censor(error));
        let prefix = format!("{}{PREFIX}", door.base);
        head.uri =
            format!("{}{}", door.base, head.uri.path_and_query().map_or("", |it| it.as_str()))
                .parse()
                .map_err(|_| malformed("the path is malformed"))?;
        let (path, method) = (in_tree(&parse(&prefix, head.uri.path())?), head.method.clone());
        let to = match method.as_str() {
            "COPY" | "MOVE" => Some(destination(&prefix, &door.hosts, &head)?),
            _ => None,
        };
        // dav-server works in steps, and must not take the first of a request that is refused later.
        let denied = |error| refuse(StatusCode::FORBIDDEN, error);
        match method.as_str() {
            "GET" | "HEAD" | "OPTIONS" | "PROPFIND" | "COPY" => {}
            "DELETE" | "MOVE" => drop(volume.removable(&path).await.map_err(denied)?),
            _ => drop(scope.resolve(&path, Need::Write).map_err(denied)?),
        }
        if let Some(to) = &to {
            volume.removable(to).await.map_err(denied)?;
        }
        let intent = intent(volume, &mut head, &path, to).await?;
        let (timed, trouble) = (intent.mtime.is_some(), Trouble::default());
        let (mut is_new_lock, mut new_time) = (false, None);
        if method != Method::PUT {
            let mut xml = xml::read(&method, body).await?;
            // One with no body only renews a lock.
            is_new_lock = method == "LOCK" && !xml.is_empty();
            if method == "PROPPATCH" {
                new_time = NewTime::take_from(&mut xml)?;
            }
            body = xml.into();
        }
        let locks = self.locks.within(scope.root(), &prefix);
        self.locks.prepare(&mut head, &locks.in_whole_tree(&path), is_new_lock).await?;
        let href = head.uri.path().to_owned();
        let mut methods = DavMethodSet::WEBDAV_RW;
        methods.remove(DavMethod::Patch);
        let handler = DavHandler::builder()
            .strip_prefix(prefix)
            .methods(methods)
            .autoindex(false)
            // Then each read says how much of the range is left, and no more than that is fetched.
            .read_buf_size(usize::MAX)
            .locksystem(Box::new(locks))
            .filesystem(Box::new(Tree::new(volume.clone(), intent, trouble.clone())))
            .build_handler();
        let (mut head, body) = handler.handle(Request::from_parts(head, body)).await.into_parts();
        if head.status.as_u16() >= 400
            && let Some(error) = trouble.take()
        {
            return Err(refuse(head.status, error));
        } else if let Some(time) = new_time.filter(|_| head.status.is_success()) {
            let answer = Response::from_parts(head, Body::new(body));
            let answer = time.apply(volume, (&path, &href), answer).await;
            return answer.map_err(denied);
        } else if head.headers.contains_key("dav") {
            head.headers.insert("dav", HeaderValue::from_static(CLASSES));
        }
        let mut body = Body::new(body).into_data_stream();
        let body = if method == Method::GET && head.status.is_success() {
            head.headers.insert(header::CONTENT_DISPOSITION, attachment(path.name()));
            // The status waits for the first bytes, so that a file out of reach gets a true one.
            match (body.next().await, trouble.take()) {
                (Some(Err(_)), Some(error)) => return Err(refuse(StatusCode::BAD_GATEWAY, error)),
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
}

async fn intent(
    volume: &Volume,
    head: &mut Parts,
    path: &RawPath,
    to: Option<RawPath>,
) -> Result<Intent, Refusal> {
    #[derive(Deserialize)]
    struct Wanted {
        version: Option<String>,
    }
    let is_file = async |path| match volume.find(path).await {
        Ok(found) => Ok(found.is_some_and(|entry| entry.kind != Kind::Folder)),
        Err(error) if error.kind == ErrorKind::NotAFolder => Ok(false),
        Err(error) => Err(refusal(StatusCode::FORBIDDEN, volume.scope().censor(error))),
    };
    let text = |name| head.headers.get(name).and_then(|value| value.to_str().ok());
    let (mut intent, depth) = (Intent::default(), text("depth"));
    match head.method.as_str() {
        "GET" | "HEAD" => {
            let wanted = Query::<Wanted>::try_from_uri(&head.uri);
            intent.version = wanted.map_err(|error| malformed(error.body_text()))?.0.version;
        }
        "PUT" if head.headers.contains_key(header::CONTENT_RANGE) => {
            return Err(malformed("a part of a file cannot be put; send the whole file"));
        }
        "PUT" => {
            let seconds = text("x-oc-mtime").and_then(|time| time.split('.').next()?.parse().ok());
            intent.mtime = seconds.map(|s| Mtime { s, ns: 0 });
        }
        // With no depth, dav-server would leave out the very thing that was asked about.
        "PROPFIND"
            if !matches!(depth, Some("0" | "1")) && (depth.is_none() || is_file(path).await?) =>
        {
            head.headers.insert("depth", HeaderValue::from_static("1"));
        }
        "LOCK" => intent.touches = true,
        "DELETE" => intent.doomed = (depth != Some("0")).then(|| path.clone()),
        _ => {}
    }
    if let Some(to) = &to {
        // Clearing the destination would take the source with it.
        if path.below(to).or(to.below(path)).is_some() {
            return Err((StatusCode::FORBIDDEN, format!("{path} and {to} overlap")));
        }
        intent.replaces = is_file(path).await? && is_file(to).await?;
        intent.doomed = Some(to.clone());
    }
    Ok(intent)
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

fn parse(prefix: &str, url_path: &str) -> Result<DavPath, Refusal> {
    let mut path = DavPath::new(url_path).map_err(|_| malformed("the path is malformed"))?;
    if path.set_prefix(prefix).is_err() || !path.as_bytes().starts_with(b"/") {
        return Err((StatusCode::FORBIDDEN, format!("the tree is under {prefix}/")));
    }
    Ok(path)
}

fn destination(prefix: &str, hosts: &[String], head: &Parts) -> Result<RawPath, Refusal> {
    let url =
        head.headers.get("destination").and_then(|url| url.to_str().ok()?.parse::<Uri>().ok());
    let url = url.ok_or_else(|| malformed("the Destination is missing or malformed"))?;
    let named = url.authority().and_then(|authority| authority.as_str().rsplit('@').next());
    let bare = |host: &str| host.trim_end_matches(":443").trim_end_matches(":80").to_lowercase();
    if named.is_some_and(|named| hosts.iter().all(|host| bare(host) != bare(named))) {
        return Err((StatusCode::BAD_GATEWAY, "the Destination is on another server".into()));
    }
    Ok(in_tree(&parse(prefix, url.path())?))
}

fn in_tree(path: &DavPath) -> RawPath {
    RawPath::from(path.as_bytes()).names().fold("/".into(), |path: RawPath, name| path.join(name))
}
