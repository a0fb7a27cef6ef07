//! How a command ends: its last message and its exit status.

use std::{io, process::ExitCode};

use anyhow::Result;
use packmule_agent::api::{Error, ErrorKind};
use tokio::signal::unix::{SignalKind, signal};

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

/// Completes, with the signal's number, when the process is asked to end. Signals are caught from
/// this call on.
pub(crate) fn stop_signal() -> Result<impl Future<Output = u8>> {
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
fn ends_with_terminal() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    // The lowest bit of the mask is SIGHUP's.
    ignored.and_then(|mask| mask.chars().last()?.to_digit(16)).is_some_and(|bits| bits & 1 == 0)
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
