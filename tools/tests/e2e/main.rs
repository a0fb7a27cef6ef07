//! The whole of Packmule, as separate processes on loopback. Each module is one topic.

#![allow(clippy::unwrap_used, reason = "in the harness, as in a test, a panic is the report")]

mod access;
mod bad_input;
mod demo;
mod files;
#[allow(dead_code, reason = "it offers more than any one topic needs")]
mod harness;
mod library;
mod survival;
mod team;
mod upkeep;
