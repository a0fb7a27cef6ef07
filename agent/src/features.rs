//! What users do with files beyond storing and reading them. No feature imports another.

pub(crate) mod checkpoint;
pub(crate) mod inbox;
pub(crate) mod jobs;
pub(crate) mod pin;
pub(crate) mod retention;
pub(crate) mod share;
pub(crate) mod station;
pub(crate) mod stick;
pub(crate) mod upgrade;
pub(crate) mod watch;
