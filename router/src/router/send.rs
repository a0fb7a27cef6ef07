//! The sender's side of a transfer, from the verdict to the ack.
//!
//! Copies leave the sender's count before the payload does, and wait in a [`Doubt`] until the
//! receiver's word settles it. So no crash and no cut can leave them in two places.

use packmule_bundle::{BundleId, DeviceId};

use super::Router;
use crate::{
    Carrier, ContactId, Handover, Millis, Peer, Removal, Verdict, contact::Stage, message::Ticket,
    queue::Place, record::Doubt,
};

impl Router {
    /// Takes the peer's verdict on an offer. If that gives a handover, persist, then send it with
    /// the payload.
    ///
    /// An accepted offer gives none when its bundle has left the queue since. Tell the peer, so
    /// that it calls [`Self::receive_failed`].
    pub fn answered(
        &mut self,
        id: ContactId,
        bundle: BundleId,
        verdict: Verdict,
        now: Millis,
    ) -> Option<Handover> {
        let place = self.queue.place(bundle)?;
        let label = self.queue.get(place)?.held.label;
        let contact = self.contacts.get_mut(&id)?;
        let stage = *contact.outgoing.get(&place).filter(|stage| !stage.is_sending())?;
        let peer = contact.peer;
        match verdict {
            Verdict::Accept => {
                contact.brake.widen();
                let handover = self.hand_over(id, place, stage, now);
                if handover.is_none() {
                    self.send_failed(id, bundle, now);
                }
                return handover;
            }
            Verdict::Have => {
                contact.brake.widen();
                self.end_outgoing(id, place);
                self.peer_has(peer, place, now);
                return None;
            }
            Verdict::Refuse => {
                contact.brake.widen();
                self.queue.edit(place)?.note_asked(peer.device.into());
                // A refusal does not say whether copies in doubt arrived, so they stay spent.
                self.end_doubt(place, peer.device);
            }
            Verdict::Later => {
                contact.was_full = true;
                contact.brake.apply(&label, peer.answers_to(label.destination));
                contact.rest(place, now);
            }
            Verdict::Missed if stage == Stage::Reoffered => {
                let doubt = self.end_doubt(place, peer.device);
                let copies = &mut self.queue.edit(place)?.label.copies;
                *copies = copies.saturating_add(doubt.map_or(0, |doubt| doubt.copies));
            }
            Verdict::Busy | Verdict::Missed => contact.rest(place, now),
        }
        self.end_outgoing(id, place);
        None
    }

    /// The peer has persisted a bundle that was sent to it.
    pub fn acked(&mut self, id: ContactId, bundle: BundleId) {
        let (Some(place), Some(contact)) = (self.queue.place(bundle), self.contacts.get_mut(&id))
        else {
            return;
        };
        if let Some(&Stage::Sending(since)) = contact.outgoing.get(&place) {
            contact.brake.note_progress();
            let peer = contact.peer;
            self.end_outgoing(id, place);
            self.peer_has(peer, place, since);
        }
    }

    /// An offer or a payload went astray while the contact stays up. It is tried again shortly.
    pub fn send_failed(&mut self, id: ContactId, bundle: BundleId, now: Millis) {
        let (Some(place), Some(contact)) = (self.queue.place(bundle), self.contacts.get_mut(&id))
        else {
            return;
        };
        if contact.outgoing.contains_key(&place) {
            contact.rest(place, now);
            self.end_outgoing(id, place);
        }
    }

    fn hand_over(
        &mut self,
        id: ContactId,
        place: Place,
        stage: Stage,
        now: Millis,
    ) -> Option<Handover> {
        let peer = self.contacts.get(&id)?.peer.device;
        let doubt = match stage {
            Stage::Offered(0) | Stage::Sending(_) => None,
            Stage::Offered(copies) => Some(self.spend(place, peer, copies, now)?),
            Stage::Reoffered => Some(self.queue.get(place)?.held.doubt_with(peer)?),
        };
        let contact = self.contacts.get_mut(&id)?;
        contact.outgoing.insert(place, Stage::Sending(now));
        let entry = self.queue.get_mut(place)?;
        entry.sending += 1;
        let held = &entry.held;
        let uncounted = u16::from(!contact.peer.answers_to(held.label.destination));
        Some(Handover {
            copies: doubt.map_or(uncounted, |doubt| doubt.copies),
            ticket: doubt.map(|doubt| doubt.ticket),
            path: held.path.clone(),
        })
    }

    fn spend(&mut self, place: Place, peer: DeviceId, copies: u16, now: Millis) -> Option<Doubt> {
        let slot = (0..=u8::MAX).find(|&slot| !self.slots.contains_key(&(peer, slot)))?;
        let ticket = Ticket { slot, serial: self.history.next_serial(peer, now)? };
        let doubt = Doubt { peer, ticket, copies };
        self.queue.get_mut(place)?.promised -= copies;
        let held = self.queue.edit(place)?;
        held.label.copies -= copies;
        held.doubts.push(doubt);
        self.slots.insert((peer, slot), place);
        Some(doubt)
    }

    fn peer_has(&mut self, peer: Peer, place: Place, since: Millis) {
        let handed_over = self.end_doubt(place, peer.device).is_some();
        let Some(held) = self.queue.edit(place) else { return };
        held.note_asked(peer.device.into());
        let custody = held.label.source == self.own.device;
        if peer.answers_to(held.label.destination) {
            held.delivered = true;
            if custody {
                for doubt in held.doubts.clone() {
                    self.end_doubt(place, doubt.peer);
                }
            } else {
                self.remove_for_good(place, Removal::Delivered);
            }
        } else if custody {
            held.note_carrier(Carrier { device: peer.device, since });
        } else if handed_over && held.label.copies == 0 && held.doubts.is_empty() {
            self.remove(place, Removal::HandedOn);
        }
    }

    pub(super) fn end_doubt(&mut self, place: Place, peer: DeviceId) -> Option<Doubt> {
        let doubt = self.queue.get(place)?.held.doubt_with(peer)?;
        self.queue.edit(place)?.doubts.retain(|doubt| doubt.peer != peer);
        self.slots.remove(&(peer, doubt.ticket.slot));
        Some(doubt)
    }

    /// Frees what a transfer had set aside, and lets every contact consider the bundle afresh.
    pub(super) fn end_outgoing(&mut self, id: ContactId, place: Place) {
        let Some(contact) = self.contacts.get_mut(&id) else { return };
        let (Some(stage), Some(entry)) =
            (contact.outgoing.remove(&place), self.queue.get_mut(place))
        else {
            return;
        };
        let destination = entry.held.label.destination;
        entry.transfers -= 1;
        entry.sending -= u32::from(stage.is_sending());
        entry.delivering &= !contact.peer.answers_to(destination);
        if let Stage::Offered(copies) = stage {
            entry.promised -= copies;
        }
        for contact in self.contacts.values_mut() {
            if contact.peer.answers_to(destination) {
                contact.deliveries.look_again(place);
            } else {
                contact.relays.look_again(place);
            }
        }
    }
}
