//! The bundles of parcels that stand alone, from their offer until the inbox has dealt with them.
//!
//! Each parcel is in the log as well. One that is left out here, or lost, is delivered from there.

use packmule_bundle::{Bundle, DeviceId, PackId, UserId};
use packmule_directory::{
    NodeId,
    db::{Rows, Table},
};
use packmule_router::Millis;
use serde_bytes::ByteBuf;

use crate::{
    api::Result,
    state::{Local, clock::millis, records::table},
};

/// A larger parcel travels as fragments, which several carriers can share.
pub(crate) const MAX_PACK: usize = 256 << 10;
/// Each bundle, and when it expires.
const WAITING: Table<(DeviceId, PackId), (ByteBuf, Millis)> = Table::new(table::STANDALONE);
/// The most that wait from one device.
const MAX_WAITING: usize = 256;
/// This user's parcels that a recipient has sent a receipt for, until the log says the same.
const RECEIPTS: Table<(NodeId, UserId), ()> = Table::new(table::PARCEL_RECEIPTS);

/// This blocks.
pub(crate) fn add(local: &Local, bundle: &Bundle) -> Result<()> {
    let Some(key) = key(bundle) else { return Ok(()) };
    let expires = local.records.clock.now().saturating_add(millis(bundle.ttl()));
    local.records.write(true, |tx| {
        if tx.rows().scan(&WAITING, &key.0)?.count() < MAX_WAITING {
            tx.put(&WAITING, &key, &(bundle.encode().into(), expires))?;
        }
        Ok(())
    })?;
    local.arrivals.announce_listing();
    Ok(())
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

fn key(bundle: &Bundle) -> Option<(DeviceId, PackId)> {
    Some((bundle.source(), bundle.cargo().payload()?.fragment.pack))
}
