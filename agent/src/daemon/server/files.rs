//! The routes for files and folders.

use std::{collections::HashSet, sync::Arc};

use axum::{Json, Router, body::Body, extract::State, routing::post};
use packmule_directory::{Event, EventKind, View, When};
use packmule_env::task;

use super::{Asked, streamed};
use crate::{
    api::{
        Access, AclRequest, AttributesRequest, Change, ChangeKind, DiffRequest, Entry, Error,
        ErrorKind, Exception, Get, Kind, ListRequest, MkdirRequest, MoveRequest, Moved,
        PageRequest, Put, ReadRequest, Remove, Result, Select, SinceRequest, Stat, StatRequest,
        Stored, Undeleted, Version, VersionId,
        frames::{self, Frame},
    },
    files::{
        self, Description, Download, Files, Intake, Walk, access, change, diff::Diff, find,
        find_patiently,
    },
};

/// The versions that a download may name as present: about 36 MiB as a set. Further ones are sent
/// again.
const MAX_PRESENT: usize = 2_000_000;
/// Versions that are listed from one view of the directory.
const VERSIONS: usize = 4096;

type Agent = State<Arc<Files>>;

pub(crate) fn routes(files: Arc<Files>) -> Router {
    Router::new()
        .route("/v1/put", post(put))
        .route("/v1/get", post(get))
        .route("/v1/read", post(read))
        .route("/v1/entry", post(entry))
        .route("/v1/ls", post(ls))
        .route("/v1/ls/page", post(ls_page))
        .route("/v1/stat", post(stat))
        .route("/v1/versions", post(versions))
        .route("/v1/log", post(log))
        .route("/v1/diff", post(diff))
        .route("/v1/mkdir", post(mkdir))
        .route("/v1/mv", post(mv))
        .route("/v1/rm", post(rm))
        .route("/v1/undelete", post(undelete))
        .route("/v1/attributes", post(attributes))
        .route("/v1/getfacl", post(getfacl))
        .route("/v1/setfacl", post(setfacl))
        .route("/v1/exceptions", post(exceptions))
        .with_state(files)
}

async fn put(State(files): Agent, body: Body) -> Result<Json<Stored>> {
    let mut frames = frames::Reader::new(body);
    let put: Put = frames.item().await?.ok_or_else(frames::out_of_order)?;
    let store = move || {
        let stored =
            Intake::new(&files, &put).and_then(|intake| files::receive(intake, &mut frames));
        task::spawn(frames.drain());
        stored
    };
    task::spawn_blocking(store).await?.map(Json)
}

async fn get(State(files): Agent, body: Body) -> Result<Body> {
    let mut frames = frames::Reader::new(body);
    let mut get: Get = frames.item().await?.ok_or_else(frames::out_of_order)?;
    let (mut present, mut bytes) = (HashSet::new(), Vec::new());
    while let Some(frame) = frames.next::<()>().await? {
        let Frame::Data(data) = frame else { return Err(frames::out_of_order()) };
        bytes.extend_from_slice(&data);
        let (ids, rest) = bytes.as_chunks();
        present.extend(
            ids.iter().take(MAX_PRESENT - present.len()).map(|id| VersionId::from_bytes(*id)),
        );
        bytes = rest.to_vec();
    }
    let top = find_patiently(&files, &mut get).await?;
    Ok(streamed(move |out| {
        Box::pin(async move { Download::new(&files, out, get.wait_s).tree(top, &present).await })
    }))
}

async fn read(State(files): Agent, Asked(request): Asked<ReadRequest>) -> Result<Body> {
    let ReadRequest { mut get, offset, length } = request;
    let file = find_patiently(&files, &mut get).await?;
    let Entry { path, kind, target, .. } = file.entry();
    if let Some(target) = target {
        return Err(Error::failed(format!("{path} is a symlink to {target}, and has no content")));
    } else if kind == Kind::Folder {
        return Err(Error::new(ErrorKind::IsAFolder, format!("{path} is a folder")));
    }
    let range = offset..offset.saturating_add(length.unwrap_or(u64::MAX));
    Ok(streamed(move |out| {
        Box::pin(async move { Download::new(&files, out, get.wait_s).range(file, range).await })
    }))
}

