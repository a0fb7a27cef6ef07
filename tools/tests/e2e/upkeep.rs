//! Keeping files safe while devices join, fail and run flat.

use std::{fs, path::PathBuf};

use serde_json::Value;

use crate::harness::{Device, Site, files_under, noise, wait_for, wait_in_sync, wait_until};

fn holders(stat: &Value) -> Vec<&str> {
    stat["holders"].as_array().unwrap().iter().map(|id| id.as_str().unwrap()).collect()
}

fn fragments(device: &Device) -> Vec<PathBuf> {
    files_under(&device.home.join("fragments"))
}

fn restart_with(team: &mut [Device], flags: &str) {
    for device in team.iter_mut() {
        device.flags = flags.split(' ').map(Into::into).collect();
        device.restart();
    }
    team.iter().for_each(|device| device.wait_for_contacts(team.len() - 1));
}

fn flip_a_bit(path: &PathBuf) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 4;
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_file_stored_alone_turns_safe_as_devices_join() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    let content = noise(1, 600_000);
    site.write("file", &content);
    site.write("empty", "");
    ana.json("put file /chosen");
    ana.json("put file /fixed --code 2/3");
    ana.json("put empty /empty");
    assert_eq!(ana.json("status")["files"]["local_only"], 3);

    let ben = site.joiner(&ana, "ben", "member");
    assert_eq!(ana.wait_for_state("/chosen", "safe")["tolerates"], 1);
    let mut cat = site.joiner(&ana, "cat", "member");
    wait_until("all is safe", || ana.status().files.safe == 3);
    ben.wait_for_state("/fixed", "safe");
    ana.wipe();
    cat.visit([&ben]);
    assert!(ben.cat("/chosen") == content && ben.cat("/fixed") == content);
}

#[test]
fn holders_are_replaced_one_by_one_until_three_devices_are_left() {
    let site = Site::new();
    let mut team = Vec::from(site.team(["d0", "d1", "d2", "d3", "d4", "d5", "d6", "d7"]));
    restart_with(&mut team, "--absent-after 2s --cache 0");
    let content = noise(2, 900_000);
    site.write("file", &content);
    team[0].json("put file /file --code 3/5 --wait 120s");
    loop {
        let stat = wait_for("the file is repaired", || {
            let stat = team[0].json("stat /file");
            let all_live = holders(&stat).iter().all(|id| team.iter().any(|live| live.id == *id));
            let spread = holders(&stat).len() == team.len().min(5);
            (all_live && spread && (stat["state"] == "safe" || team.len() == 3)).then_some(stat)
        });
        if team.len() == 3 {
            break;
        }
        let victim = team.iter().position(|device| device.id == holders(&stat)[0]).unwrap();
        // Stopped cleanly only so that its contacts need not time out.
        team[victim].stop();
        team.remove(victim).wipe();
    }
    assert!(team.iter().all(|device| device.cat("/file") == content));
}

#[test]
fn a_device_that_cannot_read_a_file_finds_and_mends_damage_to_it() {
    let site = Site::new();
    let mut team = site.team(["ana", "k1:keeper", "k2:keeper", "k3:keeper"]);
    site.write("file", noise(3, 700_000));
    team[0].json("put file secret --code 2/4 --wait 120s");
    wait_in_sync(&team);
    team[0].stop();
    let keeper = &mut team[1];
    let [fragment] = &fragments(keeper)[..] else { panic!("one fragment each") };
    let sound = fs::read(fragment).unwrap();
    let is_sound = || fs::read(fragment).is_ok_and(|bytes| bytes == sound);
    assert_eq!(keeper.json("verify")["checked"], 1);

    flip_a_bit(fragment);
    let found = keeper.json("verify --repair --wait 120s");
    assert_eq!([&found["damaged"], &found["mended"]], [1, 1]);
    assert!(is_sound());

    fs::remove_file(fragment).unwrap();
    keeper.json("verify --repair --wait 120s");
    assert!(is_sound());

    keeper.flags = vec!["--scrub-every".into(), "2s".into()];
    keeper.restart();
    flip_a_bit(fragment);
    wait_until("the scrub has mended it", is_sound);
    wait_until("the damaged copy is gone", || files_under(&keeper.home.join("damaged")).is_empty());
}

