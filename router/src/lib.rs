//! Delay-tolerant routing decisions for Packmule, free of I/O and clocks.
//!
//! A [`Router`] holds one device's queue and decides what to offer, accept, hand on and drop. Its
//! caller, the agent or the simulator, moves the bytes and keeps the time.
//!
//! # Driving a router
//!
//! A bundle crosses a contact in four steps: offer, verdict, payload, ack. Many may be under way
//! at once, in both directions and on many contacts.
//!
//! ```
//! use packmule_bundle::{BundleId, Destination, DeviceId, Priority, UserId};
//! use packmule_router::{Arrival, Config, Label, Link, Peer, Router};
//!
//! let peer = |n| Peer::new(DeviceId::from_bytes([n; 16]), UserId::from_bytes([n; 20]));
//! let (mut writer, mut mule) =
//!     (Router::new(peer(1), Config::default()), Router::new(peer(2), Config::default()));
//! let now = 1_000;
//!
//! let id = BundleId::from_bytes([7; 16]);
//! let far = Destination::Device(peer(3).device);
//! writer.submit(Label::new(id, peer(1).device, far, Priority::Normal, 4096, 3_600_000), now)?;
//!
//! // Each end opens the contact and sends its hello.
//! let to_mule = writer.contact_up(peer(2), Link::Direct, now);
//! let to_writer = mule.contact_up(peer(1), Link::Direct, now);
//! if let Some(hello) = writer.poll_hello(to_mule, now) {
//!     mule.greeted(to_writer, hello, now)?;
//! }
//! if let Some(hello) = mule.poll_hello(to_writer, now) {
//!     writer.greeted(to_mule, hello, now)?;
//! }
//!
//! for offer in writer.next_offers(to_mule, 32, now) {
//!     let verdict = mule.offered(to_writer, &offer, now);
//!     let _persist = mule.take_changes();
//!     let Some(handover) = writer.answered(to_mule, offer.label.id, verdict, now) else { continue };
//!     let _persist = writer.take_changes();
//!     // The handover and the payload cross, and the payload reaches the mule's disk.
//!     assert_eq!(mule.received(to_writer, offer.label.id, handover, now)?, Arrival::Carried);
//!     let _persist = mule.take_changes();
//!     writer.acked(to_mule, offer.label.id);
//! }
//! writer.contact_down(to_mule, now);
//! mule.contact_down(to_writer, now);
//!
//! let copies = |router: &Router| router.bundle(id, now).map_or(0, |queued| queued.label.copies);
//! assert_eq!((copies(&writer), copies(&mule)), (6, 2));
//! # Ok::<(), packmule_router::Error>(())
//! ```
//!
//! # What the caller must do
//!
//! - **Persist before you speak.** Commit [`Router::take_changes`] atomically before a verdict, a
//!   handover or an ack leaves the device. One commit may cover any number of them. Delete the
//!   payloads of [`Changes::removed`] after the commit, and start again with [`Router::restore`].
//! - **Keep time.** Every `now` is in milliseconds on a clock that never goes back, not even across
//!   a restart. Call [`Router::tick`] at [`Router::next_wake`], or simply once a second.
//! - **Poll.** After anything has happened, ask each contact for [`Router::poll_hello`] and
//!   [`Router::next_offers`]. Both cost next to nothing when there is nothing new.
//! - **Finish what was begun.** An accepted offer ends in [`Router::received`] or
//!   [`Router::receive_failed`], an offer in [`Router::acked`], [`Router::send_failed`] or a verdict
//!   that declines it. [`Router::contact_down`] ends them all.
//! - **Check labels.** The router sees no signatures, so compare an offer's [`Label`] with what the
//!   source signed before asking for a verdict.

#![cfg_attr(not(test), warn(clippy::disallowed_methods, clippy::disallowed_types))]

mod config;
mod contact;
mod error;
mod guided;
mod hello;
mod history;
mod label;
mod lanes;
mod message;
mod queue;
mod record;
mod room;
mod round;
mod router;
mod spare;
mod team;

pub use config::{Config, Strategy};
pub use contact::{ContactId, Link};
pub use error::Error;
pub use hello::Hello;
pub use history::PeerRecord;
pub use label::{Label, Peer};
pub use message::{Arrival, Handover, Offer, Verdict};
pub use record::{BundleRecord, Carrier, Changes, Removal, Removed};
pub use router::{Queued, Router, Usage, Waiting};
pub use team::Member;

/// A time or a duration, in milliseconds.
pub type Millis = u64;

const SECOND: Millis = 1_000;
const MINUTE: Millis = 60 * SECOND;
const HOUR: Millis = 60 * MINUTE;
