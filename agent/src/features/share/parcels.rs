//! Parcels, from the sender's side: making one, timing it, and clearing it away once delivered.
//!
//! A parcel is a folder outside the tree that only its recipients can read. When its TTL ends it
//! stops travelling, and stays stored until it is sent again or dropped.

use std::{sync::Arc, time::Duration};

use packmule_bundle::UserId;
use packmule_directory::{Editor, Grants, NodeId, Push, Right, View, db::Table};
use packmule_env::time::{sleep, timeout};
use packmule_router::Millis;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::grant::{recipient, recipients, ttl};
use crate::{
    api::{
        Delivery, Dispatch, DispatchKind, Error, ErrorKind, Parcel, ParcelCounts, Posted, RawPath,
        Result, Seconds, frames,
    },
    files::{
        self, Files, Intake,
        parcel::{contents, is_delivered},
    },
    packs::standalone,
    state::{Local, records::table, tasks::blocking},
};

const SENT: Table<NodeId, Sending> = Table::new(table::SENT);
/// Delivered parcels that are still listed.
const HISTORY: usize = 1000;
const IDLE: Duration = Duration::from_secs(3600);
const RETRY: Duration = Duration::from_secs(5);

/// What is remembered of a parcel, also after it has been purged.
#[derive(Serialize, Deserialize)]
struct Sending {
    name: ByteBuf,
    size: u64,
    to: Vec<UserId>,
    /// When its push was made: by its maker's wall clock, and by this device's steady one.
    since: (i64, Millis),
}

/// Stores the upload in `frames` as a parcel, and pushes it. This blocks.
pub(crate) fn post(
    files: &Arc<Files>,
    request: &Parcel,
    frames: &mut frames::Reader,
) -> Result<Posted> {
    let (name, ttl) = (&request.name, ttl(request.ttl_s)?);
    if name.name() != name.as_bytes() || matches!(name.as_bytes(), b"" | b"." | b"..") {
        return Err(Error::invalid(format!(
            "{name:?} cannot be a parcel's name; give one without /"
        )));
    }
    let (users, parcel) = files.local.replica.edit_blocking(|editor| {
        let (users, mut grants) = (recipients(&editor.view(), &request.to)?, Grants::default());
        grants.users.extend(users.iter().map(|user| (*user, Right::Read)));
        Ok((users, editor.make_parcel(&grants)?))
    })?;
    let node = parcel.nodes()[0];
    let mut fill = || {
        let intake = Intake::for_parcel(files, &parcel, name, request.priority)?;
        let stored = files::receive(intake, frames)?;
        let pushes = files.local.replica.edit_blocking(|editor| {
            if contents(&editor.view(), &parcel)?.0.is_empty() {
                return Err(Error::invalid("the upload was empty, so there is nothing to send"));
            }
            users.iter().try_for_each(|&user| editor.push(&parcel, user, ttl, request.priority))?;
            let pushes = editor.view().pushes_over(node)?;
            note(&files.local, &editor.view(), &pushes)?;
            Ok(pushes)
        })?;
        Ok::<_, Error>((stored, pushes))
    };
    let (stored, pushes) = fill()
        .inspect_err(|_| _ = files.local.replica.edit_blocking(|editor| purge(editor, node)))?;
    let to = files.local.replica.read_blocking(|view| {
        Ok(users.iter().map(|&user| recipient(view, user, Delivery::Queued)).collect())
    })?;
    let time_ms = pushes.first().map_or(0, |push| push.time);
    let dispatch = Dispatch::new(node, DispatchKind::Parcel, name.clone(), time_ms, to);
    Ok(Posted {
        dispatch: Dispatch { size: Some(stored.bytes), ..dispatch },
        files: stored.files,
        failed: stored.failed,
        skipped: stored.skipped,
    })
}

fn purge(editor: &mut Editor, parcel: NodeId) -> Result<()> {
    let item = editor.view().locate(parcel)?;
    item.map_or(Ok(()), |item| Ok(editor.remove(&item, true)?))
}

