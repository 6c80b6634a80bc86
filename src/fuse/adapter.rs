//! Translates FUSE requests into [`Shell`] calls, and does nothing else.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, INodeNo, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::OFlags;

use super::answer;
use super::convert::{self, caller, errno, node, slot};
use super::handshake::Negotiator;
use super::pacer::Pacer;
use crate::shell::{
    Attrs, FsError, FsResult, Invalidations, Kind, NAME_MAX, NodeId, SetAttrs, Shell, Slot, Stale, WriteMode,
};
use crate::time::Time;

/// How long the answer to a refused write waits for the kernel to drop its bytes.
const RETRACTION: Duration = Duration::from_millis(250);

pub struct Adapter {
    pub shell: Arc<dyn Shell>,
    pub pacer: Arc<Pacer>,
    pub invalidations: Invalidations,
    pub negotiator: Negotiator,
}

impl Adapter {
    fn look_up(&self, slot: Slot<'_>) -> FsResult<Attrs> {
        if slot.name.len() > NAME_MAX {
            return Err(FsError::NameTooLong);
        }
        if let Some(attrs) = self.shell.lookup(slot)? {
            return Ok(attrs);
        }
        // Node 0 is how the kernel is told to remember an absence.
        let ttl = self.shell.absent_ttl(slot.parent);
        Ok(Attrs::plain(NodeId(0), Kind::File, 0, 0, Time::default(), ttl))
    }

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
    fn init(&mut self, request: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.negotiator.init(request, config)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.pacer.serve("lookup", || answer::entry(reply, self.look_up(slot(parent, name))));
    }

    fn forget(&self, _: &Request, ino: INodeNo, references: u64) {
        // Not paced: one request may carry many of these, and a worker must not park amid them.
        self.shell.forget(node(ino), references);
        self.pacer.linger();
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.pacer.serve("getattr", || answer::attrs(reply, self.shell.attrs(node(ino))));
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
            mode: mode.map(convert::permissions),
            uid,
            gid,
            size,
            atime: atime.map(convert::set_time),
            mtime: mtime.map(convert::set_time),
            drop_privileges,
        };
        self.pacer.serve("setattr", || answer::attrs(reply, self.shell.set_attrs(caller(request), node(ino), set)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.pacer.serve("readlink", || answer::data(reply, self.shell.read_link(node(ino))));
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
        let kind = convert::kind_to_create(mode);
        let mode = convert::new_mode(mode, umask);
        self.pacer.serve("mknod", || match self.shell.create(caller(request), slot(parent, name), kind, mode, rdev) {
            // The name came behind the kernel's back, and this may be an `open` that allows for that.
            // This makes the kernel look again.
            Err(FsError::Exists) if kind == Kind::File => reply.error(errno(FsError::Stale)),
            made => answer::entry(reply, made),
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
        let mode = convert::new_mode(mode, umask);
        self.pacer.serve("mkdir", || answer::entry(reply, self.shell.mkdir(caller(request), slot(parent, name), mode)));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.pacer.serve("unlink", || answer::empty(reply, self.shell.unlink(caller(request), slot(parent, name))));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.pacer.serve("rmdir", || answer::empty(reply, self.shell.rmdir(caller(request), slot(parent, name))));
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        let slot = slot(parent, name);
        let target = target.as_os_str().as_bytes();
        self.pacer.serve("symlink", || answer::entry(reply, self.shell.symlink(caller(request), slot, target)));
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
        let from = slot(parent, name);
        let to = slot(new_parent, new_name);
        let mode = convert::rename_mode(flags);
        self.pacer.serve("rename", || answer::empty(reply, self.shell.rename(caller(request), from, to, mode)));
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let slot = slot(parent, name);
        self.pacer.serve("link", || answer::entry(reply, self.shell.link(caller(request), node(ino), slot)));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.pacer.serve("open", || {
            if !self.shell.tracks_opens() {
                // The kernel takes this as "opens always succeed", and stops asking.
                return reply.error(Errno::ENOSYS);
            }
            let for_writing = convert::open_flags(flags).intersects(OFlags::WRONLY | OFlags::RDWR);
            answer::opened(reply, self.shell.open(caller(request), node(ino), for_writing));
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
        self.pacer.serve("read", || answer::data(reply, self.shell.read(node(ino), offset, size)));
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
            append: convert::open_flags(flags).contains(OFlags::APPEND) && !from_mapping,
            drop_privileges: write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        self.pacer.serve("write", || {
            let result = self.shell.write(caller(request), node(ino), offset, data, mode);
            let taken = *result.as_ref().unwrap_or(&0);
            if taken < data.len() && !from_mapping {
                let refused = offset + taken as u64..offset + data.len() as u64;
                self.retract(node(ino), refused);
            }
            answer::written(reply, result);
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
        self.pacer.serve("release", || answer::empty(reply, self.shell.release(node(ino))));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.pacer.serve_slow("fsync", || answer::empty(reply, self.shell.fsync(node(ino), data_only)));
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
            let mut took_any = false;
            let listed = self.shell.enumerate(node(ino), offset, &mut |entry| {
                let taken = answer::add_to_listing(&mut reply, &entry);
                took_any |= taken;
                taken
            });
            match listed {
                // Entries already taken hold references. The next request meets the error again.
                Err(error) if !took_any => reply.error(errno(error)),
                _ => reply.ok(),
            }
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.pacer.serve("statfs", || answer::space(reply, self.shell.space()));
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
        self.pacer.serve("setxattr", || answer::empty(reply, convert::xattr_mode(flags).and_then(set)));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        self.pacer.serve("getxattr", || answer::xattr(reply, size, self.shell.xattr(node(ino), name.as_bytes())));
    }

    fn listxattr(&self, _: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.pacer.serve("listxattr", || {
            let list = self.shell.xattr_names(node(ino)).map(convert::xattr_list);
            answer::xattr(reply, size, list);
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.pacer.serve("removexattr", || {
            answer::empty(reply, self.shell.remove_xattr(caller(request), node(ino), name.as_bytes()));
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
        let mode = convert::new_mode(mode, umask);
        self.pacer.serve("tmpfile", || {
            answer::created(reply, self.shell.create_unnamed(caller(request), node(parent), mode));
        });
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
        self.pacer.serve("fallocate", || answer::empty(reply, convert::allocate(mode).and_then(allocate)));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.pacer.serve("lseek", || {
            let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
            answer::offset(reply, self.shell.seek(node(ino), offset, convert::seek(whence)));
        });
    }
}
