//! The few calls with which a revert changes a directory, and the two ways to make them.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{AtFlags, Mode, OFlags, RenameFlags, Timespec, Timestamps, UTIME_OMIT, XattrFlags};
use rustix::io::Errno;

use crate::Result;
use crate::beneath::{self, Root};
use crate::opcode::RelPath;
use crate::os::paths;
use crate::shell::{
    Attrs, Caller, FsError, FsResult, Kind, NewMode, NodeId, RenameMode, SetAttrs, SetTime, Shell, Slot, WriteMode,
    XattrMode,
};
use crate::time::Time;

#[derive(Clone, Copy, Debug)]
pub enum Call<'a> {
    MakeDir {
        mode: u32,
    },
    /// Where the disk allows it, the file gets its name only once it has its bytes.
    MakeFile {
        mode: u32,
        bytes: &'a [u8],
    },
    MakeSymlink {
        target: &'a [u8],
    },
    Link {
        existing: &'a RelPath,
    },
    Rename {
        from: &'a RelPath,
        mode: RenameMode,
    },
    Unlink,
    RemoveDir,
    Write {
        offset: u64,
        bytes: &'a [u8],
    },
    Resize(u64),
    Mode(u32),
    Owner {
        uid: u32,
        gid: u32,
    },
    SetXattr {
        name: &'a [u8],
        value: &'a [u8],
    },
    RemoveXattr {
        name: &'a [u8],
    },
    Times {
        atime: Option<Time>,
        mtime: Time,
    },
}

pub trait Calls {
    /// Follows no symlink.
    fn make(&self, path: &RelPath, call: Call<'_>) -> Result<()>;
}

/// Through a mount, these are recorded, keep the kernel's caches right, and are heard by file watchers.
pub struct SystemCalls<'a>(pub &'a Root);

impl Calls for SystemCalls<'_> {
    fn make(&self, path: &RelPath, call: Call<'_>) -> Result<()> {
        let root = self.0;
        let dir = || root.dir(&path.parent());
        let node = || root.open_at(path, OFlags::PATH);
        let file = || root.force_open(path, OFlags::WRONLY).map(File::from);
        let name = path.name();
        match call {
            Call::MakeDir { mode } => rustix::fs::mkdirat(dir()?, name, Mode::from_raw_mode(mode))?,
            Call::MakeFile { mode, bytes } => self.make_file(path, Mode::from_raw_mode(mode), bytes)?,
            Call::MakeSymlink { target } => rustix::fs::symlinkat(target, dir()?, name)?,
            Call::Link { existing } => {
                rustix::fs::linkat(root.dir(&existing.parent())?, existing.name(), dir()?, name, AtFlags::empty())?;
            }
            Call::Rename { from, mode } => {
                let flags = match mode {
                    RenameMode::NoReplace => RenameFlags::NOREPLACE,
                    RenameMode::Exchange => RenameFlags::EXCHANGE,
                    _ => RenameFlags::empty(),
                };
                rustix::fs::renameat_with(root.dir(&from.parent())?, from.name(), dir()?, name, flags)?;
            }
            Call::Unlink => rustix::fs::unlinkat(dir()?, name, AtFlags::empty())?,
            Call::RemoveDir => rustix::fs::unlinkat(dir()?, name, AtFlags::REMOVEDIR)?,
            Call::Write { offset, bytes } => file()?.write_all_at(bytes, offset)?,
            Call::Resize(size) => file()?.set_len(size)?,
            Call::Mode(mode) => beneath::chmod(&node()?, mode)?,
            Call::Owner { uid, gid } => beneath::chown(&node()?, Some(uid), Some(gid))?,
            Call::SetXattr { name, value } => {
                let node = node()?;
                rustix::fs::setxattr(paths::of_fd(&node), name, value, XattrFlags::empty())?;
            }
            Call::RemoveXattr { name } => {
                let node = node()?;
                rustix::fs::removexattr(paths::of_fd(&node), name)?;
            }
            Call::Times { atime, mtime } => {
                let last_access = atime.map_or(Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT }, Into::into);
                beneath::set_times(&node()?, &Timestamps { last_access, last_modification: mtime.into() })?;
            }
        }
        Ok(())
    }
}

impl SystemCalls<'_> {
    fn make_file(&self, path: &RelPath, mode: Mode, bytes: &[u8]) -> Result<()> {
        let dir = self.0.dir(&path.parent())?;
        let writing = OFlags::WRONLY | OFlags::CLOEXEC;
        if !bytes.is_empty() {
            match rustix::fs::openat(&dir, ".", writing | OFlags::TMPFILE, mode) {
                Err(Errno::OPNOTSUPP | Errno::NOSYS) => {}
                opened => {
                    let file = File::from(opened?);
                    file.write_all_at(bytes, 0)?;
                    let follow = AtFlags::SYMLINK_FOLLOW;
                    return Ok(rustix::fs::linkat(rustix::fs::CWD, paths::of_fd(&file), &dir, path.name(), follow)?);
                }
            }
        }
        let file = rustix::fs::openat(&dir, path.name(), writing | OFlags::CREATE | OFlags::EXCL, mode)?;
        Ok(File::from(file).write_all_at(bytes, 0)?)
    }
}

