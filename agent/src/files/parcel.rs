//! What a parcel holds, for its sender and its recipients.

mod listing;

use std::ops::ControlFlow;

use packmule_bundle::{Hash, UserId};
use packmule_directory::{Item, NodeId, View};

pub(crate) use self::listing::Listing;
use crate::api::{RawPath, Result};

/// The name of what is in `parcel`, and the length of its files.
pub(crate) fn contents(view: &View, parcel: &Item) -> Result<(RawPath, u64)> {
    let (mut folders, mut name, mut size) = (vec![parcel.clone()], None, 0u64);
    while let Some(folder) = folders.pop() {
        view.each(&folder, |item| -> Result<_> {
            name.get_or_insert_with(|| RawPath::from(item.name()));
            match item.is_folder() {
                true => folders.push(item),
                false => {
                    size = size.saturating_add(view.version(&item)?.map_or(0, |file| file.size))
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok((name.unwrap_or_default(), size))
}

/// The id under which a parcel is recorded as delivered by a device that had only its listing.
///
/// That device cannot check whose parcel `id` is. Under the id itself, one user could have another's
/// parcel counted as delivered, and so purged.
pub(crate) fn id_as_listed(id: NodeId, from: UserId) -> NodeId {
    NodeId::from_bytes(
        Hash::derive("packmule listed parcel", &[id.as_bytes(), from.as_bytes()]).prefix(),
    )
}

/// Whether the parcel `id` of the user `from` is in an inbox of the user `to`.
pub(crate) fn is_delivered(view: &View, id: NodeId, from: UserId, to: UserId) -> Result<bool> {
    Ok(view.is_delivered(id, to)? || view.is_delivered(id_as_listed(id, from), to)?)
}
