//! Sending a file, a tree or a stream to the agent.

use std::{
    io::{self, Read, Seek},
    path::{Path, PathBuf},
    time::Duration,
};

use axum::body::Body;
use bytes::Bytes;
use hyper::Method;
use packmule_env::{
    fs::{self, File, Metadata},
    task::{self, JoinHandle},
    time::Instant,
};
use serde::{Serialize, de::DeserializeOwned};

use super::{Client, Progress, parse};
use crate::{
    api::{
        Attributes, Error, Problems, Properties, Put, RawPath, Result, Sent, Stored,
        frames::{Frame, Reader, Writer},
    },
    local_file::{self, sqlite},
};

const ROUTE: &str = "/v1/put";
const BLOCK: u64 = 256 << 10;
/// How often a file that changes while it is read is read again.
const ATTEMPTS: usize = 3;
const DRAIN: Duration = Duration::from_secs(3);

/// A file that is being written. Dropped before [`finish`](Self::finish), it stores nothing.
pub struct Uploading<T = Stored> {
    frames: Writer,
    reply: JoinHandle<Result<T>>,
}

impl<T: Send + 'static> Uploading<T> {
    /// Adds to the file's content.
    pub async fn write(&mut self, data: Bytes) -> Result<()> {
        if self.reply.is_finished() || self.frames.data(data).await.is_err() {
            // The agent answers early only to refuse.
            let refused = std::mem::replace(&mut self.reply, task::spawn(async { Err(over()) }));
            return Err(refused.await?.err().unwrap_or_else(over));
        }
        Ok(())
    }

    /// Gives the file these properties, in place of any that the same content had.
    pub async fn describe(&mut self, properties: Properties) {
        // If this fails, so does `finish`.
        _ = self.frames.item(&Sent::Properties { properties }).await;
    }

    /// Stores the file. It is durable on this device when this returns.
    pub async fn finish(mut self) -> Result<T> {
        // If these fail, the reply says why.
        _ = self.frames.item(&Sent::Close).await;
        _ = self.frames.finish(Ok(())).await;
        self.reply.await?
    }
}

fn over() -> Error {
    Error::failed("this upload has failed, and nothing of it is stored")
}

impl Client {
    /// Stores the file or tree at `local`. It is durable on this device when this returns. What
    /// cannot be read or stored within a tree is listed in the result, and the rest goes on.
    pub async fn put(&self, local: impl AsRef<Path>, put: impl Into<Put>) -> Result<Stored> {
        self.put_watching(local, put, |_| {}).await
    }

    /// Like [`put`](Self::put), telling `watch` how far it has come.
    pub async fn put_watching(
        &self,
        local: impl AsRef<Path>,
        put: impl Into<Put>,
        watch: impl FnMut(Progress) + Send + 'static,
    ) -> Result<Stored> {
        let (mut stored, left): (Stored, _) =
            self.send_tree(ROUTE, &self.with_login(put), local.as_ref(), watch).await?;
        stored.failed.absorb(left.failed);
        stored.skipped.absorb(left.skipped);
        Ok(stored)
    }

    /// Starts a file whose content is yet to come.
    pub async fn create(&self, put: impl Into<Put>, attributes: Attributes) -> Result<Uploading> {
        self.send_file(ROUTE, &self.with_login(put), attributes).await
    }

    /// Stores a symlink.
    pub async fn symlink(&self, put: impl Into<Put>, target: impl Into<RawPath>) -> Result<Stored> {
        let (path, attributes) = Default::default();
        let mut upload = self.start_upload(ROUTE, &self.with_login(put)).await?;
        upload.frames.item(&Sent::Symlink { path, target: target.into(), attributes }).await?;
        _ = upload.frames.finish(Ok(())).await;
        upload.reply.await?
    }

