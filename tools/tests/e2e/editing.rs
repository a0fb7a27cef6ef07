//! Several people's writes to one file, and finding out afterwards who did what.

use std::{
    fs::{self, File},
    time::{Duration, SystemTime},
};

use serde_json::Value;

use crate::{
    harness::{Device, Site, wait_in_sync, wait_until},
    watch::wait_for_content,
};

/// The contents of the files in `/d`, sorted.
fn sides(on: &Device) -> Vec<String> {
    let texts = on.ls("/d").into_iter().map(|path| String::from_utf8(on.cat(&path)).unwrap());
    let mut texts: Vec<_> = texts.collect();
    texts.sort();
    texts
}

fn age(site: &Site, path: &str) {
    let file = File::options().write(true).open(site.path(path)).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(3600)).unwrap();
}

#[test]
fn a_watch_of_a_stale_copy_or_of_another_card_makes_a_conflict() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    site.write("card/f", "first");
    ben.json("watch add card /d");
    wait_for_content(&ana, "/d/f", "first");
    ana.put_text("/d/f", "from ana");
    wait_in_sync([&ana, &ben]);
    site.write("card/f", "from ben");
    wait_for_content(&ben, "/d/f", "from ben");
    assert_eq!(sides(&ben), ["from ana", "from ben"]);
    site.write("card/f", "from ben again");
    wait_for_content(&ben, "/d/f", "from ben again");
    assert_eq!(sides(&ben), ["from ana", "from ben again"]);

    ben.json("watch remove card");
    site.write("other/f", "another card");
    ben.json("watch add other /d");
    wait_until("the other card is stored", || ana.ls("/d").len() == 3);
    assert_eq!(sides(&ana), ["another card", "from ana", "from ben again"]);
}

#[test]
fn put_names_the_newer_version_that_it_replaces_and_update_leaves_it() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    site.write("d/f", "first");
    age(&site, "d/f");
    ana.json("put d /d");
    wait_in_sync([&ana, &ben]);
    ben.put_text("/d/f", "from ben");
    wait_in_sync([&ana, &ben]);
    assert_eq!(ana.json("put --update d /d")["newer"], 1);
    assert_eq!(sides(&ana), ["from ben"]);
    ana.run("put d /d").exits(0).says("/d/f had a newer version by ben");
    assert_eq!(sides(&ana), ["first"]);
}

#[test]
fn a_conflict_outlasts_an_untouched_copy_and_put_says_when_it_resolves_it() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    ana.put_text("/d/f", "first");
    ana.apart_from(&mut ben, |ana, ben| {
        ana.put_text("/d/f", "from ana");
        ben.put_text("/d/f", "from ben");
    });
    ana.json("get /d d --wait 1m");
    fs::remove_file(site.path("d/f")).unwrap();
    ana.json("put d /d");
    assert_eq!(sides(&ana), ["from ana", "from ben"]);
    ana.run_with_input("put - /d/f", "merged").exits(0).says("conflict at /d/f is resolved");
    assert_eq!(sides(&ana), ["merged"]);
}

#[test]
fn log_and_diff_tell_the_time_to_which_get_then_takes_a_folder_back() {
    let site = Site::new();
    let ana = site.founder("ana");
    ["/d/day/a", "/d/b", "/d/c", "/other"].into_iter().for_each(|path| ana.put_text(path, "first"));
    let then = ana.json("log")[0]["time"].as_str().unwrap().to_owned();
    ana.json("mv /d/day /d/night");
    ana.put_text("/d/b", "second");
    ana.json("mv /d/c /c");
    ana.json("rm /d/night/a");
    let rows = |changes: Value| {
        let row = |it: &Value| format!("{} {} {}", it["change"], it["path"], it["from"]);
        let rows = changes.as_array().unwrap().iter().map(row);
        Vec::from_iter(rows.map(|row| row.replace('"', "").replace(" null", "")))
    };
    let log = ana.json(["log", "/d", "--since", &then]);
    assert_eq!(log[0]["user_name"], "ana");
    let moves = ["moved /c /d/c", "moved /d/night /d/day"];
    assert_eq!(rows(log), ["deleted /d/night/a", moves[0], "modified /d/b", moves[1]]);
    assert_eq!(rows(ana.json("log /d/night/a")), ["deleted /d/night/a", "added /d/day/a"]);
    assert_eq!(
        rows(ana.json(["diff", "/d", "--at", &then])),
        ["modified /d/b", "deleted /d/c", "deleted /d/day", "deleted /d/day/a", "added /d/night"]
    );

    ana.json("get /d d");
    site.write("d/b", "edited here");
    assert_eq!(ana.json("get /d d --update")["newer"], 1);
    age(&site, "d/b");
    ana.json("get /d d --update");
    assert_eq!(site.read("d/b"), b"second");
    ana.run(["get", "/d", "d", "--at", &then, "--delete"]).exits(1).says("differs");
    assert_eq!(ana.json(["get", "/d", "d", "--at", &then, "--force", "--delete"])["deleted"], 1);
    assert!(site.read("d/day/a") == b"first" && !site.path("d/night").exists());
    ana.run("get /d . --force --delete").exits(2).says("home folder");
    assert!(site.path("d/b").exists());
}
