//! What a parcel holds, for its sender and its recipients.

use std::ops::ControlFlow;

use packmule_directory::{Item, View};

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
