//! A bucket in a folder, with a file for each object. A draft is named `NAME#NUMBER`.
//!
//! A folder on FAT32 is full at about 10,900 packs. An object that finds no room as `FOLDER/NAME`
//! goes to `FOLDER+/XX/NAME`, where XX is the start of its name.

use std::{
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use packmule_env::fs::{self, File, Metadata, ReadDir};

use crate::{
    api::{Error, Result},
    state::tasks::blocking,
};

/// Objects that are listed at a time.
const PAGE: usize = 1024;

/// Its methods are those of [`Bucket`](super::Bucket), with no time limit.
pub(super) struct Folder(pub(super) PathBuf);

impl Folder {
    pub(super) async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let places = self.places(name);
        on_disk(move || {
            in_either(&places, |path| {
                let (mut file, draft) = create_draft(path)?;
                let written = file.write_all(&bytes).and_then(|()| file.sync_all());
                drop(file);
                let stored = written.and_then(|()| rename_durably(&draft, path));
                stored.inspect_err(|_| _ = fs::remove_file(&draft))
            })
        })
        .await
    }

    pub(super) async fn get(&self, name: &str, limit: usize) -> Result<Option<Vec<u8>>> {
        let places = self.places(name);
        on_disk(move || {
            let Some(file) = if_there(File::open(current(&places)))? else { return Ok(None) };
            let (found, mut bytes) = (file.metadata()?, Vec::new());
            if found.is_dir() {
                return Ok(None);
            } else if found.len() <= limit as u64 {
                bytes.reserve_exact(found.len() as usize);
                file.read_up_to(found.len(), &mut bytes)?;
            }
            Ok(Some(bytes))
        })
        .await
    }

    pub(super) fn list(&self, prefix: &str) -> BoxStream<'_, Result<(String, u64)>> {
        let walk = Walk {
            due: vec![self.0.join(format!("{prefix}+")), self.0.join(prefix)],
            entries: None,
        };
        let pages = stream::try_unfold(walk, |mut walk| {
            on_disk(move || {
                let page = walk.next_page()?;
                Ok((!page.is_empty()).then(|| (stream::iter(page).map(Ok), walk)))
            })
        });
        pages.try_flatten().boxed()
    }

    pub(super) async fn folders(&self, prefix: &str) -> Result<Vec<String>> {
        let (path, prefix) = (self.0.join(prefix), prefix.to_owned());
        on_disk(move || {
            let mut folders = Vec::new();
            for entry in if_there(fs::read_dir(path))?.into_iter().flatten() {
                if let Some((name, _)) = describe(&entry?.path())?.filter(|(_, it)| it.is_dir()) {
                    folders.push(format!("{prefix}/{name}"));
                }
            }
            folders.sort_unstable();
            Ok(folders)
        })
        .await
    }

    pub(super) async fn delete(&self, name: &str) -> Result<()> {
        let places = self.places(name);
        on_disk(move || places.iter().try_for_each(|it| if_there(fs::remove_file(it)).map(drop)))
            .await
    }

    pub(super) async fn rename(&self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (self.places(from), self.places(to));
        on_disk(move || {
            // With its drive gone, no folder may be made on the mount point.
            let from = current(&from);
            fs::metadata(from)?;
            in_either(&to, |to| create_parent(to).and_then(|()| rename_durably(from, to)))
        })
        .await
    }

    /// The usual place of an object, and the one for when that folder is full.
    fn places(&self, name: &str) -> [PathBuf; 2] {
        let overflow = name.rsplit_once('/').map_or(name.into(), |(folder, last)| {
            format!("{folder}+/{}/{last}", last.get(..2).unwrap_or(last))
        });
        [self.0.join(name), self.0.join(overflow)]
    }
}

/// The place that an object has, or else its usual one.
fn current([usual, overflow]: &[PathBuf; 2]) -> &Path {
    if !fs::exists(usual) && fs::exists(overflow) { overflow } else { usual }
}

fn in_either(places: &[PathBuf; 2], store: impl Fn(&Path) -> io::Result<()>) -> io::Result<()> {
    let is_new = !places.iter().any(fs::exists);
    match store(current(places)) {
        Err(error) if error.kind() == ErrorKind::StorageFull && is_new => store(&places[1]),
        stored => stored,
    }
}

/// A listing that is under way. It follows symlinks.
struct Walk {
    due: Vec<PathBuf>,
    entries: Option<ReadDir>,
}

