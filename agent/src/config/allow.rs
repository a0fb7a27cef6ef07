//! Who may work through this device from another one.

use packmule_directory::Member;

use crate::api::{Error, Result};

/// The shortest GUID prefix that is accepted. A shorter one could be a name, or match a stranger by
/// chance.
const MIN_PREFIX: usize = 6;

/// What a caller may do. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Level {
    Status,
    Read,
    Write,
}

/// One value of `--allow`.
pub(crate) struct Allowance {
    user: String,
    pub(crate) level: Level,
}

impl Allowance {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let lower = text.to_lowercase();
        let (user, level) = lower.rsplit_once(':').unwrap_or((&lower, "rw"));
        let level = match level.trim() {
            "status" => Some(Level::Status),
            "r" => Some(Level::Read),
            "rw" => Some(Level::Write),
            _ => None,
        };
        let user = user.trim().to_owned();
        level.filter(|_| !user.is_empty()).map(|level| Self { user, level }).ok_or_else(|| {
            Error::invalid(format!("cannot allow {text:?}; write USER, USER:r or USER:status"))
        })
    }

    /// Whether it is about `member`.
    pub(crate) fn names(&self, member: &Member) -> bool {
        member.name.to_lowercase() == self.user
            || (self.user.len() >= MIN_PREFIX && member.id.to_string().starts_with(&self.user))
    }
}
