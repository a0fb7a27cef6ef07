//! The log of an agent that has no terminal. It keeps to two files of a few MiB.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

pub(super) const FILE: &str = "agent.log";
const MAX_LEN: u64 = 2 << 20;

pub(super) struct Log {
    home: PathBuf,
    file: File,
}

impl Log {
    pub(super) fn open(home: &Path) -> io::Result<Self> {
        let file = File::options().read(true).append(true).create(true).open(home.join(FILE))?;
        Ok(Self { home: home.into(), file })
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.file.metadata()?.len() >= MAX_LEN {
            // If someone has deleted it, a new one is made all the same.
            _ = fs::rename(self.home.join(FILE), self.home.join(format!("{FILE}.old")));
            *self = Self::open(&self.home)?;
        }
        self.file.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_log_keeps_its_latest_lines_in_two_files() {
        let home = tempfile::tempdir().unwrap();
        let mut log = Log::open(home.path()).unwrap();
        (0..9).for_each(|nth| log.write_all(&vec![nth; 1 << 20]).unwrap());
        let read = |name| fs::read(home.path().join(name)).unwrap();
        assert_eq!((read(FILE)[0], read("agent.log.old")[0]), (8, 6));
        assert_eq!(fs::read_dir(home.path()).unwrap().count(), 2);
    }
}
