//! The sides of a conflict, and choosing one. Concurrent versions of one file and different files of
//! one name are both listed as rows with a suffix, so both are handled as rows.

use packmule_agent::{
    Client,
    api::{Condition, Entry, Error, ErrorKind, Find, Kind, RawPath},
};
use serde_json::{Value, json};

use super::{MAX_ROWS, files::describe_version, reply};
use crate::volume::{Need, Result, Volume};

const SUFFIX: &[u8] = b".conflict-";

/// The first conflicts in the whole tree, each by the path that its sides compete for.
pub(super) async fn all(client: &Client) -> Result<Vec<RawPath>> {
    let mut find = Find::default();
    (find.path, find.state) = ("/".into(), Some(Condition::Conflict));
    let (mut matches, mut paths) = (client.find(&find).await?, Vec::new());
    while paths.len() < MAX_ROWS {
        match matches.next().await {
            Ok(Some(found)) => {
                let path = plain_path(&found.entry);
                paths.extend((!paths.contains(&path)).then_some(path));
            }
            Err(error) if error.kind != ErrorKind::NotYet => return Err(error),
            _ => break,
        }
    }
    Ok(paths)
}

/// The path of a row without the suffix that a conflict has given it.
fn plain_path(entry: &Entry) -> RawPath {
    let name = entry.path.name();
    let at = name.windows(SUFFIX.len()).rposition(|part| part == SUFFIX).filter(|_| entry.conflict);
    let Some(at) = at else { return entry.path.clone() };
    let rest = &name[at + SUFFIX.len()..];
    let extension = rest.iter().position(|byte| *byte == b'.').map_or(&[][..], |dot| &rest[dot..]);
    entry.path.parent().join([&name[..at], extension].concat())
}

/// The rows that compete for the path `plain`.
async fn sides(volume: &Volume, plain: &RawPath) -> Result<Vec<Entry>> {
    let (mut entries, mut sides) = (volume.list(&plain.parent()).await?, Vec::new());
    while let Some(entry) = entries.next().await? {
        if plain_path(&entry) == *plain && sides.len() < MAX_ROWS {
            sides.push(entry);
        }
    }
    sides.sort_by_key(|side| side.path != *plain);
    Ok(sides)
}

/// The sides of the conflict that the row `path` is in, each with who wrote it and when.
pub(super) async fn describe(volume: &Volume, path: &RawPath) -> Result<Value> {
    let mut described = Vec::new();
    for side in sides(volume, &plain_path(&volume.entry(path).await?)).await? {
        let mut written = None;
        if side.kind != Kind::Folder {
            let path = volume.scope().resolve(&side.path, Need::Read)?;
            let mut versions = volume.client().versions(path).await?;
            while written.is_none()
                && let Some(version) = versions.next().await?
            {
                written = Some(version).filter(|it| Some(it.version) == side.version);
            }
        }
        let written = written.map(|version| describe_version(volume, version)).transpose()?;
        let writable = volume.check_writable(&side.path).await.is_ok();
        described.push(json!({ "entry": side, "written": written, "writable": writable }));
    }
    reply(described)
}

/// Deletes every side but the one with `version`, which then has the plain name. They stay in the history.
pub(super) async fn keep(volume: &Volume, path: &RawPath, version: &str) -> Result<RawPath> {
    volume.scope().resolve(path, Need::Remove)?;
    let plain = plain_path(&volume.entry(path).await?);
    let is_kept = |side: &Entry| side.version.is_some_and(|id| id.to_string() == version);
    // The rows change their names as others go, so they are listed again for each.
    for _ in 0..MAX_ROWS {
        let sides = sides(volume, &plain).await?;
        if !sides.iter().any(is_kept) {
            break;
        } else if sides.iter().any(|side| side.kind == Kind::Folder) {
            return Err(Error::new(
                ErrorKind::IsAFolder,
                "a folder has this name too; rename one of them",
            ));
        }
        let Some(other) = sides.iter().find(|side| !is_kept(side)) else { return Ok(plain) };
        let removed =
            volume.client().rm(volume.scope().resolve(&other.path, Need::Remove)?).await?;
        volume.scope().log(format_args!("deleted {}", removed.path));
    }
    Err(Error::new(ErrorKind::NotFound, "that version has changed meanwhile; look again"))
}
