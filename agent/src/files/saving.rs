//! Creating, moving and deleting files for programs, which save a file in several such steps.
//!
//! Two rules make one new version of those steps, and keep a private file private meanwhile:
//!
//! - A name that is vacated and used again at once stays with its rnode. If the old file was moved
//!   aside, a copy takes its place there.
//! - A new file that may hold content of a private one starts as private itself.
//!
//! "Private" means here that some readers of the file's folder cannot read the file.

mod names;
mod recent;

use packmule_directory::{Editor, Grants, Item, View, When};
use packmule_env::time::Instant;

use self::{
    names::Role,
    recent::{Created, Privacy, Recent, Vacated},
};
use super::{Found, change, find, readers::Readers};
use crate::api::{Entry, Error, ErrorKind, RawPath, Remove, Result, Taken};

/// The saves that are under way on this device.
#[derive(Default)]
pub(crate) struct Saves {
    recent: Recent,
}

impl Saves {
    /// Gets `path` ready to be written, and says whether the write must make it private. `sources`
    /// are the files that it may be a copy of. Asking again gives the same answer.
    pub(crate) fn prepare(
        &mut self,
        editor: &mut Editor,
        path: &RawPath,
        sources: &[RawPath],
    ) -> Result<bool> {
        let (path, now) = (change::absolute(&editor.view(), path)?, Instant::now());
        if let Some(item) = look_up(&editor.view(), &path, When::Now)? {
            return is_open_backup_of_private(&editor.view(), &item);
        }
        let vacated = self.recent.vacated(&path, now);
        if let Some(vacated) = vacated.as_ref().filter(|it| is_surely_saved(it))
            && put_back(editor, vacated)?
        {
            return Ok(false);
        }
        let privacy = match self.recent.created(&path) {
            Some(created) if created.privacy != Privacy::AsFolder => created.privacy,
            _ if vacated.is_some_and(|it| it.was_private) => Privacy::Private,
            _ => self.privacy_of_new(&editor.view(), &path, sources)?,
        };
        // The mount asks when a file is opened and again when it is closed. The first time counts.
        let at = self.recent.created(&path).map_or(now, |created| created.at);
        self.recent.note_created(Created { path, privacy, at });
        Ok(privacy != Privacy::AsFolder)
    }

    /// Says whether the new folder `path` must be made private.
    pub(crate) fn prepare_folder(&mut self, view: &View, path: &RawPath) -> Result<bool> {
        let path = change::absolute(view, path)?;
        let privacy = self.privacy_of_new(view, &path, &[])?;
        if privacy == Privacy::WhileTemporary {
            self.recent.note_created(Created { path, privacy, at: Instant::now() });
        }
        Ok(privacy == Privacy::WhileTemporary)
    }

    fn privacy_of_new(&self, view: &View, path: &RawPath, sources: &[RawPath]) -> Result<Privacy> {
        let role = names::role(path.name());
        let mut is_suspect = false;
        for source in sources {
            let source = look_up(view, source, When::Now)?;
            is_suspect |= source.map_or(Ok(false), |source| is_private(view, &source))?;
        }
        if let Some(original) = original_of(view, path)? {
            is_suspect |= is_private(view, &original)?;
        } else if role != Role::Ordinary {
            let folder = path.parent();
            is_suspect |= self.recent.has_lost_private(&folder) || has_private(view, &folder)?;
        }
        Ok(match role {
            _ if !is_suspect => Privacy::AsFolder,
            Role::Temporary => Privacy::WhileTemporary,
            Role::Ordinary | Role::Backup => Privacy::Private,
        })
    }

