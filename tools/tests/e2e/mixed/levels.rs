//! The format level of a team that has devices of the last release.

use std::slice;

use serde_json::{Value, json};

use super::{stored, team, upgrade};
use crate::harness::{Device, Site, noise, split, wait_in_sync, wait_until};

const SIZE: usize = 1 << 20;

/// The level, and the names of the devices that hold it back and that are behind it.
fn level(device: &Device) -> Value {
    let format = device.json("upgrade");
    let names = |field: &str| {
        let devices = format[field].as_array().unwrap().iter();
        let mut names: Vec<_> = devices.map(|it| it["name"].as_str().unwrap()).collect();
        names.sort_unstable();
        names
    };
    json!([format["level"], names("waits_for"), names("behind")])
}

#[track_caller]
fn wait_for_level(device: &Device, expected: Value) {
    wait_until(&format!("{} shows {expected}", device.name), || level(device) == expected);
}

/// Stores a file on both devices, and purges it.
fn store_and_purge(writer: &Device, holder: &Device) {
    writer.run_with_input("put - /gone --code 1/2 --wait 120s", noise(1, SIZE)).exits(0);
    assert!(stored(holder) >= SIZE as u64);
    writer.json("rm --purge /gone");
}

#[track_caller]
fn wait_until_freed(devices: [&Device; 2]) {
    wait_until("the space is freed", || devices.iter().all(|it| stored(it) < SIZE as u64 / 2));
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn an_old_team_works_as_before_until_its_last_device_is_upgraded() {
    let site = Site::new();
    let [mut old, new] = team(&site, ["old", "new"]);
    assert_eq!(level(&new), json!([1, ["old"], []]));
    assert!(new.run("status").exits(0).text().contains("level 2 waits for an upgrade of old"));
    new.run("upgrade --force").exits(4).says("only an admin");
    for (writer, holder) in [(&new, &old), (&old, &new)] {
        store_and_purge(writer, holder);
        wait_until_freed([&old, &new]);
    }
    assert!(old.status().newer_devices.is_empty());

    upgrade(&mut old);
    for device in [&old, &new] {
        wait_for_level(device, json!([2, [], []]));
        assert!(!device.run("status").exits(0).text().contains("packmule upgrade"));
    }
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn reports_travel_by_an_old_mule_and_by_stick() {
    let site = Site::new();
    let [mut ana, mut ben, mut mule] = team(&site, ["old-ana", "old-ben", "old-mule:carrier"]);
    split([slice::from_mut(&mut ana), slice::from_mut(&mut ben), slice::from_mut(&mut mule)]);
    upgrade(&mut ana);
    upgrade(&mut ben);
    assert_eq!(level(&ben), json!([1, ["old-ana", "old-mule"], []]));

    mule.visit([&ana]);
    wait_in_sync([&ana, &mule]);
    mule.visit([]);
    mule.json("bundles export stick");
    ben.json("bundles import stick");
    assert_eq!(level(&ben), json!([1, ["old-mule"], []]));
    assert!(mule.status().newer_devices.is_empty());

    upgrade(&mut mule);
    mule.json("bundles export stick");
    ben.json("bundles import stick");
    assert_eq!(level(&ben), json!([2, [], []]));
    mule.visit([&ana, &ben]);
    wait_for_level(&ana, json!([2, [], []]));
}

/// Both sides say that `old` is behind and keep what was purged, until it is upgraded.
fn check_left_behind(old: &mut Device, new: &Device) {
    wait_for_level(new, json!([2, [], ["old"]]));
    assert!(new.run("status").exits(0).text().contains("level 2 is too new for old"));
    wait_in_sync([&*old, new]);
    assert!(old.run("status").exits(0).text().contains("new runs a later release"));

    store_and_purge(new, old);
    wait_in_sync([&*old, new]);
    // This has seen the purge, which at level 1 lets the space go.
    old.run_with_input("put - /note --code 1/2 --wait 120s", "still writing").exits(0);
    wait_in_sync([&*old, new]);
    assert_eq!(new.cat("/note"), b"still writing");
    assert_eq!(new.json("status")["reclaim_waits_for"][0]["name"], "old");
    assert!(stored(old) >= SIZE as u64 && stored(new) >= SIZE as u64);

    upgrade(old);
    wait_for_level(new, json!([2, [], []]));
    assert!(old.status().newer_devices.is_empty());
    wait_until_freed([old, new]);
    assert_eq!(old.cat("/note"), b"still writing");
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn an_old_device_that_joins_a_new_team_is_told_and_loses_nothing() {
    let site = Site::new();
    let [new, mut old] = team(&site, ["new", "old"]);
    check_left_behind(&mut old, &new);
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn an_old_device_that_force_leaves_behind_is_told_and_loses_nothing() {
    let site = Site::new();
    let mut new = site.device("new");
    new.binary = super::released_binary();
    new.init();
    new.start();
    let mut old = site.device("old");
    old.binary = super::released_binary();
    old.join(&new, "member");
    old.peers = vec![new.address];
    old.start();
    wait_until("it has joined", || old.status().joined);
    wait_in_sync([&old, &new]);
    old.visit([]);
    old.run_with_input("put - /apart", "written before it heard").exits(0);

    upgrade(&mut new);
    assert_eq!(level(&new), json!([1, ["old"], []]));
    assert_eq!(new.json("upgrade --force")["level"], 2);
    old.visit([&new]);
    check_left_behind(&mut old, &new);
    assert_eq!(new.cat("/apart"), b"written before it heard");
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn an_old_keeper_holds_up_no_space_but_its_own() {
    let site = Site::new();
    let [new, keeper] = team(&site, ["new", "old:keeper"]);
    store_and_purge(&new, &keeper);
    wait_until("the writer has freed its copy", || stored(&new) < SIZE as u64 / 2);
    assert_eq!(level(&new), json!([2, [], ["old"]]));
}
