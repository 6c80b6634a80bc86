//! The present files of a recorded directory, read straight from it for the paths that history leaves out.

use std::path::PathBuf;
use std::time::Duration;

use rustix::fs::OFlags;

use super::lost;
use crate::beneath::{self, Root};
use crate::opcode::RelPath;
use crate::os::acl;
use crate::shell::{Attrs, FsResult, NodeId};

/// Nothing announces their changes.
pub(super) const LIVE_TTL: Duration = Duration::from_secs(1);

/// No descriptor is kept, since one would keep the directory from being unmounted.
pub(super) struct LiveDir(pub PathBuf);

fn relative(path: &[u8]) -> FsResult<RelPath> {
    RelPath::new(path).ok_or_else(|| lost(path))
}

impl LiveDir {
    /// A directory that has gone holds nothing.
    fn root(&self) -> FsResult<Option<Root>> {
        Ok(beneath::optional(Root::open(&self.0))?)
    }

    fn open(&self, path: &[u8], flags: OFlags) -> FsResult<Option<std::os::fd::OwnedFd>> {
        let Some(root) = self.root()? else { return Ok(None) };
        Ok(beneath::optional(root.open_at(&relative(path)?, flags))?)
    }

    pub(super) fn find(&self, path: &[u8]) -> FsResult<Option<Attrs>> {
        let Some(root) = self.root()? else { return Ok(None) };
        let Some(node) = beneath::optional(root.open_at(&relative(path)?, OFlags::PATH))? else { return Ok(None) };
        let stat = root.stat_of(&node)?;
        let mode = beneath::xattr(&node, acl::ACCESS).map_or(stat.mode, |acl| acl::mode_without(&acl, stat.mode));
        let plain = Attrs::plain(NodeId::ROOT, stat.kind, mode, stat.size, stat.mtime, LIVE_TTL);
        Ok(Some(Attrs { uid: stat.uid, gid: stat.gid, rdev: stat.rdev, ctime: stat.ctime, ..plain }))
    }

    pub(super) fn names(&self, path: &[u8]) -> FsResult<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        if let Some(dir) = self.open(path, OFlags::RDONLY | OFlags::DIRECTORY)? {
            beneath::read_dir(&dir, 0, |name, _| {
                if !matches!(name, b"." | b"..") {
                    names.push(name.to_vec());
                }
                Ok(true)
            })?;
        }
        Ok(names)
    }

    pub(super) fn read(&self, path: &[u8], offset: u64, size: u32) -> FsResult<Vec<u8>> {
        // Should a FIFO have taken the file's place, opening it must not wait.
        let file = self.open(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY)?.ok_or_else(|| lost(path))?;
        Ok(beneath::read_at(&file, offset, size as usize)?)
    }

    pub(super) fn read_link(&self, path: &[u8]) -> FsResult<Vec<u8>> {
        let link = self.open(path, OFlags::PATH)?.ok_or_else(|| lost(path))?;
        Ok(rustix::fs::readlinkat(link, "", Vec::new())?.into_bytes())
    }
}
