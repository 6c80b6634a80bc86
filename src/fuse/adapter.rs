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
    ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow, WriteFlags,
};
use rustix::fs::OFlags;

use super::answer;
use super::convert::{self, caller, errno, node, slot};
use super::handshake::Negotiator;
use super::in_flight::{InFlight, RequestId};
use super::once::Once;
use super::pacer::Pacer;
use crate::shell::{
    Attrs, Caller, FsError, FsResult, Invalidations, Kind, NAME_MAX, NodeId, SetAttrs, Shell, Slot, Stale, WriteMode,
};
use crate::time::Time;

/// How long the answer to a refused write waits for the kernel to drop its bytes.
const RETRACTION: Duration = Duration::from_millis(250);

pub(crate) struct Adapter {
    pub shell: Arc<dyn Shell>,
    pub pacer: Arc<Pacer>,
    pub invalidations: Invalidations,
    pub negotiator: Negotiator,
    pub in_flight: InFlight,
}

fn id(request: &Request) -> RequestId {
    RequestId(request.unique().0)
}

impl Adapter {
    fn serve(&self, request: &Request, name: &'static str, handler: impl FnOnce()) {
        self.pacer.serve(name, || self.in_flight.serve(id(request), handler));
    }

    /// As [`Self::serve`], for a request that changes something.
    fn change(&self, request: &Request, name: &'static str, handler: impl FnOnce(Once<'_>)) {
        let once =
            Once { shell: &*self.shell, in_flight: &self.in_flight, request: id(request), caller: caller(request) };
        self.serve(request, name, || handler(once));
    }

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

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(request, "lookup", || answer::entry(reply, self.look_up(slot(parent, name))));
    }

    fn forget(&self, request: &Request, ino: INodeNo, references: u64) {
        // Not paced: one request may carry many of these, and a worker must not park amid them.
        self.in_flight.serve(id(request), || self.shell.forget(node(ino), references));
        self.pacer.linger();
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(request, "getattr", || answer::attrs(reply, self.shell.attrs(node(ino))));
    }

    fn statx(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        self.serve(request, "getattr", || {
            if !self.shell.has_birth_times() {
                // The kernel turns to `getattr` for good.
                return reply.error(Errno::ENOSYS);
            }
            answer::attrs_with_birth(reply, self.shell.attrs(node(ino)));
        });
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
        let set = SetAttrs { drop_privileges: drop_privileges || set.is_empty(), ..set };
        let edit = |caller| self.shell.set_attrs(caller, node(ino), set);
        self.change(request, "setattr", |once| answer::attrs(reply, once.edit(node(ino), edit)));
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve(request, "readlink", || answer::data(reply, self.shell.read_link(node(ino))));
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
        let slot = slot(parent, name);
        let make = |caller| self.shell.create(caller, slot, kind, mode, rdev);
        self.change(request, "mknod", |once| match once.create(slot, make) {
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
        let slot = slot(parent, name);
        let make = |caller| self.shell.mkdir(caller, slot, mode);
        self.change(request, "mkdir", |once| answer::entry(reply, once.create(slot, make)));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let slot = slot(parent, name);
        let remove = |caller| self.shell.unlink(caller, slot);
        self.change(request, "unlink", |once| answer::empty(reply, once.remove(slot, remove)));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let slot = slot(parent, name);
        let remove = |caller| self.shell.rmdir(caller, slot);
        self.change(request, "rmdir", |once| answer::empty(reply, once.remove(slot, remove)));
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        let slot = slot(parent, name);
        let target = target.as_os_str().as_bytes();
        let make = |caller| self.shell.symlink(caller, slot, target);
        self.change(request, "symlink", |once| answer::entry(reply, once.create(slot, make)));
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
        self.change(request, "rename", |once| answer::empty(reply, once.rename(from, to, mode)));
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let slot = slot(parent, name);
        self.change(request, "link", |once| answer::entry(reply, once.link(node(ino), slot)));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.serve(request, "open", || {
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
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve(request, "read", || answer::data(reply, self.shell.read(node(ino), offset, size)));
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
        self.change(request, "write", |mut once| {
            if from_mapping {
                once.caller.pid = Caller::MAPPING;
            }
            let result = once.write(node(ino), offset, data, mode);
            let taken = *result.as_ref().unwrap_or(&0);
            let refused = offset + taken as u64..offset + data.len() as u64;
            if !refused.is_empty() && !from_mapping {
                self.retract(node(ino), refused);
            } else if matches!(result, Err(FsError::NotPermitted)) {
                // A store to an immutable file. Its page can be dropped only once this is answered.
                self.invalidations.push(Stale::Bytes(node(ino), refused));
            }
            answer::written(reply, result);
        });
    }

    fn flush(&self, request: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        // No shell holds writes back, so the kernel may stop reporting each `close`.
        self.serve(request, "flush", || reply.error(Errno::ENOSYS));
    }

    fn release(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(request, "release", || answer::empty(reply, self.shell.release(node(ino))));
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, data_only: bool, reply: ReplyEmpty) {
        let handler = || answer::empty(reply, self.shell.fsync(node(ino), data_only));
        self.pacer.serve_slow("fsync", || self.in_flight.serve(id(request), handler));
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, handle: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.fsync(request, ino, handle, data_only, reply);
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        // Listings need no handle, and without one the kernel caches them.
        self.serve(request, "opendir", || reply.error(Errno::ENOSYS));
    }

    fn readdirplus(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        self.serve(request, "readdir", || {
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

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(request, "statfs", || answer::space(reply, self.shell.space()));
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
        let edit =
            |caller| self.shell.set_xattr(caller, node(ino), name.as_bytes(), value, convert::xattr_mode(flags)?);
        self.change(request, "setxattr", |once| answer::empty(reply, once.edit_xattr(node(ino), edit)));
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        self.serve(request, "getxattr", || answer::xattr(reply, size, self.shell.xattr(node(ino), name.as_bytes())));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.serve(request, "listxattr", || {
            let list = self.shell.xattr_names(node(ino)).map(convert::xattr_list);
            answer::xattr(reply, size, list);
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let edit = |caller| self.shell.remove_xattr(caller, node(ino), name.as_bytes());
        self.change(request, "removexattr", |once| answer::empty(reply, once.edit_xattr(node(ino), edit)));
    }

    fn create(
        &self,
        request: &Request,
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
        self.serve(request, "create", || reply.error(Errno::ENOSYS));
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
        self.serve(request, "tmpfile", || {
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
        let edit = |caller| self.shell.fallocate(caller, node(ino), offset, length, convert::allocate(mode)?);
        self.change(request, "fallocate", |once| answer::empty(reply, once.edit(node(ino), edit)));
    }

    fn lseek(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.serve(request, "lseek", || {
            let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
            answer::offset(reply, self.shell.seek(node(ino), offset, convert::seek(whence)));
        });
    }
}