#[test]
fn a_bad_fragment_does_not_spoil_a_read() {
    let site = Site::new();
    let mut team = site.team(["ana", "ben", "cat", "dan"]);
    restart_with(&mut team, "--cache 0");
    let content = noise(4, 700_000);
    site.write("file", &content);
    team[0].json("put file /file --code 2/4 --wait 120s");
    wait_until("custody has ended", || team[0].status().space.custody == 0);
    let mut all: Vec<_> = team.iter().flat_map(fragments).collect();
    all.sort_by_key(|path| path.file_name().unwrap().to_owned());
    all[..2].iter().for_each(flip_a_bit);
    assert!(team.iter().all(|device| device.cat("/file") == content));
}

#[test]
fn what_was_set_aside_is_used_again_once_it_reads_well() {
    for code in ["1/1", "2/2"] {
        let (site, content) = (Site::new(), noise(5, 700_000));
        let mut team = site.team(["ana"]);
        restart_with(&mut team, "--cache 0");
        let [ana] = &team;
        ana.run_with_input(format!("put - /file --code {code}"), &content).exits(0);
        wait_until("custody has ended", || ana.status().space.custody == 0);
        flip_a_bit(&fragments(ana)[0]);
        ana.run("verify");
        flip_a_bit(&files_under(&ana.home.join("damaged"))[0]);
        ana.run("verify");
        assert!(files_under(&ana.home.join("damaged")).is_empty());
        wait_until("all is sound", || ana.run("verify").code == Some(0));
        assert!(ana.cat("/file") == content);
    }
}

#[test]
fn a_holder_hands_over_before_its_battery_runs_out() {
    let site = Site::new();
    let mut team = Vec::from(site.team(["d0", "d1", "d2", "d3", "d4", "d5"]));
    site.write("file", noise(5, 700_000));
    team[0].json("put file /file --code 2/4 --wait 120s");
    let before = team[0].json("stat /file");
    let at = team.iter().rposition(|device| holders(&before).contains(&&*device.id)).unwrap();
    let mut failing = team.remove(at);
    assert_eq!(failing.json("battery 5m")["stated"], true);
    wait_until("another device has signed", || holders(&team[0].json("stat /file")).len() == 5);
    let devices = team[0].json("devices");
    let figures = devices.as_array().unwrap().iter().find(|device| device["device"] == failing.id);
    assert!(figures.unwrap()["battery_s"].as_u64().unwrap() <= 300);

    failing.wipe();
    team[0].json(["devices", "retire", &failing.id, "--no-phrase"]);
    let after = team[0].json("stat /file");
    assert_eq!((&after["state"], &after["tolerates"]), (&before["state"], &before["tolerates"]));
}

#[test]
fn surplus_is_trimmed_when_an_absent_holder_returns() {
    let site = Site::new();
    let mut team = site.team(["d0", "d1", "d2", "d3"]);
    restart_with(&mut team, "--absent-after 2s");
    site.write("file", noise(6, 500_000));
    team[0].json("put file /file --code 2/3 --wait 120s");
    let away = team.iter().rposition(|device| !fragments(device).is_empty()).unwrap();
    let on_disks = |team: &[Device]| team.iter().flat_map(fragments).count();
    team[away].stop();
    wait_until("its fragment is made again", || on_disks(&team) == 4);
    team[away].start();
    wait_until("the surplus is gone", || on_disks(&team) == 3);
    assert_eq!(team[0].wait_for_state("/file", "safe")["tolerates"], 1);
}

#[test]
fn a_holder_with_no_room_is_passed_over() {
    let site = Site::new();
    let mut team = site.team(["d0", "d1", "d2", "d3", "d4"]);
    // The writer last heard of plenty of room on every device.
    team[1..].iter_mut().for_each(Device::stop);
    for name in ["a", "b", "c", "d"] {
        team[0].run_with_input(["put", "-", name, "--code", "2/4"], noise(7, 400_000)).exits(0);
    }
    team[4].flags = vec!["--quota".into(), "100KB".into()];
    team[1..].iter_mut().for_each(Device::start);
    wait_until("all is safe", || team[0].status().files.safe == 4);
    assert!(fragments(&team[4]).is_empty());
}
