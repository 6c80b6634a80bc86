//! Shell values as FUSE values, and back.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{Errno, FileAttr, FileType, INodeNo, OpenFlags, RenameFlags, Request, TimeOrNow};
use rustix::fs::{FallocateFlags, OFlags};

use crate::shell::{
    Allocate, Attrs, Caller, FsError, FsResult, Kind, NewMode, NodeId, RenameMode, Seek, SetTime, Slot, XattrMode,
};

pub(crate) fn errno(error: FsError) -> Errno {
    use rustix::io::Errno as Os;
    let os = match error {
        FsError::NotFound => Os::NOENT,
        FsError::Exists => Os::EXIST,
        FsError::NotDir => Os::NOTDIR,
        FsError::IsDir => Os::ISDIR,
        FsError::NotEmpty => Os::NOTEMPTY,
        FsError::NameTooLong => Os::NAMETOOLONG,
        FsError::ReadOnly => Os::ROFS,
        FsError::Denied => Os::ACCESS,
        FsError::NotPermitted => Os::PERM,
        FsError::Invalid => Os::INVAL,
        FsError::NoAttribute => Os::NODATA,
        FsError::NoSpace => Os::NOSPC,
        FsError::Stale => Os::STALE,
        FsError::Collision => Os::UCLEAN,
        FsError::Unsupported => Os::OPNOTSUPP,
        // ENOSYS would switch the operation off for the whole mount.
        FsError::Os(raw) if raw == Os::NOSYS.raw_os_error() => Os::OPNOTSUPP,
        FsError::Os(raw) => return Errno::from_i32(raw),
        FsError::Failed(cause) => {
            tracing::error!("{cause}");
            Os::IO
        }
    };
    Errno::from_i32(os.raw_os_error())
}

pub(crate) fn caller(request: &Request) -> Caller {
    Caller { pid: request.pid(), uid: request.uid().unwrap_or(u32::MAX), gid: request.gid().unwrap_or(u32::MAX) }
}

pub(crate) fn node(ino: INodeNo) -> NodeId {
    NodeId(ino.0)
}

pub(crate) fn slot(parent: INodeNo, name: &OsStr) -> Slot<'_> {
    Slot { parent: node(parent), name: name.as_bytes() }
}

pub(crate) fn open_flags(flags: OpenFlags) -> OFlags {
    OFlags::from_bits_retain(flags.0 as u32)
}

/// A mode without its file type.
pub(crate) fn permissions(mode: u32) -> u32 {
    mode & 0o7777
}

pub(crate) fn new_mode(mode: u32, umask: u32) -> NewMode {
    NewMode { mode: permissions(mode), umask }
}

/// What `mknod` makes of the file type in `mode`.
pub(crate) fn kind_to_create(mode: u32) -> Kind {
    use rustix::fs::FileType as Os;
    match Os::from_raw_mode(mode) {
        Os::Fifo => Kind::Fifo,
        Os::Socket => Kind::Socket,
        Os::CharacterDevice => Kind::CharDevice,
        Os::BlockDevice => Kind::BlockDevice,
        _ => Kind::File,
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Dir => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub(crate) fn file_attr(attrs: &Attrs) -> FileAttr {
    FileAttr {
        ino: INodeNo(attrs.node.0),
        size: attrs.size,
        blocks: attrs.blocks,
        atime: attrs.atime.into(),
        mtime: attrs.mtime.into(),
        ctime: attrs.ctime.into(),
        crtime: std::time::UNIX_EPOCH,
        kind: file_type(attrs.kind),
        perm: permissions(attrs.mode) as u16,
        nlink: attrs.nlink,
        uid: attrs.uid,
        gid: attrs.gid,
        rdev: attrs.rdev,
        blksize: 4096,
        flags: 0,
    }
}

pub(crate) fn set_time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::Now => SetTime::Now,
        TimeOrNow::SpecificTime(time) => SetTime::At(time.into()),
    }
}

pub(crate) fn rename_mode(flags: RenameFlags) -> RenameMode {
    let replace = !flags.contains(RenameFlags::RENAME_NOREPLACE);
    if flags.contains(RenameFlags::RENAME_EXCHANGE) {
        RenameMode::Exchange
    } else if flags.contains(RenameFlags::RENAME_WHITEOUT) {
        RenameMode::Whiteout { replace }
    } else if replace {
        RenameMode::Replace
    } else {
        RenameMode::NoReplace
    }
}

pub(crate) fn xattr_mode(flags: i32) -> FsResult<XattrMode> {
    const XATTR_CREATE: i32 = 1;
    const XATTR_REPLACE: i32 = 2;
    match flags {
        0 => Ok(XattrMode::Any),
        XATTR_CREATE => Ok(XattrMode::Create),
        XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(FsError::Invalid),
    }
}

/// The names as `listxattr` returns them, each followed by a zero byte.
pub(crate) fn xattr_list(names: Vec<Vec<u8>>) -> Vec<u8> {
    names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect()
}

/// The kernel deals with every other kind of seek itself.
pub(crate) fn seek(whence: i32) -> Seek {
    const SEEK_DATA: i32 = 3;
    if whence == SEEK_DATA { Seek::Data } else { Seek::Hole }
}

pub(crate) fn allocate(mode: i32) -> FsResult<Allocate> {
    let flags = FallocateFlags::from_bits_retain(mode as u32);
    let keep_size = flags.contains(FallocateFlags::KEEP_SIZE);
    match flags.difference(FallocateFlags::KEEP_SIZE) {
        rest if rest.is_empty() => Ok(Allocate::Reserve { keep_size }),
        FallocateFlags::PUNCH_HOLE => Ok(Allocate::PunchHole),
        FallocateFlags::ZERO_RANGE => Ok(Allocate::Zero { keep_size }),
        _ => Err(FsError::Unsupported),
    }
}
