//! How near the estimates of `track` come, for parcels that a truck carries on a regular round.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use packmule_agent::{Client, api::Parcel};
use tokio::time::sleep;

use super::{
    World,
    row::{self, HOME, connect, cut, link, secs},
    simulate,
};

/// Prints the figures, and fails unless four in five estimates are within a factor of two.
pub(crate) fn check(seed: u64) -> Result<()> {
    let ratios = simulate(seed, async |world| ratios(&world).await)??;
    let near = ratios.iter().filter(|ratio| (0.5..=2.0).contains(*ratio)).count();
    println!("{near} of {} estimates are within a factor of two: {ratios:.2?}", ratios.len());
    ensure!(ratios.len() >= 20 && 10 * near >= 8 * ratios.len(), "that is too few");
    Ok(())
}

/// Each parcel's estimate over the time that it then took.
async fn ratios(world: &World) -> Result<Vec<f64>> {
    let [camp, truck, hut] = row::form(world, ["camp", "truck", "hut"]).await?;
    let (mut waiting, mut ratios) = (Vec::<(String, Duration, Option<u64>)>::new(), Vec::new());
    let has_come =
        |name: &str| hut.machine.disk().read(format!("{HOME}/inbox/camp/{name}").as_ref()).is_ok();
    camp.machine.disk().write("/report".as_ref(), &[7; 2000])?;
    // The stay here, the way there, the stay there and the way back, in minutes.
    let legs = [(Some(&camp), 8), (None, 30), (Some(&hut), 8), (None, 30)];
    for (nth, (stop, minutes)) in legs.into_iter().cycle().take(4 * 6 + 3).enumerate() {
        [&camp, &hut].into_iter().for_each(|end| cut(world, &truck, end));
        stop.inspect(|stop| connect(world, &truck, stop, link(10_000_000, 10)));
        let percent = |at: usize| [80, 120, 95, 110, 75, 125, 100][at % 7];
        let length = minutes * percent(nth) / 100;
        for minute in 0..length {
            sleep(secs(60)).await;
            for (_, at, eta) in waiting.extract_if(.., |(name, ..)| has_come(name)) {
                ratios.push(eta.unwrap_or(0) as f64 / (world.elapsed() - at).as_secs_f64());
            }
            // There is no ground for an estimate until the truck has come back once.
            if nth >= 4 && minute == length * (percent(nth + 3) - 60) / 100 {
                let (name, client) = (format!("report-{nth}"), Client::new(HOME));
                let parcel = Parcel::new(&*name, ["hut"]);
                let sent = camp.machine.run(client.send("/report", &parcel)).await;
                let id = sent.context("it is off")??.dispatch.id.to_string();
                sleep(secs(2)).await;
                let tracking = camp.machine.run(client.track(id)).await.context("it is off")??;
                waiting.push((name, world.elapsed(), tracking.eta_s));
            }
        }
    }
    let findings = world.take_findings();
    ensure!(findings.is_empty(), "{findings:?}");
    Ok(ratios)
}

#[cfg(test)]
#[test]
fn most_estimates_are_within_a_factor_of_two() {
    check(1).unwrap();
}
