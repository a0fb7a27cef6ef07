//! Calls that go through to the agent of a device in contact, and that come from one.
//!
//! Such a call acts as the user of the device that answers it. So it is refused unless that
//! device's operator has named the caller's user, and then only the routes listed here are open.

use std::sync::Arc;

use axum::{
    Extension, Router,
    body::Body,
    extract::{Path, Request, State},
    http::header,
    middleware::{Next, from_fn},
    response::{IntoResponse, Response},
    routing::any,
};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use packmule_directory::Member;
use packmule_router::Peer;

use crate::{
    api::{DeviceId, Error, ErrorKind, Result, Status},
    daemon::Services,
    transport::{Lane, Opening, Stream},
};

/// A shorter start of a GUID could be a name as well, and fit a stranger by chance.
const MIN_PREFIX: usize = 6;

/// Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Status,
    Read,
    Write,
}

/// The level that opens `route`, if any does.
fn needed_for(route: &str) -> Option<Level> {
    Some(match route.strip_prefix("/v1/")? {
        "status" | "devices" | "plan" | "bundles" | "bundles/totals" | "bundles/show" => {
            Level::Status
        }
        "entry" | "ls" | "stat" | "versions" | "get" | "read" | "getfacl" => Level::Read,
        "put" | "mkdir" | "mv" | "rm" | "undelete" | "attributes" | "setfacl" | "bundles/drop" => {
            Level::Write
        }
        _ => return None,
    })
}

/// Marks a request as coming from another device.
#[derive(Clone)]
pub(super) struct RemoteCaller;

impl RemoteCaller {
    /// Takes out all that tells of this device's own disk or of its user's files.
    pub(super) fn withhold(status: &mut Status) {
        status.watches.clear();
        status.conflicts.clear();
        if let Some(uplink) = &mut status.uplink {
            uplink.bucket = "its bucket".into();
            uplink.trouble = uplink.trouble.take().map(|_| "see `status` on that device".into());
        }
    }
}

/// One value of `--allow`.
pub(crate) struct Allowance {
    user: String,
    level: Level,
}

impl Allowance {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let lower = text.to_lowercase();
        let (user, level) = lower.rsplit_once(':').unwrap_or((&lower, "rw"));
        let level = match level.trim() {
            "status" => Some(Level::Status),
            "r" => Some(Level::Read),
            "rw" => Some(Level::Write),
            _ => None,
        };
        let user = user.trim().to_owned();
        level.filter(|_| !user.is_empty()).map(|level| Self { user, level }).ok_or_else(|| {
            Error::invalid(format!("cannot allow {text:?}; write USER, USER:r or USER:status"))
        })
    }

    fn names(&self, member: &Member) -> bool {
        member.name.to_lowercase() == self.user
            || (self.user.len() >= MIN_PREFIX && member.id.to_string().starts_with(&self.user))
    }
}

pub(super) fn routes() -> Router<Arc<Services>> {
    Router::new().route("/v1/through/{device}/{*route}", any(pass_on))
}

async fn pass_on(
    State(services): State<Arc<Services>>,
    Path((device, route)): Path<(String, String)>,
    request: Request,
) -> Result<Response> {
    let device: DeviceId = services.replica.roster().find_device(&device)?;
    let name = services.replica.roster().device_name(device);
    let contact = services.contacts.get(device).ok_or_else(|| {
        Error::failed(format!(
            "{name} is not in direct contact with this device; see `packmule status`"
        ))
    })?;
    let stream = contact.open(&Opening::Call).await?;
    stream.out.set_lane(Lane::Read);
    let lost = |error| Error::failed(format!("{name} stopped answering ({error}); try again"));
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream.into_io()))
            .await
            .map_err(lost)?;
    services.tasks.spawn(async { _ = connection.await });
    let onward = Request::builder().method(request.method()).uri(format!("/{route}"));
    let onward = onward.header(header::HOST, "packmule").body(request.into_body());
    let onward = onward.map_err(|error| Error::invalid(error.to_string()))?;
    Ok(sender.send_request(onward).await.map_err(lost)?.map(Body::new))
}

/// Answers one call by `peer`.
pub(crate) async fn answer_peer(
    services: &Arc<Services>,
    peer: Peer,
    stream: Stream,
) -> Result<()> {
    stream.out.set_lane(Lane::Read);
    let shared = services.clone();
    let guard = from_fn(move |request: Request, next: Next| {
        let allowed = check(&shared, peer, request.uri().path());
        async move {
            let Err(refusal) = allowed else { return next.run(request).await };
            // A caller who is still writing would not get to see the answer.
            tokio::spawn(crate::api::frames::Reader::new(request.into_body()).drain());
            refusal.into_response()
        }
    });
    let routes = super::routes(services.clone())
        .fallback(super::unknown)
        .layer(Extension(RemoteCaller))
        .layer(guard);
    hyper::server::conn::http1::Builder::new()
        .serve_connection(TokioIo::new(stream.into_io()), TowerToHyperService::new(routes))
        .await
        .map_err(|error| Error::failed(error.to_string()))
}

fn check(services: &Services, peer: Peer, route: &str) -> Result<()> {
    let roster = services.replica.roster();
    let (here, who) = (roster.device_name(services.device), roster.user_name(peer.user));
    let denied = |message| Err(Error::new(ErrorKind::Denied, message));
    let Some(needed) = needed_for(route) else {
        return denied(format!("that can be done only on {here} itself, and not with --device"));
    };
    let caller = roster.member(peer.user).filter(|_| roster.active(peer.device).is_some());
    let allowances = services.config.allow.iter().filter_map(|text| Allowance::parse(text).ok());
    // What fits two users allows neither, or one could name themselves after another's GUID.
    let granted = allowances.filter(|allowance| {
        caller.is_some_and(|caller| allowance.names(caller))
            && roster.members().filter(|member| allowance.names(member)).count() == 1
    });
    if granted.map(|allowance| allowance.level).max() < Some(needed) {
        let suffix = [":status", ":r", ""][needed as usize];
        return denied(format!(
            "{here} does not allow {who} this; its operator can, with `packmule run --allow {who}{suffix}`"
        ));
    }
    if needed == Level::Write {
        tracing::info!("{who} calls {route} from {}", roster.device_name(peer.device));
    }
    Ok(())
}
