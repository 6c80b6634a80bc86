//! Translates FUSE requests into [`Shell`] calls, and does nothing else.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::{FileType, OFlags};

use super::convert::{self, caller, errno, file_attr};
use super::pacer::Pacer;
use crate::shell::{
    Attrs, FsError, FsResult, Invalidations, Kind, NAME_MAX, NewMode, NodeId, Seek, SetAttrs, Shell, Slot, Stale,
    WriteMode,
};
use crate::time::Time;

/// How long the answer to a refused write waits for the kernel to drop its bytes.
const RETRACTION: Duration = Duration::from_millis(250);

pub struct Adapter {
    pub shell: Arc<dyn Shell>,
    pub pacer: Arc<Pacer>,
    pub invalidations: Invalidations,
    /// Have the kernel enforce ACLs, which only matters when other users get in.
    pub acls: bool,
}

/// Chooses the capabilities. They are fixed at mount, so a change here breaks hot upgrade from
/// older versions. Three are left out on purpose: the writeback cache reorders writes, kernel
/// passthrough hides stores to mappings, and forwarded locks would block workers.
pub fn negotiate(config: &mut KernelConfig, acls: bool) {
    let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_NO_OPEN_SUPPORT
        | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
    wanted.set(InitFlags::FUSE_POSIX_ACL, acls);
    let _ = config.add_capabilities(wanted & config.capabilities());
    let _ = config.set_max_write(1 << 20);
    let _ = config.set_max_background(64);
}

fn node(ino: INodeNo) -> NodeId {
    NodeId(ino.0)
}

fn slot(parent: INodeNo, name: &OsStr) -> Slot<'_> {
    Slot { parent: node(parent), name: name.as_bytes() }
}

fn has(flags: i32, flag: OFlags) -> bool {
    OFlags::from_bits_retain(flags as u32).contains(flag)
}

