//! The Packmule daemon, its local API and a client for it.
//!
//! [`setup`] makes a home folder, an [`Agent`] serves it, and a [`Client`] talks to that agent,
//! from the same process or another.

#![cfg_attr(not(test), warn(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod api;
pub mod client;
mod config;
mod daemon;
mod features;
mod files;
#[doc(hidden)]
pub mod fuzz;
mod local_file;
mod packs;
mod peers;
pub mod setup;
mod state;
#[cfg(test)]
mod testing;
mod text;
mod transport;

pub use self::{
    client::Client,
    config::{Config, Congestion, task::TaskSettings},
    daemon::Agent,
    text::read_text,
};
