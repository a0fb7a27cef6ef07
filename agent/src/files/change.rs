//! Changes to the tree that bring no new content.

use std::ops::ControlFlow;

use packmule_directory::{Editor, Item, View, When};

use super::{Found, access, find};
use crate::api::{Attributes, Entry, Error, ErrorKind, RawPath, Remove, Result, Taken, Undeleted};

/// `path` from `/` down, with `.` and `..` worked out.
pub(crate) fn absolute(view: &View, path: &RawPath) -> Result<RawPath> {
    let names = view.absolute(path.as_bytes())?;
    Ok(names.iter().fold("/".into(), |path: RawPath, name| path.join(name)))
}

pub(crate) fn mkdir(editor: &mut Editor, path: &RawPath, acl: Option<&str>) -> Result<Entry> {
    let (path, grants) = (absolute(&editor.view(), path)?, access::parse(&editor.view(), acl)?);
    let mut folder = editor.make_folders(path.parent().as_bytes())?;
    if !path.name().is_empty() {
        folder = editor.make_folder(&folder, path.name(), grants.as_ref())?;
    } else if grants.is_some() {
        editor.set_acl(&folder, grants.as_ref())?;
    }
    Ok(Found::new(&editor.view(), folder)?.entry())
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
    match other.map(|other| (other.is_folder(), from.item.is_folder(), other)) {
        None => editor.rename(&from.item, &folder, to.name())?,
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
            check_empty(&view, &other, "it cannot be replaced")?;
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
        check_empty(&view, &found.item, "with -r, all that is in it goes too")?;
    }
    editor.remove(&found.item, remove.purge)?;
    Ok(Entry { deleted: true, ..found.entry() })
}

fn check_empty(view: &View, folder: &Item, so: &str) -> Result<()> {
    view.each(folder, |_| {
        Err::<ControlFlow<()>, _>(Error::new(
            ErrorKind::NotEmpty,
            format!("{} is not empty; {so}", folder.shown()),
        ))
    })
}

pub(crate) fn undelete(editor: &mut Editor, path: &RawPath) -> Result<Undeleted> {
    let item = editor.view().resolve(path.as_bytes(), When::WithDeleted)?;
    match editor.restore(&item)? {
        0 => Err(Error::failed(format!(
            "there is nothing to undelete at {}; see `packmule ls --deleted` and `packmule versions`",
            item.shown()
        ))),
        restored => Ok(Undeleted { path: item.path().into(), restored }),
    }
}

pub(crate) fn set_attributes(
    editor: &mut Editor,
    path: &RawPath,
    attributes: Attributes,
) -> Result<Entry> {
    let found = find(&editor.view(), &path.into())?;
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
