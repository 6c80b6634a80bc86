//! The values that cross the [`Shell`](super::Shell) seam.

use std::sync::LazyLock;
use std::time::Duration;

use rustix::fs::FallocateFlags;
use serde::{Deserialize, Serialize};

use crate::time::Time;

/// Opaque, stable for the mount's life, and shown to programs as the inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl NodeId {
    pub const ROOT: Self = Self(1);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    File,
    Dir,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attrs {
    pub node: NodeId,
    /// Tells apart files that had the same node id at different times.
    pub generation: u32,
    pub kind: Kind,
    /// The low 12 bits.
    pub mode: u32,
    pub size: u64,
    /// In units of 512 bytes.
    pub blocks: u64,
    pub nlink: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub born: Option<Time>,
    /// How long the kernel may keep these attributes.
    pub attr_ttl: Duration,
    /// How long the kernel may keep the name that led here.
    pub entry_ttl: Duration,
}

impl Attrs {
    /// A node with one link and one time, owned by whoever runs the daemon.
    pub fn plain(node: NodeId, kind: Kind, mode: u32, size: u64, time: Time, ttl: Duration) -> Self {
        static OWNER: LazyLock<Caller> = LazyLock::new(Caller::current);
        Self {
            node,
            generation: 0,
            kind,
            mode,
            size,
            blocks: size.div_ceil(512),
            nlink: 1,
            uid: OWNER.uid,
            gid: OWNER.gid,
            rdev: 0,
            atime: time,
            mtime: time,
            ctime: time,
            born: None,
            attr_ttl: ttl,
            entry_ttl: ttl,
        }
    }
}

/// Who asked. `pid` is a thread id, 0 for a caller outside the daemon's pid namespace, or [`Self::MAPPING`].
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
}

impl Caller {
    /// The `pid` of a store to a mapping, which the kernel sends in nobody's name. No thread has it.
    pub const MAPPING: u32 = u32::MAX;

    pub fn current() -> Self {
        Self {
            pid: std::process::id(),
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
        }
    }
}

/// A name in a directory.
#[derive(Clone, Copy, Debug)]
pub struct Slot<'a> {
    pub parent: NodeId,
    pub name: &'a [u8],
}

/// The mode asked for. The mask comes apart, because a default ACL overrides it.
#[derive(Clone, Copy, Debug)]
pub struct NewMode {
    pub mode: u32,
    pub umask: u32,
}

impl NewMode {
    pub fn masked(self) -> u32 {
        self.mode & !self.umask & 0o7777
    }
}

pub struct DirEntry<'a> {
    pub name: &'a [u8],
    pub attrs: Attrs,
    /// The offset that continues the listing after this entry.
    pub next: u64,
}

/// Takes entries until it is full, then returns `false` without having taken that one.
pub(crate) type DirSink<'a> = dyn FnMut(DirEntry<'_>) -> bool + 'a;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    Now,
    At(Time),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct SetAttrs {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<SetTime>,
    pub mtime: Option<SetTime>,
    /// Clear the set-user-id and set-group-id bits, as a disk does for this caller.
    pub drop_privileges: bool,
}

impl SetAttrs {
    /// This is how `chown(-1, -1)` arrives, and how the kernel has privileges dropped before a write or `fallocate`.
    pub(crate) fn is_empty(&self) -> bool {
        let sets_owner = self.uid.is_some() || self.gid.is_some();
        let sets_times = self.atime.is_some() || self.mtime.is_some();
        !sets_owner && !sets_times && self.mode.is_none() && self.size.is_none()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct WriteMode {
    /// The file was opened for appending, and the offset is its end as the kernel knows it.
    pub append: bool,
    /// As in [`SetAttrs`].
    pub drop_privileges: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
    /// Leave an overlay filesystem's whiteout device at the old name.
    Whiteout {
        replace: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocate {
    Reserve { keep_size: bool },
    PunchHole,
    Zero { keep_size: bool },
}

impl Allocate {
    /// For passing it on to a file on disk.
    pub fn flags(self) -> FallocateFlags {
        match self {
            Self::Reserve { keep_size: false } => FallocateFlags::empty(),
            Self::Reserve { keep_size: true } => FallocateFlags::KEEP_SIZE,
            Self::PunchHole => FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            Self::Zero { keep_size: false } => FallocateFlags::ZERO_RANGE,
            Self::Zero { keep_size: true } => FallocateFlags::ZERO_RANGE | FallocateFlags::KEEP_SIZE,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub block_size: u32,
    pub blocks: u64,
    pub blocks_free: u64,
    pub blocks_available: u64,
    pub files: u64,
    pub files_free: u64,
}

impl From<rustix::fs::StatVfs> for Space {
    fn from(disk: rustix::fs::StatVfs) -> Self {
        Self {
            block_size: disk.f_frsize as u32,
            blocks: disk.f_blocks,
            blocks_free: disk.f_bfree,
            blocks_available: disk.f_bavail,
            files: disk.f_files,
            files_free: disk.f_ffree,
        }
    }
}

/// A name in a directory. Most are short enough to need no allocation.
pub(crate) type Name = smallvec::SmallVec<[u8; 24]>;
/// The names of one node, each with its directory. Only hard links make more than one.
pub(crate) type Names<Dir> = smallvec::SmallVec<[(Dir, Name); 1]>;
