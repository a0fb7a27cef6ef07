//! Windows.

#![allow(unsafe_code, reason = "std and the crates in use have no safe form of these calls")]

mod access;
pub(crate) mod at;
mod files;
mod program;
#[cfg(feature = "net")]
pub(crate) mod socket;
mod volume;

use std::{
    ffi::OsStr,
    io,
    os::windows::{ffi::OsStrExt, io::AsRawHandle, process::CommandExt},
    process::Command,
    ptr::null_mut,
    time::Duration,
};

use windows_sys::Win32::System::{
    Console::{ENABLE_ECHO_INPUT, FreeConsole, GetConsoleMode, SetConsoleMode},
    Registry::{HKEY_LOCAL_MACHINE, RRF_RT_REG_DWORD, RegGetValueW},
    SystemInformation::GetTickCount64,
};

pub(crate) use self::{files::*, program::*, volume::*};

/// The outcome of a call that gives 0 when it fails.
fn check(result: i32) -> io::Result<()> {
    if result == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// `text` as the system takes it.
fn wide(text: impl AsRef<OsStr>) -> Vec<u16> {
    text.as_ref().encode_wide().chain([0]).collect()
}

/// It counts through sleep, and through a shutdown with fast startup.
pub(crate) fn uptime() -> Duration {
    // SAFETY: it takes nothing.
    Duration::from_millis(unsafe { GetTickCount64() })
}

pub(crate) fn boot_id() -> Option<String> {
    let key =
        r"SYSTEM\CurrentControlSet\Control\Session Manager\Memory Management\PrefetchParameters";
    let (key, name, mut boots, mut len) = (wide(key), wide("BootId"), 0_u32, 4);
    // SAFETY: both names end in NUL, and `boots` has room for `len` bytes.
    let failure = unsafe {
        let (root, value) = (HKEY_LOCAL_MACHINE, (&raw mut boots).cast());
        RegGetValueW(
            root,
            key.as_ptr(),
            name.as_ptr(),
            RRF_RT_REG_DWORD,
            null_mut(),
            value,
            &raw mut len,
        )
    };
    // The count alone could be that of another machine which had this home.
    (failure == 0).then(|| format!("{} {boots}", gethostname::gethostname().display()))
}

#[cfg(feature = "watch")]
pub(crate) fn open_file_limit() -> Option<u64> {
    None
}

pub(crate) fn raise_open_file_limit() {}

pub(crate) fn set_echo(on: bool) -> io::Result<()> {
    let (console, mut mode) = (io::stdin().as_raw_handle(), 0);
    // SAFETY: the calls refuse a handle that is no console, and `mode` outlives them.
    unsafe {
        check(GetConsoleMode(console, &raw mut mode))?;
        check(SetConsoleMode(
            console,
            mode & !ENABLE_ECHO_INPUT | if on { ENABLE_ECHO_INPUT } else { 0 },
        ))
    }
}

pub(crate) fn leave_console() {
    // SAFETY: it takes nothing, and std drops what is then written to the console.
    unsafe { FreeConsole() };
}

/// Windows cannot replace a process, so this one waits and ends with the other.
pub(crate) fn continue_as(command: &mut Command) -> io::Error {
    match run_to_end(command) {
        Ok(status) => std::process::exit(status.code().unwrap_or(1)),
        Err(error) => error,
    }
}

pub(crate) fn shell(line: &str) -> Command {
    let mut shell = Command::new("cmd");
    shell.args(["/d", "/s", "/c"]).raw_arg(format!("\"{line}\""));
    shell
}

#[cfg(feature = "signal")]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = u8>> {
    use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};
    let (mut interrupt, mut pause) = (ctrl_c()?, ctrl_break()?);
    let (mut close, mut shutdown) = (ctrl_close()?, ctrl_shutdown()?);
    Ok(async move {
        tokio::select! {
            _ = close.recv() => 1,
            _ = interrupt.recv() => 2,
            _ = pause.recv() => 2,
            _ = shutdown.recv() => 15,
        }
    })
}
