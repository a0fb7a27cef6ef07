//! Where the API's socket lies.

use std::path::{Path, PathBuf};

/// The socket of the agent that runs in `home`.
pub(crate) fn path(home: &Path) -> PathBuf {
    home.join("agent.sock")
}
