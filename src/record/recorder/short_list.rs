//! What the watch cannot vouch for, and a checkpoint therefore looks at whether or not it is dirty.

use std::collections::BTreeSet;

use crate::opcode::RelPath;

/// Files are given by their inode numbers, which stay the same when they are moved.
#[derive(Default)]
pub(crate) struct ShortList {
    /// A write through another of their names may be reported to no directory that is watched.
    pub linked: BTreeSet<u64>,
    /// Their content can change while their stamps do not.
    pub mapped: BTreeSet<u64>,
    /// They were mapped at some time since they were last compared.
    pub doubted: BTreeSet<u64>,
    /// They changed each time that they were read, so history has an older version, or none.
    pub restless: BTreeSet<RelPath>,
}
