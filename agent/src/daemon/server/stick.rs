//! Routes for a removable drive, and for a contact in one file.

use std::{path::PathBuf, sync::Arc};

use axum::{Router, body::Body, extract::State, routing::post};
use packmule_env::task;
use serde::Serialize;
use tokio::sync::mpsc;

use super::{Asked, streamed};
use crate::{
    api::{ContactFileRequest, Error, RawPath, Result, StickNews, StickRequest},
    features::stick::{self, Session, Sticks},
};

type Agent = State<Arc<Sticks>>;

pub(crate) fn routes(sticks: Arc<Sticks>) -> Router {
    Router::new()
        .route("/v1/bundles/export", post(export))
        .route("/v1/bundles/import", post(import))
        .route("/v1/bundles/export-file", post(export_file))
        .route("/v1/bundles/import-file", post(import_file))
        .with_state(sticks)
}

async fn export(State(sticks): Agent, Asked(request): Asked<StickRequest>) -> Result<Body> {
    let (folder, max_size) = (absolute(&request.folder)?, request.max_size);
    Ok(run(sticks, move |session| stick::export(session, &folder, max_size)))
}

async fn import(State(sticks): Agent, Asked(request): Asked<StickRequest>) -> Result<Body> {
    let folder = absolute(&request.folder)?;
    Ok(run(sticks, move |session| stick::import(session, &folder)))
}

async fn export_file(
    State(sticks): Agent,
    Asked(request): Asked<ContactFileRequest>,
) -> Result<Body> {
    let file = absolute(&request.file)?;
    Ok(run(sticks, move |session| {
        stick::file::export(session, &file, request.to, request.max_size)
    }))
}

async fn import_file(
    State(sticks): Agent,
    Asked(request): Asked<ContactFileRequest>,
) -> Result<Body> {
    let file = absolute(&request.file)?;
    Ok(run(sticks, move |session| stick::file::import(session, &file)))
}

fn absolute(raw: &RawPath) -> Result<PathBuf> {
    let path = PathBuf::from(packmule_env::fs::names::path_from_bytes(raw.as_bytes()));
    let relative = || Error::invalid(format!("{raw} is not an absolute path"));
    path.is_absolute().then_some(path).ok_or_else(relative)
}

/// Does `work` on a thread of its own. It stops at its next step if the caller goes away.
fn run<T: Serialize + Send + Sync + 'static>(
    sticks: Arc<Sticks>,
    work: impl FnOnce(&Session) -> Result<T> + Send + 'static,
) -> Body {
    streamed(move |out| {
        Box::pin(async move {
            let (progress, mut news) = mpsc::channel(16);
            let work = task::spawn_blocking(move || work(&Session::new(sticks, progress)));
            while let Some(news) = news.recv().await {
                out.item(&news).await?;
                out.flush().await?;
            }
            out.item(&StickNews::Done(work.await??)).await
        })
    })
}
