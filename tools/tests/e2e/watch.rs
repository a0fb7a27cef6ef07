//! Watched folders. Each test here watches `folder` in its site.

mod databases;
mod faults;
mod following;
mod storm;

use std::{
    fs,
    time::{Duration, Instant},
};

use packmule_agent::api::{Watch, WatchState};

use crate::harness::{
    Device, Site, assert_same_tree, block_on, files_under, noise, wait_for, wait_in_sync,
    wait_until,
};

/// A running device that watches `folder`.
fn watching(site: &Site) -> Device {
    let ana = site.founder("ana");
    fs::create_dir_all(site.path("folder")).unwrap();
    ana.json("watch add folder");
    idle(&ana);
    ana
}

#[track_caller]
pub(crate) fn watch_when(device: &Device, what: &str, holds: impl Fn(&Watch) -> bool) -> Watch {
    wait_for(what, || block_on(device.client().watches()).unwrap().pop().filter(&holds))
}

/// Waits until the watch has stored every change that was made before this call.
#[track_caller]
fn idle(device: &Device) -> Watch {
    // An event takes a moment to become a hint, so one look is not enough.
    let mut since = Instant::now();
    wait_for("the watch is idle", || {
        let watch = block_on(device.client().watches()).unwrap().pop().unwrap();
        if watch.state != WatchState::Idle {
            since = Instant::now();
        }
        (since.elapsed() > Duration::from_millis(300)).then_some(watch)
    })
}

#[track_caller]
pub(crate) fn wait_for_content(device: &Device, path: &str, content: impl AsRef<[u8]>) {
    wait_until(&format!("{path} is backed up"), || {
        let got = device.run(["get", path, "-"]);
        got.code == Some(0) && got.stdout == content.as_ref()
    });
}

fn versions(device: &Device, path: &str) -> Vec<String> {
    let all = device.json(["versions", path]);
    all.as_array().unwrap().iter().map(|it| it["version"].as_str().unwrap().into()).collect()
}

/// The bytes that `ana` has sent once `path` is safe.
fn sent_when_safe(ana: &Device, path: &str) -> u64 {
    idle(ana);
    ana.wait_for_state(path, "safe");
    ana.status().traffic.sent
}

#[test]
fn a_dropped_file_is_local_only_until_peers_come_and_then_safe() {
    drop_files(1);
}

#[test]
#[ignore = "needs a release build in PACKMULE_BINARY"]
fn a_dropped_file_is_safe_within_three_seconds() {
    let slowest = drop_files(10);
    println!("the slowest file was safe after {slowest:?}");
    assert!(slowest < Duration::from_secs(3));
}

fn drop_files(count: u64) -> Duration {
    let site = Site::new();
    let ana = watching(&site);
    site.write("folder/alone", noise(0, 100_000));
    ana.wait_for_state("folder/alone", "local_only");
    let _peers = ["ben", "cho"].map(|name| site.joiner(&ana, name, "member"));
    ana.wait_for_state("folder/alone", "safe");
    let times = (1..=count).map(|nth| {
        let path = format!("folder/day {nth}/photo");
        site.write(&path, noise(nth, 400_000 * nth as usize));
        let written = Instant::now();
        ana.wait_for_state(&path, "safe");
        written.elapsed()
    });
    times.max().unwrap()
}

#[test]
fn an_edit_sends_what_changed_and_a_rename_nothing() {
    assert!(edit_and_rename(12 << 20) < 0.2);
}

#[test]
#[ignore = "needs a release build in PACKMULE_BINARY"]
fn one_byte_in_256_mib_sends_under_two_percent() {
    let share = edit_and_rename(256 << 20);
    println!("the dearer edit sent {:.2}% of the first backup", share * 100.0);
    assert!(share <= 0.02);
}

