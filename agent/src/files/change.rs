//! Changes to the tree that bring no new content.

use std::{ops::ControlFlow, time::Duration};

use packmule_directory::{Editor, Item, View, When, wall_clock};

use super::{Found, Login, access, find};
use crate::api::{
    Attributes, Entry, Error, ErrorKind, Kept, Moved, RawPath, Remove, Result, Taken, Undeleted,
};

/// How long `status` tells of a delete that gave way. News can take weeks to arrive.
const KEPT_FOR: Duration = Duration::from_secs(30 * 86_400);
const MAX_KEPT: usize = 100;

/// `path` from `/` down, with `.` and `..` worked out.
pub(crate) fn absolute(view: &View, path: &RawPath) -> Result<RawPath> {
    let names = view.absolute(path.as_bytes())?;
    Ok(names.iter().fold("/".into(), |path: RawPath, name| path.join(name)))
}

pub(crate) fn mkdir(editor: &mut Editor, path: &RawPath, acl: Option<&str>) -> Result<Entry> {
    // An ACL, even `INHERIT`, is the user's choice of readers.
    if acl.is_some() {
        return mkdir_accepting(editor, path, acl);
    }
    check_destination(&editor.view(), path)?;
    let folder = editor.make_folders(path.as_bytes())?;
    Ok(Found::new(&editor.view(), folder)?.entry())
}

/// As [`mkdir`], for a user who accepts the readers of this folder, though of none above it.
pub(crate) fn mkdir_accepting(
    editor: &mut Editor,
    path: &RawPath,
    acl: Option<&str>,
) -> Result<Entry> {
    let (path, grants) = (absolute(&editor.view(), path)?, access::parse(&editor.view(), acl)?);
    check_destination(&editor.view(), &path.parent())?;
    let mut folder = editor.make_folders(path.parent().as_bytes())?;
    if !path.name().is_empty() {
        folder = editor.make_folder(&folder, path.name(), grants.as_ref())?;
    } else if grants.is_some() {
        editor.set_acl(&folder, grants.as_ref())?;
    }
    if check_destination(&editor.view(), &path).is_err() {
        editor.accept_folder(&folder)?;
    }
    Ok(Found::new(&editor.view(), folder)?.entry())
}

/// Refuses a write at `path` if someone else has made that path mean something more open.
pub(crate) fn check_destination(view: &View, path: &RawPath) -> Result<()> {
    Ok(view.check_destination(&view.destination(path.as_bytes())?)?)
}

pub(crate) fn mv_reporting(
    editor: &mut Editor,
    from: &RawPath,
    to: &RawPath,
    taken: Taken,
) -> Result<Moved> {
    let source = find(&editor.view(), &from.into())?.item;
    let before = editor.view().acl(&source)?.0;
    let entry = mv(editor, from, to, taken)?;
    let view = editor.view();
    // What replaces a file, or leaves a conflict, is a copy with no history.
    let moved = view.resolve(entry.path.as_bytes(), When::Now)?;
    let history = match moved.nodes().iter().any(|node| source.nodes().contains(node)) {
        true => access::history_gained(&view, &moved, &before)?,
        false => Default::default(),
    };
    Ok(Moved { entry, history })
}

pub(crate) fn mv(editor: &mut Editor, from: &RawPath, to: &RawPath, taken: Taken) -> Result<Entry> {
    let view = editor.view();
    let (from, to) = (find(&view, &from.into())?, absolute(&view, to)?);
    if from.path() == to {
        return Ok(from.entry());
    }
    let folder = view.resolve(to.parent().as_bytes(), When::Now)?;
    let other =
        if to.name().is_empty() { Some(folder.clone()) } else { view.child(&folder, to.name())? };
    // A plain rename changes no readers.
    if from.path().parent() != to.parent() || other.is_some() && taken == Taken::Replace {
        check_destination(&view, &to)?;
    }
    match other.map(|other| (other.is_folder(), from.item.is_folder(), other)) {
        None => editor.rename_row(&from.item, &folder, to.name())?,
        Some(_) if taken == Taken::Refuse => {
            return Err(Error::new(
                ErrorKind::Exists,
                format!("{to} already exists; --force replaces it"),
            ));
        }
        // An editor saves this way, and the file's history and ACL should go on.
        Some((false, false, other)) => {
            let content = from.description.clone()?.content(from.slots().to_vec());
            let same_rnode = other.nodes() == from.item.nodes();
            editor.write(&folder, to.name(), content, None)?;
            // One side of a conflict that takes the file's name has superseded itself.
            if !same_rnode {
                editor.remove(&from.item, false)?;
            }
        }
        Some((true, true, other)) => {
            check_empty(&view, &other, false, "it cannot be replaced")?;
            editor.remove(&other, false)?;
            editor.rename(&from.item, &folder, to.name())?;
        }
        Some((true, false, _)) => {
            return Err(Error::new(ErrorKind::IsAFolder, format!("{to} is a folder")));
        }
        Some((false, true, _)) => {
            return Err(Error::new(ErrorKind::NotAFolder, format!("{to} is not a folder")));
        }
    }
    Ok(find(&editor.view(), &to.into())?.entry())
}