    /// As [`change::mv`].
    pub(crate) fn mv(
        &mut self,
        editor: &mut Editor,
        from: &RawPath,
        to: &RawPath,
        taken: Taken,
    ) -> Result<Entry> {
        let view = editor.view();
        let (source, to) = (find(&view, &from.into())?, change::absolute(&view, to)?);
        let from = source.path();
        if from == to {
            return Ok(source.entry());
        }
        let created = self.recent.created(&from);
        let vacating = vacating(&view, &source.item, created.as_ref())?;
        let is_file = !source.item.is_folder();
        let mut target = look_up(&view, &to, When::Now)?.filter(|it| is_file && !it.is_folder());
        let [was, becomes] = [&from, &to].map(|path| names::role(path.name()));

        // A file that was given an ACL on purpose, or has been there for long, is itself.
        let is_new_content = is_file
            && match &created {
                Some(created) if created.privacy != Privacy::AsFolder => true,
                _ => (created.is_some() || was != Role::Ordinary) && view.acl(&source.item)?.1,
            };
        let begun = created.as_ref().map_or_else(Instant::now, |created| created.at);
        let vacated = self.recent.vacated(&to, begun).filter(|vacated| {
            is_new_content && target.is_none() && source.item.nodes() != [vacated.node]
        });
        let mut taken = taken;
        if let Some(vacated) = vacated.as_ref().filter(|it| is_surely_saved(it))
            && put_back(editor, vacated)?
        {
            (target, taken) = (look_up(&editor.view(), &to, When::Now)?, Taken::Replace);
        }
        // Written over an earlier backup, the file would take on the access of that one.
        if was == Role::Ordinary
            && becomes != Role::Ordinary
            && taken == Taken::Replace
            && vacated.is_none()
            && let Some(earlier) = &target
            && is_more_open(&editor.view(), earlier, &source.item)?
        {
            editor.remove(earlier, false)?;
            target = None;
        }

        let mut privacy = created.as_ref().map_or(Privacy::AsFolder, |created| created.privacy);
        if let Some(target) = &target {
            // The temporary file stays in the history of its folder.
            if is_new_content && is_more_open(&editor.view(), &source.item, target)? {
                make_private_if_allowed(editor, &source.item)?;
            }
            change::mv(editor, &from, &to, taken)?;
        } else if vacated.as_ref().is_some_and(|it| it.was_private) {
            write_copy(editor, &source, &to, true)?;
            make_private_if_allowed(editor, &source.item)?;
            editor.remove(&source.item, false)?;
            privacy = Privacy::Private;
        } else {
            let is_opened = privacy == Privacy::WhileTemporary && becomes == Role::Ordinary;
            if is_opened || is_new_content && privacy == Privacy::AsFolder {
                change::check_destination(&editor.view(), &to)?;
            }
            change::mv(editor, &from, &to, taken)?;
            if is_opened {
                follow_folder(editor, &to)?;
                privacy = Privacy::AsFolder;
            }
        }

        keep_vacant(editor, &source.item)?;
        self.recent.forget_created(&from);
        if target.is_none() && (created.is_some() || vacated.is_some()) {
            self.recent.note_created(Created { path: to.clone(), privacy, at: begun });
        }
        if let Some(vacating) = vacating.filter(|_| target.is_none() || becomes != Role::Ordinary) {
            // A file that is moved over another is deleted.
            let aside = target.is_none().then(|| to.clone());
            self.recent.note_vacated(Vacated { aside, ..vacating });
        }
        Ok(find(&editor.view(), &to.into())?.entry())
    }

    /// As [`change::rm`].
    pub(crate) fn rm(&mut self, editor: &mut Editor, remove: &Remove) -> Result<Entry> {
        let path = change::absolute(&editor.view(), &remove.path)?;
        // Deleting there is for good, and an editor that does so to save cannot write the file again.
        if path.names().next() == Some(b"shelved") {
            let why =
                format!("{path} has no history; move it out, or delete it with `packmule rm`");
            return Err(Error::new(ErrorKind::Denied, why));
        }
        let created = self.recent.created(&path);
        self.recent.forget_created(&path);
        if let Some(vacated) = self.recent.replaced(&path)
            && rejoin(editor, &vacated)?
        {
            self.recent.forget_created(&vacated.path);
        }
        let view = editor.view();
        let item = look_up(&view, &path, When::Now)?;
        let vacating = item.as_ref().map(|it| vacating(&view, it, created.as_ref())).transpose()?;
        let entry = change::rm(editor, remove)?;
        item.map_or(Ok(()), |item| keep_vacant(editor, &item))?;
        vacating.flatten().into_iter().for_each(|vacated| self.recent.note_vacated(vacated));
        Ok(entry)
    }
}

