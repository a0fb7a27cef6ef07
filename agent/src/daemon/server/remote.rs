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
use packmule_bundle::{Destination, Priority};
use packmule_env::task;
use packmule_router::Peer;

use crate::{
    api::{DeviceId, Error, ErrorKind, Result, Status},
    config::allow::{Allowance, Level},
    peers::Peers,
    state::Local,
    transport::{Lane, Opening, Stream},
};

/// The level that opens `route`, if any does.
fn needed_for(route: &str) -> Option<Level> {
    Some(match route.strip_prefix("/v1/")? {
        "status" | "membership" | "devices" | "plan" | "bundles" | "bundles/totals"
        | "bundles/show" => Level::Status,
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
    /// Removes local paths and the names of this user's files from `status`.
    pub(super) fn withhold(status: &mut Status) {
        status.watches.clear();
        status.other_watches.clear();
        status.conflicts.clear();
        status.kept.clear();
        for level in status.levels.iter_mut().filter(|level| level.device == status.device) {
            level.trouble = level.trouble.take().map(|_| "see `status` on that device".into());
        }
        if let Some(uplink) = &mut status.uplink {
            uplink.bucket = "its bucket".into();
            uplink.trouble = uplink.trouble.take().map(|_| "see `status` on that device".into());
        }
    }
}

pub(crate) fn routes(peers: Arc<Peers>) -> Router {
    Router::new().route("/v1/through/{device}/{*route}", any(pass_on)).with_state(peers)
}

async fn pass_on(
    State(peers): State<Arc<Peers>>,
    Path((device, route)): Path<(String, String)>,
    request: Request,
) -> Result<Response> {
    let device: DeviceId = peers.local.replica.roster().find_device(&device)?;
    let name = peers.local.replica.roster().device_name(device);
    let contact = peers.contacts.get(device).ok_or_else(|| {
        // This wakes a metered link, so that the next try works.
        peers.hung_up.note_waiting(&peers, Destination::Device(device), Priority::Normal);
        Error::failed(format!(
            "{name} is not in direct contact with this device; see `packmule status`"
        ))
    })?;
    if peers.local.links.terms(contact.way()).least == Priority::Urgent {
        return Err(Error::failed(format!(
            "the link to {name} carries only urgent data; see `packmule link`"
        )));
    }
    let stream = contact.open(&Opening::Call).await?;
    stream.out.set_lane(Lane::Read);
    let lost = |error| Error::failed(format!("{name} stopped answering ({error}); try again"));
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream.into_io()))
            .await
            .map_err(lost)?;
    peers.local.tasks.spawn(async { _ = connection.await });
    let onward = Request::builder().method(request.method()).uri(format!("/{route}"));
    let onward = onward.header(header::HOST, "packmule").body(request.into_body());
    let onward = onward.map_err(|error| Error::invalid(error.to_string()))?;
    Ok(sender.send_request(onward).await.map_err(lost)?.map(Body::new))
}

/// Answers one call by `peer`.
pub(crate) async fn answer_peer(
    local: &Arc<Local>,
    routes: Router,
    peer: Peer,
    stream: Stream,
) -> Result<()> {
    stream.out.set_lane(Lane::Read);
    let shared = local.clone();
    let guard = from_fn(move |request: Request, next: Next| {
        let allowed = check(&shared, peer, request.uri().path());
        async move {
            let Err(refusal) = allowed else { return next.run(request).await };
            // Drains the body, since a caller that is still sending would not see the refusal.
            task::spawn(crate::api::frames::Reader::new(request.into_body()).drain());
            refusal.into_response()
        }
    });
    let routes = routes.fallback(super::unknown).layer(Extension(RemoteCaller)).layer(guard);
    hyper::server::conn::http1::Builder::new()
        .serve_connection(TokioIo::new(stream.into_io()), TowerToHyperService::new(routes))
        .await
        .map_err(|error| Error::failed(error.to_string()))
}

fn check(local: &Local, peer: Peer, route: &str) -> Result<()> {
    let roster = local.replica.roster();
    let (here, who) = (roster.device_name(local.device), roster.user_name(peer.user));
    let denied = |message| Err(Error::new(ErrorKind::Denied, message));
    let Some(needed) = needed_for(route) else {
        return denied(format!("that can be done only on {here} itself, and not with --device"));
    };
    let caller = roster.member(peer.user).filter(|_| roster.active(peer.device).is_some());
    let allowances = local.config.allow.iter().filter_map(|text| Allowance::parse(text).ok());
    // An allowance that matches two users is ignored. Otherwise a user could take another's GUID as
    // their name.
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
