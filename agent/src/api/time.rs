//! Spans and points of time as JSON has them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

const NANOS: u32 = 1_000_000_000;

/// A span of time, which JSON has as a number of seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Seconds(Duration);

impl Seconds {
    /// A century stands for anything longer, so that adding a span to a clock cannot overflow.
    const MAX: Duration = Duration::from_secs(100 * 365 * 86_400);
}

impl From<Duration> for Seconds {
    fn from(span: Duration) -> Self {
        Self(span.min(Self::MAX))
    }
}

impl From<Seconds> for Duration {
    fn from(span: Seconds) -> Self {
        span.0
    }
}

impl From<Seconds> for f64 {
    fn from(span: Seconds) -> Self {
        span.0.as_secs_f64()
    }
}

impl TryFrom<f64> for Seconds {
    type Error = std::time::TryFromFloatSecsError;

    fn try_from(seconds: f64) -> Result<Self, Self::Error> {
        Duration::try_from_secs_f64(seconds).map(Self::from)
    }
}

/// When a file was last modified.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mtime {
    /// Whole seconds since 1970, negative before.
    pub s: i64,
    /// Nanoseconds after that second.
    pub ns: u32,
}

impl Mtime {
    /// The same time for the standard library, unless it is beyond what that can hold.
    pub fn to_system(self) -> Option<SystemTime> {
        let whole = Duration::from_secs(self.s.unsigned_abs());
        let second =
            if self.s < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second?.checked_add(Duration::from_nanos(self.nanos().into()))
    }

    /// `ns`, kept below the values that mean "now" or "leave it" to the kernel.
    pub(crate) fn nanos(self) -> u32 {
        self.ns.min(NANOS - 1)
    }
}

impl From<SystemTime> for Mtime {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self { s: nanos.div_euclid(NANOS.into()) as i64, ns: nanos.rem_euclid(NANOS.into()) as u32 }
    }
}