fn look_up(view: &View, path: &RawPath, when: When) -> Result<Option<Item>> {
    use packmule_directory::Error::{Damaged, Io};
    match view.resolve(path.as_bytes(), when) {
        Err(error @ (Io(_) | Damaged(_))) => Err(error.into()),
        // Whatever stands in the way is reported by the change that meets it.
        found => Ok(found.ok()),
    }
}

/// Keeps the path that `file` has left from passing to another of that name, which had lost a
/// clash. The program's next write would land there, perhaps among more readers.
fn keep_vacant(editor: &mut Editor, file: &Item) -> Result<()> {
    let path = RawPath::from(file.path());
    let is_other = |item: &Item| !file.is_folder() && item.nodes() != file.nodes();
    while let Some(other) = look_up(&editor.view(), &path, When::Now)?.filter(is_other) {
        let folder = editor.view().resolve(path.parent().as_bytes(), When::Now)?;
        editor.rename_aside(&other, &folder)?;
    }
    Ok(())
}

/// Whether some readers of the folder at `path` are not among `readers`.
fn shuts_out(view: &View, readers: &Readers, path: &RawPath) -> Result<bool> {
    let Some(folder) = look_up(view, path, When::Now)? else { return Ok(false) };
    Ok(!Readers::of(view, &folder)?.are_among(readers))
}

fn is_more_open(view: &View, one: &Item, other: &Item) -> Result<bool> {
    Ok(!Readers::of(view, one)?.are_among(&Readers::of(view, other)?))
}

fn is_private(view: &View, file: &Item) -> Result<bool> {
    shuts_out(view, &Readers::of(view, file)?, &RawPath::from(file.path()).parent())
}

fn has_private(view: &View, path: &RawPath) -> Result<bool> {
    let Some(folder) = look_up(view, path, When::Now)? else { return Ok(false) };
    let readers = Readers::of(view, &folder)?;
    Ok(view.own_acls_in(&folder)?.iter().any(|acl| !readers.are_among(&acl.into())))
}

/// The file beside `path` that it is a backup of, by its name.
fn original_of(view: &View, path: &RawPath) -> Result<Option<Item>> {
    let names = names::originals(path.name()).into_iter();
    let found = names.map(|name| look_up(view, &path.parent().join(name), When::Now));
    found
        .filter_map(Result::transpose)
        .find(|it| !it.as_ref().is_ok_and(Item::is_folder))
        .transpose()
}

/// Whether `item` is this user's backup from before its original was made private.
fn is_open_backup_of_private(view: &View, item: &Item) -> Result<bool> {
    let Some(original) = original_of(view, &item.path().into())? else { return Ok(false) };
    Ok(!item.is_folder()
        && view.version(item)?.is_some_and(|version| version.user == view.me())
        && is_private(view, &original)?
        && is_more_open(view, item, &original)?)
}

/// What to remember if `item` is deleted now.
fn vacating(view: &View, item: &Item, created: Option<&Created>) -> Result<Option<Vacated>> {
    let is_scratch = created.is_some_and(|created| created.privacy == Privacy::WhileTemporary);
    let Some(&node) = item.nodes().first().filter(|_| !item.is_folder() && !is_scratch) else {
        return Ok(None);
    };
    let (path, was_private) = (item.path().into(), is_private(view, item)?);
    Ok(Some(Vacated { path, node, aside: None, was_private, at: Instant::now() }))
}

