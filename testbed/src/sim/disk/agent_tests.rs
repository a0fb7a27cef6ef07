//! Whole agents on the simulated disk.

use std::{path::Path, time::Duration};

use packmule_agent::{
    Client, Config,
    api::{Invite, WatchState},
    setup::{self, Names},
};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use tokio::time::{sleep, timeout};

use super::{Survival, Trap, Volume};
use crate::sim::engine::{Machine, World, simulate};

const HOME: &str = "/home";

async fn founder(world: &World) -> Machine {
    let ana = world.add_machine("ana");
    let names = Names::new(Some("ana".into()), None);
    ana.run_blocking(move || setup::init(HOME.as_ref(), &names)).await.unwrap().unwrap();
    ana
}

async fn read(machine: &Machine, path: &str) -> Option<Vec<u8>> {
    _ = machine.disk().remove("/copy".as_ref());
    machine.run(Client::new(HOME).get(path, "/copy")).await?.ok()?;
    machine.disk().read("/copy".as_ref()).ok()
}

/// The limit is below the pause between scans, so a watch has to go by its events.
async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            sleep(Duration::from_millis(500)).await;
        }
    };
    timeout(Duration::from_secs(30), wait).await.expect(what);
}

#[test]
fn an_acknowledged_file_survives_a_power_cut_at_any_change() {
    let play = async |world: World| {
        let (ana, mut rng) = (founder(&world).await, ChaCha8Rng::seed_from_u64(1));
        let (disk, mut acknowledged) = (ana.disk(), Vec::new());
        for skip in 0..60 {
            let _agent = ana.start_agent(HOME, Config::default()).await.unwrap();
            let path = format!("file {skip}");
            disk.write("/source".as_ref(), path.as_bytes()).unwrap();
            disk.arm(Trap::Kill, skip);
            if let Some(Ok(_)) = ana.run(Client::new(HOME).put("/source", &path[..])).await {
                acknowledged.push(path);
            }
            disk.disarm();
            ana.power_off();
            disk.lose_power([Survival::Nothing, Survival::Some][skip as usize % 2], &mut rng);
            ana.boot();
        }
        assert!((1..60).contains(&acknowledged.len()), "{acknowledged:?}");
        let _agent = ana.start_agent(HOME, Config::default()).await.unwrap();
        for path in acknowledged {
            assert_eq!(read(&ana, &path).await.unwrap(), path.as_bytes());
        }
        assert!(world.take_findings().is_empty());
    };
    simulate(1, play).unwrap();
}

#[test]
fn a_watched_drive_reaches_a_folder_bucket_and_may_be_unplugged() {
    let play = async |world: World| {
        let (ana, client) = (founder(&world).await, Client::new(HOME));
        let (disk, card) = (ana.disk(), Path::new("/card"));
        disk.mount(card, &Volume::new("vfat", 1 << 30)).unwrap();
        disk.write(&card.join("day/notes"), b"first").unwrap();
        let mut config = Config::default();
        config.bucket = Some("/bucket".into());
        let _agent = ana.start_agent(HOME, config).await.unwrap();
        ana.run(client.watch("/card")).await.unwrap().unwrap();
        let has = async |content: &[u8]| read(&ana, "card/day/notes").await == Some(content.into());
        wait_until("the first scan", async || has(b"first").await).await;
        disk.write(&card.join("day/notes"), b"second").unwrap();
        wait_until("the edit", async || has(b"second").await).await;
        wait_until("the upload", async || !disk.files("/bucket/packs".as_ref()).is_empty()).await;

        disk.unplug(card, Survival::Nothing, &mut ChaCha8Rng::seed_from_u64(1));
        let state = async || ana.run(client.watches()).await.unwrap().unwrap()[0].state;
        wait_until("the pause", async || state().await == WatchState::Paused).await;
        assert!(has(b"second").await && world.take_findings().is_empty());
    };
    simulate(1, play).unwrap();
}

#[test]
fn a_stick_that_is_pulled_out_after_each_export_admits_a_member() {
    let play = async |world: World| {
        let (ana, ben, client) =
            (founder(&world).await, world.add_machine("ben"), Client::new(HOME));
        let _ana = ana.start_agent(HOME, Config::default()).await.unwrap();
        let token = ana.run(client.invite(&Invite::default())).await.unwrap().unwrap().token;
        let names = Names::new(Some("ben".into()), None);
        ben.run_blocking(move || setup::join(HOME.as_ref(), &token, &names))
            .await
            .unwrap()
            .unwrap();
        let _ben = ben.start_agent(HOME, Config::default()).await.unwrap();

        let (stick, point) = (Volume::new("vfat", 1 << 30), Path::new("/stick"));
        for (from, to) in [(&ben, &ana), (&ana, &ben)].repeat(2) {
            from.disk().mount(point, &stick).unwrap();
            from.run(client.export(point, None, |_| {})).await.unwrap().unwrap();
            from.disk().unplug(point, Survival::Nothing, &mut ChaCha8Rng::seed_from_u64(1));
            to.disk().mount(point, &stick).unwrap();
            to.run(client.import(point, |_| {})).await.unwrap().unwrap();
            to.disk().unmount(point);
        }
        assert!(ben.run(client.status()).await.unwrap().unwrap().joined);
        assert!(world.take_findings().is_empty());
    };
    simulate(1, play).unwrap();
}