async fn entry(State(files): Agent, Asked(mut get): Asked<Get>) -> Result<Json<Entry>> {
    Ok(Json(find_patiently(&files, &mut get).await?.entry()))
}

async fn ls(State(files): Agent, Asked(request): Asked<ListRequest>) -> Result<Body> {
    let ListRequest { select, recursive } = request;
    let skips = select.skip_unopened;
    let top = files.local.replica.read(move |view| find(view, &select)).await?;
    Ok(streamed(move |out| {
        Box::pin(async move {
            if !top.item.is_folder() {
                return out.item(&top.entry()).await;
            }
            let mut walk = Walk::new(top.item, recursive);
            while let Some(batch) = walk.next(&files.local).await? {
                for found in batch {
                    out.item(&found.entry()).await?;
                }
            }
            if skips || walk.unopened.files == 0 { Ok(()) } else { Err((&walk.unopened).into()) }
        })
    }))
}

async fn ls_page(State(files): Agent, Asked(request): Asked<PageRequest>) -> Result<Body> {
    let page = task::spawn_blocking(move || files.sorted.page(&files.local, &request)).await??;
    Ok(streamed(move |out| {
        Box::pin(async move {
            for entry in &page {
                out.item(entry).await?;
            }
            Ok(())
        })
    }))
}

async fn stat(State(files): Agent, Asked(request): Asked<StatRequest>) -> Result<Json<Stat>> {
    files::stat(&files, request.select, request.wait_s.unwrap_or_default().into()).await.map(Json)
}

async fn versions(State(files): Agent, Asked(select): Asked<Select>) -> Result<Body> {
    let select = Select { deleted: true, ..select };
    let item = files.local.replica.read(move |view| find(view, &select)).await?.item;
    if item.is_folder() {
        let message =
            format!("{} is a folder; for an earlier state of one, use `ls --at`", item.shown());
        return Err(Error::new(ErrorKind::IsAFolder, message));
    }
    Ok(streamed(move |out| {
        Box::pin(async move {
            let mut last = None;
            loop {
                let item = item.clone();
                let page = files
                    .local
                    .replica
                    .read(move |view| page_of_versions(view, &item, last))
                    .await?;
                for version in &page {
                    out.item(version).await?;
                }
                last = page.get(VERSIONS - 1).map(|version| version.version);
                if last.is_none() {
                    return Ok(());
                }
            }
        })
    }))
}

fn page_of_versions(
    view: &View,
    item: &packmule_directory::Item,
    mut after: Option<VersionId>,
) -> Result<Vec<Version>> {
    let (mut page, roster) = (Vec::new(), view.roster());
    for version in view.versions(item)? {
        let version = version?;
        if page.len() == VERSIONS {
            break;
        } else if after.is_some() {
            after.take_if(|id| *id == version.id);
            continue;
        }
        page.push(Version {
            version: version.id,
            time: jiff::Timestamp::from_millisecond(version.time).unwrap_or_default().to_string(),
            time_ms: version.time,
            size: version.size,
            user: version.user,
            user_name: roster.user_name(version.user),
            device: version.device,
            device_name: roster.device_name(version.device),
            login: Description::login_of(view, &version),
            current: version.current,
        });
    }
    Ok(page)
}

async fn log(State(files): Agent, Asked(request): Asked<SinceRequest>) -> Result<Body> {
    let select = Select { deleted: true, ..request.path.into() };
    let top = files.local.replica.read(move |view| find(view, &select)).await?.item;
    let since = request.since_ms.unwrap_or(i64::MIN);
    Ok(streamed(move |out| {
        Box::pin(async move {
            let mut next = Some(None);
            while let Some(from) = next {
                let top = top.clone();
                let page = files.local.replica.read(move |view| {
                    let (events, rest) = view.events(&top, since, from)?;
                    Ok((Vec::from_iter(events.into_iter().map(|it| change_of(view, it))), rest))
                });
                let (changes, rest) = page.await?;
                for change in &changes {
                    out.item(change).await?;
                }
                next = rest.map(Some);
            }
            Ok(())
        })
    }))
}

