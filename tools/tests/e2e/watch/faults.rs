//! What real folders do to a backup.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::{FileExt, PermissionsExt, symlink},
    process::Command,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use packmule_agent::api::WatchState;
use rustix::process::{Signal, kill_process};

use super::{idle, versions, wait_for_content, watch_when, watching};
use crate::harness::{Device, Site, assert_same_tree, noise, wait_until};

#[track_caller]
fn paused(device: &Device, saying: &str) {
    watch_when(device, &format!("it pauses with {saying:?}"), |watch| {
        watch.state == WatchState::Paused && watch.reason.as_ref().unwrap().contains(saying)
    });
}

/// Calls `write` with a rising count until `test` ends.
pub(super) fn while_writing(mut write: impl FnMut(u64) + Send, test: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| (0..).take_while(|_| !stop.load(Relaxed)).for_each(&mut write));
        let _stop = Stop(&stop);
        test();
    });
}

pub(super) fn contents(device: &Device, path: &str) -> Vec<Vec<u8>> {
    let get =
        |version: &String| device.run(["get", path, "-", "--version", version]).exits(0).stdout;
    versions(device, path).iter().map(get).collect()
}

pub(super) fn wait_for_versions(device: &Device, path: &str, count: usize) {
    wait_until(&format!("{path} has {count} versions"), || {
        device.run(["versions", path]).text().lines().count() >= count
    });
}

#[test]
fn a_drive_that_is_out_or_swapped_pauses_the_watch_and_deletes_nothing() {
    let site = Site::new();
    site.write("folder/a/photo", "photo");
    let (mut ana, folder) = (watching(&site), site.path("folder"));
    fs::rename(&folder, site.path("drive")).unwrap();
    paused(&ana, "unplugged");
    fs::create_dir(&folder).unwrap();
    paused(&ana, "is empty");
    site.write("folder/stray", "written to the mount point");
    ana.restart();
    paused(&ana, "lacks most");
    assert!(ana.run("status").exits(0).text().contains("paused"));
    assert_eq!(ana.ls("-R --deleted folder"), ana.ls("-R folder"));

    fs::rename(&folder, site.path("bare")).unwrap();
    fs::rename(site.path("drive"), &folder).unwrap();
    site.write("folder/a/later", "later");
    wait_for_content(&ana, "folder/a/later", "later");
    assert_eq!(versions(&ana, "folder/a/photo").len(), 1);

    fs::remove_dir_all(&folder).unwrap();
    fs::rename(site.path("bare"), &folder).unwrap();
    paused(&ana, "watch add");
    ana.json("watch add folder");
    idle(&ana);
    assert_eq!(ana.ls("folder"), ["/home/ana/folder/stray"]);
}

#[test]
fn a_file_that_is_rewritten_or_grows_without_pause_is_never_stored_torn() {
    let site = Site::new();
    let ana = watching(&site);
    let create = |name: &str| File::create(site.path("folder").join(name)).unwrap();
    site.write("folder/image", vec![0; 1 << 20]);
    idle(&ana);
    let (image, mut log, recording) = (
        File::options().write(true).open(site.path("folder/image")).unwrap(),
        create("log"),
        create("recording"),
    );
    // On its own, since the other writes may wait for the disk so long that it would seem at rest.
    let rewrite = |nth: u64| {
        image.write_all_at(&[nth as u8; 4096], nth % 256 * 4096).unwrap();
        std::thread::sleep(Duration::from_millis(10));
    };
    let write = |nth: u64| {
        writeln!(log, "line {nth}").unwrap();
        if nth.is_multiple_of(20) {
            site.write("folder/state", [nth as u8; 5000]);
        }
        recording.write_all_at(&noise(nth, 500), 8 + nth * 500).unwrap();
        recording.write_all_at(&nth.to_le_bytes(), 0).unwrap();
        std::thread::sleep(Duration::from_millis(10));
    };
    let watch = || {
        wait_for_versions(&ana, "folder/log", 1);
        wait_for_versions(&ana, "folder/recording", 1);
        wait_for_versions(&ana, "folder/state", 1);
        watch_when(&ana, "the image is reported", |watch| {
            watch
                .skipped
                .first
                .iter()
                .any(|it| it.error.message.contains("image keeps being rewritten"))
        });
        assert_eq!(versions(&ana, "folder/image").len(), 1);
    };
    while_writing(rewrite, || while_writing(write, watch));
    assert_eq!(idle(&ana).skipped.count, 0);
    assert!(contents(&ana, "folder/state").iter().all(|state| *state == [state[0]; 5000]));
    for name in ["folder/image", "folder/log", "folder/recording", "folder/state"] {
        assert!(ana.cat(name) == site.read(name), "{name}");
    }
    assert!(
        contents(&ana, "folder/log")
            .iter()
            .all(|earlier| site.read("folder/log").starts_with(earlier))
    );
}

