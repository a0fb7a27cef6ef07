//! The bundle queue, and carrying it on a removable drive. A bundle is named by its id, or by the
//! unique start of that.

use std::{os::unix::ffi::OsStrExt, path::Path};

use serde::de::DeserializeOwned;

use super::{Client, Listing, Progress};
use crate::api::{
    Bundle, BundleDetail, BundleFilter, BundleRequest, BundleTotal, Exported, Imported, Result,
    StickNews, StickRequest, frames,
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
        self.use_stick("/v1/bundles/export", folder, max_size, watch).await
    }

    /// Takes in what other devices have exported to `folder`, and signs for it.
    pub async fn import(&self, folder: &Path, watch: impl FnMut(Progress)) -> Result<Imported> {
        self.use_stick("/v1/bundles/import", folder, None, watch).await
    }

    async fn use_stick<T: DeserializeOwned>(
        &self,
        route: &str,
        folder: &Path,
        max_size: Option<u64>,
        mut watch: impl FnMut(Progress),
    ) -> Result<T> {
        let folder = std::path::absolute(folder)?.as_os_str().as_bytes().into();
        let mut news = self.listing(route, &StickRequest { folder, max_size }).await?;
        loop {
            match news.next().await?.ok_or_else(frames::out_of_order)? {
                StickNews::Total(bytes) => watch(Progress::Total(bytes)),
                StickNews::Moved(bytes) => watch(Progress::Moved(bytes)),
                StickNews::Done(outcome) => return Ok(outcome),
            }
        }
    }
}