fn change_of(view: &View, event: Event) -> Change {
    let kind = match event.kind {
        EventKind::Added => ChangeKind::Added,
        EventKind::Moved => ChangeKind::Moved,
        EventKind::Deleted => ChangeKind::Deleted,
        EventKind::Restored => ChangeKind::Restored,
        _ => ChangeKind::Modified,
    };
    let mut change = Change::new(event.path.into(), kind, event.folder);
    (change.from, change.version) = (event.from.map(Into::into), event.version);
    change.login = event.written.and_then(|version| Description::login_of(view, &version));
    change.by(view.roster(), event.user, event.device, event.time)
}

async fn diff(State(files): Agent, Asked(request): Asked<DiffRequest>) -> Result<Body> {
    let states = [When::At(request.at_ms), request.to_ms.map_or(When::Now, When::At)];
    let mut diff =
        files.local.replica.read(move |view| Diff::new(view, &request.path, states)).await?;
    Ok(streamed(move |out| {
        Box::pin(async move {
            loop {
                let batch;
                (batch, diff) =
                    files.local.replica.read(move |view| Ok((diff.next(view)?, diff))).await?;
                let Some(batch) = batch else { return Ok(()) };
                for change in &batch {
                    out.item(change).await?;
                }
            }
        })
    }))
}

async fn mkdir(State(files): Agent, Asked(request): Asked<MkdirRequest>) -> Result<Json<Entry>> {
    let MkdirRequest { path, acl } = request;
    files
        .local
        .replica
        .edit(move |editor| change::mkdir(editor, &path, acl.as_deref()))
        .await
        .map(Json)
}

async fn mv(State(files): Agent, Asked(request): Asked<MoveRequest>) -> Result<Json<Moved>> {
    let MoveRequest { from, to, taken, .. } = request;
    files
        .local
        .replica
        .edit(move |editor| change::mv_reporting(editor, &from, &to, taken))
        .await
        .map(Json)
}

async fn rm(State(files): Agent, Asked(remove): Asked<Remove>) -> Result<Json<Entry>> {
    files.local.replica.edit(move |editor| change::rm(editor, &remove)).await.map(Json)
}

async fn undelete(
    State(files): Agent,
    Asked(request): Asked<SinceRequest>,
) -> Result<Json<Undeleted>> {
    let SinceRequest { path, since_ms } = request;
    files
        .local
        .replica
        .edit(move |editor| change::undelete(editor, &path, since_ms))
        .await
        .map(Json)
}

async fn attributes(
    State(files): Agent,
    Asked(request): Asked<AttributesRequest>,
) -> Result<Json<Entry>> {
    let AttributesRequest { path, attributes, login } = request;
    files
        .local
        .replica
        .edit(move |editor| change::set_attributes(editor, &path, attributes, login.as_deref()))
        .await
        .map(Json)
}

async fn getfacl(State(files): Agent, Asked(select): Asked<Select>) -> Result<Json<Access>> {
    files
        .local
        .replica
        .read(move |view| access::of(view, &find(view, &select)?.item))
        .await
        .map(Json)
}

async fn setfacl(State(files): Agent, Asked(request): Asked<AclRequest>) -> Result<Json<Access>> {
    let AclRequest { path, acl } = request;
    files.local.replica.edit(move |editor| access::set(editor, &path, &acl)).await.map(Json)
}

async fn exceptions(
    State(files): Agent,
    Asked(select): Asked<Select>,
) -> Result<Json<Vec<Exception>>> {
    let read = move |view: &View| access::exceptions(view, &find(view, &select)?.item);
    files.local.replica.read(read).await.map(Json)
}
