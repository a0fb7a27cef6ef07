//! What happens to replicas in the field: long absences, old copies, wrong clocks and full disks.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use packmule_bundle::{DeviceId, FragmentId, Hash, PackId};
use packmule_directory::{Content, Directory, Error, Identity, Layout, Receipt, Record};

use crate::harness::{Device, Site, files_under, noise, wait_in_sync, wait_until};

fn fragments(device: &Device) -> Vec<PathBuf> {
    let mut files = files_under(&device.home.join("fragments"));
    files.sort();
    files
}

fn copy_tree(from: &Path, to: &Path) {
    for file in files_under(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
}

#[test]
fn a_device_that_was_long_given_up_brings_back_only_its_own_work() {
    let site = Site::new();
    let [mut ana, mut ben, mut away] = site.team(["ana", "ben", "away"]);
    ana.json("mkdir /camp --acl WORLD:rw");
    for name in ["deleted", "purged", "kept"] {
        ana.put_bytes(&format!("/camp/{name}"), name);
    }
    wait_until("all is safe", || away.status().files.safe == 3);
    for device in [&mut ana, &mut ben] {
        device.flags = vec!["--absent-after".into(), "1s".into()];
        device.stop();
    }
    away.put_bytes("/camp/found", "on the trip");
    away.stop();
    ana.start();
    ben.start();
    ana.json("rm /camp/deleted");
    ana.json("rm --purge /camp/purged");
    wait_until("it is given up", || {
        let stat = ana.json("stat /camp/kept");
        stat["state"] == "safe"
            && !stat["holders"].as_array().unwrap().contains(&away.id[..].into())
    });

    away.start();
    wait_in_sync([&ana, &ben, &away]);
    for device in [&ana, &ben, &away] {
        assert_eq!(device.ls("/camp"), ["/camp/found", "/camp/kept"]);
        assert_eq!(device.cat("/camp/found"), b"on the trip");
    }
}

#[test]
fn a_home_restored_from_an_old_copy_keeps_both_histories() {
    let site = Site::new();
    let [mut ana, mut ben, mut cat] = site.team(["ana", "ben", "cat"]);
    ana.put_bytes("/notes", "first");
    ana.stop();
    copy_tree(&ana.home, &site.path("copy"));
    ana.start();
    ana.put_bytes("/notes", "before the crash");
    ben.put_bytes("/map", "held by a home that is lost");
    wait_until("all is safe", || ben.status().files.safe == 2);
    wait_in_sync([&ana, &ben, &cat]);
    ana.wait_for_state("/notes", "safe");
    let held = fragments(&ana);

    ben.stop();
    cat.stop();
    ana.wipe();
    copy_tree(&site.path("copy"), &ana.home);
    ana.start();
    ana.put_bytes("/notes", "after the restore");
    ben.start();
    cat.start();
    wait_in_sync([&ana, &ben, &cat]);

    for device in [&ana, &cat] {
        let mut paths = device.ls("/");
        paths.retain(|path| path.contains("notes"));
        let mut texts: Vec<_> = paths.iter().map(|path| device.cat(path)).collect();
        texts.sort();
        assert_eq!(texts, [&b"after the restore"[..], b"before the crash"]);
    }
    wait_until("it has what it signed for again", || held.iter().all(|file| file.exists()));
}

#[test]
fn a_device_whose_databases_are_destroyed_offers_its_fragments_again() {
    let site = Site::new();
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
    let content = noise(1, 200_000);
    ana.put_bytes("/file", &content);
    ana.wait_for_state("/file", "safe");
    ben.stop();
    fs::write(ben.home.join("directory.redb"), noise(2, 50_000)).unwrap();
    ["agent.redb", "log"].iter().for_each(|name| fs::remove_file(ben.home.join(name)).unwrap());
    ben.start();
    wait_in_sync([&ana, &ben]);
    assert_eq!(ben.wait_for_state("/file", "safe")["tolerates"], 1);
    ana.wipe();
    assert!(ben.cat("/file") == content);
}

#[test]
fn a_team_that_was_never_reached_is_local_only() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    ben.stop();
    ana.put_bytes("file", "only here");
    ana.run_with_input("put - other --wait 200ms", "also only here").exits(3);
    let files = ana.status().files;
    assert_eq!((files.local_only, files.total()), (2, 2));
    assert!(ana.run("status").exits(0).text().contains("local only"));
}

