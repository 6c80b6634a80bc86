//! Says of a version that was thinned out that it is gone, and which are kept.

use super::reader::History;
use crate::opcode::{RelPath, Seq};
use crate::store::Config;
use crate::store::index::{NodeVersion, SaveKind};
use crate::{Error, ErrorKind, Result, time};

impl History {
    /// Whether pruning has taken the content of this version. Its size is then an earlier one's.
    pub fn is_thinned(&self, entry: &NodeVersion) -> Result<bool> {
        Ok(self.has_thinned() && self.index.is_thinned(entry)?)
    }

    fn has_thinned(&self) -> bool {
        *self.has_thinned.get_or_init(|| Config::load(&self.store_dir).map_or(true, |config| config.allows_thinning()))
    }

    pub fn check_not_thinned(&self, entry: &NodeVersion) -> Result<()> {
        if !self.is_thinned(entry)? {
            return Ok(());
        }
        let seq = entry.state.content_seq;
        let path = self.name_of(entry)?;
        let message = format!("that version of {path} has been pruned: its history was thinned out at {seq}");
        Err(Error::of(ErrorKind::NotFound, message).hint(self.nearest_kept(&path, seq)?))
    }

    /// Fails if the tree at `seq` lacks the content of a file at or below `top`.
    pub fn check_whole(&self, top: &RelPath, seq: Seq) -> Result<()> {
        if !self.has_thinned() {
            return Ok(());
        }
        for entry in self.tree(top, seq)?.values() {
            self.check_not_thinned(entry)?;
        }
        Ok(())
    }

    /// As [`Self::check_whole`] for the whole tree, at a cost that grows with the changes since `seq` and
    /// not with the tree: a version that was thinned out is not the present one.
    pub(crate) fn check_moment_whole(&self, seq: Seq) -> Result<()> {
        if !self.has_thinned() {
            return Ok(());
        }
        let saved = self.index.saves_between(seq, self.seq)?.into_iter().map(|save| save.node);
        let unlinked = self.index.links_lost(seq, self.seq)?.into_iter().map(|link| link.node);
        for node in saved.chain(unlinked).collect::<std::collections::BTreeSet<_>>() {
            if !self.index.links_to(node, seq)?.is_empty() {
                self.check_not_thinned(&self.index.entry(node, seq)?)?;
            }
        }
        Ok(())
    }

    /// The name under which `everfs log` lists a version.
    fn name_of(&self, entry: &NodeVersion) -> Result<RelPath> {
        if let Some(path) = self.index.paths_of(entry.node, entry.state.seq)?.pop() {
            return Ok(path);
        }
        Ok(self.index.last_save_of(entry.node)?.map(|save| save.path).unwrap_or_default())
    }

    fn nearest_kept(&self, path: &RelPath, seq: Seq) -> Result<String> {
        let mut earlier = None;
        let mut later = None;
        self.log(path, Seq::ZERO, |save| {
            if save.is_dir || save.is_thinned() || !matches!(save.kind, SaveKind::Create | SaveKind::Modify) {
                return Ok(true);
            }
            let described = Some(format!("{} ({})", save.seq, time::local(save.time)));
            if save.seq > seq {
                later = described;
            } else {
                earlier = described;
            }
            Ok(earlier.is_none())
        })?;
        Ok(match (earlier, later) {
            (Some(earlier), Some(later)) => format!("the nearest versions that are kept are at {earlier} and {later}"),
            (Some(only), None) | (None, Some(only)) => format!("the nearest version that is kept is at {only}"),
            (None, None) => "no version of it is kept".into(),
        })
    }
}
