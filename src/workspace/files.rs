//! Operations on one node: its content, attributes and xattrs.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::content;
use super::journal::SpaceEffect;
use super::overlay::Overlay;
use super::tree::{Body, DataId, OverlayNode};
use super::view::{MergedView, is_acl};
use crate::shell::{
    Allocate, Attrs, Caller, FsError, FsResult, Kind, NodeId, SetAttrs, SetTime, Stale, WriteMode, XattrMode,
};
use crate::time::Time;

/// A node's xattrs are journalled with each change to it, so together they have a limit.
const XATTR_BYTES: usize = 128 << 10;
const CAPABILITIES: &[u8] = b"security.capability";
/// As a number of bytes to keep.
const WHOLE_FILE: u64 = u64::MAX;

/// A file whose content no other node shares, so that it can be changed in place.
struct SoleOwner {
    node: OverlayNode,
    data: DataId,
}

#[derive(PartialEq)]
enum CopyUp {
    Adopted,
    /// The node or the base changed while the copy was being made.
    Overtaken,
}

/// What a change of content gives its caller, and the size at which it left the file.
struct ContentChanged<T> {
    answer: T,
    size: u64,
}

impl MergedView {
    pub(crate) fn set_xattr(&mut self, id: NodeId, name: &[u8], value: &[u8], mode: XattrMode) -> FsResult<()> {
        let mut node = self.lifted(id)?;
        if is_acl(name) {
            return Err(FsError::Unsupported);
        }
        let existed = node.xattrs.insert(name.into(), value.into()).is_some();
        if mode == XattrMode::Create && existed {
            return Err(FsError::Exists);
        }
        if mode == XattrMode::Replace && !existed {
            return Err(FsError::NoAttribute);
        }
        let bytes: usize = node.xattrs.iter().map(|(name, value)| name.len() + value.len()).sum();
        if bytes > XATTR_BYTES {
            return Err(FsError::NoSpace);
        }
        node.ctime = Time::now();
        self.put(id, node, SpaceEffect::MayTake)
    }

    pub(crate) fn remove_xattr(&mut self, id: NodeId, name: &[u8]) -> FsResult<()> {
        let mut node = self.lifted(id)?;
        if node.xattrs.remove(name).is_none() {
            return Err(FsError::NoAttribute);
        }
        node.ctime = Time::now();
        self.put(id, node, SpaceEffect::MayTake)
    }
}

impl MergedView {
    /// Whether the node shows what another directory has now, or is a directory that was made in such a one.
    fn is_live(&self, mut id: NodeId) -> FsResult<bool> {
        loop {
            let node = self.node(id)?;
            match &node.origin {
                Some(origin) => return Ok(node.body == Body::Base && self.base.is_live(origin)),
                None if node.kind == Kind::Dir && node.nlink > 0 => id = node.parent,
                None => return Ok(false),
            }
        }
    }
}

impl Overlay {
    /// Call it before the node gets a name in `dir`. What leaves the unrecorded paths becomes the workspace's own
    /// work, and must outlast the original. A file is copied. For the rest, `mv` does that when it is told EXDEV.
    pub(super) fn make_own(&self, id: NodeId, dir: NodeId) -> FsResult<()> {
        let mut view = self.view.lock();
        if !view.is_live(id)? || view.is_live(dir)? {
            return Ok(());
        }
        if view.node(id)?.kind != Kind::File {
            return Err(Errno::XDEV.into());
        }
        self.make_sole_owner(&mut view, id, WHOLE_FILE)?;
        view.hot.insert(id, Instant::now());
        Ok(())
    }

    /// May write less than all.
    pub(crate) fn write_some(
        &self,
        caller: Caller,
        id: NodeId,
        asked_offset: u64,
        data: &[u8],
        mode: WriteMode,
    ) -> FsResult<usize> {
        if mode.drop_privileges {
            self.drop_privileges(caller, id)?;
        }
        self.change_content(id, WHOLE_FILE, |file, size| {
            let end_is_in_doubt = mode.append && self.has_discarded.load(Ordering::Relaxed);
            let offset = if end_is_in_doubt { size } else { asked_offset };
            if offset != asked_offset {
                self.invalidations.push(Stale::Node(id));
            }
            let written = file.write_at(data, offset)?;
            Ok(ContentChanged { answer: written, size: size.max(offset + written as u64) })
        })
    }