#[test]
fn each_way_of_saving_gives_one_file_with_one_more_version() {
    let site = Site::new();
    let notes = site.write("folder/notes", "1");
    let ana = watching(&site);
    fs::rename(site.write("folder/.notes.tmp", "2"), &notes).unwrap();
    idle(&ana);
    fs::rename(&notes, site.path("folder/notes.bak")).unwrap();
    site.write("folder/notes", "3");
    idle(&ana);
    fs::remove_file(&notes).unwrap();
    site.write("folder/notes", "4");
    idle(&ana);
    assert_eq!(contents(&ana, "folder/notes"), [b"4", b"3", b"2", b"1"]);
    assert_eq!(
        ana.ls("--deleted folder"),
        ["/home/ana/folder/notes", "/home/ana/folder/notes.bak"]
    );
}

#[test]
fn an_edit_that_keeps_size_and_mtime_is_noticed_even_while_the_agent_is_down() {
    let site = Site::new();
    let file = File::options().write(true).open(site.write("folder/file", "one")).unwrap();
    let (mut ana, mtime) = (watching(&site), file.metadata().unwrap().modified().unwrap());
    ana.stop();
    file.write_all_at(b"two", 0).unwrap();
    file.set_modified(mtime).unwrap();
    ana.start();
    wait_for_content(&ana, "folder/file", "two");
}

#[test]
fn a_scan_finds_what_brings_no_event_or_overflows_the_queue() {
    let site = Site::new();
    let outside = site.write("outside", "one");
    fs::create_dir(site.path("folder")).unwrap();
    fs::hard_link(&outside, site.path("folder/linked")).unwrap();
    let ana = watching(&site);
    let queue = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    kill_process(ana.pid(), Signal::STOP).unwrap();
    // A thread that has yet to stop would keep the queue from filling.
    wait_until("every thread has stopped", || {
        let threads = fs::read_dir(format!("/proc/{}/task", ana.pid().as_raw_pid())).unwrap();
        let mut states =
            threads.flatten().flat_map(|it| fs::read_to_string(it.path().join("stat")));
        states.all(|stat| stat.contains(") T "))
    });
    let files = ["folder/a", "folder/b"].map(|name| File::create(site.path(name)).unwrap());
    // The kernel merges an event only with the one before it.
    (0..queue.trim().parse::<usize>().unwrap() + 1000)
        .for_each(|nth| files[nth % 2].write_all_at(b"x", 0).unwrap());
    site.write("folder/unheard/file", "late");
    kill_process(ana.pid(), Signal::CONT).unwrap();
    wait_for_content(&ana, "folder/unheard/file", "late");
    wait_until("the cause is logged", || ana.log().contains("max_queued_events"));

    ana.json("watch add folder --scan-every 1s");
    idle(&ana);
    fs::write(outside, "two").unwrap();
    wait_for_content(&ana, "folder/linked", "two");
}

#[test]
#[ignore = "needs user namespaces"]
fn scanning_takes_over_when_the_kernels_watches_or_watchers_run_out() {
    for (limit, most) in [("watches", 2), ("instances", 0)] {
        let site = Site::new();
        (0..5).for_each(|nth| _ = site.write(format!("folder/{nth}/file"), "one"));
        let mut ana = site.device("ana");
        ana.flags = vec!["--watch".into(), "folder".into()];
        ana.start_confined(&format!("echo {most} > /proc/sys/user/max_inotify_{limit}"));
        assert!(idle(&ana).reason.unwrap().contains(&format!("fs.inotify.max_user_{limit}")));
        site.write("folder/4/file", "two");
        wait_for_content(&ana, "folder/4/file", "two");
    }
}

#[test]
#[ignore = "needs user namespaces"]
fn a_drive_that_is_unmounted_inside_the_folder_keeps_its_backup() {
    let site = Site::new();
    site.write("card/photo", "photo");
    fs::create_dir_all(site.path("folder/card")).unwrap();
    let mut ana = site.device("ana");
    ana.flags = vec!["--watch".into(), "folder".into()];
    ana.start_confined("mount --bind card folder/card");
    wait_for_content(&ana, "folder/card/photo", "photo");
    idle(&ana);
    ana.restart();
    assert!(idle(&ana).skipped.first[0].error.message.contains("not the drive that was mounted"));
    fs::remove_dir(site.path("folder/card")).unwrap();
    idle(&ana);
    assert_eq!(ana.cat("folder/card/photo"), b"photo");
}

