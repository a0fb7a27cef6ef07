//! The whole of Packmule, as separate processes on loopback. Each module is one topic.

#![allow(clippy::unwrap_used, reason = "in the harness, as in a test, a panic is the report")]

mod access;
mod bad_input;
mod base;
mod cache;
mod carrying;
mod checkpoints;
mod clones;
mod conflicts;
mod demo;
mod discovery;
mod editing;
mod emulated;
mod files;
mod fixtures;
mod full_disk;
mod guests;
mod guide;
#[allow(dead_code, reason = "it offers more than any one topic needs")]
mod harness;
mod holders;
mod inventory;
mod jobs;
mod levels;
mod library;
mod links;
mod lost_devices;
mod membership;
mod merges;
mod mixed;
mod odd_disks;
mod old_packs;
mod passphrase;
mod pins;
mod queue;
mod reclaiming;
mod removal;
mod replicas;
mod s3;
mod service;
mod sharing;
mod sticks;
mod survival;
mod team;
mod tracking;
mod two_way;
mod upkeep;
mod watch;
mod web;
