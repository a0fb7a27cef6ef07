//! `find`, `du` and `archive`.

use std::{fs, os::unix::fs::symlink, path::Path, process::Command};

use crate::harness::{Device, Site, files_under, noise, wait_in_sync, wait_until};

fn found(device: &Device, arguments: &str) -> Vec<String> {
    let found = device.json(format!("find {arguments}"));
    found.as_array().unwrap().iter().map(|it| it["path"].as_str().unwrap().into()).collect()
}

/// Checks the bag as someone with no Packmule would, and gives its table.
fn check(bag: &Path) -> String {
    for manifest in ["manifest-sha256.txt", "tagmanifest-sha256.txt"] {
        let mut command = Command::new("sha256sum");
        assert!(
            command.args(["--quiet", "-c", manifest]).current_dir(bag).status().unwrap().success()
        );
    }
    let listed = fs::read_to_string(bag.join("manifest-sha256.txt")).unwrap().lines().count();
    assert_eq!(listed, files_under(&bag.join("data")).len());
    fs::read_to_string(bag.join("contents.csv")).unwrap()
}

#[test]
fn find_goes_by_name_size_author_and_state_and_shows_nothing_private() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    ana.put_text("/maps/Ri\u{301}o.PDF", "a large map");
    ana.put_text("/maps/old.pdf", "old");
    ana.json("rm /maps/old.pdf");
    ben.put_text("secret.pdf", "mine");
    wait_in_sync([&ana, &ben]);
    ben.put_text("/maps/b.pdf", "b");
    ana.wait_for_state("/maps/b.pdf", "safe");
    ana.wait_for_state("/maps", "safe");
    ben.stop();
    ana.put_text("new.pdf", "new");

    assert_eq!(found(&ana, "río.*"), ["/maps/Ri\u{301}o.PDF"]);
    assert_eq!(found(&ana, "*.pdf").len(), 3);
    assert_eq!(found(&ana, "*.pdf /maps --min-size 5"), ["/maps/Ri\u{301}o.PDF"]);
    assert_eq!(found(&ana, "* --author ben"), ["/maps/b.pdf"]);
    assert_eq!(found(&ana, "* --state local-only"), ["/home/ana/new.pdf"]);
    assert_eq!(found(&ana, "* --state safe").len(), 2);
    assert_eq!(found(&ana, "* --state deleted"), ["/maps/old.pdf"]);
    assert!(found(&ana, "* --before 2001-01-01").is_empty());
    assert_eq!(found(&ana, "MAPS/b.* --since 2001-01-01"), ["/maps/b.pdf"]);
    ana.run("find [a").exits(2);
}

#[test]
fn du_tells_current_files_from_history_and_only_an_admin_gets_each_users_total() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    for (device, path, seed) in
        [(&ana, "/t/a/x", 1), (&ana, "/t/a/x", 2), (&ana, "/t/y", 3), (&ben, "p", 4)]
    {
        site.write("file", noise(seed, 100_000));
        device.json(format!("put file {path} --code 1/2 --wait 2m"));
    }
    wait_in_sync([&ana, &ben]);
    let usage = ana.json("du /t");
    let near =
        |field: &serde_json::Value, bytes: u64| field.as_u64().unwrap().abs_diff(bytes) < 2000;
    assert_eq!([&usage["current"], &usage["history"]], [200_000, 100_000]);
    assert!(near(&usage["stored"], 600_000) && near(&usage["stored_history"], 200_000), "{usage}");
    assert_eq!(usage["entries"][0]["path"], "/t/a");
    assert!(near(&usage["entries"][1]["stored"], 200_000));

    let all = ana.json("du");
    assert_eq!((&all["current"], &all["users"][1]["name"]), (&200_000.into(), &"ben".into()));
    assert!(near(&all["users"][1]["stored"], 200_000));
    assert!(ben.json("du")["users"].as_array().unwrap().is_empty());
}

#[test]
fn an_archive_says_what_it_lacks_resumes_and_can_be_checked_without_packmule() {
    let site = Site::new();
    let [ana, mut ben, mut cy] = site.team(["ana", "ben", "cy"]);
    site.write("t/notes.txt", "first");
    site.write("t/two\nlines.txt", "awkward");
    site.write("t/gone", "deleted");
    symlink("=cmd", site.path("t/link")).unwrap();
    ana.json("put t /t");
    ana.json("rm /t/gone");
    ana.put_text("/t/notes.txt", "second");
    wait_in_sync([&ana, &ben]);
    site.write("far", noise(1, 300_000));
    ben.json("put far /t/far --code 2/3 --wait 2m");
    ben.json("put far /t/private --acl OWNER");
    wait_in_sync([&ana, &ben, &cy]);
    [&mut ben, &mut cy].into_iter().for_each(Device::stop);
    wait_until("ana is alone", || ana.status().peers.iter().all(|peer| !peer.in_reach));

    let first = ana.run("archive /t bag --history --wait 1s --json").exits(3);
    let first = first.says("/t/far, stored by ben").says("1 private item of ben").json();
    assert_eq!((&first["files"], &first["unreadable"][0]["path"]), (&4.into(), &"/t/far".into()));
    let table = check(&site.path("bag"));
    assert!(table.contains("NOT ARCHIVED") && table.contains("\"'=cmd\""), "{table}");

    ben.start();
    assert_eq!(ana.json("archive /t bag --history --wait 2m")["files"], 5);
    assert!(!check(&site.path("bag")).contains("NOT ARCHIVED"));
    assert_eq!(
        (site.read("bag/data/far"), site.read("bag/data/notes.txt")),
        (site.read("far"), b"second".into())
    );
    let history = files_under(&site.path("bag/data/packmule-history"));
    let mut history = Vec::from_iter(history.iter().map(|file| fs::read_to_string(file).unwrap()));
    history.sort();
    assert_eq!(history, ["deleted", "first"]);

    // A finished archive is never written over, and neither is any other folder.
    ana.put_text("/t/notes.txt", "third");
    ana.run("archive /t bag").exits(1).says("finished archive");
    ana.run("archive /t t").exits(1).says("name a new folder");
    check(&site.path("bag"));
}
