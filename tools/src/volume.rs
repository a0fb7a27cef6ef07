//! The tree as a file system sees it, for WebDAV, S3 and the mount: reads at any offset, files that are
//! changed in place, and an answer or an error to every call within a known time.
//!
//! Every change of a name by a file system goes through the agent's calls for saving, which turn a program's
//! temporary files and renames into one new version.

#[cfg(target_os = "linux")]
mod draft;
#[cfg(target_os = "linux")]
mod extents;
mod reader;
mod scope;
mod seen;

use std::time::{Duration, SystemTime};

use packmule_agent::{
    Client,
    api::{
        Attributes, Entry, Error, ErrorKind, Hash, Kind, Put, RawPath, Remove, Select, Taken,
        page_key,
    },
    client::{Listing, Uploading},
};
use tokio::time::{Instant, sleep, timeout};

#[cfg(target_os = "linux")]
pub(crate) use self::draft::Draft;
use self::seen::Seen;
pub(crate) use self::{
    reader::Reader,
    scope::{Need, Scope},
};
use crate::login::Login;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// How long a call waits for holders that are out of reach, or for an agent that is restarting.
pub(crate) const WAIT: Duration = Duration::from_secs(10);
/// How long a call waits when nothing at all comes, as over a link that has just died.
pub(crate) const STALL: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(200);

/// The tree of one agent, or the folder of one login. Paths start from its top.
#[derive(Clone)]
pub(crate) struct Volume {
    client: Client,
    scope: Scope,
    seen: Seen,
}

impl Volume {
    pub(crate) fn new(client: Client) -> Self {
        Self { client, scope: Scope::default(), seen: Seen::default() }
    }

    /// What `login` may use of it now, or all of it for the device's own user. It is for one request.
    pub(crate) async fn for_caller(&self, login: Option<&Login>) -> Result<Self> {
        let Some(login) = login else { return Ok(self.clone()) };
        let scope = Scope::new(login, in_time(|| self.client.exceptions(&login.path)).await)?;
        let (client, seen) = (self.client.for_login(&login.name), self.seen.for_login(&login.name));
        Ok(Self { client, scope, seen })
    }

    pub(crate) fn scope(&self) -> &Scope {
        &self.scope
    }

    /// For calls that it has no method for. Their paths must go through the [`scope`](Self::scope).
    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    pub(crate) async fn entry(&self, select: impl Into<Select>) -> Result<Entry> {
        let select = self.select(select).await?;
        self.scope.shown(in_time(|| self.client.entry(select.clone())).await?)
    }

    /// `select` as the agent takes it. A login gets nothing that was deleted, which may have been private.
    pub(crate) async fn select(&self, select: impl Into<Select>) -> Result<Select> {
        let mut select = opened(select);
        select.path = self.scope.resolve(&select.path, Need::Read)?;
        if self.scope.is_login() && (select.deleted || select.version.is_some()) {
            in_time(|| self.client.entry(opened(&select.path))).await?;
            select.deleted = false;
        }
        Ok(select)
    }

    /// Like [`entry`](Self::entry), where being absent is no error.
    pub(crate) async fn find(&self, path: &RawPath) -> Result<Option<Entry>> {
        match self.entry(path).await {
            Err(error) if error.kind == ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }

    pub(crate) async fn list(&self, folder: &RawPath) -> Result<Entries> {
        self.walk(self.select(folder).await?, false).await
    }

    /// What is in a folder that [`select`](Self::select) gave, and with `deep` all that is under it.
    pub(crate) async fn walk(&self, folder: Select, deep: bool) -> Result<Entries> {
        let listing = match deep {
            true => in_time(|| self.client.ls_recursive(folder.clone())).await?,
            false => in_time(|| self.client.ls(folder.clone())).await?,
        };
        Ok(Entries(listing, self.scope.clone()))
    }

    /// A page as [`Client::ls_page`] gives it, and where the next starts.
    pub(crate) async fn page(
        &self,
        folder: &RawPath,
        prefix: &[u8],
        from: &[u8],
        limit: usize,
    ) -> Result<(Vec<Entry>, Option<Vec<u8>>)> {
        let folder = self.scope.resolve(folder, Need::Read)?;
        let mut page =
            once_running(|| self.client.ls_page(&folder, prefix, from, limit + 1)).await?;
        let next = page.split_off(limit.min(page.len())).pop();
        let next = next.map(|it| page_key(it.path.name(), it.kind == Kind::Folder));
        Ok((page.into_iter().filter_map(|entry| self.scope.shown(entry).ok()).collect(), next))
    }

    /// The bytes that this device cannot give up, and those that it has room for.
    pub(crate) async fn space(&self) -> Result<(u64, u64)> {
        let space = in_time(|| self.client.status()).await?.space;
        let used = space.held + space.custody + space.carried + space.kept;
        Ok((if self.scope.is_login() { 0 } else { used }, space.room))
    }

    /// Programs look for a refusal when they open a file, and seldom when they close it.
    pub(crate) async fn check_writable(&self, path: &RawPath) -> Result<()> {
        let inner = self.scope.resolve(path, Need::Write)?;
        if in_time(|| self.client.getfacl(&inner)).await?.writable {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Denied, format!("you may not write to {path}")))
    }

