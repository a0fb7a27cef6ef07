//! Writing a batch of an intake's changes to the log, once their packs are in custody.

use packmule_bundle::{Hash, PackId};
use packmule_directory::{Destination, Editor, Grants, Item, NodeId, VersionId, View, When};
use packmule_vault::Draft;

use crate::{
    api::{Attributes, Error, RawPath, Result},
    files::{Base, Description, Form, Found, base, found::digest_of, readers::Target},
};

/// What the tree has at a path, now that it is stored.
pub(crate) struct Written {
    pub(crate) path: RawPath,
    pub(crate) node: NodeId,
    pub(crate) version: Option<VersionId>,
    pub(crate) size: u64,
    pub(crate) digest: Option<Hash>,
}

impl Written {
    pub(super) fn of(found: &Found) -> Option<Self> {
        let (entry, node) = (found.entry(), *found.item.nodes().first()?);
        let (path, version, size) = (entry.path, entry.version, entry.size);
        Some(Self { path, node, version, size, digest: found.digest() })
    }
}

/// What one write leaves to be told.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) written: Option<Written>,
    pub(super) replaced: Vec<Error>,
}

/// The folder of the latest write in a batch.
struct Parent {
    item: Item,
    /// `None` in a parcel, which no other user can change.
    destination: Option<Destination>,
}

pub(super) struct Pending {
    pub(super) path: RawPath,
    pub(super) change: Change,
    /// `None` if there was no file to replace, and the write names no base.
    pub(super) base: Option<Base>,
    pub(super) is_private: bool,
}

pub(super) enum Change {
    Folder(Attributes),
    /// A version, whose packs are those of the draft if it has one.
    Version(Description, Vec<(PackId, u32)>, Option<Draft>),
    /// Only the top's ACL.
    Access,
}

/// What the writes need to know of their [`Intake`](super::Intake).
pub(super) struct BatchWriter<'a> {
    pub(super) top: &'a RawPath,
    /// The ACL that the top gets.
    pub(super) grants: Option<&'a Grants>,
    pub(super) parcel: Option<&'a Item>,
    pub(super) target: Option<&'a Target>,
    pub(super) names_readers: bool,
    /// Whether each outcome says what was [`Written`].
    pub(super) lists_written: bool,
}

impl BatchWriter<'_> {
    /// Gives an outcome for each change. A failure of the top or of the disk fails them all.
    pub(super) fn write_all(
        &self,
        editor: &mut Editor,
        batch: &[Pending],
    ) -> Result<Vec<Result<Outcome>>> {
        use packmule_directory::Error::{Damaged, Io};
        if let Some(target) = self.target {
            target.check(&editor.view())?;
        }
        let mut parent = None;
        let outcomes = batch.iter().map(|pending| match self.write(editor, pending, &mut parent) {
            Err(error) if pending.path == *self.top || matches!(error, Io(_) | Damaged(_)) => {
                Err(error.into())
            }
            outcome => Ok(outcome.map_err(Error::from)),
        });
        outcomes.collect()
    }

    /// The folder at `path`, made if it is missing and has not come to mean something more open.
    fn open_parent(
        &self,
        editor: &mut Editor,
        path: &RawPath,
    ) -> Result<Parent, packmule_directory::Error> {
        if let Some(top) = self.parcel.cloned() {
            let mut names = path.names().skip(1);
            let item =
                names.try_fold(top, |folder, name| editor.make_folder(&folder, name, None))?;
            return Ok(Parent { item, destination: None });
        }
        let destination = self.destination(&editor.view(), path)?;
        editor.view().check_destination(&destination)?;
        Ok(Parent { item: editor.make_folders(path.as_bytes())?, destination: Some(destination) })
    }

    fn destination(
        &self,
        view: &View,
        path: &RawPath,
    ) -> Result<Destination, packmule_directory::Error> {
        path.names().try_fold(view.destination(b"/")?, |folder, name| {
            let mut next = view.destination_in(&folder, name)?;
            if self.names_readers && next.path() == self.top.as_bytes() {
                next.confirm();
            }
            Ok(next)
        })
    }

    fn write(
        &self,
        editor: &mut Editor,
        Pending { path, change, base, is_private }: &Pending,
        parent: &mut Option<Parent>,
    ) -> Result<Outcome, packmule_directory::Error> {
        let (grants, above) = (self.grants.filter(|_| path == self.top), path.parent());
        let owner_only = is_private.then(Grants::default);
        let grants = grants.or(owner_only.as_ref());
        let known = parent.take().filter(|parent| parent.item.path() == above.as_bytes());
        let Parent { item: folder, destination } =
            parent.insert(known.map_or_else(|| self.open_parent(editor, &above), Ok)?);
        let is_chosen = self.names_readers && path == self.top;
        if let Some(destination) = destination.as_ref().filter(|_| !is_chosen) {
            editor.view().check_destination_in(destination, path.name())?;
        }
        let mut replaced = Vec::new();
        let item = match change {
            Change::Version(description, packs, _) => {
                let (view, digest) = (editor.view(), digest_of(&description.form));
                let old = base.map(|_| view.child(folder, path.name())).transpose()?.flatten();
                let mut unseen = Vec::new();
                match old.zip(*base) {
                    Some((old, Base::Any)) => {
                        let mtime = description.attributes().mtime;
                        replaced = base::replaced(&view, &old, (digest, mtime))?;
                    }
                    Some((old, base)) => unseen = base.unseen(&view, &old, digest)?,
                    None => {}
                }
                let content = description.content(packs.clone());
                editor.together(|editor| {
                    let file = editor.write(folder, path.name(), content, grants)?;
                    editor.keep_beside(&file, &unseen).map(|()| file)
                })?
            }
            Change::Folder(attributes) => {
                let made = editor.make_folder(folder, path.name(), grants)?;
                let view = editor.view();
                let version = view.version(&made)?;
                let is_newer = version.as_ref().is_some_and(|it| Description::is_newer(&view, it));
                let old = version
                    .and_then(|version| Description::open(&view, &version).ok())
                    .filter(|old| matches!(old.form, Form::Folder))
                    .unwrap_or_else(|| Description::new(Form::Folder, Attributes::default()));
                let (before, new) = (old.attributes(), old.with(*attributes));
                if !is_newer && new.attributes() != before {
                    editor.update(&made, new.content(Vec::new()))?;
                }
                made
            }
            Change::Access => {
                let item = editor.view().resolve(path.as_bytes(), When::Now)?;
                editor.set_acl(&item, grants)?;
                item
            }
        };
        if !self.lists_written {
            return Ok(Outcome { written: None, replaced });
        }
        let view = editor.view();
        let version = view.version(&item)?;
        Ok(Outcome { written: Written::of(&Found::of_version(&view, item, version)), replaced })
    }
}
