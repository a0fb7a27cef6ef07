//! Routes for checking the disk, and for the battery.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    routing::{get, post},
};
use packmule_vault::placement::Battery;

use super::Asked;
use crate::{
    api::{Error, PowerReading, Result, Runtime, Verified, VerifyRequest},
    daemon::Services,
    packs::scrub,
    state::tasks::blocking,
};

pub(super) fn routes() -> Router<Arc<Services>> {
    Router::new()
        .route("/v1/verify", post(verify))
        .route("/v1/battery", get(battery).post(set_battery))
}

async fn verify(
    State(services): State<Arc<Services>>,
    Asked(request): Asked<VerifyRequest>,
) -> Result<Json<Verified>> {
    scrub::verify(&services, request.wait_s.into()).await.map(Json)
}

async fn battery(State(services): State<Arc<Services>>) -> Result<Json<PowerReading>> {
    blocking(move || {
        let (battery, stated) = services.power.read();
        services.peers.set_battery(battery);
        let battery_s = if let Battery::Left(left) = battery { Some(left.as_secs()) } else { None };
        Ok(Json(PowerReading { mains: battery == Battery::Mains, battery_s, stated }))
    })
    .await
}

async fn set_battery(
    State(services): State<Arc<Services>>,
    Asked(runtime): Asked<Runtime>,
) -> Result<Json<PowerReading>> {
    let stated = match (runtime.mains, runtime.battery_s) {
        (true, Some(_)) => return Err(Error::invalid("give either mains or battery_s, not both")),
        (true, None) => Some(Battery::Mains),
        (false, left) => left.map(|left| Battery::Left(left.into())),
    };
    let shared = services.clone();
    tokio::task::spawn_blocking(move || shared.power.state(stated)).await?;
    battery(State(services)).await
}
