//! The demo's files: where they lie, what they hold, and whether they came back the same.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use packmule_agent::api::RawPath;
use tempfile::TempDir;

/// A folder that is removed when this is dropped, even if a restored folder in it is read-only.
pub(super) struct Scratch(PathBuf, TempDir);

impl Scratch {
    pub(super) fn new() -> Result<Self> {
        let make = || {
            let outer = TempDir::with_prefix("packmule-demo-")?;
            let inner = outer.path().join("own");
            packmule_env::fs::create_dir_all_with_mode(&inner, 0o700)?;
            io::Result::Ok(Self(inner, outer))
        };
        make().context("cannot make a scratch folder; set TMPDIR to one with room")
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let mut folders = vec![self.1.path().to_owned()];
        while let Some(folder) = folders.pop() {
            _ = packmule_env::fs::File::open(&folder).and_then(|folder| folder.set_mode(0o700));
            let entries = fs::read_dir(folder).into_iter().flatten().flatten();
            let inner = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            folders.extend(inner.map(|entry| entry.path()));
        }
    }
}

/// Makes what a survey might bring home: logs, which compress, and pictures, which do not.
pub(super) fn generate(scratch: &Path) -> Result<PathBuf> {
    let top = scratch.join("survey");
    for folder in ["logs", "photos", "unsorted"] {
        fs::create_dir_all(top.join(folder))?;
    }
    for day in 1..=60 {
        let reading = |hour| format!("{day},{hour},{:.1}\n", rand::random_range(-5.0..25.0));
        fs::write(
            top.join(format!("logs/day-{day:02}.csv")),
            (0..24).map(reading).collect::<String>(),
        )?;
    }
    for nth in 1..=6 {
        let mut picture = vec![0; 2 << 20];
        rand::fill(&mut picture[..]);
        fs::write(top.join(format!("photos/site-{nth}.raw")), picture)?;
    }
    #[cfg(unix)]
    std::os::unix::fs::symlink("logs/day-60.csv", top.join("latest.csv"))?;
    Ok(top)
}

/// Checks each file and symlink in `copy` against `original`, and returns how many there are.
pub(super) fn compare(original: &Path, copy: &Path) -> Result<u64> {
    let kind = copy.symlink_metadata()?.file_type();
    if kind.is_dir() {
        let names = fs::read_dir(copy)?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<Vec<_>>>()?;
        return names.iter().map(|name| compare(&original.join(name), &copy.join(name))).sum();
    }
    let same = match kind.is_symlink() {
        true => fs::read_link(original)? == fs::read_link(copy)?,
        false => same_bytes(File::open(original)?, File::open(copy)?)?,
    };
    ensure!(
        same,
        "{} differs from its copy; did it change during the demo?",
        RawPath::from(original)
    );
    Ok(1)
}

fn same_bytes(one: File, mut other: File) -> io::Result<bool> {
    let (mut one, mut block) = (BufReader::with_capacity(1 << 20, one), Vec::new());
    loop {
        let expected = one.fill_buf()?;
        block.clear();
        (&mut other).take(expected.len().max(1) as u64).read_to_end(&mut block)?;
        if block != expected || block.is_empty() {
            return Ok(block == expected);
        }
        one.consume(block.len());
    }
}
