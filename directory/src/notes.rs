//! What a device says of itself for good. Its latest note on each topic counts.

use packmule_bundle::DeviceId;
use serde::{Deserialize, Serialize};

use crate::{View, db::Tx, error::Result, log::Stamp, tables::NOTES};

/// What a [note](crate::Record::Note) is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Topic {
    /// The name of the camp that the device belongs to.
    Camp,
    /// The folders that it watches, sealed to its user.
    Watches,
    /// The tasks that it runs for jobs.
    Tasks,
    /// That it is a station, and what its next level is.
    Station,
    /// The GUIDs of the members from whom it takes no more entries for now.
    HeldBack,
}

impl Topic {
    /// The most bytes in a note. A longer one is ignored.
    pub fn limit(self) -> usize {
        match self {
            Self::Camp | Self::Station => 64,
            Self::HeldBack => 1280,
            Self::Watches => 128 << 10,
            Self::Tasks => 256 << 10,
        }
    }
}

pub(crate) fn put(tx: &mut Tx, key: (DeviceId, Topic), stamp: Stamp, note: &[u8]) -> Result<()> {
    match note.len() <= key.1.limit() {
        true => tx.put_max(&NOTES, &key, &(stamp, note.to_vec())),
        false => Ok(()),
    }
}

impl View<'_> {
    /// The latest note of `device` on `topic`. It is empty if there is none.
    pub fn note(&self, device: DeviceId, topic: Topic) -> Result<Vec<u8>> {
        Ok(self.rows.get(&NOTES, &(device, topic))?.map(|(_, note)| note).unwrap_or_default())
    }
}
