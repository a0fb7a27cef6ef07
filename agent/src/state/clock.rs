//! A clock that never goes back or jumps, whatever the wall clock does.
//!
//! It runs while the machine is on or suspended. Time with the power off cannot be known, and is
//! left out, so a bundle may outlive its TTL but never expires early.

use std::time::Duration;

use packmule_env::time;
use packmule_router::Millis;
use serde::{Deserialize, Serialize};

/// What is saved of the clock.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Reading {
    boot: String,
    uptime: Millis,
    now: Millis,
}

impl Reading {
    /// What the clock showed.
    pub(crate) fn time(&self) -> Millis {
        self.now
    }

    /// Whether the machine has been switched off since, for a time that the clock leaves out.
    pub(crate) fn is_from_another_boot(&self) -> bool {
        self.now > 0 && (self.boot.is_empty() || self.boot != time::boot_id())
    }
}

#[derive(Clone)]
pub(crate) struct Clock(Reading);

impl Clock {
    /// Goes on from `saved`.
    pub(crate) fn resume(saved: &Reading) -> Self {
        Self::resume_at(saved, time::boot_id(), uptime())
    }

    fn resume_at(saved: &Reading, boot: String, uptime: Millis) -> Self {
        let same_boot = !boot.is_empty() && boot == saved.boot;
        let passed = if same_boot { uptime.saturating_sub(saved.uptime) } else { 0 };
        // The clock starts far from zero, so that events from before this device's first start can
        // be dated.
        let now = saved.now.max(1 << 36).saturating_add(passed);
        Self(Reading { boot, uptime, now })
    }

    pub(crate) fn now(&self) -> Millis {
        self.reading_at(uptime())
    }

    pub(crate) fn since(&self, then: Millis) -> Duration {
        Duration::from_millis(self.now().saturating_sub(then))
    }

    pub(crate) fn reading(&self) -> Reading {
        let uptime = uptime();
        Reading { boot: self.0.boot.clone(), uptime, now: self.reading_at(uptime) }
    }

    fn reading_at(&self, uptime: Millis) -> Millis {
        self.0.now.saturating_add(uptime.saturating_sub(self.0.uptime))
    }
}

pub(crate) fn millis(span: Duration) -> Millis {
    span.as_millis().try_into().unwrap_or(Millis::MAX)
}

fn uptime() -> Millis {
    millis(time::uptime())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_counts_the_time_between_and_a_reboot_does_not() {
        let saved = Reading { boot: "first".into(), uptime: 5_000, now: 1 << 40 };
        let resumed = |boot: &str| Clock::resume_at(&saved, boot.into(), 9_000).reading_at(9_500);
        assert_eq!(resumed("first"), (1 << 40) + 4_500);
        assert_eq!(resumed("second"), (1 << 40) + 500);
    }
}
