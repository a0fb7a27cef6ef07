//! What a login can do, and on every route what it cannot.

use serde_json::{Value, json};

use super::http::{Reply, Server};
use crate::harness::{Device, Site, wait_in_sync, wait_until};

const LOCK: &str = r#"<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>"#;
const SET_TIME: &str = r#"<propertyupdate xmlns="DAV:"><set><prop><lastmodified>7</lastmodified></prop></set></propertyupdate>"#;
/// No answer to a login may hold any of these, unless its request did.
const SECRETS: [&str; 5] = ["SECRET", "hidden", "medical", "annika", "/camp"];

/// `/camp/survey` is what the logins get. All that they must not learn has one of [`SECRETS`] in it.
fn furnish(site: &Site) -> Device {
    let annika = site.founder("annika");
    for path in ["/camp/survey/plot", "/camp/survey/day/note", "/camp/survey/plot", "/other/list"] {
        annika.put_text(path, &format!("open {}", rand::random::<u32>()));
    }
    for path in ["/camp/medical/hidden", "/camp/survey-hidden", "hidden", "/camp/survey/gone"] {
        annika.put_text(path, "SECRET");
    }
    annika.run("mkdir /camp/survey/day/hidden-folder --acl OWNER").exits(0);
    annika.put_text("/camp/survey/day/hidden-folder/file", "SECRET");
    annika.run_with_input("put - /camp/survey/hidden --acl OWNER", "SECRET").exits(0);
    annika.run("rm /camp/survey/gone").exits(0);
    std::os::unix::fs::symlink("../medical", site.write("links/file", "").with_file_name("link"))
        .unwrap();
    annika.run("put links /camp/survey").exits(0);
    annika
}

fn upload_of(path: &str) -> String {
    let file = json!({"item": {"file": {"path": path}}});
    format!("{file}\n{{\"data\":4}}\ntext{{\"item\":\"close\"}}\n\"end\"\n")
}

struct Request {
    line: String,
    headers: Vec<(&'static str, String)>,
    body: String,
}

impl Request {
    fn new(line: String, body: impl ToString) -> Self {
        let headers = match line.split(' ').next() {
            Some("PROPFIND") => vec![("depth", "1".into())],
            Some("UNLOCK") => vec![("lock-token", "<urn:uuid:0>".into())],
            _ => Vec::new(),
        };
        Self { line, headers, body: body.to_string() }
    }

    fn call(call: Value) -> Self {
        Self::new("POST /api".into(), call)
    }

    fn two(method: &str, from: &str, to: &str) -> Self {
        let headers = vec![("destination", format!("/dav{to}"))];
        Self { line: format!("{method} /dav{from}"), headers, body: String::new() }
    }

    /// Its answer, which must give away nothing.
    #[track_caller]
    fn send(&self, server: &Server) -> Reply {
        let headers = Vec::from_iter(self.headers.iter().map(|(name, value)| (*name, &value[..])));
        let mut reply = server.send(&self.line, &headers, self.body.as_bytes());
        // An upload lists the files that it could not store.
        if reply.text().starts_with(r#"{"failed":{"count":1"#) {
            reply.status = 409;
        }
        for secret in SECRETS.iter().filter(|secret| !self.to_string().contains(**secret)) {
            assert!(!reply.text().contains(secret), "{self}: {}", reply.text());
        }
        reply
    }

    #[track_caller]
    fn gets(&self, server: &Server, statuses: impl std::ops::RangeBounds<u16>) {
        let reply = self.send(server);
        assert!(statuses.contains(&reply.status), "{self}: {} {}", reply.status, reply.text());
    }
}

impl std::fmt::Display for Request {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} {:?} {}", self.line, self.headers, self.body)
    }
}

