//! Taking in the directory entries that the bucket has and this device lacks. A device recovered
//! from a phrase after all others are lost gets the whole directory this way.

use serde_bytes::ByteBuf;

use super::{
    archive::{FOLDER, Series},
    bucket::Bucket,
};
use crate::{
    api::Result,
    state::{Local, tasks::blocking},
};

/// Reads every series that this device's user can open.
pub(super) async fn pull(local: &Local, bucket: &Bucket) -> Result<()> {
    let (replica, mut whole) = (local.replica.clone(), false);
    for folder in bucket.folders(FOLDER).await? {
        let Some(series) = Series::open(local, bucket, &folder).await? else { continue };
        if replica.roster().team().is_none_or(|team| team == series.keys.team) {
            let pulled = pull_series(local, bucket, &series).await;
            // The tree is brought up to date even if the uplink was cut.
            let replica = replica.clone();
            blocking(move || replica.ingest_blocking(&[], false)).await?;
            whole |= pulled?;
        }
    }
    if whole { blocking(move || replica.caught_up_blocking()).await } else { Ok(()) }
}

/// Says whether this device now has all that the series had at the end of its last push.
async fn pull_series(local: &Local, bucket: &Bucket, series: &Series) -> Result<bool> {
    let has_all = |heads: Vec<_>| local.replica.read(move |view| Ok(view.has_all(&heads)?));
    let (listed, mut from) = (series.list(bucket).await?, 0);
    if local.replica.roster().joined() {
        for (at, &(number, _)) in listed.iter().enumerate().rev() {
            let level = series.segment(bucket, number).await?.and_then(|segment| segment.level);
            if let Some(level) = level
                && has_all(level.heads).await?
            {
                from = at + 1;
                break;
            }
        }
    }
    let mut heads = None;
    for &(number, _) in &listed[from..] {
        // A later segment may have the same entries, so a flaw is no reason to stop.
        let Some(segment) = series.segment(bucket, number).await? else {
            tracing::warn!("segment {number} of the directory in {} is damaged", bucket.name());
            continue;
        };
        heads = segment.level.map(|level| level.heads).or(heads);
        let entries: Vec<_> = segment.entries.into_iter().map(ByteBuf::into_vec).collect();
        let replica = local.replica.clone();
        blocking(move || replica.ingest_blocking(&entries, true)).await?;
    }
    let Some(heads) = heads else { return Ok(from > 0) };
    let whole = has_all(heads).await?;
    if !whole {
        tracing::warn!("part of the directory in {} is missing", bucket.name());
    }
    Ok(whole)
}
