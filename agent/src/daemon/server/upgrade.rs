//! The route for the team's format level.

use axum::{Json, Router, extract::State, routing::post};

use super::Asked;
use crate::{
    api::{FormatLevel, Result, UpgradeRequest},
    features::upgrade,
    state::replica::Replica,
};

pub(crate) fn routes(replica: Replica) -> Router {
    Router::new().route("/v1/upgrade", post(format_level)).with_state(replica)
}

async fn format_level(
    State(replica): State<Replica>,
    Asked(request): Asked<UpgradeRequest>,
) -> Result<Json<FormatLevel>> {
    Ok(Json(match request.force {
        true => upgrade::force(&replica).await?,
        false => replica.read(upgrade::describe).await?,
    }))
}
