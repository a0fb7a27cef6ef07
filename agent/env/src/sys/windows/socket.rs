//! A named pipe that only this account may open, in place of a socket in a folder.

use std::{io, path::Path, time::Duration};

use tokio::net::windows::named_pipe::{
    ClientOptions, NamedPipeClient, NamedPipeServer, ServerOptions,
};
use windows_sys::Win32::Foundation::ERROR_PIPE_BUSY;

use super::access;

/// Lets a few chunks wait in a pipe, so that its two ends need not take turns for each.
const BUFFER: u32 = 1 << 20;
/// The listener opens the pipe anew after each caller, and meanwhile it is busy.
const BUSY_RETRY: Duration = Duration::from_millis(5);
const BUSY_TRIES: usize = 6000;

pub(crate) struct Listener {
    name: String,
    waiting: NamedPipeServer,
}

impl Listener {
    pub(crate) fn bind(path: &Path) -> io::Result<Self> {
        let name = name_of(path)?;
        Ok(Self { waiting: create(&name, true)?, name })
    }

    pub(crate) async fn accept(&mut self) -> io::Result<NamedPipeServer> {
        let called = self.waiting.connect().await;
        let pipe = std::mem::replace(&mut self.waiting, create(&self.name, false)?);
        called.map(|()| pipe)
    }
}

pub(crate) async fn connect(path: &Path) -> io::Result<NamedPipeClient> {
    let name = name_of(path)?;
    for _ in 0..BUSY_TRIES {
        match ClientOptions::new().open(&name) {
            Err(error) if error.raw_os_error() == Some(ERROR_PIPE_BUSY as i32) => {
                tokio::time::sleep(BUSY_RETRY).await;
            }
            // Any account may make a pipe of any name, and would then be sent files and passphrases.
            Ok(pipe) if !access::is_own(&pipe)? => {
                let why = "the agent's pipe belongs to another account";
                return Err(io::Error::new(io::ErrorKind::PermissionDenied, why));
            }
            opened => return opened,
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}

/// It goes by the identity of the folder, which has many spellings, and which a copy does not share.
fn name_of(path: &Path) -> io::Result<String> {
    let path = std::path::absolute(path)?;
    let folder = super::metadata(path.parent().unwrap_or(&path), true)?;
    let name = path.file_name().unwrap_or_default().display();
    Ok(format!(r"\\.\pipe\packmule-{:x}-{:x}-{name}", folder.dev, folder.ino))
}

fn create(name: &str, is_first: bool) -> io::Result<NamedPipeServer> {
    let mut options = ServerOptions::new();
    options.first_pipe_instance(is_first).reject_remote_clients(true);
    options.in_buffer_size(BUFFER).out_buffer_size(BUFFER);
    // SAFETY: the attributes are valid, and outlive the call.
    access::privately(|it| unsafe { options.create_with_security_attributes_raw(name, it.cast()) })
}
