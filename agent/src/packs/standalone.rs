//! The bundles of parcels that stand alone, from their offer until the inbox has dealt with them.
//!
//! Each parcel is in the log as well. One that is left out here, or lost, is delivered from there.

use packmule_bundle::{Bundle, DeviceId, PackId};
use packmule_directory::db::Table;
use packmule_router::Millis;
use serde_bytes::ByteBuf;

use crate::{
    api::Result,
    state::{Local, clock::millis, records::table},
};

/// Each bundle, and when it expires.
const WAITING: Table<(DeviceId, PackId), (ByteBuf, Millis)> = Table::new(table::STANDALONE);
/// The most that wait from one device.
const MAX_WAITING: usize = 256;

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

fn key(bundle: &Bundle) -> Option<(DeviceId, PackId)> {
    Some((bundle.source(), bundle.cargo().payload()?.fragment.pack))
}
