//! A Unix socket that only its owner and root may call.

use std::{
    fs::{self, File, Permissions},
    io::{self, IoSlice},
    os::{fd::AsRawFd, unix::fs::PermissionsExt},
    path::{Path, PathBuf},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf},
    net::{UnixListener, UnixStream},
    sync::mpsc,
};

use crate::machine;

/// What fits in a socket's address on every Unix.
const MAX_PATH: usize = 103;
/// Lets a few chunks wait in a socket, so that its two ends need not take turns for each.
const SEND_BUFFER: usize = 1 << 20;

/// A socket that takes calls. It is removed when this is dropped.
pub struct Listener(Listening);

enum Listening {
    Real(UnixListener, ShortPath),
    Simulated(mpsc::Receiver<DuplexStream>),
}

impl Listener {
    /// Makes the socket at `path`, in place of any that is there.
    pub fn bind(path: &Path) -> io::Result<Self> {
        if let Some(machine) = machine::current() {
            return Ok(Self(Listening::Simulated(machine.network().listen_local(path)?)));
        }
        let short = ShortPath::new(path)?;
        _ = fs::remove_file(&short.path);
        let listener = UnixListener::bind(&short.path)?;
        fs::set_permissions(&short.path, Permissions::from_mode(0o600))?;
        Ok(Self(Listening::Real(listener, short)))
    }

    /// The next caller. None is lost if the wait is cancelled.
    pub async fn accept(&mut self) -> io::Result<Stream> {
        match &mut self.0 {
            Listening::Real(listener, _) => loop {
                // The socket's mode was set a moment after it was made, so check the caller too.
                let (socket, _) = listener.accept().await?;
                let owner = rustix::process::geteuid().as_raw();
                if socket.peer_cred().is_ok_and(|caller| [owner, 0].contains(&caller.uid())) {
                    return Ok(Stream::real(socket));
                }
            },
            Listening::Simulated(callers) => {
                let caller = callers.recv().await.ok_or(io::ErrorKind::NotConnected)?;
                Ok(Stream(Box::pin(caller)))
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Listening::Real(_, short) = &self.0 {
            _ = fs::remove_file(&short.path);
        }
    }
}

/// One end of a call.
pub struct Stream(Pin<Box<dyn Duplex>>);

trait Duplex: AsyncRead + AsyncWrite + Send {}

impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

impl Stream {
    /// Calls the socket at `path`.
    pub async fn connect(path: &Path) -> io::Result<Self> {
        if let Some(machine) = machine::current() {
            return Ok(Self(Box::pin(machine.network().connect_local(path)?)));
        }
        let short = ShortPath::new(path)?;
        UnixStream::connect(&short.path).await.map(Self::real)
    }

    fn real(socket: UnixStream) -> Self {
        _ = rustix::net::sockopt::set_socket_send_buffer_size(&socket, SEND_BUFFER);
        Self(Box::pin(socket))
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.0.as_mut().poll_read(context, buffer)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.0.as_mut().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.0.as_mut().poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.0.as_mut().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.0.as_mut().poll_shutdown(context)
    }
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
