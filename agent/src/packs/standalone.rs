//! The bundles of parcels that stand alone, from their offer until the inbox has dealt with them.
//!
//! Each parcel is in the log as well. One that is left out here, or lost, is delivered from there.

use std::{collections::BTreeMap, sync::Mutex};

use packmule_bundle::{Bundle, DeviceId, PackId, UserId};
use packmule_directory::{
    NodeId,
    db::{Rows, Table},
};
use packmule_router::Millis;
use serde_bytes::ByteBuf;

use crate::{
    api::Result,
    state::{Local, clock::millis, records::table, tasks::lock},
};

/// A larger parcel travels as fragments, which several carriers can share.
pub(crate) const MAX_PACK: usize = 256 << 10;
const WAITING: Table<Key, Row> = Table::new(table::STANDALONE);
/// The most that wait from one device.
const MAX_WAITING: usize = 256;
/// This user's parcels that a recipient has sent a receipt for, until the log says the same.
const RECEIPTS: Table<(NodeId, UserId), ()> = Table::new(table::PARCEL_RECEIPTS);

/// A bundle's source and pack.
type Key = (DeviceId, PackId);
/// The bundle, and when it expires.
type Row = (ByteBuf, Millis);

/// Adds bundles to those that wait. Bundles that are offered at the same time share one commit.
#[derive(Default)]
pub(crate) struct Saver {
    /// At most one for each call that is under way.
    unsaved: Mutex<BTreeMap<Key, Row>>,
    turn: Mutex<()>,
}

impl Saver {
    /// The bundle is on the disk when this returns. This blocks.
    pub(crate) fn add(&self, local: &Local, bundle: &Bundle) -> Result<()> {
        let Some(key) = key(bundle) else { return Ok(()) };
        let expires = local.records.clock.now().saturating_add(millis(bundle.ttl()));
        lock(&self.unsaved).insert(key, (bundle.encode().into(), expires));
        let _turn = lock(&self.turn);
        let batch = Some(lock(&self.unsaved)).filter(|all| all.contains_key(&key));
        let Some(batch) = batch.map(|all| all.clone()) else { return Ok(()) };
        let saved = save(local, &batch);
        // After a failure the other callers try for themselves.
        let is_done = |other: &Key| *other == key || saved.is_ok() && batch.contains_key(other);
        lock(&self.unsaved).retain(|other, _| !is_done(other));
        saved.map(|()| local.arrivals.announce_listing())
    }
}

fn save(local: &Local, batch: &BTreeMap<Key, Row>) -> Result<()> {
    local.records.write(true, |tx| {
        for of_source in Vec::from_iter(batch).chunk_by(|one, other| one.0.0 == other.0.0) {
            let waiting = tx.rows().scan(&WAITING, &of_source[0].0.0)?.count();
            for (key, row) in of_source.iter().take(MAX_WAITING.saturating_sub(waiting)) {
                tx.put(&WAITING, key, row)?;
            }
        }
        Ok(())
    })
}

/// Drops those that have expired or are not `wanted`. This blocks.
pub(crate) fn retain(local: &Local, mut wanted: impl FnMut(&Bundle) -> Result<bool>) -> Result<()> {
    let (now, mut gone) = (local.records.clock.now(), Vec::new());
    local.records.read(|rows| {
        for row in rows.scan(&WAITING, &())? {
            let (key, (bytes, expires)) = row?;
            let bundle = Bundle::decode_own(&bytes).ok().filter(|_| now < expires);
            if !bundle.map_or(Ok(false), |bundle| wanted(&bundle))? {
                gone.push(key);
            }
        }
        Ok(())
    })?;
    if gone.is_empty() {
        return Ok(());
    }
    local.records.write(false, |tx| Ok(gone.iter().try_for_each(|key| tx.remove(&WAITING, key))?))
}

/// Notes that the device `by` has `parcel` in its inbox, if that was sent to its user. This blocks.
pub(crate) fn note_receipt(local: &Local, parcel: NodeId, by: DeviceId) -> Result<()> {
    local.replica.read_blocking(|view| {
        let Some(user) = view.roster().active(by).map(|device| device.user) else { return Ok(()) };
        let is_sent = |&(parcel, to): &(NodeId, UserId)| -> Result<bool> {
            Ok(view.pushes_over(parcel)?.iter().any(|push| push.to == to))
        };
        local.records.write(true, |tx| {
            let noted = tx.rows().scan(&RECEIPTS, &())?.map(|row| Ok(row?.0));
            let noted = noted.collect::<Result<Vec<_>>>()?;
            for key in noted.iter().chain([&(parcel, user)]) {
                tx.set(&RECEIPTS, key, is_sent(key)?.then_some(&()))?;
            }
            Ok(())
        })
    })
}

/// Whether a device of `user` has sent a receipt for `parcel`.
pub(crate) fn has_receipt(rows: &Rows, parcel: NodeId, user: UserId) -> Result<bool> {
    Ok(rows.get(&RECEIPTS, &(parcel, user))?.is_some())
}

fn key(bundle: &Bundle) -> Option<Key> {
    Some((bundle.source(), bundle.cargo().payload()?.fragment.pack))
}