impl Walk {
    /// It is empty at the end.
    fn next_page(&mut self) -> io::Result<Vec<(String, u64)>> {
        let mut page = Vec::new();
        while page.len() < PAGE {
            let Some(entry) = self.entries.as_mut().and_then(Iterator::next) else {
                self.entries = None;
                let Some(folder) = self.due.pop() else { break };
                self.entries = if_there(fs::read_dir(folder))?;
                continue;
            };
            let path = entry?.path();
            match describe(&path)? {
                Some((_, found)) if found.is_dir() => self.due.push(path),
                Some((name, found)) if found.is_file() && !is_draft(&name) => {
                    page.push((name, found.len()));
                }
                _ => {}
            }
        }
        Ok(page)
    }
}

/// The bucket's disk is not the agent's own, so a full one is a failure like any other.
async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T> {
    blocking(|| work().map_err(|error| Error::failed(error.to_string()))).await
}

fn if_there<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// The last name of `path` and what it leads to, unless that is gone.
fn describe(path: &Path) -> io::Result<Option<(String, Metadata)>> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    Ok(if_there(fs::metadata(path))?.map(|found| (name.into(), found)))
}

fn is_draft(name: &str) -> bool {
    name.split_once('#').is_some_and(|(_, number)| number.parse::<u64>().is_ok())
}

/// Two stations may write one object at once, so each takes a number that is free.
fn create_draft(path: &Path) -> io::Result<(File, PathBuf)> {
    create_parent(path)?;
    let mut number = 1_u64;
    loop {
        let mut draft = path.as_os_str().to_owned();
        draft.push(format!("#{number}"));
        match File::options().write(true).create_new(true).open(&draft) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => number += 1,
            file => return Ok((file?, draft.into())),
        }
    }
}

fn create_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_durably)
}

fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    let other = from.parent().filter(|&folder| Some(folder) != to.parent());
    to.parent().into_iter().chain(other).try_for_each(fs::sync)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_object_that_its_folder_has_no_room_for_is_kept_in_another() {
        let top = tempfile::tempdir().unwrap();
        let bucket = Folder(top.path().into());
        let full = |path: &Path| match path.parent() == Some(&top.path().join("packs")) {
            true => Err(ErrorKind::StorageFull.into()),
            false => create_parent(path).and_then(|()| fs::write(path, "old")),
        };
        in_either(&bucket.places("packs/abcd"), full).unwrap();
        bucket.put("packs/abcd", "newer".into()).await.unwrap();
        assert_eq!(fs::read(top.path().join("packs+/ab/abcd")).unwrap(), b"newer");
        assert_eq!(bucket.get("packs/abcd", 9).await.unwrap().unwrap(), b"newer");
        let listed: Vec<_> = bucket.list("packs").try_collect().await.unwrap();
        assert_eq!(listed, [("abcd".into(), 5)]);
        bucket.rename("packs/abcd", "trash/abcd").await.unwrap();
        assert_eq!(bucket.get("packs/abcd", 9).await.unwrap(), None);
    }

    #[tokio::test]
    async fn objects_are_listed_without_the_drafts_that_a_crash_left() {
        let top = tempfile::tempdir().unwrap();
        let bucket = Folder(top.path().join("bucket"));
        let list = async |prefix| {
            let mut objects: Vec<_> = bucket.list(prefix).try_collect().await.unwrap();
            objects.sort();
            objects
        };
        assert_eq!(list("packs").await, []);

        bucket.put("packs/inner/a", "1".into()).await.unwrap();
        fs::write(bucket.0.join("packs/b#1"), "half").unwrap();
        bucket.put("packs/b", "22".into()).await.unwrap();
        assert_eq!(list("packs").await, [("a".into(), 1), ("b".into(), 2)]);
        assert_eq!(bucket.folders("packs").await.unwrap(), ["packs/inner"]);

        bucket.rename("packs/b", "damaged/b").await.unwrap();
        assert_eq!(bucket.get("packs/b", 2).await.unwrap(), None);
        assert_eq!(bucket.get("damaged/b", 2).await.unwrap().unwrap(), b"22");
        assert_eq!(bucket.get("damaged/b", 1).await.unwrap().unwrap(), b"");

        (0..PAGE + 1).for_each(|n| fs::write(bucket.0.join(format!("damaged/{n}")), "").unwrap());
        bucket.delete("damaged/b").await.unwrap();
        bucket.delete("damaged/b").await.unwrap();
        assert_eq!(list("damaged").await.len(), PAGE + 1);
    }
}
