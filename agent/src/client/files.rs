//! Looking at the tree and changing it. A relative path starts in the user's private folder.

use std::time::Duration;

use super::{Client, Listing};
use crate::api::{
    Access, AclRequest, Attributes, AttributesRequest, Change, DiffRequest, Entry, Exception, Get,
    ListRequest, MkdirRequest, MoveRequest, Moved, PageRequest, RawPath, Remove, Result, Select,
    SinceRequest, Stat, StatRequest, Taken, Undeleted, Version,
};

impl Client {
    /// What a listing would show of one rnode.
    pub async fn entry(&self, select: impl Into<Select>) -> Result<Entry> {
        self.call("/v1/entry", &select.into()).await
    }

    /// Like [`entry`](Self::entry), giving news of it some of the time that `get` allows to arrive.
    pub async fn wait_for_entry(&self, get: &Get) -> Result<Entry> {
        self.call("/v1/entry", get).await
    }

    /// The entries of a folder by name, or a file's own.
    pub async fn ls(&self, select: impl Into<Select>) -> Result<Listing<Entry>> {
        self.listing("/v1/ls", &ListRequest { select: select.into(), recursive: false }).await
    }

    /// All that is under a folder, each folder before what is in it.
    pub async fn ls_recursive(&self, select: impl Into<Select>) -> Result<Listing<Entry>> {
        self.listing("/v1/ls", &ListRequest { select: select.into(), recursive: true }).await
    }

    /// Up to `limit` entries of a folder, and 10,000 at most, in the order of their keys. A key is a
    /// name, with a `/` after that of a folder. These start with `prefix` and are not before `from`.
    /// A folder that has no attributes and holds nothing else is left out.
    pub async fn ls_page(
        &self,
        folder: impl Into<RawPath>,
        prefix: &[u8],
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let request =
            PageRequest { path: folder.into(), prefix: prefix.into(), from: from.into(), limit };
        self.listing("/v1/ls/page", &request).await?.collect().await
    }

    /// One rnode, its code and its holders. For a folder this goes through all that is under it.
    pub async fn stat(&self, select: impl Into<Select>) -> Result<Stat> {
        self.call("/v1/stat", &StatRequest { select: select.into(), wait_s: None }).await
    }

    /// Like [`stat`](Self::stat), once the state is safe or `wait` has run out.
    pub async fn wait_until_safe(&self, select: impl Into<Select>, wait: Duration) -> Result<Stat> {
        let request = StatRequest { select: select.into(), wait_s: Some(wait.into()) };
        self.call("/v1/stat", &request).await
    }

    /// Makes a folder, and those above it, unless it exists. With `acl` it gets one of its own.
    pub async fn mkdir(&self, path: impl Into<RawPath>, acl: Option<&str>) -> Result<Entry> {
        self.call("/v1/mkdir", &MkdirRequest { path: path.into(), acl: acl.map(Into::into) }).await
    }

    /// Gives `from` the path `to`, whose folder must exist.
    pub async fn mv(
        &self,
        from: impl Into<RawPath>,
        to: impl Into<RawPath>,
        taken: Taken,
    ) -> Result<Entry> {
        Ok(self.mv_reporting(from, to, taken).await?.entry)
    }

    /// Like [`mv`](Self::mv), and says what history has gone along to new readers.
    pub async fn mv_reporting(
        &self,
        from: impl Into<RawPath>,
        to: impl Into<RawPath>,
        taken: Taken,
    ) -> Result<Moved> {
        let request = MoveRequest { from: from.into(), to: to.into(), taken, base: None };
        self.call("/v1/mv", &request).await
    }

    /// Deletes a file or a folder, and returns what it was. For one side of a conflict, the path
    /// is the one that [`undelete`](Self::undelete) now takes.
    pub async fn rm(&self, remove: impl Into<Remove>) -> Result<Entry> {
        self.call("/v1/rm", &remove.into()).await
    }

    /// Brings back a deleted file, or what was deleted in or with a folder.
    pub async fn undelete(&self, path: impl Into<RawPath>) -> Result<Undeleted> {
        self.undelete_since(path, None).await
    }

    /// The same, for only what was deleted from this time on, in milliseconds since 1970.
    pub async fn undelete_since(
        &self,
        path: impl Into<RawPath>,
        since_ms: Option<i64>,
    ) -> Result<Undeleted> {
        self.call("/v1/undelete", &SinceRequest { path: path.into(), since_ms }).await
    }

    /// The versions of a file, deleted or not, newest first.
    pub async fn versions(&self, path: impl Into<RawPath>) -> Result<Listing<Version>> {
        self.listing("/v1/versions", &Select::from(path)).await
    }

    /// Who changed what at and under `path`, the latest first. Times are milliseconds since 1970.
    pub async fn log(
        &self,
        path: impl Into<RawPath>,
        since_ms: Option<i64>,
    ) -> Result<Listing<Change>> {
        self.listing("/v1/log", &SinceRequest { path: path.into(), since_ms }).await
    }

    /// What differs at and under `path` between the time `at_ms` and `to_ms`, or else now.
    pub async fn diff(
        &self,
        path: impl Into<RawPath>,
        at_ms: i64,
        to_ms: Option<i64>,
    ) -> Result<Listing<Change>> {
        self.listing("/v1/diff", &DiffRequest { path: path.into(), at_ms, to_ms }).await
    }

    /// Changes a mode or an mtime, which makes a version with the same content.
    pub async fn set_attributes(
        &self,
        path: impl Into<RawPath>,
        attributes: Attributes,
    ) -> Result<Entry> {
        let request =
            AttributesRequest { path: path.into(), attributes, login: self.login.clone() };
        self.call("/v1/attributes", &request).await
    }

    /// Who may read and write an rnode.
    pub async fn getfacl(&self, path: impl Into<RawPath>) -> Result<Access> {
        self.call("/v1/getfacl", &Select::from(path)).await
    }

    /// What lies under the folder `path` and has other readers than that folder.
    pub async fn exceptions(&self, path: impl Into<RawPath>) -> Result<Vec<Exception>> {
        let select = Select { skip_unopened: true, ..Select::from(path) };
        self.call("/v1/exceptions", &select).await
    }

    /// Sets who may read and write: `OWNER`, `WORLD[:r|:rw]`, `USER[:r|:rw],...`, or `INHERIT` for its folder's.
    pub async fn setfacl(&self, path: impl Into<RawPath>, acl: &str) -> Result<Access> {
        self.call("/v1/setfacl", &AclRequest { path: path.into(), acl: acl.into() }).await
    }
}
