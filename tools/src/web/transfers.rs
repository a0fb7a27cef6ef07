//! Many files in one request: uploads into a folder, and a folder as a download.

use axum::{
    Extension, Json,
    body::Body,
    extract::{Query, State},
    response::Response,
};
use packmule_agent::{
    Client,
    api::{Hash, Kind, Put, RawPath},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{auth::Caller, zip};
use crate::volume::{Need, Reader, Result, Volume};

#[derive(Deserialize)]
pub(super) struct Folder {
    path: RawPath,
    /// In an upload: the user has chosen to replace the files of these names.
    #[serde(default)]
    replace: bool,
}

/// The body has the items of an upload as the local API takes them, so many small files share a pack.
pub(super) async fn upload(
    State(client): State<Client>,
    Extension(caller): Extension<Caller>,
    Query(folder): Query<Folder>,
    body: Body,
) -> Result<Json<Value>> {
    let volume = Volume::new(client).for_caller(caller.login()).await?;
    store(&volume, folder, body).await.map(Json).map_err(|error| volume.scope().censor(error))
}

async fn store(volume: &Volume, Folder { path, replace }: Folder, body: Body) -> Result<Value> {
    let scope = volume.scope();
    let mut put = Put::from(scope.resolve(&path, Need::Write)?);
    volume.check_folder(&path).await?;
    // No file has this digest, so one that has arrived since the page looked stays, as a conflict.
    put.base = (!replace).then(|| Hash::of(b"no file was there"));
    let check = |rest: &RawPath| scope.resolve(&path.join(rest), Need::Write).map(drop);
    let failed = volume.client().relay(put, body, check).await?.failed;
    let first = failed.first.into_iter().filter_map(|problem| {
        let path = scope.shown_path(&problem.path).ok()?;
        Some(json!({ "path": path, "message": scope.censor(problem.error).message }))
    });
    Ok(json!({ "failed": { "count": failed.count, "first": Vec::from_iter(first) } }))
}

pub(super) async fn download(
    State(client): State<Client>,
    Extension(caller): Extension<Caller>,
    Query(Folder { path, .. }): Query<Folder>,
) -> Result<Response> {
    let volume = Volume::new(client).for_caller(caller.login()).await?;
    pack(volume.clone(), &path).await.map_err(|error| volume.scope().censor(error))
}

async fn pack(volume: Volume, path: &RawPath) -> Result<Response> {
    volume.check_folder(path).await?;
    let (top, mut select) = (volume.entry(path).await?.path, volume.select(path).await?);
    // A name that cannot be opened yet must not be left out in silence.
    select.skip_unopened = false;
    let name = RawPath::from(
        Some(select.path.name()).filter(|_| volume.scope().is_login()).unwrap_or(top.name()),
    );
    let name = if name.is_empty() { "Team files".into() } else { name };
    let (mut entries, runtime) =
        (volume.walk(select, true).await?, tokio::runtime::Handle::current());
    Ok(zip::respond(name.clone().as_bytes(), move |zip| {
        zip.add(&name, None, None)?;
        while let Some(entry) = runtime.block_on(entries.next())? {
            let path = name.join(entry.path.below(&top).unwrap_or_default());
            if entry.kind == Kind::Symlink {
                continue;
            }
            zip.add(&path, (entry.kind == Kind::File).then_some(entry.size), entry.mtime)?;
            let (mut left, mut reader) = (0..entry.size, Reader::new(&volume, entry));
            while !left.is_empty() {
                let piece = runtime.block_on(reader.piece(left.clone()))?;
                left.start += piece.len() as u64;
                zip.write(&piece)?;
            }
        }
        Ok(())
    }))
}
