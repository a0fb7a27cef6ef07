//! Passing reports on, so that each crosses a contact at most once and an idle team says nothing.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::{DeviceId, Signed};
use packmule_env::time::sleep;
use packmule_router::Millis;
use tokio::sync::Notify;

use super::{Known, Peers, Report};
use crate::{
    api::{Error, Result},
    state::{
        clock::millis,
        tasks::{blocking, lock},
    },
    transport::{Contact, MAX_ADDRESSES, News, Note, Sign},
};

/// Reports kept of devices that the log does not name yet.
const MAX_STRANGERS: usize = 64;
/// The most devices that one note is about, which keeps it within a note's limit.
const PER_NOTE: usize = 24;
/// As many as the log has room for.
const MAX_DEVICES: usize = 4096;

/// The first and the longest pause between two rounds of news on a metered link.
const METERED_PAUSE: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(600));

/// What the peer of one contact is known to have.
#[derive(Default)]
pub(crate) struct Gossip {
    theirs: Mutex<Option<HashMap<DeviceId, Has>>>,
    begun: Notify,
}

#[derive(Clone, Copy, Default)]
struct Has {
    serial: u64,
    heard: Option<Millis>,
}

impl Gossip {
    /// All that this device has heard, for readers that cannot say what they have.
    pub(crate) fn everything(peers: &Peers) -> Vec<News> {
        Self::default().unheard(peers, DeviceId::from_bytes([0; 16]), true)
    }

    /// Takes in `news` that was written down `age` ago.
    pub(crate) async fn read(peers: &Peers, mut news: Vec<News>, age: Duration) -> Result<()> {
        for News { silent_ms, .. } in &mut news {
            *silent_ms = silent_ms.map(|silent| silent.saturating_add(millis(age)));
        }
        while !news.is_empty() {
            let some = news.split_off(news.len().saturating_sub(PER_NOTE));
            Self::default().hear(peers, some).await?;
        }
        Ok(())
    }

    /// Asks the peer for what is newer than this device has.
    pub(crate) async fn begin(&self, peers: &Peers, contact: &Contact) -> Result<()> {
        let serials = (lock(&peers.state).devices.iter())
            .map(|(&device, known)| (device, known.serial()))
            .collect();
        contact.tell(Note::Known(serials)).await
    }

    /// Notes the serials that the peer has, which starts the gossip.
    pub(crate) fn known(&self, serials: Vec<(DeviceId, u64)>) {
        let has = serials.into_iter().map(|(device, serial)| (device, Has { serial, heard: None }));
        *lock(&self.theirs) = Some(has.take(MAX_DEVICES).collect());
        self.begun.notify_one();
    }

    /// Tells the peer all that is news to it, for as long as the contact lasts.
    pub(crate) async fn spread(&self, peers: &Peers, contact: &Contact) -> Result<Infallible> {
        self.begun.notified().await;
        let (mut changes, mut first, mut pause) = (peers.changes(), true, METERED_PAUSE.0);
        loop {
            let mut news = self.unheard(peers, contact.peer.device, first);
            let has_told = !news.is_empty();
            while !news.is_empty() {
                contact
                    .tell(Note::News(news.split_off(news.len().saturating_sub(PER_NOTE))))
                    .await?;
            }
            first = false;
            // The pauses grow until the link can fall idle between them.
            if has_told && peers.local.links.terms(contact.way()).is_metered() {
                sleep(pause).await;
                pause = METERED_PAUSE.1.min(4 * pause);
            }
            sleep(Duration::from_millis(10) * peers.contacts.count() as u32).await;
            changes.changed().await.map_err(|_| Error::failed("the agent is stopping"))?;
        }
    }

    fn unheard(&self, peers: &Peers, peer: DeviceId, first: bool) -> Vec<News> {
        let (now, reach) = (peers.clock.now(), peers.reach.borrow().clone());
        let worth_telling = (millis(peers.absent_after) / 50).clamp(1_000, 60_000);
        let (state, mut theirs) = (lock(&peers.state), lock(&self.theirs));
        let theirs = theirs.get_or_insert_default();
        let tell = |(&device, known): (&DeviceId, &Known)| {
            let has = theirs.entry(device).or_default();
            let in_reach = device == peers.me || reach.contains_key(&device);
            let heard = if in_reach { Some(now) } else { known.heard };
            // A device sends its report to its own neighbours, so that report is not forwarded to
            // them.
            let told_directly =
                |report: &Report| device != peers.me && report.neighbours.contains(&peer);
            let report = (known.report.as_ref())
                .filter(|report| report.serial > has.serial && (first || !told_directly(report)));
            let fresher = heard > has.heard.map(|at| at.saturating_add(worth_telling));
            if report.is_none() && !(fresher && (first || !in_reach) && device != peer) {
                return None;
            }
            *has = Has { serial: report.map_or(has.serial, |report| report.serial), heard };
            let report = report.map(|report| report.encode().into());
            Some(News { device, silent_ms: heard.map(|at| now.saturating_sub(at)), report })
        };
        state.devices.iter().filter_map(tell).collect()
    }

    /// Takes in the peer's news.
    pub(crate) async fn hear(&self, peers: &Peers, news: Vec<News>) -> Result<()> {
        if news.len() > PER_NOTE {
            return Err(Error::invalid(format!("a note is over the limit of {PER_NOTE} reports")));
        }
        let checked = blocking(move || Ok(news.into_iter().map(check).collect::<Vec<_>>())).await?;
        let roster = peers.local.replica.roster();
        let now = peers.clock.now();
        let (mut state, mut theirs) = (lock(&peers.state), lock(&self.theirs));
        for (device, silent, report) in checked {
            let is_crowded = state.devices.len() >= roster.devices().count() + MAX_STRANGERS;
            if is_crowded && roster.device(device).is_none() {
                continue;
            }
            let heard = silent.map(|silent| now.saturating_sub(silent));
            let serial = report.as_ref().map_or(0, |report| report.serial);
            if let Some(has) = theirs.as_mut().map(|theirs| theirs.entry(device).or_default()) {
                *has = Has { serial: has.serial.max(serial), heard: has.heard.max(heard) };
            }
            let known = state.devices.entry(device).or_insert(Known::new(now));
            known.heard = known.heard.max(heard);
            if serial > known.serial() {
                known.report = report;
                // This device's own report from before its home was restored. The next one
                // continues from that serial. Two running copies would answer each other without
                // end, so they wait for the next routine report.
                if device == peers.me {
                    peers.contacts.clones.note(device, Sign::ForeignReport);
                    if !peers.contacts.clones.contains(device) {
                        peers.remeasure.notify_one();
                    }
                }
            }
        }
        peers.publish(&mut state);
        Ok(())
    }
}

/// A report that is unsound, or of a later format, is left out. The contact goes on.
fn check(news: News) -> (DeviceId, Option<Millis>, Option<Arc<Signed<Report>>>) {
    let report = news.report.and_then(|bytes| Signed::<Report>::decode(&bytes).ok());
    let sound = |report: &Signed<Report>| {
        report.signer().device_id() == news.device && report.addresses.len() <= MAX_ADDRESSES
    };
    (news.device, news.silent_ms, report.filter(sound).map(Arc::new))
}
