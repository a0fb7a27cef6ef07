//! Changes on behalf of programs that see the tree as a file system.
//!
//! Such a program saves by writing a temporary file, moving the old file aside or deleting it, and
//! renaming. With these calls the result is the next version of the same file, and the backups and
//! temporary files of a private file are private too.

use super::Client;
use crate::api::{Entry, Hash, MoveRequest, PrepareRequest, Put, RawPath, Remove, Result, Taken};

impl Client {
    /// Says that a program is about to write the file `path`, and gives the request to do that with.
    /// `sources` are the files that it may be copying.
    pub async fn prepare_save(&self, path: impl Into<RawPath>, sources: &[RawPath]) -> Result<Put> {
        let request =
            PrepareRequest { path: path.into(), sources: sources.to_vec(), folder: false };
        self.call("/v1/save/prepare", &request).await
    }

    /// The same for a new folder.
    pub async fn prepare_folder(&self, path: impl Into<RawPath>) -> Result<Put> {
        let request = PrepareRequest { path: path.into(), sources: Vec::new(), folder: true };
        self.call("/v1/save/prepare", &request).await
    }

    /// Like [`mv`](Self::mv), where the move may be a step of a save.
    pub async fn mv_in_save(
        &self,
        from: impl Into<RawPath>,
        to: impl Into<RawPath>,
        taken: Taken,
    ) -> Result<Entry> {
        self.mv_in_save_based_on(from, to, taken, None).await
    }

    /// The same, with a [`base`](Put::base) for the file at `to`.
    pub async fn mv_in_save_based_on(
        &self,
        from: impl Into<RawPath>,
        to: impl Into<RawPath>,
        taken: Taken,
        base: Option<Hash>,
    ) -> Result<Entry> {
        let request = MoveRequest { from: from.into(), to: to.into(), taken, base };
        self.call("/v1/save/mv", &request).await
    }

    /// Like [`rm`](Self::rm), where the deletion may be a step of a save.
    pub async fn rm_in_save(&self, remove: impl Into<Remove>) -> Result<Entry> {
        self.call("/v1/save/rm", &remove.into()).await
    }
}