fn edit_and_rename(len: usize) -> f64 {
    let site = Site::new();
    let ([ana, ben], mut content) = (site.team(["ana", "ben"]), noise(1, len));
    site.write("folder/a/big", &content);
    ana.json("watch add folder /folder");
    let first = sent_when_safe(&ana, "/folder/a/big");
    content[len / 3] ^= 1;
    site.write("folder/a/big", &content);
    let changed = sent_when_safe(&ana, "/folder/a/big");
    content.insert(len / 2, 7);
    site.write("folder/a/big", &content);
    let inserted = sent_when_safe(&ana, "/folder/a/big");
    assert!(first >= len as u64 && first < changed && changed < inserted);

    let read = idle(&ana).read_bytes;
    fs::create_dir(site.path("folder/new")).unwrap();
    fs::rename(site.path("folder/a"), site.path("folder/new/b")).unwrap();
    assert_eq!(idle(&ana).read_bytes, read);
    fs::rename(site.path("folder/new/b/big"), site.path("folder/big")).unwrap();
    assert_eq!(sent_when_safe(&ana, "/folder/big"), inserted);
    assert_eq!(versions(&ana, "/folder/big").len(), 3);
    wait_in_sync([&ana, &ben]);
    assert!(ben.cat("/folder/big") == content);
    (changed - first).max(inserted - changed) as f64 / first as f64
}

#[test]
fn a_restart_reads_nothing_and_a_lost_index_costs_only_a_read() {
    restart_over(300);
}

#[test]
#[ignore = "needs a release build in PACKMULE_BINARY"]
fn a_restart_over_100_000_files_reads_nothing() {
    restart_over(std::env::var("PACKMULE_FILES").map_or(100_000, |count| count.parse().unwrap()));
}

fn restart_over(count: usize) {
    let site = Site::new();
    let mut ana = site.device("ana");
    for nth in 0..count {
        site.write(format!("folder/{}/{nth}", nth / 250), nth.to_string());
    }
    let settle = |ana: &Device, what: &str| {
        let began = Instant::now();
        // Each ten thousand files get the patience of one wait.
        for _ in 0..count / 10_000 {
            let step = Instant::now();
            watch_when(ana, what, |watch| watch.scans > 0 || step.elapsed().as_secs() > 100);
        }
        let watch = idle(ana);
        println!("{what}: {:?}, {} MiB at most", began.elapsed(), ana.peak_memory() >> 20);
        watch
    };
    ana.init();
    ana.flags = vec!["--watch".into(), "folder".into()];
    ana.start();
    settle(&ana, "first backup");
    wait_until("custody has ended", || ana.status().space.custody == 0);
    let before = ana.status();
    assert_eq!(before.files.total(), count as u64);

    ana.flags.clear();
    ana.kill();
    ana.start();
    assert_eq!(settle(&ana, "restart").read_bytes, 0);
    assert_eq!(ana.status().log, before.log);

    ana.stop();
    for file in files_under(&ana.home) {
        let name = file.file_name().unwrap().to_str().unwrap();
        if name == "agent.redb" || name.starts_with("watch-") {
            fs::remove_file(file).unwrap();
        }
    }
    ana.start();
    assert!(settle(&ana, "lost index").read_bytes > 0);
    assert_eq!(ana.status().log, before.log);
    fs::remove_file(site.path("folder/0/0")).unwrap();
    wait_until("the deletion is recorded", || ana.status().files.total() == count as u64 - 1);
}

#[test]
fn an_idle_watch_writes_nothing() {
    let site = Site::new();
    site.sample_tree("folder");
    let ana = site.founder("ana");
    ana.json("watch add folder --scan-every 1s");
    let scans = idle(&ana).scans;
    wait_until("custody has ended", || ana.status().space.custody == 0);
    let written = || {
        let files = ["log", "watch"].map(|start| {
            let mut files = files_under(&ana.home);
            files.retain(|file| file.file_name().unwrap().to_str().unwrap().starts_with(start));
            files
        });
        Vec::from_iter(
            files.concat().iter().map(|file| file.metadata().unwrap().modified().unwrap()),
        )
    };
    let before = written();
    watch_when(&ana, "it has scanned again", |watch| watch.scans > scans + 1);
    assert_eq!((before.len(), written()), (3, before));
    ana.json("get folder back");
    assert_same_tree(site.path("folder"), site.path("back"));
}