fn reply_entry(reply: ReplyEntry, result: FsResult<Attrs>) {
    match result {
        Ok(a) => reply.entry_with_ttls(&a.attr_ttl, &a.entry_ttl, &file_attr(&a), Generation(a.generation.into())),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_created(reply: ReplyCreate, result: FsResult<Attrs>) {
    match result {
        Ok(a) => reply.created(
            &a.attr_ttl.min(a.entry_ttl),
            &file_attr(&a),
            Generation(a.generation.into()),
            FileHandle(0),
            FopenFlags::FOPEN_KEEP_CACHE,
        ),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_attr(reply: ReplyAttr, result: FsResult<Attrs>) {
    match result {
        Ok(attrs) => reply.attr(&attrs.attr_ttl, &file_attr(&attrs)),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_empty(reply: ReplyEmpty, result: FsResult<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_data(reply: ReplyData, result: FsResult<Vec<u8>>) {
    match result {
        Ok(data) => reply.data(&data),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_xattr(reply: ReplyXattr, size: u32, result: FsResult<Vec<u8>>) {
    match result {
        Ok(data) if size == 0 => reply.size(data.len() as u32),
        Ok(data) if data.len() > size as usize => reply.error(Errno::ERANGE),
        Ok(data) => reply.data(&data),
        Err(error) => reply.error(errno(error)),
    }
}

impl Adapter {
    /// The kernel copies a write into its cache before it asks, and newer ones keep the copy when it
    /// is refused. Readers would then see bytes that the file never had.
    fn retract(&self, file: NodeId, refused: Range<u64>) {
        let is_past_the_end = self.shell.read(file, refused.start, 1).is_ok_and(|bytes| bytes.is_empty());
        self.invalidations.push(Stale::Bytes(file, refused));
        if !is_past_the_end {
            // A last page that is only partly known stays locked until the answer, so the wait must
            // end. No reader is served from such a page.
            self.invalidations.wait_at_most(RETRACTION);
        }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        negotiate(config, self.acls);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.pacer.serve("lookup", || {
            let found =
                if name.len() > NAME_MAX { Err(FsError::NameTooLong) } else { self.shell.lookup(slot(parent, name)) };
            // Node 0 is how the kernel is told to remember an absence.
            let absent =
                || Attrs::plain(NodeId(0), Kind::File, 0, 0, Time::default(), self.shell.absent_ttl(node(parent)));
            reply_entry(reply, found.map(|attrs| attrs.unwrap_or_else(absent)));
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, references: u64) {
        // Not paced: one request may carry many of these, and a worker must not park amid them.
        self.shell.forget(node(ino), references);
        self.pacer.linger();
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.pacer.serve("getattr", || reply_attr(reply, self.shell.attrs(node(ino))));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let set = SetAttrs {
            mode: mode.map(|mode| mode & 0o7777),
            uid,
            gid,
            size,
            atime: atime.map(convert::set_time),
            mtime: mtime.map(convert::set_time),
            drop_privileges,
        };
        self.pacer.serve("setattr", || reply_attr(reply, self.shell.set_attrs(caller(request), node(ino), set)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.pacer.serve("readlink", || reply_data(reply, self.shell.read_link(node(ino))));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (who, slot, new) = (caller(request), slot(parent, name), NewMode { mode: mode & 0o7777, umask });
        let kind = match FileType::from_raw_mode(mode) {
            FileType::Fifo => Kind::Fifo,
            FileType::Socket => Kind::Socket,
            FileType::CharacterDevice => Kind::CharDevice,
            FileType::BlockDevice => Kind::BlockDevice,
            _ => Kind::File,
        };
        self.pacer.serve("mknod", || match self.shell.create(who, slot, kind, new, rdev) {
            // The name came behind the kernel's back, and this may be an `open` that allows for that.
            // This makes the kernel look again.
            Err(FsError::Exists) if kind == Kind::File => reply.error(errno(FsError::Stale)),
            made => reply_entry(reply, made),
        });
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let mode = NewMode { mode: mode & 0o7777, umask };
        self.pacer.serve("mkdir", || reply_entry(reply, self.shell.mkdir(caller(request), slot(parent, name), mode)));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.pacer.serve("unlink", || reply_empty(reply, self.shell.unlink(caller(request), slot(parent, name))));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.pacer.serve("rmdir", || reply_empty(reply, self.shell.rmdir(caller(request), slot(parent, name))));
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        let target = target.as_os_str().as_bytes();
        self.pacer
            .serve("symlink", || reply_entry(reply, self.shell.symlink(caller(request), slot(parent, name), target)));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to, mode) = (slot(parent, name), slot(new_parent, new_name), convert::rename_mode(flags));
        self.pacer.serve("rename", || reply_empty(reply, self.shell.rename(caller(request), from, to, mode)));
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.pacer
            .serve("link", || reply_entry(reply, self.shell.link(caller(request), node(ino), slot(parent, name))));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.pacer.serve("open", || {
            if !self.shell.tracks_opens() {
                // The kernel takes this as "opens always succeed", and stops asking.
                return reply.error(Errno::ENOSYS);
            }
            let for_writing = has(flags.0, OFlags::WRONLY) || has(flags.0, OFlags::RDWR);
            match self.shell.open(caller(request), node(ino), for_writing) {
                Ok(()) => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.pacer.serve("read", || reply_data(reply, self.shell.read(node(ino), offset, size)));
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        write_flags: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let from_mapping = write_flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let mode = WriteMode {
            append: has(flags.0, OFlags::APPEND) && !from_mapping,
            drop_privileges: write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        self.pacer.serve("write", || {
            let result = self.shell.write(caller(request), node(ino), offset, data, mode);
            let taken = *result.as_ref().unwrap_or(&0);
            if taken < data.len() && !from_mapping {
                self.retract(node(ino), offset + taken as u64..offset + data.len() as u64);
            }
            match result {
                Ok(written) => reply.written(written as u32),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        // No shell holds writes back, so the kernel may stop reporting each `close`.
        self.pacer.serve("flush", || reply.error(Errno::ENOSYS));
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.pacer.serve("release", || reply_empty(reply, self.shell.release(node(ino))));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.pacer.serve_slow("fsync", || reply_empty(reply, self.shell.fsync(node(ino), data_only)));
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, handle: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.fsync(request, ino, handle, data_only, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        // Listings need no handle, and without one the kernel caches them.
        self.pacer.serve("opendir", || reply.error(Errno::ENOSYS));
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        self.pacer.serve("readdir", || {
            let mut taken = false;
            let listed = self.shell.enumerate(node(ino), offset, &mut |entry| {
                let a = entry.attrs;
                let ttl: Duration = a.attr_ttl.min(a.entry_ttl);
                let name = OsStr::from_bytes(entry.name);
                let full = reply.add(
                    INodeNo(a.node.0),
                    entry.next,
                    name,
                    &ttl,
                    &file_attr(&a),
                    Generation(a.generation.into()),
                );
                taken |= !full;
                !full
            });
            match listed {
                // Entries already taken hold references. The next request meets the error again.
                Err(error) if !taken => reply.error(errno(error)),
                _ => reply.ok(),
            }
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.pacer.serve("statfs", || match self.shell.space() {
            Ok(s) => reply.statfs(
                s.blocks,
                s.blocks_free,
                s.blocks_available,
                s.files,
                s.files_free,
                s.block_size,
                NAME_MAX as u32,
                s.block_size,
            ),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let set = |mode| self.shell.set_xattr(caller(request), node(ino), name.as_bytes(), value, mode);
        self.pacer.serve("setxattr", || reply_empty(reply, convert::xattr_mode(flags).and_then(set)));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        self.pacer.serve("getxattr", || reply_xattr(reply, size, self.shell.xattr(node(ino), name.as_bytes())));
    }

    fn listxattr(&self, _: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let join = |names: Vec<Vec<u8>>| names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect();
        self.pacer.serve("listxattr", || reply_xattr(reply, size, self.shell.xattr_names(node(ino)).map(join)));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.pacer.serve("removexattr", || {
            reply_empty(reply, self.shell.remove_xattr(caller(request), node(ino), name.as_bytes()))
        });
    }

    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        // The kernel turns to `mknod` for good, after which it sends no release.
        self.pacer.serve("create", || reply.error(Errno::ENOSYS));
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let mode = NewMode { mode: mode & 0o7777, umask };
        self.pacer
            .serve("tmpfile", || reply_created(reply, self.shell.create_unnamed(caller(request), node(parent), mode)));
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let allocate = |how| self.shell.fallocate(caller(request), node(ino), offset, length, how);
        self.pacer.serve("fallocate", || reply_empty(reply, convert::allocate(mode).and_then(allocate)));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        const SEEK_DATA: i32 = 3;
        let to = if whence == SEEK_DATA { Seek::Data } else { Seek::Hole };
        self.pacer.serve("lseek", || {
            match u64::try_from(offset).map_or(Ok(None), |offset| self.shell.seek(node(ino), offset, to)) {
                Ok(Some(found)) => reply.offset(found as i64),
                Ok(None) => reply.error(Errno::ENXIO),
                Err(error) => reply.error(errno(error)),
            }
        });
    }
}
