//! Versions that build on a pack which the team has reclaimed, and the trash.

use std::{fs, process::Command};

use crate::harness::{Device, Site, disk_usage, noise, wait_in_sync, wait_until};

const MIB: usize = 1 << 20;

/// Its mtime never changes, as with an encrypted container or a database with a side file.
fn store(site: &Site, device: &Device, content: &[u8], flags: &str) -> u64 {
    let local = fs::File::options().write(true).open(site.write("file", content)).unwrap();
    local.set_modified(std::time::UNIX_EPOCH).unwrap();
    device.json(format!("put file /file {flags}"))["new_bytes"].as_u64().unwrap()
}

fn back_up(site: &Site, device: &mut Device) {
    device.stop();
    let copied = Command::new("cp").arg("-a").arg(&device.home).arg(site.path("copy")).status();
    assert!(copied.unwrap().success());
}

/// Leaves it stopped, with an empty cache.
fn restore(site: &Site, device: &mut Device) {
    device.wipe();
    fs::rename(site.path("copy"), &device.home).unwrap();
    fs::remove_dir_all(device.home.join("cache")).unwrap();
}

fn on_shelves(device: &Device, shelves: &[&str]) -> usize {
    shelves.iter().map(|shelf| disk_usage(&device.home.join(shelf)) as usize).sum()
}

/// Waits until each has under `bytes` of packs, and stops it.
#[track_caller]
fn stop_once_reclaimed<const N: usize>(devices: [&mut Device; N], bytes: usize) {
    for device in &devices {
        wait_until(&format!("{} has reclaimed", device.name), || {
            on_shelves(device, &["fragments", "custody", "cache", "spool"]) < bytes
        });
    }
    devices.into_iter().for_each(Device::stop);
}

/// As if the space had been needed, so that only the writer can save its version.
fn empty_trash<const N: usize>(devices: [&Device; N]) {
    devices.iter().for_each(|device| _ = fs::remove_dir_all(device.home.join("trash")));
}

fn wait_for_end_of_custody(device: &Device) {
    wait_until("custody has ended", || device.status().space.custody == 0);
}

#[test]
fn a_restored_home_that_meets_a_writer_as_far_behind_loses_no_edit() {
    let site = Site::new();
    let [mut ana, mut ben, mut cho] = site.team(["ana", "ben", "cho"]);
    let mut content = noise(1, MIB);
    store(&site, &ana, &content, "--code 2/3 --wait 100s");
    wait_for_end_of_custody(&ana);
    let mut late = site.joiner(&ana, "late", "member");
    wait_in_sync([&ana, &ben, &cho, &late]);
    late.stop();
    back_up(&site, &mut ana);
    ana.visit([&ben, &cho]);
    ana.json(["devices", "retire", &late.id]);
    ana.json("rm --purge /file");
    stop_once_reclaimed([&mut ana, &mut ben, &mut cho], MIB / 4);
    empty_trash([&ben, &cho]);

    restore(&site, &mut ana);
    ana.start();
    late.visit([&ana]);
    wait_in_sync([&ana, &late]);
    content[0] ^= 1;
    assert!(store(&site, &ana, &content, "") < MIB as u64, "it reuses nothing");
    assert_ne!(ana.json("stat /file")["state"], "safe");
    late.stop();
    ben.start();
    cho.start();
    ana.visit([&ben, &cho]);
    ben.wait_for_state("/file", "safe");
    wait_for_end_of_custody(&ana);
    ana.kill();
    assert!(ben.cat("/file") == content);
}

#[test]
fn a_restored_home_keeps_a_pack_in_custody_whatever_old_receipts_say() {
    let site = Site::new();
    let [mut ana, mut ben, mut cho, mut mule] = site.team(["ana", "ben", "cho", "mule:carrier"]);
    [&mut ben, &mut cho, &mut mule].into_iter().for_each(Device::stop);
    let mut content = noise(1, MIB);
    store(&site, &ana, &content, "--code 2/3");
    back_up(&site, &mut ana);
    [&mut ana, &mut ben, &mut cho].into_iter().for_each(Device::start);
    ana.wait_for_state("/file", "safe");
    wait_for_end_of_custody(&ana);
    mule.visit([&ana]);
    wait_in_sync([&ana, &ben, &cho, &mule]);
    mule.stop();
    ana.json("rm --purge /file");
    stop_once_reclaimed([&mut ana, &mut ben, &mut cho], MIB / 4);
    empty_trash([&ben, &cho]);

    restore(&site, &mut ana);
    ana.flags = vec!["--cache".into(), "0".into()];
    ana.start();
    content[0] ^= 1;
    assert!(store(&site, &ana, &content, "") < MIB as u64, "it reuses nothing");
    mule.visit([&ana]);
    wait_in_sync([&ana, &mule]);
    // An export waits until upkeep has been through every pack.
    fs::create_dir(site.path("stick")).unwrap();
    ana.json("bundles export stick");
    mule.stop();
    ben.start();
    cho.start();
    ana.visit([&ben, &cho]);
    ben.wait_for_state("/file", "safe");
    ana.kill();
    assert!(ben.cat("/file") == content);
}

