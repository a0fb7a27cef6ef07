//! What the page may ask of the agent. Lists are cut to what a page can show.

use std::collections::BTreeMap;

use axum::{
    Extension, Json,
    body::Bytes,
    extract::State,
    response::{IntoResponse, Response},
};
use packmule_agent::{
    Client,
    api::{
        BundleFilter, Error, ErrorKind, Invite, Kind, NewWatch, RawPath, Remove, Select, Share,
        Taken,
    },
    client::Listing,
};
use qrcode::{Color, EcLevel, QrCode};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{Local, parcels};
use crate::volume::{Result, Volume};

const MAX_ENTRIES: usize = 1000;
const MAX_ROWS: usize = 100;

#[derive(Deserialize)]
#[serde(tag = "call", rename_all = "snake_case")]
enum Call {
    Status,
    Devices,
    Members,
    Invite(Invite),
    Invitations,
    Revoke { id: String },
    Confirm { user: String },
    Bundles,
    Ls { path: RawPath, filter: String, deleted: bool, limit: usize },
    Stat { path: RawPath },
    Stats { paths: Vec<RawPath> },
    Versions { path: RawPath },
    Revert { path: RawPath, version: String },
    Mkdir { path: RawPath },
    Mv { from: RawPath, to: RawPath },
    Rm(Remove),
    Undelete { path: RawPath },
    Setfacl { path: RawPath, acl: String },
    Share(Share),
    Inbox,
    Sent,
    RetryParcel { id: String },
    Watches,
    Watch { dir: RawPath, path: Option<RawPath>, two_way: Option<bool> },
    Unwatch { dir: RawPath },
}

pub(super) async fn answer(
    State(client): State<Client>,
    Extension(Local(local)): Extension<Local>,
    body: Bytes,
) -> Result<Response> {
    Ok(match parse(&body)? {
        Call::Status => reply(client.status().await?),
        Call::Devices => reply(client.devices().await?),
        Call::Members => reply(client.members().await?),
        Call::Invite(invite) => reply(invitation(&client, &invite).await?),
        Call::Invitations => reply(client.invitations().await?),
        Call::Revoke { id } => reply(client.revoke_invitation(&id).await?),
        Call::Confirm { user } => reply(client.confirm_member(&user).await?),
        Call::Bundles => {
            let totals = client.bundle_totals(&BundleFilter::default()).await?;
            reply(json!({ "totals": totals, "first": first(client.bundles().await?).await? }))
        }
        Call::Ls { path, filter, deleted, limit } => {
            let mut select = Select::from(path);
            select.deleted = deleted;
            reply(folder(&client, select, &filter, limit.min(MAX_ENTRIES)).await?)
        }
        Call::Stat { path } => reply(client.stat(path).await?),
        Call::Stats { paths } => {
            let mut stats = Vec::new();
            for path in paths.into_iter().take(MAX_ENTRIES) {
                let brief = |stat: packmule_agent::api::Stat| json!({ "state": stat.state, "size": stat.entry.size, "version": stat.entry.version });
                stats.push(client.stat(path).await.ok().map(brief));
            }
            reply(stats)
        }
        Call::Versions { path } => reply(first(client.versions(path).await?).await?),
        Call::Revert { path, version } => {
            let (volume, mut select) = (Volume::new(client), Select::from(&path));
            select.version = Some(version);
            volume.copy(volume.entry(select).await?, &path).await.map(reply)?
        }
        Call::Mkdir { path } => reply(client.mkdir(path, None).await?),
        Call::Mv { from, to } => reply(client.mv_reporting(from, to, Taken::Refuse).await?),
        Call::Rm(remove) => reply(client.rm(remove).await?),
        Call::Undelete { path } => reply(client.undelete(path).await?),
        Call::Setfacl { path, acl } => reply(client.setfacl(path, &acl).await?),
        Call::Share(share) => reply(client.share(&share).await?),
        Call::Inbox => reply(parcels::inbox(&client).await?),
        Call::Sent => reply(Vec::from_iter(client.sent().await?.into_iter().take(MAX_ROWS))),
        Call::RetryParcel { id } => reply(client.retry_parcel(&id, None).await?),
        Call::Watches => reply(json!({ "all": client.watches().await?, "editable": local })),
        // The password opens the tree, and not the rest of this machine's disk.
        Call::Watch { .. } | Call::Unwatch { .. } if !local => {
            return Err(Error::new(
                ErrorKind::Denied,
                "watches can be changed only on the device itself",
            ));
        }
        Call::Watch { dir, path, two_way } => {
            let in_home = dir.below(&"~".into()).zip(std::env::home_dir());
            let mut watch = NewWatch::from(
                in_home.map_or(dir, |(rest, home)| RawPath::from(home.as_path()).join(rest)),
            );
            (watch.path, watch.two_way) = (path, two_way.unwrap_or_default());
            reply(client.watch(watch).await?)
        }
        Call::Unwatch { dir } => reply(client.unwatch(dir).await?),
    })
}

pub(super) fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(|error| {
        Error::new(ErrorKind::Invalid, format!("the call is malformed ({error}); reload the page"))
    })
}

fn reply(value: impl Serialize) -> Response {
    Json(value).into_response()
}

async fn first<T: DeserializeOwned>(mut listing: Listing<T>) -> Result<Vec<T>> {
    let mut items = Vec::new();
    while items.len() < MAX_ROWS
        && let Some(item) = listing.next().await?
    {
        items.push(item);
    }
    Ok(items)
}

/// The first entries whose names hold `filter`: folders before files, and by name in either case.
async fn folder(client: &Client, select: Select, filter: &str, limit: usize) -> Result<Value> {
    let (access, filter) = (client.getfacl(&select.path).await?, filter.trim().to_lowercase());
    let (mut listing, mut entries, mut total) = (client.ls(select).await?, BTreeMap::new(), 0u64);
    let unopened = loop {
        let entry = match listing.next().await {
            Ok(Some(entry)) => entry,
            Ok(None) => break false,
            Err(error) if error.kind == ErrorKind::NotYet => break true,
            Err(error) => return Err(error),
        };
        let name = String::from_utf8_lossy(entry.path.name()).to_lowercase();
        if name.contains(&filter) {
            total += 1;
            entries.insert((entry.kind != Kind::Folder, name, total), entry);
        }
        if entries.len() > limit {
            entries.pop_last();
        }
    };
    let entries = Vec::from_iter(entries.values());
    Ok(json!({ "access": access, "entries": entries, "total": total, "unopened": unopened }))
}

/// An invitation with its QR code, as a row after row of ones and zeros.
async fn invitation(client: &Client, invite: &Invite) -> Result<Value> {
    let invitation = client.invite(invite).await?;
    let code = QrCode::with_error_correction_level(invitation.token.to_uppercase(), EcLevel::L)
        .map_err(|error| {
            Error::new(ErrorKind::Failed, format!("cannot draw the QR code: {error}"))
        })?;
    let dots = code.to_colors().into_iter().map(|dot| if dot == Color::Dark { '1' } else { '0' });
    let mut value = json!(invitation);
    (value["width"], value["dots"]) = (code.width().into(), String::from_iter(dots).into());
    Ok(value)
}