/// For a directory that is not mounted. Its recording's shell records these as a mount would,
/// so that a rename stays a rename in history.
pub struct ShellCalls {
    pub shell: Arc<dyn Shell>,
    pub caller: Caller,
}

impl Calls for ShellCalls {
    fn make(&self, path: &RelPath, call: Call<'_>) -> Result<()> {
        let mut visit = Visit { shell: &*self.shell, caller: self.caller, known: Vec::new() };
        let made = visit.make(path, call);
        // As the kernel would, or the shell would keep every node, and a descriptor of each deleted one.
        for node in visit.known.into_iter().rev() {
            self.shell.forget(node, 1);
        }
        made.map_err(|error| match error {
            FsError::NotFound => Errno::NOENT.into(),
            FsError::Exists => Errno::EXIST.into(),
            FsError::Denied => Errno::ACCESS.into(),
            other => other.into(),
        })
    }
}

/// One call to a shell, with the nodes that it has looked up.
struct Visit<'a> {
    shell: &'a dyn Shell,
    caller: Caller,
    known: Vec<NodeId>,
}

impl Visit<'_> {
    fn learn(&mut self, attrs: Attrs) -> NodeId {
        self.known.push(attrs.node);
        attrs.node
    }

    fn node(&mut self, path: &RelPath) -> FsResult<NodeId> {
        let mut node = NodeId::ROOT;
        for name in path.names() {
            node = self.learn(self.shell.lookup(Slot { parent: node, name })?.ok_or(FsError::NotFound)?);
        }
        Ok(node)
    }

    fn slot<'p>(&mut self, path: &'p RelPath) -> FsResult<Slot<'p>> {
        Ok(Slot { parent: self.node(&path.parent())?, name: path.name() })
    }

    fn make(&mut self, path: &RelPath, call: Call<'_>) -> FsResult<()> {
        let Self { shell, caller, .. } = *self;
        let slot = self.slot(path)?;
        let nothing = SetAttrs::default();
        let made = match call {
            Call::MakeDir { mode } => shell.mkdir(caller, slot, NewMode { mode, umask: 0 })?,
            Call::MakeFile { mode, bytes } => self.make_file(slot, NewMode { mode, umask: 0 }, bytes)?,
            Call::MakeSymlink { target } => shell.symlink(caller, slot, target)?,
            Call::Link { existing } => shell.link(caller, self.node(existing)?, slot)?,
            Call::Rename { from, mode } => return shell.rename(caller, self.slot(from)?, slot, mode),
            Call::Unlink => return shell.unlink(caller, slot),
            Call::RemoveDir => return shell.rmdir(caller, slot),
            Call::Write { offset, bytes } => {
                let node = self.node(path)?;
                return self.write(node, offset, bytes);
            }
            Call::Resize(size) => return self.set(path, SetAttrs { size: Some(size), ..nothing }),
            Call::Mode(mode) => return self.set(path, SetAttrs { mode: Some(mode), ..nothing }),
            Call::Owner { uid, gid } => return self.set(path, SetAttrs { uid: Some(uid), gid: Some(gid), ..nothing }),
            Call::SetXattr { name, value } => {
                return shell.set_xattr(caller, self.node(path)?, name, value, XattrMode::Any);
            }
            Call::RemoveXattr { name } => return shell.remove_xattr(caller, self.node(path)?, name),
            Call::Times { atime, mtime } => {
                let times = SetAttrs { atime: atime.map(SetTime::At), mtime: Some(SetTime::At(mtime)), ..nothing };
                return self.set(path, times);
            }
        };
        self.learn(made);
        Ok(())
    }

    fn set(&mut self, path: &RelPath, attrs: SetAttrs) -> FsResult<()> {
        self.shell.set_attrs(self.caller, self.node(path)?, attrs)?;
        Ok(())
    }

    fn make_file(&mut self, slot: Slot<'_>, mode: NewMode, bytes: &[u8]) -> FsResult<Attrs> {
        if !bytes.is_empty()
            && let Ok(unnamed) = self.shell.create_unnamed(self.caller, slot.parent, mode)
        {
            let node = self.learn(unnamed);
            self.write(node, 0, bytes)?;
            return self.shell.link(self.caller, node, slot);
        }
        let made = self.shell.create(self.caller, slot, Kind::File, mode, 0)?;
        self.write(made.node, 0, bytes)?;
        Ok(made)
    }

    fn write(&self, node: NodeId, mut offset: u64, mut bytes: &[u8]) -> FsResult<()> {
        while !bytes.is_empty() {
            let piece = &bytes[..bytes.len().min(beneath::PIECE)];
            let written = self.shell.write(self.caller, node, offset, piece, WriteMode::default())?;
            offset += written as u64;
            bytes = bytes.get(written..).filter(|_| written > 0).ok_or(FsError::NoSpace)?;
        }
        Ok(())
    }
}
