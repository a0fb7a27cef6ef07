//! The bundle queue.

use super::{Client, Listing};
use crate::api::{Bundle, Result};

impl Client {
    /// The bundles that wait on this device.
    pub async fn bundles(&self) -> Result<Listing<Bundle>> {
        self.listing("/v1/bundles", &()).await
    }
}
