//! The routes for the passphrase, and refusing the others while the agent is locked.

use axum::{
    Json, Router,
    extract::{Request, State},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::post,
};
use packmule_env::task;

use super::Asked;
use crate::{
    api::{Error, Lock, PassphraseRequest, Result, frames},
    state::replica::Replica,
};

/// The routes that need no key, and do not act in the user's name.
const OPEN_WHILE_LOCKED: &[&str] = &[
    "battery",
    "bundles",
    "bundles/drop",
    "bundles/show",
    "bundles/totals",
    "devices",
    "devices/find",
    "links",
    "links/pause",
    "links/remove",
    "links/resume",
    "links/set",
    "lock",
    "members",
    "membership",
    "plan",
    "status",
    "unlock",
    "verify",
    "verify/holders",
    "watches",
];

/// Adds these routes to all the `others`, and guards them.
pub(crate) fn guard(others: Router, replica: Replica) -> Router {
    let own = Router::new()
        .route("/v1/passphrase/set", post(set))
        .route("/v1/passphrase/remove", post(remove))
        .route("/v1/lock", post(lock))
        .route("/v1/unlock", post(unlock))
        .with_state(replica.clone());
    others.merge(own).route_layer(from_fn_with_state(replica, refuse_if_locked))
}

async fn refuse_if_locked(
    State(replica): State<Replica>,
    request: Request,
    next: Next,
) -> Response {
    let route = request.uri().path().trim_start_matches("/v1/");
    if !replica.identity().is_locked() || OPEN_WHILE_LOCKED.contains(&route) {
        return next.run(request).await;
    }
    // Drains the body, since a caller that is still sending would not see the refusal.
    task::spawn(frames::Reader::new(request.into_body()).drain());
    Error::from(packmule_directory::Error::Locked).into_response()
}

async fn set(
    State(replica): State<Replica>,
    Asked(request): Asked<PassphraseRequest>,
) -> Result<Json<Lock>> {
    replica.set_passphrase(Some(request.passphrase)).await.map(Json)
}

async fn remove(State(replica): State<Replica>) -> Result<Json<Lock>> {
    replica.set_passphrase(None).await.map(Json)
}

async fn lock(State(replica): State<Replica>) -> Result<Json<Lock>> {
    replica.lock().await.map(Json)
}

async fn unlock(
    State(replica): State<Replica>,
    Asked(request): Asked<PassphraseRequest>,
) -> Result<Json<Lock>> {
    replica.unlock(request.passphrase).await.map(Json)
}
