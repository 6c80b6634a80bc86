//! The one comparison of two trees. A moment, a workspace and its base each only say how a file is read.

use super::patch::{FilePatch, MAX_DIFFED, Side};
use crate::Result;
use crate::beneath::PIECE;
use crate::opcode::RelPath;
use crate::shell::Kind;

/// A tree that can be compared.
pub(super) trait Comparable {
    /// `None` for what a patch cannot express: a directory, a special file, or nothing at all.
    fn file(&self, path: &RelPath) -> Result<Option<ComparedFile<'_>>>;
}

/// The bytes of a file, or the target of a symlink.
pub(super) trait Readable {
    /// Shorter than `length` only at the end.
    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>>;

    /// Where data may next be, at or after `offset`. It lets a comparison skip holes.
    fn next_data(&self, offset: u64) -> u64 {
        offset
    }
}

impl Readable for Vec<u8> {
    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        Ok(crate::shell::slice(self, offset, length as u32))
    }
}

pub(super) struct ComparedFile<'a> {
    pub kind: Kind,
    pub mode: u32,
    pub size: u64,
    pub content: Box<dyn Readable + 'a>,
}

impl ComparedFile<'_> {
    /// As Git has it: of the permissions, only the owner's execute bit counts.
    fn git_mode(&self) -> u32 {
        match self.kind {
            Kind::Symlink => 0o120000,
            _ if self.mode & 0o100 == 0 => 0o100644,
            _ => 0o100755,
        }
    }

    fn side(&self) -> Result<Side> {
        let content = if self.size > MAX_DIFFED { None } else { Some(self.content.read(0, self.size as usize)?) };
        Ok(Side { mode: self.git_mode(), size: self.size, content })
    }

    fn is_same_as(&self, other: &Self) -> Result<bool> {
        if self.git_mode() != other.git_mode() || self.size != other.size {
            return Ok(false);
        }
        let mut offset = 0;
        while offset < self.size {
            offset = self.content.next_data(offset).min(other.content.next_data(offset));
            if self.content.read(offset, PIECE)? != other.content.read(offset, PIECE)? {
                return Ok(false);
            }
            offset = offset.saturating_add(PIECE as u64);
        }
        Ok(true)
    }
}

/// Visits a patch for each of `paths` that differs between `old` and `new`.
pub(super) fn trees(
    old: &dyn Comparable,
    new: &dyn Comparable,
    paths: &[RelPath],
    visit: &mut dyn FnMut(FilePatch) -> Result<()>,
) -> Result<()> {
    for path in paths {
        let pairs = match (old.file(path)?, new.file(path)?) {
            // A patch cannot turn a file into a symlink, only replace one by the other.
            (Some(old), Some(new)) if old.kind != new.kind => vec![(Some(old), None), (None, Some(new))],
            pair => vec![pair],
        };
        for (old, new) in pairs {
            if let Some(patch) = files(path, old.as_ref(), new.as_ref())? {
                visit(patch)?;
            }
        }
    }
    Ok(())
}

/// `None` if they are the same.
pub(super) fn files<'a>(
    path: &RelPath,
    old: Option<&ComparedFile<'a>>,
    new: Option<&ComparedFile<'a>>,
) -> Result<Option<FilePatch>> {
    let is_same = match (old, new) {
        (Some(old), Some(new)) => old.is_same_as(new)?,
        (None, None) => true,
        _ => false,
    };
    if is_same {
        return Ok(None);
    }
    let old = old.map(ComparedFile::side).transpose()?;
    let new = new.map(ComparedFile::side).transpose()?;
    Ok(Some(FilePatch::new(path, old.as_ref(), new.as_ref())))
}
