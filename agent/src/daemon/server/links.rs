//! Routes for the links that the user describes.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    routing::{get, post},
};

use super::Asked;
use crate::{
    api::{Link, LinkRequest, Result},
    state::{Local, links, tasks::blocking},
};

type Agent = State<Arc<Local>>;

pub(crate) fn routes(local: Arc<Local>) -> Router {
    Router::new()
        .route("/v1/links", get(list))
        .route("/v1/links/set", post(set))
        .route("/v1/links/pause", post(|local, request| set_paused(local, request, true)))
        .route("/v1/links/resume", post(|local, request| set_paused(local, request, false)))
        .route("/v1/links/remove", post(remove))
        .with_state(local)
}

async fn list(State(local): Agent) -> Json<Vec<Link>> {
    Json(local.links.list())
}

async fn set(State(local): Agent, Asked(request): Asked<LinkRequest>) -> Result<Json<Link>> {
    let LinkRequest { name, settings } = request;
    let hosts = links::hosts_to_set(&local.config, &name, &settings).await?;
    blocking(move || local.links.set(&name, settings, hosts)).await.map(Json)
}

async fn set_paused(
    State(local): Agent,
    Asked(request): Asked<LinkRequest>,
    is_paused: bool,
) -> Result<Json<Link>> {
    blocking(move || local.links.set_paused(&request.name, is_paused)).await.map(Json)
}

async fn remove(State(local): Agent, Asked(request): Asked<LinkRequest>) -> Result<Json<Link>> {
    blocking(move || local.links.remove(&request.name)).await.map(Json)
}
