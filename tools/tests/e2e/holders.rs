//! Holders prove that they keep what they signed for.

use std::{fs, path::PathBuf};

use serde_json::Value;

use crate::harness::{Device, Site, files_under, noise, wait_in_sync, wait_until};

pub(crate) fn fragments(device: &Device) -> Vec<PathBuf> {
    files_under(&device.home.join("fragments"))
}

/// Stores `/file` so that each device of `team` has one fragment, of which two are needed.
pub(crate) fn spread(team: &[Device]) {
    let put = format!("put - /file --code 2/{} --wait 120s", team.len());
    team[0].run_with_input(put, noise(1, 600_000)).exits(0);
    wait_until("custody has ended", || team[0].status().space.custody == 0);
    wait_in_sync(team);
}

/// What `verify --holders` says of the holder `name`.
pub(crate) fn check_of<'a>(report: &'a Value, name: &str) -> &'a Value {
    report["holders"].as_array().unwrap().iter().find(|check| check["name"] == name).unwrap()
}

#[test]
fn verify_finds_lost_and_damaged_fragments_on_other_devices_and_they_are_made_again() {
    let site = Site::new();
    let mut team = site.team(["ana", "ben", "cat", "dan", "eve"]);
    spread(&team);
    team[4].stop();
    wait_until("eve is away", || team[0].status().peers.iter().any(|peer| !peer.in_reach));
    let report = team[0].json("verify --holders");
    assert_eq!(check_of(&report, "ben")["proved"], 1);
    assert_eq!(check_of(&report, "eve")["why"], "out_of_reach");

    let [lost, damaged] = [1, 2].map(|at| fragments(&team[at]).remove(0));
    let sound = [&lost, &damaged].map(|file| fs::read(file).unwrap());
    let mut flipped = sound[1].clone();
    flipped[100_000] ^= 1;
    fs::write(&damaged, flipped).unwrap();
    fs::remove_file(&lost).unwrap();
    let report = team[0].run("verify --holders --json").exits(1).says("on ben, cat").json();
    assert_eq!(["ben", "cat", "dan"].map(|name| &check_of(&report, name)["failed"]), [1, 1, 0]);

    wait_until("both are made again", || {
        [&lost, &damaged].map(|file| fs::read(file).unwrap_or_default()) == sound
    });
    wait_until("both count again", || {
        team[0].json("stat /file")["holders"].as_array().unwrap().len() == 5
    });
    team[0].json("verify --holders");
}

#[test]
fn a_file_whose_holders_lost_it_stops_being_safe_though_nobody_reads_it() {
    let site = Site::new();
    let team = site.team_with(["ana", "ben", "cat"], |device| {
        device.flags = ["--cache", "0"].map(Into::into).into();
        // Only the device that loses nothing checks often.
        if device.name == "ana" {
            device.flags.extend(["--scrub-every", "60s"].map(Into::into));
        }
    });
    spread(&team);
    assert_eq!(team[0].json("stat /file")["state"], "safe");
    team[1..].iter().flat_map(fragments).for_each(|file| fs::remove_file(file).unwrap());
    wait_until("neither holder counts", || {
        let stat = team[0].json("stat /file");
        stat["state"] != "safe" && stat["holders"] == serde_json::json!([team[0].id])
    });
}
