//! A program in a job object of its own, within limits.

use std::{
    io::{self, Read},
    os::windows::{
        io::{AsRawHandle, FromRawHandle, OwnedHandle},
        process::CommandExt,
    },
    process::{Child, Command, ExitStatus},
    ptr::{null, null_mut},
};

use windows_sys::Win32::System::{
    JobObjects::{
        AssignProcessToJobObject, CreateJobObjectW, JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION,
        JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE, JOB_OBJECT_LIMIT_PROCESS_MEMORY,
        JOBOBJECT_EXTENDED_LIMIT_INFORMATION, JobObjectExtendedLimitInformation,
        SetInformationJobObject,
    },
    Pipes::PeekNamedPipe,
    Threading::{BELOW_NORMAL_PRIORITY_CLASS, CREATE_NO_WINDOW},
};

use super::check;

pub(crate) const NEEDED_VARIABLES: [&str; 3] = ["SystemRoot", "PATHEXT", "ComSpec"];
pub(crate) const FOLDER_VARIABLES: [&str; 4] = ["HOME", "USERPROFILE", "TEMP", "TMP"];

/// Closing the job kills all that is in it, so a crash of the agent does too.
pub(crate) struct Confined(Child, Option<OwnedHandle>);

impl Confined {
    /// Windows has no limit on the size of a file.
    pub(crate) fn spawn(command: &mut Command, memory: u64, _file_size: u64) -> io::Result<Self> {
        Self::in_job(
            command.creation_flags(BELOW_NORMAL_PRIORITY_CLASS | CREATE_NO_WINDOW),
            Some(memory),
        )
    }

    fn in_job(command: &mut Command, memory: Option<u64>) -> io::Result<Self> {
        let mut limits = JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
        limits.BasicLimitInformation.LimitFlags = JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
            | JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION
            | memory.map_or(0, |_| JOB_OBJECT_LIMIT_PROCESS_MEMORY);
        limits.ProcessMemoryLimit = memory.unwrap_or(0).try_into().unwrap_or(usize::MAX);
        // SAFETY: nothing else owns the new handle, and `limits` is what this class of information takes.
        let job = unsafe {
            let job = CreateJobObjectW(null(), null());
            check((!job.is_null()).into())?;
            let (job, len) = (OwnedHandle::from_raw_handle(job), size_of_val(&limits) as u32);
            let class = JobObjectExtendedLimitInformation;
            check(SetInformationJobObject(
                job.as_raw_handle(),
                class,
                (&raw const limits).cast(),
                len,
            ))?;
            job
        };
        let mut child = command.spawn()?;
        // SAFETY: both handles are open.
        match check(unsafe { AssignProcessToJobObject(job.as_raw_handle(), child.as_raw_handle()) })
        {
            Err(error) if !matches!(child.try_wait(), Ok(Some(_))) => child.kill().and(Err(error)),
            _ => Ok(Self(child, Some(job))),
        }
    }

    pub(crate) fn has_exited(&mut self) -> io::Result<bool> {
        Ok(self.0.try_wait()?.is_some())
    }

    pub(crate) fn read_errors(&mut self, most: u64, bytes: &mut Vec<u8>) {
        let (Some(errors), mut waiting) = (&mut self.0.stderr, 0) else { return };
        // SAFETY: the handle is open, and with no buffer the call only counts.
        unsafe {
            PeekNamedPipe(
                errors.as_raw_handle(),
                null_mut(),
                0,
                null_mut(),
                &raw mut waiting,
                null_mut(),
            )
        };
        _ = errors.take(most.min(waiting.into())).read_to_end(bytes);
    }

    pub(crate) fn end(&mut self) -> io::Result<ExitStatus> {
        _ = self.0.kill();
        self.1 = None;
        self.0.wait()
    }
}

/// Runs `command`, which ends with this process if that is killed.
pub(super) fn run_to_end(command: &mut Command) -> io::Result<ExitStatus> {
    let mut running = Confined::in_job(command, None)?;
    running.0.wait()
}

pub(crate) fn wrote_too_much(_: ExitStatus) -> bool {
    false
}

/// There is no signal for one process.
pub(crate) fn ask_to_stop(child: &mut Child) -> io::Result<()> {
    child.kill()
}