    /// Stores a tree that someone else streams, as the items of an upload after its first. It takes
    /// only plain files and folders below the top, with no modes, and asks `check` about each path.
    pub async fn relay(
        &self,
        put: impl Into<Put>,
        items: Body,
        check: impl Fn(&RawPath) -> Result<()>,
    ) -> Result<Stored> {
        let Uploading { mut frames, reply } =
            self.start_upload(ROUTE, &self.with_login(put)).await?;
        let mut items = Reader::new(items);
        let copy = async {
            while let Some(frame) = items.next::<Sent>().await? {
                if reply.is_finished() {
                    break;
                }
                match frame {
                    Frame::Data(data) => frames.data(data).await?,
                    Frame::Item(sent) => {
                        let sent = sent.confined()?;
                        if let Sent::File { path, .. } | Sent::Folder { path, .. } = &sent {
                            check(path)?;
                        }
                        frames.item(&sent).await?;
                    }
                }
            }
            Ok(())
        };
        let outcome = copy.await;
        // A failure on this side goes to the agent, which answers with it.
        _ = frames.finish(outcome).await;
        let stored = reply.await?;
        // A sender who is still writing would not see a refusal.
        _ = packmule_env::time::timeout(DRAIN, items.drain()).await;
        stored
    }

    fn with_login(&self, put: impl Into<Put>) -> Put {
        let put = put.into();
        Put { login: self.login.clone().or(put.login), ..put }
    }

    async fn start_upload<T: DeserializeOwned + Send + 'static>(
        &self,
        route: &'static str,
        request: &(impl Serialize + Sync),
    ) -> Result<Uploading<T>> {
        let ((mut frames, body), client) = (Writer::new(), self.clone());
        frames.item(request).await?;
        let reply = async move { parse(client.exchange(Method::POST, route, body).await?).await };
        Ok(Uploading { frames, reply: task::spawn(reply) })
    }

    /// Starts an upload of one file to any route that takes uploads.
    pub(super) async fn send_file<T: DeserializeOwned + Send + 'static>(
        &self,
        route: &'static str,
        request: &(impl Serialize + Sync),
        attributes: Attributes,
    ) -> Result<Uploading<T>> {
        // With no agent, say so now and not after the first read of a slow source.
        self.connect().await?;
        let mut upload = self.start_upload(route, request).await?;
        upload.frames.item(&Sent::File { path: RawPath::default(), attributes }).await?;
        _ = upload.frames.flush().await;
        Ok(upload)
    }

    /// Uploads `local` to any route that takes uploads.
    pub(super) async fn send_tree<T: DeserializeOwned + Send + 'static>(
        &self,
        route: &'static str,
        request: &(impl Serialize + Sync),
        local: &Path,
        watch: impl FnMut(Progress) + Send + 'static,
    ) -> Result<(T, LeftOut)> {
        let Uploading { frames, reply } = self.start_upload(route, request).await?;
        let (local, home) = (local.to_owned(), self.home.clone());
        // Closed when this call ends or is dropped, which stops the reading.
        let (wanted, _wanting) = tokio::sync::oneshot::channel::<()>();
        let reading = task::spawn_blocking(move || {
            let home = fs::metadata(home).ok().map(|home| (home.dev(), home.ino()));
            let left = LeftOut::default();
            let mut tree = Tree { frames, watch, wanted, home, left };
            let outcome = tree.send(&local);
            _ = task::block_on(tree.frames.finish(outcome));
            tree.left
        });
        // A failure on this side goes to the agent, which undoes its part and answers with it.
        Ok((reply.await??, reading.await?))
    }
}

/// What never reached the agent.
#[derive(Default)]
pub(super) struct LeftOut {
    pub(super) failed: Problems,
    pub(super) skipped: Problems,
}

/// Reads a local tree into a stream, in the order of its names, which is the order of a download.
struct Tree<W> {
    frames: Writer,
    watch: W,
    wanted: tokio::sync::oneshot::Sender<()>,
    /// The agent's home folder holds its keys, and grows with what is stored.
    home: Option<(u64, u64)>,
    left: LeftOut,
}

/// The outer error ends the upload, and the inner one concerns a single file.
type Attempt<T> = Result<io::Result<T>>;

