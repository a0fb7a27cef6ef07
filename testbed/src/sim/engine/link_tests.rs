//! Whole agents on links that are thin, far, brief or silent. The times are virtual, and are printed
//! with `--nocapture`. `SEED` chooses another run, and `LOG=debug,quinn_proto=trace` shows each packet.

mod metered;
mod parcels;

use std::time::Duration;

use packmule_agent::{
    Client, Config,
    api::{Delivery, Obstacle, Parcel, Priority, Put, Status},
};
use packmule_env::{fs, random};
use tokio::time::sleep;

use super::{
    World,
    row::{Device, HOME, connect, cut, link, secs},
    simulate,
};
use crate::network::{Loss, Shape};

const HOUR: Duration = Duration::from_secs(3600);

/// How long it took until `holds` did, which must be within `limit`.
async fn until(world: &World, limit: Duration, holds: impl AsyncFn() -> bool) -> Duration {
    let began = world.elapsed();
    while !holds().await {
        let waited = world.elapsed() - began;
        assert!(waited < limit, "it has not happened within {limit:?}");
        sleep((waited / 100).max(Duration::from_millis(20))).await;
    }
    world.elapsed() - began
}

async fn row<const N: usize>(world: &World, names: [&str; N]) -> [Device; N] {
    super::row::form(world, names).await.unwrap()
}

impl Device {
    async fn status(&self) -> Status {
        self.machine.run(Client::new(HOME).status()).await.unwrap().unwrap()
    }

    async fn obstacles(&self) -> Vec<Obstacle> {
        self.status().await.unreachable.iter().map(|peer| peer.cause).collect()
    }

    fn write(&self, path: &str, len: usize) {
        self.machine.enter(|| {
            let mut content = vec![0; len];
            random::fill(&mut content);
            fs::write(path, content).unwrap();
        });
    }

    /// Sends a new file, and gives the parcel's id.
    async fn send(&self, name: &str, len: usize, to: &Self, priority: Priority) -> String {
        let mut parcel = Parcel::new(name, [to.machine.name()]);
        parcel.priority = priority;
        let path = format!("/{name}");
        self.write(&path, len);
        let posted = self.machine.run(Client::new(HOME).send(&path, &parcel)).await;
        posted.unwrap().unwrap().dispatch.id.to_string()
    }

    /// Whether the inbox has what `from` sent as `name`.
    fn has(&self, from: &Self, name: &str) -> bool {
        let path = format!("{HOME}/inbox/{}/{name}", from.machine.name());
        let Ok(got) = self.machine.enter(|| fs::read(path)) else { return false };
        assert!(got == from.machine.enter(|| fs::read(format!("/{name}"))).unwrap());
        true
    }

    /// Stores 500 tiny files, whose entry has about 160 kB.
    async fn put_many(&self) {
        self.machine.enter(|| fs::create_dir("/many")).unwrap();
        (0..500).for_each(|number| self.write(&format!("/many/{number}"), 10));
        self.machine.run(Client::new(HOME).put("/many", "/many")).await.unwrap().unwrap();
    }
}

fn play(play: impl AsyncFnOnce(&World) + Send) {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    _ = std::env::var("LOG").map(|level| crate::sim::child::start_log(&level));
    let findings = simulate(seed, async |world| {
        play(&world).await;
        world.take_findings()
    });
    let findings = findings.unwrap();
    assert!(findings.is_empty(), "{findings:?}");
}

/// An urgent parcel must arrive within `limit` of a link's coming up, ahead of a backlog of entries.
async fn overtake_entries(world: &World, shape: Shape, limit: Duration) -> [Device; 2] {
    let [camp, hut] = row(world, ["camp", "hut"]).await;
    camp.put_many().await;
    let id = camp.send("report", 2000, &hut, Priority::Urgent).await;
    connect(world, &camp, &hut, shape);
    let took = until(world, limit, async || hut.has(&camp, "report")).await;
    let began = world.elapsed();
    let told = camp.machine.run(Client::new(HOME).wait_for_delivery(&id, limit)).await;
    assert_eq!(told.unwrap().unwrap().state, Delivery::Delivered);
    println!("it took {took:.1?}, and the sender was told {:.1?} later", world.elapsed() - began);
    [camp, hut]
}

