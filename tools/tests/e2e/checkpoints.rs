//! The log following what is alive, and one member's share of it.

use std::fs;

use crate::{
    base::{flags, wait_for_bucket},
    harness::{Device, Site, disk_usage, noise, split, wait_in_sync, wait_until},
};

/// Stores a few hundred files and purges them, and waits until all of `team` have dropped them.
fn churn(site: &Site, team: &[&Device]) {
    (0..600).for_each(|at| _ = site.write(format!("many/{at}"), noise(at, 100)));
    team[0].json("put many /many --wait 100s");
    let before = team[0].status().log;
    team[0].json("rm -r --purge /many");
    for device in team {
        wait_until("the log has shrunk", || device.status().log.bytes < before.bytes / 4);
    }
    wait_in_sync(team.iter().copied());
}

#[test]
fn purged_files_leave_the_log_and_the_bucket_and_newcomers_take_the_checkpoint() {
    let site = Site::new();
    let [mut ana, mut truck] = site.team(["ana", "truck:keeper"]);
    truck.flags = flags("--bucket bucket");
    truck.restart();
    ana.put_text("/kept", "still here");
    churn(&site, &[&ana, &truck]);
    wait_until("the bucket's directory has shrunk", || {
        disk_usage(&site.path("bucket/directory")) < 60_000
    });

    let mut ben = site.joiner(&ana, "ben", "member");
    wait_in_sync([&ana, &ben]);
    assert_eq!(ben.cat("/kept"), b"still here");
    assert_eq!(ben.status().log.checkpoint, ana.status().log.checkpoint);
    fs::remove_file(ben.home.join("directory.redb")).unwrap();
    ben.restart();
    assert_eq!(ben.ls("/kept"), ["/kept"]);

    wait_for_bucket(&ana, &truck);
    [&mut ana, &mut ben, &mut truck].into_iter().for_each(Device::wipe);
    let mut new = site.device("new");
    new.recover(&ana.phrase);
    new.flags = flags("--bucket bucket");
    new.start();
    new.json("get /kept back --wait 120s");
    assert_eq!(site.read("back"), b"still here");
}

#[test]
fn a_restored_home_gets_the_checkpoint_by_stick_and_keeps_its_edit_of_a_purged_file() {
    let site = Site::new();
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
    ana.put_text("/report", "first");
    ana.wait_for_state("/report", "safe");
    wait_in_sync([&ana, &ben]);
    ben.stop();
    let old = fs::read(ben.home.join("log")).unwrap();
    ben.start();
    ana.json("rm --purge /report");
    churn(&site, &[&ana, &ben]);

    split([std::slice::from_mut(&mut ana), std::slice::from_mut(&mut ben)]);
    ben.stop();
    fs::write(ben.home.join("log"), old).unwrap();
    fs::remove_file(ben.home.join("directory.redb")).unwrap();
    ben.start();
    ben.put_text("/report", "edited on the restored home");
    wait_until("the edit has crossed", || {
        for (from, to) in [(&ben, &ana), (&ana, &ben)] {
            from.json("bundles export stick");
            to.run("bundles import stick");
        }
        ana.run("get /report - --wait 0s").text() == "edited on the restored home"
    });
    assert_eq!(ben.status().log.checkpoint, ana.status().log.checkpoint);
}

#[test]
fn a_member_who_floods_the_log_waits_and_is_named_while_others_go_on() {
    let site = Site::new();
    let limit = |device: &mut Device| device.flags = flags("--log-share 400KiB");
    let [mut ana, ben, cy] = site.team_with(["ana", "ben", "cy"], limit);
    (0..3000).for_each(|at| _ = site.write(format!("flood/{at}"), ""));
    ben.json("put flood /flood");
    ben.put_text("/last", "behind the flood");
    wait_until("the admin is told", || ana.status().held_back.iter().any(|it| it.name == "ben"));
    assert!(ana.run("status").text().contains("ben has written too much"));

    cy.put_text("/other", "goes on");
    wait_until("others' changes arrive", || ana.ls("/").contains(&"/other".into()));
    assert!(!ana.ls("/").contains(&"/last".into()));

    ana.flags.clear();
    ana.restart();
    wait_until("the changes arrive", || cy.ls("/").contains(&"/last".into()));
    assert_eq!(cy.cat("/last"), b"behind the flood");
}
