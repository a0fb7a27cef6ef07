//! A Unix socket that only its owner and root may call.

use std::{
    fs::{self, File, Permissions},
    io,
    os::{fd::AsRawFd, unix::fs::PermissionsExt},
    path::{Path, PathBuf},
};

use tokio::net::{UnixListener, UnixStream};

/// What fits in a socket's address on every Unix.
const MAX_PATH: usize = 103;
/// Lets a few chunks wait in a socket, so that its two ends need not take turns for each.
const SEND_BUFFER: usize = 1 << 20;

pub(crate) struct Listener(UnixListener, ShortPath);

impl Listener {
    pub(crate) fn bind(path: &Path) -> io::Result<Self> {
        let short = ShortPath::new(path)?;
        _ = fs::remove_file(&short.path);
        let listener = UnixListener::bind(&short.path)?;
        fs::set_permissions(&short.path, Permissions::from_mode(0o600))?;
        Ok(Self(listener, short))
    }

    pub(crate) async fn accept(&mut self) -> io::Result<UnixStream> {
        loop {
            // The socket's mode was set a moment after it was made, so check the caller too.
            let (socket, _) = self.0.accept().await?;
            let owner = rustix::process::geteuid().as_raw();
            if socket.peer_cred().is_ok_and(|caller| [owner, 0].contains(&caller.uid())) {
                return Ok(widened(socket));
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.1.path);
    }
}

pub(crate) async fn connect(path: &Path) -> io::Result<UnixStream> {
    let short = ShortPath::new(path)?;
    UnixStream::connect(&short.path).await.map(widened)
}

fn widened(socket: UnixStream) -> UnixStream {
    _ = socket2::SockRef::from(&socket).set_send_buffer_size(SEND_BUFFER);
    socket
}

/// A path to a socket that is short enough to bind or connect to.
struct ShortPath {
    path: PathBuf,
    /// The socket's folder, when the path leads through its descriptor.
    _folder: Option<File>,
}

impl ShortPath {
    fn new(path: &Path) -> io::Result<Self> {
        let too_long = path.as_os_str().len() > MAX_PATH && cfg!(target_os = "linux");
        let Some((folder, name)) = path.parent().zip(path.file_name()).filter(|_| too_long) else {
            return Ok(Self { path: path.to_owned(), _folder: None });
        };
        let folder = File::open(folder)?;
        let path = Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name);
        Ok(Self { path, _folder: Some(folder) })
    }
}