    /// Makes a folder that is not there yet, in one that is.
    pub(crate) async fn make_folder(&self, path: &RawPath, mode: Option<u32>) -> Result<Entry> {
        let inner = self.scope.resolve(path, Need::Write)?;
        if self.find(path).await?.is_some() {
            return Err(Error::new(ErrorKind::Exists, format!("{path} already exists")));
        }
        self.check_folder(&path.parent()).await?;
        // macOS writes its temporary file inside a temporary folder.
        let acl = self.as_caller(in_time(|| self.client.prepare_folder(&inner)).await?).acl;
        in_time(|| self.client.mkdir(&inner, acl.as_deref())).await?;
        self.set_attributes(path, Attributes::new(mode, Some(SystemTime::now().into()))).await
    }

    /// Says that `path` is about to be written, perhaps with the content of one of `sources`.
    pub(crate) async fn prepare(&self, path: &RawPath, sources: &[RawPath]) -> Result<Put> {
        let path = self.scope.resolve(path, Need::Write)?;
        let sources = sources.iter().map(|source| self.scope.resolve(source, Need::Read));
        let sources = sources.collect::<Result<Vec<_>>>()?;
        Ok(self.as_caller(in_time(|| self.client.prepare_save(&path, &sources)).await?))
    }

    /// A login has read nothing private, and could not open its own file if that were made so.
    fn as_caller(&self, mut put: Put) -> Put {
        put.acl.take_if(|_| self.scope.is_login());
        put
    }

    /// Starts a file, or its next version, in a folder that exists. If the file has changed since it
    /// was last read here, both versions stay, as a conflict.
    pub(crate) async fn create(&self, path: &RawPath, attributes: Attributes) -> Result<Uploading> {
        self.create_from(self.seen.at(path), path, attributes).await
    }

    async fn create_from(
        &self,
        base: Option<Hash>,
        path: &RawPath,
        attributes: Attributes,
    ) -> Result<Uploading> {
        self.scope.resolve(path, Need::Write)?;
        self.check_folder(&path.parent()).await?;
        let mut put = self.prepare(path, &[]).await?;
        put.base = base;
        in_time(|| self.client.create(put.clone(), attributes)).await
    }

    /// Ends an upload, whose content is then the base of the next.
    pub(crate) async fn finish(&self, upload: Uploading) -> Result<Entry> {
        let path = self.scope.shown_path(&upload.finish().await?.path)?;
        self.seen.set(&path, None);
        self.entry(&path).await.inspect(|entry| self.seen.note(entry))
    }

    pub(crate) async fn symlink(&self, path: &RawPath, target: &RawPath) -> Result<Entry> {
        let inner = self.scope.resolve(path, Need::Write)?;
        in_time(|| self.client.symlink(&inner, target)).await?;
        self.entry(path).await
    }

    /// Stores the content and attributes of `file` as `to`, by way of this device.
    pub(crate) async fn copy(&self, file: Entry, to: &RawPath) -> Result<()> {
        if let Some(target) = &file.target {
            return self.symlink(to, target).await.map(drop);
        }
        self.prepare(to, std::slice::from_ref(&file.path)).await?;
        let mut upload = self.create(to, Attributes::new(file.mode, file.mtime)).await?;
        let (mut left, mut reader) = (0..file.size, Reader::new(self, file));
        while !left.is_empty() {
            let piece = reader.piece(left.clone()).await?;
            left.start += piece.len() as u64;
            upload.write(piece).await?;
        }
        self.finish(upload).await.map(drop)
    }

