//! A file on its way onto the disk. It is written under a hidden name, and gets its own only once
//! it is whole and synced.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use packmule_env::{
    fs::{self, File, Metadata},
    task,
};

use super::{
    Job,
    compare::Seen,
    disk::{self, Disk, Refusal},
    names,
    pass::Pass,
    plan::Local,
};
use crate::{
    api::{Attributes, RawPath},
    client::place,
    files::Found,
    local_file::{self, sqlite},
};

/// A file of up to this size is gathered in memory, so that several can be written at once.
const SMALL: u64 = 32 << 10;
/// They are written when there is this much.
const GATHERED: usize = 1 << 20;

/// Dropped, it leaves nothing.
pub(super) struct Staged<'a> {
    pub(super) path: &'a RawPath,
    pub(super) seen: &'a Seen,
    pub(super) found: &'a Arc<Found>,
    /// The volume that it has to be on. Under a drive that was unmounted, it would soon be missing.
    pub(super) device: u64,
    local: PathBuf,
    hidden: PathBuf,
    /// Whether `hidden` is on the disk.
    is_made: bool,
    is_whole: bool,
    is_database: bool,
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        _ = self.is_made && fs::remove_file(&self.hidden).is_ok();
    }
}

impl<'a> Staged<'a> {
    pub(super) fn new(job: &Job, path: &'a RawPath, seen: &'a Seen, found: &'a Arc<Found>) -> Self {
        let (local, hidden) = (job.local(path), job.local(&names::staging(path)));
        Self {
            path,
            seen,
            found,
            device: 0,
            local,
            hidden,
            is_made: false,
            is_whole: false,
            is_database: false,
        }
    }

    pub(super) fn hidden(&self) -> &Path {
        &self.hidden
    }

    pub(super) fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// Whether it has content to fetch, and little of it.
    pub(super) fn is_small(&self) -> bool {
        (1..=SMALL).contains(&self.found.size())
    }

    /// Puts it on the disk, where a symlink or an empty file is then whole, and gives its volume.
    pub(super) fn make(&mut self) -> Result<u64, Refusal> {
        let entry = self.found.entry();
        if let Some(target) = &entry.target {
            fs::symlink(target, &self.hidden).map_err(Refusal::Io)?;
            (self.is_made, self.is_whole) = (true, true);
            let made = fs::symlink_metadata(&self.hidden)?;
            disk::set_attributes(&self.hidden, &made, Attributes::new(None, entry.mtime))?;
            return Ok(made.dev());
        }
        let file = self.open()?;
        if entry.size == 0 {
            self.finish(&file)?;
        }
        Ok(fs::symlink_metadata(&self.hidden)?.dev())
    }

    /// Gives the hidden file, empty.
    fn open(&mut self) -> io::Result<File> {
        let mut options = File::options();
        options.read(true).write(true).no_follow(true).create_new(!self.is_made).mode(0o600);
        let file = options.open(&self.hidden)?;
        // ext4 writes a file out as it is closed if it was truncated, even from no length.
        if std::mem::replace(&mut self.is_made, true) && file.metadata()?.len() > 0 {
            file.set_len(0)?;
        }
        Ok(file)
    }

    fn finish(&mut self, file: &File) -> io::Result<()> {
        let Attributes { mode, mtime } = self.found.attributes();
        self.is_database = sqlite::is_database(file);
        place::set(file, Attributes::new(mode.or(Some(0o644)), mtime))?;
        self.is_whole = true;
        Ok(())
    }

    /// Fills it from the local file `source`, if that still has the content.
    pub(super) fn copy(&mut self, job: &Job, source: &RawPath) -> Option<()> {
        let from = local_file::open(&job.local(source)).ok().filter(|_| !self.is_whole)?;
        let mut to = self.open().ok()?;
        io::copy(&mut job.meter(&from), &mut to).ok()?;
        let digest = packmule_vault::digest(File::open(&self.hidden).ok()?).ok()?;
        (Some(digest) == self.found.digest()).then(|| self.finish(&to).ok())?
    }

