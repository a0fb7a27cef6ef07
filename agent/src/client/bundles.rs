//! The bundle queue, and carrying it on a removable drive. A bundle is named by its id, or by the
//! unique start of that.

use std::path::Path;

use serde::{Serialize, de::DeserializeOwned};

use super::{Client, Listing, Progress};
use crate::api::{
    Bundle, BundleDetail, BundleFilter, BundleRequest, BundleTotal, ContactFileRequest, Error,
    Exported, Imported, RawPath, Result, StickNews, StickRequest, frames,
};

impl Client {
    /// The bundles that wait on this device.
    pub async fn bundles(&self) -> Result<Listing<Bundle>> {
        self.bundles_where(&BundleFilter::default()).await
    }

    /// Some of them.
    pub async fn bundles_where(&self, filter: &BundleFilter) -> Result<Listing<Bundle>> {
        self.listing("/v1/bundles", filter).await
    }

    /// The same, added up for each destination, with the most bytes first.
    pub async fn bundle_totals(&self, filter: &BundleFilter) -> Result<Vec<BundleTotal>> {
        self.call("/v1/bundles/totals", filter).await
    }

    /// One bundle, with its journey so far.
    pub async fn bundle(&self, id: &str) -> Result<BundleDetail> {
        self.call("/v1/bundles/show", &BundleRequest { id: id.into() }).await
    }

    /// Takes a bundle out of this device's queue. No file is harmed: whoever has custody of its
    /// fragment sends that again.
    pub async fn drop_bundle(&self, id: &str) -> Result<Bundle> {
        self.call("/v1/bundles/drop", &BundleRequest { id: id.into() }).await
    }

    /// Writes what other devices lack to `folder`, which then holds at most `max_size` bytes of
    /// this team's.
    pub async fn export(
        &self,
        folder: &Path,
        max_size: Option<u64>,
        watch: impl FnMut(Progress),
    ) -> Result<Exported> {
        let request = StickRequest { folder: absolute(folder)?, max_size };
        self.use_stick("/v1/bundles/export", &request, watch).await
    }

    /// Takes in what other devices have exported to `folder`, and signs for it.
    pub async fn import(&self, folder: &Path, watch: impl FnMut(Progress)) -> Result<Imported> {
        let request = StickRequest { folder: absolute(folder)?, max_size: None };
        self.use_stick("/v1/bundles/import", &request, watch).await
    }

    /// Writes what the device `to` lacks, or what any other does, to one `file` of at most
    /// `max_size` bytes. It replaces an earlier export, but no other file.
    pub async fn export_file(
        &self,
        file: &Path,
        to: Option<&str>,
        max_size: Option<u64>,
        watch: impl FnMut(Progress),
    ) -> Result<Exported> {
        let to = match to {
            Some(name) => match self.device(name).await? {
                found if found.me => {
                    return Err(Error::invalid(format!(
                        "{name} is this device; name the one that is to import the file"
                    )));
                }
                found => Some(found.device),
            },
            None => None,
        };
        let request = ContactFileRequest { file: absolute(file)?, to, max_size };
        self.use_stick("/v1/bundles/export-file", &request, watch).await
    }

    /// Takes in a `file` that another device has exported, and signs for what is in it.
    pub async fn import_file(&self, file: &Path, watch: impl FnMut(Progress)) -> Result<Imported> {
        let request = ContactFileRequest { file: absolute(file)?, to: None, max_size: None };
        self.use_stick("/v1/bundles/import-file", &request, watch).await
    }

    async fn use_stick<T: DeserializeOwned>(
        &self,
        route: &str,
        request: &impl Serialize,
        mut watch: impl FnMut(Progress),
    ) -> Result<T> {
        let mut news = self.listing(route, request).await?;
        loop {
            match news.next().await?.ok_or_else(frames::out_of_order)? {
                StickNews::Total(bytes) => watch(Progress::Total(bytes)),
                StickNews::Moved(bytes) => watch(Progress::Moved(bytes)),
                StickNews::Done(outcome) => return Ok(outcome),
            }
        }
    }
}

fn absolute(path: &Path) -> Result<RawPath> {
    Ok(std::path::absolute(path)?.as_path().into())
}
