//! The offsets of a directory listing, for shells that have no disk to take them from.

use super::helpers::digest;
use super::types::{Attrs, DirEntry, DirSink, NodeId};

const AFTER_DOT: u64 = 1;
const AFTER_DOT_DOT: u64 = 2;
/// The lowest offset that can follow a child.
pub(crate) const AFTER_FIRST_CHILD: u64 = 3;

/// Starts a listing whose offsets are positions: `.` is 1, `..` is 2 and child `i` is `i + 3`.
/// Returns the index of the first child to list, or `None` when the sink is full.
pub(crate) fn list_dots(dir: Attrs, parent: NodeId, offset: u64, sink: &mut DirSink<'_>) -> Option<usize> {
    let dot = DirEntry { name: b".", attrs: dir, next: AFTER_DOT };
    let dot_dot = DirEntry { name: b"..", attrs: Attrs { node: parent, ..dir }, next: AFTER_DOT_DOT };
    for entry in [dot, dot_dot] {
        if offset >= entry.next {
            continue;
        }
        let taken = sink(entry);
        if !taken {
            return None;
        }
    }
    usize::try_from(offset.saturating_sub(AFTER_DOT_DOT)).ok()
}

/// The names of a directory that may change while it is listed. Their offsets are hashes, so that
/// removing entries on the way, as `rm -r` does, skips nothing.
#[derive(PartialEq)]
pub(crate) struct Listing(Vec<(u64, Vec<u8>)>);

impl Listing {
    /// The names still to come at `offset`, each with the offset that follows it.
    pub(crate) fn rest(&self, offset: u64) -> &[(u64, Vec<u8>)] {
        let listed = self.0.partition_point(|(next, _)| *next <= offset);
        &self.0[listed..]
    }
}

impl FromIterator<Vec<u8>> for Listing {
    fn from_iter<I: IntoIterator<Item = Vec<u8>>>(names: I) -> Self {
        let mut entries: Vec<_> = names.into_iter().map(|name| (offset_after(&name), name)).collect();
        entries.sort_unstable();
        entries.dedup();
        Self(entries)
    }
}

/// Past the dots, and small enough for the kernel, to which offsets are signed.
fn offset_after(name: &[u8]) -> u64 {
    (digest(&[name]) >> 2) + AFTER_FIRST_CHILD
}