/// Every way to read the file `path`, which has `version`.
fn reads(path: &str, version: &Value) -> Vec<Request> {
    let id = version.as_str().unwrap();
    let dav = [("GET", ""), ("HEAD", ""), ("PROPFIND", ""), ("GET", &format!("?version={id}")[..])]
        .map(|(method, query)| Request::new(format!("{method} /dav{path}{query}"), ""));
    let calls = [
        json!({"call": "ls", "path": path, "limit": 9, "deleted": true, "deep": true}),
        json!({"call": "stat", "path": path, "deleted": true}),
        json!({"call": "stat", "path": path, "version": id}),
        json!({"call": "reach", "path": path, "version": id}),
        json!({"call": "versions", "path": path}),
        json!({"call": "sides", "path": path}),
    ];
    dav.into_iter().chain(calls.map(Request::call)).collect()
}

/// Every way to change the file `path`, or to take it elsewhere.
fn changes(path: &str, version: &Value) -> Vec<Request> {
    let mut all = Vec::from_iter(
        [
            ("PUT", "text"),
            ("DELETE", ""),
            ("MKCOL", ""),
            ("LOCK", LOCK),
            ("UNLOCK", ""),
            ("PROPPATCH", SET_TIME),
        ]
        .map(|(method, body)| Request::new(format!("{method} /dav{path}"), body)),
    );
    for method in ["MOVE", "COPY"] {
        all.extend([Request::two(method, path, "/taken"), Request::two(method, "/plot", path)]);
    }
    let (folder, name) = path.rsplit_once('/').unwrap();
    all.push(Request::new("POST /api/upload?path=/&replace=true".into(), upload_of(&path[1..])));
    all.push(Request::new(
        format!("POST /api/upload?path={folder}/&replace=true"),
        upload_of(name),
    ));
    all.extend(
        [
            json!({"call": "revert", "path": path, "version": version}),
            json!({"call": "keep", "path": path, "version": version}),
            json!({"call": "mkdir", "path": format!("{path}/new")}),
            json!({"call": "mv", "from": path, "to": "/taken"}),
            json!({"call": "mv", "from": "/plot", "to": path}),
            json!({"call": "rm", "path": path, "recursive": true}),
        ]
        .map(Request::call),
    );
    all
}

/// What concerns a whole folder, and gives no error when parts of it are hidden.
fn surveys() -> Vec<Request> {
    let calls = [
        json!({"call": "session"}),
        json!({"call": "ls", "path": "/", "limit": 99, "deleted": true, "deep": true}),
        json!({"call": "ls", "path": "", "limit": 99, "filter": "hid", "deep": true}),
        json!({"call": "stat", "path": "/"}),
        json!({"call": "reach", "path": "/"}),
    ];
    let lines = ["PROPFIND /dav/", "PROPFIND /", "OPTIONS /dav/", "GET /api/zip?path=/"];
    lines
        .map(|line| Request::new(line.into(), ""))
        .into_iter()
        .chain(calls.map(Request::call))
        .collect()
}

/// The routes and calls that are the owner's. The calls are read from the source, so that none is forgotten.
fn owners() -> Vec<Request> {
    let source = include_str!("../../../src/web/calls/owner.rs");
    let variants = source.split_once("enum OwnerCall {").unwrap().1.split_once("\n}").unwrap().0;
    let names = variants
        .lines()
        .filter_map(|line| line.strip_prefix("    "))
        .filter(|line| line.starts_with(char::is_uppercase));
    let calls = names.map(|line| {
        let letters = line.chars().take_while(char::is_ascii_alphabetic);
        let name = String::from_iter(letters.flat_map(|c| [c.is_uppercase().then_some('_'), Some(c.to_ascii_lowercase())]).flatten());
        let mut call = json!({"call": &name[1..], "way": "found", "role": "admin", "to": ["x"], "paused": true, "settings": {}});
        for field in ["name", "device", "user", "id", "text", "passphrase", "path", "acl", "what", "dir"] {
            call[field] = "/".into();
        }
        call
    });
    let more = [
        json!({"call": "rm", "path": "/plot", "purge": true}),
        json!({"call": "mkdir", "path": "/new", "acl": "WORLD"}),
    ];
    let lines = ["GET /metrics", "GET /api/inbox?id=0", "POST /api/send?parcel=0"];
    let all = Vec::from_iter(
        lines
            .map(|line| Request::new(line.into(), ""))
            .into_iter()
            .chain(calls.chain(more).map(Request::call)),
    );
    assert!(all.len() > 40);
    all
}

