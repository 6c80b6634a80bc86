//! One node as the disk has it, and the opcodes that give history the same.

use std::os::fd::OwnedFd;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::capture::{Capture, is_captured};
use super::emitter::Emitter;
use crate::Result;
use crate::beneath::{self, Root, Stat, Xattrs};
use crate::history::History;
use crate::opcode::{Operation, Process, RelPath};
use crate::shell::Kind;

pub(crate) fn is_recordable(kind: Kind) -> bool {
    matches!(kind, Kind::File | Kind::Dir | Kind::Symlink)
}

/// A node that is held open, so that all that is read of it is of the same one.
pub(crate) struct DiskNode<'a> {
    path: &'a RelPath,
    fd: OwnedFd,
    /// Taken before the content is read, so that a change meanwhile shows the next time.
    pub stat: Stat,
    /// Empty unless it is a symlink.
    pub target: Vec<u8>,
    /// Its stamp then does not show whether it changed while it was read.
    pub is_mapped: bool,
}

impl<'a> DiskNode<'a> {
    /// Fails with `ENOENT` if what is at `path` is no longer of this kind.
    pub(crate) fn open(root: &Root, path: &'a RelPath, kind: Kind) -> Result<Self> {
        let fd = match kind {
            Kind::File => root.force_open(path, OFlags::RDONLY)?,
            _ => root.open_at(path, OFlags::PATH)?,
        };
        let stat = root.stat_of(&fd)?;
        if stat.kind != kind {
            return Err(Errno::NOENT.into());
        }
        let target = match kind {
            Kind::Symlink => rustix::fs::readlinkat(&fd, "", Vec::new())?.into_bytes(),
            _ => Vec::new(),
        };
        Ok(Self { path, fd, stat, target, is_mapped: false })
    }

    /// Records a node that history does not have.
    pub(crate) fn record_creation(&self, emitter: &mut Emitter, process: &Process) -> Result<()> {
        let path = self.path.clone();
        let mode = self.stat.mode;
        match self.stat.kind {
            Kind::Dir => emitter.emit(process, Operation::DirCreate { path, mode }, Some(&self.stat)),
            Kind::File => {
                self.to_capture().record(emitter, process, |content| Operation::FileCreate { path, mode, content })
            }
            _ => {
                let op = Operation::SymlinkCreate { path, target: self.target.clone() };
                emitter.emit(process, op, Some(&self.stat))
            }
        }
    }

    /// Records how a known node differs. Only the last record carries the new stamp, so that a
    /// crash in between leaves the node in doubt. Without `history`, a file's content counts as changed.
    pub(crate) fn record_differences(
        &self,
        emitter: &mut Emitter,
        process: &Process,
        history: Option<&History>,
    ) -> Result<()> {
        let path = self.path;
        let stat = &self.stat;
        let Some(known) = emitter.ledger.get(path) else { return Ok(()) };
        let mut changes = Vec::new();
        if known.mode != stat.mode {
            changes.push(Operation::SetPermissions { path: path.clone(), mode: stat.mode });
        }
        let has_other_owner = known.stamp.uid != stat.uid || known.stamp.gid != stat.gid;
        if has_other_owner && !path.is_root() {
            changes.push(Operation::SetOwnership { path: path.clone(), uid: Some(stat.uid), gid: Some(stat.gid) });
        }

        if stat.kind == Kind::File && !self.has_recorded_content(history) {
            for op in changes {
                emitter.emit(process, op, None)?;
            }
            return self.to_capture().record(emitter, process, |content| Operation::rewrite(path, content));
        }

        if stat.kind != Kind::Dir && known.stamp.mtime != stat.mtime {
            changes.push(Operation::SetTimestamps { path: path.clone(), atime: None, mtime: Some(stat.mtime) });
        }
        let Some(last) = changes.pop() else { return self.record_stamp(emitter) };
        for op in changes {
            emitter.emit(process, op, None)?;
        }
        emitter.emit(process, last, Some(stat))
    }

    pub(crate) fn record_xattrs(&self, emitter: &mut Emitter, process: &Process) -> Result<()> {
        record_xattrs(emitter, process, self.path, &self.stat, &self.fd)
    }

    fn to_capture(&self) -> Capture<'_> {
        Capture { file: &self.fd, stat: &self.stat, is_mapped: self.is_mapped }
    }

    fn has_recorded_content(&self, history: Option<&History>) -> bool {
        let Some(history) = history else { return false };
        is_captured(history, self.path, &self.stat, &self.fd).unwrap_or(false)
    }

    fn record_stamp(&self, emitter: &mut Emitter) -> Result<()> {
        if self.stat.kind == Kind::Dir {
            // A directory's new times are not worth a record.
            emitter.ledger.stamp(self.path, self.stat.stamp());
            return Ok(());
        }
        emitter.restamp(self.path, &self.stat)
    }
}

/// Records how the extended attributes of `fd` differ from those that history has for `path`.
pub(crate) fn record_xattrs(
    emitter: &mut Emitter,
    process: &Process,
    path: &RelPath,
    stat: &Stat,
    fd: &OwnedFd,
) -> Result<()> {
    let known = emitter.ledger.get(path).map(|known| known.xattrs.clone()).unwrap_or_default();
    let on_disk = read_xattrs(fd, &known);
    for name in known.keys() {
        if !on_disk.contains_key(name) && !beneath::is_systems_own(name) {
            emitter.emit(process, Operation::RemoveXattr { path: path.clone(), name: name.clone() }, Some(stat))?;
        }
    }
    for (name, value) in on_disk {
        if known.get(&name) != Some(&value) {
            emitter.emit(process, Operation::SetXattr { path: path.clone(), name, value }, Some(stat))?;
        }
    }
    Ok(())
}

/// A value that cannot be read is taken to be the `known` one.
fn read_xattrs(fd: &OwnedFd, known: &Xattrs) -> Xattrs {
    let mut xattrs = Xattrs::default();
    for name in beneath::xattr_names(fd).unwrap_or_default() {
        if beneath::is_systems_own(&name) {
            continue;
        }
        if let Some(value) = beneath::xattr(fd, &name).ok().or_else(|| known.get(&name).cloned()) {
            xattrs.insert(name, value);
        }
    }
    xattrs
}
