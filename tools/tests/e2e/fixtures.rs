//! What earlier releases wrote, which every later one must open: two homes, a watch, a stick, a bucket,
//! a token and a phrase, in one archive for each format. An archive that was released is never changed.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
    process::Command,
};

use packmule_directory::Level;
use zip::{ZipArchive, ZipWriter, write::SimpleFileOptions};

use crate::{
    base::{flags, wait_for_bucket},
    harness::{Device, Site, disk_usage, files_under, noise, wait_in_sync, wait_until},
    watch::wait_for_content,
};

const KEPT: [&str; 5] = ["homes", "stick", "bucket", "token", "phrase"];

/// Long enough to be compressed, and the same in every release.
fn table() -> String {
    (0..3000).map(|row| format!("{row},{}\n", row * row % 997)).collect()
}

/// Enough chunks for a manifest page, in very little room.
fn long() -> Vec<u8> {
    (0..12).flat_map(|byte| vec![byte; 1 << 20]).collect()
}

/// Changes the team in each way that the log knows.
fn change_team(site: &Site, ana: &Device, ben: &Device) {
    let mut lost = site.device("lost");
    lost.recover(&ana.phrase);
    lost.peers = vec![ana.address];
    lost.start();
    wait_until("it has joined", || lost.status().joined);
    let mut left = site.joiner(ana, "left", "member");
    ana.run_with_input("send - --name map --to left --wait 100s", "sent").exits(0);
    wait_in_sync([ana, ben, &lost, &left]);
    ana.run_with_input(["devices", "retire", &lost.id], &ana.phrase).exits(0);
    ana.json("members remove left");
    [&mut lost, &mut left].into_iter().for_each(Device::wipe);
    ana.run_with_input("guardians set --threshold 1 ben", &ana.phrase).exits(0);
}

fn check_team(ben: &Device) {
    let count = |list: &str, flag: &str| {
        ben.json(list).as_array().unwrap().iter().filter(|it| it[flag] == true).count()
    };
    assert_eq!((count("members", "removed"), count("devices", "retired")), (1, 2));
    assert!(ben.status().newer_devices.is_empty());
}

/// Changes the tree in each way that `make` does not.
fn change_tree(site: &Site, ana: &Device, ben: &Device) {
    site.write("survey/long", long());
    site.write("survey/dead", noise(1, 3 << 20));
    ana.json("put survey /survey --acl ben:r --wait 100s");
    ana.json("rm --purge /survey/dead");
    wait_until("it is compacted", || {
        [ana, ben].iter().all(|device| {
            let folders = ["fragments", "custody", "cache", "spool"];
            folders.map(|name| disk_usage(&device.home.join(name))).iter().sum::<u64>() < 1 << 20
        })
    });
    ana.json("mv /survey/long /survey/depths");
    ana.json("retention /survey forever");
    ana.json("setfacl /survey ben:rw");
    ben.json("pin /survey --wait 100s");
    ana.run_with_input("put - memo", "shared").exits(0);
    ana.json("share memo --to ben");
}

fn check_tree(ben: &Device) {
    assert!(ben.cat("/survey/depths") == long());
    ben.run("undelete /survey/dead").exits(1);
    for (command, text) in [
        ("retention /survey", "ever"),
        ("getfacl /survey", "ben:rw"),
        ("pin", "/survey"),
        ("get /shared/ana/memo -", "shared"),
    ] {
        assert!(ben.run(command).exits(0).text().contains(text), "{command}");
    }
}

fn make_checkpoint(ana: &mut Device, ben: &Device) {
    ana.flags = flags("--checkpoint-after 500");
    ana.restart();
    wait_until("both have it", || [ana, ben].iter().all(|it| it.status().log.checkpoint.is_some()));
    ana.flags.clear();
    ana.restart();
}

/// Stands for the site's folder in the list of watches, which holds whole paths.
const SITE: &str = "/the site/";

fn rewrite_watches(device: &Device, from: &str, to: &str) {
    let list = device.home.join("watches.json");
    fs::write(&list, fs::read_to_string(&list).unwrap().replace(from, to)).unwrap();
}

fn add_watch(site: &Site, ana: &Device) {
    site.write("gauge/readings", "12 mm");
    ana.json("watch add gauge /gauge --acl ben:r --keep 90y --scan-every 2h --importance 0.9");
    wait_for_content(ana, "/gauge/readings", "12 mm");
}

