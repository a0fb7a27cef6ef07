//! Routes for checking the disk, and for the battery.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    routing::{get, post},
};
use packmule_env::task;
use packmule_vault::placement::Battery;

use super::Asked;
use crate::{
    api::{Error, HolderCheck, PowerReading, Result, Runtime, Verified, VerifyRequest},
    packs::{audit, scrub},
    peers::Peers,
    state::tasks::blocking,
};

pub(crate) fn routes(peers: Arc<Peers>) -> Router {
    Router::new()
        .route("/v1/verify", post(verify))
        .route("/v1/verify/holders", post(verify_holders))
        .route("/v1/battery", get(battery).post(set_battery))
        .with_state(peers)
}

async fn verify(
    State(peers): State<Arc<Peers>>,
    Asked(request): Asked<VerifyRequest>,
) -> Result<Json<Verified>> {
    scrub::verify(&peers, request.wait_s.into()).await.map(Json)
}

async fn verify_holders(State(peers): State<Arc<Peers>>) -> Result<Json<Vec<HolderCheck>>> {
    audit::verify(&peers).await.map(Json)
}

async fn battery(State(peers): State<Arc<Peers>>) -> Result<Json<PowerReading>> {
    blocking(move || {
        let (battery, stated) = peers.power.read();
        peers.set_battery(battery);
        let battery_s = if let Battery::Left(left) = battery { Some(left.as_secs()) } else { None };
        Ok(Json(PowerReading { mains: battery == Battery::Mains, battery_s, stated }))
    })
    .await
}

async fn set_battery(
    State(peers): State<Arc<Peers>>,
    Asked(runtime): Asked<Runtime>,
) -> Result<Json<PowerReading>> {
    let stated = match (runtime.mains, runtime.battery_s) {
        (true, Some(_)) => return Err(Error::invalid("give either mains or battery_s, not both")),
        (true, None) => Some(Battery::Mains),
        (false, left) => left.map(|left| Battery::Left(left.into())),
    };
    let shared = peers.clone();
    task::spawn_blocking(move || shared.power.state(stated)).await?;
    battery(State(peers)).await
}
