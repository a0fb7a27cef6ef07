//! All that is needed to unpack a small parcel from its pack.
//!
//! It travels sealed in the parcel's bundle, so that the parcel does not wait for the log, which on a
//! thin link may be hours behind.

use std::ops::ControlFlow;

use packmule_bundle::{Bundle, Cargo, DeviceId, Format, PackId, UserId};
use packmule_directory::{Item, Level, NodeId, View};
use packmule_vault::Manifest;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::{
    api::{Entry, Error, RawPath, Result},
    files::{Description, Form, Found},
    packs::standalone::MAX_PACK,
};

/// About as many files as fit in a bundle.
const MAX_ITEMS: usize = 32;
const TOP: &str = "/parcel";

#[derive(Serialize, Deserialize)]
pub(crate) struct Listing {
    pub(crate) parcel: NodeId,
    /// Each folder is followed by what is in it.
    items: Vec<Listed>,
}

#[derive(Serialize, Deserialize)]
struct Listed {
    /// The folders above it in the parcel.
    depth: u8,
    name: ByteBuf,
    description: Description,
}

impl Format for Listing {
    const NAME: &'static str = "parcel's listing";
    const LIMIT: usize = Cargo::MAX_LISTING;
}

impl Listing {
    /// The listing of `parcel` for the user `to`. There is none unless the parcel is small, all of it
    /// is in `pack`, and every device that might carry it knows of listings.
    pub(crate) fn seal(
        view: &View,
        parcel: NodeId,
        pack: PackId,
        to: UserId,
    ) -> Result<Option<Vec<u8>>> {
        if pack.size() > MAX_PACK
            || view.level() == Level::FIRST
            || !view.behind_level()?.is_empty()
        {
            return Ok(None);
        }
        let mut listing = Self { parcel, items: Vec::new() };
        let Some(top) = view.locate(parcel)? else { return Ok(None) };
        if !listing.add(view, &top, 0, pack)? {
            return Ok(None);
        }
        let sealed = view.seal_for(to, &context(view.device(), pack), &listing.encode());
        Ok(sealed.filter(|sealed| sealed.len() <= Cargo::MAX_LISTING))
    }

    /// Adds what is in `folder`, and says whether it all fits.
    fn add(&mut self, view: &View, folder: &Item, depth: u8, pack: PackId) -> Result<bool> {
        let mut inside = Vec::new();
        view.each(folder, |item| -> Result<_> {
            inside.push(item);
            Ok(if inside.len() > MAX_ITEMS {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        })?;
        for item in inside {
            let found = Found::new(view, item)?;
            let fits = self.items.len() < MAX_ITEMS && found.packs().all(|it| it == pack);
            let Some(description) = found.description.ok().filter(|_| fits) else {
                return Ok(false);
            };
            self.items.push(Listed { depth, name: found.item.name().to_vec().into(), description });
            if found.item.is_folder() && !self.add(view, &found.item, depth + 1, pack)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The listing in `bundle`, if it is sound and this device has the key.
    pub(crate) fn open(view: &View, bundle: &Bundle) -> Option<Self> {
        let Cargo::Parcel(payload, sealed) = bundle.cargo() else { return None };
        let plain = view.open_sealed(&context(bundle.source(), payload.fragment.pack), sealed)?;
        Self::decode(&plain).ok().filter(|listing| listing.entries().is_ok())
    }

    /// The name of what is in the parcel, and the length of its files.
    pub(crate) fn contents(&self) -> (RawPath, u64) {
        let sizes = self.items.iter().filter_map(|item| Some(item.manifest()?.size()));
        let name = self.items.first().map(|item| RawPath::from(&item.name[..]));
        (name.unwrap_or_default(), sizes.fold(0, u64::saturating_add))
    }

    /// The parcel's folder, and then all that is in it. Each file has its manifest.
    pub(crate) fn entries(&self) -> Result<Vec<(Entry, Option<Manifest>)>> {
        let mut folders = vec![RawPath::from(TOP)];
        let top = Description::new(Form::Folder, Default::default());
        let mut entries = vec![(top.entry(TOP.into()), None)];
        for item @ Listed { depth, name, description } in &self.items {
            let is_plain = !matches!(&name[..], b"" | b"." | b"..")
                && !name.iter().any(|byte| b"/\0".contains(byte));
            let folder = folders.get(usize::from(*depth)).filter(|_| is_plain);
            let path =
                folder.ok_or_else(|| Error::invalid("its listing is malformed"))?.join(&name[..]);
            folders.truncate(usize::from(*depth) + 1);
            folders.extend(matches!(description.form, Form::Folder).then(|| path.clone()));
            entries.push((description.entry(path), item.manifest().cloned()));
        }
        Ok(entries)
    }
}

impl Listed {
    fn manifest(&self) -> Option<&Manifest> {
        match &self.description.form {
            Form::File { manifest, .. } => Some(manifest),
            _ => None,
        }
    }
}

/// It keeps another device from sending the listing as its own.
fn context(source: DeviceId, pack: PackId) -> Vec<u8> {
    [b"parcel listing", &source.as_bytes()[..], pack.as_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_names_nothing_outside_its_parcel() {
        let paths = |items: &[(u8, &str, bool)]| {
            let items = items.iter().map(|&(depth, name, is_folder)| {
                let form = if is_folder { Form::Folder } else { Form::Symlink(b"/etc".into()) };
                let description = Description::new(form, Default::default());
                Listed { depth, name: name.as_bytes().to_vec().into(), description }
            });
            let listing = Listing { parcel: NodeId::from_bytes([0; 16]), items: items.collect() };
            let entries = listing.entries().ok()?.into_iter();
            Some(entries.map(|(entry, _)| entry.path.to_string()).collect::<Vec<_>>().join(" "))
        };
        let tree = paths(&[(0, "a", true), (1, "b", true), (1, "c", false)]);
        assert_eq!(tree.as_deref(), Some("/parcel /parcel/a /parcel/a/b /parcel/a/c"));
        for name in ["", ".", "..", "a/b", "a\0"] {
            assert_eq!(paths(&[(0, name, true)]), None, "{name:?}");
        }
        assert_eq!(paths(&[(0, "link", false), (1, "passwd", true)]), None);
    }
}
