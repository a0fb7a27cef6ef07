//! Replacing a lost device, on an edge that has missed some of the team's news.

use std::fs;

use crate::harness::{Device, Site, wait_in_sync};

/// A further device of `user`, which has caught up with `edge`.
fn spare(site: &Site, name: &str, user: &Device, edge: &Device) -> Device {
    let mut spare = site.device(name);
    spare.recover(&user.phrase);
    spare.visit([edge]);
    assert_eq!(spare.cat("notes/early"), b"early");
    wait_in_sync([&spare, edge]);
    spare
}

fn retire(on: &Device, lost: &Device) {
    on.run_with_input(["devices", "retire", &lost.id], &on.phrase).exits(0);
}

/// An admin who has a file, and two keepers who have a copy each and do not dial each other.
fn team(site: &Site) -> [Device; 3] {
    let [ana, one, mut other] = site.team(["ana", "one:keeper", "other:keeper"]);
    ana.run_with_input("put - notes/early --code 1/3 --wait 120s", "early").exits(0);
    wait_in_sync([&ana, &one, &other]);
    other.visit([&ana]);
    [ana, one, other]
}

#[test]
fn retiring_a_lost_device_keeps_the_member_whom_it_had_invited() {
    let site = Site::new();
    let [mut ana, mut near, far] = team(&site);
    near.visit([]);
    let mut ben = site.joiner(&ana, "ben", "member");
    ben.visit([&ana, &far]);
    ben.run_with_input("put - diary --code 1/3 --wait 120s", "day one").exits(0);
    wait_in_sync([&ana, &ben, &far]);
    ana.wipe();

    let mut spare = spare(&site, "spare", &ana, &near);
    retire(&spare, &ana);
    spare.run_with_input("put - /later", "later").exits(0);
    spare.visit([&far]);
    wait_in_sync([&spare, &far]);
    let members = spare.json("members");
    assert_eq!((&members[1]["name"], &members[1]["removed"]), (&"ben".into(), &false.into()));
    spare.visit([&far, &ben]);
    assert_eq!((ben.cat("diary"), ben.cat("/later")), (b"day one".into(), b"later".into()));

    assert!(spare.run("status").exits(0).text().contains("packmule members confirm"));
    assert_eq!(spare.json("members confirm ben")["unconfirmed"], false);
}

#[test]
fn a_device_recovered_from_a_keeper_that_missed_a_retirement_reads_everything() {
    let site = Site::new();
    let [mut ana, mut behind, ahead] = team(&site);
    let mut lost = spare(&site, "lost", &ana, &ana);
    lost.stop();
    wait_in_sync([&ana, &behind, &ahead]);
    behind.visit([]);
    retire(&ana, &lost);
    ana.run_with_input("put - notes/later --code 1/2 --wait 120s", "later").exits(0);
    wait_in_sync([&ana, &ahead]);
    ana.stop();

    let mut new = spare(&site, "new", &ana, &behind);
    new.visit([&ahead]);
    wait_in_sync([&new, &ahead]);
    new.run_with_input("put - notes/own", "own").exits(0);
    new.json("get notes copy --wait 120s");
    for name in ["early", "later", "own"] {
        assert_eq!(fs::read_to_string(site.path("copy").join(name)).ok().as_deref(), Some(name));
    }
}

#[test]
fn a_lost_device_that_had_itself_retired_another_opens_no_later_name() {
    let site = Site::new();
    let [ana, ..] = team(&site);
    let [mut lost, mut kept] = ["lost", "kept"].map(|name| spare(&site, name, &ana, &ana));
    wait_in_sync([&ana, &lost, &kept]);
    lost.visit([]);
    kept.visit([]);
    retire(&lost, &ana);
    retire(&kept, &lost);
    kept.run_with_input("put - notes/later", "later").exits(0);

    lost.stop();
    kept.stop();
    fs::copy(kept.home.join("log"), lost.home.join("log")).unwrap();
    fs::remove_file(lost.home.join("directory.redb")).unwrap();
    lost.start();
    let listed = lost.run("ls notes").text();
    assert!(listed.contains("early") && !listed.contains("later"), "{listed}");
}