    pub(crate) fn allocate(&self, caller: Caller, id: NodeId, offset: u64, length: u64, how: Allocate) -> FsResult<()> {
        let node = self.view.lock().node(id)?;
        if caller.is_stranger_to_set_ids(node.mode, node.uid) {
            self.drop_privileges(caller, id)?;
        }
        self.change_content(id, WHOLE_FILE, |file, _| {
            rustix::fs::fallocate(file, how.flags(), offset, length)?;
            Ok(ContentChanged { answer: (), size: file.metadata()?.len() })
        })?;
        // Sharing the content would give back the space that was just promised.
        self.view.lock().hot.remove(&id);
        Ok(())
    }

    pub(crate) fn change_attrs(&self, caller: Caller, id: NodeId, set: SetAttrs) -> FsResult<Attrs> {
        // An empty file needs no content file, so a size of 0 is only a change to the node.
        if let Some(size @ 1..) = set.size {
            if set.drop_privileges {
                self.drop_privileges(caller, id)?;
            }
            self.change_content(id, size, |file, _| {
                file.set_len(size)?;
                Ok(ContentChanged { answer: (), size })
            })?;
        }
        let mut view = self.view.lock();
        let mut node = view.lifted(id)?;
        // This is how a discard tells file watchers of a file, which must not count as work.
        if !view.state.tree.nodes.contains_key(&id) && sets_only_mtime(set, node.mtime) {
            return Ok(view.describe(id, &node));
        }
        if set.is_empty() && caller.is_stranger_to_set_ids(node.mode, node.uid) {
            return Ok(view.describe(id, &node));
        }
        apply_attrs(caller, &mut node, set)?;
        let space = if set.size.is_some() { SpaceEffect::Frees } else { SpaceEffect::MayTake };
        view.put(id, node.clone(), space)?;
        Ok(view.describe(id, &node))
    }

    /// It comes before the change of content, so that no new bytes can run with the old privileges.
    fn drop_privileges(&self, caller: Caller, id: NodeId) -> FsResult<()> {
        let mut view = self.view.lock();
        let node = view.node(id)?;
        let mode = caller.without_privileges(node.mode, node.gid);
        if mode == node.mode {
            return Ok(());
        }
        let node = view.lift(id, node)?;
        view.put(id, OverlayNode { mode, ..node }, SpaceEffect::MayTake)?;
        drop(view);
        self.invalidations.drop_attributes_now(id);
        Ok(())
    }

    /// Lets `change` work on the node's own content file, which holds at least its first `keep`
    /// bytes. `change` is also given the file's size.
    fn change_content<T>(
        &self,
        id: NodeId,
        keep: u64,
        change: impl FnOnce(&File, u64) -> FsResult<ContentChanged<T>>,
    ) -> FsResult<T> {
        let mut view = self.view.lock();
        view.check_writable()?;
        let SoleOwner { mut node, data } = self.make_sole_owner(&mut view, id, keep)?;
        let old_size = node.size;
        let had_capabilities = node.xattrs.remove(CAPABILITIES).is_some();
        let is_being_written = node.writing && node.body == Body::Hot(data);
        if !is_being_written || had_capabilities {
            let space = if keep < old_size { SpaceEffect::Frees } else { SpaceEffect::MayTake };
            view.put(id, OverlayNode { body: Body::Hot(data), writing: true, ..node }, space)?;
        }
        view.hot.insert(id, Instant::now());
        view.content.owed.unsynced.insert(data);

        let file = view.content.file(data)?;
        let outcome = change(&file, old_size);
        let new_size = match &outcome {
            Ok(changed) => changed.size,
            // A call that fails for lack of space may still have grown the file.
            Err(_) => file.metadata().map_or(old_size, |meta| meta.len()),
        };
        if let Some(node) = view.state.tree.nodes.get_mut(&id) {
            let now = Time::now();
            node.size = new_size;
            node.mtime = now;
            node.ctime = now;
        }
        Ok(outcome?.answer)
    }

