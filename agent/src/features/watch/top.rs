//! The backup's folder in the tree. A watch follows that rnode, and not its path.
//!
//! Those who control the folder's ACL may give it more readers, and the watch goes on. If it gains
//! readers because someone else moved or replaced it, the watch pauses until its user agrees.

use packmule_directory::{Editor, Item, NodeId, View, When};
use serde::{Deserialize, Serialize};

use super::{job::absent_if_refused, list::Settings};
use crate::{
    api::{Error, ErrorKind, RawPath, Result},
    files::{access, change, keep, readers::Readers},
};

/// The backup's folder as it was when the watch last accepted it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Anchor {
    /// Its rnode, and then those of the folders above it.
    ancestry: Vec<NodeId>,
    readers: Readers,
}

impl Anchor {
    /// Of a merged folder, it keeps to the rnode that `earlier` had.
    pub(super) fn of(view: &View, top: &Item, earlier: Option<&Self>) -> Result<Self> {
        let kept = earlier.and_then(Self::node).filter(|node| top.nodes().contains(node));
        let node = kept.or(top.nodes().first().copied());
        let ancestry = node.map(|node| view.ancestry(node)).transpose()?.unwrap_or_default();
        Ok(Self {
            ancestry: ancestry.into_iter().map(|(id, _)| id).collect(),
            readers: Readers::of(view, top)?,
        })
    }

    fn node(&self) -> Option<NodeId> {
        self.ancestry.first().copied()
    }

    /// Who may read this folder now, if `top` has taken its place and it is still known.
    fn readers_now(&self, view: &View, top: &Item) -> Result<Option<Readers>> {
        match self.node().filter(|node| !top.nodes().contains(node)) {
            Some(node) if !view.ancestry(node)?.is_empty() => {
                Ok(Some(Readers::from(&view.acl_of(node)?)))
            }
            _ => Ok(None),
        }
    }

    /// Whether `top` is this folder, and is where it was or where this user has moved it.
    fn is_where_chosen(&self, view: &View, top: &Item) -> Result<bool> {
        let Some(node) = self.node().filter(|node| top.nodes().contains(node)) else {
            return Ok(false);
        };
        let now = view.ancestry(node)?;
        let mut links = now.windows(2).zip(&self.ancestry[1..]);
        let moved = links.find(|(pair, parent)| pair[1].0 != **parent);
        Ok(moved.is_none_or(|(pair, _)| pair[0].1 == Some(view.me())))
    }
}

/// The watch's own folder wherever it is now, unless it is deleted or out of the user's reach.
pub(super) fn follow(view: &View, settings: &Settings) -> Result<Option<Item>> {
    let node = settings.anchor.as_ref().and_then(Anchor::node);
    Ok(node.map(|node| view.follow(node)).transpose()?.flatten())
}

/// The absolute path of the backup now.
pub(super) fn path(view: &View, settings: &Settings) -> Result<RawPath> {
    match follow(view, settings)? {
        Some(top) => Ok(top.path().into()),
        None => change::absolute(view, &settings.path),
    }
}

/// The folder to back up into, or `None` if it must be made.
pub(super) fn find(view: &View, settings: &Settings) -> Result<Option<Item>> {
    let path = path(view, settings)?;
    if !settings.two_way {
        access::check_writable(view, &path)?;
    }
    if view.roster().active(view.device()).is_none() {
        return Err(Error::new(ErrorKind::Denied, "this device was taken out of the team"));
    }
    let top = absent_if_refused(view.resolve(path.as_bytes(), When::Now))?.filter(Item::is_folder);
    top.map(|top| check_readers(view, settings, &top).map(|()| top)).transpose()
}

/// Makes the folder at its last path. If that fails, the caller's edit is undone.
pub(super) fn make(editor: &mut Editor, settings: &Settings) -> Result<Item> {
    if let Some(top) = find(&editor.view(), settings)? {
        return Ok(top);
    }
    let path = change::absolute(&editor.view(), &settings.path)?;
    if settings.two_way && settings.anchor.is_some() {
        let dir = &settings.dir;
        let message = format!(
            "{path} was deleted or put out of your reach, and your files in {dir} stay as they are; \
             `packmule undelete {path}` brings it back, and `packmule watch add {dir}` stores them there again"
        );
        return Err(Error::new(ErrorKind::NotFound, message));
    }
    change::mkdir(editor, &path, settings.acl.as_deref())?;
    let top = editor.make_folders(path.as_bytes())?;
    check_readers(&editor.view(), settings, &top)?;
    if let (Some(keep), (_, true)) = (&settings.keep, editor.view().keep(&top)?) {
        editor.set_keep(&top, keep::parse(keep)?)?;
    }
    Ok(top)
}

fn check_readers(view: &View, settings: &Settings, top: &Item) -> Result<()> {
    let acl = view.acl(top)?.0;
    let is_expected = match &settings.anchor {
        Some(anchor) => {
            // A two-way folder has copies of what others wrote, and they may have closed that since.
            let now =
                settings.two_way.then(|| anchor.readers_now(view, top)).transpose()?.flatten();
            let mut limits = now.iter().chain([&anchor.readers]);
            limits.all(|limit| Readers::from(&acl).are_among(limit))
                || anchor.is_where_chosen(view, top)?
        }
        // A folder that was given an ACL belongs to the user who gave it.
        None => {
            let given = settings.acl.as_deref().filter(|it| !it.eq_ignore_ascii_case("inherit"));
            given.is_none() || acl.owner == Some(view.me())
        }
    };
    if is_expected {
        return Ok(());
    }
    let (path, acl, dir) = (top.shown(), access::of(view, top)?.acl, &settings.dir);
    let message = format!(
        "its backup was moved, deleted or replaced, and more people could read it as {path} ({acl}); \
         to go on there, run `packmule watch add {dir}`, with `--acl OWNER` to keep it to yourself"
    );
    Err(Error::new(ErrorKind::Denied, message))
}
