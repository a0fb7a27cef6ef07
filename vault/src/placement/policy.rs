//! What a writer asks for. It is stored with the pack, so that any device can plan it again.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

const IMPORTANCE_UNIT: f64 = 1e4;
const RELIABILITY_UNIT: f64 = 1e9;

/// Why a policy or a code was refused.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    /// The text is not two whole numbers around a slash.
    #[error("`{0}` is not a code: write it as K/N, such as 3/7")]
    NotACode(String),
    /// k is zero.
    #[error("a code needs at least one fragment to read from: make K 1 or more")]
    ZeroK,
    /// k is above n.
    #[error("code {k}/{n} needs {k} fragments but stores only {n}: K must not be greater than N")]
    KAboveN {
        /// Fragments needed.
        k: usize,
        /// Fragments stored.
        n: usize,
    },
    /// n is above [`Code::MAX_N`].
    #[error("a code has at most {max} fragments, not {0}", max = Code::MAX_N)]
    TooManyFragments(usize),
    /// The importance is outside 0 to 1.
    #[error("importance must be from 0 to 1, not {0}")]
    Importance(f64),
    /// The reliability is outside 0 to 1.
    #[error("reliability must be from 0 to 1, such as 0.999, not {0}")]
    Reliability(f64),
    /// The lifetime is under a second or absurdly long.
    #[error("lifetime must be from 1 second to 136 years")]
    Lifetime,
}

/// An erasure code: any `k` of `n` fragments give the pack back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "(u8, u8)", into = "(u8, u8)")]
pub struct Code {
    k: u8,
    n: u8,
}

impl Code {
    /// The most fragments that a fixed code may have.
    pub const MAX_N: usize = 64;
    /// The most fragments that the chooser uses of its own accord.
    pub const MAX_CHOSEN_N: usize = 16;

    /// Checks that `1 <= k <= n <= 64`.
    pub fn new(k: usize, n: usize) -> Result<Self, PolicyError> {
        if k == 0 {
            Err(PolicyError::ZeroK)
        } else if k > n {
            Err(PolicyError::KAboveN { k, n })
        } else if n > Self::MAX_N {
            Err(PolicyError::TooManyFragments(n))
        } else {
            Ok(Self { k: k as u8, n: n as u8 })
        }
    }

    /// Fragments needed to read.
    pub fn k(self) -> u8 {
        self.k
    }

    /// Fragments stored.
    pub fn n(self) -> u8 {
        self.n
    }
}

impl TryFrom<(u8, u8)> for Code {
    type Error = PolicyError;

    fn try_from((k, n): (u8, u8)) -> Result<Self, PolicyError> {
        Self::new(k.into(), n.into())
    }
}

impl From<Code> for (u8, u8) {
    fn from(code: Code) -> Self {
        (code.k, code.n)
    }
}

impl FromStr for Code {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        let (k, n) = text
            .split_once('/')
            .and_then(|(k, n)| Some((k.trim().parse().ok()?, n.trim().parse().ok()?)))
            .ok_or_else(|| PolicyError::NotACode(text.to_owned()))?;
        Self::new(k, n)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.k, self.n)
    }
}

/// How a pack is to be stored. Always valid, also when decoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub struct Policy(Stored);

/// Fixed-point, so that equal policies are equal bytes and can share a pack.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
struct Stored {
    importance: u16,
    lifetime_s: Option<u32>,
    reliability: u32,
    code: Option<Code>,
}

impl Default for Policy {
    fn default() -> Self {
        Self(Stored { importance: 8000, lifetime_s: None, reliability: 0, code: None })
    }
}

impl Policy {
    /// Half a working day: a laptop with that much left will normally meet a charger first.
    pub const DEFAULT_LIFETIME: Duration = Duration::from_secs(4 * 3600);

    /// Sets how much safety matters against space, from 0 to 1. The default, 0.8, stores twice
    /// the pack's size.
    pub fn with_importance(self, importance: f64) -> Result<Self, PolicyError> {
        if !(0.0..=1.0).contains(&importance) {
            return Err(PolicyError::Importance(importance));
        }
        Ok(Self(Stored { importance: (importance * IMPORTANCE_UNIT).round() as u16, ..self.0 }))
    }

    /// Sets how long the pack must stay readable with nobody charging a battery.
    pub fn with_lifetime(self, lifetime: Duration) -> Result<Self, PolicyError> {
        let seconds = u32::try_from(lifetime.as_secs()).map_err(|_| PolicyError::Lifetime)?;
        Stored { lifetime_s: Some(seconds), ..self.0 }.try_into()
    }

    /// Sets a floor on availability, from 0 to 1.
    pub fn with_reliability(self, floor: f64) -> Result<Self, PolicyError> {
        if !(0.0..=1.0).contains(&floor) {
            return Err(PolicyError::Reliability(floor));
        }
        Ok(Self(Stored { reliability: (floor * RELIABILITY_UNIT).round() as u32, ..self.0 }))
    }

    /// Fixes the code, so that only the holders are chosen.
    pub fn with_code(self, code: Code) -> Self {
        Self(Stored { code: Some(code), ..self.0 })
    }

    /// How much safety matters against space.
    pub fn importance(&self) -> f64 {
        f64::from(self.0.importance) / IMPORTANCE_UNIT
    }

    /// The lifetime, if one was asked for.
    pub fn lifetime(&self) -> Option<Duration> {
        self.0.lifetime_s.map(|seconds| Duration::from_secs(seconds.into()))
    }

    /// The floor on availability; 0 if there is none.
    pub fn reliability(&self) -> f64 {
        f64::from(self.0.reliability) / RELIABILITY_UNIT
    }

    /// The fixed code, if there is one.
    pub fn code(&self) -> Option<Code> {
        self.0.code
    }

    /// The time over which batteries are judged.
    pub fn horizon(&self) -> Duration {
        self.lifetime().unwrap_or(Self::DEFAULT_LIFETIME)
    }
}

impl TryFrom<Stored> for Policy {
    type Error = PolicyError;

    fn try_from(stored: Stored) -> Result<Self, PolicyError> {
        let policy = Self(stored);
        if policy.importance() > 1.0 {
            Err(PolicyError::Importance(policy.importance()))
        } else if policy.reliability() > 1.0 {
            Err(PolicyError::Reliability(policy.reliability()))
        } else if stored.lifetime_s == Some(0) {
            Err(PolicyError::Lifetime)
        } else {
            Ok(policy)
        }
    }
}

impl From<Policy> for Stored {
    fn from(policy: Policy) -> Self {
        policy.0
    }
}
