//! The routes that search and measure the tree.

use std::sync::Arc;

use axum::{Json, Router, body::Body, extract::State, routing::post};
use packmule_directory::View;

use super::{Asked, streamed};
use crate::{
    api::{DiskUse, Find, Private, Result, Select},
    files::{Files, disk_use, find, search::Search},
};

type Agent = State<Arc<Files>>;

pub(crate) fn routes(files: Arc<Files>) -> Router {
    Router::new()
        .route("/v1/find", post(search))
        .route("/v1/du", post(measure))
        .route("/v1/private", post(private))
        .with_state(files)
}

async fn search(State(files): Agent, Asked(request): Asked<Find>) -> Result<Body> {
    let mut search = files.local.replica.read(move |view| Search::new(view, request)).await?;
    Ok(streamed(move |out| {
        Box::pin(async move {
            loop {
                let shared = files.clone();
                let next;
                let step = move |view: &View| Ok((search.next(&shared, view)?, search));
                (next, search) = files.local.replica.read(step).await?;
                let Some(matches) = next else { break };
                for found in &matches {
                    out.item(found).await?;
                }
            }
            if search.unopened().files == 0 { Ok(()) } else { Err(search.unopened().into()) }
        })
    }))
}

async fn measure(State(files): Agent, Asked(select): Asked<Select>) -> Result<Json<DiskUse>> {
    disk_use::measure(&files.local, select.path).await.map(Json)
}

async fn private(State(files): Agent, Asked(select): Asked<Select>) -> Result<Json<Vec<Private>>> {
    let read = move |view: &View| {
        let owners = view.closed_within(&find(view, &select)?.item)?.into_iter();
        let name = |(owner, items)| Private { user_name: view.roster().user_name(owner), items };
        Ok(Json(owners.map(name).collect()))
    };
    files.local.replica.read(read).await
}
