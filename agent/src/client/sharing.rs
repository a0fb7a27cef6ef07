//! Sharing, sending, and the inbox. A parcel is named by its id, or the unique start of that.

use std::{path::Path, time::Duration};

use super::{Client, Progress, Uploading};
use crate::api::{
    Attributes, Dispatch, Inbox, Parcel, ParcelRequest, Posted, RawPath, Result, Share, Shared,
    TrackRequest, Tracking,
};

const SEND: &str = "/v1/send";

impl Client {
    /// Grants access, and has the data and its later versions carried to those users.
    pub async fn share(&self, share: &Share) -> Result<Shared> {
        self.call("/v1/share", share).await
    }

    /// Sends the file or tree at `local` to the users' inboxes. It is durable on this device when
    /// this returns.
    pub async fn send(&self, local: impl AsRef<Path>, parcel: &Parcel) -> Result<Posted> {
        self.send_watching(local, parcel, |_| {}).await
    }

    /// Like [`send`](Self::send), telling `watch` how much has been stored.
    pub async fn send_watching(
        &self,
        local: impl AsRef<Path>,
        parcel: &Parcel,
        watch: impl FnMut(Progress) + Send + 'static,
    ) -> Result<Posted> {
        let (mut posted, left): (Posted, _) =
            self.send_tree(SEND, parcel, local.as_ref(), watch).await?;
        posted.failed.absorb(left.failed);
        posted.skipped.absorb(left.skipped);
        Ok(posted)
    }

    /// Starts a parcel of one file, whose content is yet to come.
    pub async fn start_parcel(
        &self,
        parcel: &Parcel,
        attributes: Attributes,
    ) -> Result<Uploading<Posted>> {
        self.send_file(SEND, parcel, attributes).await
    }

    /// What the user has shared and sent, newest first.
    pub async fn sent(&self) -> Result<Vec<Dispatch>> {
        self.ask("/v1/sent").await
    }

    /// Where something has got to: a path, or an id or a parcel's name from [`sent`](Self::sent).
    pub async fn track(&self, what: impl Into<RawPath>) -> Result<Tracking> {
        self.call("/v1/track", &TrackRequest { what: what.into() }).await
    }

    /// One parcel, once it is no longer queued or `wait` has run out.
    pub async fn wait_for_delivery(&self, id: &str, wait: Duration) -> Result<Dispatch> {
        self.call(
            "/v1/sent/find",
            &ParcelRequest { id: id.into(), wait_s: Some(wait.into()), ttl_s: None },
        )
        .await
    }

    /// Sends a parcel again to those whom it has not reached.
    pub async fn retry_parcel(&self, id: &str, ttl: Option<Duration>) -> Result<Dispatch> {
        self.call(
            "/v1/sent/retry",
            &ParcelRequest { id: id.into(), wait_s: None, ttl_s: ttl.map(Into::into) },
        )
        .await
    }

    /// Gives a parcel up for good, and returns what it was.
    pub async fn drop_parcel(&self, id: &str) -> Result<Dispatch> {
        self.call("/v1/sent/drop", &ParcelRequest { id: id.into(), wait_s: None, ttl_s: None })
            .await
    }

    /// What has been sent to the user.
    pub async fn inbox(&self) -> Result<Inbox> {
        self.ask("/v1/inbox").await
    }
}
