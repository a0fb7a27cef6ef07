//! The tree as dav-server's file system, for the length of one request.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dav_server::{
    davpath::DavPath,
    fs::{
        DavDirEntry, DavFile, DavFileSystem, DavMetaData, FsFuture, FsResult, FsStream,
        OpenOptions, ReadDirMeta,
    },
};
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, future, stream};
use packmule_agent::api::{Attributes, Entry, Error, ErrorKind, Kind, Select, Taken};

use super::{Intent, Trouble, file::File, in_tree};
use crate::volume::{Reader, Result, Volume};

/// The last second that a date in HTTP can name.
const LATEST: i64 = 253_402_300_799;

#[derive(Clone)]
pub(super) struct Tree {
    volume: Volume,
    intent: Intent,
    trouble: Trouble,
}

impl Tree {
    pub(super) fn new(volume: Volume, intent: Intent, trouble: Trouble) -> Self {
        Self { volume, intent, trouble }
    }

    fn run<'a, T>(&'a self, work: impl Future<Output = Result<T>> + Send + 'a) -> FsFuture<'a, T> {
        work.map_err(|error| self.trouble.note(error)).boxed()
    }

    async fn entry(&self, path: &DavPath) -> Result<Entry> {
        let mut select = Select::from(in_tree(path));
        select.version = self.intent.version.clone();
        self.volume.entry(select).await
    }
}

impl DavFileSystem for Tree {
    fn open<'a>(&'a self, path: &'a DavPath, how: OpenOptions) -> FsFuture<'a, Box<dyn DavFile>> {
        self.run(async move {
            let (volume, trouble) = (&self.volume, self.trouble.clone());
            if !how.write {
                let file = File::reading(Reader::new(volume, self.entry(path).await?), trouble);
                return Ok(Box::new(file) as _);
            }
            let path = in_tree(path);
            if how.create_new && volume.find(&path).await?.is_some() {
                return Err(Error::new(ErrorKind::Exists, format!("{path} already exists")));
            }
            let upload = volume.create(&path, Attributes::new(None, self.intent.mtime)).await?;
            let mut file = File::writing(volume.clone(), path, upload, how.size, trouble);
            if self.intent.touches {
                file.finish().await?;
            }
            Ok(Box::new(file) as _)
        })
    }

    fn read_dir<'a>(
        &'a self,
        path: &'a DavPath,
        _: ReadDirMeta,
    ) -> FsFuture<'a, FsStream<Box<dyn DavDirEntry>>> {
        self.run(async move {
            let (path, trouble) = (in_tree(path), self.trouble.clone());
            if self.intent.doomed.as_ref() == Some(&path) {
                return Ok(stream::empty().boxed());
            }
            let entries =
                stream::try_unfold(self.volume.list(&path).await?, async |mut entries| {
                    Ok(entries.next().await?.map(|entry| (Box::new(Shown(entry)) as _, entries)))
                });
            Ok(entries.map_err(move |error| trouble.note(error)).boxed())
        })
    }

    fn metadata<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, Box<dyn DavMetaData>> {
        self.run(async move { Ok(Box::new(Shown(self.entry(path).await?)) as _) })
    }

    fn create_dir<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        self.run(async move { self.volume.make_folder(&in_tree(path), None).await.map(drop) })
    }

    fn remove_dir<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        self.run(
            async move { self.volume.remove(&in_tree(path), self.intent.doomed.is_some()).await },
        )
    }

    fn remove_file<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        if self.intent.replaces {
            return future::ok(()).boxed();
        }
        self.run(async move { self.volume.remove(&in_tree(path), false).await })
    }

    fn rename<'a>(&'a self, from: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        let taken = if self.intent.replaces { Taken::Replace } else { Taken::Refuse };
        self.run(
            async move { self.volume.rename(&in_tree(from), &in_tree(to), taken).await.map(drop) },
        )
    }

    fn copy<'a>(&'a self, from: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        self.run(async move { self.volume.copy(self.entry(from).await?, &in_tree(to)).await })
    }

    fn get_quota(&self) -> FsFuture<'_, (u64, Option<u64>)> {
        self.run(self.volume.space().map_ok(|(used, room)| (used, Some(used.saturating_add(room)))))
    }
}

/// An entry, as dav-server asks about it.
#[derive(Clone, Debug)]
pub(super) struct Shown(pub(super) Entry);

impl DavDirEntry for Shown {
    fn name(&self) -> Vec<u8> {
        self.0.path.name().to_vec()
    }

    fn metadata(&self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        future::ok(Box::new(self.clone()) as _).boxed()
    }
}

impl DavMetaData for Shown {
    fn len(&self) -> u64 {
        self.0.size
    }

    fn modified(&self) -> FsResult<SystemTime> {
        let seconds = self.0.mtime.map_or(0, |mtime| mtime.s.clamp(0, LATEST));
        Ok(UNIX_EPOCH + Duration::from_secs(seconds as u64))
    }

    fn etag(&self) -> Option<String> {
        self.0.version.filter(|_| self.0.kind == Kind::File).map(|version| version.to_string())
    }

    fn is_dir(&self) -> bool {
        self.0.kind == Kind::Folder
    }

    fn is_file(&self) -> bool {
        self.0.kind == Kind::File
    }

    fn is_symlink(&self) -> bool {
        self.0.kind == Kind::Symlink
    }
}
