use super::*;

const NOTES: Table<Be, String> = Table::new(1);
const CACHE: usize = 64 << 10;
const COUNT: u64 = 2000;

fn note(nth: u64) -> String {
    format!("<note {nth}> {}", "-".repeat(500))
}

fn open(path: &Path) -> Result<Db> {
    Ok(Db::open(path.into(), CACHE, 1)?.0)
}

/// Many times larger than its cache.
fn large() -> (tempfile::TempDir, PathBuf, Db) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("notes.redb");
    let db = open(&path).unwrap();
    db.write(true, |tx| (0..COUNT).try_for_each(|nth| tx.put(&NOTES, &Be(nth), &note(nth))))
        .unwrap();
    (dir, path, db)
}

fn get(db: &Db, nth: u64) -> Result<Option<String>> {
    db.read(|rows| rows.get(&NOTES, &Be(nth)))
}

/// Changes one letter of a note on the disk, which leaves a row that still decodes.
fn damage(path: &Path, nth: u64) {
    let (content, mark) = (fs::read(path).unwrap(), format!("<note {nth}>"));
    let file = File::options().write(true).open(path).unwrap();
    for (at, _) in content.windows(mark.len()).enumerate().filter(|it| it.1 == mark.as_bytes()) {
        std::os::unix::fs::FileExt::write_all_at(&file, b"m", at as u64 + 1).unwrap();
    }
}

/// Leaves the last notes in the cache.
fn read_all(db: &Db) {
    (0..COUNT).for_each(|nth| assert_eq!(get(db, nth).unwrap(), Some(note(nth))));
}

fn is_damaged<T>(result: Result<T>) -> bool {
    matches!(result, Err(Error::Damaged(_)))
}

#[test]
fn a_new_database_keeps_its_table_and_version_when_unsynced_writes_are_lost() {
    let dir = tempfile::tempdir().unwrap();
    let (path, image) = (dir.path().join("db"), dir.path().join("image"));
    let _open = Db::open(path.clone(), 1 << 20, 3).unwrap();
    std::fs::copy(path, &image).unwrap();
    let again = Db { path: image, cache: 1 << 20, open: Mutex::new(None) };
    assert_eq!(again.read(|rows| rows.get(&VERSION, &())).unwrap(), Some(3));
}

#[test]
fn a_page_that_rots_while_the_database_is_open_is_not_believed() {
    let (_dir, path, db) = large();
    read_all(&db);
    damage(&path, 700);
    assert!(is_damaged(db.read(|rows| Ok(rows.get(&NOTES, &Be(700)).ok()))));
    assert!(is_damaged(db.write(true, |tx| tx.remove(&NOTES, &Be(0)))));
    drop(db);
    assert!(is_damaged(open(&path)));
}

#[test]
fn a_large_database_that_was_closed_is_checked_as_it_is_read() {
    let (_dir, path, db) = large();
    drop(db);
    // The sums come in turn from writing, from the saved file, and from a check of the whole.
    for is_saved in [true, false] {
        if !is_saved {
            fs::remove_file(Sums::file(&path)).unwrap();
        }
        let db = open(&path).unwrap();
        db.write(false, |tx| tx.put(&NOTES, &Be(5), &note(5))).unwrap();
        drop(db);
        let copy = path.with_file_name("copy.redb");
        fs::copy(&path, &copy).unwrap();
        fs::copy(Sums::file(&path), Sums::file(&copy)).unwrap();
        damage(&copy, 700);
        let db = open(&copy).unwrap();
        assert_eq!(get(&db, 5).unwrap(), Some(note(5)));
        assert!(is_damaged(get(&db, 700)));
    }
    read_all(&open(&path).unwrap());
}

#[test]
fn sums_that_are_old_damaged_or_cut_short_are_not_used() {
    let (_dir, path, db) = large();
    drop(db);
    let old = fs::read(Sums::file(&path)).unwrap();
    let db = open(&path).unwrap();
    db.write(true, |tx| (0..COUNT).try_for_each(|nth| tx.put(&NOTES, &Be(nth), &note(nth))))
        .unwrap();
    drop(db);
    let (content, sums) = (fs::read(&path).unwrap(), fs::read(Sums::file(&path)).unwrap());
    let zeroed = [&vec![0; sums.len() - 32], &sums[sums.len() - 32..]].concat();
    for wrong in [old, zeroed, sums[..sums.len() / 2].to_vec(), vec![]] {
        for has_rotted in [false, true] {
            fs::write(&path, &content).unwrap();
            fs::write(Sums::file(&path), &wrong).unwrap();
            if has_rotted {
                damage(&path, 700);
                assert!(is_damaged(open(&path)));
                assert!(!Sums::file(&path).exists());
            } else {
                read_all(&open(&path).unwrap());
            }
        }
    }
}

#[test]
fn a_database_is_checked_whole_after_a_crash_and_on_request() {
    let (_dir, path, db) = large();
    drop(db);
    let image = path.with_file_name("image.redb");
    fs::copy(Sums::file(&path), Sums::file(&image)).unwrap();
    let db = open(&path).unwrap();
    damage(&path, 700);
    fs::copy(&path, &image).unwrap();
    assert!(is_damaged(open(&image)));
    db.close();
    assert!(is_damaged(get(&db, 5)));
}

#[test]
fn removing_a_database_leaves_no_file() {
    let (dir, path, db) = large();
    drop(db);
    (0..2).for_each(|_| Db::remove(&path).unwrap());
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn a_database_that_overflowed_works_from_memory_and_leaves_its_file_alone() {
    let (_dir, path, db) = large();
    db.overflow().unwrap();
    let before = fs::read(&path).unwrap();
    let more =
        |tx: &mut Tx| (0..3 * COUNT).try_for_each(|nth| tx.put(&NOTES, &Be(nth), &note(nth)));
    (0..2).for_each(|_| db.write_or_overflow(true, more).unwrap());
    read_all(&db);
    assert_eq!(get(&db, 2 * COUNT).unwrap(), Some(note(2 * COUNT)));
    assert!(db.overflowed() > Some(3 * COUNT * 500) && fs::read(&path).unwrap() == before);

    db.write(true, |tx| tx.remove(&NOTES, &Be(0))).unwrap();
    drop(db);
    let db = open(&path).unwrap();
    assert_eq!([0, 1, 2 * COUNT].map(|nth| get(&db, nth).unwrap()), [None, Some(note(1)), None]);
}
