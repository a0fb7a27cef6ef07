//! Running another program within limits. A simulated machine has no programs.

use std::{
    ffi::OsString,
    fs::File,
    io,
    path::Path,
    process::{Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

use crate::{
    machine,
    sys::{self, Confined},
};

/// The longest pause between two looks at a running program.
const POLL: Duration = Duration::from_millis(25);
/// How much of the end of its error output is kept.
const TAIL: usize = 1000;
/// The only variables that a program inherits. Others may hold the keys of a bucket.
const INHERITED: [&str; 4] = ["PATH", "LANG", "LC_ALL", "TZ"];

/// One run of a program, with no shell.
pub struct Program<'a> {
    /// The program, and its arguments.
    pub arguments: &'a [OsString],
    /// Its working folder, which is also its home and its folder for temporary files.
    pub folder: &'a Path,
    /// The file on its standard input, if any.
    pub input: Option<&'a Path>,
    /// The file that takes its standard output, if any.
    pub output: Option<&'a Path>,
    /// It is killed after this long.
    pub timeout: Duration,
    /// The most bytes that each of its processes can allocate.
    pub memory: u64,
    /// The most bytes in any file that it writes. Windows does not enforce this.
    pub file_size: u64,
}

/// How a program ended.
pub enum End {
    /// By itself, or by a limit that the system enforces.
    Exited(ExitStatus),
    /// It was stopped at its limit on the size of a file.
    WroteTooMuch,
    /// Its time ran out.
    TimedOut,
    /// Its caller no longer wanted it.
    Stopped,
}

impl Program<'_> {
    /// Runs it for as long as it `is_wanted`, and gives the end of its error output too. Whatever it
    /// leaves running is killed. This blocks.
    pub fn run(&self, is_wanted: impl Fn() -> bool) -> io::Result<(End, Vec<u8>)> {
        let (mut running, mut tail) = (self.spawn()?, Vec::new());
        let cut = self.watch(&mut running, &mut tail, is_wanted);
        let status = running.end()?;
        read_tail(&mut running, &mut tail);
        let own = if sys::wrote_too_much(status) { End::WroteTooMuch } else { End::Exited(status) };
        Ok((cut?.unwrap_or(own), tail))
    }

    /// Returns `None` if it exits by itself.
    fn watch(
        &self,
        running: &mut Confined,
        tail: &mut Vec<u8>,
        is_wanted: impl Fn() -> bool,
    ) -> io::Result<Option<End>> {
        let started = Instant::now();
        while !running.has_exited()? {
            if started.elapsed() >= self.timeout {
                return Ok(Some(End::TimedOut));
            } else if !is_wanted() {
                return Ok(Some(End::Stopped));
            }
            read_tail(running, tail);
            std::thread::sleep((started.elapsed() / 8).clamp(POLL / 25, POLL));
        }
        Ok(None)
    }

    fn spawn(&self) -> io::Result<Confined> {
        let (Some((program, arguments)), None) = (self.arguments.split_first(), machine::current())
        else {
            return Err(io::ErrorKind::NotFound.into());
        };
        let mut command = Command::new(program);
        command.args(arguments).current_dir(self.folder).env_clear().stderr(Stdio::piped());
        let inherited = INHERITED.into_iter().chain(sys::NEEDED_VARIABLES);
        command.envs(inherited.filter_map(|name| Some((name, std::env::var_os(name)?))));
        command.envs(sys::FOLDER_VARIABLES.map(|name| (name, self.folder)));
        command.stdin(self.input.map(File::open).transpose()?.map_or(Stdio::null(), Stdio::from));
        command
            .stdout(self.output.map(File::create).transpose()?.map_or(Stdio::null(), Stdio::from));
        Confined::spawn(&mut command, self.memory, self.file_size)
    }
}

/// Reads what is there now, but no more than a full pipe, since the program may write for ever.
fn read_tail(running: &mut Confined, tail: &mut Vec<u8>) {
    running.read_errors(1 << 20, tail);
    tail.drain(..tail.len().saturating_sub(TAIL));
}
