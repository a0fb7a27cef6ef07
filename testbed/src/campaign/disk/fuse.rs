//! The kernel's way to a disk's image.

use std::{
    ffi::OsStr,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation,
    INodeNo, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyStatfs, ReplyWrite, Request, TimeOrNow,
    WriteFlags,
};

use super::{Room, SIZE, State, lock};
use crate::image::{Node, PAGE};

/// Nothing changes behind the kernel's back while a disk is mounted.
const CACHED: Duration = Duration::from_secs(3600);

pub(super) struct Mounted(pub(super) Arc<Mutex<State>>);

impl State {
    fn node(&mut self, id: INodeNo) -> Result<&mut Node, Errno> {
        self.image.nodes.get_mut(&id.0).ok_or(Errno::ENOENT)
    }

    fn attributes(&mut self, ino: INodeNo) -> Result<FileAttr, Errno> {
        let node = self.node(ino)?;
        Ok(FileAttr {
            ino,
            size: node.content.len,
            blocks: node.content.pages() * (PAGE / 512),
            atime: node.modified,
            mtime: node.modified,
            ctime: node.modified,
            crtime: node.modified,
            kind: node.kind,
            perm: node.mode,
            nlink: node.links,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            rdev: 0,
            blksize: PAGE as u32,
            flags: 0,
        })
    }

    fn find(&self, folder: INodeNo, name: &OsStr) -> Result<u64, Errno> {
        self.image.find(folder.0, name).ok_or(Errno::ENOENT)
    }

    /// Counting pages is not worth it while there are plenty.
    fn allowance(&self) -> u64 {
        if self.room == Room::Plenty { SIZE } else { self.free() }
    }
}

impl Mounted {
    fn change<T>(
        &self,
        by: &Request,
        change: impl FnOnce(&mut State) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        let mut state = lock(&self.0);
        state.admit(by.pid())?;
        change(&mut state)
    }

    fn make(
        &self,
        by: &Request,
        folder: INodeNo,
        name: &OsStr,
        kind: FileType,
        mode: u32,
    ) -> Result<FileAttr, Errno> {
        self.change(by, |state| {
            let id = state.image.make(kind, (mode & 0o7777) as u16, SystemTime::now());
            state.image.rename(vec![(folder.0, name.into(), Some(id))]);
            state.attributes(INodeNo(id))
        })
    }

    fn sync(&self, by: &Request, ino: INodeNo) -> Result<(), Errno> {
        self.change(by, |state| {
            if state.honours_sync {
                state.image.sync(ino.0);
            }
            Ok(())
        })
    }
}

fn entry(reply: ReplyEntry, outcome: Result<FileAttr, Errno>) {
    match outcome {
        Ok(attributes) => reply.entry(&CACHED, &attributes, Generation(0)),
        Err(error) => reply.error(error),
    }
}

fn attr(reply: ReplyAttr, outcome: Result<FileAttr, Errno>) {
    match outcome {
        Ok(attributes) => reply.attr(&CACHED, &attributes),
        Err(error) => reply.error(error),
    }
}

fn done(reply: ReplyEmpty, outcome: Result<(), Errno>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error),
    }
}

impl Filesystem for Mounted {
    fn lookup(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let mut state = lock(&self.0);
        let found = match state.find(folder, name) {
            Ok(id) => state.attributes(INodeNo(id)),
            // Node 0 is a "no such file" that the kernel may remember.
            Err(_) => state.attributes(folder).map(|any| FileAttr { ino: INodeNo(0), ..any }),
        };
        entry(reply, found);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        attr(reply, lock(&self.0).attributes(ino));
    }

    fn setattr(
        &self,
        by: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let changed = self.change(by, |state| {
            let node = state.node(ino)?;
            size.inspect(|&size| node.content.resize(size));
            node.mode = mode.map_or(node.mode, |mode| (mode & 0o7777) as u16);
            node.modified = match modified {
                Some(TimeOrNow::SpecificTime(time)) => time,
                Some(TimeOrNow::Now) => SystemTime::now(),
                None => node.modified,
            };
            state.attributes(ino)
        });
        attr(reply, changed);
    }