/// Stores `/tree/live` in a pack that is mostly `/tree/dead`, and gives its content.
fn store_tree(site: &Site, device: &Device) -> Vec<u8> {
    let live = noise(1, MIB);
    site.write("tree/live", &live);
    site.write("tree/dead", noise(2, 5 * MIB));
    device.json("put tree /tree --code 2/3 --wait 100s");
    wait_for_end_of_custody(device);
    live
}

#[test]
fn a_move_on_a_restored_home_finds_the_content_that_was_compacted() {
    let site = Site::new();
    let [mut ana, mut ben, mut cho] = site.team(["ana", "ben", "cho"]);
    let live = store_tree(&site, &ana);
    ana.run_with_input("put - /tree/report --wait 100s", "draft").exits(0);
    ana.json("retention /tree 1s");
    wait_in_sync([&ana, &ben, &cho]);
    back_up(&site, &mut ana);
    ana.visit([&ben, &cho]);
    ana.json("rm --purge /tree/dead");
    stop_once_reclaimed([&mut ana, &mut ben, &mut cho], 2 * MIB);
    empty_trash([&ben, &cho]);

    restore(&site, &mut ana);
    ana.start();
    ana.json("mv --force /tree/live /tree/report");
    ben.start();
    cho.start();
    ana.visit([&ben, &cho]);
    wait_in_sync([&ana, &ben, &cho]);
    ben.wait_for_state("/tree/report", "safe");
    wait_until("history has expired", || ana.ls("--deleted /tree") == ["/tree/report"]);
    assert!(ben.cat("/tree/report") == live);
}

#[test]
fn new_devices_that_recover_through_a_mule_that_is_behind_lose_no_edit() {
    let site = Site::new();
    let [mut ana, mut ben, mut cho, mut mule] = site.team(["ana", "ben", "cho", "mule:carrier"]);
    let mut live = store_tree(&site, &ana);
    wait_in_sync([&ana, &ben, &cho, &mule]);
    mule.stop();
    ana.json("rm --purge /tree/dead");
    stop_once_reclaimed([&mut ana, &mut ben, &mut cho], 2 * MIB);
    empty_trash([&ana, &ben, &cho]);

    mule.start();
    let [mut laptop, mut tablet] = ["laptop", "tablet"].map(|name| {
        let mut device = site.device(name);
        device.recover(&ana.phrase);
        device.visit([&mule]);
        wait_until("it is admitted", || device.status().joined);
        device
    });
    tablet.visit([&mule, &laptop]);
    wait_in_sync([&mule, &laptop, &tablet]);
    live[0] ^= 1;
    site.write("live", &live);
    assert!(laptop.json("put live /tree/live")["new_bytes"].as_u64() < Some(MIB as u64));
    tablet.stop();
    mule.stop();
    [&mut ana, &mut ben, &mut cho].into_iter().for_each(Device::start);
    laptop.visit([&ana, &ben, &cho]);
    wait_in_sync([&ana, &ben, &cho, &laptop]);
    wait_until("the edit can be read", || ben.run("get /tree/live -").stdout == live);
}

