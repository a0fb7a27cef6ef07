//! Contacts with other devices, over QUIC.
//!
//! A contact is one connection. Each end keeps a stream of [`Note`]s open for what it has to tell,
//! and every request, whether for entries, a bundle or a fragment, is a stream of its own that
//! starts with an [`Opening`].

pub(crate) mod congestion;
pub(crate) mod contact;
pub(crate) mod contacts;
pub(crate) mod endpoint;
pub(crate) mod handshake;
pub(crate) mod handshake_limiter;
pub(crate) mod mtu;
pub(crate) mod outage;
pub(crate) mod tls;
pub(crate) mod wire;

pub(crate) use self::{
    contact::Contact,
    contacts::Contacts,
    endpoint::{Endpoint, MAX_ADDRESSES},
    handshake::Greeting,
    handshake::judge,
    wire::{Lane, Note, Opening, Stream},
};
use crate::{
    daemon::{Services, contact as serve},
    peers::{dial, discovery},
};

/// Starts to take and to make contacts.
pub(crate) fn start(services: &std::sync::Arc<Services>) {
    services.tasks.spawn(serve::accept(services.clone()));
    services.tasks.spawn(dial::run(services.clone()));
    if !services.config.no_discovery {
        services.tasks.spawn(discovery::run(services.clone()));
    }
}
