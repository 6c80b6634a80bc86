//! Every path that there ever was, and which node it led to when.

use std::collections::HashMap;
use std::ops::Range;

use super::reader::History;
use crate::opcode::{RelPath, Seq};
use crate::store::index::{HistoryNode, Link, ROOT};
use crate::{Error, Result};

/// Only damage can make a loop of directories, and so a path of more bytes than this.
const LONGEST_PATH: usize = 1 << 20;

/// A path leads to `node` during `moments`.
#[derive(Clone, Debug)]
pub(super) struct Tenure {
    pub node: HistoryNode,
    /// The directory's node.
    pub parent: HistoryNode,
    pub moments: Range<Seq>,
}

pub(super) struct PathLifetime {
    pub path: RelPath,
    /// Oldest first.
    pub tenures: Vec<Tenure>,
}

impl History {
    /// Every path but the root that has existed at some moment, in order.
    pub(crate) fn paths_ever(&self) -> Result<Vec<RelPath>> {
        Ok(self.lifetimes()?.into_iter().map(|lifetime| lifetime.path).collect())
    }

    /// When `path` has led to something, oldest first. Two of them touch where one file replaced another.
    pub(crate) fn stays_of(&self, path: &RelPath) -> Result<Vec<Range<Seq>>> {
        let mut stays = vec![(ROOT, Seq::ZERO..self.seq.next())];
        for name in path.names() {
            for (dir, of_dir) in std::mem::take(&mut stays) {
                for link in self.index.links_named(dir, name)? {
                    stays.push((link.node, link.born.max(of_dir.start)..link.died.min(of_dir.end)));
                }
            }
            stays.retain(|(_, moments)| !moments.is_empty());
        }
        Ok(stays.into_iter().map(|(_, moments)| moments).collect())
    }

    /// In the order of their paths.
    pub(super) fn lifetimes(&self) -> Result<Vec<PathLifetime>> {
        let links = self.index.links_ever(self.seq)?;
        let by_dir: HashMap<HistoryNode, &[Link]> =
            links.chunk_by(|one, next| one.parent == next.parent).map(|links| (links[0].parent, links)).collect();
        let root = Tenure { node: ROOT, parent: ROOT, moments: Seq::ZERO..self.seq.next() };
        let mut pending = children(&by_dir, &PathLifetime { path: RelPath::ROOT, tenures: vec![root] });
        let mut lifetimes = Vec::new();
        while let Some(lifetime) = pending.pop() {
            if lifetime.path.as_bytes().len() > LONGEST_PATH {
                return Err(Error::damaged("the index has a directory loop"));
            }
            pending.extend(children(&by_dir, &lifetime));
            lifetimes.push(lifetime);
        }
        Ok(lifetimes)
    }
}

/// What the directories at a path have held while they were there, last name first.
fn children(by_dir: &HashMap<HistoryNode, &[Link]>, dir: &PathLifetime) -> Vec<PathLifetime> {
    let mut named: Vec<(&[u8], Tenure)> = Vec::new();
    for tenure in &dir.tenures {
        for link in by_dir.get(&tenure.node).copied().unwrap_or_default() {
            let moments = link.born.max(tenure.moments.start)..link.died.min(tenure.moments.end);
            if !moments.is_empty() {
                named.push((&link.name, Tenure { node: link.node, parent: link.parent, moments }));
            }
        }
    }
    // The sort is stable, so each name's tenures stay in their order.
    named.sort_by_key(|(name, _)| *name);
    let lifetime = |same_name: &[(&[u8], Tenure)]| PathLifetime {
        path: dir.path.join(same_name[0].0),
        tenures: same_name.iter().map(|(_, tenure)| tenure.clone()).collect(),
    };
    named.chunk_by(|one, next| one.0 == next.0).rev().map(lifetime).collect()
}
