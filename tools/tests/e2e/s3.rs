//! A base station against real S3 servers, which check signatures: `rclone serve s3`, from version
//! 1.65 on, and SeaweedFS 4. `PACKMULE_RCLONE` and `PACKMULE_WEED` name the programs.

use std::{
    fs,
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::SeqCst},
    },
    thread,
};

use crate::{
    base::{flags, uplink, wait_for_bucket},
    harness::{Device, Site, assert_same_tree, find_bytes, noise, wait_until},
};

const ID: &str = "TESTKEYID7Q2M";
const SECRET: &str = "test-secret-9f3kq0";

struct Server {
    command: Command,
    address: SocketAddr,
    process: Option<Child>,
}

/// Addresses on loopback that are free now.
fn free_addresses<const N: usize>() -> [SocketAddr; N] {
    [(); N].map(|()| TcpListener::bind("127.0.0.1:0").unwrap()).map(|it| it.local_addr().unwrap())
}

impl Server {
    fn rclone(site: &Site) -> Self {
        fs::create_dir_all(site.path("server/team")).unwrap();
        let [address] = free_addresses();
        let mut command =
            Command::new(std::env::var_os("PACKMULE_RCLONE").unwrap_or("rclone".into()));
        command.args(["serve", "s3", "--config", "", "--etag-hash", "", "--addr"]);
        command.arg(address.to_string()).args(["--auth-key", &format!("{ID},{SECRET}")]);
        command.arg(site.path("server"));
        Self { command, address, process: None }
    }

    /// It makes the bucket at the first upload.
    fn seaweed(site: &Site) -> Self {
        let keys = serde_json::json!([{ "accessKey": ID, "secretKey": SECRET }]);
        let user = serde_json::json!({ "name": "team", "credentials": keys, "actions": ["Admin"] });
        site.write("server/s3.json", serde_json::json!({ "identities": [user] }).to_string());
        let mut command = Command::new(std::env::var_os("PACKMULE_WEED").unwrap_or("weed".into()));
        command.env_clear().current_dir(site.path("server")).args(flags(
            "-logtostderr server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false \
             -master.peers=none -master.volumeSizeLimitMB=64 -volume.max=32 -volume.minFreeSpace=0 \
             -filer.localSocket=filer.sock -s3 -s3.config=s3.json -s3.localSocket=s3.sock \
             -s3.port.iceberg=0",
        ));
        let addresses = free_addresses::<8>();
        for (part, pair) in ["s3", "master", "volume", "filer"].iter().zip(addresses.chunks(2)) {
            command.arg(format!("-{part}.port={}", pair[0].port()));
            command.arg(format!("-{part}.port.grpc={}", pair[1].port()));
        }
        Self { command, address: addresses[0], process: None }
    }

    fn start(&mut self) {
        let process = self.command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let process = self.process.insert(process);
        wait_until("the server listens", || {
            assert!(process.try_wait().unwrap().is_none(), "the server ended; is it too old?");
            TcpStream::connect(self.address).is_ok()
        });
    }

    fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            _ = process.kill();
            _ = process.wait();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A way to `server` that stalls once the bytes allowed towards it are used up, so that the test
/// knows an upload to be half done.
fn throttle(server: SocketAddr) -> (SocketAddr, Arc<AtomicI64>) {
    let (front, allowed) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicI64::new(i64::MAX)));
    let (address, shared) = (front.local_addr().unwrap(), allowed.clone());
    thread::spawn(move || {
        for mut caller in front.incoming().flatten() {
            let Ok(mut onward) = TcpStream::connect(server) else { continue };
            _ = (caller.set_nodelay(true), onward.set_nodelay(true));
            let (mut answers, mut back) =
                (onward.try_clone().unwrap(), caller.try_clone().unwrap());
            thread::spawn(move || {
                (io::copy(&mut answers, &mut back), back.shutdown(Shutdown::Both))
            });
            let (allowed, mut block) = (shared.clone(), vec![0; 1 << 16]);
            thread::spawn(move || {
                while let Ok(len @ 1..) = caller.read(&mut block) {
                    if allowed.fetch_sub(len as i64, SeqCst) > 0
                        && onward.write_all(&block[..len]).is_err()
                    {
                        break;
                    }
                }
                onward.shutdown(Shutdown::Both)
            });
        }
    });
    (address, allowed)
}

