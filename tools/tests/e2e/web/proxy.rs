//! The requests that a TLS proxy passes on.

use serde_json::json;

use super::http::Server;
use crate::harness::Site;

#[test]
fn behind_a_proxy_all_works_at_its_address_and_nobody_is_local() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    let server = Server::of(&ana);
    let (host, origin) = (("host", "files.example"), ("origin", "https://files.example"));
    assert_eq!(server.send("GET /", &[host], b"").status, 403);
    ana.stop();
    ana.run("run --no-discovery --listen 127.0.0.1:0 --web-url files")
        .exits(2)
        .says("--web-url takes");
    ana.flags = ["--web", &server.address, "--web-url", "https://files.example/team/"]
        .map(Into::into)
        .into();
    ana.start();
    ana.run("mkdir /a").exits(0);
    for web in [ana.json("web"), ana.json("login add kim /a")] {
        assert_eq!(web["webdav_url"], "https://files.example/team/dav/");
        assert!(web["link"].as_str().unwrap().starts_with("https://files.example/team/#sign-in="));
    }

    // Proxies differ in whether they keep the host and the path.
    for (base, headers) in
        [("/team", vec![host]), ("/team", vec![]), ("", vec![("x-forwarded-for", "192.0.2.7")])]
    {
        let send = |method: &str, path: &str, more: &[_], body: &[u8]| {
            server.send(&format!("{method} {base}{path}"), &[&headers, more].concat(), body)
        };
        assert_eq!(send("PUT", "/dav/a/new", &[origin], b"text").status, 201);
        let to = ("destination", "https://files.example:443/team/dav/a/moved");
        assert!(send("MOVE", "/dav/a/new", &[to], b"").status < 300);
        let listing = send("PROPFIND", "/dav/a/", &[("depth", "1")], b"").text();
        assert!(listing.contains(">/team/dav/a/moved<"), "{listing}");
        assert_eq!(send("GET", "/main.js", &[], b"").status, 200);
        assert_eq!(
            send("PUT", "/dav/a/x", &[("origin", "http://files.example:81")], b"").status,
            403
        );

        let form = json!({"user": "packmule", "password": server.password}).to_string();
        let cookie = send("POST", "/api/sign-in", &[origin], form.as_bytes());
        let cookie = cookie.header("set-cookie");
        assert!(cookie.contains("Path=/team/;") && cookie.ends_with("Secure"), "{cookie}");
        let watch = json!({"call": "watch", "dir": site.path("")}).to_string();
        assert_eq!(send("POST", "/api", &[], watch.as_bytes()).status, 403);
    }
    assert_eq!(server.send("GET /team", &[host], b"").header("location"), "/team/");
}