impl<W: FnMut(Progress)> Tree<W> {
    fn send(&mut self, top: &Path) -> Result<()> {
        let unreadable = |local: &Path, error: io::Error| {
            Error::from(error).during(format_args!("cannot read {}", RawPath::from(local)))
        };
        // Whoever names a symlink or a pipe means what is behind it.
        let metadata = fs::metadata(top).or_else(|_| fs::symlink_metadata(top));
        let metadata = metadata.map_err(|error| unreadable(top, error))?;
        if self.is_home(&metadata) {
            return Err(Error::invalid("the agent's own home folder cannot be stored"));
        }
        let first = self.entry(top, RawPath::default(), &metadata)?;
        let first = first.map_err(|error| unreadable(top, error))?;
        task::block_on(self.frames.flush())?;
        let mut levels = Vec::new();
        if metadata.is_dir() {
            let total = self.measure(top);
            (self.watch)(Progress::Total(total));
            levels.push((RawPath::default(), first.into_iter()));
        }
        while let Some((folder, names)) = levels.last_mut() {
            let Some(path) = names.next().map(|name| folder.join(name)) else {
                levels.pop();
                continue;
            };
            let local = path.under(top);
            let sent = match fs::symlink_metadata(&local) {
                Ok(metadata) if self.is_home(&metadata) => {
                    Ok(self.skip(&local, "the agent's home folder"))
                }
                Ok(found) if found.is_file() && sqlite::is_side_file(&local) => {
                    Ok(self.skip(&local, "part of an SQLite database, which is stored as one file"))
                }
                Ok(found) if found.is_file() || found.is_dir() || found.is_symlink() => {
                    self.entry(&local, path.clone(), &found)?
                }
                Ok(_) => Ok(self.skip(&local, "not a file, a folder or a symlink")),
                Err(error) => Err(error),
            };
            match sent {
                Ok(names) => levels.push((path, names.into_iter())),
                Err(error) => {
                    self.left.failed.add(local.as_path().into(), unreadable(&local, error))
                }
            }
        }
        Ok(())
    }

    fn is_home(&self, metadata: &Metadata) -> bool {
        self.home == Some((metadata.dev(), metadata.ino()))
    }

    fn skip(&mut self, local: &Path, it_is: &str) -> Vec<RawPath> {
        let why = Error::invalid(format!("{} is {it_is}", RawPath::from(local)));
        self.left.skipped.add(local.into(), why);
        Vec::new()
    }

