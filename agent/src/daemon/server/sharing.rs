//! The routes for sharing, sending and the inbox.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::Body,
    extract::State,
    routing::{get, post},
};
use packmule_env::{
    task,
    time::{Instant, sleep, timeout_at},
};

use super::Asked;
use crate::{
    api::{
        self, Delivery, Dispatch, Parcel, ParcelRequest, Posted, Result, Share, Shared,
        TrackRequest, Tracking, frames,
    },
    features::{
        inbox::{self, Inbox},
        share::{self, parcels},
    },
    files::Files,
    packs::courier::Courier,
    state::tasks::blocking,
};

type Agent = State<Arc<Files>>;
type WithQueue = State<(Arc<Files>, Arc<Courier>)>;

pub(crate) fn routes(files: Arc<Files>, courier: Arc<Courier>, inbox: Arc<Inbox>) -> Router {
    Router::new()
        .route("/v1/share", post(share))
        .route("/v1/send", post(send))
        .route("/v1/sent/find", post(find))
        .route("/v1/sent/retry", post(retry))
        .route("/v1/sent/drop", post(discard))
        .with_state(files.clone())
        .route("/v1/sent", get(sent))
        .route("/v1/track", post(track))
        .with_state((files, courier))
        .route("/v1/inbox", get(list_inbox))
        .with_state(inbox)
}

async fn share(State(files): Agent, Asked(request): Asked<Share>) -> Result<Json<Shared>> {
    files.local.replica.edit(move |editor| share::grant::share(editor, &request)).await.map(Json)
}

async fn send(State(files): Agent, body: Body) -> Result<Json<Posted>> {
    let mut frames = frames::Reader::new(body);
    let request: Parcel = frames.item().await?.ok_or_else(frames::out_of_order)?;
    blocking(move || {
        let posted = parcels::post(&files, &request, &mut frames);
        task::spawn(frames.drain());
        posted.map(Json)
    })
    .await
}

async fn sent(State((files, courier)): WithQueue) -> Result<Json<Vec<Dispatch>>> {
    let shared = files.clone();
    let list = files.local.replica.read(move |view| {
        Ok([parcels::list(&shared.local, view, "")?, share::grant::list(view)?].concat())
    });
    let mut all = list.await?;
    all.sort_by_key(|dispatch| std::cmp::Reverse(dispatch.time_ms));
    share::track::add_carriers(&courier, &mut all).await?;
    Ok(Json(all))
}

async fn track(
    State((files, courier)): WithQueue,
    Asked(TrackRequest { what }): Asked<TrackRequest>,
) -> Result<Json<Tracking>> {
    share::track::track(&files, &courier, what).await.map(Json)
}

async fn find(State(files): Agent, Asked(request): Asked<ParcelRequest>) -> Result<Json<Dispatch>> {
    let deadline = Instant::now() + Duration::from(request.wait_s.unwrap_or_default());
    let mut growth = files.local.replica.growth();
    loop {
        let (shared, id) = (files.clone(), request.id.clone());
        let parcel =
            files.local.replica.read(move |view| parcels::find(&shared.local, view, &id)).await?;
        if parcel.state != Delivery::Queued || Instant::now() >= deadline {
            return Ok(Json(parcel));
        }
        _ = timeout_at(deadline, growth.changed()).await;
        sleep(Duration::from_millis(20)).await;
    }
}

async fn retry(
    State(files): Agent,
    Asked(request): Asked<ParcelRequest>,
) -> Result<Json<Dispatch>> {
    let shared = files.clone();
    files
        .local
        .replica
        .edit(move |editor| parcels::retry(&shared.local, editor, &request.id, request.ttl_s))
        .await
        .map(Json)
}

async fn discard(
    State(files): Agent,
    Asked(request): Asked<ParcelRequest>,
) -> Result<Json<Dispatch>> {
    blocking(move || parcels::discard(&files.local, &request.id)).await.map(Json)
}

async fn list_inbox(State(inbox): State<Arc<Inbox>>) -> Result<Json<api::Inbox>> {
    let replica = inbox.local.replica.clone();
    replica.read(move |view| inbox::list(&inbox, view)).await.map(Json)
}
