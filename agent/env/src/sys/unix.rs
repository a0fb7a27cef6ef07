//! What Linux and macOS share.

pub(crate) mod at;
mod files;
mod program;
#[cfg(feature = "net")]
pub(crate) mod socket;

use std::{io, os::unix::process::CommandExt, process::Command};

use rustix::{
    process::{Resource, Rlimit, getrlimit, setrlimit},
    termios::{LocalModes, OptionalActions, tcgetattr, tcsetattr},
};

pub(crate) use self::{files::*, program::*};

#[cfg(feature = "watch")]
pub(crate) fn open_file_limit() -> Option<u64> {
    getrlimit(Resource::Nofile).current
}

pub(crate) fn raise_open_file_limit() {
    /// macOS names no maximum, and refuses more than this.
    const OPEN_MAX: u64 = 10_240;
    let maximum = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })
        .or_else(|_| setrlimit(Resource::Nofile, Rlimit { current: Some(OPEN_MAX), maximum }));
}

pub(crate) fn set_echo(on: bool) -> io::Result<()> {
    let mut terminal = tcgetattr(io::stdin())?;
    terminal.local_modes.set(LocalModes::ECHO, on);
    Ok(tcsetattr(io::stdin(), OptionalActions::Now, &terminal)?)
}

pub(crate) fn leave_console() {}

pub(crate) fn continue_as(command: &mut Command) -> io::Error {
    command.exec()
}

pub(crate) fn shell(line: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", line]);
    shell
}

#[cfg(feature = "signal")]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = u8>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut hangup = ends_with_terminal().then(|| signal(SignalKind::hangup())).transpose()?;
    Ok(async move {
        tokio::select! {
            Some(()) = async { hangup.as_mut()?.recv().await } => 1,
            _ = interrupt.recv() => 2,
            _ = terminate.recv() => 15,
        }
    })
}

/// Whether closing the terminal would kill this process. Under `nohup` it must go on.
#[cfg(feature = "signal")]
#[expect(unsafe_code, reason = "no safe interface reads what a signal does")]
fn ends_with_terminal() -> bool {
    // SAFETY: `sigaction` is plain numbers, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &raw mut action) == 0
            && action.sa_sigaction != libc::SIG_IGN
    }
}
