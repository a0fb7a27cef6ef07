//! Network namespaces without names, and the processes in them.
//!
//! A namespace lives only as long as a thread of ours stays in it, and its processes die with that
//! thread. So nothing is left behind, even if the testbed itself is killed.

use std::{
    env,
    fs::File,
    io::{self, Read, Seek, Write},
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::{
    io::Errno,
    process::{self, Pid, Signal, WaitId, WaitIdOptions},
    thread::UnshareFlags,
};

use crate::interrupt;

/// How much of a command's output is read.
const MAX_OUTPUT: u64 = 64 << 20;

type Job = Box<dyn FnOnce() + Send>;

/// A network namespace, which starts with only its loopback and has no route to the outside.
pub(crate) struct Namespace {
    jobs: mpsc::SyncSender<Job>,
    resident: Pid,
}

impl Namespace {
    pub(crate) fn new() -> Result<Self> {
        let (jobs, queue) = mpsc::sync_channel::<Job>(0);
        let (report, entered) = mpsc::sync_channel(1);
        thread::Builder::new().name("netns".into()).spawn(move || {
            // SAFETY: only unsharing the table of file descriptors is unsound, and it stays shared.
            #[allow(unsafe_code)]
            let outcome = unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNET) };
            _ = report.send(outcome.map(|()| rustix::thread::gettid()));
            queue.into_iter().for_each(|job| job());
        })?;
        let resident = match entered.recv()? {
            Err(Errno::PERM) => bail!(
                "not allowed to make network namespaces; \
                 run this as root, or put `unshare --map-root-user` before the command"
            ),
            other => other.context("cannot make a network namespace")?,
        };
        let namespace = Self { jobs, resident };
        namespace.configure("ip", "link set lo up")?;
        Ok(namespace)
    }

    /// What `ip link ... netns` takes for this namespace.
    pub(crate) fn id(&self) -> i32 {
        self.resident.as_raw_pid()
    }

    /// Runs a short `job` inside. The sockets and devices that it opens stay there.
    pub(crate) fn enter<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = mpsc::sync_channel(1);
        let sent = self.jobs.send(Box::new(move || _ = reply.send(job())));
        sent.map_err(|_| anyhow!("the namespace is gone"))?;
        Ok(answer.recv()??)
    }

    /// Gives `ip` or `tc` one command a line. Ctrl-C does not cut it short, as clean-up uses it.
    pub(crate) fn configure(&self, tool: &str, lines: &str) -> Result<()> {
        let mut command = Command::new(find(tool)?);
        command.args(["-batch", "-"]).stdin(input(lines)?).process_group(0);
        let output = self.enter(move || command.output())?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{tool}: {}", complaint.trim().replace('\n', "; "));
        Ok(())
    }

    pub(crate) fn spawn(&self, mut command: Command) -> Result<Process> {
        let program = PathBuf::from(command.get_program());
        // In a group of its own it does not see the terminal's Ctrl-C, and its children end with it.
        command.process_group(0);
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        #[allow(unsafe_code)]
        unsafe {
            command.pre_exec(|| Ok(process::set_parent_process_death_signal(Some(Signal::KILL))?));
        }
        let child = self.enter(move || command.spawn());
        let child = child.with_context(|| format!("cannot start {}", program.display()))?;
        Ok(Process { child, status: None })
    }

    /// Runs `command` to its end with `stdin` as its input. It is killed after `limit`.
    pub(crate) fn run(&self, mut command: Command, stdin: &str, limit: Duration) -> Result<Output> {
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        command.stdin(input(stdin)?).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
        let status = self.spawn(command)?.wait(limit)?;
        Ok(Output { status, stdout: text(stdout)?, stderr: text(stderr)? })
    }
}

/// What a command left.
pub(crate) struct Output {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Output {
    /// How it ended, with the last that it said.
    pub(crate) fn ending(&self) -> String {
        let said = if self.stderr.trim().is_empty() { &self.stdout } else { &self.stderr };
        let lines: Vec<_> = said.trim().lines().collect();
        let last = lines[lines.len().saturating_sub(3)..].join(" / ");
        if last.is_empty() {
            self.status.to_string()
        } else {
            format!("{}: {last:.600}", self.status)
        }
    }
}

/// A process. It and its children are killed when this is dropped.
pub(crate) struct Process {
    child: Child,
    status: Option<ExitStatus>,
}

impl Process {
    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        // Once it is reaped, its id may be another's.
        if self.status.is_none() {
            _ = process::kill_process_group(Pid::from_child(&self.child), signal);
        }
    }

    /// How it ended, if it has.
    pub(crate) fn ended(&mut self) -> Result<Option<ExitStatus>> {
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let id = WaitId::Pid(Pid::from_child(&self.child));
        if self.status.is_none() && process::waitid(id, peek)?.is_some() {
            self.signal(Signal::KILL);
            self.status = Some(self.child.wait()?);
        }
        Ok(self.status)
    }

    pub(crate) fn wait(&mut self, limit: Duration) -> Result<ExitStatus> {
        let started = Instant::now();
        loop {
            if let Some(status) = self.ended()? {
                return Ok(status);
            }
            ensure!(started.elapsed() < limit, "it did not end within {limit:.0?}");
            // This keeps a timing within about 1%.
            let pause = started.elapsed() / 100;
            interrupt::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(50)))?;
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        _ = self.child.wait();
    }
}

/// An ordinary user's `PATH` often lacks the `sbin` folders.
fn find(tool: &str) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    let found = folders.map(|folder| folder.join(tool)).find(|file| file.is_file());
    found.with_context(|| format!("there is no `{tool}` program; install iproute2"))
}

fn input(text: &str) -> io::Result<Stdio> {
    if text.is_empty() {
        return Ok(Stdio::null());
    }
    let mut file = tempfile::tempfile()?;
    writeln!(file, "{text}")?;
    file.rewind()?;
    Ok(file.into())
}

fn text(mut file: File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(MAX_OUTPUT).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
