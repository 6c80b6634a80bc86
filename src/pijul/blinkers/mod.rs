//! Shows Pijul one path of its tree, without the neighbours along the way.
//!
//! To record a path, the library goes through every entry of each directory above it, three times.
//! A save would cost in proportion to its directory, and many saves to the square of that. The
//! library has no way in but its traits, so this is a transaction that leaves those entries out.

mod forward;

use libpijul::pristine::sanakirja::{Channel as ChannelTables, MutTxn0};
use libpijul::pristine::{EdgeFlags, GraphTxnT, Inode, OwnedPathId, PathId, TreeTxnT, iter_adjacent};
use libpijul::{ChangeId, Vertex};

use super::library::OrFail;
use crate::Result;

pub(super) struct Blinkered<'a> {
    txn: &'a mut MutTxn0,
    /// Each directory above the path, with the one name that it shows.
    route: Vec<OwnedPathId>,
    /// Those directories in the graph, where they show no children at all.
    dirs: Vec<Vertex<ChangeId>>,
}

/// The least flags of an edge from a directory to a name in it.
fn child_flags() -> EdgeFlags {
    EdgeFlags::FOLDER | EdgeFlags::BLOCK
}

impl<'a> Blinkered<'a> {
    pub(super) fn new(txn: &'a mut MutTxn0) -> Self {
        Self { txn, route: Vec::new(), dirs: Vec::new() }
    }

    /// `path` is in the tree, and shows all that it holds. Pijul notices no deletion in the directories above it.
    pub(super) fn aim_at(&mut self, channel: &ChannelTables, path: &str) -> Result<()> {
        self.route.clear();
        self.dirs.clear();
        let mut dir = Inode::ROOT;
        for name in path.split_terminator('/') {
            if dir == Inode::ROOT {
                self.dirs = self.top_dirs(channel)?;
            } else if let Some(position) = self.txn.get_inodes(&dir, None).or_fail()? {
                self.dirs.push(position.inode_vertex());
            }
            let step = OwnedPathId { parent_inode: dir, basename: name.parse().or_fail()? };
            dir = *self.txn.get_tree(&step, None).or_fail()?.ok_or("its tree has lost a path").or_fail()?;
            self.route.push(step);
        }
        Ok(())
    }

    /// The top directory hangs below the graph's root by an empty name.
    fn top_dirs(&self, channel: &ChannelTables) -> Result<Vec<Vertex<ChangeId>>> {
        let txn = &*self.txn;
        let children = |vertex| iter_adjacent(txn, channel, vertex, child_flags(), child_flags() | EdgeFlags::PSEUDO);
        let mut tops = Vec::new();
        for edge in children(Vertex::ROOT).or_fail()? {
            let name = *txn.find_block(channel, edge.or_fail()?.dest()).or_fail()?;
            if name.start == name.end
                && let Some(edge) = children(name).or_fail()?.next()
            {
                tops.push(edge.or_fail()?.dest().inode_vertex());
            }
        }
        Ok(tops)
    }

    /// Whether these are the edges from a directory above the path to its children.
    fn hides_edges(&self, from: Vertex<ChangeId>, min: EdgeFlags, max: EdgeFlags) -> bool {
        min == child_flags() && max == child_flags() | EdgeFlags::PSEUDO && self.dirs.contains(&from)
    }

    /// The only entry to show, if `start` is the start of a directory above the path.
    fn only_entry(&self, start: &PathId) -> Option<&OwnedPathId> {
        self.route.iter().find(|step| start.basename.is_empty() && step.parent_inode == start.parent_inode)
    }
}
