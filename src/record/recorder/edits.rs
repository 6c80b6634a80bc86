//! Which opcodes an edit of one node amounts to.

use crate::beneath::{Stat, Xattrs};
use crate::opcode::{Content, Operation, RelPath};
use crate::passthrough::Edit;

const CAPABILITIES: &[u8] = b"security.capability";

fn is_acl(xattr_name: &[u8]) -> bool {
    xattr_name.starts_with(b"system.")
}

/// An edit that has been made, with its node before and after.
pub(crate) struct FinishedEdit<'a> {
    pub path: &'a RelPath,
    pub edit: Edit<'a>,
    pub before: &'a Stat,
    pub after: &'a Stat,
}

impl FinishedEdit<'_> {
    /// The edit's own opcode, if it has one, and then those of its side effects.
    pub(crate) fn opcodes(&self) -> Vec<Operation> {
        let mut ops = Vec::new();
        if let Some(op) = self.own_opcode() {
            ops.push(op);
        }
        if matches!(self.edit, Edit::Allocate { .. }) && self.after.size != self.before.size {
            ops.push(Operation::FileTruncate { path: self.path.clone(), new_size: self.after.size });
        }
        if !matches!(self.edit, Edit::Mode) && self.after.mode != self.before.mode {
            ops.push(Operation::SetPermissions { path: self.path.clone(), mode: self.after.mode });
        }
        ops
    }

    /// The content of the first opcode.
    pub(crate) fn content(&self) -> &[u8] {
        match self.edit {
            Edit::Write { data, .. } => data,
            _ => &[],
        }
    }

    /// The disk may keep an ACL in another form, or as the mode alone, so it has to be read back.
    pub(crate) fn sets_acl(&self) -> bool {
        matches!(self.edit, Edit::SetXattr { name, .. } if is_acl(name))
    }

    /// The disk keeps an ACL in step with the mode, and drops capabilities by itself.
    pub(crate) fn may_have_changed(&self, xattrs: &Xattrs) -> bool {
        xattrs.keys().any(|name| name == CAPABILITIES || (is_acl(name) && self.content().is_empty()))
    }

    fn own_opcode(&self) -> Option<Operation> {
        if self.sets_acl() {
            return None;
        }
        let path = self.path.clone();
        let stat = self.after;
        let op = match self.edit {
            Edit::Allocate { zeroed: None } | Edit::Owner { uid: None, gid: None } => return None,
            Edit::Write { offset, data } => {
                Operation::FileWrite { path, offset, data: Content::Staged { size: data.len() as u64 } }
            }
            Edit::Truncate => Operation::FileTruncate { path, new_size: stat.size },
            Edit::Allocate { zeroed: Some((offset, length)) } => Operation::FileZero { path, offset, length },
            Edit::Mode => Operation::SetPermissions { path, mode: stat.mode },
            Edit::Owner { uid, gid } => Operation::SetOwnership { path, uid, gid },
            Edit::Times { atime, mtime } => Operation::SetTimestamps {
                path,
                atime: atime.then_some(stat.atime),
                mtime: mtime.then_some(stat.mtime),
            },
            Edit::SetXattr { name, value } => Operation::SetXattr { path, name: name.into(), value: value.into() },
            Edit::RemoveXattr { name } => Operation::RemoveXattr { path, name: name.into() },
        };
        Some(op)
    }
}