#[test]
fn four_devices_share_three_fragments_and_their_comings_and_goings_move_none() {
    let site = Site::new();
    let mut team = site.team(["d0", "d1", "d2", "d3"]);
    for file in 0..24 {
        team[0].run_with_input(format!("put - f{file} --code 2/3"), noise(file, 2000)).exits(0);
    }
    wait_until("all is safe", || team[0].status().files.safe == 24);
    let before = team.each_ref().map(fragments);
    assert!(before.iter().all(|share| share.len() >= 9), "{:?}", before.each_ref().map(Vec::len));

    for day in 0..4 {
        team[day].stop();
        let present = &team[(day + 1) % 4];
        wait_until("it is missed", || present.status().peers.iter().any(|peer| !peer.connected));
        team[day].start();
        team.iter().for_each(|device| device.wait_for_contacts(3));
    }
    wait_in_sync(&team);
    assert_eq!(team.each_ref().map(fragments), before);
    assert!(team.iter().all(|device| device.status().traffic.received == 0));
}

fn start_at(device: &mut Device, offset: &str) {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    assert!(Path::new(&library).exists(), "install libfaketime");
    device.stop();
    device.start_with(|command| {
        command.env("LD_PRELOAD", library).env("FAKETIME", offset);
        command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1").env("NO_FAKE_STAT", "1");
    });
}

#[test]
#[ignore = "needs libfaketime"]
fn a_wrong_clock_expires_nothing_and_wins_nothing() {
    let site = Site::new();
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
    ana.json("mkdir /camp --acl WORLD:rw");
    wait_in_sync([&ana, &ben]);
    ben.stop();
    ana.run_with_input("put - /camp/waiting --ttl 1h --code 1/2", "for ben").exits(0);
    wait_until("its bundle is queued", || ana.status().bundles.queued == 1);
    start_at(&mut ana, "+400d");
    let bundles = ana.status().bundles;
    assert_eq!((bundles.queued, bundles.expired), (1, 0));
    ana.put_bytes("/camp/notes", "from next year");

    start_at(&mut ben, "@1970-01-02 00:00:00");
    ben.wait_for_state("/camp/waiting", "safe");
    assert_eq!(ben.cat("/camp/notes"), b"from next year");
    ben.put_bytes("/camp/notes", "from 1970");
    wait_in_sync([&ana, &ben]);
    assert_eq!(ana.cat("/camp/notes"), b"from 1970");
    assert!(ana.json("versions /camp/notes")[0]["time"].as_str().unwrap().starts_with("1970"));
    // libfaketime leaves files behind if it is killed.
    ana.stop();
    ben.stop();
}

/// Stores a file, has `fill` take the rest of the room, and gets it back by purging that file.
fn fill_and_reclaim(device: &Device, fill: impl FnOnce()) {
    device.put_bytes("big", noise(1, 6 << 20));
    device.put_bytes("small", "still here");
    fill();
    device.run_with_input("put - more", noise(2, 3 << 20)).exits(1).says("free some space");
    assert_eq!(device.status().files.total(), 2);
    assert_eq!(device.cat("small"), b"still here");
    device.json("rm --purge big");
    wait_until("the space is back", || device.status().space.room > 4 << 20);
    device.put_bytes("more", noise(2, 3 << 20));
}

