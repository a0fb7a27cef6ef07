//! A bucket in a folder, with a file for each object. A draft is named `NAME#NUMBER`.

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
        let path = self.0.join(name);
        on_disk(move || {
            let (mut file, draft) = create_draft(&path)?;
            let written = file.write_all(&bytes).and_then(|()| file.sync_all());
            drop(file);
            let stored = written.and_then(|()| rename_durably(&draft, &path));
            stored.inspect_err(|_| _ = fs::remove_file(&draft))
        })
        .await
    }

    pub(super) async fn get(&self, name: &str, limit: usize) -> Result<Option<Vec<u8>>> {
        let path = self.0.join(name);
        on_disk(move || {
            let Some(file) = if_there(File::open(path))? else { return Ok(None) };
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
        let walk = Walk { due: vec![self.0.join(prefix)], entries: None };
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
        let path = self.0.join(name);
        on_disk(move || if_there(fs::remove_file(path)).map(drop)).await
    }

    pub(super) async fn rename(&self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (self.0.join(from), self.0.join(to));
        on_disk(move || {
            // With its drive gone, no folder may be made on the mount point.
            fs::metadata(&from)?;
            create_parent(&to)?;
            rename_durably(&from, &to)
        })
        .await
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
