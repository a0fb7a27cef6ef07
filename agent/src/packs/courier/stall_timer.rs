//! Ending the transfers of a sender that has stalled, since each holds room and a claim on its payload.

use std::{sync::Mutex, time::Duration};

use packmule_env::time::{Instant, timeout_at};

use crate::{
    api::{Error, Result},
    state::tasks::lock,
};

const SILENCE: Duration = Duration::from_secs(600);

/// When payload bytes last arrived on one contact. Its transfers share the timer, because on a slow
/// link one may wait for hours behind the others.
pub(crate) struct StallTimer(Mutex<Instant>);

impl Default for StallTimer {
    fn default() -> Self {
        Self(Mutex::new(Instant::now()))
    }
}

impl StallTimer {
    /// Waits for `read`, for as long as any read on the contact brings something.
    pub(super) async fn guard<T>(&self, read: impl Future<Output = Result<T>>) -> Result<T> {
        let (began, mut read) = (Instant::now(), std::pin::pin!(read));
        let deadline = || began.max(*lock(&self.0)) + SILENCE;
        while deadline() > Instant::now() {
            if let Ok(outcome) = timeout_at(deadline(), &mut read).await {
                return outcome.inspect(|_| *lock(&self.0) = Instant::now());
            }
        }
        Err(Error::failed(format!("its sender was silent for over the limit of {SILENCE:?}")))
    }
}

#[cfg(test)]
#[tokio::test(start_paused = true)]
async fn a_transfer_waits_behind_others_but_not_behind_silence() {
    let (stall_timer, began) = (StallTimer::default(), Instant::now());
    let others = async {
        for _ in 0..20 {
            let slow = async {
                tokio::time::sleep(SILENCE / 2).await;
                Ok(())
            };
            stall_timer.guard(slow).await.unwrap();
        }
    };
    let (stalled, ()) =
        tokio::join!(stall_timer.guard(std::future::pending::<Result<()>>()), others);
    assert!(stalled.is_err());
    assert_eq!(began.elapsed().as_secs(), 11 * SILENCE.as_secs());
}
