//! The bucket's trash: reclaimed packs, kept for a while in case a version turns out to need them.

use std::{collections::BTreeSet, sync::Arc};

use packmule_bundle::PackId;
use packmule_directory::{Need, View, db::Table};
use packmule_router::Millis;

use super::{Station, packs};
use crate::{
    api::Result,
    state::{Local, records::table, store::trash::KEPT_FOR, tasks::blocking},
};

const FOLDER: &str = "trash";
/// The packs that are looked after at a time. Further ones have their turn as these go.
const MAX_LISTED: usize = 100_000;
/// The space that the trash leaves free on a folder's drive, which is more than a batch of uploads.
const HEADROOM: u64 = 64 << 20;

/// When this station first saw each pack in the trash. If this is lost, all start again.
const SINCE: Table<PackId, Millis> = Table::new(table::BUCKET_TRASH);

fn name(pack: PackId) -> String {
    format!("{FOLDER}/{pack}")
}

/// Moves `pack` to the trash. It is deleted if the bucket cannot move it.
pub(super) async fn take(station: &Station, pack: PackId) -> Result<()> {
    match station.bucket.rename(&packs::name(pack), &name(pack)).await {
        Ok(()) => Ok(()),
        Err(_) => station.bucket.delete(&packs::name(pack)).await,
    }
}

/// Whether any of `packs` is in the trash and is needed again. This blocks.
pub(super) fn has_needed(local: &Local, view: &View, packs: &BTreeSet<PackId>) -> Result<bool> {
    local.records.read(|rows| {
        for &pack in packs {
            if rows.get(&SINCE, &pack)?.is_some() && is_needed(view, pack)? {
                return Ok(true);
            }
        }
        Ok(false)
    })
}

/// Whether the trash takes room that the bucket needs.
pub(super) async fn is_in_the_way(station: &Station) -> bool {
    let has_any = station.link.borrow().trash > 0;
    has_any && is_short_of_room(station).await
}

async fn is_short_of_room(station: &Station) -> bool {
    station.bucket.room().await.is_some_and(|room| room < HEADROOM)
}

fn is_needed(view: &View, pack: PackId) -> Result<bool> {
    Ok(matches!(view.need(pack)?, Need::Used(_)))
}

/// Puts back the packs that are needed again, and deletes those that are too old or in the way.
pub(super) async fn tend(station: &Station) -> Result<()> {
    let (local, mut listed) = (&station.local, BTreeSet::new());
    let note = |name: &str, size| {
        let pack = name.parse().ok().filter(|pack: &PackId| pack.size() as u64 == size);
        listed.extend(pack.filter(|_| listed.len() < MAX_LISTED));
    };
    station.bucket.list(FOLDER, note).await?;
    let (shared, mut kept) = (local.clone(), 0);
    for (since, pack, is_needed) in blocking(move || survey(&shared, listed)).await? {
        if is_needed {
            station.bucket.rename(&name(pack), &packs::name(pack)).await?;
            if !local.replica.read(move |view| packs::is_uploaded(view, pack)).await? {
                station.link.send_modify(|link| link.add(pack));
                packs::sign(local, vec![(pack, true)]).await?;
            }
        } else if local.records.clock.since(since) >= KEPT_FOR || is_short_of_room(station).await {
            station.bucket.delete(&name(pack)).await?;
        } else {
            kept += pack.size() as u64;
        }
    }
    station.link.send_modify(|link| link.trash = kept);
    Ok(())
}

/// Each of the `listed` packs, the oldest first, with when it was first seen and whether it is
/// needed.
fn survey(local: &Arc<Local>, listed: BTreeSet<PackId>) -> Result<Vec<(Millis, PackId, bool)>> {
    let (records, now) = (&local.records, local.records.clock.now());
    let known: Vec<_> =
        records.read(|rows| Ok(rows.scan(&SINCE, &())?.collect::<Result<_, _>>()?))?;
    let (mut all, gone): (Vec<_>, Vec<_>) =
        known.into_iter().partition(|(pack, _)| listed.contains(pack));
    let is_new = |pack: &PackId| all.binary_search_by_key(pack, |(known, _)| *known).is_err();
    let new: Vec<_> = listed.into_iter().filter(is_new).map(|pack| (pack, now)).collect();
    if !new.is_empty() || !gone.is_empty() {
        let written = records.write(true, |tx| {
            gone.iter().try_for_each(|(pack, _)| tx.remove(&SINCE, pack))?;
            Ok(new.iter().try_for_each(|(pack, since)| tx.put(&SINCE, pack, since))?)
        });
        // A full disk must not stop the bucket from being emptied.
        written.unwrap_or_else(|error| tracing::debug!("cannot note new trash: {error}"));
    }
    all.extend(new);
    all.sort_by_key(|(_, since)| *since);
    local.replica.read_blocking(|view| {
        all.into_iter().map(|(pack, since)| Ok((since, pack, is_needed(view, pack)?))).collect()
    })
}