/// Starts `station` with the credentials in its environment, and no proxy.
fn start(station: &mut Device, endpoint: SocketAddr, secret: &str) {
    station.flags = flags(&format!("--bucket s3://team/field --bucket-endpoint http://{endpoint}"));
    station.start_with(|command| {
        command.env_clear().env("PACKMULE_LOG", "packmule=debug,object_store=trace,reqwest=trace");
        command.env("AWS_ACCESS_KEY_ID", ID).env("AWS_SECRET_ACCESS_KEY", secret);
    });
}

#[test]
#[ignore = "needs rclone 1.65 or later"]
fn an_upload_is_cut_a_listing_is_long_and_all_comes_back_from_bucket_and_phrase() {
    cut_list_and_restore(Server::rclone);
}

#[test]
#[ignore = "needs SeaweedFS"]
fn the_same_holds_with_seaweed() {
    cut_list_and_restore(Server::seaweed);
}

fn cut_list_and_restore(server: fn(&Site) -> Server) {
    const NOTES: u64 = 1050;
    let site = Site::new();
    let mut server = server(&site);
    server.start();
    let (endpoint, allowed) = throttle(server.address);
    let mut ana = site.founder("ana");
    // Each is stored by itself, and so is an object of its own.
    for note in 0..NOTES {
        site.write(format!("all/notes/{note}"), format!("note {note}"));
        ana.json(format!("put all/notes/{note} /all/notes/{note} --code 1/1"));
    }
    let mut truck = site.joiner(&ana, "truck", "keeper");
    truck.stop();
    start(&mut truck, endpoint, "wrong-secret-51xw");
    wait_until("it is refused", || {
        uplink(&truck).trouble.is_some_and(|it| it.contains("credentials"))
    });
    truck.stop();
    start(&mut truck, endpoint, SECRET);
    assert_eq!(wait_for_bucket(&ana, &truck).packs_stored, NOTES);

    allowed.store(12 << 20, SeqCst);
    site.write("all/video", noise(1, 30 << 20));
    ana.json("put all/video /all/video");
    wait_until("an upload is half done", || allowed.load(SeqCst) < 0);
    server.kill();
    wait_until("the uplink is down", || !uplink(&truck).up);
    let waiting = uplink(&truck);
    assert!(waiting.packs_waiting > 0 && !waiting.up_to_date, "{waiting:?}");
    site.write("all/late", "written while the server was down");
    ana.json("put all/late /all/late");
    allowed.store(i64::MAX, SeqCst);
    server.start();
    let stored = wait_for_bucket(&ana, &truck).packs_stored;
    assert_eq!(stored, NOTES + 5);

    for secret in [ID, SECRET, "wrong-secret-51xw"] {
        assert!(
            !truck.log().contains(secret) && find_bytes(&truck.home, secret.as_bytes()).is_none()
        );
    }
    [&mut ana, &mut truck].into_iter().for_each(Device::wipe);
    let mut new = site.device("new");
    new.recover(&ana.phrase);
    start(&mut new, endpoint, SECRET);
    new.json("get /all back --wait 120s");
    for name in ["video", "late"] {
        assert!(site.read(format!("all/{name}")) == site.read(format!("back/{name}")));
    }
    for note in 0..NOTES {
        assert_same_tree(
            site.path(format!("all/notes/{note}")),
            site.path(format!("back/notes/{note}")),
        );
    }
    assert_eq!(wait_for_bucket(&new, &new).packs_stored, stored);
    println!(
        "{} packs waited when the server died; {stored} were listed and read back",
        waiting.packs_waiting
    );
}
