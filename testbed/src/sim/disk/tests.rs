use std::{
    io::ErrorKind,
    path::PathBuf,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, UNIX_EPOCH},
};

use packmule_env::fs::{Disk as _, Event, File, OpenFile, TryLockError};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::*;

fn disk() -> (Disk, Arc<Process>) {
    let disk = Disk::new(|| UNIX_EPOCH + Duration::from_secs(1000));
    let process = disk.attach(|| {});
    (disk, process)
}

fn at(path: &str) -> &Path {
    Path::new(path)
}

fn create(process: &Process, path: &str, content: &[u8]) -> Box<dyn OpenFile> {
    let file = process.open(at(path), File::options().read(true).write(true).create(true)).unwrap();
    assert_eq!(file.write_at(content, 0).unwrap(), content.len());
    file
}

fn sync(process: &Process, path: &str) {
    process.open(at(path), File::options().read(true)).unwrap().sync().unwrap();
}

fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

#[test]
fn a_power_cut_takes_what_was_not_synced_and_a_kill_does_not() {
    let (disk, process) = disk();
    let kept = create(&process, "/kept", b"one");
    kept.sync().unwrap();
    sync(&process, "/");
    kept.write_at(b"two", 3).unwrap();
    create(&process, "/unnamed", b"synced, but its name is not").sync().unwrap();

    process.fence();
    assert_eq!(disk.read(at("/kept")).unwrap(), b"onetwo");
    assert_eq!(disk.files(at("/")).len(), 2);

    disk.lose_power(Survival::Nothing, &mut rng(0));
    assert_eq!(disk.read(at("/kept")).unwrap(), b"one");
    assert_eq!(disk.files(at("/")), [at("/kept")]);
}

#[test]
fn a_write_is_torn_the_same_way_for_the_same_seed() {
    let torn = |seed| {
        let (disk, process) = disk();
        disk.write(at("/file"), &[1; 64 << 12]).unwrap();
        create(&process, "/file", &[2; 64 << 12]);
        disk.lose_power(Survival::Some, &mut rng(seed));
        disk.read(at("/file")).unwrap()
    };
    assert!(torn(1).contains(&1) && torn(1).contains(&2));
    assert!(torn(1) == torn(1) && torn(1) != torn(2));
}

#[test]
fn a_killed_process_changes_nothing_more_and_loses_its_locks() {
    let (disk, _) = disk();
    let kills = Arc::new(AtomicU32::new(0));
    let count = kills.clone();
    let old = disk.attach(move || _ = count.fetch_add(1, Relaxed));
    let file = create(&old, "/file", b"a");
    file.try_lock().unwrap();
    let try_lock = || {
        let other = disk.attach(|| {});
        other.open(at("/file"), File::options().read(true)).unwrap().try_lock()
    };
    assert!(matches!(try_lock(), Err(TryLockError::WouldBlock)));

    disk.arm(Trap::Kill, 1);
    file.write_at(b"b", 1).unwrap();
    file.write_at(b"c", 2).unwrap_err();
    file.write_at(b"d", 2).unwrap_err();
    old.remove_file(at("/file")).unwrap_err();
    assert_eq!((kills.load(Relaxed), disk.is_armed()), (1, false));
    assert_eq!(disk.read(at("/file")).unwrap(), b"ab");
    try_lock().unwrap();
}

#[test]
fn an_error_strikes_once_and_a_full_disk_takes_writes_again_when_room_is_freed() {
    let (disk, process) = disk();
    let file = create(&process, "/file", b"");
    disk.arm(Trap::Error, 0);
    file.sync().unwrap_err();
    file.sync().unwrap();
    assert!(!disk.disarm());

    create(&process, "/ballast", &[1; 8192]);
    disk.set_room(Room::Spare(4096));
    assert_eq!(file.write_at(&[1; 9000], 0).unwrap(), 4096);
    assert_eq!(file.write_at(&[1], 4096).unwrap_err().kind(), ErrorKind::StorageFull);
    process.remove_file(at("/ballast")).unwrap();
    assert_eq!(file.space().unwrap().free, 8192);
    assert_eq!(file.write_at(&[1; 9000], 0).unwrap(), 9000);

    disk.set_room(Room::Nothing);
    file.set_len(0).unwrap();
    file.write_at(&[1], 0).unwrap_err();
    disk.set_room(Room::Plenty);
    file.write_at(&[1], 0).unwrap();
}

#[test]
fn a_stick_carries_only_what_was_synced_unless_it_is_unmounted() {
    let ((here, process), (there, _)) = (disk(), disk());
    let (stick, point) = (Volume::new("vfat", 1 << 20), at("/media/stick"));
    here.mount(point, &stick).unwrap();
    let open = create(&process, "/media/stick/lost", b"x");
    here.unplug(point, Survival::Nothing, &mut rng(0));
    open.sync().unwrap_err();

    here.mount(point, &stick).unwrap();
    create(&process, "/media/stick/kept", b"x");
    let moved = process.rename(&point.join("kept"), at("/kept"), true);
    assert_eq!(moved.unwrap_err().kind(), ErrorKind::CrossesDevices);
    here.unmount(point);
    there.mount(at("/mnt"), &stick).unwrap();
    assert_eq!((here.files(at("/")), there.files(at("/"))), (vec![], vec!["/mnt/kept".into()]));
}

