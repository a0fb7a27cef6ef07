//! The receiver's side of a transfer, from the offer to the arrival.

use packmule_bundle::{BundleId, DeviceId};

use super::Router;
use crate::{
    Arrival, ContactId, Error, Handover, Label, Link, Millis, Offer, Removal, Verdict,
    contact::{Contact, Incoming},
    queue::Place,
    record::{Closed, Held},
    room,
};

impl Router {
    /// Decides on an offer. Accepting one reserves its room, and may evict other bundles for it.
    /// Bundles for this device need no room in the spool.
    pub fn offered(&mut self, id: ContactId, offer: &Offer, now: Millis) -> Verdict {
        let Some(contact) = self.contacts.get(&id) else { return Verdict::Busy };
        let (label, sender) = (offer.label, contact.peer.device);
        let met = self.history.get(sender);
        if offer.doubt.is_some_and(|ticket| met.is_some_and(|met| met.has_taken(ticket))) {
            return Verdict::Have;
        }
        let is_delivery = self.is_delivery(&label);
        if contact.incoming.len() >= Contact::MAX_TRANSFERS
            || (contact.link != Link::Direct && !is_delivery)
        {
            return Verdict::Busy;
        }
        let victims = match self.admit(&label) {
            Ok(victims) => victims,
            Err(Verdict::Busy) => return Verdict::Busy,
            Err(verdict) => {
                if let Some(place) = self.queue.place(label.id) {
                    self.note_holder(place, sender);
                }
                return if offer.doubt.is_some() { Verdict::Missed } else { verdict };
            }
        };
        self.evict(victims);
        if !is_delivery {
            self.queue.room.charge(&label, None);
        }
        self.incoming.insert(label.id, Incoming { contact: id, label, since: now });
        if let Some(contact) = self.contacts.get_mut(&id) {
            contact.incoming.insert(label.id);
        }
        Verdict::Accept
    }

    /// Takes in an accepted bundle, once its payload is checked and on disk. Persist, then ack.
    /// On an error the transfer is over: send no ack, and tell the peer that it failed.
    pub fn received(
        &mut self,
        id: ContactId,
        bundle: BundleId,
        handover: Handover,
        now: Millis,
    ) -> Result<Arrival, Error> {
        let contact = self.contacts.get(&id).filter(|contact| contact.incoming.contains(&bundle));
        let sender = contact.ok_or(Error::Unexpected)?.peer.device;
        let Incoming { label, since, .. } = self.end_incoming(bundle).ok_or(Error::Unexpected)?;
        let Handover { copies, ticket, mut path } = handover;
        if copies > label.copies || path.len() > Handover::MAX_PATH {
            return Err(Error::Invalid("handover"));
        }
        if let Some(ticket) = ticket {
            self.history.note_taken(sender, ticket);
        }
        if sender != label.source {
            path.push(sender);
        }
        Ok(self.arrive(Label { copies, ..label.older_by(now.saturating_sub(since)) }, path, now))
    }

    /// Frees the room of an accepted bundle whose payload will not come.
    pub fn receive_failed(&mut self, id: ContactId, bundle: BundleId) {
        if self.contacts.get(&id).is_some_and(|contact| contact.incoming.contains(&bundle)) {
            self.end_incoming(bundle);
        }
    }

    /// The bundles to evict for this one, or why it is declined.
    pub(super) fn admit(&self, label: &Label) -> Result<Vec<Place>, Verdict> {
        if self.queue.place(label.id).is_some() {
            return Err(Verdict::Have);
        }
        if let Some(closed) = self.queue.closed(label.id) {
            return Err(if closed.arrived { Verdict::Have } else { Verdict::Refuse });
        }
        // A bundle of its own that this device no longer holds was settled, dropped or sent anew.
        if label.ttl_left() == 0 || label.source == self.own.device {
            return Err(Verdict::Refuse);
        }
        if self.incoming.contains_key(&label.id) {
            return Err(Verdict::Busy);
        }
        if self.is_delivery(label) {
            return Ok(Vec::new());
        }
        room::make_way(&self.queue, &self.config, label).ok_or(Verdict::Later)
    }

    /// Whoever gave a victim believes it is here. The next hello tells them to offer it again.
    pub(super) fn evict(&mut self, victims: Vec<Place>) {
        for place in victims {
            let Some(held) = self.remove(place, Removal::Evicted) else { continue };
            for &giver in held.path.last().into_iter().chain([&held.label.source]) {
                self.history.note_evicted(giver);
            }
        }
    }

    pub(super) fn arrive(&mut self, label: Label, mut path: Vec<DeviceId>, now: Millis) -> Arrival {
        if self.is_delivery(&label) {
            let closed = Closed { until: now.saturating_add(label.ttl_left()), arrived: true };
            self.queue.close(label.id, closed, self.config.max_bundles);
            return Arrival::Delivered;
        }
        path.drain(..path.len().saturating_sub(Handover::MAX_PATH));
        path.shrink_to_fit();
        self.queue.insert(Held::new(
            Label { hops: label.hops.saturating_add(1), ..label },
            path,
            now,
        ));
        Arrival::Carried
    }

    pub(super) fn end_incoming(&mut self, bundle: BundleId) -> Option<Incoming> {
        let incoming = self.incoming.remove(&bundle)?;
        if let Some(contact) = self.contacts.get_mut(&incoming.contact) {
            contact.incoming.remove(&bundle);
        }
        if !self.is_delivery(&incoming.label) {
            self.queue.room.release(&incoming.label, None);
        }
        Some(incoming)
    }

    /// Whoever offers a bundle has it, and need not be offered it back. A doubt with that peer
    /// still has to be brought up.
    fn note_holder(&mut self, place: Place, holder: DeviceId) {
        let is_news =
            |held: &Held| !held.asked.contains(&holder.into()) && held.doubt_with(holder).is_none();
        let in_transfer = self.queue.get(place).is_some_and(|entry| entry.transfers > 0);
        if !in_transfer
            && self.queue.get(place).is_some_and(|entry| is_news(&entry.held))
            && let Some(held) = self.queue.edit(place)
        {
            held.note_asked(holder.into());
        }
    }

    fn is_delivery(&self, label: &Label) -> bool {
        self.own.answers_to(label.destination)
    }
}
