use std::io;

/// Why the directory could not be read or changed. Texts name the path, user or device.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The disk failed or is full.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// This device's own files are damaged. The next [`Directory::open`](crate::Directory::open)
    /// builds the index again from the log.
    #[error("a database of this device is damaged: {0}")]
    Damaged(String),
    /// An entry, a token or a phrase from outside was refused.
    #[error(transparent)]
    Format(#[from] packmule_bundle::Error),
    /// An entry came before one that it builds on.
    #[error("a directory entry came before one that it builds on")]
    Gap,
    /// There is nothing by this name.
    #[error("{0}")]
    NotFound(String),
    /// The name is taken.
    #[error("{0} already exists")]
    Exists(String),
    /// A folder was needed.
    #[error("{0} is not a folder")]
    NotAFolder(String),
    /// A file was needed.
    #[error("{0} is a folder")]
    IsAFolder(String),
    /// The user may not do this.
    #[error("{0}")]
    Denied(String),
    /// The request makes no sense, or is beyond a limit.
    #[error("{0}")]
    Invalid(String),
    /// It can be done once this device has heard more from the team.
    #[error("{0}")]
    NotYet(String),
    /// A new version refers to a pack whose space is being reclaimed, so the file must be read again.
    #[error("{0} reuses content that was purged meanwhile; store it again")]
    Reclaimed(String),
    /// It needs keys that are sealed under the passphrase.
    #[error("this device is locked; run `packmule unlock`")]
    Locked,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;
