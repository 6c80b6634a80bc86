//! Git's index for a commit, as it would be after a checkout into a workspace.

use crate::git::{EntryKind, ObjectId, Objects, Repository};
use crate::shell::Caller;
use crate::time::Time;
use crate::workspace::base_path::{base_id, join};
use crate::{Error, Result};

/// The signature and version 2. The number of entries follows.
const SIGNATURE: &[u8; 8] = b"DIRC\0\0\0\x02";
/// A longer path is given as this long, and ends at its NUL.
const MAX_PATH_LENGTH: usize = 0xfff;

/// Something in the commit's tree.
pub(super) struct TrackedPath {
    pub path: Vec<u8>,
    pub kind: EntryKind,
    pub id: ObjectId,
}

struct GitIndexWriter {
    bytes: Vec<u8>,
    count: u32,
    owner: Caller,
    prefix: Vec<u8>,
    time: Time,
}

/// Git refuses to check this name out: it would let a commit plant hooks and configuration.
pub(crate) fn is_dot_git(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b".git")
}

/// All but the directories of the tree `root`, in Git's order.
pub(super) fn tracked_paths(objects: &Objects, root: ObjectId) -> Result<Vec<TrackedPath>> {
    let mut found = Vec::new();
    let mut stack = vec![TrackedPath { path: Vec::new(), kind: EntryKind::Tree, id: root }];
    while let Some(tracked) = stack.pop() {
        if tracked.kind != EntryKind::Tree {
            found.push(tracked);
            continue;
        }
        // Backwards, so that they leave the stack in Git's order.
        for child in objects.tree(tracked.id)?.entries.iter().rev().filter(|child| !is_dot_git(&child.name)) {
            stack.push(TrackedPath { path: join(&tracked.path, &child.name), kind: child.kind, id: child.id });
        }
    }
    Ok(found)
}

/// Each entry carries what `stat` will say, so that Git need not read a file to trust it. `prefix` is
/// where the checkout lies in the workspace.
pub(super) fn build(
    repository: &Repository,
    paths: &[TrackedPath],
    prefix: &[u8],
    time: Time,
    size_of: &dyn Fn(&TrackedPath) -> u64,
) -> Result<Vec<u8>> {
    let mut writer = GitIndexWriter::new(prefix, time);
    for tracked in paths {
        match tracked.kind {
            EntryKind::Tree => {}
            EntryKind::Submodule => writer.add(tracked, 0o160000, 0),
            EntryKind::Symlink => writer.add(tracked, 0o120000, size_of(tracked)),
            EntryKind::Executable => writer.add(tracked, 0o100755, size_of(tracked)),
            EntryKind::File => writer.add(tracked, 0o100644, size_of(tracked)),
        }
    }
    writer.finish(repository)
}

impl GitIndexWriter {
    fn new(prefix: &[u8], time: Time) -> Self {
        let bytes = [&SIGNATURE[..], &0_u32.to_be_bytes()].concat();
        Self { bytes, count: 0, owner: Caller::current(), prefix: prefix.into(), time }
    }

    fn add(&mut self, tracked: &TrackedPath, mode: u32, size: u64) {
        let start = self.bytes.len();
        // Git keeps the low 32 bits of each number.
        let secs = self.time.secs as u32;
        let nanos = 0;
        let device = 0;
        let inode = base_id(&join(&self.prefix, &tracked.path)).0 as u32;
        // The ctime comes first, then the mtime.
        for number in [secs, nanos, secs, nanos, device, inode, mode, self.owner.uid, self.owner.gid, size as u32] {
            self.bytes.extend(number.to_be_bytes());
        }
        self.bytes.extend(tracked.id.as_slice());
        let path_length = tracked.path.len().min(MAX_PATH_LENGTH) as u16;
        self.bytes.extend(path_length.to_be_bytes());
        self.bytes.extend(&tracked.path);
        // At least one NUL ends the path.
        let padded_length = (self.bytes.len() - start + 1).next_multiple_of(8);
        self.bytes.resize(start + padded_length, 0);
        self.count += 1;
    }

    fn finish(mut self, repository: &Repository) -> Result<Vec<u8>> {
        self.bytes[SIGNATURE.len()..][..4].copy_from_slice(&self.count.to_be_bytes());
        let mut hasher = gix::hash::hasher(repository.hash());
        hasher.update(&self.bytes);
        let checksum = hasher.try_finalize().map_err(|error| Error::new(error.to_string()))?;
        self.bytes.extend(checksum.as_slice());
        Ok(self.bytes)
    }
}
