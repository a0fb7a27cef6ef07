//! The Packmule daemon, its local API and a client for it.

pub mod api;
pub mod client;
mod server;
pub mod setup;

pub use self::client::Client;
