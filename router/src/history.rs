//! Whom this device has met, how often, and for how long.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use packmule_bundle::DeviceId;
use serde::{Deserialize, Serialize};

use crate::{
    HOUR, MINUTE, Millis, Peer, SECOND, hello::Heard, lanes::Turns, message::Ticket, round::Round,
};

/// Encounters count half after this long: a few days, so that a weekend does not wipe the slate.
const ENCOUNTER_HALF_LIFE: Millis = 96 * HOUR;
/// Time spent together counts half after this long.
const TOGETHER_HALF_LIFE: Millis = 24 * HOUR;
/// A longer absence always ends a stay. A shorter one does if it is a good part of the stay.
const LONGEST_BREAK: Millis = 10 * MINUTE;
/// Beyond this the peer that has been away longest is forgotten.
const MAX_PEERS: usize = 4096;

/// All that a router must remember of one peer across a restart.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerRecord(Stored);

/// A new layout is a new variant, so that old records stay readable.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Stored {
    Met(Met),
    WithTravel(Met, Travel),
}

/// What is known of where a peer goes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Travel {
    /// Whether it has ever been with strangers, while this device stayed in its camp.
    pub(crate) is_seen: bool,
    pub(crate) round: Option<Round>,
}

/// The history with one peer. A *stay* is a run of contacts with only short breaks between them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Met {
    pub(crate) peer: Peer,
    pub(crate) first: Millis,
    pub(crate) stay_began: Millis,
    /// The peer was a visitor, and not yet part of the camp, until this time.
    pub(crate) visitor_until: Option<Millis>,
    /// When it was last known to be in contact. The two sums below are as of then.
    seen: Millis,
    stays: f32,
    together: f32,
    last_serial: u64,
    /// The highest serial taken from it in each slot.
    taken: Vec<u64>,
    /// How many bundles that came from it were evicted here.
    pub(crate) evicted: u32,
    /// The same count at its end, as last heard.
    evicted_there: u32,
    #[serde(skip)]
    pub(crate) present: bool,
    #[serde(skip)]
    pub(crate) travel: Travel,
}

impl Met {
    pub(crate) fn seen(&self, now: Millis) -> Millis {
        if self.present { now } else { self.seen }
    }

    /// The number of stays, with old ones counting for less.
    pub(crate) fn stays(&self, now: Millis) -> f32 {
        self.stays * fading(now.saturating_sub(self.seen(now)), ENCOUNTER_HALF_LIFE)
    }

    /// The part of the last `span` that was spent together, with recent time counting for more.
    pub(crate) fn share(&self, span: Millis, now: Millis) -> f32 {
        self.together_at(now) / (1.0 - fading(span, TOGETHER_HALF_LIFE)).max(f32::EPSILON)
    }

    pub(crate) fn has_taken(&self, ticket: Ticket) -> bool {
        self.taken.get(usize::from(ticket.slot)).is_some_and(|&serial| serial >= ticket.serial)
    }

    fn together_at(&self, now: Millis) -> f32 {
        let kept = fading(now.saturating_sub(self.seen), TOGETHER_HALF_LIFE);
        self.together * kept + if self.present { 1.0 - kept } else { 0.0 }
    }

    fn advance(&mut self, now: Millis) {
        (self.stays, self.together) = (self.stays(now), self.together_at(now));
        self.seen = now.max(self.seen);
    }
}

fn fading(time: Millis, half_life: Millis) -> f32 {
    (-(time as f32) / half_life as f32).exp2()
}

#[derive(Debug, Default)]
pub(crate) struct History {
    peers: BTreeMap<DeviceId, Met>,
    turns: BTreeMap<DeviceId, [Turns; 2]>,
    began: Option<Millis>,
    changed: BTreeSet<DeviceId>,
}

impl History {
    pub(crate) fn restore(records: impl IntoIterator<Item = PeerRecord>) -> Self {
        let peers: BTreeMap<_, _> = records
            .into_iter()
            .map(|PeerRecord(stored)| match stored {
                Stored::Met(met) => met,
                Stored::WithTravel(met, travel) => Met { travel, ..met },
            })
            .map(|met| (met.peer.device, met))
            .collect();
        Self { began: peers.values().map(|met| met.first).min(), peers, ..Self::default() }
    }

