//! Makes history agree with the disk: the first import, and whatever bypassed the mount.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;

use rustix::fs::{OFlags, SeekFrom};
use rustix::io::Errno;

use super::recorder::{FRAME, Recorder};
use crate::beneath::{self, PIECE, SECURITY_LABEL, Stat, Xattrs};
use crate::history::History;
use crate::opcode::rules::CACHE_TAG;
use crate::opcode::{Content, Event, Operation, Process, RelPath};
use crate::shell::Kind;
use crate::{Context, Result};

/// One pass of aligning.
pub struct Pass<'a> {
    pub process: &'a Process,
    /// All that is recorded, if it has been settled. With it, a file that was only touched is
    /// told from one that changed; without it, both are captured.
    pub history: Option<&'a History>,
    /// Called for each path, with how many more are known to be waiting.
    pub on_path: &'a dyn Fn(usize),
}

impl<'a> Pass<'a> {
    pub fn by(process: &'a Process) -> Self {
        Self { process, history: None, on_path: &|_| () }
    }
}

pub fn is_recordable(kind: Kind) -> bool {
    matches!(kind, Kind::File | Kind::Dir | Kind::Symlink)
}

impl Recorder {
    /// Aligns `top`, whose directory is recorded, and all below it.
    pub(super) fn align_tree(&mut self, pass: &Pass<'_>, top: &RelPath) -> Result<()> {
        let mut stack = vec![(top.clone(), self.root.stat(top).context(|| format!("cannot read {top}"))?)];
        while let Some((path, stat)) = stack.pop() {
            (pass.on_path)(stack.len());
            let listed = self.align(pass, &path, stat.as_ref()).and_then(|recorded| match stat {
                Some(Stat { kind: Kind::Dir, .. }) if recorded => self.children(&path),
                _ => Ok(Vec::new()),
            });
            match listed {
                Ok(children) => stack.extend(children.into_iter().rev()),
                // It went while the tree was being read. The next pass sees that.
                Err(error) if error.is(Errno::NOENT) || error.is(Errno::NOTDIR) || error.is(Errno::LOOP) => {}
                Err(error) if error.is(Errno::ACCESS) => {
                    // History must not pass an old version off as the present one: restore would destroy it.
                    if stat.is_some_and(|stat| stat.kind != Kind::Dir) {
                        self.remove_tree(pass.process, &path)?;
                    }
                    self.leave_unread(path);
                }
                Err(error) => return Err(error).context(|| format!("cannot record {path}")),
            }
        }
        Ok(())
    }

    /// What the disk or history has in a directory.
    fn children(&mut self, dir: &RelPath) -> Result<Vec<(RelPath, Option<Stat>)>> {
        let listing = self.root.list(dir)?;
        let is_cache = listing.contains_key(CACHE_TAG);
        self.ledger.get_mut(dir).into_iter().for_each(|known| known.is_cache = is_cache);
        let mut children: BTreeMap<_, _> = self.ledger.children(dir).into_iter().map(|path| (path, None)).collect();
        children.extend(listing.into_iter().map(|(name, stat)| (dir.join(&name), Some(stat))));
        Ok(children.into_iter().collect())
    }

