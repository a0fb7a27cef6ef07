//! The routes for watched folders and retention.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    routing::{get, post},
};
use packmule_directory::When;
use packmule_env::task;

use super::Asked;
use crate::{
    api::{NewWatch, Result, Retention, RetentionRequest, UnwatchRequest, Watch},
    features::watch::{self, Watches},
    files::keep,
};

type Agent = State<Arc<Watches>>;

pub(crate) fn routes(watches: Arc<Watches>) -> Router {
    Router::new()
        .route("/v1/watches", get(list))
        .route("/v1/watches/add", post(add))
        .route("/v1/watches/remove", post(remove))
        .route("/v1/retention", post(retention))
        .with_state(watches)
}

async fn list(State(watches): Agent) -> Result<Json<Vec<Watch>>> {
    watches.local.replica.clone().read(move |view| Ok(Json(watches.describe(view)))).await
}

// These two are tasks of their own, so that a caller who goes away leaves nothing half done.
async fn add(State(watches): Agent, Asked(new): Asked<NewWatch>) -> Result<Json<Watch>> {
    task::spawn(watch::add(watches, new)).await?.map(Json)
}

async fn remove(
    State(watches): Agent,
    Asked(request): Asked<UnwatchRequest>,
) -> Result<Json<Watch>> {
    task::spawn(watch::remove(watches, request.dir)).await?.map(Json)
}

async fn retention(
    State(watches): Agent,
    Asked(request): Asked<RetentionRequest>,
) -> Result<Json<Retention>> {
    let RetentionRequest { path, keep } = request;
    if let Some(keep) = keep {
        let (path, keep) = (path.clone(), keep::parse(&keep)?);
        let set = watches.local.replica.edit(move |editor| {
            let item = editor.view().resolve(path.as_bytes(), When::WithDeleted)?;
            Ok(editor.set_keep(&item, keep)?)
        });
        set.await?;
    }
    watches.local.replica.read(move |view| keep::describe(view, &path)).await.map(Json)
}
