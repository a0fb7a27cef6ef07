//! The web server and its guard, and below it WebDAV, the mount and the page.

mod dav;
mod http;
mod logins;
#[cfg(target_os = "linux")]
mod mount;
mod objects;
mod outside;
mod proxy;
mod saving;

use std::{fs, net::TcpListener, os::unix::fs::PermissionsExt};

use serde_json::json;

use self::http::Server;
use crate::harness::Site;

#[test]
fn every_route_asks_for_the_password() {
    let site = Site::new();
    let ana = site.founder("ana");
    let mut server = Server::of(&ana);
    assert!(server.address.starts_with("127.0.0.1:"), "{}", server.address);
    assert_eq!(server.send("PUT /dav/secret", &[], b"hidden").status, 201);
    let routes = [
        "GET /",
        "GET /main.js",
        "GET /metrics",
        "POST /api",
        "GET /dav/secret",
        "PROPFIND /dav/",
        "OPTIONS /dav/",
        "DELETE /dav/secret",
        "GET /none",
    ];
    let right = server.password.clone();
    for password in
        [None, Some(String::new()), Some("guess".into()), right.clone().map(|it| it + "x")]
    {
        server.password = password;
        for route in routes {
            let reply = server.send(route, &[], b"");
            assert_eq!(reply.status, 401, "{route}");
            assert!(reply.header("www-authenticate").starts_with("Basic "));
        }
    }
    server.password = right;
    assert_eq!(server.get("/dav/secret").body, b"hidden");
    let mode = fs::metadata(ana.home.join("web/server.json")).unwrap().permissions().mode();
    assert_eq!(mode & 0o077, 0);
    assert!(!ana.log().contains(server.password.as_ref().unwrap()));
}

