//! Deleting from a fetched folder what the tree lacks.

use std::{
    collections::{HashMap, HashSet},
    io,
    path::Path,
};

use packmule_env::{fs, task};

use super::Client;
use crate::api::{Error, Kind, RawPath, Restored, Result, Select};

impl Client {
    /// Deletes the local files and folders that `select` lacks from a folder that was `restored`
    /// from it, and counts them there. It refuses unless all of it was fetched.
    pub async fn delete_extra(&self, select: Select, restored: &mut Restored) -> Result<()> {
        if restored.missing.files + restored.failed.count > 0 {
            return Err(Error::failed("nothing is deleted until every file has been fetched"));
        }
        let (client, mut outcome) = (self.clone(), restored.clone());
        let delete = move || delete(&client, &select, &mut outcome).map(|()| outcome);
        *restored = task::spawn_blocking(delete).await??;
        Ok(())
    }
}

fn delete(client: &Client, select: &Select, restored: &mut Restored) -> Result<()> {
    let top = fs::canonicalize(&restored.local)?;
    if fs::canonicalize(&client.home).is_ok_and(|home| home.starts_with(&top)) {
        let why = "holds the agent's home folder, so nothing is deleted there";
        return Err(Error::invalid(format!("{} {why}", restored.local)));
    }
    let mut folders = Vec::from_iter(fs::is_dir(&top).then(RawPath::default));
    while let Some(folder) = folders.pop() {
        // A name that cannot be opened yet must not pass for one that is absent.
        let select =
            Select { path: restored.path.join(&folder), skip_unopened: false, ..select.clone() };
        let entries = task::block_on(async { client.ls(select).await?.collect().await })?;
        let stored: HashMap<_, _> = entries.iter().map(|it| (it.path.name(), it.kind)).collect();
        let names = fs::read_dir(folder.under(&top))?.map(|it| Ok(RawPath::from(it?.file_name())));
        let names = names.collect::<io::Result<HashSet<_>>>()?;
        // Some disks ignore letter case, and have a fetched file under the name that was there.
        let fold = fs::names::fold;
        let unlisted = stored.keys().filter(|name| !names.contains(&RawPath::from(**name)));
        let unlisted: HashSet<_> = unlisted.map(|name| fold(name)).collect();
        for name in &names {
            let local = folder.join(name).under(&top);
            match stored.get(name.as_bytes()) {
                Some(Kind::Folder) if fs::symlink_metadata(&local)?.is_dir() => {
                    folders.push(folder.join(name));
                }
                Some(_) => {}
                None if unlisted.contains(&fold(name.as_bytes())) => {}
                None => {
                    if let Err(error) = remove(&local, &mut restored.deleted) {
                        let local = RawPath::from(local.as_path());
                        let error =
                            Error::from(error).during(format_args!("cannot delete {local}"));
                        restored.failed.add(local, error);
                    }
                }
            }
        }
    }
    Ok(())
}

/// It follows no symlink, and enters no other drive.
fn remove(local: &Path, count: &mut u64) -> io::Result<()> {
    let found = fs::symlink_metadata(local)?;
    if !found.is_dir() {
        fs::remove_file(local)?;
    } else if fs::is_mount_point(local, &found) {
        return Err(io::Error::other("a drive is mounted in it"));
    } else {
        let inside = fs::read_dir(local)?.map(|it| Ok(it?.path()));
        inside.collect::<io::Result<Vec<_>>>()?.iter().try_for_each(|it| remove(it, count))?;
        fs::remove_dir(local)?;
    }
    *count += 1;
    Ok(())
}
