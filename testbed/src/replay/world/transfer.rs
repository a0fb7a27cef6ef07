//! Moving one message over a contact: offer, verdict, payload, ack.

use anyhow::Result;
use packmule_router::{Arrival, Error, Handover, Verdict};

use super::{Session, Timer, World, bundle_id, message_index};
use crate::replay::{links::Booking, trace::Node};

/// A payload on its way.
pub(super) struct Transfer {
    message: usize,
    handover: Handover,
    booking: Booking,
}

impl World<'_> {
    /// Offers messages until one is on its way or none is left. Only payloads take time.
    pub(super) fn send(&mut self, from: Node, to: Node) -> Result<()> {
        let now = self.now;
        while self.devices[from].sessions[&to].sending.is_none() {
            let [sender, receiver] = self.devices.get_disjoint_mut([from, to])?;
            let (out, back) = (sender.sessions[&to].contact, receiver.sessions[&from].contact);
            let Some(offer) = sender.router.next_offers(out, 1, now).pop() else { break };
            let message = message_index(offer.label.id);
            let settled = receiver.receipts[message / 64] >> (message % 64) & 1 == 1;
            let verdict =
                if settled { Verdict::Have } else { receiver.router.offered(back, &offer, now) };
            let Some(handover) = sender.router.answered(out, offer.label.id, verdict, now) else {
                continue;
            };

            let Some((bandwidth, session)) = self.setup.bandwidth.zip(sender.sessions.get_mut(&to))
            else {
                self.arrive(from, to, message, handover)?;
                continue;
            };
            let left = offer.label.size - self.offsets.get(&(to, message)).unwrap_or(&0);
            let booking = self.links.book(&session.path, left, bandwidth, now);
            session.sending = Some(Transfer { message, handover, booking });
            self.timers.insert((booking.ends(), Timer::Sent { from, to }));
        }
        Ok(())
    }

    pub(super) fn finish_sending(&mut self, from: Node, to: Node) -> Result<()> {
        let sending =
            self.devices[from].sessions.get_mut(&to).and_then(|session| session.sending.take());
        let Some(Transfer { message, handover, .. }) = sending else { return Ok(()) };
        self.offsets.remove(&(to, message));
        self.arrive(from, to, message, handover)
    }

    /// Keeps what crossed before the contact ended, for a later transfer to resume from.
    pub(super) fn cut(&mut self, from: Node, to: Node, session: Session) {
        let Some(Transfer { message, booking, .. }) = session.sending else { return };
        self.timers.remove(&(booking.ends(), Timer::Sent { from, to }));
        self.links.cancel(&session.path, booking);
        *self.offsets.entry((to, message)).or_default() += booking.bytes_by(self.now);
        self.outcome.cut += 1;
    }

    fn arrive(&mut self, from: Node, to: Node, message: usize, handover: Handover) -> Result<()> {
        let (id, now) = (bundle_id(message), self.now);
        self.stir([from, to]);
        let [sender, receiver] = self.devices.get_disjoint_mut([from, to])?;
        let session = &sender.sessions[&to];
        self.outcome.transfers += session.path.len() as u64;
        let arrival =
            match receiver.router.received(receiver.sessions[&from].contact, id, handover, now) {
                // Its receipt came while it was on its way.
                Err(Error::Unexpected) => {
                    sender.router.send_failed(session.contact, id, now);
                    return Ok(());
                }
                arrival => arrival?,
            };
        sender.router.acked(session.contact, id);
        if arrival == Arrival::Delivered {
            let latency = now - self.trace.messages[message].at;
            self.outcome.latencies.extend((latency <= self.setup.ttl).then_some(latency));
            for member in self.links.edge(to).into_keys() {
                self.learn(member, message / 64, 1 << (message % 64));
            }
        }
        Ok(())
    }
}