/// A file that got another ordinary name may have been renamed on purpose. That was a save only if
/// it is deleted next.
fn is_surely_saved(vacated: &Vacated) -> bool {
    vacated.aside.as_ref().is_none_or(|aside| names::role(aside.name()) != Role::Ordinary)
}

/// The file that left `vacated.path`, unless something else has happened to it since.
fn departed(view: &View, vacated: &Vacated) -> Result<Option<Found>> {
    let item = match &vacated.aside {
        Some(aside) => look_up(view, aside, When::Now)?,
        // Another deleted file may be listed under that name.
        None => match look_up(view, &vacated.path.parent(), When::WithDeleted)? {
            Some(folder) if look_up(view, &vacated.path, When::Now)?.is_none() => {
                view.rows_of(&folder, vacated.node)?.into_iter().next().filter(Item::is_deleted)
            }
            _ => None,
        },
    };
    let found = item.filter(|item| item.nodes() == [vacated.node]).map(|it| Found::new(view, it));
    Ok(found.transpose()?.filter(|found| found.description.is_ok()))
}

/// Returns a file to its free path, and says whether it could.
fn put_back(editor: &mut Editor, vacated: &Vacated) -> Result<bool> {
    let view = editor.view();
    let folder = look_up(&view, &vacated.path.parent(), When::Now)?;
    let (Some(old), Some(folder)) = (departed(&view, vacated)?, folder) else { return Ok(false) };
    let Some(aside) = &vacated.aside else {
        editor.restore_as(&old.item, vacated.path.name())?;
        return Ok(true);
    };
    let is_private = shuts_out(&view, &Readers::of(&view, &old.item)?, &aside.parent())?;
    editor.rename(&old.item, &folder, vacated.path.name())?;
    write_copy(editor, &old, aside, is_private)?;
    Ok(true)
}

/// Makes the file that has taken the path of another its next version, and says whether it could.
fn rejoin(editor: &mut Editor, vacated: &Vacated) -> Result<bool> {
    let view = editor.view();
    let new = look_up(&view, &vacated.path, When::Now)?.map(|item| Found::new(&view, item));
    let new = new.transpose()?;
    let is_other = |new: &Found| new.item.is_folder() || new.item.is_conflict();
    if departed(&view, vacated)?.is_none() || new.as_ref().is_some_and(is_other) {
        return Ok(false);
    }
    // The mount stores the new file only when it is closed.
    let Some(new) = new else { return put_back(editor, vacated) };
    editor.together(|editor| {
        editor.remove(&new.item, false)?;
        put_back(editor, vacated)?;
        write_copy(editor, &new, &vacated.path, false).map(|()| true)
    })
}

/// Writes the content of `file` at `to`. No data moves, so it need not be in reach.
fn write_copy(editor: &mut Editor, file: &Found, to: &RawPath, is_private: bool) -> Result<()> {
    let folder = editor.view().resolve(to.parent().as_bytes(), When::Now)?;
    let content = file.description.clone()?.content(file.slots().to_vec());
    editor.write(&folder, to.name(), content, is_private.then(Grants::default).as_ref())?;
    Ok(())
}

/// In a folder that another user owns, only that user sets ACLs.
fn make_private_if_allowed(editor: &mut Editor, item: &Item) -> Result<()> {
    match editor.set_acl(item, Some(&Grants::default())).map_err(Error::from) {
        Err(error) if error.kind == ErrorKind::Denied => Ok(()),
        outcome => outcome,
    }
}

/// Ends the privacy of what was a temporary file, unless its owner has set another ACL meanwhile.
fn follow_folder(editor: &mut Editor, path: &RawPath) -> Result<()> {
    let item = editor.view().resolve(path.as_bytes(), When::Now)?;
    if editor.view().acl(&item)?.0.grants == Grants::default() {
        editor.set_acl(&item, None)?;
    }
    Ok(())
}
