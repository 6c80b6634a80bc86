//! Operations on one node: its content, attributes and xattrs.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::overlay::Overlay;
use super::pending::{Pending, is_acl};
use super::tree::{Body, Node};
use super::{Base, content};
use crate::beneath::{self, PIECE};
use crate::shell::{
    Allocate, Attrs, FsError, FsResult, Kind, NodeId, Seek, SetAttrs, SetTime, Stale, WriteMode, XattrMode,
    without_privileges,
};
use crate::time::Time;

/// A node's xattrs are journalled with each change to it, so together they have a limit.
const XATTR_BYTES: usize = 128 << 10;
const CAPABILITIES: &[u8] = b"security.capability";

/// Where a node's content is, in a form that can be read without the lock.
pub enum Source {
    Empty,
    Base(Arc<Base>, NodeId),
    File(Arc<File>),
}

impl Source {
    pub fn read(&self, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        match self {
            Self::Empty => Ok(Vec::new()),
            Self::Base(base, node) => base.shell.read(*node, offset, size),
            Self::File(file) => Ok(beneath::read_at(file, offset, size as usize)?),
        }
    }

    pub fn seek(&self, offset: u64, to: Seek) -> FsResult<Option<u64>> {
        match self {
            Self::Empty => Ok(None),
            Self::Base(base, node) => base.shell.seek(*node, offset, to),
            Self::File(file) => Ok(beneath::seek(file, offset, to)?),
        }
    }

    /// Copies the first `size` bytes, keeping holes.
    fn copy(&self, to: &File, size: u64) -> FsResult<()> {
        if size == 0 {
            return Ok(());
        }
        let mut offset = 0;
        while let Some(start) = self.seek(offset, Seek::Data)?.filter(|start| *start < size) {
            let data = self.read(start, (size - start).min(PIECE as u64) as u32)?;
            if data.is_empty() {
                return Err(FsError::Failed("a file ended early while it was being copied up".into()));
            }
            to.write_all_at(&data, start)?;
            offset = start + data.len() as u64;
        }
        to.set_len(size)?;
        // The original may be durable, and a power cut must not trade it for an unwritten copy.
        Ok(to.sync_all()?)
    }
}

impl Pending {
    pub fn source(&mut self, node: &Node) -> FsResult<Source> {
        Ok(match (&node.body, &node.origin) {
            _ if node.kind == Kind::Dir => return Err(FsError::IsDir),
            (Body::Hot(data) | Body::Blob(data, _), _) => Source::File(self.content.file(*data)?),
            (Body::Base, Some(origin)) => Source::Base(self.base.clone(), self.base.require(origin)?.node),
            _ => Source::Empty,
        })
    }

    /// `None` removes the attribute.
    pub fn set_xattr(&mut self, id: NodeId, name: &[u8], value: Option<&[u8]>, mode: XattrMode) -> FsResult<()> {
        let mut node = self.lifted(id)?;
        let old = match value {
            Some(_) if is_acl(name) => return Err(FsError::Unsupported),
            Some(value) => node.xattrs.insert(name.into(), value.into()),
            None => node.xattrs.remove(name),
        };
        let bytes: usize = node.xattrs.iter().map(|(name, value)| name.len() + value.len()).sum();
        match (mode, old) {
            (XattrMode::Create, Some(_)) => Err(FsError::Exists),
            (XattrMode::Replace, None) => Err(FsError::NoAttribute),
            _ if value.is_some() && bytes > XATTR_BYTES => Err(FsError::NoSpace),
            _ => self.put(id, Node { ctime: Time::now(), ..node }, false),
        }
    }
}