fn version_of(device: &Device, path: &str) -> Value {
    device.json(["versions", path])[0]["version"].clone()
}

#[test]
fn a_login_gets_nothing_outside_its_folder_and_nothing_private_in_it() {
    let site = Site::new();
    let annika = furnish(&site);
    let kim = Server::at(&annika.json("login add kim /camp/survey --write"));
    let before = annika.json("log /");
    for (path, real) in [
        ("/../medical/hidden", "/camp/medical/hidden"),
        ("/day/../../survey-hidden", "/camp/survey-hidden"),
        ("/../../home/annika/hidden", "hidden"),
        ("/link/hidden", "/camp/medical/hidden"),
        ("/hidden", "/camp/survey/hidden"),
        ("/./day//hidden-folder/file", "/camp/survey/day/hidden-folder/file"),
    ] {
        let version = version_of(&annika, real);
        for request in reads(path, &version).iter().chain(&changes(path, &version)) {
            request.gets(&kim, 400..500);
        }
        assert_eq!(kim.call(json!({"call": "stats", "paths": [path]})), json!([null]));
        assert_eq!(
            kim.call(json!({"call": "existing", "folder": "/", "paths": [&path[1..]]})),
            json!([null])
        );
    }
    for path in ["/%2e%2e/medical/hidden", "/..%2fmedical/hidden", "/camp/medical/hidden", "/gone"]
    {
        let version = version_of(
            &annika,
            if path == "/gone" { "/camp/survey/gone" } else { "/camp/medical/hidden" },
        );
        reads(path, &version).iter().for_each(|request| request.gets(&kim, 400..500));
    }
    let other = version_of(&annika, "/camp/survey/hidden");
    let other = other.as_str().unwrap();
    for request in [
        Request::new(format!("GET /dav/plot?version={other}"), ""),
        Request::new("GET /dav/link".into(), ""),
        Request::new("GET /api/zip?path=/..".into(), ""),
        Request::new("GET /api/zip?path=/day/hidden-folder".into(), ""),
        Request::new("DELETE /dav/".into(), ""),
        // A private folder is in it.
        Request::new("DELETE /dav/day".into(), ""),
        Request::two("MOVE", "/day", "/plot"),
        Request::two("COPY", "/plot", "/day"),
        Request::call(json!({"call": "rm", "path": "/day", "recursive": true})),
        Request::call(json!({"call": "mv", "from": "/", "to": "/x"})),
        Request::new(
            "POST /api/upload?path=/".into(),
            "{\"item\":{\"symlink\":{\"path\":\"a\",\"target\":\"/\"}}}\n\"end\"\n",
        ),
    ] {
        request.gets(&kim, 400..500);
    }
    owners().iter().for_each(|request| request.gets(&kim, 403..=403));
    surveys().iter().for_each(|request| request.gets(&kim, 200..300));
    assert_eq!(
        kim.call(json!({"call": "ls", "path": "/", "limit": 0, "filter": "hid", "deep": true}))["total"],
        0
    );
    assert_eq!(annika.json("log /"), before);

    Request::two("COPY", "/day", "/copy").gets(&kim, 201..=201);
    assert_eq!(annika.ls("/camp/survey/copy"), ["/camp/survey/copy/note"]);
    let everything = Server::at(&annika.json("login add lee /"));
    assert_eq!(everything.get("/dav/camp/medical/hidden").body, b"SECRET");
    for request in reads("/home/annika/hidden", &version_of(&annika, "hidden")) {
        request.gets(&everything, 404..=404);
    }
    assert!(!everything.get("/api/zip?path=/").text().contains("annika"));
    annika.run("login add max /shared").exits(2).says("only gathers");
}

