//! The agent's background work, which ends together.

use std::{any::Any, sync::Mutex};

use futures_util::FutureExt;
pub(crate) use packmule_env::sync::lock;
use packmule_env::task;
use tokio::sync::{Notify, oneshot};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::api::Result;

/// Starts tasks, and stops them all.
#[derive(Clone, Default)]
pub(crate) struct Tasks {
    stop: CancellationToken,
    tracker: TaskTracker,
}

impl Tasks {
    /// Runs `work` until it ends or the agent stops.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let work = self.stop.clone().run_until_cancelled_owned(work.boxed());
        task::spawn(self.tracker.track_future(work));
    }

    /// Runs `work` to its end. It must watch [`Self::stopping`] itself, and may then tidy up.
    pub(crate) fn spawn_to_end(&self, work: impl Future<Output = ()> + Send + 'static) {
        task::spawn(self.tracker.track_future(work.boxed()));
    }

    pub(crate) async fn stopping(&self) {
        self.stop.cancelled().await;
    }

    /// Is cancelled when the agent stops.
    pub(crate) fn token(&self) -> CancellationToken {
        self.stop.child_token()
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Tells every task to end.
    pub(crate) fn stop(&self) {
        self.stop.cancel();
        self.tracker.close();
    }

    pub(crate) async fn ended(&self) {
        self.tracker.wait().await;
    }
}

/// Lets others wait until a service has dealt with all that has happened so far.
#[derive(Default)]
pub(crate) struct Flush {
    waiters: Mutex<Vec<oneshot::Sender<()>>>,
    wake: Notify,
}

impl Flush {
    /// Waits for the service to catch up. A busy one may never do so, so use a timeout.
    pub(crate) async fn wait(&self) {
        let (done, flushed) = oneshot::channel();
        lock(&self.waiters).push(done);
        self.wake.notify_one();
        _ = flushed.await;
    }

    /// Wakes the service when somebody waits.
    pub(crate) async fn asked(&self) {
        self.wake.notified().await;
    }

    /// Adds those who wait to `waiters`, before the service looks for work. It clears them when it
    /// has none left.
    pub(crate) fn gather(&self, waiters: &mut Vec<oneshot::Sender<()>>) {
        waiters.append(&mut lock(&self.waiters));
        waiters.retain(|waiter| !waiter.is_closed());
    }
}

/// Runs work that may wait for the disk, or keep a core busy, off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    // Boxed both ways, or tokio's code for a task would be compiled anew for every caller.
    let work: Box<dyn FnOnce() -> Box<dyn Any + Send> + Send> = Box::new(|| Box::new(work()));
    *task::spawn_blocking(work).await?.downcast().expect("it is what the work returned")
}
