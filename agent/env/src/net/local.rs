//! A socket that only its owner and the system may call. On Windows it is a named pipe.

use std::{
    io::{self, IoSlice},
    path::Path,
    pin::Pin,
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf},
    sync::mpsc,
};

use crate::{machine, sys::socket};

/// A socket that takes calls. It is removed when this is dropped.
pub struct Listener(Listening);

enum Listening {
    Real(socket::Listener),
    Simulated(mpsc::Receiver<DuplexStream>),
}

impl Listener {
    /// Makes the socket at `path`, in place of any that is there.
    pub fn bind(path: &Path) -> io::Result<Self> {
        if let Some(machine) = machine::current() {
            return Ok(Self(Listening::Simulated(machine.network().listen_local(path)?)));
        }
        Ok(Self(Listening::Real(socket::Listener::bind(path)?)))
    }

    /// The next caller. None is lost if the wait is cancelled.
    pub async fn accept(&mut self) -> io::Result<Stream> {
        match &mut self.0 {
            Listening::Real(listener) => Ok(Stream(Box::pin(listener.accept().await?))),
            Listening::Simulated(callers) => {
                let caller = callers.recv().await.ok_or(io::ErrorKind::NotConnected)?;
                Ok(Stream(Box::pin(caller)))
            }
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
        Ok(Self(Box::pin(socket::connect(path).await?)))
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
