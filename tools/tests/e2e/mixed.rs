//! Teams in which some devices run the last release. `.ci/build-release` builds that, and
//! `PACKMULE_RELEASED` names the result.

mod levels;

use std::{fs, path::PathBuf, slice};

use crate::harness::{
    Device, Site, assert_same_tree, disk_usage, files_under, noise, split, todays_binary,
    wait_in_sync, wait_until,
};

fn released_binary() -> PathBuf {
    std::env::var_os("PACKMULE_RELEASED").expect("PACKMULE_RELEASED names the release").into()
}

/// As [`Site::team`]. The devices whose names start with `old` run the release.
fn team<const N: usize>(site: &Site, names: [&str; N]) -> [Device; N] {
    site.team_with(names, |device| {
        if device.name.starts_with("old") {
            device.binary = released_binary();
        }
    })
}

/// Restarts `device` on today's build, in the same home.
fn upgrade(device: &mut Device) {
    device.stop();
    device.binary = todays_binary();
    device.start();
}

fn stored(device: &Device) -> u64 {
    let shelves = ["fragments", "custody", "cache", "spool"];
    shelves.iter().map(|shelf| disk_usage(&device.home.join(shelf))).sum()
}

#[track_caller]
fn wait_for_parcel(to: &Device, from: &Device, name: &str, content: &[u8]) {
    let parcel = to.home.join("inbox").join(&from.name).join(name);
    wait_until("the parcel is there", || fs::read(&parcel).is_ok_and(|it| it == content));
}

