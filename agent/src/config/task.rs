//! The tasks that a device's owner lets jobs run on it.

use std::time::Duration;

use serde::Deserialize;

use super::{allow::Allowance, one_or_many, size, span};
use crate::api::{Error, Result};

/// The tasks that every device has with no set-up.
pub(crate) const BUILT_IN: [&str; 2] = ["lines", "sha256"];
pub(crate) const MAX_TASKS: usize = 64;
/// The most users that one task names.
pub(crate) const MAX_ALLOWED: usize = 100;
const MAX_NAME: usize = 64;
const MAX_PARALLEL: u16 = 64;

/// One table such as `[task.thumbnail]`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct TaskSettings {
    /// The program and its arguments, in which `{in}`, `{out}` and `{name}` are replaced. Only a
    /// built-in task can do without.
    pub run: Vec<String>,
    /// What is added to a file's name to name its result. By default `.out`.
    pub suffix: Option<String>,
    /// The users who may ask for it, besides this device's own. By default, every member.
    #[serde(deserialize_with = "users")]
    pub allow: Option<Vec<String>>,
    /// How long it may run on one file. By default ten minutes.
    #[serde(deserialize_with = "span")]
    pub timeout: Option<Duration>,
    /// The most bytes that it may allocate. By default 1 GiB.
    #[serde(deserialize_with = "size")]
    pub memory: Option<u64>,
    /// The most bytes in its result, or in any other file that it writes. By default 256 MiB.
    #[serde(alias = "max_output", deserialize_with = "size")]
    pub max_output: Option<u64>,
    /// How many files it works on at once. By default one.
    pub parallel: Option<u16>,
}

fn users<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<Vec<String>>, D::Error> {
    one_or_many(from).map(Some)
}

impl TaskSettings {
    pub(crate) fn suffix(&self) -> &str {
        self.suffix.as_deref().unwrap_or(".out")
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(Duration::from_secs(600))
    }

    pub(crate) fn memory(&self) -> u64 {
        self.memory.unwrap_or(1 << 30)
    }

    pub(crate) fn max_output(&self) -> u64 {
        self.max_output.unwrap_or(256 << 20)
    }

    pub(crate) fn parallel(&self) -> u16 {
        self.parallel.unwrap_or(1)
    }

    /// Refuses a task that cannot work.
    pub(super) fn check(&self, name: &str) -> Result<()> {
        let wrong = |why: &str| Err(Error::invalid(format!("task {name:?}: {why}")));
        let allowed = self.allow.as_deref().unwrap_or_default();
        if !is_name(name) {
            wrong("its name can have up to 64 letters, digits, - and _")
        } else if self.run.first().map_or(!BUILT_IN.contains(&name), String::is_empty) {
            wrong("say what it runs, such as run = [\"wc\", \"-l\"]")
        } else if self.run.first().is_some_and(|program| program.contains('{')) {
            wrong("the first word of run must be a program")
        } else if self.run.iter().any(|word| word.contains("{name}") && word != "{name}") {
            wrong("{name} must be an argument of its own, since anyone can name a file")
        } else if !is_suffix(self.suffix()) {
            wrong("its suffix can have up to 64 bytes, and no /")
        } else if !(1..=MAX_PARALLEL).contains(&self.parallel()) {
            wrong("parallel must be from 1 to 64")
        } else if self.timeout().is_zero() || self.memory() == 0 || self.max_output() == 0 {
            wrong("timeout, memory and max-output must be above zero")
        } else if allowed.len() > MAX_ALLOWED
            || allowed.iter().any(|user| user.contains(':') || Allowance::parse(user).is_err())
        {
            wrong("allow takes the names or GUIDs of up to 100 users")
        } else {
            Ok(())
        }
    }
}

pub(crate) fn is_name(text: &str) -> bool {
    (1..=MAX_NAME).contains(&text.len())
        && text.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
}

pub(crate) fn is_suffix(text: &str) -> bool {
    text.len() <= MAX_NAME && !text.contains(['/', '\0'])
}
