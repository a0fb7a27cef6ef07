//! Files that do not compress, and that no program has seen before.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::interrupt;

const BLOCK: usize = 1 << 20;
pub(super) const SMALL: u64 = 4096;

pub(super) fn large(path: &Path, len: u64) -> Result<()> {
    let (mut file, mut block) = (File::create(path)?, vec![0; BLOCK.min(len as usize)]);
    let mut random = ChaCha8Rng::seed_from_u64(rand::random());
    for start in (0..len).step_by(BLOCK) {
        interrupt::check()?;
        random.fill_bytes(&mut block);
        file.write_all(&block[..BLOCK.min((len - start) as usize)])?;
    }
    Ok(())
}

/// `count` files of 4 KiB in folders of a hundred. Gives their paths below `top`.
pub(super) fn small(top: &Path, count: u64) -> Result<Vec<PathBuf>> {
    let paths: Vec<PathBuf> = (0..count).map(|n| format!("d{}/f{n}", n / 100).into()).collect();
    for (n, path) in paths.iter().enumerate() {
        if n % 100 == 0 {
            fs::create_dir_all(top.join(format!("d{}", n / 100)))?;
        }
        large(&top.join(path), SMALL)?;
    }
    Ok(paths)
}

/// `count` files of 100 bytes in folders of a thousand. They are hard links to a thousand files,
/// which spares the disk and makes no difference to what is stored.
pub(super) fn many(top: &Path, count: u64) -> Result<()> {
    for n in 0..count {
        let (folder, name) = (top.join(format!("d{}", n / 1000)), format!("file-{}.txt", n % 1000));
        if n % 1000 == 0 {
            interrupt::check()?;
            fs::create_dir_all(&folder)?;
        }
        match n {
            ..1000 => large(&folder.join(name), 100)?,
            _ => fs::hard_link(top.join("d0").join(&name), folder.join(name))?,
        }
    }
    Ok(())
}

pub(super) fn check_same(one: &Path, other: &Path) -> Result<()> {
    let (mut files, mut blocks) =
        ([File::open(one)?, File::open(other)?], [Vec::new(), Vec::new()]);
    loop {
        for (file, block) in files.iter_mut().zip(&mut blocks) {
            block.clear();
            file.take(BLOCK as u64).read_to_end(block)?;
        }
        ensure!(blocks[0] == blocks[1], "{} came back changed", one.display());
        if blocks[0].is_empty() {
            return Ok(());
        }
    }
}

/// The bytes in the files of one folder.
pub(super) fn size_of(folder: &Path) -> io::Result<u64> {
    Ok(fs::read_dir(folder)?
        .flatten()
        .filter_map(|file| file.metadata().ok())
        .map(|file| file.len())
        .sum())
}

/// Takes a file out of the page cache.
pub(super) fn forget(path: &Path) -> io::Result<()> {
    settle();
    Ok(rustix::fs::fadvise(File::open(path)?, 0, None, rustix::fs::Advice::DontNeed)?)
}

/// Keeps what earlier work has written from being charged to the next.
pub(super) fn settle() {
    rustix::fs::sync();
}
