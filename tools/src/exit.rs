//! How a command ends: its last message and its exit status.

use std::{io, process::ExitCode};

use anyhow::Result;
use packmule_agent::api::{Error, ErrorKind};
pub(crate) use packmule_env::system::stop_signal;

use crate::output::{Output, note};

pub(crate) const HELP: &str = "Try `packmule demo` first.\n\nExit status: 0 done, 1 failed, \
    2 wrong usage, 3 not yet (the work stays queued), 4 access denied.";

/// The command was stopped by this signal.
#[derive(Debug)]
struct Stopped(u8);

impl std::fmt::Display for Stopped {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("stopped before it was done")
    }
}

impl std::error::Error for Stopped {}

/// An error that decides the exit status by its `kind`.
pub(crate) fn error(kind: ErrorKind, message: impl Into<String>) -> anyhow::Error {
    Error::new(kind, message).into()
}

/// Drops `work` on Ctrl-C, SIGTERM or SIGHUP, so that it clears up after itself.
pub(crate) async fn unless_stopped<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let stop = stop_signal()?;
    tokio::select! {
        biased;
        signal = stop => Err(Stopped(signal).into()),
        outcome = work => outcome,
    }
}

pub(crate) fn report(outcome: Result<()>, out: &Output) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // Whoever reads the output, such as `head`, has had enough.
    if error
        .downcast_ref()
        .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::from(128 + 13);
    }
    let kind = error.downcast_ref().map_or(ErrorKind::Failed, |error: &Error| error.kind);
    let message = format!("{error:#}");
    note(format_args!("packmule: {message}"));
    out.failure(&Error::new(kind, message));
    ExitCode::from(match kind {
        ErrorKind::Invalid => 2,
        ErrorKind::NotYet => 3,
        ErrorKind::Denied => 4,
        _ => error.downcast_ref().map_or(1, |Stopped(signal)| 128 + signal),
    })
}
