//! Giving the directory its turns to take what is dead out of the log.

use std::{sync::Arc, time::Duration};

use packmule_env::time::{Instant, sleep, timeout};

use crate::{
    api::ErrorKind,
    state::{Local, tasks::blocking},
};

/// The pause after a change to the log, which lets further changes collect.
const SETTLE: Duration = Duration::from_secs(3);
/// A turn may read the whole log, which would slow a burst of writes. So it waits until the log has
/// not grown for this long, and looks for such a lull this many times.
const LULL: (Duration, u32) = (Duration::from_millis(500), 4);
/// A turn is followed by a pause of this many times its length.
const REST: u32 = 4;
/// The first and the longest pause after a failure.
const RETRY: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(600));

/// Runs until the agent stops.
pub(crate) async fn run(local: Arc<Local>) {
    let (mut growth, mut retry) = (local.replica.growth(), RETRY.0);
    loop {
        sleep(SETTLE - LULL.0).await;
        for _ in 0..LULL.1 {
            growth.mark_unchanged();
            if timeout(LULL.0, growth.changed()).await.is_err() {
                break;
            }
            sleep(LULL.0).await;
        }
        growth.mark_unchanged();
        let (shared, began) = (local.clone(), Instant::now());
        let tend = move || shared.replica.tend_checkpoints_blocking(shared.config.checkpoint_after);
        let outcome = blocking(tend).await;
        sleep(began.elapsed() * REST).await;
        match outcome {
            Ok(()) => {
                retry = RETRY.0;
                _ = growth.changed().await;
            }
            Err(error) => {
                if retry == RETRY.0 && error.kind != ErrorKind::NotYet {
                    tracing::warn!("cannot shorten the log yet: {error}");
                }
                sleep(retry).await;
                retry = (retry * 2).min(RETRY.1);
            }
        }
    }
}
