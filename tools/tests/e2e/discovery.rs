//! Finding each other with mDNS, in network namespaces that have no way out.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use crate::harness::{Device, Site, noise, wait_in_sync, wait_until};

/// It lasts until its holder's standard input closes.
struct Namespace(Child);

impl Namespace {
    fn new() -> Self {
        let script = "ip link set lo up && echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad && echo ready && exec cat";
        let mut holder = Command::new("unshare");
        holder.args(["--net", "sh", "-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut namespace = Self(holder.spawn().unwrap());
        let mut line = String::new();
        BufReader::new(namespace.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n", "cannot make a network namespace");
        namespace
    }

    fn command(&self) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.0.id().to_string()]);
        command
    }

    #[track_caller]
    fn ip(&self, lines: &str) {
        for line in lines.split(';') {
            assert!(
                self.command().arg("ip").args(line.split_whitespace()).status().unwrap().success(),
                "{line}"
            );
        }
    }

    /// Bytes in and out of `eth0` so far.
    fn traffic(&self) -> u64 {
        let table = fs::read_to_string(format!("/proc/{}/net/dev", self.0.id())).unwrap();
        let row = table.lines().find_map(|row| row.trim().strip_prefix("eth0:")).unwrap();
        row.split_whitespace().step_by(8).map(|bytes| bytes.parse::<u64>().unwrap()).sum()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        _ = self.0.wait();
    }
}

/// A bridge, and a host with only its loopback for each device.
struct Air {
    bridge: Namespace,
    hosts: Vec<Namespace>,
}

impl Air {
    /// Moves the agents of `devices` inside, with discovery on and no peers.
    fn with(site: &Site, devices: &mut [Device]) -> Self {
        let air = Self {
            bridge: Namespace::new(),
            hosts: devices.iter().map(|_| Namespace::new()).collect(),
        };
        air.bridge.ip("link add air type bridge mcast_snooping 0; link set air up");
        devices.iter_mut().for_each(Device::stop);
        for (device, host) in devices.iter_mut().zip(&air.hosts) {
            let (run, mut inside) = (device.command("run"), host.command());
            let log = File::create(site.path(format!("{}.log", device.name))).unwrap();
            inside.arg(run.get_program()).args(run.get_args()).stdin(Stdio::null()).stderr(log);
            device.start_with(|command| *command = inside);
        }
        air
    }

    /// Gives a host an interface, in range of the others. With no `ipv4` it has only a link-local
    /// IPv6 address.
    fn plug(&self, host: usize, ipv4: Option<u8>) {
        let (inside, pid) = (&self.hosts[host], self.hosts[host].0.id());
        self.bridge.ip(&format!("link add port{host} type veth peer name eth0 netns {pid}; link set port{host} master air up"));
        if let Some(last) = ipv4 {
            inside.ip(&format!(
                "link set eth0 addrgenmode none; address add 192.0.2.{last}/24 dev eth0"
            ));
        }
        inside.ip("link set eth0 up");
    }

    /// The host's kernel sees no change.
    fn set_in_range(&self, host: usize, in_range: bool) {
        self.bridge.ip(&format!(
            "link set port{host} {}",
            if in_range { "master air" } else { "nomaster" }
        ));
    }
}

fn contacts(device: &Device) -> usize {
    device.status().peers.iter().filter(|peer| peer.connected).count()
}

