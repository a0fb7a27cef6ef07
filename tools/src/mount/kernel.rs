//! The kernel's requests, and the form of their replies.

use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen,
    ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use packmule_agent::api::{Attributes, Kind, Mtime, Taken};
use rustix::fs::OFlags;
use tokio::runtime::Handle;

use super::{
    Failure, Tree,
    content::Purpose,
    names::{MAX_NAME, Name},
    nodes::{Facts, Inode},
};

/// How long the kernel trusts what it was told, and so how late a change from elsewhere can show.
const TTL: Duration = Duration::from_secs(1);
/// Programs size their reads and writes by it.
const BLOCK: u32 = 256 << 10;
/// A file's handle is its place in this list.
const PURPOSES: [Purpose; 3] = [Purpose::Read, Purpose::Write, Purpose::Both];

pub(super) struct Kernel {
    tree: Arc<Tree>,
    runtime: Handle,
    defaults: Defaults,
}

/// What the tree does not store.
#[derive(Clone, Copy)]
struct Defaults {
    uid: u32,
    gid: u32,
    mtime: SystemTime,
}

impl Defaults {
    fn show(self, (inode, facts): (Inode, Facts)) -> FileAttr {
        let time = facts.attributes.mtime.and_then(Mtime::to_system).unwrap_or(self.mtime);
        let mode = match facts.kind {
            Kind::Folder => facts.attributes.mode.unwrap_or(0o755),
            Kind::Symlink => 0o777,
            _ => facts.attributes.mode.unwrap_or(0o644),
        };
        FileAttr {
            ino: INodeNo(inode),
            size: facts.size,
            blocks: facts.size.div_ceil(512),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: file_type(facts.kind),
            perm: mode as u16,
            nlink: 1,
            uid: self.uid,
            gid: self.gid,
            rdev: 0,
            blksize: BLOCK,
            flags: 0,
        }
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Folder => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        _ => FileType::RegularFile,
    }
}

fn name(parent: INodeNo, name: &OsStr) -> Name {
    (parent.0, name.as_bytes().to_vec())
}

fn handle(flags: OpenFlags) -> FileHandle {
    FileHandle(match flags.acc_mode() {
        OpenAccMode::O_RDONLY => 0,
        OpenAccMode::O_WRONLY => 1,
        OpenAccMode::O_RDWR => 2,
    })
}

fn purpose(handle: FileHandle) -> Purpose {
    PURPOSES.get(handle.0 as usize).copied().unwrap_or(Purpose::Both)
}

impl From<Failure> for Errno {
    fn from(failure: Failure) -> Self {
        Self::from_i32(failure.0.raw_os_error())
    }
}

/// Runs `$work` as a task, and then `$answer` with its result, or replies with its error. The
/// kernel has only so many requests open, which bounds the tasks.
macro_rules! serve {
    ($kernel:ident, $reply:ident, |$tree:ident| $work:expr, |$result:pat_param| $answer:expr) => {{
        let $tree = $kernel.tree.clone();
        $kernel.runtime.spawn(async move {
            match async { Ok::<_, Failure>($work) }.await {
                Ok($result) => $answer,
                Err(failure) => $reply.error(failure.into()),
            }
        });
    }};
}

impl Kernel {
    pub(super) fn new(tree: Arc<Tree>, runtime: Handle) -> Self {
        let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
        Self { tree, runtime, defaults: Defaults { uid, gid, mtime: SystemTime::now() } }
    }
}

