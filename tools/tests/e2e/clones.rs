//! Two running copies of one home folder.

use std::process::Command;

use crate::harness::{Device, Site, wait_in_sync, wait_until};

/// A stopped device with a copy of the home of `original`, which then runs again.
fn copy_of(site: &Site, original: &mut Device) -> Device {
    let copy = site.device("copy");
    original.stop();
    assert!(
        Command::new("cp").arg("-a").args([&original.home, &copy.home]).status().unwrap().success()
    );
    original.start();
    copy
}

#[track_caller]
fn wait_until_named(device: &Device, name: &str) {
    wait_until(&format!("{} names the copies", device.name), || {
        let text = device.run("status").exits(0).text();
        text.contains(&format!("Two copies of the home folder of {name} "))
            && text.contains("packmule recover")
    });
}

#[test]
fn copies_that_call_one_device_are_named_by_all_three_and_back_off() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    let mut copy = copy_of(&site, &mut ben);
    (0..3).for_each(|_| ben.visit([&ana]));
    assert_eq!(ana.json("status")["cloned"].as_array().map_or(0, Vec::len), 0);

    let contacts = || ana.log().matches("in contact with").count();
    let before = contacts();
    copy.visit([&ana]);
    [&ana, &ben, &copy].into_iter().for_each(|device| wait_until_named(device, "ben"));
    assert!(contacts() - before <= 3, "{}", ana.log());

    // What the waiting copy stores gets out once it is alone.
    ben.run_with_input("put - /note", "kept").exits(0);
    copy.stop();
    ana.wait_for_state("/note", "safe");
    copy.wipe();
    copy.recover(&ben.phrase);
    copy.visit([&ana]);
    wait_in_sync([&ana, &ben, &copy]);
}

#[test]
fn copies_that_meet_name_themselves_and_a_device_that_calls_itself_does_not() {
    let site = Site::new();
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
    ben.peers = vec![ben.address];
    ben.restart();
    let mut copy = copy_of(&site, &mut ana);
    copy.peers = vec![ana.address];
    copy.start();
    [&ana, &copy].into_iter().for_each(|device| wait_until_named(device, "ana"));
    assert!(ben.status().cloned.is_empty());
}

#[test]
fn copies_with_different_neighbours_learn_of_each_other_from_gossip() {
    let site = Site::new();
    let [ana, ben, mut cat] = site.team(["ana", "ben", "cat"]);
    cat.peers = vec![ana.address];
    let mut copy = copy_of(&site, &mut cat);
    copy.visit([&ben]);
    [&cat, &copy].into_iter().for_each(|device| wait_until_named(device, "cat"));
}
