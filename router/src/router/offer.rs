//! Choosing what to offer next.

use std::{cmp::Reverse, iter, mem, ops::Range};

use packmule_bundle::Priority;

use super::{Router, SUMMARY_LIFE};
use crate::{
    ContactId, Label, Link, Millis, Offer, Peer, Strategy,
    contact::{Contact, Stage},
    guided::{Appraisal, Extras, Share},
    lanes::{Pick, Turns},
    message::Ticket,
    queue::{Entry, Place, Queue},
};

/// Urgent offers that may await a verdict beyond the window.
const URGENT_WINDOW: usize = 8;

impl Router {
    /// Up to `limit` further offers for a contact, in the order to send them: bundles for the peer,
    /// then handovers in doubt, then bundles for it to carry.
    ///
    /// Offers are committed to, so ask for few more than can be sent soon.
    pub fn next_offers(&mut self, id: ContactId, limit: usize, now: Millis) -> Vec<Offer> {
        self.next_offers_from(id, limit, Priority::Bulk, now)
    }

    /// As [`Self::next_offers`], but only of bundles whose priority is `least` or higher. This lets
    /// them overtake on a contact that is full of others.
    pub fn next_offers_from(
        &mut self,
        id: ContactId,
        limit: usize,
        least: Priority,
        now: Millis,
    ) -> Vec<Offer> {
        // Out of the map, the contact can be changed while the rest of the router is read.
        let Some(mut contact) = self.contacts.remove(&id) else { return Vec::new() };
        let unanswered = contact.unanswered();
        // On a thin link, the offers that fill the window may wait for minutes.
        let window =
            contact.brake.window + if least == Priority::Urgent { URGENT_WINDOW } else { 0 };
        let limit = limit
            .min(window.saturating_sub(unanswered))
            .min(Contact::MAX_TRANSFERS.saturating_sub(contact.outgoing.len()));
        let device = contact.peer.device;
        let [mut deliveries, mut relays] = self.history.turns(device);

        let mut picks = self.pick_deliveries(&mut contact, &mut deliveries, limit, least, now);
        if contact.link == Link::Direct {
            picks.extend(self.pick_doubts(&mut contact, limit - picks.len(), least, now));
            let free_slots =
                Ticket::SLOTS.saturating_sub(self.doubts_with(device).count() + unanswered);
            let limit = (limit - picks.len()).min(free_slots);
            picks.extend(self.pick_relays(&mut contact, &mut relays, limit, least, now));
        }
        if !picks.is_empty() {
            self.history.set_turns(device, [deliveries, relays]);
        }
        let offers =
            picks.into_iter().filter_map(|pick| self.commit(&mut contact, pick, now)).collect();
        self.contacts.insert(id, contact);
        offers
    }

    /// Whether anything is waiting to be delivered to `peer`.
    pub fn has_bundles_for(&self, peer: Peer) -> bool {
        let tag = peer.device.into();
        addressed(&self.queue, peer, Place::everywhere())
            .any(|(_, entry)| !entry.held.delivered && !entry.held.asked.contains(&tag))
    }

    fn pick_deliveries(
        &self,
        contact: &mut Contact,
        turns: &mut Turns,
        limit: usize,
        least: Priority,
        now: Millis,
    ) -> Vec<Pick> {
        if !contact.peer.addresses().into_iter().any(|to| self.queue.has_any_for(to)) {
            return Vec::new();
        }
        let mut lanes = mem::take(&mut contact.deliveries);
        let scan = |places| addressed(&self.queue, contact.peer, places);
        let judge = |place, entry: &Entry| {
            let wanted = !entry.delivering
                && is_open(contact, place, entry, now)
                && !contact.brake.holds(&entry.held.label, true);
            wanted.then_some(Share::Copies(0))
        };
        let picks = iter::from_fn(|| lanes.take(turns, least, &self.queue, scan, judge))
            .take(limit)
            .collect();
        contact.deliveries = lanes;
        picks
    }

    fn pick_doubts(
        &self,
        contact: &mut Contact,
        limit: usize,
        least: Priority,
        now: Millis,
    ) -> Vec<Pick> {
        let device = contact.peer.device;
        let mut pending = contact.doubts.take().unwrap_or_else(|| {
            // The order they first went in, so that the one that is half sent resumes first.
            let mut places: Vec<_> = self.doubts_with(device).collect();
            places.sort_by_key(|&place| (place.rank(), Reverse(place)));
            places
        });
        let pick = |place| {
            let entry =
                self.queue.get(place).filter(|entry| is_open(contact, place, entry, now))?;
            Some(Pick { place, share: Share::Copies(entry.held.doubt_with(device)?.copies) })
        };
        let picks = iter::from_fn(|| pending.pop_if(|place| *place >= Place::all(least).start))
            .filter_map(pick)
            .take(limit)
            .collect();
        contact.doubts = Some(pending);
        picks
    }