// The trait fixes these long lists of arguments, which are easier to pass over on a line or two.
#[rustfmt::skip]
impl Filesystem for Kernel {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        _ = config.set_max_write(1 << 20);
        _ = config.add_capabilities(InitFlags::FUSE_ATOMIC_O_TRUNC);
        _ = config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS);
        // Reads of files that are out of reach must not use up the kernel's allowance.
        _ = config.set_max_background(256);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, child: &OsStr, reply: ReplyEntry) {
        let (name, defaults) = (name(parent, child), self.defaults);
        serve!(self, reply, |tree| tree.look_up(name).await?,
            |node| reply.entry(&TTL, &defaults.show(node), Generation(0)));
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.tree.nodes().forget(inode.0, lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let defaults = self.defaults;
        serve!(self, reply, |tree| tree.facts(inode.0).await?,
            |facts| reply.attr(&TTL, &defaults.show((inode.0, facts))));
    }

    /// Owners and access times are not stored, and a change of them is accepted and dropped.
    fn setattr(
        &self, _: &Request, INodeNo(inode): INodeNo, mode: Option<u32>, _: Option<u32>,
        _: Option<u32>, size: Option<u64>, _: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
        _: Option<SystemTime>, _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let mtime = mtime.and_then(|time| match time {
            TimeOrNow::SpecificTime(time) => Some(time.into()),
            TimeOrNow::Now => size.is_none().then(|| SystemTime::now().into()),
        });
        let (new, defaults) = (Attributes::new(mode.map(|mode| mode & 0o7777), mtime), self.defaults);
        serve!(self, reply, |tree| {
            if let Some(size) = size {
                tree.truncate(inode, size).await?;
            }
            if new != Attributes::default() {
                tree.set_attributes(inode, new).await?;
            }
            tree.nodes().get(inode)?.facts.clone()
        }, |facts| reply.attr(&TTL, &defaults.show((inode, facts))));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        serve!(self, reply, |tree| tree.nodes().get(inode.0)?.facts.target.clone(),
            |target| reply.data(target.unwrap_or_default().as_bytes()));
    }

    fn mknod(
        &self, _: &Request, _: INodeNo, _: &OsStr, _: u32, _: u32, _: u32, _: Owner,
        reply: ReplyEntry,
    ) {
        reply.error(Errno::EPERM);
    }

    fn mkdir(
        &self, _: &Request, parent: INodeNo, child: &OsStr, mode: u32, umask: u32, _: Owner,
        reply: ReplyEntry,
    ) {
        let (name, defaults) = (name(parent, child), self.defaults);
        serve!(self, reply, |tree| tree.make_folder(name, mode & !umask & 0o7777).await?,
            |node| reply.entry(&TTL, &defaults.show(node), Generation(0)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, child: &OsStr, reply: ReplyEmpty) {
        let name = name(parent, child);
        serve!(self, reply, |tree| tree.remove(name).await?, |()| reply.ok());
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, child: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, parent, child, reply);
    }

    fn symlink(
        &self, _: &Request, parent: INodeNo, child: &OsStr, target: &Path, _: Owner,
        reply: ReplyEntry,
    ) {
        let (name, target, defaults) = (name(parent, child), target.into(), self.defaults);
        serve!(self, reply, |tree| tree.symlink(name, target).await?,
            |node| reply.entry(&TTL, &defaults.show(node), Generation(0)));
    }

    fn rename(
        &self, _: &Request, parent: INodeNo, child: &OsStr, new_parent: INodeNo, new_child: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let taken = match flags {
            RenameFlags::RENAME_NOREPLACE => Taken::Refuse,
            _ if flags.is_empty() => Taken::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = (name(parent, child), name(new_parent, new_child));
        serve!(self, reply, |tree| tree.rename(from, to, taken).await?, |()| reply.ok());
    }

    fn create(
        &self, _: &Request, parent: INodeNo, child: &OsStr, mode: u32, umask: u32, flags: i32,
        _: bool, _: Owner, reply: ReplyCreate,
    ) {
        let (name, defaults) = (name(parent, child), self.defaults);
        // Even a reader that makes a file has it stored.
        let handle = FileHandle(handle(OpenFlags(flags)).0.max(1));
        serve!(self, reply, |tree| tree.create(name, mode & !umask & 0o7777).await?, |node| {
            reply.created(&TTL, &defaults.show(node), Generation(0), handle, FopenFlags::empty())
        });
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let handle = handle(flags);
        let emptied = OFlags::from_bits_retain(flags.0 as u32).contains(OFlags::TRUNC);
        let truncate = emptied && purpose(handle) != Purpose::Read;
        serve!(self, reply, |tree| tree.open(inode.0, purpose(handle), truncate).await?,
            |()| reply.opened(handle, FopenFlags::empty()));
    }

    fn read(
        &self, _: &Request, inode: INodeNo, _: FileHandle, offset: u64, len: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        serve!(self, reply, |tree| tree.read(inode.0, offset, len as usize).await?,
            |data| reply.data(&data));
    }

    fn write(
        &self, _: &Request, inode: INodeNo, handle: FileHandle, offset: u64, data: &[u8],
        _: WriteFlags, _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let (len, data) = (data.len() as u32, Bytes::copy_from_slice(data));
        serve!(self, reply, |tree| tree.write(inode.0, purpose(handle), offset, data).await?,
            |()| reply.written(len));
    }

    fn flush(&self, _: &Request, inode: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        if purpose(handle) == Purpose::Read {
            return reply.ok();
        }
        serve!(self, reply, |tree| tree.flush(inode.0).await?, |()| reply.ok());
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        serve!(self, reply, |tree| tree.sync(inode.0).await?, |()| reply.ok());
    }

    fn release(
        &self, _: &Request, inode: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>,
        _: bool, reply: ReplyEmpty,
    ) {
        serve!(self, reply, |tree| tree.release(inode.0, purpose(handle)).await, |()| reply.ok());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(self.tree.folders.open()), FopenFlags::empty());
    }

    fn readdir(
        &self, _: &Request, folder: INodeNo, handle: FileHandle, offset: u64,
        mut reply: ReplyDirectory,
    ) {
        serve!(self, reply, |tree| {
            let add = |inode, next, kind, name: &[u8]| {
                reply.add(INodeNo(inode), next, file_type(kind), OsStr::from_bytes(name))
            };
            tree.list((folder.0, handle.0), offset, add).await?
        }, |()| reply.ok());
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        serve!(self, reply, |tree| tree.folders.close(handle.0).await, |()| reply.ok());
    }

    /// A change of names is durable by the time it is answered.
    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        serve!(self, reply, |tree| tree.volume.space().await?, |(used, room)| {
            let [all, free] = [used.saturating_add(room), room].map(|bytes| bytes / 4096);
            reply.statfs(all, free, free, 0, 0, 4096, MAX_NAME as u32, 4096)
        });
    }
}
