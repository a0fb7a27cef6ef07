//! The ways in which programs save a file, played through WebDAV.

use super::http::Server;
use crate::harness::{Device, Site, wait_in_sync};

/// Sends steps such as `PUT a; MOVE a b` for the folder `/team`. A `PUT` writes `content`.
#[track_caller]
fn play(server: &Server, steps: &str, content: &str) {
    for step in steps.split("; ") {
        let words: Vec<_> = step.split(' ').collect();
        let to = words.get(2).map(|name| format!("/dav/team/{name}"));
        let headers: Vec<_> = to.iter().map(|to| ("destination", &to[..])).collect();
        let body = if words[0] == "PUT" { content } else { "" };
        let line = format!("{} /dav/team/{}", words[0], words[1]);
        let reply = server.send(&line, &headers, body.as_bytes());
        assert!((200..300).contains(&reply.status), "{step}: {}", reply.text());
    }
}

fn versions(device: &Device, name: &str) -> usize {
    device.json(format!("versions /team/{name}")).as_array().unwrap().len()
}

fn acl(device: &Device, name: &str) -> String {
    device.json(format!("getfacl /team/{name}"))["acl"].as_str().unwrap().into()
}

const SAVES: [&str; 11] = [
    "PUT ~WRD1.tmp; MOVE plan ~WRL2.tmp; MOVE ~WRD1.tmp plan; DELETE ~WRL2.tmp",
    "PUT .plan.swp; MOVE plan plan~; PUT plan; DELETE plan~; DELETE .plan.swp",
    "MOVE plan plan~; PUT plan",
    "MOVE plan plan~; PUT plan",
    "COPY plan plan.bak; PUT plan",
    "DELETE plan; PUT plan",
    "PUT 4F2A91C0; DELETE plan; MOVE 4F2A91C0 plan",
    "DELETE plan; PUT a.tmp; COPY a.tmp plan; DELETE a.tmp",
    "MKCOL plan.sb-1; PUT plan.sb-1/plan; MOVE plan.sb-1/plan plan; DELETE plan.sb-1",
    "MOVE plan earlier; PUT plan; DELETE earlier",
    "PUT b.tmp; MOVE plan earlier; MOVE b.tmp plan; DELETE earlier",
];

#[test]
fn every_way_to_save_keeps_the_access_the_share_and_the_history() {
    let site = Site::new();
    let [ana, ben, cy] = site.team(["ana", "ben", "cy"]);
    ana.run_with_input("put - /team/plan --acl OWNER", "first").exits(0);
    ana.json("share /team/plan --to cy");
    let (server, shared) = (Server::of(&ana), acl(&ana, "plan"));
    for (done, steps) in SAVES.into_iter().enumerate() {
        let content = format!("secret {done}");
        play(&server, steps, &content);
        assert_eq!(
            (acl(&ana, "plan"), versions(&ana, "plan")),
            (shared.clone(), done + 2),
            "{steps}"
        );
        wait_in_sync([&ana, &ben, &cy]);
        assert_eq!(cy.cat("/team/plan"), content.as_bytes(), "{steps}");
        assert_eq!(ben.ls("/team --deleted"), [""; 0], "{steps}");
    }
    assert_eq!(ana.cat("/team/plan~"), b"secret 2");

    // Nothing shows what this one is until it is renamed.
    play(&server, "PUT draft; MOVE draft plan", "secret");
    wait_in_sync([&ana, &ben]);
    assert_eq!(ben.ls("/team --deleted"), [""; 0]);
}

#[test]
fn saving_a_private_file_leaves_an_open_one_of_the_same_name_alone() {
    let site = Site::new();
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
    ana.json("mkdir /team");
    wait_in_sync([&ana, &ben]);
    ben.stop();
    ana.run_with_input("put - /team/plan --acl OWNER", "first").exits(0);
    ana.stop();
    ben.start();
    ben.run_with_input("put - /team/plan", "open").exits(0);
    ana.visit([&ben]);
    wait_in_sync([&ana, &ben]);
    let (server, rows) = (Server::of(&ana), ana.ls("/team"));
    play(&server, "MOVE plan plan~; PUT plan; DELETE plan~", "secret");
    assert_eq!((ana.ls("/team"), acl(&ana, "plan")), (rows, "OWNER".into()));
    assert_eq!(versions(&ana, "plan"), 2);
    wait_in_sync([&ana, &ben]);
    assert_eq!(ben.cat(&ben.ls("/team")[0]), b"open");
}

#[test]
fn the_files_beside_a_private_one_stay_the_teams() {
    let site = Site::new();
    let ana = site.founder("ana");
    ana.run_with_input("put - /team/private --acl OWNER", "secret").exits(0);
    ana.run_with_input("put - /team/plan", "first").exits(0);
    let server = Server::of(&ana);
    for (done, steps) in SAVES.into_iter().enumerate() {
        play(&server, steps, &format!("open {done}"));
        assert_eq!(versions(&ana, "plan"), done + 2, "{steps}");
    }
    play(&server, "PUT new; PUT c.tmp; MOVE c.tmp renamed", "open");
    for name in ["plan", "plan~", "plan.bak", "new", "renamed"] {
        assert_eq!(acl(&ana, name), "WORLD:rw", "{name}");
    }

    // A rename that is meant takes the history along, and copies of a private file stay private.
    play(&server, "MOVE plan plan-2025; PUT plan; COPY private copy", "next");
    assert_eq!(versions(&ana, "plan-2025"), SAVES.len() + 1);
    play(&server, "MOVE private swap.tmp; MOVE new private; MOVE swap.tmp new", "");
    assert_eq!(ana.cat("/team/new"), b"secret");
    assert_eq!([acl(&ana, "copy"), acl(&ana, "new")], ["OWNER"; 2]);
}

#[test]
fn a_save_is_refused_when_another_user_has_renamed_the_private_file_meanwhile() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ana.run_with_input("put - /team/plan --acl ben:rw", "first").exits(0);
    wait_in_sync([&ana, &ben]);
    ben.json("mv /team/plan /team/earlier");
    wait_in_sync([&ana, &ben]);
    let server = Server::of(&ana);
    play(&server, "PUT a.tmp", "secret");
    let save = || server.send("MOVE /dav/team/a.tmp", &[("destination", "/dav/team/plan")], b"");
    assert_eq!(save().status, 403);

    ben.put_text("/team/plan", "open");
    wait_in_sync([&ana, &ben]);
    assert_eq!(save().status, 403);
    ana.run("mv --force /team/a.tmp /team/plan").exits(4).says("is now /team/earlier");
    assert_eq!((acl(&ana, "a.tmp"), versions(&ana, "plan")), ("OWNER".into(), 1));
}

#[test]
fn a_save_of_what_was_read_before_someone_elses_edit_makes_a_conflict() {
    let site = Site::new();
    let ana = site.founder("ana");
    let server = Server::of(&ana);
    for steps in [SAVES[0], SAVES[1], SAVES[5], "PUT plan", "PUT a.tmp; MOVE a.tmp plan"] {
        ana.put_text("/team/plan", "first");
        server.get("/dav/team/plan");
        play(&server, steps, "second");
        assert_eq!(ana.ls("/team"), ["/team/plan"], "{steps}");
        ana.put_text("/team/plan", "theirs");
        play(&server, steps, "mine");
        let texts = Vec::from_iter(ana.ls("/team").iter().map(|path| ana.cat(path)));
        assert_eq!(texts, [&b"mine"[..], b"theirs"], "{steps}");
    }
}
