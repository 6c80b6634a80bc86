//! The opcodes: each a change to a tree. Add variants at the end, and change none.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::path::RelPath;
use crate::shell::Kind;
use crate::time::Time;

/// A BLAKE3 hash.
pub(crate) type Hash = [u8; 32];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    Inline(#[serde(with = "serde_bytes")] Vec<u8>),
    /// The hash of a list of chunks in the content store.
    Blob {
        hash: Hash,
        size: u64,
    },
    /// Bytes that travel beside the record. This never reaches the settled journal.
    Staged {
        size: u64,
    },
}

impl Content {
    pub fn size(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Blob { size, .. } | Self::Staged { size } => *size,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    FileCreate {
        path: RelPath,
        mode: u32,
        content: Content,
    },
    FileWrite {
        path: RelPath,
        offset: u64,
        data: Content,
    },
    FileTruncate {
        path: RelPath,
        new_size: u64,
    },
    /// The range reads as zeros from now on. The size stays.
    FileZero {
        path: RelPath,
        offset: u64,
        length: u64,
    },
    FileDelete {
        path: RelPath,
    },
    /// Renames a file or a symlink, replacing the target.
    FileRename {
        old_path: RelPath,
        new_path: RelPath,
    },
    DirCreate {
        path: RelPath,
        mode: u32,
    },
    DirDelete {
        path: RelPath,
    },
    DirRename {
        old_path: RelPath,
        new_path: RelPath,
    },
    SetPermissions {
        path: RelPath,
        mode: u32,
    },
    SetTimestamps {
        path: RelPath,
        atime: Option<Time>,
        mtime: Option<Time>,
    },
    SetOwnership {
        path: RelPath,
        uid: Option<u32>,
        gid: Option<u32>,
    },
    SymlinkCreate {
        path: RelPath,
        target: Vec<u8>,
    },
    SymlinkDelete {
        path: RelPath,
    },
    HardLinkCreate {
        existing_path: RelPath,
        new_path: RelPath,
    },
    SetXattr {
        path: RelPath,
        name: Vec<u8>,
        value: Vec<u8>,
    },
    RemoveXattr {
        path: RelPath,
        name: Vec<u8>,
    },
    /// Steps that take effect together. None is a batch, and at most one has content.
    Batch(#[serde(deserialize_with = "flat_steps")] Vec<Operation>),
    /// Stands for changes that pruning took. The file's content is unknown until a `FileResume`.
    /// Only in a store of format 2.
    FileThinned {
        path: RelPath,
    },
    /// Ends a `FileThinned`. The content that was last known is cut to `kept` bytes, `data` is laid
    /// over `ranges` in their order, and the size is set.
    FileResume {
        path: RelPath,
        kept: u64,
        size: u64,
        ranges: Vec<Range<u64>>,
        data: Content,
    },
}

/// Refuses nesting while parsing, because a parser that follows it can run out of stack.
fn flat_steps<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<Operation>, D::Error> {
    thread_local!(static IN_BATCH: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    if IN_BATCH.replace(true) {
        return Err(serde::de::Error::custom("a batch inside a batch"));
    }
    let steps = Vec::deserialize(from);
    IN_BATCH.set(false);
    steps
}

impl Operation {
    /// Replaces all that a file holds.
    pub fn rewrite(path: &RelPath, data: Content) -> Self {
        let truncate = Self::FileTruncate { path: path.clone(), new_size: 0 };
        Self::Batch(vec![truncate, Self::FileWrite { path: path.clone(), offset: 0, data }])
    }

    pub fn delete(path: RelPath, kind: Kind) -> Self {
        match kind {
            Kind::Dir => Self::DirDelete { path },
            Kind::Symlink => Self::SymlinkDelete { path },
            _ => Self::FileDelete { path },
        }
    }

    pub fn rename(old_path: RelPath, new_path: RelPath, kind: Kind) -> Self {
        match kind {
            Kind::Dir => Self::DirRename { old_path, new_path },
            _ => Self::FileRename { old_path, new_path },
        }
    }

    /// The steps of a batch, or else the operation itself.
    pub fn steps(&self) -> &[Self] {
        match self {
            Self::Batch(steps) => steps,
            single => std::slice::from_ref(single),
        }
    }

    /// The path acted on; for a rename or link the new one, and for a batch that of its last step.
    pub fn path(&self) -> &RelPath {
        match self {
            Self::FileCreate { path, .. }
            | Self::FileWrite { path, .. }
            | Self::FileTruncate { path, .. }
            | Self::FileZero { path, .. }
            | Self::FileThinned { path }
            | Self::FileResume { path, .. }
            | Self::FileDelete { path }
            | Self::DirCreate { path, .. }
            | Self::DirDelete { path }
            | Self::SetPermissions { path, .. }
            | Self::SetTimestamps { path, .. }
            | Self::SetOwnership { path, .. }
            | Self::SymlinkCreate { path, .. }
            | Self::SymlinkDelete { path }
            | Self::SetXattr { path, .. }
            | Self::RemoveXattr { path, .. }
            | Self::FileRename { new_path: path, .. }
            | Self::DirRename { new_path: path, .. }
            | Self::HardLinkCreate { new_path: path, .. } => path,
            Self::Batch(steps) => steps.last().map_or(const { &RelPath::ROOT }, Self::path),
        }
    }

    /// Where a rename moves from.
    pub fn renamed_from(&self) -> Option<&RelPath> {
        match self {
            Self::FileRename { old_path, .. } | Self::DirRename { old_path, .. } => Some(old_path),
            _ => None,
        }
    }

    pub fn content(&self) -> Option<&Content> {
        match self {
            Self::FileCreate { content, .. }
            | Self::FileWrite { data: content, .. }
            | Self::FileResume { data: content, .. } => Some(content),
            Self::Batch(steps) => steps.iter().find_map(Self::content),
            _ => None,
        }
    }

    pub fn content_mut(&mut self) -> Option<&mut Content> {
        match self {
            Self::FileCreate { content, .. }
            | Self::FileWrite { data: content, .. }
            | Self::FileResume { data: content, .. } => Some(content),
            Self::Batch(steps) => steps.iter_mut().find_map(Self::content_mut),
            _ => None,
        }
    }
}