/// The archive has no watched folder, so the watch must wait for one, and delete nothing.
fn check_watch(site: &Site, ana: &Device) {
    wait_until("the watch is paused", || ana.json("watch")[0]["state"] == "paused");
    assert_eq!(ana.cat("/gauge/readings"), b"12 mm");
    site.write("gauge/readings", "15 mm");
    assert_eq!(ana.json("watch add gauge")["path"], "/gauge");
    wait_for_content(ana, "/gauge/readings", "15 mm");
}

/// Has this build make the contents of an archive in `site`.
fn make(site: &Site) {
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
    change_team(site, &ana, &ben);
    change_tree(site, &ana, &ben);
    make_checkpoint(&mut ana, &ben);
    let script = site.write("tree/run.sh", "#!/bin/sh\n");
    fs::set_permissions(script, fs::Permissions::from_mode(0o755)).unwrap();
    site.write("tree/table.csv", table());
    site.write("tree/empty", "");
    symlink("table.csv", site.path("tree/latest")).unwrap();
    ana.json("put tree /camp --acl WORLD:rw --code 2/4");
    for (path, text) in [
        ("/camp/notes", "day 1"),
        ("/camp/notes", "day 2"),
        ("/camp/old", "gone"),
        ("diary", "private"),
    ] {
        ana.run_with_input(["put", "-", path], text).exits(0);
    }
    ana.json("rm /camp/old");
    wait_until("all is safe", || ana.status().files.safe == 8);
    wait_in_sync([&ana, &ben]);
    ben.stop();
    fs::write(ben.home.join("config.toml"), "quota = \"1 GiB\"\n").unwrap();
    ana.run_with_input("put - /camp/late --code 1/2 --ttl 90y", "by stick").exits(0);
    ana.run_with_input("send - --name map --to ben --ttl 90y", "a parcel").exits(0);
    ana.json("bundles export stick");
    site.write("token", ana.json("invite --expires never")["token"].as_str().unwrap());
    site.write("phrase", &ana.phrase);
    add_watch(site, &ana);
    ana.stop();

    // A station's home names its bucket by a path, so that home is not kept.
    let home = site.path("as it was");
    assert!(Command::new("cp").arg("-a").args([&ana.home, &home]).status().unwrap().success());
    ana.flags = flags("--bucket bucket");
    ana.start();
    wait_for_bucket(&ana, &ana);
    ana.wipe();
    fs::rename(home, &ana.home).unwrap();
    rewrite_watches(&ana, site.path("").to_str().unwrap(), SITE);
}

/// A team stays at the `level` of its archive until both of its devices have reported.
fn check_level(ben: &Device, level: u8) {
    let format = ben.json("upgrade");
    assert_eq!(format["level"], level);
    assert_eq!(ben.status().log.checkpoint.is_some(), level > Level::FIRST.number());
    let waits_for = format["waits_for"].as_array().unwrap().iter().map(|device| &device["name"]);
    let expected = if level < Level::NEWEST.number() { &["ana"][..] } else { &[] };
    assert_eq!(waits_for.collect::<Vec<_>>(), expected);
    if level == Level::FIRST.number() {
        ben.run("job run lines /camp --out /lines").exits(1).says("jobs need format level 2");
    }
}

