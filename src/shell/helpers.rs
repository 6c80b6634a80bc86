//! What several shells need in order to number nodes, list directories and serve reads.

use super::{Attrs, DirEntry, DirSink, NodeId};

/// A number that depends only on `parts`, in every process and version.
pub fn digest(parts: &[&[u8]]) -> u64 {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    let mut first = [0; 8];
    hasher.finalize_xof().fill(&mut first);
    u64::from_le_bytes(first)
}

/// The part of `data` that a read asks for.
pub fn slice(data: &[u8], offset: u64, size: u32) -> Vec<u8> {
    let rest = usize::try_from(offset).ok().and_then(|offset| data.get(offset..)).unwrap_or_default();
    rest[..rest.len().min(size as usize)].to_vec()
}

/// Starts a listing whose offsets are positions: `.` is 1, `..` is 2 and child `i` is `i + 3`.
/// Returns the index of the first child to list, or `None` when the sink is full.
pub fn list_dots(dir: Attrs, parent: NodeId, offset: u64, sink: &mut DirSink<'_>) -> Option<usize> {
    let dots: [(&[u8], NodeId, u64); 2] = [(b".", dir.node, 1), (b"..", parent, 2)];
    for (name, node, next) in dots {
        if offset < next && !sink(DirEntry { name, attrs: Attrs { node, ..dir }, next }) {
            return None;
        }
    }
    usize::try_from(offset.saturating_sub(2)).ok()
}

/// The names of a directory that may change while it is listed. Their offsets are hashes, so that
/// removing entries on the way, as `rm -r` does, skips nothing.
#[derive(PartialEq)]
pub struct Listing(Vec<(u64, Vec<u8>)>);

impl Listing {
    /// The names still to come at `offset`, each with the offset that follows it.
    pub fn rest(&self, offset: u64) -> &[(u64, Vec<u8>)] {
        &self.0[self.0.partition_point(|(next, _)| *next <= offset)..]
    }
}

impl FromIterator<Vec<u8>> for Listing {
    fn from_iter<I: IntoIterator<Item = Vec<u8>>>(names: I) -> Self {
        let mut names: Vec<_> = names.into_iter().map(|name| ((digest(&[&name]) >> 2) + 3, name)).collect();
        names.sort_unstable();
        names.dedup();
        Self(names)
    }
}