    /// Only the agent's socket is made this way.
    fn mknod(
        &self,
        by: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        entry(reply, self.make(by, folder, name, FileType::Socket, mode));
    }

    fn mkdir(
        &self,
        by: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        entry(reply, self.make(by, folder, name, FileType::Directory, mode));
    }

    fn create(
        &self,
        by: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        match self.make(by, folder, name, FileType::RegularFile, mode) {
            Ok(made) => {
                reply.created(&CACHED, &made, Generation(0), FileHandle(0), FopenFlags::empty())
            }
            Err(error) => reply.error(error),
        }
    }

    fn link(&self, by: &Request, ino: INodeNo, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let linked = self.change(by, |state| {
            state.image.rename(vec![(folder.0, name.into(), Some(ino.0))]);
            state.attributes(ino)
        });
        entry(reply, linked);
    }

    fn unlink(&self, by: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let removed = self.change(by, |state| {
            let id = INodeNo(state.find(folder, name)?);
            if !state.node(id)?.names.is_empty() {
                return Err(Errno::ENOTEMPTY);
            }
            state.image.rename(vec![(folder.0, name.into(), None)]);
            Ok(())
        });
        done(reply, removed);
    }

    fn rmdir(&self, by: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(by, folder, name, reply);
    }

    fn rename(
        &self,
        by: &Request,
        folder: INodeNo,
        name: &OsStr,
        new_folder: INodeNo,
        new_name: &OsStr,
        _: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let renamed = self.change(by, |state| {
            let id = state.find(folder, name)?;
            state.image.rename(vec![
                (new_folder.0, new_name.into(), Some(id)),
                (folder.0, name.into(), None),
            ]);
            Ok(())
        });
        done(reply, renamed);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match lock(&self.0).node(ino) {
            Ok(node) => reply.data(&node.content.read(offset, len.into())),
            Err(error) => reply.error(error),
        }
    }

    fn write(
        &self,
        by: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let written = self.change(by, |state| {
            let free = state.allowance();
            let node = state.node(ino)?;
            node.modified = SystemTime::now();
            Ok(node.content.write(offset, data, free))
        });
        match written {
            Ok(0) => reply.error(Errno::ENOSPC),
            Ok(len) => reply.written(len as u32),
            Err(error) => reply.error(error),
        }
    }

    fn fallocate(
        &self,
        by: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        _: i32,
        reply: ReplyEmpty,
    ) {
        let allocated = self.change(by, |state| {
            let free = state.allowance();
            state.node(ino)?.content.allocate(offset, len, free).then_some(()).ok_or(Errno::ENOSPC)
        });
        done(reply, allocated);
    }

    fn fsync(&self, by: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        done(reply, self.sync(by, ino));
    }

    fn fsyncdir(&self, by: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        done(reply, self.sync(by, ino));
    }

    /// A name's place is its hash, so that a listing misses nothing when others come and go.
    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let state = lock(&self.0);
        let nodes = &state.image.nodes;
        let place = |name: &OsStr| {
            u64::from_le_bytes(packmule_bundle::Hash::of(name.as_encoded_bytes()).prefix()) >> 1
        };
        let names = nodes.get(&ino.0).into_iter().flat_map(|folder| &folder.names);
        let mut names: Vec<_> = names.map(|(name, id)| (place(name), name, id)).collect();
        names.sort_unstable();
        for (place, name, id) in names.into_iter().filter(|(place, ..)| *place > after) {
            if nodes.get(id).is_some_and(|node| reply.add(INodeNo(*id), place, node.kind, name)) {
                break;
            }
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let free = lock(&self.0).free();
        reply.statfs(SIZE, free, free, SIZE, SIZE, PAGE as u32, 255, PAGE as u32);
    }
}