fn check(site: &Site, level: u8) {
    let (mut ana, mut ben) = (site.device("ana"), site.device("ben"));
    ben.start();
    assert_eq!(ben.cat("/camp/table.csv"), table().as_bytes());
    ben.run("get /camp/late -").exits(1);
    ben.json("bundles import stick");
    assert_eq!(ben.cat("/camp/late"), b"by stick");
    let parcel = ben.home.join("inbox/ana/map");
    wait_until("the parcel is there", || fs::read(&parcel).is_ok_and(|it| it == b"a parcel"));
    check_tree(&ben);
    assert!(ben.status().space.room < 1 << 30);
    let mut rescued = site.device("rescued");
    let code = rescued.json("recover --guardians")["code"].as_str().unwrap().to_owned();
    let share = ben.run(["guardians", "release", "ana", "--code", &code]).exits(0).text();
    let made = rescued.run_with_input("recover --shares --json", share).exits(0).json();
    assert_eq!(made["recovery_phrase"].as_str().unwrap().as_bytes(), site.read("phrase"));
    check_team(&ben);
    check_level(&ben, level);
    ben.stop();

    rescued.flags = flags("--bucket bucket");
    rescued.start();
    assert!(rescued.run("get /survey/depths - --wait 120s").exits(0).stdout == long());
    assert_eq!(rescued.cat("diary"), b"private");
    rescued.stop();

    rewrite_watches(&ana, SITE, site.path("").to_str().unwrap());
    ana.start();
    check_watch(site, &ana);
    ana.json("get /camp copy");
    assert_eq!((site.read("copy/notes"), site.read("copy/empty")), (b"day 2".into(), vec![]));
    assert_eq!(site.read("copy/latest"), table().as_bytes());
    assert_eq!(site.path("copy/run.sh").metadata().unwrap().permissions().mode() & 0o777, 0o755);
    let first = ana.json("versions /camp/notes")[1]["version"].as_str().unwrap().to_owned();
    assert_eq!(ana.run(["get", "/camp/notes", "-", "--version", &first]).exits(0).text(), "day 1");
    ana.json("undelete /camp/old");
    assert_eq!(ana.cat("/camp/old"), b"gone");
    assert_eq!(ana.json("verify")["damaged"], 0);

    let (mut guest, mut spare) = (site.device("guest"), site.device("spare"));
    guest.run_with_input("join - --name guest", site.read("token")).exits(0);
    spare.recover(str::from_utf8(&site.read("phrase")).unwrap());
    for (device, path, text) in
        [(&mut guest, "/camp/notes", "day 2"), (&mut spare, "/home/ana/diary", "private")]
    {
        device.peers = vec![ana.address];
        device.start();
        wait_until("it has joined", || device.status().joined);
        assert_eq!(device.cat(path), text.as_bytes());
    }
    ben.visit([&ana]);
    wait_until("the level is the newest", || {
        [&ana, &ben].iter().all(|it| it.json("upgrade")["level"] == Level::NEWEST.number())
    });
}

fn pack(site: &Site, archive: &Path) {
    let (top, host) = (site.path(""), rustix::system::uname());
    // A name of a few letters would turn up in sealed bytes by chance.
    let mut private = vec![top.file_name().unwrap().as_encoded_bytes(), host.nodename().to_bytes()];
    private.retain(|name| name.len() > 5);
    let mut zip = ZipWriter::new(File::create_new(archive).unwrap());
    for file in files_under(&top) {
        let name = file.strip_prefix(&top).unwrap();
        let is_spare_room = name.iter().any(|part| part == "ballast" || part == "trash");
        if KEPT.iter().any(|kept| name.starts_with(kept)) && !is_spare_room {
            let options = SimpleFileOptions::default().unix_permissions(0o600);
            zip.start_file(name.to_str().unwrap(), options).unwrap();
            let bytes = fs::read(&file).unwrap();
            let holds = |name: &&[u8]| {
                bytes.windows(name.len()).any(|part| part[0] == name[0] && part == *name)
            };
            assert!(!private.iter().any(holds), "{name:?} names this machine or a path on it");
            zip.write_all(&bytes).unwrap();
        }
    }
    zip.finish().unwrap();
}

fn open(archive: &Path, level: u8) {
    let site = Site::new();
    ZipArchive::new(File::open(archive).unwrap()).unwrap().extract(site.path("")).unwrap();
    check(&site, level);
}

#[test]
fn what_every_release_wrote_still_opens() {
    let archives = files_under(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"));
    assert!(!archives.is_empty());
    for archive in archives {
        let name = archive.file_stem().unwrap().to_str().unwrap();
        open(&archive, name.strip_prefix("format-").unwrap().parse().unwrap());
    }
}

/// With `PACKMULE_NEW_FIXTURE` set, this keeps its archive in the fixtures under that name.
#[test]
fn what_this_build_writes_opens() {
    let site = Site::new();
    make(&site);
    let archive = std::env::var("PACKMULE_NEW_FIXTURE").map_or(site.path("archive"), |name| {
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/{name}.zip"))
    });
    pack(&site, &archive);
    open(&archive, Level::NEWEST.number());
}