    /// Aligns one path, whose directory is recorded, and returns whether it is recorded now.
    pub(super) fn align(&mut self, pass: &Pass<'_>, path: &RelPath, stat: Option<&Stat>) -> Result<bool> {
        let Some(stat) = stat.filter(|stat| is_recordable(stat.kind)) else {
            return self.remove_tree(pass.process, path).map(|()| false);
        };
        if self.ignores(path, stat.kind == Kind::Dir) {
            return self.remove_tree(&Process::none(Process::IGNORED), path).map(|()| false);
        }
        if self.agrees(path, stat)
            && (stat.kind != Kind::Dir || self.ledger.get(path).is_some_and(|known| known.stamp == stat.stamp()))
        {
            return Ok(true);
        }
        self.raw.reserve(FRAME + 8 * path.as_bytes().len() as u64)?;
        let fd = match stat.kind {
            Kind::File => self.root.force_open(path, OFlags::RDONLY)?,
            _ => self.root.open_at(path, OFlags::PATH)?,
        };
        // Taken before the content is read, so that a change meanwhile shows the next time.
        let stat = &Some(self.root.stat_of(&fd)?).filter(|now| now.kind == stat.kind).ok_or(Errno::NOENT)?;
        let target = if stat.kind == Kind::Symlink {
            rustix::fs::readlinkat(&fd, "", Vec::new())?.into_bytes()
        } else {
            Vec::new()
        };
        let twin = self.recorded_twin(stat).filter(|twin| self.ledger.id(twin) != self.ledger.id(path));
        let replaced = self.ledger.get(path).is_some_and(|known| {
            let other_file = known.stamp.inode != stat.node.0 && (known.links() > 1 || twin.is_some());
            known.kind != stat.kind || *known.target != target || other_file
        });
        if replaced {
            self.remove_tree(pass.process, path)?;
        }
        match (self.ledger.get(path).is_some(), twin) {
            (true, _) => self.update(pass, path, stat, &fd)?,
            // The twin may turn out to be ignored by now.
            (false, Some(existing_path)) if self.align(pass, &existing_path, Some(stat))? => {
                self.emit(
                    pass.process,
                    Operation::HardLinkCreate { existing_path, new_path: path.clone() },
                    Some(stat),
                    &[],
                )?;
            }
            (false, _) => {
                let (path, mode) = (path.clone(), stat.mode);
                match stat.kind {
                    Kind::Dir => self.emit(pass.process, Operation::DirCreate { path, mode }, Some(stat), &[])?,
                    Kind::File => {
                        self.capture(pass.process, stat, &fd, |content| Operation::FileCreate { path, mode, content })?
                    }
                    _ => self.emit(pass.process, Operation::SymlinkCreate { path, target }, Some(stat), &[])?,
                }
            }
        }
        self.align_xattrs(pass.process, path, stat, &fd)?;
        Ok(true)
    }

    /// Whether nothing has changed the node behind the mount's back. A directory's times do not
    /// count, because they change with what it holds.
    pub(super) fn agrees(&self, path: &RelPath, stat: &Stat) -> bool {
        self.ledger.get(path).is_some_and(|known| {
            let same_owner = (known.stamp.uid, known.stamp.gid) == (stat.uid, stat.gid);
            known.kind == stat.kind
                && known.mode == stat.mode
                && if stat.kind == Kind::Dir { same_owner } else { known.stamp == stat.stamp() }
        })
    }

    /// A recorded path of this very file, by which it may have been hard-linked.
    pub(super) fn recorded_twin(&self, stat: &Stat) -> Option<RelPath> {
        let path = self.ledger.path_of_inode(stat.node.0).filter(|_| stat.kind != Kind::Dir && stat.nlink > 0)?;
        self.root.stat(&path).ok()?.is_some_and(|there| there.node == stat.node).then_some(path)
    }

    /// Records how a known node differs. Only the last record carries the new stamp, so that a
    /// crash in between leaves the node in doubt.
    fn update(&mut self, pass: &Pass<'_>, path: &RelPath, stat: &Stat, fd: &OwnedFd) -> Result<()> {
        let Some((mode, stamp)) = self.ledger.get(path).map(|known| (known.mode, known.stamp)) else { return Ok(()) };
        let mut changes = Vec::new();
        if mode != stat.mode {
            changes.push(Operation::SetPermissions { path: path.clone(), mode: stat.mode });
        }
        if (stamp.uid, stamp.gid) != (stat.uid, stat.gid) && !path.is_root() {
            changes.push(Operation::SetOwnership { path: path.clone(), uid: Some(stat.uid), gid: Some(stat.gid) });
        }
        let rewritten = stat.kind == Kind::File
            && !pass.history.is_some_and(|history| holds(history, path, stat, fd).unwrap_or(false));
        if stat.kind != Kind::Dir && !rewritten && stamp.mtime != stat.mtime {
            changes.push(Operation::SetTimestamps { path: path.clone(), atime: None, mtime: Some(stat.mtime) });
        }
        let last = if rewritten { None } else { changes.pop() };
        changes.into_iter().try_for_each(|op| self.emit(pass.process, op, None, &[]))?;
        match last {
            Some(op) => self.emit(pass.process, op, Some(stat), &[]),
            None if rewritten => self.capture(pass.process, stat, fd, |content| Operation::rewrite(path, content)),
            // A directory's new times are not worth a record.
            None if stat.kind == Kind::Dir => {
                self.ledger.stamp(path, stat.stamp());
                Ok(())
            }
            None => self.restamp(path, stat),
        }
    }

