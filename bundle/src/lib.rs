//! The ground that every other Packmule crate stands on: ids, keys, signatures, the versioned
//! envelope around everything stored or sent, and the bundle format.
//!
//! ```
//! use packmule_bundle::{Bundle, Cargo, Destination, DeviceId, Priority, SigningKey};
//! use std::time::Duration;
//!
//! let key = SigningKey::generate();
//! let to = Destination::Device(DeviceId::from_bytes([7; 16]));
//! let ttl = Duration::from_secs(3600);
//! let bundle = Bundle::sign(&key, to, Priority::Urgent, ttl, Cargo::Request(Vec::new()));
//!
//! let received = Bundle::decode(&bundle.encode())?;
//! assert_eq!(received.source(), key.public().device_id());
//! # Ok::<(), packmule_bundle::Error>(())
//! ```

#![cfg_attr(not(test), warn(clippy::disallowed_methods, clippy::disallowed_types))]

mod bounded;
mod bundle;
mod envelope;
mod error;
#[doc(hidden)]
pub mod fuzz;
mod id;
mod phrase;
mod seal;
mod sign;

#[doc(hidden)]
pub use bounded::at_most;
pub use bundle::{Bundle, Cargo, Destination, Payload, Priority};
pub use envelope::Format;
pub use error::Error;
#[doc(hidden)]
pub use id::macro_support;
pub use id::{BundleId, DeviceId, FragmentId, Hash, PackId, TeamId, UserId};
pub use phrase::{EpochKey, Phrase};
pub use seal::{Key, OpeningKey, SealingKey, random};
pub use sign::{PublicKey, Signed, SigningKey, Statement};
