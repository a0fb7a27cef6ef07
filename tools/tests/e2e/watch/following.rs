//! A watch keeps to its own folder in the tree, and to the readers that its user chose.

use packmule_agent::api::WatchState;

use super::{idle, wait_for_content, watch_when};
use crate::harness::{Device, Site, wait_in_sync};

#[track_caller]
fn wait_until_refused(device: &Device) {
    watch_when(device, "the watch is paused", |watch| {
        watch.state == WatchState::Paused
            && watch.reason.as_ref().is_some_and(|why| why.contains("more people could read"))
    });
}

#[test]
fn an_open_folder_of_the_same_name_gets_nothing_from_a_private_watch() {
    let site = Site::new();
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
    ana.stop();
    ben.json("mkdir /medical");
    ben.stop();
    ana.start();
    site.write("folder/first", "1");
    ana.json("watch add folder /medical --acl OWNER");
    idle(&ana);
    ben.start();
    wait_in_sync([&ana, &ben]);

    site.write("folder/second", "2");
    let watch = idle(&ana);
    wait_in_sync([&ana, &ben]);
    assert_eq!(ben.ls("-R /medical"), [""; 0]);
    wait_for_content(&ana, &format!("{}/second", watch.path), "2");
    assert_eq!(ana.json(format!("getfacl {}", watch.path))["acl"], "OWNER");
    assert_eq!(watch.acl.as_deref(), Some("OWNER"));
}

#[test]
fn a_watch_follows_its_folder_and_its_own_users_changes_of_access() {
    let site = Site::new();
    let [mut ana, ben] = site.team(["ana", "ben"]);
    site.write("folder/first", "1");
    ben.json("mkdir /team");
    wait_in_sync([&ana, &ben]);
    ana.json("mkdir /team/ana --acl OWNER");
    ana.json("watch add folder /team/ana/notes");
    wait_for_content(&ana, "/team/ana/notes/first", "1");
    wait_in_sync([&ana, &ben]);
    ben.json("mv /team /camp");
    wait_in_sync([&ana, &ben]);
    ana.restart();
    site.write("folder/second", "2");
    wait_for_content(&ana, "/camp/ana/notes/second", "2");
    ana.run("ls /team").exits(1);

    for (change, acl, path) in [
        ("setfacl /camp/ana ben:r", "ben:r", "/camp/ana/notes"),
        ("mv /camp/ana/notes /notes", "WORLD:rw", "/notes"),
    ] {
        ana.json(change);
        let watch = &ana.json("watch list")[0];
        assert_eq!([&watch["acl"], &watch["path"]], [acl, path]);
        site.write("folder/third", change);
        wait_for_content(&ana, &format!("{path}/third"), change);
    }
    ana.json("watch remove /notes");
}

#[test]
fn a_watch_pauses_when_someone_else_moves_or_replaces_its_folder_with_a_more_open_one() {
    let site = Site::new();
    let [mut ana, ben] = site.team(["ana", "ben"]);
    site.write("folder/first", "1");
    ben.json("mkdir /pair --acl ana:rw");
    wait_in_sync([&ana, &ben]);
    ana.json("watch add folder /pair/notes");
    wait_for_content(&ana, "/pair/notes/first", "1");
    wait_in_sync([&ana, &ben]);

    ben.json("mkdir /open");
    ben.json("mv /pair/notes /open/notes");
    wait_in_sync([&ana, &ben]);
    site.write("folder/second", "2");
    wait_until_refused(&ana);
    ana.run("get /open/notes/second -").exits(1);
    ben.json("mv /open/notes /pair/notes");
    wait_for_content(&ana, "/pair/notes/second", "2");
    wait_in_sync([&ana, &ben]);

    // If it heard of the removal alone, it would make its folder again.
    ana.stop();
    ben.json("mkdir /other --acl WORLD:rw");
    ben.json("rm -r /pair/notes");
    ben.json("mv /other /pair/notes");
    ana.start();
    wait_in_sync([&ana, &ben]);
    site.write("folder/third", "3");
    wait_until_refused(&ana);
    ana.run("get /pair/notes/third -").exits(1);
    assert_eq!(ana.json("watch add folder")["acl"], "WORLD:rw");
    wait_for_content(&ana, "/pair/notes/third", "3");
}

#[test]
fn a_watch_skips_what_would_go_into_an_open_folder_that_someone_else_put_in_its_backup() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    site.write("folder/first", "1");
    ana.json("watch add folder /notes --acl ben:rw");
    wait_in_sync([&ana, &ben]);
    ben.json("mkdir /photos --acl WORLD:rw");
    ben.json("mv /photos /notes/photos");
    wait_in_sync([&ana, &ben]);
    site.write("folder/photos/wound.jpg", "private");
    assert_eq!(idle(&ana).skipped.count, 1);
    assert_eq!(ana.ls("/notes/photos"), [""; 0]);
}