#[test]
fn what_cannot_be_stored_is_reported_and_the_rest_comes_back_exactly() {
    let site = Site::new();
    let folder = site.sample_tree("folder");
    let _socket = std::os::unix::net::UnixListener::bind(folder.join("socket")).unwrap();
    assert!(Command::new("mkfifo").arg(folder.join("fifo")).status().unwrap().success());
    symlink("..", folder.join("notes/up")).unwrap();
    let secret = site.write("folder/notes/secret", "secret");
    fs::set_permissions(&secret, fs::Permissions::from_mode(0o000)).unwrap();
    let ana = watching(&site);
    let listed = ana.run("watch list").exits(0).text();
    assert!(listed.contains("fifo is a FIFO") && listed.contains("socket is a socket"), "{listed}");
    // Root reads anything.
    assert_eq!(listed.contains("secret"), fs::read(&secret).is_err());

    fs::set_permissions(&secret, fs::Permissions::from_mode(0o600)).unwrap();
    ["fifo", "socket"].iter().for_each(|name| fs::remove_file(folder.join(name)).unwrap());
    assert_eq!(idle(&ana).skipped.count, 0);
    ana.json("get folder back");
    assert_same_tree(&folder, site.path("back"));
}

#[test]
fn the_home_folder_and_the_inbox_are_left_out() {
    let site = Site::new();
    let mut ana = site.device("ana");
    site.write("homes/inbox/ben/parcel", "delivered");
    site.write("homes/notes", "notes");
    ana.flags = ["--watch", "homes", "--inbox", "homes/inbox"].map(Into::into).into();
    ana.start();
    assert_eq!(idle(&ana).skipped.count, 2);
    assert_eq!(ana.ls("-R homes").len(), 1);
}

#[test]
fn a_file_with_no_room_is_reported_and_the_rest_goes_on() {
    let site = Site::new();
    File::create(site.write("folder/a video", "")).unwrap().set_len(1 << 30).unwrap();
    site.write("folder/notes", "notes");
    let mut ana = site.device("ana");
    ana.flags = ["--watch", "folder", "--quota", "20MiB"].map(Into::into).into();
    ana.start();
    assert!(idle(&ana).skipped.first[0].error.message.contains("no room for"));
    assert_eq!(ana.cat("folder/notes"), b"notes");
}

#[test]
fn a_file_whose_fragments_are_lost_is_stored_again() {
    let site = Site::new();
    site.write("folder/notes", "notes");
    let mut ana = watching(&site);
    ana.json("watch add folder --scan-every 1s");
    wait_until("custody has ended", || ana.status().space.custody == 0);
    ana.stop();
    fs::remove_dir_all(ana.home.join("fragments")).unwrap();
    ana.start();
    wait_for_versions(&ana, "folder/notes", 2);
    assert_eq!(ana.cat("folder/notes"), b"notes");
}

#[test]
fn a_file_that_is_rewritten_and_closed_every_few_milliseconds_gets_versions() {
    let site = Site::new();
    let ana = watching(&site);
    let write = |nth: u64| {
        site.write("folder/reading", [nth as u8; 2000]);
        std::thread::sleep(std::time::Duration::from_millis(25));
    };
    while_writing(write, || wait_for_versions(&ana, "folder/reading", 3));
    for content in contents(&ana, "folder/reading") {
        assert_eq!(content, [content[0]; 2000]);
    }
}

#[test]
fn a_renamed_folder_that_is_added_again_keeps_its_backup() {
    let site = Site::new();
    let ana = watching(&site);
    site.write("folder/notes", "one");
    wait_for_content(&ana, "folder/notes", "one");
    fs::rename(site.path("folder"), site.path("renamed")).unwrap();
    ana.json("watch add renamed");
    site.write("renamed/notes", "two");
    wait_for_content(&ana, "folder/notes", "two");
    assert_eq!(ana.json("watch list").as_array().unwrap().len(), 1);
    assert_eq!(versions(&ana, "folder/notes").len(), 2);
}

#[test]
#[ignore = "needs user namespaces"]
fn all_watches_work_with_few_descriptors() {
    let site = Site::new();
    let mut ana = site.device("ana");
    ana.start_confined("ulimit -n 256");
    for nth in 0..64 {
        site.write(format!("f{nth}/file"), "one");
        ana.json(format!("watch add f{nth}"));
    }
    site.write("f63/file", "two");
    wait_for_content(&ana, "f63/file", "two");
}
