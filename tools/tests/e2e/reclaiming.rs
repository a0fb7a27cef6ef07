//! Retention, purges, compaction, quotas and full disks.

use std::{
    fs,
    io::Write,
    process::Stdio,
    time::{Duration, Instant},
};

use crate::harness::{Device, Site, disk_usage, noise, wait_in_sync, wait_until};

const MIB: usize = 1 << 20;

/// The bytes of packs and fragments on its disk.
fn stored(device: &Device) -> u64 {
    ["fragments", "custody", "cache", "spool"]
        .iter()
        .map(|shelf| disk_usage(&device.home.join(shelf)))
        .sum()
}

#[track_caller]
fn wait_until_below(devices: &[&Device], bytes: usize) {
    for device in devices {
        wait_until(&format!("{} keeps under {bytes} bytes", device.name), || {
            stored(device) < bytes as u64
        });
    }
}

#[test]
fn a_purge_frees_the_holders_once_all_have_heard_and_reused_chunks_stay() {
    purge_while_away(2 * MIB);
}

#[test]
#[ignore = "needs a release build in PACKMULE_BINARY"]
fn a_large_purge_while_a_device_is_away() {
    purge_while_away(64 * MIB);
}

fn purge_while_away(len: usize) {
    let site = Site::new();
    let [ana, mut ben, mut keeper] = site.team(["ana", "ben", "keeper:keeper"]);
    let mut kept = noise(1, len);
    for (path, content) in [("/kept", &kept), ("/gone", &noise(2, 4 * len))] {
        ana.run_with_input(["put", "-", path, "--code", "1/3"], content).exits(0);
        ana.wait_for_state(path, "safe");
    }
    wait_in_sync([&ana, &ben, &keeper]);
    keeper.visit([&ana]);
    ben.visit([]);
    let before = [&ana, &ben, &keeper].map(stored);
    ana.json("rm --purge /kept");
    ana.json("rm --purge /gone");
    kept[len / 2] ^= 1;
    site.write("kept", &kept);
    assert!(ben.json("put kept /kept")["new_bytes"].as_u64().unwrap() < 3 * len as u64 / 4);
    wait_in_sync([&ana, &keeper]);
    assert!(ana.run("status").exits(0).text().contains("have heard of the purge: ben"));
    assert!(stored(&keeper) >= 5 * len as u64);

    ben.visit([&ana, &keeper]);
    wait_until_below(&[&ana, &ben, &keeper], 2 * len);
    println!("stored before: {before:?}, after: {:?}", [&ana, &ben, &keeper].map(stored));
    ben.wait_for_state("/kept", "safe");
    wait_in_sync([&ana, &ben]);
    ben.kill();
    assert!(ana.cat("/kept") == kept);
}

#[test]
fn what_a_crash_cut_short_goes_only_once_the_keepers_have_been_heard() {
    let site = Site::new();
    let [mut ana, mut keeper] = site.team(["ana", "keeper:keeper"]);
    ana.run_with_input("put - /first --wait 100s", "first").exits(0);
    keeper.stop();
    ana.restart();
    let mut cut = ana.command("put - /cut").stdin(Stdio::piped()).spawn().unwrap();
    cut.stdin.as_mut().unwrap().write_all(&noise(1, 30 * MIB)).unwrap();
    wait_until("some of it is stored", || ana.status().space.custody > 10 * MIB as u64);
    ana.kill();
    cut.kill().unwrap();
    cut.wait().unwrap();

    // The keeper could have a version of it, which a damaged log has lost.
    ana.start();
    // An export waits until upkeep has been through every pack.
    fs::create_dir(site.path("stick")).unwrap();
    ana.json("bundles export stick");
    // And a start deletes what has been released.
    ana.restart();
    ana.json("bundles export stick");
    assert!(stored(&ana) > 10 * MIB as u64);
    keeper.visit([&ana]);
    wait_until_below(&[&ana, &keeper], MIB);
}

#[test]
fn an_untouched_tree_is_not_stored_again_after_a_restart_with_no_peer() {
    let site = Site::new();
    let [mut ana, mut ben, mut cho] = site.team(["ana", "ben", "cho"]);
    site.write("tree/large", noise(1, 18 * MIB));
    site.write("tree/small", noise(2, MIB));
    ana.json("put tree /tree --code 2/3 --wait 100s");
    wait_until("custody has ended", || ana.status().space.custody == 0);
    ben.stop();
    cho.stop();
    ana.restart();
    assert_eq!(ana.json("put tree /tree")["unchanged"], 2);
    wait_until("what was packed in vain has gone", || ana.status().space.custody == 0);
}