#[test]
fn other_hosts_and_origins_are_refused_even_with_the_password() {
    let site = Site::new();
    let ana = site.founder("ana");
    let server = Server::of(&ana);
    let (own, port) =
        (format!("http://{}", server.address), server.address.rsplit(':').next().unwrap());
    let neighbour = "http://127.0.0.1:1";
    for header in [
        ("host", &format!("rebound.example:{port}")[..]),
        ("host", "127.0.0.1.example"),
        ("host", "other.example@localhost"),
        ("origin", "http://other.example"),
        ("origin", neighbour),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
    ] {
        for route in ["PUT /dav/planted", "POST /api", "GET /metrics"] {
            assert_eq!(server.send(route, &[header], b"").status, 403, "{route} {header:?}");
        }
    }
    assert!(!ana.ls("/").contains(&"/planted".into()));
    for header in [("host", &format!("localhost:{port}")[..]), ("origin", &own)] {
        assert_eq!(server.send("GET /metrics", &[header], b"").status, 200, "{header:?}");
    }
    let link = [("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "document")];
    assert_eq!(server.send("GET /", &link, b"").status, 200);
}

#[test]
fn a_stored_page_is_only_ever_a_download() {
    let site = Site::new();
    let ana = site.founder("ana");
    let (server, path) = (Server::of(&ana), "/dav/%22%0D%0AX-Extra:%201%3B%3Cb%3E.html");
    assert_eq!(server.send(&format!("PUT {path}"), &[], b"<script>alert(1)</script>").status, 201);
    let reply = server.get(path);
    assert_eq!((reply.status, reply.header("x-extra")), (200, ""));
    let disposition = reply.header("content-disposition");
    assert!(disposition.starts_with("attachment; filename*=UTF-8''%22"), "{disposition}");
    assert!(reply.header("content-security-policy").starts_with("sandbox; default-src 'none'"));
    assert_eq!(reply.header("x-content-type-options"), "nosniff");
    assert_eq!(server.get("/dav/").status, 405, "a folder has no page");
    assert!(!server.send("PROPFIND /dav/", &[("depth", "1")], b"").text().contains("<b>"));
}

#[test]
fn the_page_has_all_that_it_loads_and_loads_nothing_else() {
    let site = Site::new();
    let ana = site.founder("ana");
    let server = Server::of(&ana);
    assert!(server.get("/").header("content-security-policy").starts_with("default-src 'none'"));
    let sources = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/web/page")).unwrap();
    let names = sources.map(|source| source.unwrap().file_name().into_string().unwrap());
    for name in names.filter(|name| name != "types.js") {
        let reply = server.get(&format!("/{name}"));
        assert_eq!(reply.status, 200, "{name}");
        assert!(!reply.text().replace("http://www.w3.org/2000/svg", "").contains("://"), "{name}");
    }
    for wrong in ["", "{", r#"{"call": "retire"}"#, r#"{"call": "mv", "from": 1}"#] {
        assert_eq!(server.send("POST /api", &[], wrong.as_bytes()).status, 400, "{wrong}");
    }
}

#[test]
fn the_page_is_told_who_holds_which_fragment_and_can_go_back_a_version() {
    let site = Site::new();
    let [ana, ben, mut cy] = site.team(["ana", "ben", "cy"]);
    let server = Server::of(&ana);
    cy.stop();
    for text in ["first", "second"] {
        ana.run_with_input("put - Note --code 2/3", text).exits(0);
    }
    ana.wait_for_state("Note", "at_risk");
    let stat = crate::harness::wait_for("two have signed", || {
        Some(server.call(json!({"call": "stat", "path": "Note"})))
            .filter(|it| it["holders"][1].is_string())
    });
    let fragments = stat["layouts"][0]["fragments"].as_array().unwrap();
    for (device, signed) in [(&ana, true), (&ben, true), (&cy, false)] {
        assert!(fragments.contains(&json!({"device": device.id, "signed": signed})), "{stat}");
    }
    let versions = server.call(json!({"call": "versions", "path": "Note"}));
    server.call(
        json!({"call": "revert", "path": "/home/ana/Note", "version": versions[1]["version"]}),
    );
    assert_eq!(ana.cat("Note"), b"first");

    ana.run("mkdir notes").exits(0);
    ana.run("mkdir other").exits(0);
    let listing = server
        .call(json!({"call": "ls", "path": ".", "filter": "NOT", "deleted": false, "limit": 1}));
    assert_eq!(
        (&listing["total"], &listing["entries"][0]["path"]),
        (&json!(2), &json!("/home/ana/notes"))
    );
}

#[test]
fn a_folder_is_paged_to_its_end_in_any_order() {
    let site = Site::new();
    let ana = site.founder("ana");
    (1..=25).for_each(|nth| _ = site.write(format!("all/f{nth}"), vec![0; 25 - nth]));
    ana.run("put all /all").exits(0);
    let server = Server::of(&ana);
    let forward = Vec::from_iter((1..=25).map(|nth| json!(format!("/all/f{nth}"))));
    for (sort, descending) in [("name", false), ("name", true), ("size", false), ("size", true)] {
        let (mut paths, mut after) = (Vec::new(), json!(null));
        while paths.len() < 25 {
            let page = server.call(json!({"call": "ls", "path": "/all", "limit": 7, "sort": sort, "descending": descending, "after": after}));
            assert_eq!((&page["before"], &page["total"]), (&json!(paths.len()), &json!(25)));
            let entries = page["entries"].as_array().unwrap();
            paths.extend(entries.iter().map(|entry| entry["path"].clone()));
            after = entries.last().unwrap().clone();
        }
        if descending == (sort == "name") {
            paths.reverse();
        }
        assert_eq!(paths, forward, "{sort} {descending}");
    }
}

#[test]
fn metrics_follow_the_status() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    ana.run_with_input("put - first --wait 2m", "text").exits(0);
    ben.stop();
    ana.run_with_input("put - second", "more text").exits(0);
    let server = Server::of(&ana);
    let wanted = [
        r#"packmule_files{state="safe"} 1"#.to_owned(),
        r#"packmule_files{state="local_only"} 1"#.into(),
        format!(
            r#"packmule_device_connected{{device="{}",name="{}"}} 0"#,
            ben.id,
            ana.status().peers[0].name
        ),
        "# TYPE packmule_traffic_bytes_total counter".into(),
    ];
    crate::harness::wait_until("the metrics say so", || {
        let text = server.get("/metrics").text();
        wanted.iter().all(|line| text.lines().any(|its| its == line))
    });
}

#[test]
fn the_address_is_kept_chosen_or_turned_off() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    let first = ana.json("web");
    ana.run("run --no-discovery --listen 127.0.0.1:0").exits(1).says("already running");
    assert_eq!(ana.json("web"), first);
    ana.stop();
    ana.run("web").exits(1).says("no agent is running");

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let run = "run --no-discovery --listen 127.0.0.1:0 --web";
    ana.run(format!("{run} {}", taken.local_addr().unwrap())).exits(1).says("another with --web");
    ana.run(format!("{run} truck")).exits(2).says("--web takes an address");

    fs::write(ana.home.join("config.toml"), "web = \"off\"").unwrap();
    ana.start();
    ana.run("web").exits(1).says("serves no web page");
    ana.flags = ["--web", "127.0.0.2:0"].map(Into::into).into();
    ana.restart();
    assert_eq!(ana.json("web")["password"], first["password"]);
    let server = Server::of(&ana);
    assert!(server.address.starts_with("127.0.0.2:") && server.get("/").status == 200);
}

#[test]
fn completions_and_man_pages_need_no_agent() {
    let site = Site::new();
    let nobody = site.device("nobody");
    for shell in ["bash", "zsh", "fish"] {
        assert!(nobody.run(["completions", shell]).exits(0).text().contains("absent-after"));
    }
    assert!(nobody.run("man").exits(0).text().contains(".TH packmule 1"));
    nobody.run("man pages").exits(0);
    assert!(String::from_utf8(site.read("pages/packmule-put.1")).unwrap().contains("importance"));
}
