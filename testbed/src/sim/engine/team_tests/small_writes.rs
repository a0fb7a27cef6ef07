//! Small files that are written one after another, and come to share a pack.

use std::{ops::Range, time::Duration};

use packmule_agent::{
    Client,
    api::{Attributes, Status},
};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use tokio::time::sleep;

use super::{HOME, Machine, WAIT, World, link, simulate, start, team, wait_until_safe};
use crate::sim::disk::{Survival, Trap};

fn content(path: &str) -> Vec<u8> {
    path.repeat(20).into()
}

/// Writes files in `folder` until one is not acknowledged, and gives the paths of the others.
async fn write(machine: &Machine, folder: &str, numbers: Range<usize>) -> Vec<String> {
    let mut paths = Vec::new();
    for path in numbers.map(|number| format!("{folder}/{number}")) {
        let store = async {
            let mut file = Client::new(HOME).create(&*path, Attributes::default()).await?;
            file.write(content(&path).into()).await?;
            file.finish().await
        };
        let Some(Ok(_)) = machine.run(store).await else { break };
        paths.push(path);
    }
    paths
}

async fn check(machine: &Machine, paths: &[String]) {
    for path in paths {
        _ = machine.disk().remove("/copy".as_ref());
        assert_eq!(super::get(machine, path).await, content(path), "{path}");
    }
}

async fn wait_until(world: &World, machine: &Machine, holds: impl Fn(Status) -> bool) {
    let deadline = world.elapsed() + WAIT;
    while !holds(machine.run(Client::new(HOME).status()).await.unwrap().unwrap()) {
        assert!(world.elapsed() < deadline, "{} still waits", machine.name());
        sleep(Duration::from_millis(100)).await;
    }
}

/// The writer's custody empties, and `reader` then reads every file without the writer.
async fn check_handed_over(world: &World, writer: &Machine, reader: &Machine, paths: &[String]) {
    wait_until(world, writer, |status| status.space.custody == 0).await;
    writer.power_off();
    check(reader, paths).await;
    assert!(world.take_findings().is_empty());
}

#[test]
fn they_share_a_pack_turn_safe_unasked_and_outlive_their_writer() {
    let play = async |world: World| {
        let ([ana, ben, _], _agents) = team(&world).await;
        sleep(Duration::from_secs(10)).await;
        let (paths, written) = (write(&ana, "/notes", 0..30).await, world.elapsed());
        wait_until(&world, &ana, |status| status.files.safe == 30).await;
        assert!(world.elapsed() - written < Duration::from_secs(2));
        let stat = ana.run(Client::new(HOME).stat("/notes")).await.unwrap().unwrap();
        assert_eq!(stat.packs, 4, "the first three go at once, and the others together");
        check_handed_over(&world, &ana, &ben, &paths).await;
    };
    simulate(1, play).unwrap();
}

#[test]
fn they_survive_a_power_cut_at_any_change_and_leave_nothing_behind() {
    let play = async |world: World| {
        let ([ana, ben, _], mut agents) = team(&world).await;
        let (mut rng, mut paths) = (ChaCha8Rng::seed_from_u64(1), Vec::new());
        // The cuts go through the last write and then through the sharing.
        for skip in 0..30 {
            let folder = format!("/notes/{skip}");
            paths.extend(write(&ana, &folder, 0..5).await);
            // Until then the disk is busy with the three that went at once.
            sleep(Duration::from_millis(450)).await;
            ana.disk().arm(Trap::Kill, skip);
            paths.extend(write(&ana, &folder, 5..6).await);
            sleep(Duration::from_secs(2)).await;
            ana.disk().disarm();
            ana.power_off();
            ana.disk().lose_power([Survival::Nothing, Survival::Some][skip as usize % 2], &mut rng);
            ana.boot();
            agents[0] = start(&ana).await;
            wait_until_safe(&ana, &folder).await;
            sleep(Duration::from_secs(2)).await;
        }
        assert!((30 * 5 + 1..30 * 6).contains(&paths.len()), "{}", paths.len());
        check_handed_over(&world, &ana, &ben, &paths).await;
    };
    simulate(1, play).unwrap();
}

#[test]
fn a_device_that_saw_them_before_they_moved_can_read_and_change_them() {
    let play = async |world: World| {
        let (([ana, ben, cai], _agents), client) = (team(&world).await, Client::new(HOME));
        sleep(Duration::from_secs(10)).await;
        let paths = write(&ana, "/notes", 0..8).await;
        // Any other entry takes the untold ones with it.
        ana.run(client.mkdir("/news", None)).await.unwrap().unwrap();
        wait_until(&world, &ben, |status| status.files.total() == 8).await;
        wait_until(&world, &cai, |status| status.files.total() == 8).await;
        let early = ben.run(client.stat("/notes/7")).await.unwrap().unwrap();
        assert_eq!(early.n, 0, "its pack is still loose");
        for other in [&ana, &cai] {
            world.set_link(&ben, other, None);
            world.set_link(other, &ben, None);
        }
        let mode = Attributes::new(Some(0o600), None);
        ben.run(client.set_attributes("/notes/7", mode)).await.unwrap().unwrap();
        check(&cai, &paths[7..]).await;

        sleep(Duration::from_secs(60)).await;
        [&ana, &cai].into_iter().for_each(|other| world.connect(&ben, other, link(10_000_000)));
        wait_until_safe(&ben, "/notes").await;
        ana.power_off();
        check(&ben, &paths).await;
        assert!(world.take_findings().is_empty());
    };
    simulate(1, play).unwrap();
}