/// The share of a link of `bits` that a parcel of 100 kB has, from `send` to the inbox.
async fn share_of_photo(world: &World, [camp, hut]: &[Device; 2], bits: f64) -> f64 {
    camp.send("photo", 100_000, hut, Priority::Normal).await;
    let took = until(world, HOUR, async || hut.has(camp, "photo")).await;
    let share = 800_000.0 / bits / took.as_secs_f64();
    println!("100 kB had {share:.2} of the link");
    share
}

#[test]
fn an_urgent_parcel_overtakes_entries_at_2400_bits() {
    play(async |world| _ = overtake_entries(world, link(2400, 1500), secs(45)).await);
}

#[test]
fn an_urgent_parcel_overtakes_entries_at_9600_bits_and_payload_fills_the_link() {
    play(async |world| {
        let pair = overtake_entries(world, link(9600, 1500), secs(20)).await;
        assert!(share_of_photo(world, &pair, 9600.0).await > 0.8);

        // The log catches up, and tells of both parcels, which are not written again.
        let [camp, hut] = pair;
        until(world, HOUR, async || camp.status().await.log.heads == hut.status().await.log.heads)
            .await;
        sleep(secs(60)).await;
        assert_eq!(hut.machine.enter(|| fs::read_dir("/home/inbox/camp").unwrap().count()), 2);
        assert_eq!(camp.status().await.parcels.delivered, 2);
    });
}

#[test]
fn a_contact_forms_and_holds_on_the_thinnest_and_farthest_link() {
    play(async |world| {
        let pair = overtake_entries(world, link(1200, 10_000), secs(120)).await;
        assert!(share_of_photo(world, &pair, 1200.0).await > 0.6);
    });
}

#[test]
fn a_parcel_that_reached_a_locked_device_needs_no_link_once_that_is_unlocked() {
    play(async |world| {
        let [camp, hut] = row(world, ["camp", "hut"]).await;
        let client = Client::new(HOME);
        hut.machine.run(client.set_passphrase("river")).await.unwrap().unwrap();
        hut.machine.run(client.lock()).await.unwrap().unwrap();
        camp.put_many().await;
        camp.send("report", 2000, &hut, Priority::Urgent).await;
        connect(world, &camp, &hut, link(9600, 1500));
        sleep(secs(30)).await;
        cut(world, &camp, &hut);
        assert!(!hut.has(&camp, "report"));
        hut.machine.run(client.unlock("river")).await.unwrap().unwrap();
        until(world, secs(10), async || hut.has(&camp, "report")).await;
    });
}

/// A probe measures only the way back, so the dialler overrates one of these.
#[test]
fn a_link_may_be_thin_in_one_direction_only() {
    play(async |world| {
        let [camp, hut] = row(world, ["camp", "hut"]).await;
        for (from, to) in [(&camp, &hut), (&hut, &camp)] {
            from.send("report", 2000, to, Priority::Urgent).await;
            world.set_link(&from.machine, &to.machine, Some(link(1200, 600)));
            world.set_link(&to.machine, &from.machine, Some(link(256_000, 600)));
            println!("{:.1?}", until(world, secs(300), async || to.has(from, "report")).await);
            cut(world, from, to);
            sleep(secs(200)).await;
        }
    });
}

#[test]
fn a_parcel_that_no_contact_is_long_enough_for_arrives_in_pieces() {
    play(async |world| {
        let [camp, hut] = row(world, ["camp", "hut"]).await;
        camp.send("report", 8000, &hut, Priority::Urgent).await;
        let mut contacts = 0;
        while !hut.has(&camp, "report") {
            contacts += 1;
            assert!(contacts < 20);
            connect(world, &camp, &hut, link(9600, 100));
            sleep(secs(11)).await;
            cut(world, &camp, &hut);
            sleep(secs(60)).await;
        }
        println!("after {contacts} contacts");
        assert!(contacts > 1);
    });
}

