//! Running another program within limits. A simulated machine has no programs.

use std::{
    ffi::OsString,
    fs::File,
    io::{self, Read},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, ChildStderr, Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{
    Pid, Resource, Rlimit, Signal, WaitId, WaitIdOptions, kill_process_group, setrlimit, waitid,
};

use crate::machine;

/// The longest pause between two looks at a running program.
const POLL: Duration = Duration::from_millis(25);
/// How much of the end of its error output is kept.
const TAIL: usize = 1000;
/// The only variables that a program inherits. Others may hold the keys of a bucket.
const INHERITED: [&str; 4] = ["PATH", "LANG", "LC_ALL", "TZ"];
/// The device's own user comes first.
const NICENESS: i32 = 10;

/// One run of a program, with no shell.
pub struct Program<'a> {
    /// The program, and its arguments.
    pub arguments: &'a [OsString],
    /// Its working folder, which is also its `HOME` and `TMPDIR`.
    pub folder: &'a Path,
    /// The file on its standard input, if any.
    pub input: Option<&'a Path>,
    /// The file that takes its standard output, if any.
    pub output: Option<&'a Path>,
    /// It is killed after this long.
    pub timeout: Duration,
    /// The most bytes that each of its processes can allocate.
    pub memory: u64,
    /// The most bytes in any file that it writes.
    pub file_size: u64,
}

/// How a program ended.
pub enum End {
    /// By itself, or by a limit that the system enforces.
    Exited(ExitStatus),
    /// Its time ran out.
    TimedOut,
    /// Its caller no longer wanted it.
    Stopped,
}

impl Program<'_> {
    /// Runs it for as long as it `is_wanted`, and gives the end of its error output too. Whatever it
    /// leaves running in its process group is killed. This blocks.
    pub fn run(&self, is_wanted: impl Fn() -> bool) -> io::Result<(End, Vec<u8>)> {
        let mut child = self.spawn()?;
        let (mut errors, mut tail) = (child.stderr.take(), Vec::new());
        errors.take_if(|errors| rustix::io::ioctl_fionbio(&*errors, true).is_err());
        let cut = self.watch(&child, || read_tail(&mut errors, &mut tail), is_wanted);
        // It has not been waited for, so its id cannot have passed to another process.
        _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
        _ = child.kill();
        let status = child.wait()?;
        read_tail(&mut errors, &mut tail);
        Ok((cut?.unwrap_or(End::Exited(status)), tail))
    }

    /// Returns `None` if it exits by itself.
    fn watch(
        &self,
        child: &Child,
        mut read_errors: impl FnMut(),
        is_wanted: impl Fn() -> bool,
    ) -> io::Result<Option<End>> {
        let (started, pid) = (Instant::now(), Pid::from_child(child));
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        while waitid(WaitId::Pid(pid), peek)?.is_none() {
            if started.elapsed() >= self.timeout {
                return Ok(Some(End::TimedOut));
            } else if !is_wanted() {
                return Ok(Some(End::Stopped));
            }
            read_errors();
            std::thread::sleep((started.elapsed() / 8).clamp(POLL / 25, POLL));
        }
        Ok(None)
    }

    fn spawn(&self) -> io::Result<Child> {
        let (Some((program, arguments)), None) = (self.arguments.split_first(), machine::current())
        else {
            return Err(io::ErrorKind::NotFound.into());
        };
        let mut command = Command::new(program);
        command.args(arguments).current_dir(self.folder).process_group(0).env_clear();
        command.envs(INHERITED.iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
        command.env("HOME", self.folder).env("TMPDIR", self.folder).stderr(Stdio::piped());
        command.stdin(self.input.map(File::open).transpose()?.map_or(Stdio::null(), Stdio::from));
        command
            .stdout(self.output.map(File::create).transpose()?.map_or(Stdio::null(), Stdio::from));
        let limits =
            [(Resource::Data, self.memory), (Resource::Fsize, self.file_size), (Resource::Core, 0)];
        let confine = move || {
            for (resource, most) in limits {
                let most = Some(
                    rustix::process::getrlimit(resource).maximum.map_or(most, |it| it.min(most)),
                );
                setrlimit(resource, Rlimit { current: most, maximum: most })?;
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
        command.spawn()
    }
}

/// Reads what is there now, but no more than a full pipe, since the program may write for ever.
fn read_tail(errors: &mut Option<ChildStderr>, tail: &mut Vec<u8>) {
    if let Some(errors) = errors {
        _ = errors.take(1 << 20).read_to_end(tail);
        tail.drain(..tail.len().saturating_sub(TAIL));
    }
}
