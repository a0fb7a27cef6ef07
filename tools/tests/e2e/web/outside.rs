//! The web server as other programs find it.

use std::process::Command;

use crate::harness::{Site, noise, todays_binary};

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Runs `script` in the site's folder until a line of it fails, and returns what it printed.
#[track_caller]
pub(super) fn shell(site: &Site, variables: &[(&str, &str)], script: &str) -> String {
    let mut bash = Command::new("bash");
    bash.args(["-euxo", "pipefail", "-c", script]).current_dir(site.path(""));
    let output = bash.env("CHECKOUT", CHECKOUT).envs(variables.iter().copied()).output().unwrap();
    let [out, log] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{out}\n{log}");
    out
}

#[test]
#[ignore = "needs litmus"]
fn litmus_passes() {
    let site = Site::new();
    let ana = site.founder("ana");
    ana.run("mkdir visitors").exits(0);
    for web in [ana.json("web"), ana.json("login add kim visitors --write")] {
        let [url, name, password] =
            ["webdav_url", "user", "password"].map(|field| web[field].as_str().unwrap());
        let variables = [
            ("URL", url),
            ("NAME", name),
            ("PASSWORD", password),
            ("TESTS", "basic copymove http"),
        ];
        let report = shell(&site, &variables, "litmus $URL $NAME $PASSWORD");
        println!("{report}");
        assert_eq!(report.matches(" 0 failed. 100.0%").count(), 3);
    }
}

/// `PACKMULE_TREE` names another tree than the source of the agent.
#[test]
#[ignore = "needs rclone"]
fn rclone_copies_a_tree_and_finds_no_difference() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    site.write("extra/große Karte #1 100%.raw", noise(1, 3_000_000));
    for (device, verb) in [(&ana, "copy"), (&ben, "check --download")] {
        crate::harness::wait_in_sync([&ana, &ben]);
        let web = device.json("web");
        let [url, password] = ["webdav_url", "password"].map(|field| web[field].as_str().unwrap());
        let script = r#"
            export RCLONE_CONFIG=/dev/null RCLONE_WEBDAV_VENDOR=owncloud RCLONE_WEBDAV_USER=packmule RCLONE_WEBDAV_PASS=$(rclone obscure $PASSWORD)
            rclone $VERB --retries 1 --skip-links "${PACKMULE_TREE:-$CHECKOUT/agent}" :webdav:tree 2>&1
            rclone $VERB --retries 1 extra :webdav:extra 2>&1"#;
        let report = shell(
            &site,
            &[("RCLONE_WEBDAV_URL", url), ("PASSWORD", password), ("VERB", verb)],
            script,
        );
        println!("{report}");
        assert!(verb == "copy" || report.matches(" 0 differences found").count() == 2);
    }
}

#[test]
#[ignore = "needs root, for a network namespace, and curl"]
fn beyond_loopback_there_is_only_tls() {
    let site = Site::new();
    let binary = site.device("ana").command("").get_program().to_str().unwrap().to_owned();
    site.write("inside", r#"
        ip link set lo up
        ip link add near type veth peer name far
        ip address add 192.0.2.1/24 dev near
        ip link set near up
        ip link set far up
        export PACKMULE_HOME=home
        $BINARY run --no-discovery --listen 127.0.0.1:0 --web 0.0.0.0:8443 >/dev/null 2>log &
        trap "kill $!" EXIT
        timeout 120 sh -c 'until $BINARY web >shown 2>/dev/null; do sleep 0.1; done'
        grep -q 'Page  *https://192.0.2.1:8443/$' shown
        ask() { curl -s --noproxy '*' -m 60 -o /dev/null -w '%{http_code} ' --cacert home/web/certificate.pem "$@" || true; }
        credential=packmule:$(awk '/^Password/ { print $2 }' shown)
        ask -u $credential https://192.0.2.1:8443/metrics
        ask -u $credential -T shown https://192.0.2.1:8443/dav/
        ask -u $credential -d '{"call": "watch", "dir": "/none"}' https://192.0.2.1:8443/api
        ask https://192.0.2.1:8443/metrics
        ask -u $credential -H 'Host: rebound.example' https://192.0.2.1:8443/metrics
        ask -u $credential -H 'Origin: http://192.0.2.1:8443' https://192.0.2.1:8443/metrics
        ask -u $credential http://192.0.2.1:8443/metrics
        # One host takes all the places that it can, and another is still answered.
        for _ in $(seq 100); do exec {held}<>/dev/tcp/192.0.2.1/8443; done
        ask -u $credential https://192.0.2.1:8443/metrics
        ip address add 192.0.2.2/24 dev far
        ask -u $credential --interface 192.0.2.2 https://192.0.2.1:8443/metrics"#);
    let statuses = shell(&site, &[("BINARY", &binary)], "unshare --net bash -eux inside");
    assert_eq!(statuses, "200 201 403 401 403 403 000 000 200 ");
}

/// The commands are taken from the docs, with this device's address and password in them.
#[test]
#[ignore = "needs rclone"]
fn the_rclone_commands_in_the_docs_work() {
    let site = Site::new();
    let ana = site.founder("ana");
    site.write("Maps/river.txt", "north");
    let docs = std::fs::read_to_string(format!("{CHECKOUT}/docs/web.md")).unwrap();
    let commands =
        Vec::from_iter(docs.lines().filter(|line| line.starts_with("rclone "))).join("\n");
    let web = ana.json("web");
    let [url, password] = ["webdav_url", "password"].map(|field| web[field].as_str().unwrap());
    let commands =
        commands.replace("http://127.0.0.1:7338/dav/", url).replace("PASSWORD", password);
    let again = "touch -d @86400 Maps/river.txt; rclone copy ~/Maps team:Maps";
    let home = site.path("");
    let variables = [("HOME", home.to_str().unwrap()), ("RCLONE_CONFIG", "rclone.conf")];
    shell(&site, &variables, &format!("{commands}\n{again}"));
    assert_eq!(ana.cat("/Maps/river.txt"), b"north");
    assert_eq!(ana.json("stat /Maps/river.txt")["mtime"]["s"], 86_400);
}

/// Runs a story of `tools/tests/browser`, which starts its own agents, after the words `before`.
fn in_a_browser(before: &str, story: &str) {
    let (site, binary) = (Site::new(), todays_binary());
    let script = format!("{before} node \"$CHECKOUT/tools/tests/browser/{story}\"");
    println!("{}", shell(&site, &[("PACKMULE_BINARY", binary.to_str().unwrap())], &script));
}

#[test]
#[ignore = "needs Chromium, and `npm install` in tools/tests/browser"]
fn the_page_works_in_a_browser() {
    in_a_browser("", "story.js");
}

#[test]
#[ignore = "needs Chromium, `npm install` in tools/tests/browser, and root for a network namespace"]
fn the_page_works_on_a_phone_over_tls() {
    // An IPv6 address would appear a moment later, and the browser then drops what it is loading.
    let network = "ip link set lo up && ip link add near type veth peer name far \
        && ip link set near addrgenmode none && ip link set far addrgenmode none \
        && ip address add 192.0.2.1/24 dev near && ip link set near up && ip link set far up";
    in_a_browser(&format!("unshare --net sh -c '{network} && exec \"$@\"' sh"), "phone.js");
}

#[test]
#[ignore = "needs Chromium, and `npm install` in tools/tests/browser"]
fn the_page_takes_3000_small_files() {
    in_a_browser("", "many.js");
}
