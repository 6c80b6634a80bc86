//! Paths in the base, and the node ids that follow from them.
//!
//! Such a path is relative to the root, and empty for the root itself.

use crate::shell::{NodeId, digest};

/// Ids from here up belong to nodes of the base.
pub(crate) const BASE_IDS: u64 = 1 << 62;

/// A base node's id depends only on its path there, so it outlasts copy-up, renames and remounts.
pub(crate) fn base_id(origin: &[u8]) -> NodeId {
    if origin.is_empty() { NodeId::ROOT } else { NodeId(digest(&[origin]) >> 2 | BASE_IDS) }
}

pub(crate) fn join(dir: &[u8], name: &[u8]) -> Vec<u8> {
    if dir.is_empty() { name.into() } else { [dir, b"/", name].concat() }
}

/// The root is its own parent.
pub(crate) fn parent_of(path: &[u8]) -> &[u8] {
    let last_slash = path.iter().rposition(|&byte| byte == b'/');
    &path[..last_slash.unwrap_or(0)]
}

/// It is empty for the root.
pub(crate) fn name_of(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}