#[test]
fn an_urgent_parcel_overtakes_a_fragment_that_fills_the_link() {
    play(async |world| {
        let [camp, hut] = row(world, ["camp", "hut"]).await;
        camp.write("/video", 6_000_000);
        camp.machine
            .run(Client::new(HOME).put("/video", Put::from("/video")))
            .await
            .unwrap()
            .unwrap();
        for (loss, limit) in [(0.0, secs(3)), (0.1, secs(6))] {
            connect(world, &camp, &hut, Shape { loss: Loss(loss), ..link(256_000, 600) });
            for number in 0..5 {
                let before = world.sent(&camp.machine, &hut.machine);
                sleep(secs(13)).await;
                let used =
                    (world.sent(&camp.machine, &hut.machine) - before) as f64 / 13.0 / 32_000.0;
                let name = format!("report {loss} {number}");
                camp.send(&name, 2000, &hut, Priority::Urgent).await;
                let took = until(world, limit, async || hut.has(&camp, &name)).await;
                println!("with a loss of {loss} and {used:.2} of the link in use: {took:.1?}");
                assert!(used > 0.6, "{used}");
            }
        }
    });
}

#[test]
fn bulk_fills_a_fast_link_with_loss() {
    play(async |world| {
        let [camp, hut] = row(world, ["camp", "hut"]).await;
        camp.send("video", 24_000_000, &hut, Priority::Bulk).await;
        connect(world, &camp, &hut, Shape { loss: Loss(0.02), ..link(100_000_000, 20) });
        let mut marks = Vec::new();
        for bytes in [3_000_000, 21_000_000] {
            until(world, secs(10), async || hut.status().await.traffic.received >= bytes).await;
            marks.push((world.elapsed(), hut.status().await.traffic.received));
        }
        let rate = 8.0 * (marks[1].1 - marks[0].1) as f64 / (marks[1].0 - marks[0].0).as_secs_f64();
        // Bytes are counted in blocks, so over this short time the rate can be 5% out. The lab's
        // `fast-with-loss` holds a long transfer to 90%.
        assert!(rate > 85e6, "{rate}");
    });
}

#[test]
fn through_a_relay_urgent_goes_first_and_what_is_dropped_stops() {
    play(async |world| {
        let [camp, relay, hut] = row(world, ["camp", "relay", "hut"]).await;
        connect(world, &camp, &relay, link(10_000_000, 10));
        connect(world, &relay, &hut, link(256_000, 600));
        sleep(secs(10)).await;
        let video = camp.send("video", 3_000_000, &hut, Priority::Bulk).await;
        sleep(secs(10)).await;
        camp.send("map", 100_000, &hut, Priority::Urgent).await;
        let took = until(world, secs(12), async || hut.has(&camp, "map")).await;
        println!("100 kB through a relay: {took:.1?}");

        camp.machine.run(Client::new(HOME).drop_parcel(&video)).await.unwrap().unwrap();
        sleep(secs(2)).await;
        let before = world.sent(&relay.machine, &hut.machine);
        sleep(secs(30)).await;
        let after = world.sent(&relay.machine, &hut.machine) - before;
        assert!(after < 20_000, "{after} bytes went on");
    });
}

#[test]
fn a_carrier_lets_go_of_a_dropped_parcel_when_it_hears_of_that() {
    play(async |world| {
        let [camp, mule, hut] = row(world, ["camp", "mule", "hut"]).await;
        let video = camp.send("video", 500_000, &hut, Priority::Bulk).await;
        connect(world, &camp, &mule, link(10_000_000, 10));
        until(world, HOUR, async || mule.status().await.bundles.bytes >= 500_000).await;
        camp.machine.run(Client::new(HOME).drop_parcel(&video)).await.unwrap().unwrap();
        for device in [camp, mule].iter().rev() {
            until(world, secs(2), async || device.status().await.bundles.queued == 0).await;
        }
    });
}