#[test]
fn an_edit_is_kept_when_the_acl_that_voided_a_purge_meets_a_move() {
    let site = Site::new();
    let no_cache = |device: &mut Device| device.flags = vec!["--cache".into(), "0".into()];
    let [mut ana, mut ben, mut cho, mut dee] =
        site.team_with(["ana", "ben", "cho", "dee"], no_cache);
    ana.json("mkdir /a");
    wait_in_sync([&ana, &cho]);
    cho.json("mkdir /a/sub");
    cho.json("mkdir shared --acl ben:rw,dee:rw");
    wait_in_sync([&cho, &ben]);
    let mut content = noise(1, MIB);
    site.write("f", &content);
    ben.json("put f /a/sub/f --code 2/3 --wait 100s");
    wait_for_end_of_custody(&ben);
    wait_in_sync([&ana, &ben, &cho, &dee]);

    // The padding has the purge folded first, then the move, and then the ACL.
    [&mut ana, &mut ben, &mut cho, &mut dee].into_iter().for_each(Device::stop);
    for (device, padding, change) in [
        (&mut ben, 0, "rm --purge /a/sub/f"),
        (&mut cho, 8, "mv /a/sub shared/sub"),
        (&mut ana, 16, "setfacl /a/sub dee:rw"),
    ] {
        device.visit([]);
        (0..padding).for_each(|nth| _ = device.json(format!("mkdir padding{nth}")));
        device.json(change);
        device.stop();
    }
    ana.start();
    ben.visit([&ana]);
    wait_in_sync([&ana, &ben]);
    dee.visit([&ana, &ben]);
    wait_in_sync([&ana, &ben, &dee]);
    dee.json("mkdir word");
    wait_in_sync([&ana, &ben, &dee]);
    [&mut ana, &mut ben].into_iter().for_each(Device::stop);
    content[0] ^= 1;
    site.write("f", &content);
    assert!(dee.json("put f /a/sub/f")["new_bytes"].as_u64() < Some(MIB as u64));
    dee.stop();

    [&mut ana, &mut ben].into_iter().for_each(Device::start);
    cho.visit([&ana, &ben]);
    fs::create_dir(site.path("stick")).unwrap();
    for device in [&ana, &ben, &cho] {
        device.json("mkdir word");
    }
    wait_in_sync([&ana, &ben, &cho]);
    for device in [&ana, &ben, &cho] {
        // An export waits until upkeep has been through every pack.
        device.json("bundles export stick");
    }
    empty_trash([&ana, &ben, &cho]);
    dee.visit([&ana, &ben, &cho]);
    wait_in_sync([&ana, &ben, &cho, &dee]);
    let path = dee.ls("-R /").into_iter().find(|path| path.ends_with("/f")).unwrap();
    assert!(dee.cat(&path) == content);
}

#[test]
fn a_small_change_after_a_restart_stores_little_with_or_without_peers() {
    let site = Site::new();
    let [mut ana, mut ben, mut cho] = site.team(["ana", "ben", "cho"]);
    let mut content = noise(1, MIB);
    ana.flags = vec!["--cache".into(), "0".into()];
    store(&site, &ana, &content, "--code 2/3 --wait 100s");
    wait_for_end_of_custody(&ana);
    ben.stop();
    cho.stop();
    ana.restart();
    content[0] ^= 1;
    assert!(store(&site, &ana, &content, "--code 2/3") < MIB as u64);
    ben.start();
    cho.start();
    ana.wait_for_state("/file", "safe");
    wait_for_end_of_custody(&ana);

    ana.visit([&ben, &cho]);
    content[1] ^= 1;
    assert!(store(&site, &ana, &content, "--code 2/3 --wait 100s") < MIB as u64);
    ana.kill();
    assert!(ben.cat("/file") == content);
}

#[test]
fn purged_fragments_count_as_room_and_come_back_when_a_version_needs_them() {
    let site = Site::new();
    let quota = |device: &mut Device| device.flags = vec!["--quota".into(), "64MiB".into()];
    let [mut ana, mut ben, mut cho] = site.team_with(["ana", "ben", "cho"], quota);
    let content = noise(1, MIB);
    store(&site, &ana, &content, "--code 2/3 --wait 100s");
    ana.run_with_input("put - /report --wait 100s", "draft").exits(0);
    wait_for_end_of_custody(&ana);
    back_up(&site, &mut ana);
    ana.visit([&ben, &cho]);
    let before = ben.status().space;
    ana.json("rm --purge /file");
    wait_until("it is in the trash", || ben.status().space.trash >= MIB as u64 / 2);
    assert!(ben.status().space.room >= before.room + MIB as u64 / 2);
    stop_once_reclaimed([&mut ana, &mut ben, &mut cho], MIB / 4);

    restore(&site, &mut ana);
    ana.start();
    ana.json("mv --force /file /report");
    ana.stop();
    ben.start();
    cho.start();
    ana.visit([&ben, &cho]);
    wait_in_sync([&ana, &ben, &cho]);
    ben.wait_for_state("/report", "safe");
    ana.kill();
    assert!(ben.cat("/report") == content);
    assert_eq!(ben.status().space.trash, 0);
}
