//! Seeded storms of changes, some while the agent is down.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use super::idle;
use crate::harness::{Site, assert_same_tree, noise, wait_in_sync};

#[test]
fn after_a_storm_a_restore_equals_the_folder_now_and_earlier() {
    storm(1, 3, 60);
}

#[test]
#[ignore = "needs a release build in PACKMULE_BINARY"]
fn long_storms() {
    (2..5).for_each(|seed| storm(seed, 6, 400));
}

fn storm(seed: u64, rounds: usize, changes: usize) {
    let (site, mut rng) = (Site::new(), SmallRng::seed_from_u64(seed));
    let ([mut ana, ben], top) = (site.team(["ana", "ben"]), site.path("folder"));
    fs::create_dir(&top).unwrap();
    ana.json("watch add folder /folder");
    let mut times = Vec::new();
    for round in 0..rounds {
        for nth in 0..changes {
            match (round % 3, nth == changes / 2) {
                (1, true) => ana.stop(),
                (2, true) => ana.kill(),
                _ => change(&top, &mut rng),
            }
            // The pauses let passes fall between changes, and in the middle of them.
            std::thread::sleep(Duration::from_millis(rng.random_range(0..30)));
        }
        if round % 3 > 0 {
            ana.start();
        }
        assert_eq!(idle(&ana).skipped.count, 0);
        times.push(jiff::Timestamp::now().to_string());
        let copy =
            Command::new("cp").arg("-a").arg(&top).arg(site.path(format!("was {round}"))).status();
        assert!(copy.unwrap().success());
    }
    ana.wait_for_state("/folder", "safe");
    wait_in_sync([&ana, &ben]);
    ana.kill();
    ben.json("get /folder now");
    assert_same_tree(&top, site.path("now"));
    for (round, time) in times.iter().enumerate() {
        ben.json(["get", "/folder", &format!("back {round}"), "--at", time]);
        assert_same_tree(site.path(format!("was {round}")), site.path(format!("back {round}")));
    }
}

fn list(folder: &Path, all: &mut Vec<(PathBuf, fs::FileType)>) {
    let mut entries: Vec<_> = fs::read_dir(folder).unwrap().map(Result::unwrap).collect();
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        all.push((entry.path(), entry.file_type().unwrap()));
        if entry.file_type().unwrap().is_dir() {
            list(&entry.path(), all);
        }
    }
}

/// One change. There are few names, so they are often used again, and for another kind of thing.
fn change(top: &Path, rng: &mut SmallRng) {
    let mut all = Vec::new();
    list(top, &mut all);
    let mut pick = |wanted: fn(&fs::FileType) -> bool| {
        let fitting: Vec<_> = all.iter().filter(|(_, kind)| wanted(kind)).collect();
        fitting.choose(rng).map_or(top.join("none"), |(path, _)| path.clone())
    };
    let (file, folder, other) =
        (pick(fs::FileType::is_file), pick(fs::FileType::is_dir), pick(fs::FileType::is_dir));
    let parent = if rng.random_bool(0.3) { top } else { &other };
    let place = parent.join(format!("n{}", rng.random_range(0..7)));
    let content = noise(rng.random(), rng.random_range(0..20_000));
    // A change that the file system refuses is no change.
    _ = match rng.random_range(0..20) {
        0..5 if !place.is_symlink() => fs::write(place, content),
        0..8 => fs::create_dir(place),
        8..11 => fs::write(file, content),
        11..13 => fs::rename(file, place),
        13..15 => fs::rename(folder, place),
        15 => fs::remove_file(file),
        16 if folder.parent() != Some(top) => fs::remove_dir_all(folder),
        16 => fs::rename(&folder, place).and_then(|()| fs::create_dir(folder)),
        17 => symlink("../nowhere", place),
        18 => fs::set_permissions(
            file,
            fs::Permissions::from_mode(0o600 | rng.random_range(0..0o100)),
        ),
        _ if folder.starts_with(&other) || other.starts_with(&folder) => Ok(()),
        _ => fs::rename(&folder, top.join("swap"))
            .and_then(|()| fs::rename(&other, folder))
            .and_then(|()| fs::rename(top.join("swap"), other)),
    };
}
