//! The rest of the chunks in which ranges have just ended.
//!
//! A mount or a player asks for one range after another. Fetching the chunk between them twice would
//! also pass for a second read, and have the whole pack cached.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use tokio_util::task::AbortOnDropHandle;

use crate::{api::VersionId, state::tasks::lock};

const MAX_SEAMS: usize = 4;
const KEPT_FOR: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Seams(Arc<Mutex<VecDeque<Seam>>>);

struct Seam {
    version: VersionId,
    offset: u64,
    rest: Bytes,
    _expiry: AbortOnDropHandle<()>,
}

impl Seams {
    /// Keeps the bytes of `version` from `offset` on.
    pub(super) fn keep(&self, version: VersionId, offset: u64, rest: Bytes) {
        let mut seams = lock(&self.0);
        if seams.len() == MAX_SEAMS {
            seams.pop_front();
        }
        let all = Arc::downgrade(&self.0);
        let _expiry = AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::time::sleep(KEPT_FOR).await;
            if let Some(all) = all.upgrade() {
                lock(&all).retain(|seam| (seam.version, seam.offset) != (version, offset));
            }
        }));
        seams.push_back(Seam { version, offset, rest, _expiry });
    }

    /// What is kept of `version` from `offset` on.
    pub(super) fn at(&self, version: VersionId, offset: u64) -> Option<Bytes> {
        lock(&self.0).iter().filter(|seam| seam.version == version).find_map(|seam| {
            let skip = usize::try_from(offset.checked_sub(seam.offset)?).ok()?;
            (skip < seam.rest.len()).then(|| seam.rest.slice(skip..))
        })
    }
}

#[cfg(test)]
#[tokio::test(start_paused = true)]
async fn a_few_seams_are_kept_for_a_while() {
    let (seams, version) = (Seams::default(), |nth| VersionId::from_bytes([nth; 8]));
    (0..=4).for_each(|nth| seams.keep(version(nth), 10, Bytes::from(vec![nth, 7])));
    let found = [(0, 10), (1, 9), (1, 10), (4, 11), (4, 12)];
    let found = found.map(|(nth, offset)| seams.at(version(nth), offset).map(Vec::from));
    assert_eq!(found, [None, None, Some(vec![1, 7]), Some(vec![7]), None]);
    tokio::time::sleep(2 * KEPT_FOR).await;
    assert!(lock(&seams.0).is_empty());
}
