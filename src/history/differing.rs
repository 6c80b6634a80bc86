//! The parts of a tree that may differ between two moments, found without walking the rest.

use std::collections::BTreeSet;

use super::reader::{History, Tree};
use crate::Result;
use crate::opcode::{RelPath, Seq};
use crate::store::index::{HistoryNode, ROOT};

/// With more saves than this to go through, walking the whole tree is about as cheap.
const MOST_SAVES: usize = 20_000;

/// Where two moments may differ.
#[derive(Default)]
struct Suspects {
    /// These nodes alone.
    paths: BTreeSet<RelPath>,
    /// These directories, with all below them.
    subtrees: BTreeSet<RelPath>,
}

impl History {
    /// `top` and what is below it at each of two moments, less what is sure to be the same at both.
    ///
    /// A path that is in one tree is in the other too, if it existed then. So are the directories
    /// above it, and all names of a file that has changed.
    pub fn differing_trees(&self, top: &RelPath, moments: [Seq; 2]) -> Result<[Tree; 2]> {
        let _held = self.index.hold()?;
        let Some(suspects) = self.suspects(top, moments)? else {
            return Ok([self.tree(top, moments[0])?, self.tree(top, moments[1])?]);
        };
        Ok([self.tree_of(&suspects, moments[0])?, self.tree_of(&suspects, moments[1])?])
    }

    /// `None` where all of `top` is better walked.
    fn suspects(&self, top: &RelPath, moments: [Seq; 2]) -> Result<Option<Suspects>> {
        let earlier = moments[0].min(moments[1]);
        let later = moments[0].max(moments[1]);
        let Some(dir) = self.index.entry_at(top, earlier)?.filter(|version| version.is_dir()) else { return Ok(None) };
        if self.index.node_at(top, later)? != Some(dir.node) {
            return Ok(None);
        }
        let Some(saved) = self.index.nodes_saved_after(earlier, MOST_SAVES)? else { return Ok(None) };

        let mut renamed = BTreeSet::new();
        for links in [self.index.links_lost(earlier, later)?, self.index.links_gained(earlier, later)?] {
            renamed.extend(links.iter().map(|link| link.node));
        }
        let mut suspects = Suspects::default();
        suspects.paths.insert(top.clone());
        for &node in saved.union(&renamed).filter(|&&node| node != ROOT) {
            let is_renamed = renamed.contains(&node);
            if !is_renamed && !self.may_have_changed(node, earlier, later)? {
                continue;
            }
            let mut paths = self.index.paths_of(node, later)?;
            let named_at = if paths.is_empty() { earlier } else { later };
            paths.extend(self.index.paths_of(node, earlier)?);
            let (inside, outside): (Vec<_>, Vec<_>) = paths.into_iter().partition(|path| path.starts_with(top));
            for path in &inside {
                suspects.paths.extend(path.prefixes().filter(|above| above.starts_with(top)));
            }
            if is_renamed && !inside.is_empty() && self.index.entry(node, named_at)?.is_dir() {
                // What crosses the edge of `top` may hold further names of any file in it.
                if !outside.is_empty() {
                    return Ok(None);
                }
                suspects.subtrees.extend(inside);
            }
        }
        Ok(Some(suspects))
    }

    /// For a node whose names are the same at both moments.
    fn may_have_changed(&self, node: HistoryNode, earlier: Seq, later: Seq) -> Result<bool> {
        if self.index.links_to(node, later)?.is_empty() {
            return Ok(false);
        }
        let version = self.index.entry(node, later)?;
        // A version that was thinned out stands for many.
        Ok(version.state.seq > earlier || self.is_thinned(&version)?)
    }

    fn tree_of(&self, suspects: &Suspects, seq: Seq) -> Result<Tree> {
        let mut tree = Tree::new();
        // A directory sorts before what it holds, so nothing is walked twice.
        for top in &suspects.subtrees {
            if !tree.contains_key(top) {
                tree.extend(self.tree(top, seq)?);
            }
        }
        for path in &suspects.paths {
            if !tree.contains_key(path)
                && let Some(version) = self.index.entry_at(path, seq)?
            {
                tree.insert(path.clone(), version);
            }
        }
        Ok(tree)
    }
}
