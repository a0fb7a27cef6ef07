//! Many small parcels at once.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::sim::disk::{Survival, Trap};

async fn send_many(from: &Device, to: &Device, names: &[String]) {
    for name in names {
        from.send(name, 100, to, Priority::Normal).await;
    }
}

/// The names of the parcels that their sender shows as delivered.
async fn delivered(sender: &Device) -> Vec<String> {
    let mut sent = sender.machine.run(Client::new(HOME).sent()).await.unwrap().unwrap();
    sent.retain(|parcel| parcel.state == Delivery::Delivered);
    sent.into_iter().map(|parcel| parcel.name.to_string()).collect()
}

#[test]
fn parcels_that_come_together_share_entries() {
    play(async |world| {
        let [camp, hut] = row(world, ["camp", "hut"]).await;
        let names = Vec::from_iter((0..100).map(|nth| format!("note-{nth}")));
        send_many(&camp, &hut, &names).await;
        let before = camp.status().await.log.entries;
        connect(world, &camp, &hut, link(100_000_000, 2));
        until(world, secs(60), async || delivered(&camp).await.len() == names.len()).await;
        assert!(names.iter().all(|name| hut.has(&camp, name)));
        let entries = camp.status().await.log.entries - before;
        assert!(entries < 40, "{entries} entries");
    });
}

#[test]
fn each_parcel_of_a_batch_is_delivered_once_wherever_the_power_fails() {
    play(async |world| {
        let [camp, mut hut] = row(world, ["camp", "hut"]).await;
        let (mut rng, mut count) = (ChaCha8Rng::seed_from_u64(1), 0);
        for (round, changes) in (0..).step_by(7).enumerate() {
            let names = Vec::from_iter((0..3).map(|nth| format!("note-{round}-{nth}")));
            send_many(&camp, &hut, &names).await;
            count += names.len();
            let all_delivered = async || delivered(&camp).await.len() == count;
            hut.machine.disk().arm(Trap::Kill, changes);
            connect(world, &camp, &hut, link(100_000_000, 2));
            let is_over = async || !hut.machine.disk().is_armed() || all_delivered().await;
            until(world, secs(60), is_over).await;

            let was_through = hut.machine.disk().disarm();
            hut.machine.power_off();
            let survival = if round % 2 == 0 { Survival::Nothing } else { Survival::Some };
            hut.machine.disk().lose_power(survival, &mut rng);
            hut.machine.boot();
            assert!(delivered(&camp).await.iter().all(|name| hut.has(&camp, name)), "{changes}");

            hut._agent = hut.machine.start_agent(HOME, Config::default()).await.unwrap();
            until(world, secs(300), all_delivered).await;
            assert!(names.iter().all(|name| hut.has(&camp, name)), "{changes}");
            let inbox = hut.machine.disk().files(format!("{HOME}/inbox/camp").as_ref());
            assert_eq!(inbox.len(), count, "{changes}: {inbox:?}");
            cut(world, &camp, &hut);
            if was_through {
                return assert!(round > 5, "the power failed at only {round} places");
            }
            sleep(secs(20)).await;
        }
    });
}
