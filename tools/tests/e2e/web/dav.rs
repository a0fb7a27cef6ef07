//! WebDAV, where it has to do more than the protocol says.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpStream},
};

use super::http::Server;
use crate::harness::{Site, noise, wait_until};

#[test]
fn a_range_is_served_without_fetching_the_whole_file() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    let content = noise(1, 9_000_000);
    // Alone, each has half of every pack.
    ana.run_with_input("put - /map --code 2/2", &content).exits(0);
    ben.wait_for_state("/map", "at_risk");
    let server = Server::of(&ben);
    for (range, wanted) in [
        ("100-199", 100..200),
        ("6000000-6300000", 6_000_000..6_300_001),
        ("-10", 8_999_990..9_000_000),
    ] {
        let reply = server.send("GET /dav/map", &[("range", &format!("bytes={range}"))], b"");
        assert!(reply.status == 206 && reply.body == content[wanted], "{range}: {}", reply.status);
    }
    let fetched = ben.status().traffic.fetched;
    assert!(fetched < 3_500_000, "{fetched}");
    // A range that goes on in the chunk where the last one ended is no further read.
    let reads = || {
        let cache = ben.status().cache;
        cache.hits + cache.misses
    };
    server.send("GET /dav/map", &[("range", "bytes=2000000-2000009")], b"");
    let before = reads();
    let reply = server.send("GET /dav/map", &[("range", "bytes=2000010-2000019")], b"");
    assert!(reply.body == content[2_000_010..2_000_020]);
    assert_eq!(reads(), before);
    assert_eq!(server.send("GET /dav/map", &[("range", "bytes=9000000-")], b"").status, 416);
    assert!(server.get("/dav/map").body == content);
}

#[test]
fn a_file_out_of_reach_gets_a_status_that_says_so() {
    let site = Site::new();
    let [mut ana, ben] = site.team(["ana", "ben"]);
    ana.run_with_input("put - /far --code 2/2", noise(2, 100_000)).exits(0);
    ben.wait_for_state("/far", "at_risk");
    ana.stop();
    let reply = Server::of(&ben).get("/dav/far");
    assert_eq!(reply.status, 503);
    assert!(
        reply.text().contains("from ana") && !reply.text().contains("--wait"),
        "{}",
        reply.text()
    );
}

#[test]
fn an_upload_that_is_cut_or_partial_stores_nothing() {
    let site = Site::new();
    let ana = site.founder("ana");
    let server = Server::of(&ana);
    assert_eq!(server.send("PUT /dav/log", &[("x-oc-mtime", "86400")], b"whole").status, 201);
    for (framing, body) in [
        ("Content-Length: 100", "cut"),
        ("Transfer-Encoding: chunked", "3\r\ncut\r\n"),
        ("Transfer-Encoding: chunked\r\nX-Expected-Entity-Length: 100", "3\r\ncut\r\n0\r\n\r\n"),
    ] {
        let mut socket = TcpStream::connect(&server.address).unwrap();
        let authorization = server.authorization().unwrap();
        let head = format!("Host: localhost\r\nAuthorization: {authorization}\r\n{framing}");
        write!(socket, "PUT /dav/log HTTP/1.1\r\n{head}\r\nConnection: close\r\n\r\n{body}")
            .unwrap();
        if !body.ends_with("0\r\n\r\n") {
            socket.shutdown(Shutdown::Write).unwrap();
        }
        let mut reply = String::new();
        _ = socket.read_to_string(&mut reply);
        assert!(!reply.starts_with("HTTP/1.1 2"), "{reply}");
    }
    assert_eq!(
        server.send("PUT /dav/log", &[("content-range", "bytes 1-3/5")], b"cut").status,
        400
    );
    assert_eq!(server.send("PUT /dav/no/folder", &[], b"text").status, 409);
    assert_eq!(ana.json("versions /log").as_array().unwrap().len(), 1);
    assert_eq!(ana.json("stat /log")["mtime"]["s"], 86_400);
}

#[test]
fn saving_by_a_move_keeps_the_history_and_no_move_destroys_its_source() {
    let site = Site::new();
    let ana = site.founder("ana");
    let server = Server::of(&ana);
    let send = |line: &str, to: &str| server.send(line, &[("destination", to)], b"").status;
    assert_eq!(server.send("MKCOL /dav/a", &[], b"").status, 201);
    server.send("PUT /dav/a/plan", &[], b"old");
    ana.run("setfacl /a/plan OWNER").exits(0);
    server.send("PUT /dav/a/plan.tmp", &[], b"new");
    assert_eq!(send("MOVE /dav/a/plan.tmp", "/dav/a/plan"), 204);
    assert_eq!(ana.json("getfacl /a/plan")["acl"], "OWNER");
    let old = &ana.json("versions /a/plan")[1]["version"];
    assert_eq!(server.get(&format!("/dav/a/plan?version={}", old.as_str().unwrap())).body, b"old");

    for (line, to, status) in [
        ("MOVE /dav/a/plan", "/dav/a", 403),
        ("MOVE /dav/a", "/dav/a/inner", 403),
        ("COPY /dav/a/plan", "/dav/", 403),
        ("MOVE /dav/a/plan", "/davplan", 403),
        ("MOVE /dav/a/plan", "/dav/../plan", 403),
        ("MOVE /dav/a/plan", "http://other.example/dav/plan", 502),
    ] {
        assert_eq!(send(line, to), status, "{line} {to}");
    }
    assert_eq!(send("COPY /dav/a", "/dav/b"), 201);
    assert_eq!(server.send("DELETE /dav/a", &[], b"").status, 204);
    ana.run("undelete /a").exits(0);
    assert_eq!([ana.cat("/a/plan"), ana.cat("/b/plan")], [b"new"; 2]);
}

