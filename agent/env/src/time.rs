//! Clocks and timers. The monotonic clock is tokio's, which a simulator pauses and advances.

use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};
pub use tokio::time::{
    Instant, Interval, MissedTickBehavior, Sleep, error::Elapsed, interval, interval_at, sleep,
    sleep_until, timeout, timeout_at,
};

use crate::machine;

/// The date and time as this machine has them. They may be wrong, and may jump.
pub fn wall() -> SystemTime {
    machine::current().map_or_else(SystemTime::now, |machine| machine.wall())
}

/// The time since the machine booted, including any that it spent suspended.
pub fn uptime() -> Duration {
    if let Some(machine) = machine::current() {
        return machine.uptime();
    }
    #[cfg(target_os = "linux")]
    let time = clock_gettime(ClockId::Boottime);
    #[cfg(not(target_os = "linux"))]
    let time = clock_gettime(ClockId::Monotonic);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Text that changes whenever the machine boots. It is empty if the system has none.
pub fn boot_id() -> String {
    match machine::current() {
        Some(machine) => machine.boot_id(),
        None => std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default(),
    }
}
