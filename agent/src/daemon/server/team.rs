//! The routes for invitations, members, retiring devices, and guardians.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    routing::{get, post},
};
use packmule_bundle::Phrase;
use packmule_directory::{Editor, View};

use super::{Asked, status::describe_device};
use crate::{
    api::{
        Device, DeviceId, Error, ErrorKind, GuardiansRequest, Invitation, Invite, Member,
        ReleaseRequest, Released, Result, RetireRequest, UserId, UserRequest,
    },
    peers::Peers,
};

type Agent = State<Arc<Peers>>;

pub(crate) fn routes(peers: Arc<Peers>) -> Router {
    Router::new()
        .route("/v1/invite", post(invite))
        .route("/v1/members", get(members))
        .route("/v1/members/remove", post(remove))
        .route("/v1/devices/find", post(find_device))
        .route("/v1/devices/retire", post(retire))
        .route("/v1/guardians/set", post(set_guardians))
        .route("/v1/guardians/release", post(release))
        .with_state(peers)
}

async fn invite(State(peers): Agent, Asked(invite): Asked<Invite>) -> Result<Json<Invitation>> {
    let (Invite { role, uses, expires_s }, shared) = (invite, peers.clone());
    let sign = move |editor: &mut Editor| {
        let addresses = shared.contacts.endpoint.addresses();
        Ok(editor.invite(role, uses, expires_s.map(Into::into), &addresses)?)
    };
    let token = peers.local.replica.edit(sign).await?;
    Ok(Json(Invitation { token: token.to_string(), role, uses, expires_ms: token.expires() }))
}

async fn members(State(peers): Agent) -> Result<Json<Vec<Member>>> {
    let all = |view: &View| view.roster().members().map(|known| member(view, known.id)).collect();
    let mut members: Vec<Member> = peers.local.replica.read(all).await?;
    members.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(Json(members))
}

fn member(view: &View, guid: UserId) -> Result<Member> {
    let unknown = || Error::new(ErrorKind::NotFound, format!("this device knows no user {guid}"));
    let known = view.roster().member(guid).ok_or_else(unknown)?;
    let devices = view.roster().devices().filter(|device| device.user == guid && !device.retired);
    let (threshold, guardians) = view.guardians(guid).unzip();
    Ok(Member {
        guid,
        name: known.name.clone(),
        role: known.role,
        removed: known.removed,
        me: guid == view.me(),
        devices: devices.map(|device| device.id).collect(),
        guardians: guardians.unwrap_or_default(),
        threshold,
    })
}

async fn remove(State(peers): Agent, Asked(request): Asked<UserRequest>) -> Result<Json<Member>> {
    let remove = move |editor: &mut Editor| {
        let user = editor.view().roster().find_user(&request.user)?;
        editor.remove_member(user)?;
        member(&editor.view(), user)
    };
    peers.local.replica.edit(remove).await.map(Json)
}

async fn find_device(
    State(peers): Agent,
    Asked(request): Asked<RetireRequest>,
) -> Result<Json<Device>> {
    let id = peers.local.replica.roster().find_device(&request.device)?;
    device(&peers, id)
}

async fn retire(State(peers): Agent, Asked(request): Asked<RetireRequest>) -> Result<Json<Device>> {
    let id = peers.local.replica.roster().find_device(&request.device)?;
    let phrase = request.phrase.map(|typed| Phrase::parse(&typed.0)).transpose()?;
    let retire = move |editor: &mut Editor| Ok(editor.retire_device(id, phrase.as_ref())?);
    peers.local.replica.edit(retire).await?;
    device(&peers, id)
}

fn device(peers: &Peers, id: DeviceId) -> Result<Json<Device>> {
    let found = peers.local.replica.roster().device(id).map(|it| describe_device(peers, it));
    found
        .map(Json)
        .ok_or_else(|| Error::new(ErrorKind::NotFound, format!("this device knows no device {id}")))
}

async fn set_guardians(
    State(peers): Agent,
    Asked(request): Asked<GuardiansRequest>,
) -> Result<Json<Member>> {
    let phrase = Phrase::parse(&request.phrase.0)?;
    let split = move |editor: &mut Editor| {
        let users = request.users.iter().map(|user| editor.view().roster().find_user(user));
        let users = users.collect::<Result<Vec<_>, _>>()?;
        editor.set_guardians(&phrase, request.threshold, &users)?;
        member(&editor.view(), phrase.user())
    };
    peers.local.replica.edit(split).await.map(Json)
}

async fn release(
    State(peers): Agent,
    Asked(request): Asked<ReleaseRequest>,
) -> Result<Json<Released>> {
    let release = move |view: &View| {
        let guid = view.roster().find_user(&request.user)?;
        let share = view.release_share(guid, &request.code)?;
        Ok(Released { guid, name: view.roster().user_name(guid), share })
    };
    peers.local.replica.read(release).await.map(Json)
}
