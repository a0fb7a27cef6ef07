//! Where a task's input and result lie now, and whether the job may use those places.

use packmule_bundle::{Hash, UserId};
use packmule_directory::{Acl, Item, NodeId, Right, View};

use super::format::Plan;
use crate::{
    api::{Error, ErrorKind, RawPath, Result},
    files::{Found, access},
};

/// The file or folder `node`, which messages call `what`.
pub(super) fn follow(view: &View, node: NodeId, what: &str) -> Result<Item> {
    if let Some(item) = view.follow(node)? {
        return Ok(item);
    }
    Err(match view.is_out_of_sight(node)? {
        false => Error::new(ErrorKind::NotFound, format!("{what} was deleted")),
        true if view.acl_of(node)?.right(view.me()).is_some() => {
            Error::new(ErrorKind::NotYet, format!("the key to {what} has yet to arrive"))
        }
        true => denied(view, view.me(), &format!("read {what}")),
    })
}

fn denied(view: &View, user: UserId, to: &str) -> Error {
    Error::new(ErrorKind::Denied, format!("{} may not {to}", view.roster().user_name(user)))
}

/// The path of `file` from `top`, which is a folder above it or the file itself.
pub(super) fn relative(top: &Item, file: &Item) -> Option<RawPath> {
    match top.is_folder() {
        true => RawPath::from(file.path()).below(&top.path().into()),
        false => Some(file.name().into()),
    }
}

pub(super) fn with_suffix(name: &RawPath, suffix: &str) -> RawPath {
    [name.as_bytes(), suffix.as_bytes()].concat().into()
}

/// What a result records of how it was made. Equal for the same task on the same content.
pub(super) fn origin(task: &str, input: Hash) -> Hash {
    Hash::derive("packmule job result", &[input.as_bytes(), task.as_bytes()])
}

/// The path that a result is to have.
pub(super) struct Destination {
    /// What has it now.
    pub(super) existing: Option<Found>,
    /// What a write there would come under.
    pub(super) acl: Acl,
}

impl Destination {
    pub(super) fn at(view: &View, path: &RawPath) -> Result<Self> {
        let nearest = access::nearest(view, path)?;
        let acl = view.acl(&nearest)?.0;
        let existing = (nearest.path() == path.as_bytes()).then(|| Found::new(view, nearest));
        Ok(Self { existing: existing.transpose()?, acl })
    }

    /// The same, if both users may write there and it has gained no readers since the job was planned.
    pub(super) fn checked(
        view: &View,
        plan: &Plan,
        submitter: UserId,
        path: &RawPath,
    ) -> Result<Self> {
        let found = Self::at(view, path)?;
        if let Some(user) = [submitter, view.me()].into_iter().find(|it| !found.is_writable_by(*it))
        {
            return Err(denied(view, user, "write the result"));
        }
        if !plan.readers.includes(&found.acl) {
            let message = "more people can read the results than when the job was submitted";
            return Err(Error::new(ErrorKind::Denied, message));
        }
        Ok(found)
    }

    pub(super) fn is_writable_by(&self, user: UserId) -> bool {
        self.acl.right(user) == Some(Right::Write)
    }

    /// The result that is there, if it has this `origin`.
    pub(super) fn up_to_date(&self, origin: Hash) -> Option<&Found> {
        self.existing.as_ref().filter(|found| found.origin() == Some(origin))
    }
}

/// The current content of input number `index`, and its path from the job's folder.
pub(super) fn input(
    view: &View,
    plan: &Plan,
    submitter: UserId,
    index: usize,
) -> Result<(Found, RawPath)> {
    let planned = plan.inputs[index];
    let mut item = follow(view, planned.node, "the file")?;
    if view.acl(&item)?.0.right(submitter).is_none() {
        return Err(denied(view, submitter, "read the file"));
    }
    // Each side of a conflict is an input of its own.
    if let Some(&(parent, _)) = view.ancestry(planned.node)?.get(1).filter(|_| item.is_conflict())
        && let Some(folder) = view.follow(parent)?
    {
        for row in view.rows_of(&folder, planned.node)? {
            if view.version(&row)?.is_some_and(|version| version.id == planned.version) {
                item = row;
            }
        }
    }
    let top = follow(view, plan.top, "the job's folder")?;
    let moved = || Error::new(ErrorKind::NotFound, "the file was moved out of the job's folder");
    let name = relative(&top, &item).ok_or_else(moved)?;
    Ok((Found::new(view, item)?, name))
}