#[test]
fn odd_names_and_times_are_listed_and_read() {
    let site = Site::new();
    let ana = site.founder("ana");
    site.sample_tree("tree");
    ana.run("put tree /tree").exits(0);
    let server = Server::of(&ana);
    let listing = server.send("PROPFIND /dav/tree/", &[("depth", "1")], b"").text();
    assert!(
        listing.contains("/dav/tree/latin-1%20%E9%FF")
            && listing.trim_end().ends_with("multistatus>")
    );
    assert!(!listing.contains(['\u{1b}', '\u{fffd}']) && !listing.contains("dangling"));
    assert_eq!(server.get("/dav/tree/latin-1%20%E9%FF").body, b"not UTF-8");
    assert_eq!(server.get("/dav/tree/old").body, b"before 1970");
}

#[test]
fn access_rules_hold() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ana.run_with_input("put - private", "mine").exits(0);
    ana.run_with_input("put - /notice --acl WORLD:r", "read me").exits(0);
    assert_eq!(ben.cat("/notice"), b"read me");
    let server = Server::of(&ben);
    for line in [
        "GET /dav/home/ana/private",
        "PUT /dav/notice",
        "DELETE /dav/notice",
        "MKCOL /dav/home/ana/mine",
    ] {
        assert_eq!(server.send(line, &[], b"").status, 403, "{line}");
    }
    assert_eq!(server.get("/dav/notice").body, b"read me");
}

#[test]
fn a_lock_makes_its_file_and_runs_out() {
    let site = Site::new();
    let ana = site.founder("ana");
    let server = Server::of(&ana);
    let lock = br#"<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>"#;
    assert_eq!(server.send("LOCK /dav/held", &[], lock).status, 201);
    assert_eq!(server.send("PUT /dav/held", &[], b"text").status, 423);
    assert_eq!(ana.cat("/held"), b"");
    assert_eq!(server.send("LOCK /dav/brief", &[("timeout", "Second-1")], lock).status, 201);
    wait_until("the lock runs out", || server.send("PUT /dav/brief", &[], b"text").status == 204);
}

#[test]
fn xml_and_locks_beyond_their_limits_are_refused_by_name() {
    let site = Site::new();
    let ana = site.founder("ana");
    let server = Server::of(&ana);
    let refused = |route: &str, body: &str, status, why: &str| {
        let reply = server.send(route, &[], body.as_bytes());
        assert_eq!(reply.status, status, "{route}: {}", reply.text());
        assert!(reply.text().contains(why), "{route}: {}", reply.text());
    };
    for route in ["PROPFIND /dav/", "PROPPATCH /dav/shared"] {
        refused(route, &"<a>".repeat(21_000), 400, "limit of 32");
        refused(route, r#"<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>"#, 400, "DOCTYPE");
    }
    refused("LOCK /dav/file", &"<a>".repeat(100), 400, "limit of 32");
    refused("LOCK /dav/file", &" ".repeat(4097), 413, "limit of 4096 bytes");

    let lock = r#"<lockinfo xmlns="DAV:"><lockscope><shared/></lockscope><locktype><write/></locktype></lockinfo>"#;
    let take = || server.send("LOCK /dav/file", &[("timeout", "Second-3600")], lock.as_bytes());
    let token = format!("({})", take().header("lock-token"));
    (1..1024).for_each(|_| assert_eq!(take().status, 200));
    refused("LOCK /dav/file", lock, 503, "1024 locks");
    assert_eq!(server.send("LOCK /dav/file", &[("if", &token)], b"").status, 200);
}

#[test]
fn windows_and_office_get_the_answers_that_they_expect() {
    let site = Site::new();
    let ana = site.founder("ana");
    let server = Server::of(&ana);
    let stranger = Server { password: None, ..Server::of(&ana) };
    let options = stranger.send("OPTIONS /", &[], b"");
    assert_eq!((options.status, options.header("dav")), (200, "1,2,3"));
    // Office first offers a token that it does not have.
    assert_eq!(stranger.send("PROPFIND /", &[("authorization", "Bearer")], b"").status, 401);
    let top = server.send("PROPFIND /", &[("depth", "1")], b"");
    assert!(top.status == 207 && top.text().contains("<D:href>/dav/</D:href>"), "{}", top.text());

    server.send("PUT /dav/plan.docx", &[], b"text");
    for depth in [&[][..], &[("depth", "infinity")]] {
        let reply = server.send("PROPFIND /dav/plan.docx", depth, b"");
        assert!(reply.text().contains("getcontentlength>4<"), "{}", reply.text());
    }
    let patch = |properties: &str| {
        let body = format!(
            r#"<D:propertyupdate xmlns:D="DAV:" xmlns:Z="urn:schemas-microsoft-com:"><D:set><D:prop>{properties}</D:prop></D:set></D:propertyupdate>"#
        );
        let status = server.send("PROPPATCH /dav/plan.docx", &[], body.as_bytes()).status;
        (status, ana.json("stat /plan.docx")["mtime"]["s"].as_i64().unwrap())
    };
    let windows = |time| format!("<Z:Win32LastModifiedTime>{time}</Z:Win32LastModifiedTime>");
    assert_eq!(patch(&windows("Fri, 02 Jan 1970 00:00:00 GMT")), (207, 86_400));
    assert_eq!(patch("<D:lastmodified>7</D:lastmodified>"), (207, 7));
    assert_eq!(patch(&windows("soon")), (400, 7));
    // A request is carried out whole or not at all.
    assert_eq!(
        patch(&(windows("Fri, 02 Jan 1970 00:00:00 GMT") + "<D:getetag>a</D:getetag>")),
        (207, 7)
    );
}