/// Purges the parcels whose upload a crash cut short. Call it before any upload can begin.
pub(crate) fn clear_unfinished(local: &Local) {
    let clear = || match local.replica.read_blocking(|view| Ok(view.unsent_parcels()?))? {
        none if none.is_empty() => Ok(()),
        unsent => local.replica.edit_blocking(|editor| {
            unsent.into_iter().try_for_each(|parcel| purge(editor, parcel))
        }),
    };
    clear().unwrap_or_else(|error| tracing::warn!("cannot clear unfinished parcels: {error}"));
}

/// Remembers the parcel that has these `pushes`, and says how long it has been under way.
fn note(local: &Local, view: &View, pushes: &[Push]) -> Result<Duration> {
    let (records, Some(first)) = (&local.records, pushes.first()) else {
        return Ok(Duration::ZERO);
    };
    let time = pushes.iter().filter(|push| !push.has_lapsed()).map(|push| push.time).max();
    let since = (time.unwrap_or(first.time), records.clock.now());
    let sending = match records.read(|rows| Ok(rows.get(&SENT, &first.node)?))? {
        Some(known) if time.is_none_or(|time| time == known.since.0) => {
            return Ok(records.clock.since(known.since.1));
        }
        Some(known) => Sending { since, ..known },
        None => {
            let Some(parcel) = view.locate(first.node)? else { return Ok(Duration::ZERO) };
            let (name, size) = contents(view, &parcel)?;
            Sending {
                name: name.as_bytes().to_vec().into(),
                size,
                to: pushes.iter().map(|push| push.to).collect(),
                since,
            }
        }
    };
    records.write(true, |tx| Ok(tx.put(&SENT, &first.node, &sending)?))?;
    Ok(Duration::ZERO)
}

/// Lets parcels expire and purges the delivered ones, until the agent stops.
pub(crate) async fn run(local: Arc<Local>) {
    let mut directory = local.replica.subscribe();
    loop {
        let shared = local.clone();
        let pause = blocking(move || review(&shared)).await.unwrap_or_else(|error| {
            tracing::warn!("cannot see to the parcels sent: {error}");
            RETRY
        });
        let news = async { while !directory.next().await.pushes {} };
        _ = timeout(pause, news).await;
        sleep(Duration::from_millis(100)).await;
    }
}

/// Says how long it is until the next parcel expires.
fn review(local: &Local) -> Result<Duration> {
    if local.replica.roster().why_out().is_some() {
        return Ok(IDLE);
    }
    let (mut delivered, mut expired, mut next) = (Vec::new(), Vec::new(), IDLE);
    local.replica.read_blocking(|view| {
        let mut pushes = view.pushes()?;
        pushes.retain(|push| push.parcel && push.from == local.user);
        for pushes in pushes.chunk_by(|one, other| one.node == other.node) {
            let (age, mut all) = (note(local, view, pushes)?, true);
            let in_charge =
                pushes[0].by == local.device || view.roster().active(pushes[0].by).is_none();
            for push in pushes {
                if is_delivered(view, push.node, push.from, push.to)? {
                    continue;
                }
                all = false;
                match push.ttl.checked_sub(age) {
                    _ if push.has_lapsed() || !in_charge => {}
                    Some(left) => next = next.min(left),
                    None => expired.push(push.clone()),
                }
            }
            delivered.extend((all && in_charge).then_some(pushes[0].node));
        }
        Ok(())
    })?;
    if delivered.is_empty() && expired.is_empty() {
        return Ok(next);
    }
    local.replica.edit_blocking(|editor| {
        for push in expired {
            let Some(parcel) = editor.view().locate(push.node)? else { continue };
            editor.push(&parcel, push.to, Duration::ZERO, push.priority)?;
            let name = editor.view().roster().user_name(push.to);
            tracing::warn!(
                "parcel {} has expired on its way to {name}; see `packmule sent`",
                push.node.short()
            );
        }
        delivered.into_iter().try_for_each(|parcel| purge(editor, parcel))
    })?;
    let mut done = local.replica.read_blocking(|view| list(local, view, ""))?;
    done.retain(|parcel| parcel.state == Delivery::Delivered);
    done.sort_by_key(|parcel| std::cmp::Reverse(parcel.time_ms));
    if let Some(old) = done.get(HISTORY..) {
        local.records.write(false, |tx| {
            Ok(old.iter().try_for_each(|parcel| tx.remove(&SENT, &parcel.id))?)
        })?;
    }
    Ok(next)
}

