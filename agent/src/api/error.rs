//! Why a request failed.

use std::io;

use serde::{Deserialize, Serialize};

/// What a caller can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// There is no such file, user, device or version.
    NotFound,
    /// The name is taken.
    Exists,
    /// A folder was needed.
    NotAFolder,
    /// A file was needed.
    IsAFolder,
    /// The folder has something in it.
    NotEmpty,
    /// The user may not do this.
    Denied,
    /// The request makes no sense.
    Invalid,
    /// It needs a device that is out of reach. The work stays queued.
    NotYet,
    /// The disk or the quota is full.
    Full,
    /// No agent runs in this home folder.
    NoAgent,
    /// A database of the agent is damaged. It restarts, and builds that again.
    Damaged,
    /// Anything else, including kinds that a later release adds.
    #[serde(other)]
    Failed,
}

/// A failed request. The message says what happened, to what, and what to do next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Error {
    /// For programs.
    pub kind: ErrorKind,
    /// For people. It may quote a file's name, so pass it through [`printable`](super::printable).
    pub message: String,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// An error of `kind`.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(crate) fn failed(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// Says first what was being done.
    pub(crate) fn during(self, what: impl std::fmt::Display) -> Self {
        Self::new(self.kind, format!("{what}: {}", self.message))
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let error = match error.downcast::<Self>() {
            Ok(inner) => return inner,
            Err(error) => error,
        };
        let text = error.to_string();
        let text = text.split(" (os error").next().unwrap_or_default();
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                Self::new(ErrorKind::Full, format!("{text}; free some space and try again"))
            }
            io::ErrorKind::NotFound => Self::new(ErrorKind::NotFound, text),
            _ => Self::failed(text),
        }
    }
}

#[cfg(unix)]
impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::failed(format!("the work was cut short: {error}"))
    }
}

impl From<packmule_bundle::Error> for Error {
    fn from(error: packmule_bundle::Error) -> Self {
        Self::failed(error.to_string())
    }
}

impl From<packmule_vault::Error> for Error {
    fn from(error: packmule_vault::Error) -> Self {
        match error {
            packmule_vault::Error::Source(error) | packmule_vault::Error::Io(error) => error.into(),
            other => Self::failed(other.to_string()),
        }
    }
}

impl From<packmule_directory::Error> for Error {
    fn from(error: packmule_directory::Error) -> Self {
        use packmule_directory::Error as Cause;
        let kind = match error {
            Cause::Io(error) => return error.into(),
            Cause::NotFound(_) => ErrorKind::NotFound,
            Cause::Exists(_) => ErrorKind::Exists,
            Cause::NotAFolder(_) => ErrorKind::NotAFolder,
            Cause::IsAFolder(_) => ErrorKind::IsAFolder,
            Cause::Denied(_) | Cause::Locked => ErrorKind::Denied,
            Cause::Invalid(_) => ErrorKind::Invalid,
            Cause::NotYet(_) => ErrorKind::NotYet,
            Cause::Damaged(_) => ErrorKind::Damaged,
            _ => ErrorKind::Failed,
        };
        Self::new(kind, error.to_string())
    }
}
