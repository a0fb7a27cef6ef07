//! Contacts with other devices, over QUIC.
//!
//! A contact is one connection. Each end keeps a stream of [`Note`]s open for what it has to tell,
//! and every request, whether for entries, a bundle or a fragment, is a stream of its own that
//! starts with an [`Opening`].

mod congestion;
mod contact;
mod contacts;
mod dial;
mod discovery;
mod endpoint;
mod handshake;
mod mtu;
mod outage;
mod route;
mod serve;
mod sync;
mod tls;
mod wire;

pub(crate) use self::{
    contact::Contact,
    contacts::Contacts,
    endpoint::{Endpoint, MAX_ADDRESSES},
    handshake::Greeting,
    handshake::judge,
    route::{MAX_HOPS, Onward, one_less, open_onward, open_towards},
    sync::{Batch, MAX_BATCHED},
    wire::{Lane, Note, Opening, Stream},
};
use crate::agent::Services;

/// Starts to take and to make contacts.
pub(crate) fn start(services: &std::sync::Arc<Services>) {
    services.tasks.spawn(serve::accept(services.clone()));
    services.tasks.spawn(dial::run(services.clone()));
    if !services.config.no_discovery {
        services.tasks.spawn(discovery::run(services.clone()));
    }
}
