//! The routes by which the mount and WebDAV create, move and delete files.

use std::sync::{Arc, Mutex};

use axum::{Json, Router, extract::State, routing::post};
use packmule_directory::Editor;

use super::Asked;
use crate::{
    api::{Entry, MoveRequest, PrepareRequest, Put, Remove, Result},
    files::{Base, saving::Saves},
    state::{replica::Replica, tasks::lock},
};

#[derive(Clone)]
struct Saving {
    replica: Replica,
    saves: Arc<Mutex<Saves>>,
}

impl Saving {
    async fn step<T: Send + 'static>(
        self,
        step: impl FnOnce(&mut Saves, &mut Editor) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.replica.edit(move |editor| step(&mut lock(&self.saves), editor)).await
    }
}

pub(crate) fn routes(replica: Replica) -> Router {
    Router::new()
        .route("/v1/save/prepare", post(prepare))
        .route("/v1/save/mv", post(mv))
        .route("/v1/save/rm", post(rm))
        .with_state(Saving { replica, saves: Arc::default() })
}

async fn prepare(
    State(saving): State<Saving>,
    Asked(PrepareRequest { path, sources, folder }): Asked<PrepareRequest>,
) -> Result<Json<Put>> {
    let prepared = saving.step(move |saves, editor| {
        let is_private = match folder {
            true => saves.prepare_folder(&editor.view(), &path)?,
            false => saves.prepare(editor, &path, &sources)?,
        };
        Ok(Put { acl: is_private.then(|| "OWNER".into()), ..path.into() })
    });
    prepared.await.map(Json)
}

async fn mv(
    State(saving): State<Saving>,
    Asked(MoveRequest { from, to, taken, base }): Asked<MoveRequest>,
) -> Result<Json<Entry>> {
    let base = base.map_or(Base::Any, Base::Content);
    let step = move |saves: &mut Saves, editor: &mut Editor| {
        base.guard_move(editor, (&from, &to), |editor| saves.mv(editor, &from, &to, taken))
    };
    saving.step(step).await.map(Json)
}

async fn rm(State(saving): State<Saving>, Asked(remove): Asked<Remove>) -> Result<Json<Entry>> {
    saving.step(move |saves, editor| saves.rm(editor, &remove)).await.map(Json)
}
