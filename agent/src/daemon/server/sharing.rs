//! The routes for sharing, sending and the inbox.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::Body,
    extract::State,
    routing::{get, post},
};
use tokio::time::{Instant, sleep, timeout_at};

use super::Asked;
use crate::{
    api::{
        Delivery, Dispatch, Inbox, Parcel, ParcelRequest, Posted, Result, Share, Shared, frames,
    },
    daemon::Services,
    features::share::{self, parcels},
    state::tasks::blocking,
};

type Agent = State<Arc<Services>>;

pub(super) fn routes() -> Router<Arc<Services>> {
    Router::new()
        .route("/v1/share", post(share))
        .route("/v1/send", post(send))
        .route("/v1/sent", get(sent))
        .route("/v1/sent/find", post(find))
        .route("/v1/sent/retry", post(retry))
        .route("/v1/sent/drop", post(discard))
        .route("/v1/inbox", get(inbox))
}

async fn share(State(services): Agent, Asked(request): Asked<Share>) -> Result<Json<Shared>> {
    services.replica.edit(move |editor| share::grant::share(editor, &request)).await.map(Json)
}

async fn send(State(services): Agent, body: Body) -> Result<Json<Posted>> {
    let mut frames = frames::Reader::new(body);
    let request: Parcel = frames.item().await?.ok_or_else(frames::out_of_order)?;
    blocking(move || {
        let posted = parcels::post(&services, &request, &mut frames);
        tokio::spawn(frames.drain());
        posted.map(Json)
    })
    .await
}

async fn sent(State(services): Agent) -> Result<Json<Vec<Dispatch>>> {
    let shared = services.clone();
    let list = services.replica.read(move |view| {
        Ok([parcels::list(&shared, view, "")?, share::grant::list(view)?].concat())
    });
    let mut all = list.await?;
    all.sort_by_key(|dispatch| std::cmp::Reverse(dispatch.time_ms));
    Ok(Json(all))
}

async fn find(
    State(services): Agent,
    Asked(request): Asked<ParcelRequest>,
) -> Result<Json<Dispatch>> {
    let deadline = Instant::now() + Duration::from(request.wait_s.unwrap_or_default());
    let mut growth = services.replica.growth();
    loop {
        let (shared, id) = (services.clone(), request.id.clone());
        let parcel = services.replica.read(move |view| parcels::find(&shared, view, &id)).await?;
        if parcel.state != Delivery::Queued || Instant::now() >= deadline {
            return Ok(Json(parcel));
        }
        _ = timeout_at(deadline, growth.changed()).await;
        sleep(Duration::from_millis(20)).await;
    }
}

async fn retry(
    State(services): Agent,
    Asked(request): Asked<ParcelRequest>,
) -> Result<Json<Dispatch>> {
    let shared = services.clone();
    services
        .replica
        .edit(move |editor| parcels::retry(&shared, editor, &request.id, request.ttl_s))
        .await
        .map(Json)
}

async fn discard(
    State(services): Agent,
    Asked(request): Asked<ParcelRequest>,
) -> Result<Json<Dispatch>> {
    blocking(move || parcels::discard(&services, &request.id)).await.map(Json)
}

async fn inbox(State(services): Agent) -> Result<Json<Inbox>> {
    let shared = services.clone();
    services.replica.read(move |view| crate::features::inbox::list(&shared, view)).await.map(Json)
}
