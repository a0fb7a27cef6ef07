//! The local API: HTTP and JSON on a Unix socket that only the agent's owner can open.
//!
//! These are the types that go over it. [`Client`](crate::Client) has a method for each route.

mod bundles;
mod changes;
mod copies;
mod error;
mod files;
pub(crate) mod frames;
mod inventory;
mod jobs;
mod links;
mod lock;
mod path;
mod properties;
mod sharing;
pub(crate) mod socket;
mod status;
mod stick;
mod storage;
mod team;
mod time;
mod track;
mod transfer;
mod upgrade;
mod upkeep;
mod watch;

pub use packmule_bundle::{BundleId, DeviceId, Hash, Priority, TeamId, UserId};
pub use packmule_directory::{JobId, NodeId, Role, VersionId};
pub use packmule_router::Strategy;
pub use packmule_vault::placement::{Code, State};

pub(crate) use self::error::Result;
pub use self::{
    bundles::*, changes::*, copies::*, error::*, files::*, inventory::*, jobs::*, links::*,
    lock::*, path::*, properties::*, sharing::*, status::*, stick::*, storage::*, team::*, time::*,
    track::*, transfer::*, upgrade::*, upkeep::*, watch::*,
};