/// The user's parcels whose ids begin with `start`. This blocks.
pub(crate) fn list(local: &Local, view: &View, start: &str) -> Result<Vec<Dispatch>> {
    let start = start.trim().to_lowercase();
    local.records.read(|rows| {
        let mut parcels = Vec::new();
        for row in rows.scan(&SENT, &())? {
            let (id, Sending { name, size, to, since }) = row?;
            if !id.to_string().starts_with(&start) {
                continue;
            }
            let pushes = view.pushes_over(id)?;
            let state = |user| {
                let travels = view.roster().why_out().is_none()
                    && pushes.iter().any(|push| push.to == user && !push.has_lapsed());
                let has_receipt = standalone::has_receipt(&rows, id, user)?;
                let state = match has_receipt || is_delivered(view, id, local.user, user)? {
                    true => Delivery::Delivered,
                    false if travels => Delivery::Queued,
                    false => Delivery::Expired,
                };
                Ok(recipient(view, user, state))
            };
            let to = to.into_iter().map(state).collect::<Result<_>>()?;
            let parcel = Dispatch::new(
                id,
                DispatchKind::Parcel,
                RawPath::from(name.into_vec()),
                since.0,
                to,
            );
            parcels.push(Dispatch { size: Some(size), ..parcel });
        }
        Ok(parcels)
    })
}

/// This blocks.
pub(crate) fn counts(local: &Local, view: &View) -> Result<ParcelCounts> {
    let parcels = list(local, view, "")?;
    let [queued, delivered, expired] = [Delivery::Queued, Delivery::Delivered, Delivery::Expired]
        .map(|state| parcels.iter().filter(|parcel| parcel.state == state).count());
    Ok(ParcelCounts { queued, delivered, expired })
}

/// The one parcel whose id begins with `start`.
pub(crate) fn find(local: &Local, view: &View, start: &str) -> Result<Dispatch> {
    let mut fitting = list(local, view, start)?;
    match fitting.pop().filter(|_| !start.trim().is_empty()) {
        None => Err(Error::new(
            ErrorKind::NotFound,
            format!("no parcel has the id {start:?}; see `packmule sent`"),
        )),
        Some(parcel) if fitting.is_empty() => Ok(parcel),
        Some(_) => {
            Err(Error::invalid(format!("{start:?} fits more than one parcel; give more of the id")))
        }
    }
}

/// Gives a parcel a new TTL towards those whom it has not reached.
pub(crate) fn retry(
    local: &Local,
    editor: &mut Editor,
    id: &str,
    ttl_s: Option<Seconds>,
) -> Result<Dispatch> {
    let (parcel, ttl) = (find(local, &editor.view(), id)?, ttl(ttl_s)?);
    let item = editor.view().locate(parcel.id)?.filter(|_| parcel.state != Delivery::Delivered);
    let item = item.ok_or_else(|| {
        Error::failed(format!("{} is no longer stored; send it anew", parcel.name))
    })?;
    for push in editor.view().pushes_over(parcel.id)? {
        editor.push(&item, push.to, ttl, push.priority)?;
    }
    find(local, &editor.view(), id)
}

/// Purges a parcel and forgets it. This blocks.
pub(crate) fn discard(local: &Local, id: &str) -> Result<Dispatch> {
    let parcel = local.replica.edit_blocking(|editor| {
        let parcel = find(local, &editor.view(), id)?;
        purge(editor, parcel.id).map(|()| parcel)
    })?;
    local.records.write(true, |tx| Ok(tx.remove(&SENT, &parcel.id)?))?;
    Ok(parcel)
}
