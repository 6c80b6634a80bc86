//! Parses a tree object.

use serde::{Deserialize, Serialize};

use super::ObjectId;

/// The kernel refuses a whole listing that has a longer name.
const LONGEST_NAME: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum EntryKind {
    File,
    Executable,
    Symlink,
    Tree,
    Submodule,
}

impl EntryKind {
    fn from_mode(mode: u32) -> Self {
        let file_type = mode & 0o170000;
        let is_executable = mode & 0o100 != 0;
        match file_type {
            0o040000 => Self::Tree,
            0o120000 => Self::Symlink,
            0o100000 if is_executable => Self::Executable,
            0o100000 => Self::File,
            _ => Self::Submodule,
        }
    }

    /// A submodule is shown as an empty directory.
    pub(super) fn is_dir(self) -> bool {
        matches!(self, Self::Tree | Self::Submodule)
    }
}

pub(crate) struct GitTreeEntry {
    pub name: Box<[u8]>,
    pub kind: EntryKind,
    pub id: ObjectId,
}

impl GitTreeEntry {
    /// Takes one entry off the front of `data`: an octal mode, a space, a name, a zero byte and an id.
    fn take_from(data: &mut &[u8], id_length: usize) -> Option<Self> {
        let (head, rest) = split_once(data, 0)?;
        let (mode, name) = split_once(head, b' ')?;
        let (id, rest) = rest.split_at_checked(id_length)?;
        if !is_valid_name(name) {
            return None;
        }
        let mode = u32::from_str_radix(str::from_utf8(mode).ok()?, 8).ok()?;
        let id = gix::oid::try_from_bytes(id).ok()?.to_owned();
        *data = rest;
        Some(Self { name: name.into(), kind: EntryKind::from_mode(mode), id })
    }
}

/// What comes before the first `separator`, and what comes after it.
fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && name.len() <= LONGEST_NAME
}

#[derive(Default)]
pub(crate) struct GitTree {
    /// In Git's order.
    pub entries: Vec<GitTreeEntry>,
    /// Indices of the entries, sorted by name. Git sorts a directory as if a slash followed its
    /// name, which does not suit a search.
    by_name: Vec<usize>,
}

impl GitTree {
    /// `None` if it is malformed, or has names that no directory could have.
    pub(super) fn parse(mut data: &[u8], id_length: usize) -> Option<Self> {
        let mut entries = Vec::new();
        while !data.is_empty() {
            entries.push(GitTreeEntry::take_from(&mut data, id_length)?);
        }
        let mut by_name: Vec<usize> = (0..entries.len()).collect();
        by_name.sort_by_key(|&index| &entries[index].name);
        let repeats_a_name = by_name.windows(2).any(|pair| entries[pair[0]].name == entries[pair[1]].name);
        if repeats_a_name {
            return None;
        }
        Some(Self { entries, by_name })
    }

    pub(crate) fn find(&self, name: &[u8]) -> Option<&GitTreeEntry> {
        let place = self.by_name.binary_search_by(|&index| (*self.entries[index].name).cmp(name)).ok()?;
        Some(&self.entries[self.by_name[place]])
    }
}