#[test]
fn logins_that_only_read_are_for_another_folder_expired_or_removed_are_refused() {
    let site = Site::new();
    let annika = furnish(&site);
    let add = |line: &str| Server::at(&annika.json(format!("login add {line}")));
    let (reader, neighbour) = (add("reader /camp/survey"), add("neighbour /other --write"));
    let (expired, removed) =
        (add("late /camp/survey --write --expires 1s"), add("gone /camp/survey --write"));
    let (before, version) = (annika.json("log /"), version_of(&annika, "/camp/survey/plot"));
    let (reading, changing) = (reads("/plot", &version), changes("/day/note", &version));

    for server in [&reader, &removed] {
        reading.iter().chain(&surveys()).for_each(|request| request.gets(server, 200..300));
    }
    changing.iter().chain(&owners()).for_each(|request| request.gets(&reader, 403..=403));
    for path in ["/plot", "/camp/survey/plot", "/../camp/survey/plot"] {
        reads(path, &version).iter().for_each(|request| request.gets(&neighbour, 400..500));
    }
    changes("/../camp/survey/plot", &version).iter().for_each(|it| it.gets(&neighbour, 400..500));

    annika.run("login remove gone").exits(0);
    wait_until("it expires", || expired.get("/dav/plot").status == 401);
    assert!(expired.get("/dav/plot").text().contains("expired"));
    for request in reading.iter().chain(&changing).chain(&surveys()).chain(&owners()) {
        [&expired, &removed].into_iter().for_each(|server| request.gets(server, 401..=401));
    }
    assert_eq!(annika.json("log /"), before);
    let listed = annika.json("login");
    let listed = listed.as_array().unwrap().iter().map(|it| json!([it["user"], it["expired"]]));
    assert_eq!(
        json!(Vec::from_iter(listed)),
        json!([["late", true], ["neighbour", false], ["reader", false]])
    );
    // So that the refusals above were for the login, and not for a mistake in a request.
    for nth in 0..changing.len() {
        ["/other/plot", "/other/day/note"].iter().for_each(|path| annika.put_text(path, "text"));
        let request = &changes("/day/note", &version_of(&annika, "/other/day/note"))[nth];
        let reply = request.send(&neighbour);
        assert!(
            reply.status < 300 || [405, 409].contains(&reply.status),
            "{request}: {}",
            reply.status
        );
        if let token @ [_, ..] = reply.header("lock-token").as_bytes() {
            neighbour.send(
                "UNLOCK /dav/day/note",
                &[("lock-token", str::from_utf8(token).unwrap())],
                b"",
            );
        }
    }
    annika.run("login add Reader /other").exits(1).says("has a login already");
    annika.run("login add packmule /other").exits(2);
    annika.run("mv /camp/survey /camp/moved").exits(0);
    assert!(reader.get("/dav/plot").text().contains("moved or deleted"));
    assert!(!annika.log().contains(reader.password.as_ref().unwrap()));
}

#[test]
fn what_a_login_writes_has_its_name_on_every_device() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ana.put_text("/survey/plan.docx", "first");
    ana.run_with_input("put - /survey/mine --acl OWNER", "private").exits(0);
    let kim = Server::at(&ana.json("login add kim /survey --write"));
    let program = upload_of("day/tool").replace("\"}}}", "\",\"mode\":2541}}}");
    for request in [
        // As Word saves.
        Request::new("PUT /dav/~WRD0001.tmp".into(), "second"),
        Request::two("MOVE", "/plan.docx", "/~WRL0002.tmp"),
        Request::two("MOVE", "/~WRD0001.tmp", "/plan.docx"),
        Request::new("DELETE /dav/~WRL0002.tmp".into(), ""),
        Request::new("POST /api/upload?path=/".into(), program),
        Request::new("PROPPATCH /dav/day/tool".into(), SET_TIME),
    ] {
        request.gets(&kim, 200..300);
    }
    ana.put_text("/survey/plan.docx", "third");
    wait_in_sync([&ana, &ben]);
    let logins =
        |rows: Value| json!(Vec::from_iter(rows.as_array().unwrap().iter().map(|it| &it["login"])));
    assert_eq!(logins(ben.json("versions /survey/plan.docx")), json!([null, "kim", null]));
    assert_eq!(logins(ben.json("log /survey/day/tool")), json!(["kim", "kim"]));
    assert_eq!(logins(ben.json("find tool /survey")), json!(["kim"]));
    assert!(ben.run("versions /survey/plan.docx").text().contains("kim, a login of ana, on ana"));
    assert_eq!(ben.json("stat /survey/day/tool")["mode"], json!(null));
    assert!(ana.log().contains("the login kim deleted /survey/~WRL0002.tmp"));

    // Ana is an admin, and could delete this folder although she cannot see what is in it.
    ben.run_with_input("put - /survey/plots/ben --acl OWNER", "private").exits(0);
    wait_in_sync([&ana, &ben]);
    let delete = json!({"call": "rm", "path": "/plots", "recursive": true});
    for request in [Request::new("DELETE /dav/plots".into(), ""), Request::call(delete)] {
        request.gets(&kim, 403..=403);
    }

    // A file that the page did not know of stays.
    Request::new("POST /api/upload?path=/".into(), upload_of("plan.docx")).gets(&kim, 200..=200);
    assert_eq!(
        kim.call(json!({"call": "sides", "path": "/plan.docx"})).as_array().unwrap().len(),
        2
    );

    let lock = Request::new("LOCK /dav/day/tool".into(), LOCK);
    assert!(lock.send(&kim).text().contains(">/dav/day/tool<"));
    assert_eq!(Server::of(&ana).send("PUT /dav/survey/day/tool", &[], b"").status, 423);
}