    fn make_sole_owner(&self, view: &mut MutexGuard<'_, MergedView>, id: NodeId, keep: u64) -> FsResult<SoleOwner> {
        loop {
            let node = view.lifted(id)?;
            if node.kind != Kind::File {
                return Err(FsError::Invalid);
            }
            if let Some(data) = node.body.data()
                && view.content.users(data) == 1
            {
                return Ok(SoleOwner { node, data });
            }
            self.copy_up(view, id, &node, keep)?;
        }
    }

    /// Copies the node's first `keep` bytes to a new content file, and gives it that file unless
    /// something else changed it meanwhile.
    fn copy_up(
        &self,
        view: &mut MutexGuard<'_, MergedView>,
        id: NodeId,
        before: &OverlayNode,
        keep: u64,
    ) -> FsResult<()> {
        let source = view.source(before)?;
        let data = view.state.new_data_id();
        let dir = view.content.dir.clone();
        let base = view.base.clone();
        let mut copy_and_adopt = || -> FsResult<CopyUp> {
            // A large copy must not hold up other files.
            let (file, size) = MutexGuard::unlocked(view, || -> FsResult<(File, u64)> {
                let size = source.size(before.size)?.min(keep);
                let file = content::create(&dir, data)?;
                source.copy(&self.disk, &file, size)?;
                Ok((file, size))
            })?;
            let node = view.lifted(id)?;
            if node.body != before.body || node.ctime != before.ctime || !Arc::ptr_eq(&base, &view.base) {
                return Ok(CopyUp::Overtaken);
            }
            view.put(id, OverlayNode { body: Body::Hot(data), size, writing: true, ..node }, SpaceEffect::MayTake)?;
            view.content.adopt(data, file);
            Ok(CopyUp::Adopted)
        };
        let outcome = copy_and_adopt();
        if outcome != Ok(CopyUp::Adopted) {
            let _ = std::fs::remove_file(content::path(&dir, data));
        }
        outcome?;
        Ok(())
    }
}

fn sets_only_mtime(set: SetAttrs, mtime: Time) -> bool {
    let sets_nothing_else = set.mode.or(set.uid).or(set.gid).is_none() && set.size.is_none() && set.atime.is_none();
    sets_nothing_else && set.mtime == Some(SetTime::At(mtime))
}

/// Makes all of `set` true of the node, except a size other than 0.
fn apply_attrs(caller: Caller, node: &mut OverlayNode, set: SetAttrs) -> FsResult<()> {
    let now = Time::now();
    if set.size == Some(0) {
        if node.kind != Kind::File {
            return Err(FsError::Invalid);
        }
        node.body = Body::Empty;
        node.size = 0;
        node.mtime = now;
        node.writing = false;
    }
    if node.kind != Kind::Dir {
        if set.size.is_some() || set.uid.is_some() || set.gid.is_some() {
            node.xattrs.remove(CAPABILITIES);
        }
        if set.drop_privileges {
            node.mode = caller.without_privileges(node.mode, node.gid);
        }
    }
    node.mode = set.mode.unwrap_or(node.mode);
    node.uid = set.uid.unwrap_or(node.uid);
    node.gid = set.gid.unwrap_or(node.gid);
    let resolve = |time| match time {
        SetTime::Now => now,
        SetTime::At(time) => time,
    };
    if let Some(atime) = set.atime {
        node.atime = resolve(atime);
    }
    if let Some(mtime) = set.mtime {
        node.mtime = resolve(mtime);
        // After a crash, the content file's mtime must not replace this one.
        node.writing = false;
    }
    node.ctime = now;
    Ok(())
}