#[test]
fn a_snapshot_is_untouched_by_later_damage_and_keeps_hard_links() {
    let ((first, process), (clone, _)) = (disk(), disk());
    first.write(at("/home/cache/pack"), b"pack").unwrap();
    process.hard_link(at("/home/cache/pack"), at("/home/fragment")).unwrap();
    let snapshot = first.snapshot(at("/home")).unwrap();
    assert!(first.flip_bits(at("/home/fragment"), &mut rng(0)).unwrap());
    assert_ne!(first.read(at("/home/cache/pack")).unwrap(), b"pack");

    clone.write(at("/copy/stale"), b"x").unwrap();
    clone.restore(at("/copy"), &snapshot).unwrap();
    clone.lose_power(Survival::Nothing, &mut rng(0));
    assert_eq!(clone.files(at("/")), [at("/copy/cache/pack"), at("/copy/fragment")]);
    clone.truncate(at("/copy/fragment"), 2).unwrap();
    assert_eq!(clone.read(at("/copy/cache/pack")).unwrap(), b"pa");
}

#[test]
fn a_watch_hears_of_its_own_folder_only() {
    let (disk, process) = disk();
    disk.create_dir_all(at("/top/inner")).unwrap();
    let (send, events) = std::sync::mpsc::channel();
    let watch = process.subscribe(Box::new(move |event| send.send(event).unwrap()));
    watch.add(at("/top"));
    disk.write(at("/top/inner/unheard"), b"x").unwrap();
    disk.write(at("/top/a"), b"x").unwrap();
    process.rename(at("/top/a"), at("/top/b"), true).unwrap();
    process.fence();
    disk.remove(at("/top/b")).unwrap();
    use Change::*;
    let expected = [("a", Created), ("a", Written), ("a", Closed), ("a", Other), ("b", MovedHere)];
    let expected = expected.map(|(name, change)| Event::Changed(at("/top").join(name), change));
    assert_eq!(Vec::from_iter(events.try_iter()), expected);
}

#[test]
fn an_open_file_outlives_its_name() {
    let (disk, process) = disk();
    let file = create(&process, "/file", b"x");
    disk.remove(at("/file")).unwrap();
    (0..1000).for_each(|_| sync(&process, "/"));
    assert_eq!((file.read_at(&mut [0; 2], 0).unwrap(), file.metadata().unwrap().nlink()), (1, 0));
}

/// Random calls on a few names, with the real file system as the model.
#[test]
fn calls_succeed_and_fail_as_on_a_real_disk() {
    use std::fs;

    use rand::{RngExt, seq::IndexedRandom};

    for seed in 0..30 {
        let (real, (disk, process), mut rng) = (tempfile::tempdir().unwrap(), disk(), rng(seed));
        let top = real.path().canonicalize().unwrap();
        disk.create_dir_all(&top).unwrap();
        let name = |rng: &mut ChaCha8Rng| -> PathBuf {
            let depth = rng.random_range(1..3);
            (0..depth).map(|_| *["a", "b", "c"].choose(rng).unwrap()).collect()
        };
        for step in 0..200 {
            let (one, target) = (top.join(name(&mut rng)), name(&mut rng));
            let (other, call) = (top.join(&target), rng.random_range(0..8));
            let (expected, found) = match call {
                0 => (fs::create_dir(&one), process.create_dir(&one, 0o777)),
                1 => {
                    let mut options = File::options();
                    let opened = process.open(&one, options.write(true).create(true));
                    (fs::write(&one, ""), opened.map(drop))
                }
                2 => (fs::remove_file(&one), process.remove_file(&one)),
                3 => (fs::remove_dir(&one), process.remove_dir(&one)),
                4 => (fs::rename(&one, &other), process.rename(&one, &other, true)),
                5 => (fs::hard_link(&one, &other), process.hard_link(&one, &other)),
                6 => (std::os::unix::fs::symlink(&target, &one), process.symlink(&target, &one)),
                _ => (fs::read_dir(&one).map(drop), process.read_dir(&one).map(drop)),
            };
            let context = format!("seed {seed}, step {step}, call {call} on {one:?}, {other:?}");
            assert_eq!(found.is_ok(), expected.is_ok(), "{context}");
            // With two paths, which of two errors comes first is up to the kernel.
            if ![4, 5].contains(&call) {
                let number = |outcome: std::io::Result<()>| outcome.err()?.raw_os_error();
                assert_eq!(number(found), number(expected), "{context}");
            }
            assert_eq!(process.canonicalize(&one).ok(), one.canonicalize().ok(), "{context}");
        }
    }
}
