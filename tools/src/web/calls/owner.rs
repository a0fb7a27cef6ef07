//! The calls that only the device's own user may make.

use std::time::Duration;

use packmule_agent::{
    Client,
    api::{BundleFilter, Error, ErrorKind, Invite, LinkSettings, NewWatch, RawPath, Role, Share},
};
use qrcode::{Color, EcLevel, QrCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    MAX_ROWS, conflicts, page, reply,
    setup::{Setup, in_home},
};
use crate::{
    login::{self, Login, NewLogin},
    volume::Result,
    web::{Entrance, parcels},
};

#[derive(Deserialize)]
#[serde(tag = "call", rename_all = "snake_case")]
pub(super) enum OwnerCall {
    Setup(Setup),
    Status,
    Devices,
    Retire {
        device: String,
        phrase: Option<String>,
    },
    Members,
    Confirm {
        user: String,
    },
    SetRole {
        user: String,
        role: Role,
    },
    RemoveMember {
        user: String,
    },
    Invite(Invite),
    Invitations,
    Revoke {
        id: String,
    },
    Logins,
    AddLogin(NewLogin),
    RemoveLogin {
        name: String,
    },
    Qr {
        text: String,
    },
    HasPassphrase,
    SetPassphrase {
        passphrase: Option<String>,
    },
    Lock,
    Unlock {
        passphrase: String,
    },
    Bundles,
    SetLink {
        name: String,
        settings: Value,
    },
    PauseLink {
        name: String,
        paused: bool,
    },
    RemoveLink {
        name: String,
    },
    Undelete {
        path: RawPath,
    },
    Setfacl {
        path: RawPath,
        acl: String,
    },
    Share(Share),
    Conflicts,
    Log {
        path: RawPath,
        #[serde(default)]
        skip: usize,
    },
    Du {
        path: RawPath,
    },
    Retention {
        path: RawPath,
        keep: Option<String>,
    },
    Pins,
    Pin {
        path: RawPath,
    },
    Unpin {
        path: RawPath,
    },
    Track {
        what: RawPath,
    },
    Jobs,
    Job {
        id: String,
    },
    CancelJob {
        id: String,
    },
    Inbox,
    ParcelFiles {
        id: String,
    },
    Sent {
        #[serde(default)]
        skip: usize,
    },
    RetryParcel {
        id: String,
    },
    DropParcel {
        id: String,
    },
    Watches,
    Watch {
        dir: RawPath,
        path: Option<RawPath>,
        two_way: Option<bool>,
        acl: Option<String>,
    },
    Unwatch {
        dir: RawPath,
    },
}