#[test]
fn three_seconds_in_every_twenty_bring_a_parcel_and_then_a_backlog() {
    play(async |world| {
        let [camp, hut] = row(world, ["camp", "hut"]).await;
        camp.put_many().await;
        camp.send("report", 2000, &hut, Priority::Urgent).await;
        let (mut parcel, mut backlog) = (None, None);
        for contact in 1..=40 {
            connect(world, &camp, &hut, link(256_000, 600));
            sleep(secs(3)).await;
            cut(world, &camp, &hut);
            sleep(secs(17)).await;
            parcel = parcel.or(hut.has(&camp, "report").then_some(contact));
            backlog = backlog.or((hut.status().await.files.total() >= 500).then_some(contact));
            if camp.status().await.files.safe >= 500 {
                println!("parcel {parcel:?}, entries {backlog:?}, safe after {contact} contacts");
                return assert!(parcel.is_some_and(|contact| contact <= 2), "{parcel:?}");
            }
        }
        panic!("parcel {parcel:?}, entries {backlog:?}, and the files are not safe");
    });
}

/// What `a` sends towards `b` in the next hour, which must be at most 200 kB.
async fn spend_an_hour(world: &World, a: &Device, b: &Device, on: &str) {
    let before = world.sent(&a.machine, &b.machine);
    sleep(HOUR).await;
    let spent = world.sent(&a.machine, &b.machine) - before;
    println!("{on}: {spent} bytes in an hour");
    assert!((1000..=200_000).contains(&spent), "{on}: {spent} bytes");
}

#[test]
fn a_peer_that_gives_no_contact_costs_little_and_status_says_why() {
    play(async |world| {
        let [camp, hut] = row(world, ["camp", "hut"]).await;
        connect(world, &camp, &hut, link(10_000_000, 20));
        sleep(secs(10)).await;
        assert_eq!(camp.obstacles().await, []);
        cut(world, &camp, &hut);
        spend_an_hour(world, &camp, &hut, "silence").await;
        assert_eq!(camp.obstacles().await, [Obstacle::NoAnswer]);

        connect(world, &camp, &hut, link(10_000_000, 20));
        for (from, to) in [(&camp, &hut), (&hut, &camp)] {
            world.network().link(from.machine.ip(), to.machine.ip()).unwrap().max_payload = 1000;
        }
        spend_an_hour(world, &camp, &hut, "a small MTU").await;
        assert_eq!(camp.obstacles().await, [Obstacle::SmallMtu]);

        let stranger =
            Device::start(&world.add_machine("stranger"), None, [&camp.machine]).await.unwrap();
        connect(world, &camp, &stranger, link(10_000_000, 20));
        spend_an_hour(world, &stranger, &camp, "another team").await;
        assert_eq!(stranger.obstacles().await, [Obstacle::OtherTeam]);

        // A device that has yet to join also looks for the first release.
        let newcomer =
            Device::start(&world.add_machine("newcomer"), Some(&camp), []).await.unwrap();
        cut(world, &camp, &newcomer);
        spend_an_hour(world, &newcomer, &camp, "a silent inviter").await;
    });
}

/// An agent that is stopping still answers probes, and turns dials down.
#[test]
fn a_peer_that_is_stopped_and_started_at_once_is_soon_dialled_again() {
    play(async |world| {
        let [camp, Device { machine, _agent: mut agent }] = row(world, ["camp", "hut"]).await;
        let mut config = Config::default();
        config.no_discovery = true;
        let is_connected = async || camp.status().await.peers.iter().any(|peer| peer.connected);
        // The close of a distant peer's contact keeps the stopping agent there for longer.
        let far = Device::start(&world.add_machine("far"), Some(&camp), [&machine]).await.unwrap();
        world.connect(&far.machine, &machine, link(10_000_000, 400));
        world.connect(&camp.machine, &machine, link(100_000_000, 2));
        sleep(secs(30)).await;
        assert!(is_connected().await);
        agent.stop().await;
        assert!(!is_connected().await);
        agent = machine.start_agent(HOME, config).await.unwrap();
        until(world, secs(3), is_connected).await;
        drop(agent);
    });
}