#[test]
fn a_watch_has_its_settings_and_leaves_its_backup_when_it_ends() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    site.write("folder/file", "one");
    site.write("other/folder/file", "two");
    ana.run("watch add nowhere").exits(1).says("nowhere");
    ana.run("watch add folder/file").exits(1).says("folder/file");
    ana.run("watch add homes/ana/fragments").exits(2).says("home folder");
    ana.run("watch add folder --keep 30").exits(2).says("90d");
    ana.json("watch add folder --code 1/1 --acl WORLD --keep forever");
    ana.run("watch add other/folder").exits(1).says("another PATH");
    ana.run("watch add folder elsewhere").exits(1).says("watch remove");
    ana.restart();
    assert_eq!(idle(&ana).storage.code.as_deref(), Some("1/1"));
    assert_eq!(ana.json("getfacl folder/file")["acl"], "WORLD:r");
    assert!(ana.json("retention folder/file")["keep_s"].is_null());

    ana.json("watch remove folder");
    ana.run("watch remove folder").exits(1).says("not watched");
    ana.restart();
    assert_eq!(ana.json("watch list"), serde_json::json!([]));
    assert_eq!(ana.cat("folder/file"), b"one");

    ana.stop();
    fs::write(ana.home.join("watches.json"), "{\"version\":1,\"wat").unwrap();
    ana.start();
    assert!(ana.run("status").exits(0).text().contains("list of watches cannot be read"));
}

#[test]
fn a_watch_deletes_only_its_own_and_keeps_the_history() {
    let site = Site::new();
    ["mine", "edited", "removed"]
        .iter()
        .for_each(|name| _ = site.write(format!("folder/d/{name}"), name));
    let [ana, ben] = site.team(["ana", "ben"]);
    ana.json("watch add folder /folder --scan-every 1s");
    idle(&ana);
    ana.json("rm /folder/d/removed");
    wait_for_content(&ana, "/folder/d/removed", "removed");
    wait_in_sync([&ana, &ben]);
    ben.run_with_input("put - /folder/d/edited", "by ben").exits(0);
    ben.run_with_input("put - /folder/d/added", "by ben").exits(0);
    wait_in_sync([&ana, &ben]);
    fs::remove_dir_all(site.path("folder/d")).unwrap();
    idle(&ana);
    assert_eq!(ana.ls("/folder/d"), ["/folder/d/added", "/folder/d/edited"]);
    ana.json("undelete /folder/d/mine");
    let scans = idle(&ana).scans;
    watch_when(&ana, "it has scanned again", |watch| watch.scans > scans + 1);
    assert_eq!(ana.cat("/folder/d/mine"), b"mine");
    assert!(files_under(&site.path("folder")).is_empty());
}

#[test]
fn an_ignore_file_is_obeyed_as_it_changes() {
    let site = Site::new();
    for name in ["a.raw", "cache/b", "notes", "notes~"] {
        site.write(format!("folder/{name}"), name);
    }
    site.write("folder/.packmuleignore", "\u{feff}*.raw\r\ncache/\r\n");
    let ana = watching(&site);
    let names = || {
        Vec::from_iter(
            ana.ls("-R folder").iter().map(|path| path["/home/ana/folder/".len()..].to_owned()),
        )
    };
    assert_eq!(names(), [".packmuleignore", "notes"]);
    site.write("folder/.packmuleignore", b"caf\xe9");
    assert!(
        watch_when(&ana, "it pauses", |watch| watch.state == WatchState::Paused)
            .reason
            .unwrap()
            .contains("UTF-8")
    );
    site.write("folder/.packmuleignore", "*.raw\nnotes\n");
    idle(&ana);
    assert_eq!(names(), [".packmuleignore", "cache", "cache/b", "notes"]);
}
