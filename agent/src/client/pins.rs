//! Choosing what is kept where: pins, and the folders that a station passes up.

use std::time::Duration;

use super::Client;
use crate::api::{FolderId, FolderIdRequest, Pin, PinRequest, RawPath, Result, Seconds, Unpinned};

impl Client {
    /// Keeps a file or a folder on this device, in its later versions too. This fetches all of it
    /// that is in reach, and waits up to `wait` for the rest, which stays asked for.
    pub async fn pin(&self, path: impl Into<RawPath>, wait: Duration) -> Result<Pin> {
        self.call("/v1/pin", &PinRequest { path: path.into(), wait_s: wait.into() }).await
    }

    /// Ends a pin.
    pub async fn unpin(&self, path: impl Into<RawPath>) -> Result<Unpinned> {
        self.call("/v1/unpin", &PinRequest { path: path.into(), wait_s: Seconds::default() }).await
    }

    /// What is pinned on this device.
    pub async fn pins(&self) -> Result<Vec<Pin>> {
        self.ask("/v1/pins").await
    }

    /// What names a folder to a station that cannot read names.
    pub async fn folder_id(&self, path: impl Into<RawPath>) -> Result<FolderId> {
        self.call("/v1/folder-id", &FolderIdRequest { path: path.into() }).await
    }
}
