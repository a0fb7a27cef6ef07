//! Routers talking to each other in virtual time, through cuts and crashes.

#![allow(clippy::unwrap_used)]

mod camp;
mod carriers;
mod carrying;
mod copies;
mod net;
mod priorities;
mod spool;
mod strategies;
