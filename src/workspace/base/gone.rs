//! Stands in for a base that cannot be found, so that the workspace's own files can still be read.

use std::time::Duration;

use super::{Base, lost};
use crate::shell::{Attrs, FsResult, Kind, NodeId};
use crate::time::Time;

pub(crate) struct GoneBase;

impl Base for GoneBase {
    fn find(&self, path: &[u8]) -> FsResult<Option<Attrs>> {
        Ok(path.is_empty().then(|| Attrs::plain(NodeId::ROOT, Kind::Dir, 0o755, 0, Time::default(), Duration::ZERO)))
    }

    fn names(&self, _: &[u8]) -> FsResult<Vec<Vec<u8>>> {
        Ok(Vec::new())
    }

    fn read(&self, path: &[u8], _: u64, _: u32) -> FsResult<Vec<u8>> {
        Err(lost(path))
    }

    fn read_link(&self, path: &[u8]) -> FsResult<Vec<u8>> {
        Err(lost(path))
    }

    /// The base may come back.
    fn absent_ttl(&self) -> Duration {
        Duration::ZERO
    }

    fn is_gone(&self) -> bool {
        true
    }
}