pub(crate) fn rm(editor: &mut Editor, remove: &Remove) -> Result<Entry> {
    let (view, when) = (editor.view(), if remove.purge { When::WithDeleted } else { When::Now });
    let found = Found::new(&view, view.resolve(remove.path.as_bytes(), when)?)?;
    if found.item.is_folder() && !remove.recursive {
        check_empty(&view, &found.item, remove.purge, "with -r, all that is in it goes too")?;
    }
    editor.remove(&found.item, remove.purge)?;
    // The name may have passed to another row of a conflict.
    let path = row_of(&editor.view(), &found, When::WithDeleted)?.unwrap_or_else(|| found.path());
    Ok(Entry { deleted: true, path, ..found.entry() })
}

/// The path of the row that now shows what `found` did, in the same folder.
fn row_of(view: &View, found: &Found, when: When) -> Result<Option<RawPath>> {
    let folder = view.resolve(found.path().parent().as_bytes(), when).ok();
    let Some((folder, node)) = folder.zip(found.item.nodes().first()) else { return Ok(None) };
    let wanted = found.version.as_ref().map(|version| version.id);
    for row in view.rows_of(&folder, *node)? {
        if row.is_folder() || view.version(&row)?.map(|version| version.id) == wanted {
            return Ok(Some(row.path().into()));
        }
    }
    Ok(None)
}

/// With `deleted`, what was deleted in it counts too.
fn check_empty(view: &View, folder: &Item, deleted: bool, so: &str) -> Result<()> {
    let refusal =
        |is: &str| Error::new(ErrorKind::NotEmpty, format!("{} {is}; {so}", folder.shown()));
    view.each(folder, |_| Err::<ControlFlow<()>, _>(refusal("is not empty")))?;
    match view.has_children(folder, deleted)? {
        true => Err(refusal("holds files or folders that you cannot see")),
        false => Ok(()),
    }
}

pub(crate) fn undelete(
    editor: &mut Editor,
    path: &RawPath,
    since: Option<i64>,
) -> Result<Undeleted> {
    let view = editor.view();
    let found = Found::new(&view, view.resolve(path.as_bytes(), When::WithDeleted)?)?;
    let restored = editor.restore_since(&found.item, since)?;
    if restored == 0 {
        return Err(Error::failed(format!(
            "there is nothing for you to undelete at {}; see `packmule ls --deleted` and `packmule versions`",
            found.path()
        )));
    }
    let view = editor.view();
    let path = row_of(&view, &found, When::Now)?.unwrap_or_else(|| found.path());
    Ok(Undeleted { path, restored, private: view.deleted_out_of_sight(&found.item)? })
}

/// What the user deleted or purged lately, and stayed because someone changed it meanwhile.
pub(crate) fn kept(view: &View) -> Result<Vec<Kept>> {
    let now = wall_clock();
    let period = now.saturating_sub(KEPT_FOR.as_millis() as i64)..=now;
    let describe = |kept: packmule_directory::Kept| Kept {
        path: kept.item.path().into(),
        by: view.roster().user_name(kept.by),
    };
    Ok(view.kept(period, MAX_KEPT)?.into_iter().map(describe).collect())
}

pub(crate) fn set_attributes(
    editor: &mut Editor,
    path: &RawPath,
    attributes: Attributes,
    login: Option<&str>,
) -> Result<Entry> {
    let mut found = find(&editor.view(), &path.into())?;
    let login = login.map(|name| Login::new(editor.view().device(), name)).transpose()?;
    found.description = found.description.map(|old| old.by(login.as_ref()));
    apply(editor, &found, attributes)?;
    Ok(find(&editor.view(), &path.into())?.entry())
}

/// Writes a version with the content of `found`, unless it has these attributes already.
pub(super) fn apply(editor: &mut Editor, found: &Found, attributes: Attributes) -> Result<()> {
    let old = found.description.as_ref().map_err(Clone::clone)?;
    let new = old.clone().with(attributes);
    if new.attributes() == old.attributes() {
        return Ok(());
    }
    // A version supersedes both sides of a conflict, and a chmod is no choice between them.
    if found.item.is_conflict() && !found.item.is_folder() {
        let path = found.path();
        return Err(Error::failed(format!(
            "{path} is in conflict; first store the version to keep"
        )));
    }
    Ok(editor.update(&found.item, new.content(found.slots().to_vec()))?)
}
