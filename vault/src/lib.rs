//! From files to fragments and back, and the decisions on where fragments live.
//!
//! A [`Packer`] cuts files into chunks, seals them and fills [`Pack`]s. A [`Coding`] turns a pack
//! into fragments, which needs no key, and a [`Shelf`] keeps them on disk. A [`Manifest`] leads a
//! reader back to the chunks.
//!
//! ```
//! use packmule_vault::{Coding, Packer, Reusable};
//!
//! let mut packs = Vec::new();
//! let mut packer = Packer::new(|pack| Ok(packs.push(pack)))?;
//! packer.add(&b"field notes"[..], &Reusable::default())?;
//! packer.flush()?;
//! drop(packer);
//!
//! let pack = packs[0].bytes();
//! let coding = Coding::new(2, pack.len())?;
//! let survivors = [(1, coding.fragment(pack, 1)?), (4, coding.fragment(pack, 4)?)];
//! assert_eq!(*coding.rebuild(&survivors)?, pack);
//! # Ok::<(), packmule_vault::Error>(())
//! ```

#![cfg_attr(not(test), warn(clippy::disallowed_methods, clippy::disallowed_types))]

mod buffer;
pub mod caching;
mod chunk;
mod code;
mod error;
#[doc(hidden)]
pub mod fuzz;
pub mod jobs;
mod manifest;
mod pack;
pub mod placement;
pub mod repair;
mod shelf;

pub use buffer::Buffer;
pub use chunk::{ChunkRef, Pause};
pub use code::{Coding, check_processor};
pub use error::Error;
pub use manifest::{Manifest, Page, Piece, Step, Walk};
pub use pack::{Draft, Leaving, Pack, Packer, Reusable, digest};
pub use shelf::{Arriving, Item, Shelf, Stored};