impl OwnerCall {
    /// `is_local` says that the caller is on this machine.
    pub(super) async fn answer(self, client: &Client, is_local: bool) -> Result<Value> {
        match self {
            Self::Setup(setup) => setup.run(client).await,
            Self::Status => reply(client.status().await?),
            Self::Devices => reply(client.devices().await?),
            Self::Retire { device, phrase } => {
                reply(client.retire_device(&device, phrase.as_deref()).await?)
            }
            Self::Members => reply(client.members().await?),
            Self::Confirm { user } => reply(client.confirm_member(&user).await?),
            Self::SetRole { user, role } => reply(client.set_role(&user, role).await?),
            Self::RemoveMember { user } => reply(client.remove_member(&user).await?),
            Self::Invite(invite) => {
                let invitation = client.invite(&invite).await?;
                let (mut code, mut value) =
                    (qr_code(&invitation.token.to_uppercase())?, json!(invitation));
                (value["width"], value["dots"]) = (code["width"].take(), code["dots"].take());
                Ok(value)
            }
            Self::Invitations => reply(client.invitations().await?),
            Self::Revoke { id } => reply(client.revoke_invitation(&id).await?),
            Self::Logins => describe_logins(client, login::list(client.home()).await?).await,
            Self::AddLogin(new) => {
                describe_logins(client, vec![login::add(client, new).await?]).await
            }
            Self::RemoveLogin { name } => reply(login::remove(client.home(), name).await?.name),
            Self::Qr { text } => qr_code(&text),
            Self::HasPassphrase => {
                reply(in_home(client, packmule_agent::setup::has_passphrase).await?)
            }
            Self::SetPassphrase { passphrase: Some(new) } => {
                reply(client.set_passphrase(&new).await?)
            }
            Self::SetPassphrase { passphrase: None } => reply(client.remove_passphrase().await?),
            Self::Lock => reply(client.lock().await?),
            Self::Unlock { passphrase } => reply(client.unlock(&passphrase).await?),
            Self::Bundles => {
                let totals = client.bundle_totals(&BundleFilter::default()).await?;
                Ok(json!({ "totals": totals, "first": page(client.bundles().await?, 0).await? }))
            }
            Self::SetLink { name, settings } => {
                // A person typed these, and is to hear what is wrong with them.
                let settings = LinkSettings::deserialize(settings)
                    .map_err(|error| Error::new(ErrorKind::Invalid, error.to_string()))?;
                reply(client.set_link(&name, &settings).await?)
            }
            Self::PauseLink { name, paused: true } => reply(client.pause_link(&name).await?),
            Self::PauseLink { name, paused: false } => reply(client.resume_link(&name).await?),
            Self::RemoveLink { name } => reply(client.remove_link(&name).await?),
            Self::Undelete { path } => reply(client.undelete(path).await?),
            Self::Setfacl { path, acl } => reply(client.setfacl(path, &acl).await?),
            Self::Share(share) => reply(client.share(&share).await?),
            Self::Conflicts => reply(conflicts::all(client).await?),
            Self::Log { path, skip } => reply(page(client.log(path, None).await?, skip).await?),
            Self::Du { path } => reply(client.disk_use(path).await?),
            Self::Retention { path, keep } => reply(client.retention(path, keep.as_deref()).await?),
            Self::Pins => reply(client.pins().await?),
            Self::Pin { path } => reply(client.pin(path, Duration::ZERO).await?),
            Self::Unpin { path } => reply(client.unpin(path).await?),
            Self::Track { what } => reply(client.track(what).await?),
            Self::Jobs => {
                let mut jobs = client.jobs().await?;
                jobs.sort_by_key(|job| std::cmp::Reverse(job.time_ms));
                Ok(json!({ "total": jobs.len(), "newest": jobs[..jobs.len().min(MAX_ROWS)] }))
            }
            Self::Job { id } => {
                let mut job = client.job(&id, Duration::ZERO).await?;
                job.runs.sort_by_key(|run| run.error.is_none());
                job.runs.truncate(MAX_ROWS);
                reply(job)
            }
            Self::CancelJob { id } => reply(client.cancel_job(&id).await?.state),
            Self::Inbox => parcels::inbox(client).await,
            Self::ParcelFiles { id } => parcels::contents(client, &id).await,
            Self::Sent { skip } => {
                reply(Vec::from_iter(client.sent().await?.into_iter().skip(skip).take(MAX_ROWS)))
            }
            Self::RetryParcel { id } => reply(client.retry_parcel(&id, None).await?),
            Self::DropParcel { id } => reply(client.drop_parcel(&id).await?),
            Self::Watches => Ok(json!({ "all": client.watches().await?, "editable": is_local })),
            // The password opens the tree, and not the rest of this machine's disk.
            Self::Watch { .. } | Self::Unwatch { .. } if !is_local => Err(Error::new(
                ErrorKind::Denied,
                "watches can be changed only on the device itself",
            )),
            Self::Watch { dir, path, two_way, acl } => {
                let in_home = dir.below(&"~".into()).zip(std::env::home_dir());
                let mut watch = NewWatch::from(
                    in_home.map_or(dir, |(rest, home)| RawPath::from(home.as_path()).join(rest)),
                );
                (watch.path, watch.two_way, watch.acl) = (path, two_way.unwrap_or_default(), acl);
                reply(client.watch(watch).await?)
            }
            Self::Unwatch { dir } => reply(client.unwatch(dir).await?),
        }
    }
}

async fn describe_logins(client: &Client, logins: Vec<Login>) -> Result<Value> {
    let find = |home: &_| {
        Entrance::find(home).map_err(|error| Error::new(ErrorKind::Failed, error.to_string()))
    };
    let entrance = in_home(client, find).await?;
    let all = Vec::from_iter(logins.iter().map(|login| login.describe(&entrance)));
    Ok(json!({ "all": all, "open_to_others": entrance.open_to_others }))
}

/// As row after row of ones and zeros.
fn qr_code(text: &str) -> Result<Value> {
    let code = QrCode::with_error_correction_level(text, EcLevel::L).map_err(|error| {
        Error::new(ErrorKind::Invalid, format!("cannot draw the QR code: {error}"))
    })?;
    let dots = code.to_colors().into_iter().map(|dot| if dot == Color::Dark { '1' } else { '0' });
    Ok(json!({ "width": code.width(), "dots": String::from_iter(dots) }))
}
