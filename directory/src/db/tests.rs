use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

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

/// What a crash at this moment would leave of the database at `path`.
fn crash_image(path: &Path) -> PathBuf {
    let image = path.with_file_name("image.redb");
    fs::copy(path, &image).unwrap();
    fs::copy(Sums::file(path), Sums::file(&image)).unwrap();
    image
}

#[test]
fn after_a_crash_a_large_database_is_checked_as_it_is_read() {
    let (_dir, path, db) = large();
    let rewrite = |db: &Db, durable, count, text: fn(u64) -> String| {
        let all = |tx: &mut Tx| (0..count).try_for_each(|n| tx.put(&NOTES, &Be(n), &text(n)));
        db.write_or_overflow(durable, all).unwrap()
    };
    (0..3).for_each(|_| rewrite(&db, true, COUNT, note));
    // These take the free pages, and make the file longer.
    rewrite(&db, false, 8 * COUNT, |_| "lost".repeat(200));

    let image = crash_image(&path);
    damage(&image, 700);
    let damaged = open(&image).unwrap();
    assert_eq!(get(&damaged, 5).unwrap(), Some(note(5)));
    assert!(is_damaged(get(&damaged, 700)) && is_damaged(get(&damaged, 5)));
    drop(damaged);
    assert!(is_damaged(open(&image)));

    let again = open(&crash_image(&path)).unwrap();
    // A second crash, before any durable write.
    let twice = path.with_file_name("twice.redb");
    fs::copy(&image, &twice).unwrap();
    fs::copy(Sums::file(&image), Sums::file(&twice)).unwrap();
    damage(&twice, 700);
    assert!(is_damaged(get(&open(&twice).unwrap(), 700)));
    read_all(&again);
    assert_eq!(get(&again, COUNT).unwrap(), None);
    (0..2).for_each(|_| rewrite(&again, true, 4 * COUNT, note));
    again.close();
    read_all(&again);
}

#[test]
fn saved_sums_are_not_used_for_a_later_commit_or_a_file_that_was_cut_short() {
    let (_dir, path, db) = large();
    db.write_or_overflow(true, |tx| tx.put(&NOTES, &Be(5), &note(5))).unwrap();
    let sums = |image: PathBuf| Sums::new(&image, 0).load();
    assert!(sums(crash_image(&path)));
    let image = crash_image(&path);
    File::options().write(true).open(&image).unwrap().set_len(64 << 10).unwrap();
    assert!(!sums(image));
    db.write(true, |tx| tx.put(&NOTES, &Be(5), &note(5))).unwrap();
    assert!(!sums(crash_image(&path)));
}

#[test]
fn a_transaction_reads_its_own_changes_as_a_map_would() {
    let dir = tempfile::tempdir().unwrap();
    let db = open(&dir.path().join("notes.redb")).unwrap();
    let (mut random, mut model) = (ChaCha8Rng::seed_from_u64(1), BTreeMap::new());
    let compare = |rows: Rows, model: &BTreeMap<Be, String>, random: &mut ChaCha8Rng| {
        let (from, to) = (random.random_range(0..COUNT), random.random_range(0..40));
        let (from, to) = (Be(from), Be((from + to).saturating_sub(3)));
        assert_eq!(rows.get(&NOTES, &from).unwrap().as_ref(), model.get(&from));
        let (start, end) = (NOTES.key(&from), NOTES.key(&to));
        let mut scan: Scan<Be, String> =
            rows.range(Bound::Included(&start), Bound::Included(&end)).unwrap();
        let mut wanted = model.iter().filter(|(key, _)| (from..=to).contains(key));
        for _ in 0..45 {
            let (row, wanted) = match random.random() {
                true => (scan.next(), wanted.next()),
                false => (scan.next_back(), wanted.next_back()),
            };
            assert_eq!(row.map(Result::unwrap), wanted.map(|(key, text)| (*key, text.clone())));
        }
    };
    for round in 0..12 {
        let before = model.clone();
        // Some rounds change more than can be pending, and every third is given up.
        let outcome = db.write(false, |tx| {
            for step in 0..10 * round {
                let (first, len) = (random.random_range(0..COUNT), random.random_range(1..30));
                let text = format!("{round} {step} ").repeat(300);
                for key in (first..first + len).map(Be) {
                    let new = (random.random_range(0..4) > step % 4).then(|| text.clone());
                    assert_eq!(tx.rows().shared(&NOTES, &key)?.as_deref(), model.get(&key));
                    let old = tx.swap(&NOTES.key(&key), new.as_ref().map(encode).as_deref())?;
                    assert_eq!(old, model.remove(&key).as_ref().map(encode));
                    assert_eq!(tx.rows().shared(&NOTES, &key)?.as_deref(), new.as_ref());
                    model.extend(new.map(|new| (key, new)));
                }
                compare(tx.rows(), &model, &mut random);
            }
            if round % 3 == 1 { Err(Error::Gap) } else { Ok(()) }
        });
        assert_eq!(outcome.is_err(), round % 3 == 1);
        if outcome.is_err() {
            model = before;
        }
        let snapshot = db.snapshot().unwrap();
        compare(snapshot.rows(), &model, &mut random);
        let all: Result<BTreeMap<_, _>> = snapshot.rows().scan(&NOTES, &()).unwrap().collect();
        assert!(all.unwrap() == model);
    }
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
