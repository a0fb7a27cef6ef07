//! Access after moves, shares and changes made apart.

use serde_json::json;

use crate::harness::{Site, wait_in_sync};

#[test]
fn a_rename_on_another_device_does_not_undo_a_move_to_the_private_folder() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    let mut tablet = site.device("tablet");
    tablet.recover(&ana.phrase);
    tablet.peers = vec![ana.address];
    tablet.start();
    ana.put_text("/team/f", "open");
    wait_in_sync([&ana, &ben, &tablet]);
    ben.stop();
    ana.apart_from(&mut tablet, |ana, tablet| {
        ana.json("mv /team/f f");
        ana.put_text("f", "secret");
        // The rename is to be the later of the two.
        (0..12).for_each(|nth| _ = tablet.json(format!("mkdir padding{nth}")));
        tablet.json("mv /team/f /team/g");
    });
    ben.start();
    wait_in_sync([&ana, &ben, &tablet]);
    assert!(ben.ls("/team").is_empty());
    assert_eq!(tablet.cat("f"), b"secret");
}

#[test]
fn taking_access_from_a_folder_takes_it_from_a_file_that_is_shared_with_another() {
    let site = Site::new();
    let [ana, ben, cy] = site.team(["ana", "ben", "cy"]);
    ana.put_text("survey/f", "1");
    ana.json("share survey --to ben --write");
    ana.json("share survey/f --to cy");
    let rights = ana.json("getfacl survey/f")["rights"].clone();

    let access = ana.json("setfacl survey OWNER");
    ana.put_text("survey/f", "2");
    wait_in_sync([&ana, &ben, &cy]);
    assert!(ben.ls("/shared").is_empty());
    assert_eq!(cy.cat("/shared/ana/f"), b"2");
    assert_eq!(access["opened_within"], json!(["/home/ana/survey/f"]));
    let expected = json!([
        {"who": "cy", "write": false, "from": "/home/ana/survey/f", "shared": true},
        {"who": "ben", "write": true, "from": "/home/ana/survey", "shared": true},
    ]);
    assert_eq!(rights, expected);

    ana.json("mv survey/f moved");
    ana.put_text("moved", "3");
    wait_in_sync([&ana, &ben, &cy]);
    assert_eq!(cy.cat("/shared/ana/moved"), b"3");
    assert_eq!(ana.json("setfacl moved INHERIT")["acl"], "OWNER");
}

#[test]
fn a_private_path_is_not_made_anew_for_all_after_its_parent_was_renamed() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ben.json("mkdir /team");
    wait_in_sync([&ana, &ben]);
    ana.json("mkdir /team/a --acl OWNER");
    wait_in_sync([&ana, &ben]);
    ben.json("mv /team /crew");
    wait_in_sync([&ana, &ben]);

    site.write("team/a/f", "secret");
    ana.put_text("draft", "secret");
    ana.run("put team/a/f /team/a/f").exits(4).says("is now /crew/a");
    ana.run("mkdir /team/a").exits(4);
    ana.put_text("/team/open", "for all");
    ana.run("mv draft /team/a").exits(4);
    assert_ne!(ana.run("put team /team").says("is now /crew/a").code, Some(0));
    assert_eq!(ana.ls("-R /team"), ["/team/open"]);

    ana.json("mkdir /team/a --acl INHERIT");
    ana.put_text("/team/a/f", "for all");
}

#[test]
fn an_older_open_folder_does_not_take_the_name_of_a_private_one() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    // To the team this looks the same as a later folder from a device with a slow clock.
    ana.apart_from(&mut ben, |ana, ben| {
        ben.json("mkdir /medical");
        ana.json("mkdir /medical --acl OWNER");
    });
    ana.put_text("/medical/f", "secret");
    assert_eq!(ana.json("getfacl /medical/f")["acl"], "OWNER");
    wait_in_sync([&ana, &ben]);
    assert!(ben.ls("/medical").is_empty());
}

#[test]
fn share_and_mv_say_when_history_goes_along() {
    let site = Site::new();
    let [ana, _ben] = site.team(["ana", "ben"]);
    for (path, text) in [("d/f", "1"), ("d/f", "2"), ("d/gone", "x"), ("g", "1"), ("g", "2")] {
        ana.put_text(path, text);
    }
    ana.json("rm d/gone");
    ana.run("share d --to ben").exits(0).says("1 earlier version and 1 deleted item");
    assert_eq!(ana.run("mv g h").exits(0).stderr, "");
    ana.run("mv h /").exits(0).says("1 earlier version");
}
