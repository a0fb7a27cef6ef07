//! Ctrl-C as an error that waits return, so that everything is removed on the way out.

use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

const POLL: Duration = Duration::from_millis(100);

static RAISED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on, a signal to stop makes [`check`] fail and no longer ends the process.
pub(crate) fn catch() -> Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, RAISED.clone())?;
    }
    Ok(())
}

pub(crate) fn check() -> Result<()> {
    ensure!(!RAISED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

pub(crate) fn sleep(time: Duration) -> Result<()> {
    let started = Instant::now();
    while let Some(left) = time.checked_sub(started.elapsed()) {
        check()?;
        thread::sleep(left.min(POLL));
    }
    check()
}

/// Repeats `attempt` until it succeeds. After `limit` its last error is returned.
pub(crate) fn retry<T>(limit: Duration, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        let began = Instant::now();
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) if started.elapsed() >= limit => {
                return Err(error.context(format!("still not so after {limit:.0?}")));
            }
            // Asking costs CPU that the agents need, so a slow question is asked less often.
            Err(_) => sleep((2 * began.elapsed()).clamp(POLL, 20 * POLL))?,
        }
    }
}
