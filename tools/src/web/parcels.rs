//! Sending from the page, and taking what has arrived. Parcels lie outside the tree, and so outside
//! WebDAV.

use std::{
    collections::HashSet,
    fs::{File, Metadata},
    io::{self, Read},
    path::Path,
};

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
    api::{Attributes, Error, ErrorKind, Inbox, Posted, RawPath, Received},
};
use packmule_env::fs::{self, Cause, Folder, names};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::task::spawn_blocking;
use tokio_util::io::ReaderStream;

use super::{calls::parse, zip};
use crate::{dav::attachment, volume::Result};

const MAX_LISTED: usize = 1000;
const BLOCK: usize = 256 << 10;

#[derive(Deserialize)]
pub(super) struct Addressed {
    /// A `Parcel` in JSON, since the body is the file.
    parcel: String,
}

#[derive(Deserialize)]
pub(super) struct Wanted {
    id: String,
    /// One file in a parcel that is a folder.
    #[serde(default)]
    path: RawPath,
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

/// The inbox, and which of its parcels can be downloaded, as a file or as a folder.
pub(super) async fn inbox(client: &Client) -> Result<Value> {
    let inbox = current_inbox(client).await?;
    let describe = move || {
        let found =
            inbox.parcels.iter().filter_map(|it| Some((it.id, open(it, &"".into()).ok()?.1)));
        let (folders, files): (Vec<_>, Vec<_>) = found.partition(|(_, found)| found.is_dir());
        let [folders, files] =
            [folders, files].map(|all| Vec::from_iter(all.iter().map(|it| it.0)));
        json!({ "folder": inbox.folder, "parcels": inbox.parcels, "files": files, "folders": folders })
    };
    Ok(spawn_blocking(describe).await?)
}

/// Once a parcel has been moved away, a later one can get its place. That place is then the later one's.
async fn current_inbox(client: &Client) -> Result<Inbox> {
    let (mut inbox, mut taken) = (client.inbox().await?, HashSet::new());
    for parcel in &mut inbox.parcels {
        parcel.local.take_if(|local| !taken.insert(local.clone()));
    }
    Ok(inbox)
}

async fn find(client: &Client, id: &str) -> Result<Received> {
    let mut parcels = current_inbox(client).await?.parcels.into_iter();
    parcels.find(|parcel| parcel.id.to_string() == id).ok_or_else(gone)
}

/// The first files in a parcel that is a folder, and how many there are.
pub(super) async fn contents(client: &Client, id: &str) -> Result<Value> {
    let parcel = find(client, id).await?;
    spawn_blocking(move || {
        let (mut files, mut total) = (Vec::new(), 0u64);
        walk(&parcel, |path, _, found| {
            total += u64::from(found.is_file());
            if found.is_file() && files.len() < MAX_LISTED {
                files.push(json!({ "path": path, "size": found.len() }));
            }
            Ok(())
        })?;
        Ok(json!({ "files": files, "total": total }))
    })
    .await?
}

pub(super) async fn download(
    State(client): State<Client>,
    Query(Wanted { id, path }): Query<Wanted>,
) -> Result<Response> {
    let parcel = find(&client, &id).await?;
    let (name, shared) = (RawPath::from(parcel.name.join(&path).name()), parcel.clone());
    let is_whole = path.is_empty();
    let (file, found) = spawn_blocking(move || open(&shared, &path)).await??;
    if found.is_dir() {
        return is_whole.then(|| as_zip(parcel, name)).ok_or_else(gone);
    }
    let body = ReaderStream::with_capacity(tokio::fs::File::from_std(file), BLOCK);
    let kind = [(header::CONTENT_TYPE, "application/octet-stream")];
    let name = [(header::CONTENT_DISPOSITION, attachment(name.as_bytes()))];
    let len = [(header::CONTENT_LENGTH, found.len())];
    Ok((kind, name, len, Body::from_stream(body)).into_response())
}

fn as_zip(parcel: Received, name: RawPath) -> Response {
    zip::respond(name.clone().as_bytes(), move |zip| {
        let mut block = vec![0; BLOCK];
        walk(&parcel, |path, mut file, found| {
            let size = found.is_file().then_some(found.len());
            zip.add(&name.join(path), size, Attributes::from(found).mtime)?;
            while let Some(len @ 1..) = size.map(|_| file.read(&mut block)).transpose()? {
                zip.write(&block[..len])?;
            }
            Ok(())
        })
    })
}

/// Visits the files and folders of a parcel, each folder before what is in it.
fn walk(
    parcel: &Received,
    mut visit: impl FnMut(&RawPath, File, &Metadata) -> Result<()>,
) -> Result<()> {
    let (mut left, mut count) = (vec![RawPath::default()], 0);
    while let Some(path) = left.pop() {
        let (file, found) = match open(parcel, &path) {
            Err(error) if error.kind == ErrorKind::Denied => continue,
            opened => opened?,
        };
        if found.is_dir() {
            let before = left.len();
            // A folder that was swapped meanwhile would give only names, and each is checked.
            for entry in fs::read_dir(names::join(top(parcel)?, path.as_bytes()))? {
                left.push(path.join(RawPath::from(entry?.file_name())));
                count += 1;
                zip::check_count(count)?;
            }
            left[before..].sort_unstable_by(|one, other| other.cmp(one));
        }
        visit(&path, file, &found)?;
    }
    Ok(())
}

/// The plain file or the folder at `path` in a parcel. A sender must not get to name another file of
/// this machine, so no symlink is followed. A symlink gives the error `Denied`.
fn open(parcel: &Received, path: &RawPath) -> Result<(File, Metadata)> {
    let top = top(parcel)?;
    let (above, first) = top.parent().zip(top.file_name()).ok_or_else(gone)?;
    path.names().all(|name| name != b"..").then_some(()).ok_or_else(gone)?;
    let open = || {
        let (mut folder, mut name) = (Folder::open(above)?, std::borrow::Cow::from(first));
        for next in path.names().map(names::to_local) {
            // Opened as a folder, a symlink would fail like any other file.
            open_in(&folder, &name)?;
            (folder, name) = (folder.child(&name)?, next);
        }
        open_in(&folder, &name)
    };
    let not_plain =
        || Error::new(ErrorKind::Denied, "only plain files and folders can be downloaded");
    let file = open().map_err(|error| {
        if Cause::of(&error) == Some(Cause::Symlink) { not_plain() } else { gone() }
    })?;
    let found = file.metadata()?;
    if found.is_file() || found.is_dir() { Ok((file, found)) } else { Err(not_plain()) }
}

fn open_in(folder: &Folder, name: &std::ffi::OsStr) -> io::Result<File> {
    let file = folder.open_file(name, fs::File::options().read(true).no_follow(true))?;
    file.into_real().map_err(|_| io::ErrorKind::Unsupported.into())
}

fn top(parcel: &Received) -> Result<&Path> {
    parcel.local.as_ref().map(AsRef::as_ref).ok_or_else(gone)
}

fn gone() -> Error {
    Error::new(ErrorKind::NotFound, "the inbox has no such file; it may have been moved")
}
