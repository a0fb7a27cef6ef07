//! The routes for invitations, members, retiring devices, and guardians.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    routing::{get, post},
};
use packmule_bundle::Phrase;
use packmule_directory::{Editor, Roster, View, wall_clock};

use super::{Asked, status::describe_device};
use crate::{
    api::{
        Device, DeviceId, Error, ErrorKind, GuardiansRequest, Invitation, Invite, JoinRequest,
        Member, Membership, OpenInvitation, ReleaseRequest, Released, Result, RetireRequest,
        RevokeRequest, Role, RoleRequest, UserId, UserRequest,
    },
    peers::Peers,
    setup,
};

type Agent = State<Arc<Peers>>;

pub(crate) fn routes(peers: Arc<Peers>) -> Router {
    Router::new()
        .route("/v1/invite", post(invite))
        .route("/v1/invitations", get(invitations))
        .route("/v1/invitations/revoke", post(revoke))
        .route("/v1/join", post(join_again))
        .route("/v1/membership", get(membership))
        .route("/v1/members", get(members))
        .route("/v1/members/role", post(set_role))
        .route("/v1/members/confirm", post(confirm))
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
    let id = Some(token.id().short());
    Ok(Json(Invitation { id, token: token.to_string(), role, uses, expires_ms: token.expires() }))
}

async fn invitations(State(peers): Agent) -> Json<Vec<OpenInvitation>> {
    let roster = peers.local.replica.roster();
    Json(roster.open_invitations(wall_clock()).iter().map(|it| invitation(&roster, it)).collect())
}

fn invitation(roster: &Roster, open: &packmule_directory::OpenInvitation) -> OpenInvitation {
    OpenInvitation {
        id: open.id.short(),
        role: open.role,
        uses_left: open.uses_left,
        expires_ms: open.expires,
        by: open.by,
        by_name: roster.user_name(open.by),
    }
}

async fn revoke(
    State(peers): Agent,
    Asked(request): Asked<RevokeRequest>,
) -> Result<Json<OpenInvitation>> {
    let revoke = move |editor: &mut Editor| {
        let revoked = editor.revoke_invitation(&request.id)?;
        Ok(invitation(editor.view().roster(), &revoked))
    };
    peers.local.replica.edit(revoke).await.map(Json)
}

async fn join_again(
    State(peers): Agent,
    Asked(request): Asked<JoinRequest>,
) -> Result<Json<Device>> {
    let (token, home) = (setup::read_token(&request.token.0)?, peers.local.home.clone());
    peers.local.replica.edit(move |editor| setup::apply_again(editor, home.path(), &token)).await?;
    device(&peers, peers.local.device)
}

async fn membership(State(peers): Agent) -> Result<Json<Membership>> {
    peers.local.replica.read(describe_membership).await.map(Json)
}

pub(super) fn describe_membership(view: &View) -> Result<Membership> {
    let (roster, me) = (view.roster(), view.me());
    if let Some(why) = roster.why_out() {
        return Ok(Membership { out: Some(why.into()), warnings: Vec::new() });
    }
    let is_admin = roster.member(me).is_some_and(|member| member.role == Role::Admin);
    let mut warnings = Vec::new();
    for member in roster.members().filter(|it| it.unconfirmed && (is_admin || it.id == me)) {
        let (name, guid) = (&member.name, member.id.short());
        let next = match member.id == me {
            true => "Ask an admin to run",
            false => "If you know them, run",
        };
        let until = match roster.is_held_back(member.id) {
            true => " Until then they cannot read new files that are open to the whole team.",
            false => "",
        };
        let otherwise = if is_admin { " If not, remove them." } else { "" };
        warnings.push(format!(
            "{name} joined through a device, admin or invitation that is no longer in the team. {next} `packmule members confirm {guid}`.{otherwise}{until}"
        ));
    }
    for device in roster.devices().filter(|it| it.user == me && it.holds_current_key) {
        warnings.push(format!(
            "The retired device {} may still have your key. Run `packmule devices retire {}` with your recovery phrase.",
            device.name,
            device.id.short()
        ));
    }
    if view.check_unlocked().is_err() {
        // It cannot tell which keys it has.
        return Ok(Membership { out: None, warnings });
    }
    if let Some(device) = view.user_key_lost_with() {
        warnings.push(format!(
            "Some files may not open here, because only the retired device {} had their key. Run `packmule devices retire {}` with your recovery phrase.",
            roster.device_name(device),
            device.short()
        ));
    } else if view.lacks_user_key() {
        warnings.push(
            "This device lacks your newest key, so it cannot open newer files. Bring it near another of your devices, or run `packmule recover` with another home folder.".into(),
        );
    } else if !roster.is_held_back(me) && view.awaits_team_keys()? {
        warnings.push(
            "Some names in / cannot be opened yet. Their keys come once a member's device has heard that you joined.".into(),
        );
    }
    Ok(Membership { out: None, warnings })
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
        unconfirmed: known.unconfirmed,
        founder: view.roster().team() == Some(packmule_bundle::TeamId::founded_by(guid)),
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

async fn set_role(State(peers): Agent, Asked(request): Asked<RoleRequest>) -> Result<Json<Member>> {
    let set = move |editor: &mut Editor| {
        let user = editor.view().roster().find_user(&request.user)?;
        editor.set_role(user, request.role)?;
        member(&editor.view(), user)
    };
    peers.local.replica.edit(set).await.map(Json)
}

async fn confirm(State(peers): Agent, Asked(request): Asked<UserRequest>) -> Result<Json<Member>> {
    let confirm = move |editor: &mut Editor| {
        let user = editor.view().roster().find_user(&request.user)?;
        editor.confirm_member(user)?;
        member(&editor.view(), user)
    };
    peers.local.replica.edit(confirm).await.map(Json)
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