    /// Its content is about to come.
    pub(super) fn begin(&mut self) -> Content {
        if self.is_small() { Content::Gathered(Vec::new()) } else { Content::Written(self.open()) }
    }

    /// Gives it a name that nothing has.
    pub(super) fn add(&mut self) -> Result<(Local, Metadata), Refusal> {
        if self.is_database && sqlite::has_journal(&self.local) {
            return Err(Refusal::HasJournal);
        }
        self.publish(|it| {
            fs::rename_no_replace(&it.hidden, &it.local).map_err(Refusal::of_new_name)
        })
    }

    /// Puts it in the place of the file that was seen.
    pub(super) fn replace(&mut self, disk: &Disk) -> Result<(Local, Metadata), Refusal> {
        self.publish(|it| disk.displace(it.path, it.seen, Some(&it.hidden)))
    }

    /// Says how it looks after `rename`, and how it was written.
    fn publish(
        &mut self,
        rename: impl FnOnce(&Self) -> Result<(), Refusal>,
    ) -> Result<(Local, Metadata), Refusal> {
        let written = fs::symlink_metadata(&self.hidden)?;
        if written.dev() != self.device {
            return Err(Refusal::Changed);
        }
        rename(self)?;
        self.is_made = false;
        let (local, database) = (&self.local, self.is_database);
        // If a program was quick to change or delete it, the next pass must see a change.
        let now = fs::symlink_metadata(local).ok().filter(|now| disk::is_alike(now, &written));
        let mut described =
            disk::describe(&self.seen.volume, local, now.as_ref().unwrap_or(&written), database);
        described.fingerprint.take_if(|_| now.is_none() || database && sqlite::has_journal(local));
        Ok((described, written))
    }
}

/// What has come of one file.
pub(super) enum Content {
    Gathered(Vec<u8>),
    Written(io::Result<File>),
}

impl Content {
    pub(super) fn append(&mut self, data: &[u8]) {
        match self {
            // Only a false manifest has more than the size that it states.
            Self::Gathered(bytes) if (bytes.len() + data.len()) as u64 > SMALL => {
                *self = Self::Written(Err(io::ErrorKind::FileTooLarge.into()));
            }
            Self::Gathered(bytes) => bytes.extend_from_slice(data),
            Self::Written(Ok(file)) => {
                if let Err(error) = place::append(file, data) {
                    *self = Self::Written(Err(error));
                }
            }
            Self::Written(Err(_)) => {}
        }
    }
}

/// The small files whose content has all come, and is not on the disk yet.
#[derive(Default)]
pub(super) struct Arrived<'b, 'a> {
    files: Vec<(&'b mut Staged<'a>, Vec<u8>)>,
    bytes: usize,
}

impl<'b, 'a> Arrived<'b, 'a> {
    /// Makes `staged` whole, at the latest in [`Self::write`].
    pub(super) fn add(&mut self, pass: &mut Pass, staged: &'b mut Staged<'a>, content: Content) {
        match content {
            Content::Gathered(bytes) => {
                self.bytes += bytes.len();
                self.files.push((staged, bytes));
            }
            Content::Written(file) => {
                if let Err(error) = file.and_then(|file| staged.finish(&file)) {
                    pass.failed(staged.path, "write", error);
                }
            }
        }
        if self.bytes >= GATHERED {
            self.write(pass);
        }
    }

    pub(super) fn write(&mut self, pass: &mut Pass) {
        let mut files = std::mem::take(self).files;
        let outcomes = task::map_in_parallel(&mut files, |(staged, bytes)| {
            let file = staged.open()?;
            place::append(&file, bytes).and_then(|()| staged.finish(&file))
        });
        for ((staged, _), outcome) in files.into_iter().zip(outcomes) {
            outcome.unwrap_or_else(|error| Refusal::from(error).handle(pass, staged.path, "write"));
        }
    }
}
