//! Where the API's socket lies.

use std::{
    fs::File,
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

const NAME: &str = "agent.sock";
/// What fits in a socket's address on every Unix.
const MAX_PATH: usize = 103;

/// The socket of the agent that runs in `home`.
pub(crate) fn path(home: &Path) -> PathBuf {
    home.join(NAME)
}

/// A path to the socket in a home folder that is short enough to bind or connect to.
pub(crate) struct SocketPath {
    path: PathBuf,
    /// The home folder, when the path leads through its descriptor.
    _folder: Option<File>,
}

impl SocketPath {
    pub(crate) fn new(home: &Path) -> io::Result<Self> {
        let path = home.join(NAME);
        if path.as_os_str().len() <= MAX_PATH || !cfg!(target_os = "linux") {
            return Ok(Self { path, _folder: None });
        }
        let folder = File::open(home)?;
        let path = format!("/proc/self/fd/{}/{NAME}", folder.as_raw_fd()).into();
        Ok(Self { path, _folder: Some(folder) })
    }
}

impl AsRef<Path> for SocketPath {
    fn as_ref(&self) -> &Path {
        &self.path
    }
}

/// Lets a few chunks wait in `socket`, so that its two ends need not take turns for each.
pub(crate) fn widen(socket: &tokio::net::UnixStream) {
    _ = rustix::net::sockopt::set_socket_send_buffer_size(socket, 1 << 20);
}
