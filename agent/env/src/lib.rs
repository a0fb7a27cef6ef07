//! The clock, disk, sockets, randomness and tasks that an agent runs on: real or simulated.
//!
//! Every call goes to the operating system or to tokio, unless a simulator has made a
//! [`Machine`](machine::Machine) current on this thread. Then the call goes to that machine, and
//! the tasks that it spawns stay on it.
//!
//! This crate is internal to Packmule, and its interface may change in any release.

pub mod fs;
pub mod machine;
#[cfg(feature = "net")]
pub mod net;
pub mod process;
pub mod random;
pub mod sync;
mod sys;
pub mod system;
pub mod task;
pub mod time;
