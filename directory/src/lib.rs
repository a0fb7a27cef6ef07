//! The directory of a Packmule team: a log that every device replicates, and what it folds into:
//! members, rnodes, ACLs, keys and the places of fragments.
//!
//! Any device writes on its own. Replicas that have the same entries have the same directory, and
//! each checks every entry, so a changed client gains nothing.
//!
//! ```
//! use packmule_bundle::Phrase;
//! use packmule_directory::{Content, Directory, Error, Identity, When};
//!
//! let home = tempfile::tempdir()?;
//! let identity = Identity::found(&Phrase::generate(), "ana", "laptop")?;
//! identity.save(home.path())?;
//! let directory = Directory::open(home.path(), identity)?;
//!
//! directory.edit(|editor| {
//!     let folder = editor.make_folders(b"notes")?;
//!     editor.write(&folder, b"day 1", Content::new(0, Vec::new(), b"sealed".to_vec()), None)
//! })?;
//! let file = directory.read(|view| view.resolve(b"notes/day 1", When::Now))?;
//! assert_eq!(file.path(), b"/home/ana/notes/day 1");
//! # Ok::<(), Error>(())
//! ```

#![cfg_attr(not(test), warn(clippy::disallowed_methods, clippy::disallowed_types))]

mod acl;
mod checkpoint;
#[doc(hidden)]
pub mod db;
mod edit;
mod error;
#[doc(hidden)]
pub mod fuzz;
mod holdings;
mod jobs;
mod keys;
mod level;
mod log;
mod notes;
mod replica;
mod tables;
mod team;
#[cfg(test)]
mod tests;
mod tree;
mod view;
mod writer;

pub use acl::{Acl, Grants, Right};
pub use checkpoint::CheckpointId;
pub use edit::{Content, Editor};
pub use error::Error;
pub use holdings::{
    Layout, LogPoint, Need, Origin, Receipt, Record, Staging, Whereabouts, Witnesses,
};
pub use jobs::{JobHead, JobId};
pub use level::Level;
pub use log::{EntryId, MAX_ENTRY, Missing, Summary};
pub use notes::Topic;
pub use replica::{Directory, wall_clock};
pub use team::{
    Applicant, Device, Identity, Member, OpenInvitation, Pass, Passphrase, Rescue, Role, Roster,
    Token, Verdict,
};
pub use tree::NodeId;
pub use view::{
    Cursor, Destination, Event, EventCursor, EventKind, Follower, Former, Grant, History, Item,
    Keep, Kept, Powers, Push, Unshared, Version, VersionId, View, When,
};
pub use writer::Changes;
