//! The S3 front. Its clients come from the `PATH`, but for those that `PACKMULE_PYTHON` and
//! `PACKMULE_RCLONE` name.

use std::{
    collections::{BTreeMap, BTreeSet},
    process::Command,
    time::Instant,
};

use data_encoding::BASE64;
use packmule_agent::api::Kind;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::Value;

use super::http::{Reply, Server};
use crate::harness::{
    Device, Outcome, Relay, Site, block_on, files_under, noise, wait_in_sync, wait_until,
};

/// A login to `/data`.
struct Keys(Value);

impl Keys {
    fn new(device: &Device, login: &str) -> Self {
        device.json("mkdir /data");
        let (name, flags) = login.split_once(" ").unwrap_or((login, ""));
        Self(device.json(format!("login add {name} /data {flags}"))["s3"].take())
    }

    fn get(&self, field: &str) -> &str {
        self.0[field].as_str().unwrap()
    }

    fn variables(&self) -> BTreeMap<&'static str, &str> {
        BTreeMap::from([
            ("AWS_ENDPOINT_URL", self.get("endpoint")),
            ("AWS_DEFAULT_REGION", self.get("region")),
            ("AWS_ACCESS_KEY_ID", self.get("access_key")),
            ("AWS_SECRET_ACCESS_KEY", self.get("secret_key")),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ])
    }

    /// `program` with these keys, and with nothing else of this account's.
    fn command(&self, site: &Site, program: &str) -> Command {
        let named = std::env::var(format!("PACKMULE_{}", program.to_uppercase()));
        let mut command = Command::new(named.as_deref().unwrap_or(program));
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", site.path(""));
        command.envs(self.variables()).env("LC_ALL", "C.UTF-8").current_dir(site.path(""));
        command
    }

    /// Runs a line of the shell that has to succeed. `packmule:` is the remote of rclone.
    #[track_caller]
    fn shell(&self, site: &Site, line: &str) -> String {
        let endpoint = self.get("endpoint");
        site.write(
            ".config/rclone/rclone.conf",
            format!(
                "[packmule]\ntype = s3\nprovider = Other\nenv_auth = true\nendpoint = {endpoint}\n"
            ),
        );
        let mut shell = self.command(site, "sh");
        shell.env("RCLONE", std::env::var_os("PACKMULE_RCLONE").unwrap_or("rclone".into()));
        shell.args(["-ec", line]);
        Outcome::of(shell, b"").exits(0).text()
    }

    /// A request with the older kind of signature, which is short to make.
    fn send(&self, device: &Device, line: &str, body: &[u8]) -> Reply {
        let (method, path) = line.split_once(' ').unwrap();
        let date = jiff::Timestamp::now().strftime("%a, %d %b %Y %H:%M:%S GMT").to_string();
        let key = ring::hmac::Key::new(
            ring::hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            self.get("secret_key").as_bytes(),
        );
        let signed = ring::hmac::sign(&key, format!("{method}\n\n\n{date}\n{path}").as_bytes());
        let signature =
            format!("AWS {}:{}", self.get("access_key"), BASE64.encode(signed.as_ref()));
        let mut server = Server::of(device);
        server.password = None;
        server.send(line, &[("date", &date), ("authorization", &signature)], body)
    }
}

