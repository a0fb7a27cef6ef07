//! Having other holders prove that they keep what they signed for.
//!
//! A holder that fails takes its receipt back. In case it cannot, the asker also disputes the
//! receipt in the log, and it then counts for nothing until the holder has signed again.

mod challenge;
pub(crate) mod proof;
mod serve;

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};
use packmule_bundle::{DeviceId, FragmentId, PackId, random};
use packmule_directory::{Level, Need, Record, View};
use packmule_env::time::sleep;
use packmule_vault::caching::has_battery_to_spare;

use self::challenge::{Claim, Outcome, challenge};
pub(crate) use self::serve::{MAX_PROVING, serve};
use super::scrub;
use crate::{
    api::{HolderCheck, Result, Unchecked},
    peers::Peers,
    state::store::fragment_len,
};

/// Challenges in one period of scrubbing: by default, one of about 2 kB every five minutes.
const PER_PERIOD: u32 = 2016;
/// The least pause between two challenges in the background. That is at most 16 kbit/s.
const LEAST_PAUSE: Duration = Duration::from_secs(1);
/// A link is taken to be cheap if its shortest round trip is below this. Cable and Wi-Fi are, and
/// satellites, radios and most cellular networks are not.
const CHEAP_RTT: Duration = Duration::from_millis(15);
/// Packs that are read from one view of the directory.
const PAGE: usize = 64;
/// Holders that `verify` asks at once.
const AT_ONCE: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Pace {
    Background,
    Now,
}

/// Challenges a random neighbour for a random fragment now and then, until the agent stops.
pub(crate) async fn run(peers: Arc<Peers>) {
    let pause = (scrub::period(&peers.local.config) / PER_PERIOD).max(LEAST_PAUSE);
    loop {
        sleep(pause).await;
        let mut holders = peers.contacts.neighbours();
        holders.retain(|&holder| is_cheap_to_ask(&peers, holder));
        if let Some(holder) = pick(holders)
            && let Err(error) = sample(&peers, holder).await
        {
            tracing::warn!("cannot check what other devices hold: {error}");
        }
    }
}

fn is_cheap_to_ask(peers: &Peers, holder: DeviceId) -> bool {
    let (team, contact) = (peers.team(), peers.contacts.get(holder));
    contact.is_some_and(|contact| contact.connection.stats().path.min_rtt < CHEAP_RTT)
        && [team.me(), holder].iter().all(|&id| team.device(id).is_some_and(has_battery_to_spare))
}

fn pick<T>(mut among: Vec<T>) -> Option<T> {
    let at = usize::from_le_bytes(random()).checked_rem(among.len())?;
    Some(among.swap_remove(at))
}

async fn sample(peers: &Arc<Peers>, holder: DeviceId) -> Result<()> {
    let claims = peers.local.replica.read(move |view| {
        let mut packs = view.packs(Some(PackId::from_bytes(random())), PAGE)?;
        packs.extend(view.packs(None, PAGE - packs.len())?);
        claims_of(view, holder, &packs)
    });
    let Some(claim) = pick(claims.await?) else { return Ok(()) };
    if challenge(peers, holder, &claim).await == Outcome::Failed {
        dispute(peers, holder, vec![claim.fragment]).await?;
        // A disk seldom loses only one file.
        check_all(peers, holder, Pace::Background).await?;
    }
    Ok(())
}

/// Challenges every other device for each fragment that it has signed for.
pub(crate) async fn verify(peers: &Arc<Peers>) -> Result<Vec<HolderCheck>> {
    let team = peers.team();
    let others: Vec<_> =
        team.devices().iter().map(|device| device.id).filter(|&id| id != team.me()).collect();
    let checks = stream::iter(others).map(|holder| check_all(peers, holder, Pace::Now));
    let mut checks: Vec<_> = checks.buffer_unordered(AT_ONCE).try_collect().await?;
    checks.retain(|check| check.proved + check.failed + check.unchecked > 0);
    checks.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(checks)
}

async fn check_all(peers: &Arc<Peers>, holder: DeviceId, pace: Pace) -> Result<HolderCheck> {
    let name = peers.local.replica.roster().device_name(holder);
    let mut check =
        HolderCheck { device: holder, name, proved: 0, failed: 0, unchecked: 0, why: None };
    let (mut after, mut is_silent) = (None, !peers.is_in_reach(holder));
    loop {
        let page = peers.local.replica.read(move |view| {
            let packs = view.packs(after, PAGE)?;
            Ok((packs.last().copied(), claims_of(view, holder, &packs)?))
        });
        let (Some(last), claims) = page.await? else { return Ok(check) };
        let mut failed = Vec::new();
        for claim in claims {
            is_silent |= pace == Pace::Background && !is_cheap_to_ask(peers, holder);
            let outcome =
                if is_silent { Outcome::NoAnswer } else { challenge(peers, holder, &claim).await };
            is_silent = outcome == Outcome::NoAnswer;
            failed.extend((outcome == Outcome::Failed).then_some(claim.fragment));
            count(&mut check, outcome, peers.is_in_reach(holder));
            if pace == Pace::Background && !is_silent {
                let reading = scrub::pause_after(&peers.local.config, fragment_len(claim.fragment));
                sleep(reading.max(LEAST_PAUSE)).await;
            }
        }
        dispute(peers, holder, failed).await?;
        after = Some(last);
    }
}

fn count(check: &mut HolderCheck, outcome: Outcome, is_in_reach: bool) {
    let why = match outcome {
        Outcome::Proved => return check.proved += 1,
        Outcome::Failed => return check.failed += 1,
        Outcome::Withdrawn => return,
        Outcome::InBucket => Unchecked::InBucket,
        Outcome::Unsupported => Unchecked::OlderRelease,
        Outcome::NoAnswer if is_in_reach => Unchecked::NoAnswer,
        Outcome::NoAnswer => Unchecked::OutOfReach,
    };
    (check.unchecked, check.why) = (check.unchecked + 1, Some(why));
}

/// What `holder` has signed for of those of `packs` that files use.
fn claims_of(view: &View, holder: DeviceId, packs: &[PackId]) -> Result<Vec<Claim>> {
    let mut claims = Vec::new();
    for &pack in packs {
        if let Need::Used(_) = view.need(pack)? {
            let found = view.whereabouts(pack)?;
            let signed = found.held.iter().chain(&found.disputed).filter(|(_, by)| *by == holder);
            claims.extend(
                signed.map(|&(id, _)| Claim { fragment: id, hashes: found.hashes(id).collect() }),
            );
        }
    }
    claims.retain(|claim| !claim.hashes.is_empty());
    Ok(claims)
}

async fn dispute(peers: &Peers, holder: DeviceId, fragments: Vec<FragmentId>) -> Result<()> {
    if fragments.is_empty() {
        return Ok(());
    }
    let (name, count) = (peers.local.replica.roster().device_name(holder), fragments.len());
    tracing::warn!("{name} cannot prove that it has {count} of the fragments that it signed for");
    let record = peers.local.replica.edit(move |editor| {
        for fragment in fragments {
            let view = editor.view();
            if view.level() > Level::FIRST
                && view.whereabouts(fragment.pack)?.held.contains(&(fragment, holder))
            {
                editor.record(Record::Unproven(fragment, holder))?;
            }
        }
        Ok(())
    });
    record.await
}
