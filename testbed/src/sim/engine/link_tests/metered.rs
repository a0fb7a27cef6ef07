//! Whole agents on links that cost money. Only one end of each is told so.

use packmule_agent::api::{Link, LinkSettings, LinkState};

use super::*;

fn satellite() -> Shape {
    link(256_000, 600)
}

/// What has been sent between two devices, both ways and with headers.
fn traffic(world: &World, a: &Device, b: &Device) -> u64 {
    world.sent(&a.machine, &b.machine) + world.sent(&b.machine, &a.machine)
}

impl Device {
    /// Describes the link to `peer`, with more of its fields as JSON.
    async fn describe(&self, peer: &Self, fields: &str) {
        let json = format!(r#"{{"peer": "{}", {fields}}}"#, peer.machine.ip());
        let settings: LinkSettings = serde_json::from_str(&json).unwrap();
        self.machine.run(Client::new(HOME).set_link("sat", &settings)).await.unwrap().unwrap();
    }

    async fn link(&self) -> Link {
        self.status().await.links.remove(0)
    }

    async fn is_connected(&self) -> bool {
        self.status().await.peers.iter().any(|peer| peer.connected)
    }

    /// Starts its agent again after a power cut that lasts for `off`.
    async fn reboot(&mut self, off: Duration, peers: &[&Self]) {
        self.machine.power_off();
        sleep(off).await;
        self.machine.boot();
        let mut config = Config::default();
        config.no_discovery = true;
        config.peers = peers.iter().map(|peer| peer.machine.ip().to_string()).collect();
        self._agent = self.machine.start_agent(HOME, config).await.unwrap();
    }
}

#[test]
fn a_metered_link_costs_little_while_idle_or_silent_and_either_end_wakes_it() {
    play(async |world| {
        let [camp, mut hut] = row(world, ["camp", "hut"]).await;
        hut.reboot(secs(1), &[]).await;
        camp.describe(&hut, r#""kind": "satellite""#).await;
        let before = traffic(world, &camp, &hut);
        sleep(HOUR).await;
        let silent = traffic(world, &camp, &hut) - before;

        connect(world, &camp, &hut, satellite());
        let before = traffic(world, &camp, &hut);
        until(world, secs(90), async || camp.is_connected().await).await;
        until(world, secs(60), async || !camp.is_connected().await).await;
        let (call, before) = (traffic(world, &camp, &hut) - before, traffic(world, &camp, &hut));
        sleep(HOUR).await;
        let idle = traffic(world, &camp, &hut) - before;
        println!("an hour silent: {silent}; the first contact: {call}; then an hour idle: {idle}");
        assert!(silent <= 10_000 && idle <= 10_000);
        assert_eq!(camp.obstacles().await, [Obstacle::LinkLimits]);

        for (from, to) in [(&camp, &hut), (&hut, &camp)] {
            from.send("report", 2000, to, Priority::Normal).await;
            let took = until(world, secs(15), async || to.has(from, "report")).await;
            println!("a parcel wakes it and arrives in {took:.1?}");
            until(world, secs(90), async || !camp.is_connected().await).await;
            from.machine.enter(|| fs::remove_file("/report")).unwrap();
        }
        camp.machine.run(Client::new(HOME).mkdir("/plots", None)).await.unwrap().unwrap();
        let in_step = async || camp.status().await.log.heads == hut.status().await.log.heads;
        until(world, secs(400), in_step).await;

        // It checks in with nothing to send, so that neither end takes the other for lost.
        sleep(secs(600)).await;
        let before = traffic(world, &camp, &hut);
        sleep(4 * HOUR).await;
        let hourly = (traffic(world, &camp, &hut) - before) / 4;
        println!("with check-ins: {hourly} bytes an hour");
        assert!(hourly <= 10_000);
        assert!(camp.status().await.peers[0].heard_s.unwrap() < 2 * 3600);
    });
}

#[test]
fn a_link_for_urgent_data_lets_no_video_cross_in_either_direction() {
    play(async |world| {
        let [camp, hut] = row(world, ["camp", "hut"]).await;
        camp.describe(&hut, r#""budget": "300kB/day", "carry": "urgent""#).await;
        camp.put_many().await;
        camp.send("video", 1_000_000, &hut, Priority::Bulk).await;
        hut.send("film", 1_000_000, &camp, Priority::Normal).await;
        connect(world, &camp, &hut, satellite());
        let (before, counted) = (traffic(world, &camp, &hut), camp.link().await);
        sleep(secs(300)).await;
        for (from, to, name) in [(&camp, &hut, "report"), (&hut, &camp, "answer")] {
            from.send(name, 2000, to, Priority::Urgent).await;
            until(world, secs(15), async || to.has(from, name)).await;
            sleep(HOUR / 2).await;
            assert_eq!(from.status().await.parcels.delivered, 1);
        }
        let (crossed, link) = (traffic(world, &camp, &hut) - before, camp.link().await);
        let counted = link.sent + link.received - counted.sent - counted.received;
        println!("{crossed} bytes crossed, and {counted} were counted");
        assert!(crossed < 50_000 && counted.abs_diff(crossed) < crossed / 20);
        assert!(hut.status().await.files.total() < 500, "the backlog of entries has crossed");
    });
}

#[test]
fn a_large_urgent_parcel_takes_its_entries_along() {
    play(async |world| {
        let [camp, hut] = row(world, ["camp", "hut"]).await;
        hut.describe(&camp, r#""carry": "urgent""#).await;
        connect(world, &camp, &hut, satellite());
        sleep(secs(200)).await;
        camp.send("map", 300_000, &hut, Priority::Urgent).await;
        until(world, secs(30), async || hut.has(&camp, "map")).await;
    });
}

#[test]
fn a_budget_holds_through_a_power_cut_keeps_its_end_for_urgent_data_and_comes_back() {
    for (shape, owner_sends) in [(satellite(), true), (link(100_000_000, 2), false)] {
        play(async |world| {
            let [mut camp, hut] = row(world, ["camp", "hut"]).await;
            camp.describe(&hut, r#""budget": "500kB/day""#).await;
            connect(world, &camp, &hut, shape);
            let before = traffic(world, &camp, &hut);
            let (from, to) = if owner_sends { (&camp, &hut) } else { (&hut, &camp) };
            from.send("video", 800_000, to, Priority::Normal).await;
            until(world, HOUR, async || camp.link().await.state == LinkState::Reserve).await;
            sleep(secs(600)).await;
            camp.reboot(secs(60), &[&hut]).await;

            let (from, to) = if owner_sends { (&camp, &hut) } else { (&hut, &camp) };
            from.send("report", 2000, to, Priority::Urgent).await;
            until(world, secs(60), async || to.has(from, "report")).await;
            from.send("map", 100_000, to, Priority::Urgent).await;
            until(world, HOUR, async || camp.link().await.state == LinkState::Spent).await;
            sleep(2 * HOUR).await;
            let crossed = traffic(world, &camp, &hut) - before;
            println!("{crossed} of 500,000 bytes crossed");
            assert!((450_000..=500_000).contains(&crossed) && !to.has(from, "video"));

            // Only the date shows how long the power was off.
            hut.machine.suspend();
            camp.reboot(24 * HOUR, &[&hut]).await;
            hut.machine.resume();
            let (from, to) = if owner_sends { (&camp, &hut) } else { (&hut, &camp) };
            until(world, secs(600), async || to.has(from, "map")).await;
        });
    }
}

#[test]
fn both_ends_keep_to_a_rate_that_one_has_set() {
    play(async |world| {
        let [camp, hut] = row(world, ["camp", "hut"]).await;
        camp.describe(&hut, r#""rate": "64kbit""#).await;
        connect(world, &camp, &hut, link(10_000_000, 20));
        sleep(secs(10)).await;
        for (from, to, name) in [(&camp, &hut, "photo"), (&hut, &camp, "scan")] {
            from.send(name, 400_000, to, Priority::Normal).await;
            let took = until(world, HOUR, async || to.has(from, name)).await;
            let share = 8.0 * 400_000.0 / 64_000.0 / took.as_secs_f64();
            println!("payload is {share:.2} of the limit");
            assert!((0.8..1.0).contains(&share));
        }
    });
}

#[test]
fn a_path_of_two_cheap_hops_beats_a_satellite_which_takes_over_in_mid_transfer() {
    play(async |world| {
        let [mut camp, relay, hut] = row(world, ["camp", "relay", "hut"]).await;
        camp.describe(&hut, r#""kind": "satellite""#).await;
        camp.reboot(secs(1), &[&relay, &hut]).await;
        connect(world, &camp, &hut, satellite());
        connect(world, &camp, &relay, link(1_000_000, 10));
        connect(world, &relay, &hut, link(1_000_000, 10));
        sleep(secs(6)).await;
        camp.send("photo", 500_000, &hut, Priority::Normal).await;
        until(world, secs(60), async || hut.has(&camp, "photo")).await;
        sleep(secs(100)).await;
        let unused = traffic(world, &camp, &hut);

        let before = world.sent(&relay.machine, &hut.machine);
        camp.send("video", 1_000_000, &hut, Priority::Normal).await;
        let is_half = async || world.sent(&relay.machine, &hut.machine) - before > 600_000;
        until(world, secs(60), is_half).await;
        cut(world, &relay, &hut);
        let took = until(world, secs(90), async || hut.has(&camp, "video")).await;
        let rest = traffic(world, &camp, &hut) - unused;
        println!("{unused} bytes beside the cheap path; then {rest} in {took:.1?}");
        assert!(unused < 30_000 && rest < 700_000);
    });
}

#[test]
fn a_gateway_passes_on_what_is_urgent_and_nothing_else() {
    play(async |world| {
        let [camp, gateway, hut] = row(world, ["camp", "gateway", "hut"]).await;
        gateway.describe(&hut, r#""carry": "urgent""#).await;
        connect(world, &camp, &gateway, link(10_000_000, 10));
        camp.send("video", 500_000, &hut, Priority::Normal).await;
        connect(world, &gateway, &hut, satellite());
        let before = traffic(world, &gateway, &hut);
        sleep(secs(600)).await;
        camp.send("report", 2000, &hut, Priority::Urgent).await;
        let took = until(world, secs(120), async || hut.has(&camp, "report")).await;
        sleep(secs(600)).await;
        let crossed = traffic(world, &gateway, &hut) - before;
        println!("through a gateway that had hung up: {took:.1?}, and {crossed} bytes");
        assert!(crossed < 60_000 && camp.status().await.parcels.delivered == 1);
    });
}
