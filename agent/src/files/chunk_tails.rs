//! A cache of the unread ends of chunks, for ranged reads that stop inside a chunk.
//!
//! A mount or a player asks for one range after another. Without this, the chunk that two ranges
//! share would be fetched twice, which also counts as a repeated read and caches the whole pack.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use packmule_env::{task, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::{api::VersionId, state::tasks::lock};

const MAX_TAILS: usize = 4;
const KEPT_FOR: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct ChunkTailCache(Arc<Mutex<VecDeque<ChunkTail>>>);

struct ChunkTail {
    version: VersionId,
    offset: u64,
    rest: Bytes,
    _expiry: AbortOnDropHandle<()>,
}

impl ChunkTailCache {
    /// Keeps the bytes of `version` from `offset` on.
    pub(super) fn keep(&self, version: VersionId, offset: u64, rest: Bytes) {
        let mut tails = lock(&self.0);
        if tails.len() == MAX_TAILS {
            tails.pop_front();
        }
        let all = Arc::downgrade(&self.0);
        let _expiry = AbortOnDropHandle::new(task::spawn(async move {
            sleep(KEPT_FOR).await;
            if let Some(all) = all.upgrade() {
                lock(&all).retain(|tail| (tail.version, tail.offset) != (version, offset));
            }
        }));
        tails.push_back(ChunkTail { version, offset, rest, _expiry });
    }

    /// What is kept of `version` from `offset` on.
    pub(super) fn at(&self, version: VersionId, offset: u64) -> Option<Bytes> {
        lock(&self.0).iter().filter(|tail| tail.version == version).find_map(|tail| {
            let skip = usize::try_from(offset.checked_sub(tail.offset)?).ok()?;
            (skip < tail.rest.len()).then(|| tail.rest.slice(skip..))
        })
    }
}

#[cfg(test)]
#[tokio::test(start_paused = true)]
async fn a_few_tails_are_kept_for_a_while() {
    let (tails, version) = (ChunkTailCache::default(), |nth| VersionId::from_bytes([nth; 8]));
    (0..=4).for_each(|nth| tails.keep(version(nth), 10, Bytes::from(vec![nth, 7])));
    let found = [(0, 10), (1, 9), (1, 10), (4, 11), (4, 12)];
    let found = found.map(|(nth, offset)| tails.at(version(nth), offset).map(Vec::from));
    assert_eq!(found, [None, None, Some(vec![1, 7]), Some(vec![7]), None]);
    tokio::time::sleep(2 * KEPT_FOR).await;
    assert!(lock(&tails.0).is_empty());
}