    /// The bytes under `top`, for showing progress.
    fn measure(&self, top: &Path) -> u64 {
        let (mut folders, mut total) = (vec![PathBuf::from(top)], 0);
        while let Some(folder) = folders.pop().filter(|_| !self.wanted.is_closed()) {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                match entry.metadata() {
                    Ok(found) if found.is_dir() && !self.is_home(&found) => {
                        folders.push(entry.path())
                    }
                    Ok(found) if found.is_file() => total += found.len(),
                    _ => {}
                }
            }
        }
        total
    }

    /// Sends one entry, and returns the names in it.
    fn entry(&mut self, local: &Path, path: RawPath, metadata: &Metadata) -> Attempt<Vec<RawPath>> {
        let attributes = Attributes::of(metadata);
        let (head, names) = if metadata.is_dir() {
            let names = fs::read_dir(local).and_then(|entries| {
                entries.map(|entry| Ok(entry?.file_name().into())).collect::<io::Result<Vec<_>>>()
            });
            (names.is_ok().then_some(Sent::Folder { path, attributes }), names)
        } else if metadata.is_symlink() {
            match fs::read_link(local) {
                Ok(target) => {
                    let target = target.as_path().into();
                    (Some(Sent::Symlink { path, target, attributes }), Ok(Vec::new()))
                }
                Err(error) => (None, Err(error)),
            }
        } else {
            // What was a file a moment ago may be a symlink or a FIFO by now.
            let sent = match File::options().read(true).no_follow(!path.is_empty()).open(local) {
                Ok(file) if sqlite::is_database(&file) => self.database(local, &file, &path)?,
                Ok(file) => self.file(file, &path)?,
                Err(error) => Err(error),
            };
            (None, sent.map(|()| Vec::new()))
        };
        head.map(|head| self.item(&head)).transpose()?;
        Ok(names.map(|mut names| {
            names.sort_unstable();
            names
        }))
    }

    fn file(&mut self, mut file: File, path: &RawPath) -> Attempt<()> {
        for _ in 0..ATTEMPTS {
            let before = match file.metadata() {
                Ok(before) => before,
                Err(error) => return Ok(Err(error)),
            };
            let attributes =
                if before.is_file() { Attributes::of(&before) } else { Attributes::default() };
            self.item(&Sent::File { path: path.clone(), attributes })?;
            if path.is_empty() && before.is_file() {
                (self.watch)(Progress::Total(before.len()));
            }
            let steady =
                self.content(|block| file.read_up_to(BLOCK, block), before.len())?.and_then(|()| {
                    let stamp = |of: &Metadata| (of.len(), of.ctime(), of.ctime_nsec());
                    Ok(!before.is_file() || stamp(&file.metadata()?) == stamp(&before))
                });
            self.item(if matches!(steady, Ok(true)) { &Sent::Close } else { &Sent::Discard })?;
            match steady
                .and_then(|steady| if steady { Ok(true) } else { file.rewind().map(|()| false) })
            {
                Ok(false) => {}
                done => return Ok(done.map(drop)),
            }
        }
        Ok(Err(keeps_changing()))
    }

    /// Sends the last commit of an SQLite database, part of which may be in the files beside it.
    fn database(&mut self, local: &Path, file: &File, path: &RawPath) -> Attempt<()> {
        // Those lie beside the database itself, and not beside a symlink to it.
        let local = &fs::canonicalize(local).unwrap_or_else(|_| local.into());
        let (lock, began) = (sqlite::CheckpointLock::new(local), Instant::now());
        for attempt in 1.. {
            lock.take();
            let sent = match file.metadata().and_then(|it| Ok((it, sqlite::read(local, file)?))) {
                Ok((found, mut commit)) => {
                    self.item(&Sent::File {
                        path: path.clone(),
                        attributes: Attributes::of(&found),
                    })?;
                    let sent = self.content(
                        |block| commit.by_ref().take(BLOCK).read_to_end(block),
                        found.len(),
                    )?;
                    self.item(if sent.is_ok() { &Sent::Close } else { &Sent::Discard })?;
                    sent
                }
                Err(error) => Err(error),
            };
            if !sent.as_ref().is_err_and(local_file::is_torn) {
                return Ok(sent);
            } else if attempt >= ATTEMPTS && began.elapsed() > sqlite::PATIENCE {
                break;
            }
            task::sleep_blocking(Duration::from_millis(1));
        }
        Ok(Err(keeps_changing()))
    }

    /// Sends what `read` gives, until that is less than a whole block.
    fn content(
        &mut self,
        mut read: impl FnMut(&mut Vec<u8>) -> io::Result<usize>,
        size: u64,
    ) -> Attempt<()> {
        loop {
            let mut block = Vec::with_capacity(size.saturating_add(1).min(BLOCK) as usize);
            let len = match read(&mut block) {
                Ok(len) => len as u64,
                Err(error) => return Ok(Err(error)),
            };
            self.check_wanted()?;
            task::block_on(self.frames.data(block.into()))?;
            (self.watch)(Progress::Moved(len));
            if len < BLOCK {
                return Ok(Ok(()));
            }
        }
    }

    fn item(&mut self, item: &Sent) -> Result<()> {
        self.check_wanted()?;
        task::block_on(self.frames.item(item))
    }

    fn check_wanted(&self) -> Result<()> {
        if self.wanted.is_closed() { Err(Error::failed("the upload was stopped")) } else { Ok(()) }
    }
}

fn keeps_changing() -> io::Error {
    io::Error::other("it keeps changing; store it when it is at rest, or watch its folder")
}
