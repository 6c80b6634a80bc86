//! What a workspace is laid over: a commit as a checkout has it, or a moment of a recorded directory.

mod checkout;
mod git_index;
mod git_links;
mod gone;
mod moment;
mod shell_tree;
mod spool;
mod submodules;
mod unrecorded;

use std::collections::BTreeMap;
use std::time::Duration;

pub(super) use checkout::{Checkout, CheckoutOf};
pub(super) use git_links::private_repositories_in;
pub(super) use gone::GoneBase;
pub(super) use moment::{MomentOf, MomentTree};

use crate::Result;
use crate::shell::{Attrs, FsError, FsResult, Kind, Seek};
use crate::text;

/// Every change comes through the kernel, or is announced to it.
pub(super) const TTL: Duration = Duration::from_secs(3600);

pub(super) type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

/// Which of Git's index files are to be written.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Indexes {
    Missing,
    All,
}

/// A read-only tree. Its paths are relative to its root, and empty for the root itself.
pub(crate) trait Base: Send + Sync {
    /// It never waits for a filter program, so it does not know the size of a file that
    /// [`Self::awaits_filter`]. The node's id means nothing.
    fn find(&self, path: &[u8]) -> FsResult<Option<Attrs>>;

    /// The names in a directory, and none for anything else.
    fn names(&self, path: &[u8]) -> FsResult<Vec<Vec<u8>>>;

    fn read(&self, path: &[u8], offset: u64, size: u32) -> FsResult<Vec<u8>>;

    fn read_link(&self, path: &[u8]) -> FsResult<Vec<u8>>;

    fn xattrs(&self, _path: &[u8]) -> FsResult<Xattrs> {
        Ok(Xattrs::new())
    }

    /// Whether only a filter program can tell this file's size, and has not yet.
    fn awaits_filter(&self, _path: &[u8]) -> bool {
        false
    }

    /// Runs the filter program that a file awaits. That can take long, so no lock may be held.
    fn run_filter(&self, _path: &[u8]) -> FsResult<()> {
        Ok(())
    }

    /// How long the kernel may remember that a name is absent.
    fn absent_ttl(&self) -> Duration {
        TTL
    }

    /// Whether `path` shows what another directory has now, and so may change or go.
    fn is_live(&self, _path: &[u8]) -> bool {
        false
    }

    /// Whether this only stands in for a base that cannot be found.
    fn is_gone(&self) -> bool {
        false
    }

    /// Writes what Git needs in order to work in the workspace.
    fn prepare_git(&self, _indexes: Indexes) -> Result<()> {
        Ok(())
    }

    /// Ends the filter programs that are idle.
    fn rest(&self) {}

    /// Gives back the memory and disk space of its caches.
    fn trim(&self) {}

    /// As [`Self::find`], with the true size however long that takes.
    fn measure(&self, path: &[u8]) -> FsResult<Option<Attrs>> {
        self.run_filter(path)?;
        self.find(path)
    }

    /// The files of a base have no holes.
    fn seek(&self, path: &[u8], offset: u64, to: Seek) -> FsResult<Option<u64>> {
        let size = self.measure(path)?.ok_or_else(|| lost(path))?.size;
        let next = match to {
            Seek::Data => offset,
            Seek::Hole => size,
        };
        Ok((offset < size).then_some(next))
    }

    fn kind_at(&self, path: &[u8]) -> FsResult<Option<Kind>> {
        Ok(self.find(path)?.map(|attrs| attrs.kind))
    }
}

/// For a path that the base is known to have had.
pub(super) fn lost(path: &[u8]) -> FsError {
    FsError::Failed(format!("the base has lost {}", text::escape(path)))
}
