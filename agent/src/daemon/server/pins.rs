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
    features::pin::Pins,
};

type Agent = State<Arc<Pins>>;

pub(crate) fn routes(pins: Arc<Pins>) -> Router {
    Router::new()
        .route("/v1/pins", get(list))
        .route("/v1/pin", post(pin))
        .route("/v1/unpin", post(unpin))
        .with_state(pins)
}

async fn list(State(pins): Agent) -> Json<Vec<Pin>> {
    Json(pins.all().await)
}

async fn pin(State(pins): Agent, Asked(request): Asked<PinRequest>) -> Result<Json<Pin>> {
    crate::features::pin::pin(&pins, request.path, request.wait_s.into()).await.map(Json)
}

async fn unpin(State(pins): Agent, Asked(request): Asked<PinRequest>) -> Result<Json<Unpinned>> {
    Ok(Json(Unpinned { path: crate::features::pin::unpin(&pins, request.path).await? }))
}