impl Overlay {
    /// Lets `change` work on the node's own content file, which holds at least its first `keep`
    /// bytes. `change` returns its result and the new size.
    fn change_content<T>(
        &self,
        id: NodeId,
        keep: u64,
        drop_privileges: bool,
        change: impl FnOnce(&File, u64) -> FsResult<(T, u64)>,
    ) -> FsResult<T> {
        let mut pending = self.pending.lock();
        let (mut node, data) = loop {
            let mut node = pending.lifted(id)?;
            match node.body.data() {
                _ if node.kind != Kind::File => return Err(FsError::Invalid),
                Some(data) if pending.content.users(data) == 1 => break (node, data),
                _ => {}
            }
            let (source, size) = (pending.source(&node)?, node.size.min(keep));
            let (data, dir, base) = (pending.state.new_id(), pending.content.dir.clone(), pending.base.clone());
            // A large copy must not hold up other files.
            let copied = parking_lot::MutexGuard::unlocked(&mut pending, || {
                let file = content::create(&dir, data)?;
                source.copy(&file, size).map(|()| file)
            });
            let adopted = copied.and_then(|file| {
                let before = std::mem::replace(&mut node, pending.lifted(id)?);
                if (&before.body, before.ctime) != (&node.body, node.ctime) || !Arc::ptr_eq(&base, &pending.base) {
                    return Ok(false);
                }
                pending.put(id, Node { body: Body::Hot(data), size, writing: true, ..node }, false)?;
                pending.content.adopt(data, file);
                Ok(true)
            });
            if adopted != Ok(true) {
                let _ = std::fs::remove_file(content::path(&dir, data));
                adopted?;
            }
        };
        let mode = if drop_privileges { without_privileges(node.mode) } else { node.mode };
        let had_capabilities = node.xattrs.remove(CAPABILITIES).is_some();
        let size = node.size;
        if !node.writing || node.body != Body::Hot(data) || mode != node.mode || had_capabilities {
            pending.put(id, Node { body: Body::Hot(data), writing: true, mode, ..node }, keep < size)?;
        }
        pending.hot.insert(id, Instant::now());
        pending.content.owed.unsynced.insert(data);
        let file = pending.content.file(data)?;
        let changed = change(&file, size);
        // A call that fails for lack of space may still have grown the file.
        let size = changed.as_ref().map_or_else(|_| file.metadata().map_or(size, |meta| meta.len()), |(_, size)| *size);
        if let Some(node) = pending.state.tree.nodes.get_mut(&id) {
            let now = Time::now();
            (node.size, node.mtime, node.ctime) = (size, now, now);
        }
        changed.map(|(result, _)| result)
    }

    /// May write less than all.
    pub fn write_some(&self, id: NodeId, asked: u64, data: &[u8], mode: WriteMode) -> FsResult<usize> {
        self.change_content(id, u64::MAX, mode.drop_privileges, |file, size| {
            let offset = if mode.append && self.has_discarded.load(Ordering::Relaxed) { size } else { asked };
            if offset != asked {
                self.invalidations.push(Stale::Node(id));
            }
            let written = file.write_at(data, offset)?;
            Ok((written, size.max(offset + written as u64)))
        })
    }

    pub fn allocate(&self, id: NodeId, offset: u64, length: u64, how: Allocate) -> FsResult<()> {
        self.change_content(id, u64::MAX, false, |file, _| {
            rustix::fs::fallocate(file, how.flags(), offset, length)?;
            Ok(((), file.metadata()?.len()))
        })?;
        // Sharing the content would give back the space that was just promised.
        self.pending.lock().hot.remove(&id);
        Ok(())
    }

    pub fn change_attrs(&self, id: NodeId, set: SetAttrs) -> FsResult<Attrs> {
        if let Some(size @ 1..) = set.size {
            self.change_content(id, size, set.drop_privileges, |file, _| Ok((file.set_len(size)?, size)))?;
        }
        let mut pending = self.pending.lock();
        let (mut node, now) = (pending.lifted(id)?, Time::now());
        if set.size == Some(0) {
            if node.kind != Kind::File {
                return Err(FsError::Invalid);
            }
            (node.body, node.size, node.mtime, node.writing) = (Body::Empty, 0, now, false);
        }
        if node.kind != Kind::Dir && (set.size.is_some() || set.uid.or(set.gid).is_some()) {
            node.xattrs.remove(CAPABILITIES);
        }
        if node.kind != Kind::Dir && set.drop_privileges {
            node.mode = without_privileges(node.mode);
        }
        let time = |set, old| match set {
            Some(SetTime::Now) => now,
            Some(SetTime::At(time)) => time,
            None => old,
        };
        let node = Node {
            mode: set.mode.unwrap_or(node.mode),
            uid: set.uid.unwrap_or(node.uid),
            gid: set.gid.unwrap_or(node.gid),
            atime: time(set.atime, node.atime),
            mtime: time(set.mtime, node.mtime),
            ctime: now,
            writing: node.writing && set.mtime.is_none(),
            ..node
        };
        pending.put(id, node.clone(), set.size.is_some())?;
        Ok(pending.describe(id, &node))
    }
}
