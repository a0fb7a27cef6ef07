//! ACLs as people read and write them.

use packmule_bundle::DeviceId;
use packmule_directory::{Acl, Editor, Grants, Item, Right, View, When};

use super::readers::Readers;
use crate::api::{Access, Error, ErrorKind, Exception, Grant, History, RawPath, Result};

const MAX_OPENED: usize = 20;
const MAX_EXCEPTIONS: usize = 10_000;

pub(crate) fn of(view: &View, item: &Item) -> Result<Access> {
    let ((acl, inherited), roster) = (view.acl(item)?, view.roster());
    let grant =
        |who: &str, right| format!("{who}:{}", if right == Right::Write { "rw" } else { "r" });
    let world = acl.grants.world.map(|right| grant("WORLD", right));
    let users =
        acl.grants.users.iter().map(|(user, right)| grant(&roster.user_name(*user), *right));
    let grants: Vec<_> = world.into_iter().chain(users).collect();
    let (opened, powers) = (view.opened_within(item, MAX_OPENED)?, view.powers(item)?);
    Ok(Access {
        path: item.path().into(),
        acl: if grants.is_empty() { "OWNER".into() } else { grants.join(",") },
        inherited,
        writable: acl.right(view.me()) == Some(Right::Write),
        controllable: powers.controls,
        removable: powers.unlinks,
        purgeable: powers.unlinks && powers.owns_history,
        owner: acl.owner,
        owner_name: acl.owner.map(|owner| roster.user_name(owner)),
        unknown: acl
            .grants
            .users
            .into_keys()
            .filter(|user| roster.member(*user).is_none())
            .collect(),
        rights: rights(view, item)?,
        opened_within: opened.iter().map(|item| item.path().into()).collect(),
    })
}

fn rights(view: &View, item: &Item) -> Result<Vec<Grant>> {
    let describe = |grant: packmule_directory::Grant| {
        let from = match item.nodes().contains(&grant.node) {
            true => Some(item.path().into()),
            false => view.follow(grant.node)?.map(|folder| folder.path().into()),
        };
        let who = grant.user.map_or("WORLD".into(), |user| view.roster().user_name(user));
        Ok(Grant { who, write: grant.right == Right::Write, from, shared: grant.is_share })
    };
    view.grants(item)?.into_iter().map(describe).collect()
}

/// All under `folder` whose readers differ from its own. A caller may hide what this lists, so it
/// fails rather than leave one out.
pub(crate) fn exceptions(view: &View, folder: &Item) -> Result<Vec<Exception>> {
    if !folder.is_folder() {
        let message = format!("{} is not a folder", folder.shown());
        return Err(Error::new(ErrorKind::NotAFolder, message));
    }
    let (usual, items) =
        (Readers::of(view, folder)?, view.own_access_within(folder, MAX_EXCEPTIONS)?);
    if items.len() > MAX_EXCEPTIONS {
        return Err(Error::failed(format!(
            "over {MAX_EXCEPTIONS} things in {} have access of their own; name a folder inside it",
            folder.shown()
        )));
    }
    let mut exceptions = Vec::new();
    for item in items {
        let readers = Readers::of(view, &item)?;
        let (private, shared) = (!usual.are_among(&readers), !readers.are_among(&usual));
        if private || shared {
            exceptions.push(Exception { path: item.path().into(), private, shared });
        }
    }
    Ok(exceptions)
}

/// The history that `item` shows to readers whom it did not have `before`.
pub(crate) fn history_gained(view: &View, item: &Item, before: &Acl) -> Result<History> {
    if before.admits_readers_of(&view.acl(item)?.0) {
        return Ok(History::default());
    }
    let history = view.history(item)?;
    Ok(History { versions: history.versions, deleted: history.deleted })
}

/// What `acl` grants, or `None` if it is to follow its folder's.
pub(crate) fn parse(view: &View, acl: Option<&str>) -> Result<Option<Grants>> {
    let Some(acl) = acl.filter(|acl| !acl.trim().eq_ignore_ascii_case("inherit")) else {
        return Ok(None);
    };
    let grants = Grants::parse(acl, view.roster())?;
    for member in grants.users.keys().filter_map(|user| view.roster().member(*user)) {
        if member.removed || !member.role.uses_files() {
            let is = if member.removed {
                "out of the team".into()
            } else {
                format!("a {}", member.role)
            };
            return Err(Error::failed(format!(
                "{} is {is}, and cannot be given access",
                member.name
            )));
        }
    }
    Ok(Some(grants))
}

pub(crate) fn set(editor: &mut Editor, path: &RawPath, acl: &str) -> Result<Access> {
    let item = editor.view().resolve(path.as_bytes(), When::Now)?;
    let grants = parse(&editor.view(), Some(acl))?;
    editor.set_acl(&item, grants.as_ref())?;
    of(&editor.view(), &item)
}

/// What is at the absolute `path`, or else the closest folder above it that exists.
pub(crate) fn nearest(view: &View, path: &RawPath) -> Result<Item> {
    let mut nearest = view.root(When::Now);
    for name in path.names() {
        let Some(child) = view.child(&nearest, name)? else { break };
        nearest = child;
    }
    Ok(nearest)
}

/// The devices that could read what is written at `path` with `grants`, or none for the whole team.
pub(super) fn readers(
    view: &View,
    path: &RawPath,
    grants: Option<&Grants>,
) -> Result<Vec<DeviceId>> {
    let (acl, _) = view.acl(&nearest(view, path)?)?;
    let (grants, owner) = (grants.unwrap_or(&acl.grants), acl.owner.unwrap_or(view.me()));
    let reads =
        |user| grants.world.is_none() && (user == owner || grants.users.contains_key(&user));
    let devices = view.roster().devices().filter(|device| !device.retired && reads(device.user));
    Ok(devices.map(|device| device.id).collect())
}

/// Refuses a write at the absolute `path` early, before its content is taken in. The directory
/// checks again when the version is written.
pub(crate) fn check_writable(view: &View, path: &RawPath) -> Result<()> {
    let nearest = nearest(view, path)?;
    if view.acl(&nearest)?.0.right(view.me()) == Some(Right::Write) {
        return Ok(());
    }
    let message =
        format!("you may not write to {}; `packmule getfacl` shows who may", nearest.shown());
    Err(Error::new(ErrorKind::Denied, message))
}
