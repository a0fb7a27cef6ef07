//! The one check of what a login may do. Every way in sends each path through
//! [`resolve`](Scope::resolve) before the agent gets it, and each answer through [`shown`](Scope::shown).

use std::{collections::HashSet, sync::Arc};

use packmule_agent::api::{Entry, Error, ErrorKind, Exception, Kind, RawPath};

use super::Result;
use crate::login::Login;

const READ_ONLY: &str = "this login may only read";
const OFF_LIMITS: &str = "this login may not change that, or something in it";

/// The part of the tree that a caller may use. The default is all of it, as the agent has it.
#[derive(Clone, Default)]
pub(crate) struct Scope(Option<Arc<Limits>>);

struct Limits {
    name: String,
    root: RawPath,
    write: bool,
    /// What lies under the root and is more private than the root is.
    hidden: HashSet<RawPath>,
}

/// What is to be done with a path.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    Read,
    Write,
    /// Deleting, moving or replacing it, with all that is under it.
    Remove,
}

impl Scope {
    /// That of `login`, given what the agent says of its folder.
    pub(super) fn new(login: &Login, exceptions: Result<Vec<Exception>>) -> Result<Self> {
        let exceptions = exceptions.map_err(|error| match error.kind {
            ErrorKind::NotFound | ErrorKind::NotAFolder => Error::new(
                ErrorKind::Denied,
                "the folder of this login was moved or deleted; ask the person who gave you the login",
            ),
            kind => Error::new(
                kind,
                "this device cannot open the folder now, and may be locked; ask the person who gave you the login",
            ),
        })?;
        let private = exceptions.into_iter().filter(|it| it.private).map(|it| it.path);
        // These are listed in `/`, but they are the user's own.
        let personal = ["/home", "/shared", "/shelved"].map(RawPath::from);
        let personal = personal.into_iter().filter(|_| login.path.name().is_empty());
        let hidden = private.chain(personal).collect();
        let (name, root) = (login.name.clone(), login.path.clone());
        Ok(Self(Some(Arc::new(Limits { name, root, write: login.write, hidden }))))
    }

    pub(crate) fn is_login(&self) -> bool {
        self.0.is_some()
    }

    /// Where its top is in the whole tree.
    pub(crate) fn root(&self) -> RawPath {
        self.0.as_ref().map_or("/".into(), |limits| limits.root.clone())
    }

    /// The agent's path for the caller's `path`, if the caller may do this there.
    pub(crate) fn resolve(&self, path: &RawPath, need: Need) -> Result<RawPath> {
        let Some(limits) = &self.0 else { return Ok(path.clone()) };
        if need != Need::Read && !limits.write {
            return Err(Error::new(ErrorKind::Denied, READ_ONLY));
        } else if path.names().any(|name| name == b"..") {
            return Err(absent());
        }
        let names = path.names().filter(|name| *name != b".");
        let inner = names.fold(limits.root.clone(), |path, name| path.join(name));
        let holds_hidden = || limits.hidden.iter().any(|hidden| hidden.below(&inner).is_some());
        match need {
            Need::Read if limits.hides(&inner) => Err(absent()),
            Need::Write | Need::Remove if limits.hides(&inner) => Err(off_limits()),
            Need::Remove if inner == limits.root || holds_hidden() => Err(off_limits()),
            _ => Ok(inner),
        }
    }

    /// The team's log has no place for a login's name on a move or a delete, so this device's has it.
    pub(crate) fn log(&self, what: std::fmt::Arguments) {
        if let Some(limits) = &self.0 {
            tracing::info!("the login {} {what}", limits.name);
        }
    }

    /// The caller's path for the agent's `path`, unless the caller may not know of it.
    pub(crate) fn shown_path(&self, path: &RawPath) -> Result<RawPath> {
        let Some(limits) = &self.0 else { return Ok(path.clone()) };
        let rest = path.below(&limits.root).filter(|_| !limits.hides(path)).ok_or_else(absent)?;
        Ok(RawPath::from("/").join(rest))
    }

    /// The same for an entry. A login is shown no symlink, whose target names another place.
    pub(crate) fn shown(&self, mut entry: Entry) -> Result<Entry> {
        if self.is_login() {
            if entry.kind == Kind::Symlink {
                return Err(absent());
            }
            entry.path = self.shown_path(&entry.path)?;
        }
        Ok(entry)
    }

    /// `error` as the caller may hear it. The agent's own words name other paths, users and devices.
    pub(crate) fn censor(&self, error: Error) -> Error {
        if !self.is_login() || [READ_ONLY, OFF_LIMITS].contains(&&error.message[..]) {
            return error;
        }
        let message = match error.kind {
            ErrorKind::NotFound => return absent(),
            ErrorKind::Exists => "that name is taken",
            ErrorKind::NotAFolder => "that is not a folder",
            ErrorKind::IsAFolder => "that is a folder",
            ErrorKind::NotEmpty => "that folder is not empty",
            ErrorKind::Denied => OFF_LIMITS,
            ErrorKind::Invalid => "that name or request is not valid",
            ErrorKind::NotYet => "that is on a device which is out of reach now; try again later",
            ErrorKind::Full => "this device has no room for more",
            _ => {
                "this device could not do that; try again, or ask the person who gave you the login"
            }
        };
        Error::new(error.kind, message)
    }
}

impl Limits {
    fn hides(&self, path: &RawPath) -> bool {
        let mut above = RawPath::from("/");
        !self.hidden.is_empty()
            && path.names().any(|name| {
                above = above.join(name);
                self.hidden.contains(&above)
            })
    }
}

pub(super) fn off_limits() -> Error {
    Error::new(ErrorKind::Denied, OFF_LIMITS)
}

fn absent() -> Error {
    Error::new(ErrorKind::NotFound, "there is no such file or folder")
}
