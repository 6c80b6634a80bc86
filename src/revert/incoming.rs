//! Changes that come from outside history, as a workspace's do.

use super::compound::{Edit, Wanted};
use super::difference::Action;
use super::edits;
use crate::history::History;
use crate::opcode::RelPath;
use crate::shell::Kind;
use crate::{Error, ErrorKind, Result};

/// A change to one path.
#[derive(Debug)]
pub(crate) struct Incoming {
    pub path: RelPath,
    pub action: Action,
    pub is_dir: bool,
    pub body: IncomingBody,
}

#[derive(Debug)]
pub(crate) enum IncomingBody {
    Nothing,
    /// What is there stays, with this mode.
    Mode(u32),
    Dir {
        mode: u32,
    },
    File {
        mode: u32,
        bytes: Vec<u8>,
    },
    Symlink(Vec<u8>),
}

impl Incoming {
    pub(super) fn into_edit(self, history: &History) -> Result<Edit> {
        let wanted = match self.body {
            IncomingBody::Nothing => Wanted::Absent,
            IncomingBody::File { mode, bytes } => Wanted::Bytes { bytes, mode },
            IncomingBody::Mode(mode) => {
                let unrecorded = || Error::of(ErrorKind::Conflict, format!("{} is not recorded", self.path));
                let mut version = history.index.entry_at(&self.path, history.seq)?.ok_or_else(unrecorded)?;
                version.state.mode = mode;
                Wanted::Version(version)
            }
            IncomingBody::Dir { mode } => {
                let mut version = edits::new(Kind::Dir);
                version.state.mode = mode;
                Wanted::Version(version)
            }
            IncomingBody::Symlink(target) => {
                let mut version = edits::new(Kind::Symlink);
                version.state.mode = 0o777;
                version.state.size = target.len() as u64;
                version.state.target = target;
                Wanted::Version(version)
            }
        };
        Ok(Edit { path: self.path, wanted })
    }
}
