//! The memory that all transfers share.
//!
//! Each transfer has a floor of about a MiB, which is never refused. A download that cannot get more
//! goes on a chunk at a time, so it never waits for memory. An upload needs room for a pack, so
//! uploads take turns, and one whose client is slow gives its turn up.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use packmule_env::time::timeout;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, watch};

/// Nothing optional is granted beyond this.
const TOTAL: usize = 48 << 20;
const FLOOR: usize = 1 << 20;
/// How many uploads fill packs at a time, and what each takes: one pack that fills, and one on its
/// way to the disk.
const TURNS: (usize, usize) = (2, 16 << 20);
/// Uploads may be held up by something other than their clients, such as a holder on a slow link.
/// So if no turn has come free for this long, the first in line goes ahead.
const STUCK: Duration = Duration::from_secs(10);

pub(crate) struct Budget {
    used: Arc<AtomicUsize>,
    turns: Arc<Semaphore>,
    /// Held by the first upload that waits for a turn. The others follow in the order they came.
    line: Mutex<()>,
    is_wanted: watch::Sender<bool>,
}

/// Memory that counts as used while this lives.
pub(super) struct Share(Arc<AtomicUsize>, usize);

impl Drop for Share {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

/// The right to fill packs.
pub(super) struct Turn {
    _share: Share,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            used: Arc::default(),
            turns: Arc::new(Semaphore::new(TURNS.0)),
            line: Mutex::default(),
            is_wanted: watch::Sender::new(false),
        }
    }
}

impl Budget {
    /// What every transfer has while it lasts.
    pub(super) fn floor(&self) -> Share {
        self.take(FLOOR)
    }

    /// `bytes` more, if they are to spare.
    pub(super) fn spare(&self, bytes: usize) -> Option<Share> {
        let fits = |used: usize| Some(used + bytes).filter(|&used| used <= TOTAL);
        self.used.fetch_update(Relaxed, Relaxed, fits).ok().map(|_| Share(self.used.clone(), bytes))
    }

    fn take(&self, bytes: usize) -> Share {
        self.used.fetch_add(bytes, Relaxed);
        Share(self.used.clone(), bytes)
    }

    /// Waits for a turn. The wait must not be given up.
    pub(super) async fn turn(&self) -> Turn {
        let _first = self.line.lock().await;
        let mut permit = self.turns.clone().try_acquire_owned().ok();
        if permit.is_none() {
            self.is_wanted.send_replace(true);
            let free = timeout(STUCK, self.turns.clone().acquire_owned());
            permit = free.await.ok().and_then(Result::ok);
            self.is_wanted.send_replace(false);
        }
        Turn { _share: self.take(TURNS.1), _permit: permit }
    }

    /// Completes when an upload waits for a turn.
    pub(super) async fn wanted(&self) {
        _ = self.is_wanted.subscribe().wait_for(|&is_wanted| is_wanted).await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn floors_crowd_out_what_is_optional_and_nothing_keeps_an_upload_waiting_for_ever() {
        let (budget, began) = (Budget::default(), Instant::now());
        let floors: Vec<_> = (0..50).map(|_| budget.floor()).collect();
        assert!(budget.spare(1).is_none());
        let turns = (budget.turn().await, budget.turn().await);
        assert!(began.elapsed().is_zero() && budget.wanted().now_or_never().is_none());

        let (third, ()) = tokio::join!(budget.turn(), budget.wanted());
        assert_eq!(began.elapsed(), STUCK);
        drop((floors, turns, third));
        assert!(budget.spare(TOTAL).is_some() && budget.spare(TOTAL + 1).is_none());
    }
}
