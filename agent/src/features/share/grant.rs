//! Granting access and pushing in one step.

use std::{collections::BTreeSet, time::Duration};

use packmule_bundle::{Priority, UserId};
use packmule_directory::{Editor, NodeId, Push, Right, View, When};

use crate::{
    api::{Delivery, Dispatch, DispatchKind, Error, Recipient, Result, Seconds, Share, Shared},
    files::access,
    state::policy::DEFAULT_TTL,
};

pub(crate) fn share(editor: &mut Editor, request: &Share) -> Result<Shared> {
    let view = editor.view();
    let item = view.resolve(request.path.as_bytes(), When::Now)?;
    let (users, ttl) = (recipients(&view, &request.to)?, ttl(request.ttl_s)?);
    if item.nodes().is_empty() {
        return Err(Error::invalid(format!(
            "{} cannot be shared; name something in it",
            item.shown()
        )));
    }
    let (acl, right) = (view.acl(&item)?.0, if request.write { Right::Write } else { Right::Read });
    editor.share(&item, &users, right)?;
    let mut exposed = BTreeSet::new();
    for &user in &users {
        editor.push(&item, user, ttl, Priority::Normal)?;
        exposed.extend(
            editor.view().shut_too_late(&item, user)?.iter().map(|item| item.path().into()),
        );
    }
    let exposed = exposed.into_iter().collect();
    let history = access::history_gained(&editor.view(), &item, &acl)?;
    Ok(Shared { access: access::of(&editor.view(), &item)?, to: users, exposed, history })
}

/// The users that `names` stand for. A whole GUID need not be known on this edge.
pub(super) fn recipients(view: &View, names: &[String]) -> Result<Vec<UserId>> {
    view.home(When::Now)?;
    let mut users = Vec::new();
    for name in names.iter().flat_map(|names| names.split(',')) {
        let user = view.roster().find_user(name)?;
        if user == view.me() {
            return Err(Error::invalid(format!("{} is you; name another user", name.trim())));
        }
        access::parse(view, Some(&user.to_string()))?;
        users.extend((!users.contains(&user)).then_some(user));
    }
    if users.is_empty() { Err(Error::invalid("name at least one recipient")) } else { Ok(users) }
}

pub(super) fn ttl(given: Option<Seconds>) -> Result<Duration> {
    match given.map_or(DEFAULT_TTL, Duration::from) {
        ttl if ttl.as_millis() == 0 => {
            Err(Error::invalid("with a --ttl of zero it would expire at once; give a longer time"))
        }
        ttl => Ok(ttl),
    }
}

/// `state` is what it would be if the user could get files.
pub(super) fn recipient(view: &View, guid: UserId, state: Delivery) -> Recipient {
    let (name, member) = (view.roster().user_name(guid), view.roster().member(guid));
    let problem = match member {
        _ if state == Delivery::Delivered => None,
        Some(member) if member.removed => Some(format!("{name} was removed from the team")),
        Some(member) if !member.role.uses_files() => {
            Some(format!("{name} is a {}, and can open no files", member.role))
        }
        Some(_) => None,
        None => Some("news of a user with this GUID; check that it is typed right".into()),
    };
    let known = member.is_some();
    let state = if known && problem.is_some() { Delivery::Expired } else { state };
    Recipient { guid, name, known, state, problem, carriers: Vec::new() }
}

/// What the user has shared, and whether its current versions have arrived.
pub(crate) fn list(view: &View) -> Result<Vec<Dispatch>> {
    let mut pushes = view.pushes()?;
    pushes.retain(|push| push.from == view.me() && !push.parcel && !push.has_lapsed());
    let mut shares = Vec::new();
    for pushes in pushes.chunk_by(|one, other| one.node == other.node) {
        let Some(item) = view.locate(pushes[0].node)? else { continue };
        let to = pushes.iter().map(|push| share_recipient(view, push, push.node));
        let time_ms = pushes.iter().map(|push| push.time).max().unwrap_or_default();
        let to = to.collect::<Result<_>>()?;
        shares.push(Dispatch::new(
            pushes[0].node,
            DispatchKind::Share,
            item.path().into(),
            time_ms,
            to,
        ));
    }
    Ok(shares)
}

/// The user of `push`, and whether they have the current versions under `top`.
pub(super) fn share_recipient(view: &View, push: &Push, top: NodeId) -> Result<Recipient> {
    let mut all = view.roster().member(push.to).is_some();
    view.each_pushed(push, top, |pack, _| -> Result<()> {
        all = all && view.has_got(pack, push.to)?;
        Ok(())
    })?;
    Ok(recipient(view, push.to, if all { Delivery::Delivered } else { Delivery::Queued }))
}