#[test]
fn history_goes_after_its_folders_retention_and_the_newest_version_never() {
    let site = Site::new();
    let ana = site.founder("ana");
    for path in ["short/file", "short/inner/gone", "short/long/file", "usual/file"] {
        ana.put_bytes(path, b"one");
    }
    assert_eq!(ana.json("retention usual")["keep_s"], 30 * 86_400);
    ana.json("retention short/long forever");
    ana.json("retention short 2s");
    let replaced = Instant::now();
    ["short/file", "short/long/file", "usual/file"]
        .iter()
        .for_each(|path| ana.put_bytes(path, b"two"));
    ana.json("rm -r short/inner");
    let count = |path| ana.json(["versions", path]).as_array().unwrap().len();
    wait_until("the old version has gone", || count("short/file") == 1);
    assert!(replaced.elapsed() >= Duration::from_secs(2));
    wait_until("the deleted folder has gone", || ana.ls("--deleted short").len() == 2);
    assert_eq!((count("short/long/file"), count("usual/file")), (2, 2));
    assert_eq!(ana.cat("short/file"), b"two");
}

#[test]
fn a_mostly_dead_pack_is_compacted_on_every_holder() {
    let site = Site::new();
    let [mut ana, ben] = site.team(["ana", "ben"]);
    // Its two versions share most of their chunks, and its manifest needs a page.
    let (mut long, small) = (noise(1, 3 * MIB), noise(2, 1000));
    site.write("tree/long", &long);
    site.write("tree/dead", noise(3, 4 * MIB + MIB / 2));
    site.write("tree/small", &small);
    ana.json("put tree /tree --wait 100s");
    let first = long.clone();
    long.push(1);
    ana.put_bytes("/tree/long", &long);
    ana.json("rm --purge /tree/dead");
    wait_until_below(&[&ana, &ben], 5 * MIB);
    ana.wait_for_state("/tree", "safe");
    ana.kill();
    assert!(ben.cat("/tree/long") == long && ben.cat("/tree/small") == small);
    let versions = ben.json("versions /tree/long");
    let old =
        ben.run(["get", "/tree/long", "-", "--version", versions[1]["version"].as_str().unwrap()]);
    assert!(old.exits(0).stdout == first && versions.as_array().unwrap().len() == 2);
}

#[test]
fn a_device_that_is_away_during_a_compaction_may_reuse_the_old_pack() {
    let site = Site::new();
    let ([ana, mut ben, mut keeper], mut live) =
        (site.team(["ana", "ben", "keeper:keeper"]), noise(1, 2 * MIB));
    site.write("tree/live", &live);
    site.write("tree/dead", noise(2, 5 * MIB));
    ana.json("put tree /tree --wait 100s");
    wait_in_sync([&ana, &ben, &keeper]);
    ben.json("pin /tree --wait 100s");
    keeper.visit([&ana]);
    ben.visit([]);
    ana.json("rm --purge /tree/dead");
    wait_until("the old pack is released", || !ana.status().reclaim_waits_for.is_empty());
    live.push(1);
    site.write("live", &live);
    assert!(ben.json("put live /tree/live")["new_bytes"].as_u64().unwrap() < 3 * MIB as u64 / 2);

    ben.visit([&ana, &keeper]);
    ben.wait_for_state("/tree/live", "safe");
    wait_in_sync([&ana, &ben]);
    ben.kill();
    assert!(ana.cat("/tree/live") == live);
}

#[test]
fn a_file_larger_than_the_quota_streams_to_peers_and_a_refused_one_leaves_nothing() {
    let site = Site::new();
    let [mut ana, mut ben, mut cho] = site.team(["ana", "ben", "cho"]);
    ana.flags = vec!["--quota".into(), "18MiB".into()];
    ben.stop();
    cho.stop();
    ana.restart();
    let content = noise(1, 30 * MIB);
    site.write("large", &content);
    ana.run("put large").exits(1).says("--quota");
    wait_until_below(&[&ana], MIB);

    ben.start();
    cho.start();
    ana.wait_for_contacts(2);
    ana.json("put large --wait 100s");
    assert!(ana.status().space.held + ana.status().space.custody <= 18 << 20);
    assert!(ana.cat("large") == content);
}

#[test]
#[ignore = "needs user namespaces"]
fn a_full_disk_refuses_writes_and_can_still_be_emptied() {
    let site = Site::new();
    let mut ana = site.device("ana");
    // The test reaches the agent's private mount through /proc.
    let link = "mkdir -p disk/home homes && ln -s /proc/$$/root$PWD/disk/home homes/ana";
    ana.start_confined(&format!("mkdir disk && mount -t tmpfs -o size=48m disk disk && {link}"));
    let disk = ana.home.join("..");
    ana.put_bytes("old", noise(1, 12 * MIB));
    ana.put_bytes("kept", b"kept");
    fs::create_dir(site.path("folder")).unwrap();
    ana.json("watch add folder");
    assert!(fs::write(disk.join("filler"), vec![1; 48 * MIB]).is_err());

    ana.run_with_input("put - new", noise(2, MIB)).exits(1).says("space");
    site.write("folder/waiting", noise(3, MIB));
    wait_until("status names the file", || {
        let status = ana.run("status").exits(0).text();
        status.lines().any(|line| line.contains("no room for") && line.contains("folder/waiting"))
    });
    ana.json("rm --purge old");
    wait_until_below(&[&ana], 3 * MIB);
    ana.put_bytes("new", noise(2, MIB));
    ana.wait_for_state("folder/waiting", "local_only");
    assert_eq!(ana.cat("kept"), b"kept");
}