    fn pick_relays(
        &mut self,
        contact: &mut Contact,
        turns: &mut Turns,
        limit: usize,
        least: Priority,
        now: Millis,
    ) -> Vec<Pick> {
        let strategy = self.config.strategy;
        let awaits_hello = strategy == Strategy::Guided && contact.heard.is_none();
        if limit == 0
            || strategy == Strategy::Direct
            || awaits_hello
            || contact.relays.is_finished(&self.queue)
        {
            return Vec::new();
        }
        let mut lanes = mem::take(&mut contact.relays);
        let mut appraisal = None;
        if strategy == Strategy::Guided {
            self.summarise(now, SUMMARY_LIFE);
            let extras = match self.adapts() && !contact.is_costly {
                false => Extras::Nobody,
                true if self.has_spare() => Extras::Anyone,
                true => Extras::Carriers,
            };
            appraisal = self.summary.as_ref().and_then(|(_, own)| {
                let own = (self.own.device, own);
                Appraisal::new(own, &self.history, &self.team, contact, extras, now)
            });
        }
        let device = contact.peer.device;
        let judge = |place, entry: &Entry| {
            let (held, label) = (&entry.held, &entry.held.label);
            let free = label.copies.saturating_sub(entry.promised);
            let share = match strategy {
                Strategy::Epidemic => Share::Extra,
                Strategy::Spray => Share::Copies(Some(free / 2).filter(|half| *half > 0)?),
                _ => appraisal.as_ref()?.share(entry, free)?,
            };
            let wanted = is_open(contact, place, entry, now)
                && label.source != device
                && !held.path.contains(&device)
                && held.doubt_with(device).is_none()
                && !self.live.contains(&label.destination)
                && !contact.brake.holds(label, false);
            wanted.then_some(share)
        };
        let scan = |places| self.queue.range(places);
        let mut picks = Vec::<Pick>::new();
        while picks.len() < limit {
            // A second pass comes to what the first has picked, before that is committed.
            let is_new = |place| picks.iter().all(|pick| pick.place != place);
            let judge = |place, entry: &Entry| judge(place, entry).filter(|_| is_new(place));
            let Some(pick) = lanes.take(turns, least, &self.queue, scan, judge) else { break };
            picks.push(pick);
        }
        contact.relays = lanes;
        picks
    }

    fn commit(&mut self, contact: &mut Contact, pick: Pick, now: Millis) -> Option<Offer> {
        let entry = self.queue.get_mut(pick.place)?;
        let doubt = entry.held.doubt_with(contact.peer.device).map(|doubt| doubt.ticket);
        let (promised, copies) = match pick.share {
            Share::Copies(copies) => (copies, copies),
            Share::Extra => (0, 1),
        };
        let stage = if doubt.is_some() { Stage::Reoffered } else { Stage::Offered(promised) };
        if let Stage::Offered(copies) = stage {
            entry.promised += copies;
        }
        entry.transfers += 1;
        entry.delivering |= contact.peer.answers_to(entry.held.label.destination);
        contact.outgoing.insert(pick.place, stage);
        Some(Offer { label: Label { copies, ..entry.held.label_at(now) }, doubt })
    }
}

/// Whether nothing rules out offering this bundle on this contact.
fn is_open(contact: &Contact, place: Place, entry: &Entry, now: Millis) -> bool {
    !entry.held.asked.contains(&contact.tag)
        && !entry.held.delivered
        && now < entry.held.deadline()
        && !contact.outgoing.contains_key(&place)
        && !contact.resting.contains(&place)
}

/// The bundles for a device and those for its user, merged in queue order.
fn addressed(
    queue: &Queue,
    peer: Peer,
    places: Range<Place>,
) -> impl Iterator<Item = (Place, &Entry)> {
    let [mut device, mut user] =
        peer.addresses().map(|to| queue.addressed_to(to, places.clone()).peekable());
    iter::from_fn(move || match (device.peek(), user.peek()) {
        (Some(first), Some(second)) if second.0 < first.0 => user.next(),
        (Some(_), _) => device.next(),
        (None, _) => user.next(),
    })
}
