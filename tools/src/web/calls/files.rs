//! The calls about files, which a login may make too. Each path goes through the volume's scope.

use packmule_agent::api::{
    Entry, Error, ErrorKind, Kind, RawPath, Remove, Select, Stat, Taken, Version,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{conflicts, listing, page, reply};
use crate::{
    volume::{Need, Result, Volume},
    web::{auth::owner_only, zip},
};

/// The most paths in one call.
const MAX_PATHS: usize = 1000;

#[derive(Deserialize)]
#[serde(tag = "call", rename_all = "snake_case")]
pub(super) enum FileCall {
    Ls(Box<listing::Query>),
    Stat(Select),
    Stats {
        paths: Vec<RawPath>,
    },
    /// Whether all of it can be downloaded now.
    Reach(Select),
    /// What an upload of these paths into a folder would meet there.
    Existing {
        folder: RawPath,
        paths: Vec<RawPath>,
    },
    Versions {
        path: RawPath,
        #[serde(default)]
        skip: usize,
    },
    Revert {
        path: RawPath,
        version: String,
    },
    Sides {
        path: RawPath,
    },
    Keep {
        path: RawPath,
        version: String,
    },
    Mkdir {
        path: RawPath,
        acl: Option<String>,
    },
    Mv {
        from: RawPath,
        to: RawPath,
    },
    Rm(Remove),
}

impl FileCall {
    pub(super) async fn answer(self, volume: &Volume) -> Result<Value> {
        let (client, scope) = (volume.client(), volume.scope());
        match self {
            Self::Ls(query) => listing::folder(volume, *query).await,
            Self::Stat(select) => details(volume, select).await,
            Self::Stats { paths } => {
                let mut stats = Vec::new();
                for path in check_count(paths)? {
                    stats.push(
                        stat(volume, path.into()).await.ok().and_then(|it| brief(volume, &it)),
                    );
                }
                reply(stats)
            }
            Self::Reach(select) => {
                let stat = stat(volume, select).await?;
                zip::check_count(stat.files.total() + stat.folders)?;
                let away = stat.fragments.iter().filter(|it| !it.in_reach && !scope.is_login());
                let away = Vec::from_iter(away.map(|holding| &holding.name));
                Ok(json!({ "whole": stat.out_of_reach + stat.unopened == 0, "away": away }))
            }
            Self::Existing { folder, paths } => {
                existing(volume, &folder, check_count(paths)?).await
            }
            Self::Versions { path, skip } => {
                volume.entry(select(&path, None, true)).await?;
                let listing = client.versions(scope.resolve(&path, Need::Read)?).await?;
                let versions = page(listing, skip).await?.into_iter();
                reply(versions.map(|it| describe_version(volume, it)).collect::<Result<Vec<_>>>()?)
            }
            Self::Revert { path, version } => {
                scope.resolve(&path, Need::Write)?;
                let earlier = volume.entry(select(&path, Some(version), false)).await?;
                reply(volume.copy(earlier, &path).await?)
            }
            Self::Sides { path } => conflicts::describe(volume, &path).await,
            Self::Keep { path, version } => reply(conflicts::keep(volume, &path, &version).await?),
            Self::Mkdir { acl: Some(_), .. } | Self::Rm(Remove { purge: true, .. })
                if scope.is_login() =>
            {
                Err(owner_only())
            }
            Self::Mkdir { path, acl } => {
                let inner = scope.resolve(check_name(&path)?, Need::Write)?;
                reply(scope.shown(client.mkdir(inner, acl.as_deref()).await?)?)
            }
            Self::Mv { from, to } => {
                let from = volume.removable(&from).await?;
                let to = scope.resolve(check_name(&to)?, Need::Remove)?;
                let mut moved = client.mv_reporting(&from, &to, Taken::Refuse).await?;
                scope.log(format_args!("moved {from} to {to}"));
                moved.entry = scope.shown(moved.entry)?;
                if scope.is_login() { reply(moved.entry) } else { reply(moved) }
            }
            Self::Rm(mut remove) => {
                remove.path = volume.removable(&remove.path).await?;
                let removed = client.rm(remove).await?;
                scope.log(format_args!("deleted {}", removed.path));
                reply(scope.shown(removed).ok())
            }
        }
    }
}

fn select(path: &RawPath, version: Option<String>, deleted: bool) -> Select {
    let mut select = Select::from(path);
    (select.version, select.deleted) = (version, deleted);
    select
}

fn check_count(paths: Vec<RawPath>) -> Result<Vec<RawPath>> {
    let too_many =
        Error::new(ErrorKind::Invalid, format!("a call names at most {MAX_PATHS} paths"));
    if paths.len() <= MAX_PATHS { Ok(paths) } else { Err(too_many) }
}

fn check_name(path: &RawPath) -> Result<&RawPath> {
    match String::from_utf8_lossy(path.name()).trim() {
        "" => Err(Error::new(ErrorKind::Invalid, "a name needs more than spaces")),
        _ => Ok(path),
    }
}

async fn stat(volume: &Volume, asked: Select) -> Result<Stat> {
    let select = volume.select(select(&asked.path, asked.version, asked.deleted)).await?;
    volume.client().stat(select).await
}

/// The figures of a folder would tell a login of the private files in it.
fn brief(volume: &Volume, stat: &Stat) -> Option<Value> {
    let Entry { kind, size, version, .. } = stat.entry;
    (kind != Kind::Folder || !volume.scope().is_login()).then(|| {
        json!({ "state": stat.state, "size": size, "version": version, "away": stat.out_of_reach > 0 })
    })
}

/// What the sheet about a file shows, and what its buttons would be allowed to do.
async fn details(volume: &Volume, select: Select) -> Result<Value> {
    let (scope, stat) = (volume.scope(), stat(volume, select).await?);
    let mut entry = scope.shown(stat.entry.clone())?;
    let writable = stat.access.writable && scope.resolve(&entry.path, Need::Write).is_ok();
    // What is shelved is no rnode of its own, and the user can always take it out or delete it.
    let is_shelved = stat.entry.path.parent() == "/shelved".into();
    let movable =
        (stat.access.removable || is_shelved) && volume.removable(&entry.path).await.is_ok();
    let brief = brief(volume, &stat);
    entry.size = if brief.is_some() { entry.size } else { 0 };
    let mut value = if scope.is_login() { reply(entry)? } else { reply(&stat)? };
    (value["brief"], value["writable"], value["movable"]) =
        (brief.into(), writable.into(), movable.into());
    Ok(value)
}

/// A login is told which login wrote it, and nothing of the team's users and devices.
pub(super) fn describe_version(volume: &Volume, version: Version) -> Result<Value> {
    if !volume.scope().is_login() {
        return reply(version);
    }
    let Version { version, time_ms, size, login, current, .. } = version;
    Ok(
        json!({ "version": version, "time_ms": time_ms, "size": size, "login": login, "current": current }),
    )
}

/// For each of `paths` under `folder`, what is there now. Each folder among them is listed once.
async fn existing(volume: &Volume, folder: &RawPath, paths: Vec<RawPath>) -> Result<Value> {
    volume.scope().resolve(folder, Need::Write)?;
    let folder = volume.entry(folder).await?.path;
    let mut found =
        std::collections::BTreeMap::from_iter(paths.iter().map(|it| (folder.join(it), None)));
    for parent in std::collections::BTreeSet::from_iter(found.keys().map(RawPath::parent)) {
        let mut entries = match volume.list(&parent).await {
            Err(error) if matches!(error.kind, ErrorKind::NotFound | ErrorKind::NotAFolder) => {
                continue;
            }
            entries => entries?,
        };
        while let Some(entry) = entries.next().await? {
            if let Some(place) = found.get_mut(&entry.path) {
                *place = Some(entry);
            }
        }
    }
    reply(Vec::from_iter(paths.iter().map(|path| found.get(&folder.join(path)))))
}