/// `from` stores, edits, shares and sends, and `to` reads all of it.
fn exchange(site: &Site, from: &Device, to: &Device) {
    let name = &from.name;
    let tree = site.sample_tree(&format!("{name}-tree"));
    from.json(format!("put {name}-tree /{name} --code 1/2 --wait 120s"));
    to.wait_for_state(&format!("/{name}"), "safe");
    to.json(format!("get /{name} {name}-copy --wait 120s"));
    assert_same_tree(tree, site.path(format!("{name}-copy")));

    // A version by one release that reuses the chunks of the other's.
    let (path, mut photo) = (format!("/{name}/photo.raw"), noise(1, 700_000));
    photo.extend(b"retouched");
    to.run_with_input(["put", "-", &path, "--wait", "120s"], &photo).exits(0);
    wait_in_sync([from, to]);
    assert!(from.cat(&path) == photo);

    from.run_with_input("put - memo", name).exits(0);
    wait_in_sync([from, to]);
    to.run(format!("get /home/{name}/memo -")).exits(4);
    from.json(["share", "memo", "--to", &to.name]);
    wait_in_sync([from, to]);
    assert_eq!(to.cat(&format!("/shared/{name}/memo")), name.as_bytes());

    let letter = noise(2, 300_000);
    from.run_with_input(format!("send - --name letter --to {} --wait 120s", to.name), &letter)
        .exits(0);
    wait_for_parcel(to, from, "letter", &letter);
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn files_shares_and_parcels_cross_both_ways_whoever_founded_the_team() {
    for names in [["old", "new"], ["new", "old"]] {
        let site = Site::new();
        let [first, second] = team(&site, names);
        let new = if first.name == "new" { &first } else { &second };
        assert_eq!(new.status().peers[0].protocol, Some(1));
        exchange(&site, &first, &second);
        exchange(&site, &second, &first);
    }
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn each_release_repairs_what_the_other_wrote() {
    for names in [["old", "new1", "new2", "new3"], ["new", "old1", "old2", "old3"]] {
        let site = Site::new();
        let [mut writer, mut first, mut second, mut spare] = team(&site, names);
        spare.stop();
        let content = noise(3, 900_000);
        writer.run_with_input("put - /file --code 2/3 --wait 120s", &content).exits(0);
        first.wait_for_state("/file", "safe");
        second.wait_for_state("/file", "safe");
        assert_eq!(files_under(&spare.home.join("fragments")), [] as [PathBuf; 0]);
        writer.stop();
        writer.wipe();
        for device in [&mut first, &mut second, &mut spare] {
            device.flags = ["--absent-after", "2s", "--cache", "0"].map(Into::into).into();
            device.restart();
        }
        wait_until("the spare device holds the lost fragment", || {
            let stat = first.json("stat /file");
            stat["state"] == "safe" && stat["holders"].to_string().contains(&spare.id)
        });
        first.stop();
        assert!(spare.cat("/file") == content);
    }
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn a_stick_carries_files_parcels_and_receipts_both_ways() {
    let site = Site::new();
    let [mut old, mut new] = team(&site, ["old", "new"]);
    split([slice::from_mut(&mut old), slice::from_mut(&mut new)]);
    for (seed, from, to) in [(4, &old, &new), (5, &new, &old)] {
        let (path, content) = (format!("/{}", from.name), noise(seed, 600_000));
        from.run_with_input(["put", "-", &path, "--code", "1/2"], &content).exits(0);
        from.run_with_input(["send", "-", "--name", "map", "--to", &to.name], "a map").exits(0);
        from.json("bundles export stick");
        to.json("bundles import stick");
        assert!(to.cat(&path) == content);
        wait_for_parcel(to, from, "map", b"a map");
        to.json("bundles export stick");
        from.json("bundles import stick");
        from.wait_for_state(&path, "safe");
        assert_eq!(from.json("sent")[0]["state"], "delivered");
    }
}

/// Every field of `old` is in `new`, with a value of the same type.
#[track_caller]
fn assert_keeps_fields(old: &serde_json::Value, new: &serde_json::Value, at: &str) {
    use serde_json::Value::{Array, Object};
    match (old, new) {
        (Object(old), Object(new)) => old.iter().for_each(|(name, value)| {
            let kept = new.get(name).unwrap_or_else(|| panic!("{at} has lost {name}"));
            assert_keeps_fields(value, kept, &format!("{at}.{name}"));
        }),
        (Array(old), Array(new)) => {
            old.iter().zip(new).for_each(|(old, new)| assert_keeps_fields(old, new, at));
        }
        _ if old.is_null() => {}
        _ => assert_eq!(std::mem::discriminant(old), std::mem::discriminant(new), "{at}"),
    }
}

/// The commands that only show something.
const QUERIES: [&str; 16] = [
    "status",
    "ls -R /tree",
    "ls --deleted /",
    "stat /tree",
    "versions /notes",
    "getfacl /tree",
    "retention /tree",
    "members",
    "devices",
    "plan 1MB",
    "sent",
    "inbox",
    "bundles",
    "pin",
    "watch",
    "battery",
];

/// Types the commands at `device`, whose agent is of another release than its command line.
fn use_command_line(site: &Site, device: &Device, other: &Device) {
    let tree = site.sample_tree("tree");
    device.json("put tree /tree --acl WORLD:r --code 1/2 --wait 120s");
    device.json("get /tree copy");
    assert_same_tree(tree, site.path("copy"));
    for text in ["day 1", "day 2"] {
        device.run_with_input("put - /draft", text).exits(0);
    }
    site.write("gauge/readings", "12 mm");
    for line in [
        "mv /draft /notes",
        "rm /notes",
        "undelete /notes",
        "mkdir /folder",
        "rm -r /folder",
        "setfacl /notes OWNER",
        "retention /tree 30d",
        "pin /tree",
        "watch add gauge /gauge",
        "battery 9h",
        "invite",
        "verify",
        "bundles export stick",
        &format!("share /notes --to {}", other.name),
        &format!("send gauge --to {} --wait 120s", other.name),
    ] {
        device.json(line);
    }
    assert_eq!(device.cat("/notes"), b"day 2");
    assert_eq!(device.json("versions /notes").as_array().unwrap().len(), 2);
    device.run("get /nothing -").exits(1).says("does not exist");
    device.wait_for_state("/gauge/readings", "safe");
    for line in QUERIES {
        device.json(line);
        device.run(line).exits(0);
    }
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn the_old_command_line_drives_the_new_agent() {
    let site = Site::new();
    let [mut new, other] = team(&site, ["new", "other"]);
    new.binary = released_binary();
    use_command_line(&site, &new, &other);
    for line in QUERIES {
        new.binary = released_binary();
        let released = new.json(line);
        new.binary = todays_binary();
        assert_keeps_fields(&released, &new.json(line), line);
    }
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn the_new_command_line_drives_the_old_agent() {
    let site = Site::new();
    let [mut old, other] = team(&site, ["old", "other"]);
    old.binary = todays_binary();
    use_command_line(&site, &old, &other);
    old.run("upgrade").exits(1).says("restart the agent");
    assert!(old.status().format.is_none());
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn a_home_is_upgraded_in_place_with_work_under_way() {
    let site = Site::new();
    let [mut ana, mut ben] = team(&site, ["old-ana", "old-ben"]);
    let (tree, late) = (site.sample_tree("tree"), noise(6, 500_000));
    ana.json("put tree tree --code 1/2 --wait 120s");
    site.write("gauge/readings", "12 mm");
    ana.json("watch add gauge /gauge");
    ana.wait_for_state("/gauge/readings", "safe");
    ben.stop();
    ana.run_with_input("put - /late --code 1/2", &late).exits(0);
    ana.run_with_input("send - --name map --to old-ben", "a map").exits(0);
    ana.kill();

    upgrade(&mut ana);
    ana.json("get tree copy");
    assert_same_tree(tree, site.path("copy"));
    assert_eq!(ana.json("verify")["damaged"], 0);
    site.write("gauge/readings", "15 mm");
    crate::watch::wait_for_content(&ana, "/gauge/readings", "15 mm");
    ben.start();
    wait_for_parcel(&ben, &ana, "map", b"a map");
    ben.wait_for_state("/late", "safe");

    upgrade(&mut ben);
    ana.stop();
    assert!(ben.cat("/late") == late);
    assert_eq!(ben.json("verify")["damaged"], 0);
}

#[test]
#[ignore = "needs the last release in PACKMULE_RELEASED"]
fn a_holder_on_the_release_gives_no_proof_and_checks_its_own_disk_instead() {
    use crate::holders::{check_of, fragments, spread};
    let site = Site::new();
    let team = team(&site, ["old", "new", "new2", "new3"]);
    spread(&team);
    let [old, new, new2, _] = &team;
    let heads = new.status().log.heads;
    let report = new.run("verify --holders --json").exits(3).json();
    assert_eq!(check_of(&report, "old")["why"], "older_release");
    assert_eq!(new.status().log.heads, heads);

    [old, new2].into_iter().flat_map(fragments).for_each(|file| fs::remove_file(file).unwrap());
    new.run("verify --holders").exits(1).says("on new2");
    wait_until("both have it again", || [old, new2].iter().all(|it| fragments(it).len() == 1));
    old.wait_for_state("/file", "safe");
    assert!(old.status().newer_devices.is_empty() && !old.log().contains("is over"));
}
