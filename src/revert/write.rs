//! Gives a node its content and metadata.

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::calls::{Call, Calls};
use super::target::WantedBody;
use crate::Result;
use crate::beneath::{self, PIECE, Root};
use crate::history::History;
use crate::opcode::RelPath;
use crate::shell::Kind;
use crate::store::index::NodeState;

/// A file of up to this size is rewritten by one call, which no other program's write comes between.
const REWRITTEN_AT_ONCE: u64 = 64 << 20;

pub(super) struct Writer<'a> {
    pub history: &'a History,
    pub root: &'a Root,
    pub calls: &'a dyn Calls,
}

impl Writer<'_> {
    /// Whether [`Self::create`] takes a single call.
    pub(super) fn is_made_at_once(body: &WantedBody) -> bool {
        body.size() <= PIECE as u64
    }

    /// A directory stays open to its owner until it has been filled.
    pub(super) fn create(&self, path: &RelPath, body: &WantedBody) -> Result<()> {
        let state = &body.version.state;
        let mode = state.mode & 0o777 | 0o600;
        match state.kind {
            Kind::Dir => self.calls.make(path, Call::MakeDir { mode: mode | 0o700 }),
            Kind::File if Self::is_made_at_once(body) && !self.has_holes(body)? => {
                let bytes = body.content(self.history, u64::MAX)?.unwrap_or_default();
                self.calls.make(path, Call::MakeFile { mode, bytes: &bytes })
            }
            Kind::File => {
                self.calls.make(path, Call::MakeFile { mode, bytes: &[] })?;
                self.fill(path, body)
            }
            _ => self.calls.make(path, Call::MakeSymlink { target: &state.target }),
        }
    }

    fn has_holes(&self, body: &WantedBody) -> Result<bool> {
        if body.bytes.is_some() || body.size() <= 4096 {
            return Ok(false);
        }
        let extents = self.history.version(&body.version)?.extents;
        Ok(extents.within(0, body.size()).map(|(_, extent)| extent.length).sum::<u64>() < body.size())
    }

    /// Keeps the node, for its other names and for whoever has it open.
    pub(super) fn rewrite(&self, path: &RelPath, old_size: u64, body: &WantedBody) -> Result<()> {
        let Some(bytes) = body.content(self.history, REWRITTEN_AT_ONCE)? else {
            self.calls.make(path, Call::Resize(0))?;
            return self.fill(path, body);
        };
        if !bytes.is_empty() {
            self.calls.make(path, Call::Write { offset: 0, bytes: &bytes })?;
        }
        if body.size() < old_size {
            self.calls.make(path, Call::Resize(body.size()))?;
        }
        Ok(())
    }

    /// Writes to an empty file, and leaves the holes out.
    fn fill(&self, path: &RelPath, body: &WantedBody) -> Result<()> {
        if let Some(bytes) = &body.bytes {
            return self.calls.make(path, Call::Write { offset: 0, bytes });
        }
        let mut start = 0;
        let mut gathered = Vec::new();
        self.history.version(&body.version)?.stream(0, body.size(), &mut |offset, bytes| {
            if offset != start + gathered.len() as u64 || gathered.len() >= PIECE {
                self.calls.make(path, Call::Write { offset: start, bytes: &gathered })?;
                gathered.clear();
                start = offset;
            }
            gathered.extend_from_slice(bytes);
            Ok(())
        })?;
        self.calls.make(path, Call::Write { offset: start, bytes: &gathered })?;
        if start + (gathered.len() as u64) < body.size() {
            self.calls.make(path, Call::Resize(body.size()))?;
        }
        Ok(())
    }

    /// The owner comes first, since changing it drops capabilities and the set-user-id bit.
    pub(super) fn set_metadata(&self, path: &RelPath, state: &NodeState) -> Result<()> {
        let node = self.root.open_at(path, OFlags::PATH)?;
        let stat = self.root.stat_of(&node)?;
        if (stat.uid, stat.gid) != (state.uid, state.gid) {
            self.if_possible(path, Call::Owner { uid: state.uid, gid: state.gid })?;
        }
        let names = beneath::xattr_names(&node).unwrap_or_default();
        // The user's attributes take write permission. The right mode follows below.
        if stat.mode & 0o200 == 0 && names.iter().chain(state.xattrs.keys()).any(|name| name.starts_with(b"user.")) {
            self.if_possible(path, Call::Mode(stat.mode | 0o200))?;
        }
        for name in &names {
            if !state.xattrs.contains_key(name) && !beneath::is_systems_own(name) {
                self.if_possible(path, Call::RemoveXattr { name })?;
            }
        }
        // In this order, an ACL takes away write permission only after the user's attributes are set.
        for (name, value) in state.xattrs.iter().rev() {
            if beneath::xattr(&node, name).ok().as_ref() != Some(value) {
                self.if_possible(path, Call::SetXattr { name, value })?;
            }
        }
        let now = self.root.stat_of(&node)?;
        // Another owner's set-user-id bit must not pass to whoever is reverting.
        let keeps_privileges = (now.uid, now.gid) == (state.uid, state.gid) || state.kind == Kind::Dir;
        let mode = if keeps_privileges { state.mode } else { state.mode & !0o6000 };
        if state.kind != Kind::Symlink && now.mode != mode {
            self.calls.make(path, Call::Mode(mode))?;
        }
        Ok(())
    }

    /// For what takes privileges or a kind of disk that may be missing. The content matters more.
    pub(super) fn if_possible(&self, path: &RelPath, call: Call<'_>) -> Result<()> {
        const IMPOSSIBLE: [Errno; 4] = [Errno::PERM, Errno::ACCESS, Errno::OPNOTSUPP, Errno::INVAL];
        match self.calls.make(path, call) {
            Err(error) if IMPOSSIBLE.into_iter().any(|errno| error.is(errno)) => Ok(()),
            made => made,
        }
    }
}
