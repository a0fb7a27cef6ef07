//! Listing a folder.

#![allow(clippy::large_enum_variant, reason = "on some systems the usual one is large")]

use std::{
    ffi::OsString,
    io,
    path::{Path, PathBuf},
};

use super::{FileType, Metadata, simulated, symlink_metadata};

/// The entries of a folder, in no order.
pub fn read_dir(path: impl AsRef<Path>) -> io::Result<ReadDir> {
    let path = path.as_ref();
    Ok(ReadDir(match simulated() {
        None => Listing::Real(std::fs::read_dir(path)?),
        Some(disk) => Listing::Simulated(path.into(), disk.read_dir(path)?.into_iter()),
    }))
}

/// As [`std::fs::ReadDir`].
pub struct ReadDir(Listing);

enum Listing {
    Real(std::fs::ReadDir),
    Simulated(PathBuf, std::vec::IntoIter<OsString>),
}

impl Iterator for ReadDir {
    type Item = io::Result<DirEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        let entry = match &mut self.0 {
            Listing::Real(entries) => entries.next()?.map(Entry::Real),
            Listing::Simulated(folder, names) => Ok(Entry::Simulated(folder.join(names.next()?))),
        };
        Some(entry.map(DirEntry))
    }
}

/// As [`std::fs::DirEntry`].
pub struct DirEntry(Entry);

enum Entry {
    Real(std::fs::DirEntry),
    Simulated(PathBuf),
}

impl DirEntry {
    /// Its name.
    pub fn file_name(&self) -> OsString {
        match &self.0 {
            Entry::Real(entry) => entry.file_name(),
            Entry::Simulated(path) => path.file_name().unwrap_or_default().into(),
        }
    }

    /// The folder's path, joined with its name.
    pub fn path(&self) -> PathBuf {
        match &self.0 {
            Entry::Real(entry) => entry.path(),
            Entry::Simulated(path) => path.clone(),
        }
    }

    /// Its metadata, without following a symlink.
    pub fn metadata(&self) -> io::Result<Metadata> {
        match &self.0 {
            Entry::Real(entry) => crate::sys::metadata_of_entry(entry),
            Entry::Simulated(path) => symlink_metadata(path),
        }
    }

    /// Its kind, which the listing usually has already.
    pub fn file_type(&self) -> io::Result<FileType> {
        match &self.0 {
            Entry::Real(entry) => Ok(entry.file_type()?.into()),
            Entry::Simulated(_) => Ok(self.metadata()?.file_type()),
        }
    }
}
