//! The routes for pins.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    routing::{get, post},
};

use super::Asked;
use crate::{
    api::{Pin, PinRequest, Result, Unpinned},
    daemon::Services,
};

type Agent = State<Arc<Services>>;

pub(super) fn routes() -> Router<Arc<Services>> {
    Router::new()
        .route("/v1/pins", get(pins))
        .route("/v1/pin", post(pin))
        .route("/v1/unpin", post(unpin))
}

async fn pins(State(services): Agent) -> Json<Vec<Pin>> {
    Json(services.pins.all().await)
}

async fn pin(State(services): Agent, Asked(request): Asked<PinRequest>) -> Result<Json<Pin>> {
    crate::features::pin::pin(&services, request.path, request.wait_s.into()).await.map(Json)
}

async fn unpin(
    State(services): Agent,
    Asked(request): Asked<PinRequest>,
) -> Result<Json<Unpinned>> {
    Ok(Json(Unpinned { path: crate::features::pin::unpin(&services, request.path).await? }))
}
