//! Granting access and pushing in one step.

use std::{collections::BTreeSet, time::Duration};

use packmule_bundle::{Priority, UserId};
use packmule_directory::{Editor, Push, Right, View, When};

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
            Err(Error::invalid("a TTL of zero would let nothing travel; give a longer one"))
        }
        ttl => Ok(ttl),
    }
}

pub(super) fn recipient(view: &View, guid: UserId, state: Delivery) -> Recipient {
    let roster = view.roster();
    Recipient { guid, name: roster.user_name(guid), known: roster.member(guid).is_some(), state }
}

/// What the user has shared, and whether its current versions have arrived.
pub(crate) fn list(view: &View) -> Result<Vec<Dispatch>> {
    let mut pushes = view.pushes()?;
    pushes.retain(|push| push.from == view.me() && !push.parcel && !push.has_lapsed());
    let mut shares = Vec::new();
    for pushes in pushes.chunk_by(|one, other| one.node == other.node) {
        let Some(item) = view.locate(pushes[0].node)? else { continue };
        let to = pushes.iter().map(|push| Ok(recipient(view, push.to, state(view, push)?)));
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

fn state(view: &View, push: &Push) -> Result<Delivery> {
    let mut all = view.roster().member(push.to).is_some();
    view.each_pushed(push, push.node, |pack, _| -> Result<()> {
        all = all && view.has_got(pack, push.to)?;
        Ok(())
    })?;
    Ok(if all { Delivery::Delivered } else { Delivery::Queued })
}
