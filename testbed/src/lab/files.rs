//! The files that a scenario stores: seeded noise, so that nothing compresses or repeats.

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
};

use anyhow::{Context, Result};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::scenario::Files;
use crate::interrupt;

pub(super) fn generate(folder: &Path, wanted: &[Files], seed: u64) -> Result<()> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    fs::create_dir(folder)?;
    for Files { name, size, count } in wanted {
        let path = folder.join(name);
        let made = match count {
            None => fill(&path, *size, &mut random),
            Some(count) => fs::create_dir(&path).map_err(Into::into).and_then(|()| {
                (1..=*count)
                    .try_for_each(|nth| fill(&path.join(nth.to_string()), *size, &mut random))
            }),
        };
        made.with_context(|| format!("cannot make {}", path.display()))?;
    }
    Ok(())
}

fn fill(path: &Path, mut left: u64, random: &mut ChaCha8Rng) -> Result<()> {
    let (mut file, mut block) = (File::create(path)?, vec![0; left.min(1 << 20) as usize]);
    while left > 0 {
        interrupt::check()?;
        block.truncate(left.min(1 << 20) as usize);
        random.fill_bytes(&mut block);
        file.write_all(&block)?;
        left -= block.len() as u64;
    }
    Ok(())
}
