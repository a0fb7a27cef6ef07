//! Routes for a removable drive.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::PathBuf, sync::Arc};

use axum::{Router, body::Body, extract::State, routing::post};
use packmule_env::task;
use serde::Serialize;
use tokio::sync::mpsc;

use super::{Asked, streamed};
use crate::{
    api::{Error, Result, StickNews, StickRequest},
    features::stick::{self, Session, Sticks},
};

type Agent = State<Arc<Sticks>>;

pub(crate) fn routes(sticks: Arc<Sticks>) -> Router {
    Router::new()
        .route("/v1/bundles/export", post(export))
        .route("/v1/bundles/import", post(import))
        .with_state(sticks)
}

async fn export(State(sticks): Agent, Asked(request): Asked<StickRequest>) -> Result<Body> {
    let (folder, max_size) = (folder(&request)?, request.max_size);
    Ok(run(sticks, move |session| stick::export(session, &folder, max_size)))
}

async fn import(State(sticks): Agent, Asked(request): Asked<StickRequest>) -> Result<Body> {
    let folder = folder(&request)?;
    Ok(run(sticks, move |session| stick::import(session, &folder)))
}

fn folder(request: &StickRequest) -> Result<PathBuf> {
    let folder = PathBuf::from(OsStr::from_bytes(request.folder.as_bytes()));
    let relative = || Error::invalid(format!("{} is not an absolute path", request.folder));
    folder.is_absolute().then_some(folder).ok_or_else(relative)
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