    /// A file that takes the place of another becomes its next version.
    pub(crate) async fn rename(&self, from: &RawPath, to: &RawPath, taken: Taken) -> Result<Entry> {
        let base = self.seen.at(to);
        let from = self.removable(from).await?;
        let to = self.scope.resolve(to, Need::Remove)?;
        let entry = once_running(|| self.client.mv_in_save_based_on(&from, &to, taken, base));
        let entry = self.scope.shown(entry.await?)?;
        self.scope.log(format_args!("moved {from} to {to}"));
        self.seen.note(&entry);
        Ok(entry)
    }

    /// The agent's path for `path`, if the caller may delete or move it. An admin may do that to a
    /// folder that holds the private files of others, but an admin's login may not.
    pub(crate) async fn removable(&self, path: &RawPath) -> Result<RawPath> {
        let inner = self.scope.resolve(path, Need::Remove)?;
        if !self.scope.is_login() {
            return Ok(inner);
        }
        match in_time(|| self.client.private_within(&inner)).await {
            Ok(owners) if !owners.is_empty() => Err(scope::off_limits()),
            Err(error) if !matches!(error.kind, ErrorKind::NotFound | ErrorKind::NotAFolder) => {
                Err(error)
            }
            _ => Ok(inner),
        }
    }

    pub(crate) async fn remove(&self, path: &RawPath, recursive: bool) -> Result<()> {
        let mut remove = Remove::from(self.removable(path).await?);
        remove.recursive = recursive;
        once_running(|| self.client.rm_in_save(remove.clone())).await?;
        self.scope.log(format_args!("deleted {}", remove.path));
        Ok(())
    }

    /// Deletes a file or an empty folder, where that cannot be a step of a save.
    pub(crate) async fn delete(&self, path: &RawPath) -> Result<()> {
        let path = self.removable(path).await?;
        once_running(|| self.client.rm(&path)).await?;
        self.scope.log(format_args!("deleted {path}"));
        Ok(())
    }

    pub(crate) async fn set_attributes(&self, path: &RawPath, new: Attributes) -> Result<Entry> {
        let path = self.scope.resolve(path, Need::Write)?;
        self.scope.shown(in_time(|| self.client.set_attributes(&path, new)).await?)
    }

    pub(crate) async fn check_folder(&self, path: &RawPath) -> Result<()> {
        match self.entry(path).await?.kind {
            Kind::Folder => Ok(()),
            _ => Err(Error::new(ErrorKind::NotAFolder, format!("{path} is not a folder"))),
        }
    }
}

/// A file system has no partial answer: one name without its key would put its whole folder out
/// of use.
fn opened(select: impl Into<Select>) -> Select {
    let mut select = select.into();
    select.skip_unopened = true;
    select
}

/// What is in a folder, as it comes.
pub(crate) struct Entries(Listing<Entry>, Scope);

impl Entries {
    pub(crate) async fn next(&mut self) -> Result<Option<Entry>> {
        while let Some(entry) = timeout(STALL, self.0.next()).await.map_err(|_| silent())?? {
            if let Ok(entry) = self.1.shown(entry) {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }
}

/// Calls again while no agent runs. Such a call has had no effect, so any can be repeated.
async fn once_running<T, F: Future<Output = Result<T>>>(mut call: impl FnMut() -> F) -> Result<T> {
    let started = Instant::now();
    loop {
        match call().await {
            Err(error) if error.kind == ErrorKind::NoAgent && started.elapsed() < WAIT => {
                sleep(RETRY).await;
            }
            outcome => return outcome,
        }
    }
}

/// For calls whose work does not grow with the size of a file or a tree.
async fn in_time<T, F: Future<Output = Result<T>>>(call: impl FnMut() -> F) -> Result<T> {
    timeout(STALL, once_running(call)).await.map_err(|_| silent())?
}

fn silent() -> Error {
    let message = format!("the agent has not answered for {} s; see its log", STALL.as_secs());
    Error::new(ErrorKind::NotYet, message)
}
