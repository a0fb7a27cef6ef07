//! The clock, disk, sockets, randomness and tasks that an agent runs on: real or simulated.
//!
//! This crate is internal to Packmule, and its interface may change in any release.