/// Stores a file, makes `change`, and says how long it then took until `to` had some of the file.
fn cross(what: &str, from: &Device, to: &Device, change: impl FnOnce()) {
    let before = to.status().traffic.received;
    from.run_with_input(["put", "-", what, "--code", "1/2"], noise(before, 10_000)).exits(0);
    change();
    let changed = Instant::now();
    while to.status().traffic.received == before {
        assert!(changed.elapsed() < crate::harness::PATIENCE, "nothing came after {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
    eprintln!("{what}: the first payload came after {:?}", changed.elapsed());
    from.wait_for_state(what, "safe");
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn devices_meet_whenever_a_link_appears_with_no_restart() {
    let site = Site::new();
    let mut team = site.team(["ana", "ben"]);
    let air = Air::with(&site, &mut team);
    let [ana, ben] = &team;
    let wait_until_apart =
        || wait_until("the contact is over", || contacts(ana) + contacts(ben) == 0);
    air.plug(0, None);
    cross("a link-local interface", ana, ben, || air.plug(1, None));

    // Link-local addresses are not gossiped, so only a beacon can bring these two together.
    air.set_in_range(1, false);
    wait_until_apart();
    cross("coming into range", ana, ben, || air.set_in_range(1, true));

    air.bridge.ip("link delete port0; link delete port1");
    air.plug(0, Some(1));
    cross("new IPv4 interfaces", ben, ana, || air.plug(1, Some(2)));
    for (host, old) in [(0, 1), (1, 2)] {
        air.hosts[host].ip(&format!("address delete 192.0.2.{old}/24 dev eth0"));
        let add = format!("address add 192.0.2.1{old}/24 dev eth0");
        cross(&format!("a new address for host {host}"), ana, ben, || air.hosts[host].ip(&add));
    }
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_contact_outlives_its_beacons() {
    let site = Site::new();
    let mut team = site.team(["ana", "ben"]);
    let air = Air::with(&site, &mut team);
    (0..2).for_each(|host| air.plug(host, Some(host as u8 + 1)));
    team.iter().for_each(|device| device.wait_for_contacts(1));
    air.bridge.ip("link set port0 type bridge_slave mcast_flood off; link set port1 type bridge_slave mcast_flood off");
    team[0]
        .run_with_input("put - first --wait 120s", "any crossed dialling is over by now")
        .exits(0);
    let (started, ended) = (Instant::now(), || team[0].log().matches("is over").count());
    let before = ended();
    // Longer than any silence that a contact is allowed.
    for n in (0..).take_while(|_| started.elapsed() < Duration::from_secs(15)) {
        team[0].run_with_input(format!("put - {n} --wait 120s"), noise(n, 1 << 20)).exits(0);
    }
    assert_eq!(ended(), before);
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn a_camp_forms_beside_another_team_and_falls_quiet() {
    let site = Site::new();
    let mut devices = vec![site.founder("d0")];
    for n in 1..9 {
        let mut device = site.device(&format!("d{n}"));
        device.join(&devices[0], "member");
        devices.push(device);
    }
    let mut late = site.device("late");
    late.join(&devices[0], "member");
    devices.extend([site.founder("stranger"), late]);
    let air = Air::with(&site, &mut devices);
    for host in 0..10 {
        air.plug(host, Some(host as u8 + 1));
        air.hosts[host].ip(&format!("address add fe80::1{host}/64 dev eth0"));
    }
    devices[..9].iter().for_each(|device| device.wait_for_contacts(8));
    assert!(devices[9].status().peers.is_empty() && devices[9].status().refusal.is_none());
    air.set_in_range(9, false);

    let ticks = || -> u64 {
        let stat =
            fs::read_to_string(format!("/proc/{}/stat", devices[1].pid().as_raw_pid())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    };
    wait_in_sync(&devices[..9]);
    // The first seconds have the beacons and gossip of the camp's forming.
    std::thread::sleep(Duration::from_secs(10));
    // Long enough for the stranger's records to run out.
    let (before, cpu) = (air.hosts[1].traffic(), ticks());
    std::thread::sleep(Duration::from_secs(63));
    let (rate, cpu) = ((air.hosts[1].traffic() - before) / 63, (ticks() - cpu) as f64 / 63.0);
    eprintln!("with eight peers: {rate} bytes a second, in and out, and {cpu:.2}% of a core");
    assert!(rate < 2048);

    air.plug(10, Some(11));
    devices[10].wait_for_contacts(9);
}
