//! A program in a process group of its own, within limits.

use std::{
    io::{self, Read},
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{Child, ChildStderr, Command, ExitStatus},
};

use rustix::process::{
    Pid, Resource, Rlimit, Signal, WaitId, WaitIdOptions, getrlimit, kill_process_group, setrlimit,
    waitid,
};

/// What no program runs without, beside its `PATH`.
pub(crate) const NEEDED_VARIABLES: [&str; 0] = [];
/// Those that tell a program where it may keep files.
pub(crate) const FOLDER_VARIABLES: [&str; 2] = ["HOME", "TMPDIR"];
/// The device's own user comes first.
const NICENESS: i32 = 10;

pub(crate) struct Confined(Child, Option<ChildStderr>);

impl Confined {
    pub(crate) fn spawn(command: &mut Command, memory: u64, file_size: u64) -> io::Result<Self> {
        let limits = [(Resource::Data, memory), (Resource::Fsize, file_size), (Resource::Core, 0)];
        let confine = move || {
            for (resource, most) in limits {
                let most = Some(getrlimit(resource).maximum.map_or(most, |it| it.min(most)));
                match setrlimit(resource, Rlimit { current: most, maximum: most }) {
                    // It refuses a limit below the address space that the system's libraries take.
                    Err(_) if cfg!(target_os = "macos") && resource == Resource::Data => {}
                    set => set?,
                }
            }
            _ = rustix::process::nice(NICENESS);
            // So that a crash of the agent ends it too.
            #[cfg(target_os = "linux")]
            rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
            Ok(())
        };
        // SAFETY: between fork and exec, `confine` makes only system calls. It takes no lock and
        // allocates nothing. Limits that were set from outside would come after the program's start.
        #[expect(unsafe_code, reason = "the standard library has no safe way to set limits")]
        unsafe {
            command.pre_exec(confine)
        };
        let mut child = command.process_group(0).spawn()?;
        let errors = child.stderr.take().filter(|it| rustix::io::ioctl_fionbio(it, true).is_ok());
        Ok(Self(child, errors))
    }

    pub(crate) fn has_exited(&mut self) -> io::Result<bool> {
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        Ok(waitid(WaitId::Pid(Pid::from_child(&self.0)), peek)?.is_some())
    }

    /// Adds up to `most` bytes of the error output that is there now.
    pub(crate) fn read_errors(&mut self, most: u64, bytes: &mut Vec<u8>) {
        _ = self.1.as_mut().map(|errors| errors.take(most).read_to_end(bytes));
    }

    /// Kills it with all that it started.
    pub(crate) fn end(&mut self) -> io::Result<ExitStatus> {
        // It has not been waited for, so its id cannot have passed to another process.
        _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        _ = self.0.kill();
        self.0.wait()
    }
}

pub(crate) fn wrote_too_much(status: ExitStatus) -> bool {
    status.signal() == Some(Signal::XFSZ.as_raw())
}

pub(crate) fn ask_to_stop(child: &mut Child) -> io::Result<()> {
    Ok(rustix::process::kill_process(Pid::from_child(child), Signal::TERM)?)
}
