//! The machine's power, and this process's place among the others.

#![allow(clippy::disallowed_types, reason = "only the command line runs these, never an agent")]

use std::{
    io,
    process::{Child, Command},
};

use crate::{machine, sys};

/// All of a device's power supplies together.
#[derive(Clone, Copy, Debug)]
pub enum Supply {
    /// The system does not tell.
    Unreadable,
    /// It is plugged in, or has no battery.
    Mains,
    /// What is left, in any unit, and how much of that goes in an hour if the system says.
    Draining(f64, Option<f64>),
}

/// What macOS or Windows says of its batteries. Linux has them as files instead. This may block.
pub fn power_supply() -> Option<Supply> {
    machine::current().is_none().then(sys::power_supply).flatten()
}

/// Call this first in a program. It lets the program run as an app on Android.
pub fn prepare_process() {
    sys::prepare_process();
}

/// Lets this process have as many files open as the system allows.
pub fn raise_open_file_limit() {
    sys::raise_open_file_limit();
}

/// Shows or hides what is typed. It fails if standard input is no terminal.
pub fn set_echo(on: bool) -> io::Result<()> {
    sys::set_echo(on)
}

/// Closes the window that Windows opens for a program which it starts by itself.
pub fn leave_console() {
    sys::leave_console();
}

/// Runs `command` in place of this process, and returns only if it cannot.
pub fn continue_as(command: &mut Command) -> io::Error {
    sys::continue_as(command)
}

/// `line` as a command of the system's shell.
pub fn shell(line: &str) -> Command {
    sys::shell(line)
}

/// Asks `child` to end. Windows has no way to ask, so there it is killed.
pub fn ask_to_stop(child: &mut Child) -> io::Result<()> {
    sys::ask_to_stop(child)
}

/// Completes when the process is asked to end, with the number that Unix has for that signal.
/// Signals are caught from this call on.
#[cfg(feature = "signal")]
pub fn stop_signal() -> io::Result<impl Future<Output = u8>> {
    sys::stop_signal()
}
