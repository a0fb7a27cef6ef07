//! The tree as a folder, through FUSE.
//!
//! [`kernel`] turns each request into a task, so a read that waits holds up no other file. The
//! tasks call a [`Tree`], whose [`Nodes`] are the rnodes that the kernel knows.

mod content;
mod folder;
mod kernel;
mod names;
mod nodes;

use std::{
    io,
    path::Path,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use fuser::{Config, MountOption, Session, SessionUnmounter};
use packmule_agent::{
    Client,
    api::{Error, ErrorKind, Kind, RawPath},
};
use packmule_env::sync::lock;
use rustix::io::Errno;
use tokio::{runtime::Handle, sync::RwLock, task::JoinHandle};

use self::{folder::Folders, kernel::Kernel, nodes::Nodes};
use crate::{output::note, volume::Volume};

/// How long programs get to let go of a folder that has been unmounted.
const LET_GO: Duration = Duration::from_secs(3);

/// A mounted folder.
pub(crate) struct Mount {
    tree: Arc<Tree>,
    unmounter: SessionUnmounter,
    session: JoinHandle<io::Result<()>>,
}

struct Tree {
    volume: Volume,
    nodes: Mutex<Nodes>,
    folders: Folders,
    /// Held to read by whatever changes the tree, and to write by a rename, so that no change goes
    /// to a path that has just moved. It is taken before the lock of any file.
    paths: RwLock<()>,
}

impl Tree {
    fn nodes(&self) -> MutexGuard<'_, Nodes> {
        lock(&self.nodes)
    }
}

/// What the kernel is told of an error.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Failure(Errno);

type Result<T> = std::result::Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let errno = match error.kind {
            ErrorKind::NotFound => Errno::NOENT,
            ErrorKind::Exists => Errno::EXIST,
            ErrorKind::NotAFolder => Errno::NOTDIR,
            ErrorKind::IsAFolder => Errno::ISDIR,
            ErrorKind::NotEmpty => Errno::NOTEMPTY,
            ErrorKind::Denied => Errno::ACCESS,
            ErrorKind::Invalid => Errno::INVAL,
            ErrorKind::Full => Errno::NOSPC,
            _ => Errno::IO,
        };
        // The number says too little, and the program that gets it cannot be told more.
        if [Errno::IO, Errno::NOSPC, Errno::INVAL].contains(&errno) {
            note(format_args!("packmule: {error}"));
        }
        Self(errno)
    }
}

impl Mount {
    /// Shows the folder `top` of the tree at `dir`, which is made if it is missing.
    pub(crate) async fn new(client: &Client, top: RawPath, dir: &Path) -> anyhow::Result<Self> {
        let top = client.entry(top).await?;
        ensure!(top.kind == Kind::Folder, "{} is not a folder", top.path);
        let tree = Arc::new(Tree {
            volume: Volume::new(client.clone()),
            nodes: Mutex::new(Nodes::new(top)),
            folders: Folders::default(),
            paths: RwLock::default(),
        });
        let (kernel, dir) = (Kernel::new(tree.clone(), Handle::current()), dir.to_owned());
        let mut session = tokio::task::spawn_blocking(move || attach(kernel, &dir)).await??;
        let unmounter = session.unmount_callable();
        Ok(Self { tree, unmounter, session: tokio::task::spawn_blocking(|| session.run()) })
    }

    /// Serves until `stop` or an unmount from outside, and stores what is still open then.
    pub(crate) async fn serve(self, stop: impl Future) -> anyhow::Result<()> {
        let Self { tree, mut unmounter, mut session } = self;
        let ended = tokio::select! {
            ended = &mut session => ended?,
            _ = stop => {
                let unmounted = tokio::task::spawn_blocking(move || unmounter.unmount()).await?;
                _ = tokio::time::timeout(LET_GO, session).await;
                unmounted
            }
        };
        ensure!(tree.store_all().await, "some files that were still open could not be stored");
        ended.context("cannot unmount; close what uses the folder, then run `fusermount3 -uz DIR`")
    }
}

fn attach(kernel: Kernel, dir: &Path) -> anyhow::Result<Session<Kernel>> {
    let shown = dir.display();
    match std::fs::read_dir(dir).map(|mut entries| entries.next().is_none()) {
        Ok(true) => {}
        Ok(false) => bail!("{shown} is not empty, and a mount would hide what is in it"),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            std::fs::create_dir_all(dir).with_context(|| format!("cannot make {shown}"))?;
        }
        Err(error) if error.kind() == io::ErrorKind::NotConnected => {
            bail!("an earlier mount was left at {shown}; clear it with `fusermount3 -uz {shown}`")
        }
        Err(error) => return Err(error).context(format!("cannot mount at {shown}")),
    }
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName("packmule".into()),
        MountOption::DefaultPermissions,
        MountOption::NoSuid,
        MountOption::NoDev,
        MountOption::NoAtime,
    ];
    Session::new(kernel, dir, &config).with_context(|| {
        format!("cannot mount at {shown}, which takes the package fuse3 and access to /dev/fuse")
    })
}