    pub(crate) fn get(&self, device: DeviceId) -> Option<&Met> {
        self.peers.get(&device)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Met> {
        self.peers.values()
    }

    /// How far back the history goes.
    pub(crate) fn span(&self, now: Millis) -> Millis {
        self.began.map_or(0, |began| now.saturating_sub(began))
    }

    /// Notes the start of a contact. Returns the record if a new stay begins with it.
    pub(crate) fn arrive(&mut self, peer: Peer, now: Millis) -> Option<&mut Met> {
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&peer.device) {
            let absent = self.iter().filter(|met| !met.present).min_by_key(|met| met.seen);
            if let Some(device) = absent.map(|met| met.peer.device) {
                self.forget(device);
            }
        }
        self.began.get_or_insert(now);
        self.changed.insert(peer.device);
        let met = self.peers.entry(peer.device).or_insert_with(|| Met {
            peer,
            first: now,
            stay_began: now,
            visitor_until: None,
            seen: now,
            stays: 0.0,
            together: 0.0,
            last_serial: 0,
            taken: Vec::new(),
            evicted: 0,
            evicted_there: 0,
            present: false,
            travel: Travel::default(),
        });
        let stayed = met.seen.saturating_sub(met.stay_began);
        let away = now.saturating_sub(met.seen);
        let fresh = met.stays == 0.0 || away > LONGEST_BREAK.min(stayed / 4);
        if fresh && met.stays > 0.0 {
            met.travel.round = Some(Round::new(stayed, away));
        }
        met.advance(now);
        (met.peer, met.present) = (peer, true);
        fresh.then(|| {
            met.stay_began = now;
            met.stays += 1.0;
            met
        })
    }

    pub(crate) fn leave(&mut self, device: DeviceId, now: Millis) {
        if let Some(met) = self.edit(device) {
            met.advance(now);
            met.present = false;
        }
    }

    /// Saves a contact that is still up each time its stay has doubled. A crash then loses at most
    /// half of it, and an idle device all but stops writing.
    pub(crate) fn checkpoint(&mut self, device: DeviceId, now: Millis) {
        let due = |met: &Met| {
            now.saturating_sub(met.seen) >= met.seen.saturating_sub(met.stay_began).max(SECOND)
        };
        if self.get(device).is_some_and(due)
            && let Some(met) = self.edit(device)
        {
            met.advance(now);
        }
    }

    pub(crate) fn forget(&mut self, device: DeviceId) {
        self.turns.remove(&device);
        if self.peers.remove(&device).is_some() {
            self.changed.insert(device);
        }
    }

    /// A serial above any issued to `device` before. Following the clock keeps that true even if
    /// the device was forgotten in between.
    pub(crate) fn next_serial(&mut self, device: DeviceId, now: Millis) -> Option<u64> {
        let met = self.edit(device)?;
        met.last_serial = now.max(met.last_serial.saturating_add(1));
        Some(met.last_serial)
    }

    pub(crate) fn note_taken(&mut self, device: DeviceId, ticket: Ticket) {
        let Some(met) = self.edit(device) else { return };
        let slot = usize::from(ticket.slot);
        met.taken.resize(met.taken.len().max(slot + 1), 0);
        met.taken[slot] = met.taken[slot].max(ticket.serial);
    }

    /// Notes from a peer's hello whom it met while it was last away.
    pub(crate) fn hear_round(&mut self, device: DeviceId, hello: &Heard, now: Millis) {
        let Some(met) = self.peers.get_mut(&device) else { return };
        let here = now.saturating_sub(met.stay_began);
        if met.travel.round.as_mut().is_some_and(|round| round.hear(hello, here)) {
            self.changed.insert(device);
        }
    }

    pub(crate) fn note_travel(&mut self, device: DeviceId) {
        if let Some(met) = self.edit(device) {
            met.travel.is_seen = true;
        }
    }

    pub(crate) fn note_evicted(&mut self, giver: DeviceId) {
        if let Some(met) = self.edit(giver) {
            met.evicted = met.evicted.wrapping_add(1);
        }
    }

    /// Notes how many of this device's bundles `device` has evicted, and says whether that is news.
    pub(crate) fn hear_evicted(&mut self, device: DeviceId, count: u32) -> bool {
        let news = self.get(device).is_some_and(|met| met.evicted_there != count);
        if news && let Some(met) = self.edit(device) {
            met.evicted_there = count;
        }
        news
    }

    /// Whose turn it is among deliveries to `device`, and among bundles for it to carry.
    pub(crate) fn turns(&self, device: DeviceId) -> [Turns; 2] {
        self.turns.get(&device).copied().unwrap_or_default()
    }

    pub(crate) fn set_turns(&mut self, device: DeviceId, turns: [Turns; 2]) {
        self.turns.insert(device, turns);
        if self.turns.len() > MAX_PEERS {
            self.turns.pop_first();
        }
    }

    pub(crate) fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    pub(crate) fn take_records(&mut self) -> Vec<(DeviceId, Option<PeerRecord>)> {
        let changed = mem::take(&mut self.changed);
        let stored = |mut met: Met| match mem::take(&mut met.travel) {
            travel if travel == Travel::default() => Stored::Met(met),
            travel => Stored::WithTravel(met, travel),
        };
        let record = |device| self.get(device).cloned().map(stored).map(PeerRecord);
        changed.into_iter().map(|device| (device, record(device))).collect()
    }

    fn edit(&mut self, device: DeviceId) -> Option<&mut Met> {
        let met = self.peers.get_mut(&device)?;
        self.changed.insert(device);
        Some(met)
    }
}
