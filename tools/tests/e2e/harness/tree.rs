//! Making, comparing and searching local trees.

use std::{
    ffi::OsStr,
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, PermissionsExt, symlink},
    },
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};

use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::Site;

/// Bytes that do not compress, the same for the same seed.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub(super) fn sample(site: &Site, name: &str) -> PathBuf {
    let top = site.path(name);
    let write =
        |name: &[u8], content: &[u8]| site.write(top.join(OsStr::from_bytes(name)), content);
    let set_mode =
        |path: &Path, mode| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    for nth in 0..40 {
        write(
            format!("notes/{}/day {nth}.txt", nth % 4).as_bytes(),
            &b"wind, rain\n".repeat(nth * 9),
        );
    }
    write(b"nothing", b"");
    write(b"photo.raw", &noise(1, 700_000));
    write(b"latin-1 \xe9\xff", b"not UTF-8");
    write("caf\u{e9}".as_bytes(), b"composed");
    write("cafe\u{301}".as_bytes(), b"decomposed");
    write(b"-two\nlines \x1b[2J", b"odd");
    write(&[b'n'; 255], b"the longest name");
    set_mode(&write(b"run.sh", b"#!/bin/sh\n"), 0o751);
    set_mode(&write(b"sealed/record", b"read only"), 0o400);
    set_mode(&top.join("sealed"), 0o555);
    let old = File::options().write(true).open(write(b"old", b"before 1970")).unwrap();
    old.set_modified(UNIX_EPOCH - Duration::new(86_400, 5)).unwrap();
    fs::create_dir_all(top.join("empty/inside")).unwrap();
    for (target, link) in [("notes", "to-folder"), ("../nowhere", "dangling"), ("loop", "loop")] {
        symlink(target, top.join(link)).unwrap();
    }
    top
}

/// Asserts equal names, kinds, content, targets, modes and mtimes.
#[track_caller]
pub(crate) fn assert_same_tree(original: impl AsRef<Path>, copy: impl AsRef<Path>) {
    let (original, copy) = (original.as_ref(), copy.as_ref());
    let facts = |path: &Path| {
        let found = path.symlink_metadata().unwrap();
        (format!("{:o}", found.mode()), found.mtime(), found.mtime_nsec(), fs::read_link(path).ok())
    };
    let kind = original.symlink_metadata().unwrap().file_type();
    if kind.is_dir() {
        let names = |path: &Path| {
            let entries = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().file_name());
            entries.collect::<std::collections::BTreeSet<_>>()
        };
        assert_eq!(names(original), names(copy), "in {copy:?}");
        names(original)
            .iter()
            .for_each(|name| assert_same_tree(original.join(name), copy.join(name)));
    } else if kind.is_file() {
        assert!(fs::read(original).unwrap() == fs::read(copy).unwrap(), "{copy:?} differs");
    }
    assert_eq!(facts(original), facts(copy), "of {copy:?}");
}

/// The plain files under `top`. A running agent may remove any of them at any time.
pub(crate) fn files_under(top: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(top).into_iter().flatten().flatten();
    let files = entries.flat_map(|entry| match entry.file_type() {
        Ok(kind) if kind.is_dir() => files_under(&entry.path()),
        Ok(kind) if kind.is_file() => vec![entry.path()],
        _ => Vec::new(),
    });
    files.collect()
}

/// The length of all files under `top`.
pub(crate) fn disk_usage(top: &Path) -> u64 {
    files_under(top).iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum()
}

/// A file under `top` that has `needle` in its path or its content.
pub(crate) fn find_bytes(top: &Path, needle: &[u8]) -> Option<PathBuf> {
    let holds = |bytes: &[u8]| {
        bytes.windows(needle.len()).any(|part| part[0] == needle[0] && part == needle)
    };
    let mut files = files_under(top).into_iter();
    files.find(|file| {
        holds(file.as_os_str().as_bytes()) || holds(&fs::read(file).unwrap_or_default())
    })
}

/// Removes a tree, read-only folders too.
pub(super) fn remove(top: &Path) {
    _ = fs::set_permissions(top, Permissions::from_mode(0o700));
    let entries = fs::read_dir(top).into_iter().flatten().flatten();
    let folders = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    folders.for_each(|folder| remove(&folder.path()));
    _ = fs::remove_dir_all(top);
}
