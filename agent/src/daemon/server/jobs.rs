//! Routes for jobs.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::State,
    routing::{get, post},
};

use super::Asked;
use crate::{
    api::{Job, JobPlan, JobRequest, NewJob, OfferedTask, Result},
    features::jobs::{offer, show, submit},
    files::Files,
    state::tasks::blocking,
};

type Agent = State<Arc<Files>>;

pub(crate) fn routes(files: Arc<Files>) -> Router {
    Router::new()
        .route("/v1/jobs", get(list))
        .route("/v1/jobs/plan", post(plan))
        .route("/v1/jobs/run", post(run))
        .route("/v1/jobs/show", post(one))
        .route("/v1/jobs/cancel", post(cancel))
        .route("/v1/jobs/tasks", get(tasks))
        .with_state(files)
}

async fn list(State(files): Agent) -> Result<Json<Vec<Job>>> {
    let peers = files.peers.clone();
    files.local.replica.read(move |view| show::list(&peers, view)).await.map(Json)
}

async fn plan(State(files): Agent, Asked(request): Asked<NewJob>) -> Result<Json<JobPlan>> {
    blocking(move || Ok(submit::plan(&files, &request)?.summary)).await.map(Json)
}

async fn run(State(files): Agent, Asked(request): Asked<NewJob>) -> Result<Json<Job>> {
    blocking(move || submit::submit(&files, &request)).await.map(Json)
}

async fn one(State(files): Agent, Asked(request): Asked<JobRequest>) -> Result<Json<Job>> {
    let wait = request.wait_s.map_or(Duration::ZERO, Into::into);
    show::one(&files.peers, request.id, wait).await.map(Json)
}

async fn cancel(State(files): Agent, Asked(request): Asked<JobRequest>) -> Result<Json<Job>> {
    let peers = files.peers.clone();
    files
        .local
        .replica
        .edit(move |editor| submit::cancel(&peers, editor, &request.id))
        .await
        .map(Json)
}

async fn tasks(State(files): Agent) -> Result<Json<Vec<OfferedTask>>> {
    let local = files.local.clone();
    files.local.replica.read(move |view| offer::list(&local.config, view)).await.map(Json)
}
