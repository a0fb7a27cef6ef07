//! Contacts with other devices, over QUIC.
//!
//! A contact is one connection. Each end keeps a stream of [`Note`]s open for what it has to tell,
//! and every request, whether for entries, a bundle or a fragment, is a stream of its own that
//! starts with an [`Opening`].

pub(crate) mod address;
mod clones;
mod congestion;
mod contact;
mod contacts;
pub(crate) mod endpoint;
mod estimate;
pub(crate) mod handshake;
pub(crate) mod handshake_limiter;
mod in_flight;
pub(crate) mod messages;
mod metering;
pub(crate) mod mtu;
pub(crate) mod outage;
pub(crate) mod probe;
mod queue_limit;
mod relay_slots;
pub(crate) mod tls;
pub(crate) mod wire;

pub(crate) use self::{
    clones::Sign,
    contact::Contact,
    contacts::Contacts,
    endpoint::{Endpoint, MAX_ADDRESSES},
    estimate::PathEstimate,
    handshake::{Greeting, judge},
    messages::{MAX_HOPS, News, Note, Opening},
    wire::{Lane, Stream},
};