    /// Notes a new stamp for a node that has not changed.
    pub(super) fn restamp(&mut self, path: &RelPath, stat: &Stat) -> Result<()> {
        self.raw.append(&Process::default(), Event::Seen(path.clone()), Some(stat.stamp()), &[])?;
        self.ledger.stamp(path, stat.stamp());
        Ok(())
    }

    /// Records a file's whole content as one opcode, so that no crash leaves half of it in history.
    fn capture(
        &mut self,
        process: &Process,
        stat: &Stat,
        file: &OwnedFd,
        op: impl FnOnce(Content) -> Operation,
    ) -> Result<()> {
        if stat.size <= PIECE as u64 {
            let content = beneath::read_at(file, 0, stat.size as usize)?;
            self.raw.reserve(content.len() as u64)?;
            return self.emit(process, op(Content::Staged { size: content.len() as u64 }), Some(stat), &content);
        }
        self.raw.clone().capture(|| {
            let (mut offset, mut size) = (0, stat.size);
            while let Some((start, end)) = next_data(file, offset, size)? {
                let wanted = (end - start).min(PIECE as u64) as usize;
                let piece = beneath::read_at(file, start, wanted)?;
                self.raw.append_piece(start, &piece)?;
                offset = start + piece.len() as u64;
                if piece.len() < wanted {
                    size = offset;
                }
            }
            self.emit(process, op(Content::Staged { size }), Some(stat), &[])
        })
    }

    pub(super) fn align_xattrs(&mut self, process: &Process, path: &RelPath, stat: &Stat, fd: &OwnedFd) -> Result<()> {
        let names = beneath::xattr_names(fd).unwrap_or_default().into_iter().filter(|name| name != SECURITY_LABEL);
        let known = self.ledger.get(path).map(|known| known.xattrs.clone()).unwrap_or_default();
        let on_disk: Xattrs = names
            .filter_map(|name| beneath::xattr(fd, &name).ok().or(known.get(&name).cloned()).map(|value| (name, value)))
            .collect();
        for name in known.keys().filter(|&name| !on_disk.contains_key(name) && name != SECURITY_LABEL) {
            self.emit(process, Operation::RemoveXattr { path: path.clone(), name: name.clone() }, Some(stat), &[])?;
        }
        for (name, value) in on_disk.into_iter().filter(|(name, value)| known.get(name) != Some(value)) {
            self.emit(process, Operation::SetXattr { path: path.clone(), name, value }, Some(stat), &[])?;
        }
        Ok(())
    }

    /// Records the deletion of `top` and all below it, as far as they are recorded.
    pub(super) fn remove_tree(&mut self, process: &Process, top: &RelPath) -> Result<()> {
        for path in self.ledger.subtree(top).into_iter().rev().filter(|path| !path.is_root()) {
            self.raw.reserve_urgently(FRAME + path.as_bytes().len() as u64)?;
            let op = Operation::delete(path.clone(), self.ledger.get(&path).map_or(Kind::File, |known| known.kind));
            self.emit(process, op, None, &[])?;
        }
        Ok(())
    }
}

/// The next stretch of `file` from `offset` on that is no hole.
fn next_data(file: &OwnedFd, offset: u64, size: u64) -> Result<Option<(u64, u64)>> {
    let start = match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => size,
        found => found.unwrap_or(offset),
    };
    let end = rustix::fs::seek(file, SeekFrom::Hole(start)).ok().filter(|&end| end > start).unwrap_or(size);
    Ok((start < size).then_some((start, end.min(size))))
}

/// Whether history already has this content for `path`.
fn holds(history: &History, path: &RelPath, stat: &Stat, file: &OwnedFd) -> Result<bool> {
    let Some(entry) = history.index.entry_at(path, history.seq)?.filter(|entry| entry.state.size == stat.size) else {
        return Ok(false);
    };
    let on_disk = |offset| Ok(next_data(file, offset, stat.size)?.map_or(stat.size, |(start, _)| start));
    history.version(&entry)?.matches(on_disk, |offset, length| Ok(beneath::read_at(file, offset, length)?))
}
