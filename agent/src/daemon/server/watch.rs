//! The routes for watched folders and retention.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    routing::{get, post},
};
use packmule_directory::When;

use super::Asked;
use crate::{
    api::{NewWatch, Result, Retention, RetentionRequest, UnwatchRequest, Watch},
    daemon::Services,
    features::{retention, watch},
};

type Agent = State<Arc<Services>>;

pub(super) fn routes() -> Router<Arc<Services>> {
    Router::new()
        .route("/v1/watches", get(list))
        .route("/v1/watches/add", post(add))
        .route("/v1/watches/remove", post(remove))
        .route("/v1/retention", post(retention))
}

async fn list(State(services): Agent) -> Json<Vec<Watch>> {
    Json(services.watches.describe())
}

// These two are tasks of their own, so that a caller who goes away leaves nothing half done.
async fn add(State(services): Agent, Asked(new): Asked<NewWatch>) -> Result<Json<Watch>> {
    tokio::spawn(watch::add(services, new)).await?.map(Json)
}

async fn remove(
    State(services): Agent,
    Asked(request): Asked<UnwatchRequest>,
) -> Result<Json<Watch>> {
    tokio::spawn(watch::remove(services, request.dir)).await?.map(Json)
}

async fn retention(
    State(services): Agent,
    Asked(request): Asked<RetentionRequest>,
) -> Result<Json<Retention>> {
    let RetentionRequest { path, keep } = request;
    if let Some(keep) = keep {
        let (path, keep) = (path.clone(), retention::parse(&keep)?);
        let set = services.replica.edit(move |editor| {
            let item = editor.view().resolve(path.as_bytes(), When::WithDeleted)?;
            Ok(editor.set_keep(&item, keep)?)
        });
        set.await?;
    }
    services.replica.read(move |view| retention::describe(view, &path)).await.map(Json)
}
