//! Clocks and timers. The monotonic clock is tokio's, which a simulator pauses and advances.

use std::time::{Duration, SystemTime};

pub use tokio::time::{
    Instant, Interval, MissedTickBehavior, Sleep, error::Elapsed, interval, interval_at, sleep,
    sleep_until, timeout, timeout_at,
};

use crate::{machine, sys};

/// The date and time as this machine has them. They may be wrong, and may jump.
pub fn wall() -> SystemTime {
    machine::current().map_or_else(SystemTime::now, |machine| machine.wall())
}

/// The time since the machine booted, including any that it spent suspended.
pub fn uptime() -> Duration {
    machine::current().map_or_else(sys::uptime, |machine| machine.uptime())
}

/// Text that changes whenever the machine boots. It is empty if the system has none.
pub fn boot_id() -> String {
    match machine::current() {
        Some(machine) => machine.boot_id(),
        None => sys::boot_id().unwrap_or_default(),
    }
}
