//! What `rm`, `mv`, `undelete` and retention act on.

use crate::harness::{Device, Site, wait_in_sync, wait_until};

/// The rows of the folder `/d`, each with its content.
fn rows(on: &Device) -> Vec<(String, Vec<u8>)> {
    on.ls("/d").into_iter().map(|path| (path.clone(), on.cat(&path))).collect()
}

/// Two users in contact who both wrote `/d/b.txt` apart, and its rows: the plain name comes last.
fn in_conflict(site: &Site, has_common_past: bool) -> ([Device; 2], Vec<(String, Vec<u8>)>) {
    let [ana, mut ben] = site.team(["ana", "ben"]);
    ana.json("mkdir /d");
    if has_common_past {
        ana.put_text("/d/b.txt", "first");
    }
    ana.apart_from(&mut ben, |ana, ben| {
        ana.put_text("/d/b.txt", "from ana");
        ben.put_text("/d/b.txt", "from ben");
    });
    let rows = rows(&ana);
    assert_eq!((rows.len(), rows[1].0.as_str()), (2, "/d/b.txt"));
    ([ana, ben], rows)
}

#[test]
fn purging_one_row_of_a_conflict_leaves_the_other() {
    let site = Site::new();
    let ([ana, _ben], before) = in_conflict(&site, true);
    let purged = ana.run("rm --purge /d/b.txt").exits(0);
    assert_eq!(rows(&ana), [("/d/b.txt".into(), before[0].1.clone())]);
    purged.says("another /d/b.txt");
}

#[test]
fn each_row_of_a_conflict_is_deleted_undeleted_and_moved_alone() {
    let site = Site::new();
    let ([ana, _ben], before) = in_conflict(&site, true);
    let [(_, aside), (_, plain)] = <[_; 2]>::try_from(before).unwrap();
    let deleted = ana.json("rm /d/b.txt");
    assert_eq!(rows(&ana), [("/d/b.txt".into(), aside.clone())]);

    let back = ana.json(["undelete", deleted["path"].as_str().unwrap()]);
    assert_eq!(ana.cat(back["path"].as_str().unwrap()), plain);
    assert_eq!(ana.cat("/d/b.txt"), aside);

    ana.json("mv /d/b.txt /d/c.txt");
    assert_eq!(rows(&ana), [("/d/b.txt".into(), plain), ("/d/c.txt".into(), aside)]);
}

#[test]
fn two_files_of_one_name_are_deleted_one_at_a_time() {
    let site = Site::new();
    let ([ana, _ben], before) = in_conflict(&site, false);
    let deleted = ana.json("rm /d/b.txt");
    assert_eq!(rows(&ana), [("/d/b.txt".into(), before[0].1.clone())]);
    let back = ana.json(["undelete", deleted["path"].as_str().unwrap()]);
    assert_eq!(ana.cat(back["path"].as_str().unwrap()), before[1].1);
    assert_eq!(ana.cat("/d/b.txt"), before[0].1);
}

#[test]
fn an_undeleted_file_does_not_take_the_name_of_a_live_one() {
    let site = Site::new();
    let ana = site.founder("ana");
    ana.put_text("/d/river.jpg", "old");
    ana.json("rm /d/river.jpg");
    ana.put_text("/d/other.jpg", "live");
    ana.json("mv /d/other.jpg /d/river.jpg");
    let deleted = ana.ls("--deleted /d").remove(0);
    ana.json(["undelete", &deleted]);
    assert_eq!(rows(&ana), [(deleted, "old".into()), ("/d/river.jpg".into(), "live".into())]);
}

#[test]
fn a_purge_spares_a_file_that_was_moved_out_meanwhile_and_says_so() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    ana.put_text("/old/keep.txt", "wanted");
    ana.put_text("/old/junk.txt", "junk");
    ana.json("mkdir /archive");
    ana.apart_from(&mut ben, |ana, ben| {
        ben.json("mv /old/keep.txt /archive");
        ana.json("rm -r --purge /old");
    });
    assert_eq!(ana.ls("/archive"), ["/archive/keep.txt"]);
    assert_eq!(ben.cat("/archive/keep.txt"), b"wanted");
    ana.run("ls --deleted /old").exits(1);
    let status = ana.run("status").exits(0).text();
    assert!(status.contains("/archive/keep.txt: you deleted it, but ben"), "{status}");
}

#[test]
fn a_move_does_not_shorten_a_files_retention() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ana.put_text("/records/f", "for ever");
    ana.json("retention /records forever");
    ben.json("mkdir /bin");
    ben.json("retention /bin 0");
    wait_in_sync([&ana, &ben]);
    ben.json("mv /records/f /bin");
    ben.json("rm /bin/f");
    wait_in_sync([&ana, &ben]);

    // Once a later file has expired, retention has been through the folder.
    ana.put_text("/bin/later", "junk");
    ana.json("rm /bin/later");
    wait_until("the later file expires", || {
        !ana.ls("--deleted /bin").contains(&"/bin/later".into())
    });
    ana.json("undelete /bin/f");
    assert_eq!(ana.cat("/bin/f"), b"for ever");
}

#[test]
fn a_folder_with_anothers_private_files_is_not_empty() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ben.json("mkdir /team/ben --acl OWNER");
    ben.put_text("/team/ben/diary", "private");
    wait_in_sync([&ana, &ben]);
    assert!(ana.ls("/team").is_empty());
    ana.run("rm /team").exits(1).says("that you cannot see");

    ana.json("rm -r /team");
    ana.run("undelete /team").exits(4).says("1 private item");
    wait_in_sync([&ana, &ben]);
    ben.json("undelete /team");
    assert_eq!(ben.cat("/team/ben/diary"), b"private");
}
