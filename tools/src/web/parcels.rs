//! Sending from the page, and taking what has arrived. Parcels lie outside the tree, and so outside
//! WebDAV.

use std::{fs::File, io, os::unix::fs::OpenOptionsExt};

use axum::{
    Json,
    body::Body,
    extract::{Query, State},
    http::header,
    response::{IntoResponse, Response},
};
use futures_util::StreamExt;
use packmule_agent::{
    Client,
    api::{Attributes, Error, ErrorKind, Posted, Received},
};
use rustix::fs::OFlags;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_util::io::ReaderStream;

use super::calls::parse;
use crate::{dav::attachment, volume::Result};

#[derive(Deserialize)]
pub(super) struct Addressed {
    /// A `Parcel` in JSON, since the body is the file.
    parcel: String,
}

#[derive(Deserialize)]
pub(super) struct Wanted {
    id: String,
}

pub(super) async fn send(
    State(client): State<Client>,
    Query(Addressed { parcel }): Query<Addressed>,
    body: Body,
) -> Result<Json<Posted>> {
    let mut upload = client.start_parcel(&parse(parcel.as_bytes())?, Attributes::default()).await?;
    let mut body = body.into_data_stream();
    while let Some(data) = body.next().await {
        upload.write(data.map_err(io::Error::other)?).await?;
    }
    upload.finish().await.map(Json)
}

/// The inbox, and which of its parcels can be downloaded.
pub(super) async fn inbox(client: &Client) -> Result<Value> {
    let inbox = client.inbox().await?;
    let describe = move || {
        let files = inbox.parcels.iter().filter(|parcel| open(parcel).is_ok()).map(|it| it.id);
        json!({ "folder": inbox.folder, "parcels": inbox.parcels, "files": Vec::from_iter(files) })
    };
    Ok(tokio::task::spawn_blocking(describe).await?)
}

pub(super) async fn download(
    State(client): State<Client>,
    Query(Wanted { id }): Query<Wanted>,
) -> Result<Response> {
    let mut parcels = client.inbox().await?.parcels.into_iter();
    let parcel = parcels.find(|parcel| parcel.id.to_string() == id).ok_or_else(gone)?;
    let name = attachment(parcel.name.name());
    let (file, len) = tokio::task::spawn_blocking(move || open(&parcel)).await??;
    let body =
        Body::from_stream(ReaderStream::with_capacity(tokio::fs::File::from_std(file), 256 << 10));
    let kind = [(header::CONTENT_TYPE, "application/octet-stream")];
    Ok((kind, [(header::CONTENT_DISPOSITION, name)], [(header::CONTENT_LENGTH, len)], body)
        .into_response())
}

/// A sender must not get to name another file of this machine, so only a plain file will do.
fn open(parcel: &Received) -> Result<(File, u64)> {
    let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32;
    let local = parcel.local.as_ref().ok_or_else(gone)?;
    let file = File::options().read(true).custom_flags(flags).open(local).map_err(|_| gone())?;
    let metadata = file.metadata()?;
    if metadata.is_file() { Ok((file, metadata.len())) } else { Err(gone()) }
}

fn gone() -> Error {
    Error::new(ErrorKind::NotFound, "the inbox has no such file; it may have been moved")
}