#[test]
fn a_device_at_its_quota_refuses_writes_and_still_reclaims() {
    let site = Site::new();
    let mut ana = site.device("ana");
    ana.flags = vec!["--quota".into(), "8MiB".into()];
    ana.init();
    ana.start();
    fill_and_reclaim(&ana, || {});
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs root"]
fn a_device_whose_disk_is_full_refuses_writes_and_still_reclaims() {
    let site = Site::new();
    let disk = site.path("homes");
    fs::create_dir(&disk).unwrap();
    // SAFETY: only unsharing the table of file descriptors is unsound, and it stays shared.
    #[allow(unsafe_code)]
    unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNS) }.unwrap();
    let run = |program: &str, args: &str, path: &Path| {
        assert!(Command::new(program).args(args.split(' ')).arg(path).status().unwrap().success());
    };
    run("mount", "--make-rprivate", Path::new("/"));
    run("mount", "-t tmpfs -o size=64m none", &disk);
    let mut ana = site.device("ana");
    ana.flags = vec!["--min-free".into(), "1MiB".into()];
    ana.init();
    ana.start();
    fill_and_reclaim(&ana, || assert!(fs::write(disk.join("other"), vec![1; 64 << 20]).is_err()));
    drop(ana);
    run("umount", "--lazy", &disk);
}

fn open(device: &Device) -> Directory {
    Directory::open(&device.home, Identity::load(&device.home).unwrap().unwrap()).unwrap()
}

fn pull(to: &Directory, from: &Directory) {
    let summary = to.read(|view| Ok::<_, Error>(view.summary())).unwrap();
    let mut missing = from.read(|view| view.missing(&summary)).unwrap();
    let mut next = || from.read(|view| view.next_missing(&mut missing, 1 << 20)).unwrap();
    while to.ingest(&next(), false).unwrap() > 0 {}
}

/// Writes into the logs of two stopped devices that they hold a file of 64 GiB.
fn add_large_file(holders: &[(DeviceId, Directory); 2], number: u32) {
    let hash = |at: u32| Hash::derive("test", &[&number.to_le_bytes(), &at.to_le_bytes()]);
    let packs: Vec<_> = (0..8192).map(|at| (PackId::new(hash(at), 8 << 20), hash(at))).collect();
    let written = holders[0].1.edit(|editor| {
        for &(pack, hash) in &packs {
            let fragments = holders.iter().map(|(device, _)| (*device, hash)).collect();
            editor.record(Record::Layout(Layout::new(pack, 1, fragments, Vec::new())))?;
        }
        let used = packs.iter().map(|(pack, _)| (*pack, 8 << 20)).collect();
        let folder = editor.make_folders(b"survey")?;
        editor.write(
            &folder,
            number.to_string().as_bytes(),
            Content::new(64 << 30, used, Vec::new()),
            None,
        )
    });
    written.unwrap();
    for (index, (_, directory)) in (0..).zip(holders) {
        let receipt =
            |&(pack, _): &_| Record::Receipt(FragmentId { pack, k: 1, index }, Receipt::Held);
        directory
            .edit(|editor| packs.iter().map(receipt).try_for_each(|record| editor.record(record)))
            .unwrap();
    }
}

#[test]
#[ignore = "needs minutes, and is best run with --release"]
fn terabytes_on_other_devices_leave_a_small_ones_memory_flat() {
    let site = Site::new();
    let mut team = site.team(["relay", "small", "base1", "base2"]);
    team.iter_mut().for_each(Device::stop);
    let [relay, small, bases @ ..] = &mut team;
    let holders = bases.each_ref().map(|base| (base.id.parse().unwrap(), open(base)));
    let mut peaks = Vec::new();
    for files in [0..8, 8..32] {
        let count = files.end;
        files.for_each(|number| add_large_file(&holders, number));
        let passed_on = open(relay);
        holders.iter().for_each(|(_, holder)| pull(&passed_on, holder));
        drop(passed_on);
        relay.start();
        small.start();
        // A status goes through every pack, so it is asked for seldom.
        while small.status().files.safe < count.into() {
            std::thread::sleep(Duration::from_secs(2));
            assert!(small.status().peers.iter().any(|peer| peer.connected), "{}", small.log());
        }
        peaks.push(small.peak_memory() >> 20);
        relay.stop();
        small.stop();
    }
    eprintln!("peak memory with 0.5 and with 2 TiB in the team: {peaks:?} MiB");
    assert!(peaks[1] < peaks[0] + 24, "{peaks:?} MiB");
}