#[test]
fn a_session_outlasts_a_restart_and_ends_with_a_sign_out_or_its_login() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    ana.put_text("/survey/plot", "text");
    ana.flags = ["--web", &Server::of(&ana).address].map(Into::into).into();
    let login = ana.json("login add kim /survey");
    let browser = Server { password: None, ..Server::at(&login) };
    assert_eq!(browser.send("GET /", &[("accept", "text/html")], b"").status, 200);
    let sign_in = || {
        let form = json!({"user": " Kim", "password": login["password"]}).to_string();
        let reply = browser.send("POST /api/sign-in", &[], form.as_bytes());
        reply.header("set-cookie").split(';').next().unwrap().to_owned()
    };
    let read = |server: &Server, cookie: &str| {
        let reply = server.send(
            "GET /dav/plot",
            &[("cookie", cookie), ("sec-fetch-site", "same-origin")],
            b"",
        );
        assert_eq!(reply.header("www-authenticate"), "");
        reply.status
    };
    let (first, second) = (sign_in(), sign_in());
    ana.restart();
    assert_eq!([read(&browser, &first), read(&browser, &format!("{first}0"))], [200, 401]);
    browser.send("POST /api/sign-out", &[("cookie", &first)], b"");
    assert_eq!([read(&browser, &first), read(&Server::at(&login), &first)], [401, 401]);
    assert_eq!(read(&browser, &second), 200);
    ana.run("login remove kim").exits(0);
    ana.run("login add kim /survey").exits(0);
    assert_eq!(read(&browser, &second), 401);
}

#[test]
fn guessing_is_slowed_and_keeps_out_nobody_who_is_signed_in() {
    let site = Site::new();
    let ana = site.founder("ana");
    let server = Server::of(&ana);
    let form = json!({"user": "packmule", "password": server.password}).to_string();
    let cookie = server.send("POST /api/sign-in", &[], form.as_bytes());
    let cookie = cookie.header("set-cookie").split(';').next().unwrap();
    let (statuses, answers) = std::sync::mpsc::channel();
    for nth in 0..60 {
        let (address, statuses) = (server.address.clone(), statuses.clone());
        let guesser = Server { address, user: "packmule".into(), password: Some(nth.to_string()) };
        std::thread::spawn(move || {
            statuses.send(guesser.try_send("GET /metrics", &[], b"").map(|it| it.status))
        });
    }
    drop(statuses);
    assert!(
        answers
            .iter()
            .map(Result::unwrap)
            .inspect(|it| assert!([401, 429].contains(it)))
            .any(|it| it == 429)
    );
    assert_eq!(server.send("GET /metrics", &[("cookie", cookie)], b"").status, 200);
}