fn script(name: &str) -> String {
    format!("{}/tests/s3/{name}.py", env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn an_object_out_of_reach_gives_503_and_comes_with_its_tag_once_its_holder_is_back() {
    let site = Site::new();
    let [mut ana, ben] = site.team(["ana", "ben"]);
    ana.run_with_input("put - /data/bucket/far --code 1/2 --wait 120s", noise(1, 300_000)).exits(0);
    let writer = Keys::new(&ana, "writer --write");
    let tag = writer.send(&ana, "PUT /bucket/note", b"note").header("etag").to_owned();
    ben.wait_for_state("/data/bucket/note", "safe");
    let mut cai = site.joiner(&ana, "cai", "member");
    wait_in_sync([&ana, &cai]);
    cai.visit([]);
    let reader = Keys::new(&cai, "reader");
    assert_eq!(reader.send(&cai, "HEAD /bucket/note", b"").header("etag"), tag);
    let away = reader.send(&cai, "GET /bucket/far", b"");
    assert_eq!((away.status, away.header("retry-after")), (503, "10"), "{}", away.text());
    assert!(cai.status().bundles.queued > 0, "it is sent for");
    cai.visit([&ana, &ben]);
    assert!(reader.send(&cai, "GET /bucket/far", b"").body == noise(1, 300_000));
    ana.stop();
    assert!(!ana.log().contains(writer.get("secret_key")));
}

#[test]
fn the_pages_of_a_large_folder_follow_every_change() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    (0..2100).for_each(|nth| _ = site.write(format!("many/{nth}"), ""));
    ana.json("put many /many");
    let key = |entry: packmule_agent::api::Entry| {
        [entry.path.name(), if entry.kind == Kind::Folder { b"/" } else { b"" }].concat()
    };
    let check = |device: &Device| {
        let client = device.client();
        let all = block_on(async { client.ls("/many").await?.collect().await }).unwrap();
        let all = BTreeSet::from_iter(all.into_iter().map(key));
        for (prefix, from) in [(&b""[..], &b""[..]), (b"1", b"10")] {
            let expected =
                all.iter().filter(|it| it.starts_with(prefix) && &it[..] >= from).take(40);
            let page = block_on(client.ls_page("/many", prefix, from, 40)).unwrap();
            assert_eq!(
                Vec::from_iter(page.into_iter().map(key)),
                Vec::from_iter(expected.cloned())
            );
        }
    };
    let mut chance = StdRng::seed_from_u64(1);
    for _ in 0..3 {
        ana.apart_from(&mut ben, |ana, ben| {
            for device in [ana, ben].repeat(6) {
                let mut name =
                    || format!("/many/10{}", ["", "!", "0", "00"][chance.random_range(0..4)]);
                let (one, other) = (name(), name());
                let lines = [
                    format!("put - {one}"),
                    format!("put - {one}/in"),
                    format!("rm -r {one}"),
                    format!("mv {one} {other}"),
                    format!("undelete {one}"),
                ];
                device
                    .run_with_input(&lines[chance.random_range(0..lines.len())][..], &device.name);
            }
        });
        check(&ana);
    }
}

#[test]
#[ignore = "needs boto3"]
fn boto3_gets_what_it_expects() {
    let site = Site::new();
    let ana = site.founder("ana");
    let (keys, reader) = (Keys::new(&ana, "analyst --write"), Keys::new(&ana, "reader"));
    let mut python = keys.command(&site, "python");
    python.env("READER_KEYS", format!("{} {}", reader.get("access_key"), reader.get("secret_key")));
    python
        .env("PACKMULE_BINARY", &ana.binary)
        .env("PACKMULE_HOME", &ana.home)
        .arg(script("with_boto3"));
    Outcome::of(python, b"").exits(0);
}

fn sample(site: &Site) {
    (0..20).for_each(|nth| {
        _ = site.write(format!("tree/día {}/a+{nth}.txt", nth % 3), noise(nth, 500))
    });
    site.write("tree/empty", "");
    site.write("tree/large", noise(1, 17 << 20));
}

#[test]
#[ignore = "needs rclone"]
fn rclone_syncs_checks_and_purges() {
    let site = Site::new();
    let ana = site.founder("ana");
    sample(&site);
    let left = Keys::new(&ana, "sync --write").shell(
        &site,
        "$RCLONE sync tree packmule:copy --s3-upload-cutoff 6M
         $RCLONE check tree packmule:copy
         rm -r 'tree/día 1'; mv tree/empty tree/moved; touch -d 2001-01-01 'tree/día 0/a+0.txt'
         $RCLONE sync tree packmule:copy --track-renames
         $RCLONE sync packmule:copy back; diff -r tree back
         test 'back/día 0/a+0.txt' -ot back/large
         $RCLONE purge packmule:copy; $RCLONE lsf packmule:",
    );
    assert_eq!(left, "");
}

#[test]
#[ignore = "needs aws, s3cmd and restic"]
fn further_clients_copy_back_up_and_restore() {
    let site = Site::new();
    let ana = site.founder("ana");
    sample(&site);
    Keys::new(&ana, "clients --write").shell(
        &site,
        r#"aws s3 mb s3://aws; aws s3 sync tree s3://aws/one; aws s3 mv --recursive s3://aws/one s3://aws/two
           aws s3 sync s3://aws/two aws; diff -r tree aws; aws s3 rb --force s3://aws
           host=${AWS_ENDPOINT_URL#http://}; s3cmd="s3cmd --no-ssl --region us-east-1 --host $host --host-bucket $host"
           $s3cmd mb s3://cmd; $s3cmd sync tree/ s3://cmd/; $s3cmd sync s3://cmd/ cmd/; diff -r tree cmd
           export RESTIC_PASSWORD=test RESTIC_REPOSITORY=s3:$AWS_ENDPOINT_URL/restic
           restic init; restic backup tree; echo more >tree/more; restic backup tree
           restic forget --keep-last 1 --prune; restic check --read-data
           restic restore latest --target restic; diff -r tree restic/tree"#,
    );
}

#[test]
#[ignore = "needs Dask, DuckDB and a release build"]
fn analytics_at_full_size() {
    const FILES: &str = "16";
    let site = Site::new();
    let team = site.team(["ana", "ben", "cai"]);
    let mut keys = Vec::from_iter(team.iter().map(|it| Keys::new(it, "analyst --write")));
    let step = |keys: &Keys, words: &[&str]| {
        let mut python = keys.command(&site, "python");
        python.arg(script("analytics")).args(words);
        Outcome::of(python, b"").exits(0).json()
    };
    step(&keys[0], &["make", "lake", FILES]);
    let size: u64 =
        files_under(&site.path("lake")).iter().map(|it| it.metadata().unwrap().len()).sum();
    team[0].json("put lake /data/lake --code 2/3 --wait 120s");
    wait_in_sync(&team);
    let devices =
        Vec::from_iter(keys.iter().map(|it| serde_json::to_string(&it.variables()).unwrap()));
    let totals = step(&keys[0], &["local", "lake"]);
    assert_eq!(step(&keys[0], &["cluster", FILES, &devices[0], &devices[1], &devices[2]]), totals);

    // A device that joins now holds none of it, so all that it reads comes over its contacts.
    let mut late = site.joiner(&team[0], "late", "member");
    let relays = Vec::from_iter(team.iter().map(|it| Relay::to(it.address)));
    late.peers = relays.iter().map(|relay| relay.address).collect();
    late.restart();
    late.wait_for_contacts(team.len());
    wait_in_sync([&team[0], &late]);
    keys.push(Keys::new(&late, "analyst --write"));
    let received = || relays.iter().map(Relay::passed).map(|(out, back)| out + back).sum::<u64>();
    let before = received();
    assert_eq!(step(&keys[3], &["one_column"]), totals["c3"]);
    let moved = received() - before;
    println!("one column of ten moved {moved} of {size} bytes");
    assert!(size > 1_000_000_000 && (size / 10..size / 4).contains(&moved));
}

/// It prints its figures, and judges only that the content is whole.
#[test]
#[ignore = "needs rclone, and a release build"]
fn speed_beside_rclone_at_full_size() {
    const MIB: usize = 512;
    let site = Site::new();
    let ana = site.founder("ana");
    let own = Keys::new(&ana, "speed --write");
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut rival = Keys(own.0.clone());
    rival.0["endpoint"] = format!("http://{address}").into();
    site.write("served/speed/first", "");
    ana.json("mkdir /data/speed");
    let pair = format!("{},{}", own.get("access_key"), own.get("secret_key"));
    let mut serve = own.command(&site, "rclone");
    serve.args([
        "serve",
        "s3",
        "served",
        "-q",
        "--addr",
        &address.to_string(),
        "--auth-key",
        &pair,
    ]);
    let _server = Ended(serve.spawn().unwrap());
    wait_until("rclone listens", || std::net::TcpStream::connect(address).is_ok());
    let curl = r#"curl -fsS --aws-sigv4 aws:amz:us-east-1:s3 -u $AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY -H x-amz-content-sha256:UNSIGNED-PAYLOAD"#;
    for round in 0..3 {
        site.write("large", noise(round, MIB << 20));
        for (name, keys) in [("packmule", &own), ("rclone", &rival)] {
            let rate = |flags: &str| {
                keys.shell(&site, "sync");
                let started = Instant::now();
                keys.shell(&site, &format!("{curl} {flags} $AWS_ENDPOINT_URL/speed/{round}"));
                MIB as f64 / started.elapsed().as_secs_f64()
            };
            let (put, get) = (rate("-T large"), rate("-o back"));
            println!("{name}: put {put:.0} MiB/s, get {get:.0} MiB/s");
            keys.shell(&site, "cmp large back; rm back");
        }
    }
    println!("the agent's peak memory: {} MiB", ana.peak_memory() >> 20);
}

struct Ended(std::process::Child);

impl Drop for Ended {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
