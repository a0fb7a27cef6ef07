//! The Packmule daemon, its local API and a client for it.
//!
//! [`setup`] makes a home folder, an [`Agent`] serves it, and a [`Client`] talks to that agent,
//! from the same process or another.

mod agent;
pub mod api;
mod base;
mod cache;
mod census;
pub mod client;
mod clock;
mod config;
mod counters;
mod courier;
mod custody;
mod fetch;
mod files;
#[doc(hidden)]
pub mod fuzz;
mod home;
mod inbox;
mod ledger;
mod net;
mod pin;
mod power;
mod push;
mod records;
mod replica;
mod retention;
mod safety;
mod scrub;
mod server;
pub mod setup;
mod stick;
mod store;
mod tasks;
mod terms;
#[cfg(test)]
mod testing;
mod text;
mod upkeep;
mod watch;

pub use self::{
    agent::Agent,
    client::Client,
    config::{Config, Congestion},
    text::read_text,
};
