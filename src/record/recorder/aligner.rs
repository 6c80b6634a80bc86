//! Makes history agree with the disk: the first import, and whatever bypassed the mount.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::disk_node::{self, DiskNode, is_recordable};
use super::emitter::{Emitter, FRAME};
use super::ignoring::RulesInForce;
use crate::beneath::{Root, Stat};
use crate::history::History;
use crate::opcode::{Operation, Process, RelPath, rules};
use crate::shell::Kind;
use crate::store::ledger::Ledger;
use crate::{Context, Error, Result};

/// One pass of aligning.
pub struct Pass<'a> {
    pub process: &'a Process,
    /// All that is recorded, if it has been settled. With it, a file that was only touched is
    /// told from one that changed; without it, both are captured.
    pub history: Option<&'a History>,
    /// Called for each path, with how many more are known to be waiting.
    pub on_path: &'a dyn Fn(usize),
}

impl<'a> Pass<'a> {
    pub fn by(process: &'a Process) -> Self {
        Self { process, history: None, on_path: &|_| () }
    }
}

/// Whether history has a path, once that is aligned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aligned {
    Recorded,
    /// It is missing, ignored, unreadable, or of a kind that is never recorded.
    LeftOut,
}

/// A path that is still to be aligned.
struct Visit {
    path: RelPath,
    /// `None` if the disk has nothing there.
    stat: Option<Stat>,
}

pub struct Aligner {
    pub(super) root: Arc<Root>,
    pub(super) emitter: Emitter,
    pub(super) rules: RulesInForce,
    /// What the daemon may not read, and so cannot record.
    pub(super) unread: BTreeSet<RelPath>,
    /// The whole tree should be aligned soon.
    pub(super) rescan: bool,
}

impl Aligner {
    /// Aligns the whole tree.
    pub fn align_all(&mut self, pass: &Pass<'_>) -> Result<()> {
        // It too may have changed behind the mount's back.
        self.emitter.rules_file_touched = true;
        self.refresh_rules()?;
        self.unread.clear();
        self.align_tree(pass, &RelPath::ROOT)?;
        self.rescan = false;
        Ok(())
    }

    /// Whether [`Self::align_all`] is due.
    pub fn wants_rescan(&self) -> bool {
        self.rescan || self.rules.want_rescan(&self.root, &self.emitter)
    }

    /// Aligns any one path, and puts what differs down to [`Process::OUTSIDE`]. `stat` is what the
    /// disk has there. A directory that history lacks, at `path` or above it, is recorded with all
    /// that it holds; one that history has is not entered.
    pub fn align_path(&mut self, path: &RelPath, stat: Option<&Stat>) -> Result<Aligned> {
        // `.everfsignore` is read when something else changes, not in mid-save.
        if path.as_bytes() != rules::FILE {
            self.refresh_rules()?;
        }
        if stat.is_some_and(|stat| self.agrees(path, stat)) {
            return Ok(Aligned::Recorded);
        }
        self.align_parent(path)?;
        let is_known = self.has(path);
        if !is_known && stat.is_none_or(|stat| self.ignores(path, stat.kind)) {
            return Ok(Aligned::LeftOut);
        }
        let outside = Process::none(Process::OUTSIDE);
        let pass = Pass::by(&outside);
        let is_new_dir = !is_known && stat.is_some_and(|stat| stat.kind == Kind::Dir);
        let aligned = if is_new_dir { self.align_new_dir(&pass, path) } else { self.align_node(&pass, path, stat) };
        match aligned {
            Err(error) if error.is(Errno::ACCESS) => {
                self.leave_unread(path.clone());
                self.emitter.remove_tree(&outside, path)?;
                Ok(Aligned::LeftOut)
            }
            other => other,
        }
    }

    /// Aligns `top`, whose directory is recorded, and all below it.
    pub fn align_tree(&mut self, pass: &Pass<'_>, top: &RelPath) -> Result<()> {
        let stat = self.root.stat(top).context(|| format!("cannot read {top}"))?;
        let mut stack = vec![Visit { path: top.clone(), stat }];
        while let Some(visit) = stack.pop() {
            (pass.on_path)(stack.len());
            match self.align_and_list(pass, &visit) {
                Ok(children) => stack.extend(children.into_iter().rev()),
                // It went while the tree was being read. The next pass sees that.
                Err(error) if has_vanished(&error) => {}
                Err(error) if error.is(Errno::ACCESS) => {
                    // History must not pass an old version off as the present one: restore would destroy it.
                    if visit.stat.is_some_and(|stat| stat.kind != Kind::Dir) {
                        self.emitter.remove_tree(pass.process, &visit.path)?;
                    }
                    self.leave_unread(visit.path);
                }
                Err(error) => return Err(error).context(|| format!("cannot record {}", visit.path)),
            }
        }
        Ok(())
    }

    /// Aligns the extended attributes of a recorded path.
    pub(super) fn align_xattrs(&mut self, process: &Process, path: &RelPath, stat: &Stat) -> Result<()> {
        let fd = self.root.open_at(path, OFlags::PATH)?;
        disk_node::record_xattrs(&mut self.emitter, process, path, stat, &fd)
    }

    pub(super) fn ledger(&self) -> &Ledger {
        &self.emitter.ledger
    }

    /// Whether history has `path`.
    pub(super) fn has(&self, path: &RelPath) -> bool {
        self.ledger().get(path).is_some()
    }

    pub(super) fn ignores(&self, path: &RelPath, kind: Kind) -> bool {
        self.rules.ignores(self.ledger(), path, kind)
    }

    /// Whether nothing has changed the node behind the mount's back. A directory's times do not
    /// count, because they change with what it holds.
    pub(super) fn agrees(&self, path: &RelPath, stat: &Stat) -> bool {
        let Some(known) = self.ledger().get(path) else { return false };
        if known.kind != stat.kind || known.mode != stat.mode {
            return false;
        }
        match stat.kind {
            Kind::Dir => known.stamp.uid == stat.uid && known.stamp.gid == stat.gid,
            _ => known.stamp == stat.stamp(),
        }
    }

    /// A recorded path of this very file, by which it may have been hard-linked.
    pub(super) fn recorded_twin(&self, stat: &Stat) -> Option<RelPath> {
        if stat.kind == Kind::Dir || stat.nlink == 0 {
            return None;
        }
        let path = self.ledger().path_of_inode(stat.node.0)?;
        let Ok(Some(there)) = self.root.stat(&path) else { return None };
        (there.node == stat.node).then_some(path)
    }

    pub(super) fn refresh_rules(&mut self) -> Result<()> {
        // What the old rules left out may have to be recorded now.
        self.rescan |= self.rules.refresh(&self.root, &mut self.emitter)?;
        Ok(())
    }

    fn leave_unread(&mut self, path: RelPath) {
        tracing::debug!("{path} cannot be read, and is not recorded");
        self.unread.insert(path);
    }

    /// Makes sure that the directory of `path` is in history, unless it is ignored.
    fn align_parent(&mut self, path: &RelPath) -> Result<()> {
        let parent = path.parent();
        if !self.ledger().has_dir(&parent)
            && let Some(missing) = parent.prefixes().find(|dir| !self.ledger().has_dir(dir))
            && !self.ignores(&missing, Kind::Dir)
        {
            self.align_tree(&Pass::by(&Process::none(Process::OUTSIDE)), &missing)?;
        }
        Ok(())
    }

    fn align_new_dir(&mut self, pass: &Pass<'_>, dir: &RelPath) -> Result<Aligned> {
        self.align_tree(pass, dir)?;
        Ok(if self.has(dir) { Aligned::Recorded } else { Aligned::LeftOut })
    }

    /// Aligns one node. For a recorded directory, returns what the disk or history has in it.
    fn align_and_list(&mut self, pass: &Pass<'_>, visit: &Visit) -> Result<Vec<Visit>> {
        let aligned = self.align_node(pass, &visit.path, visit.stat.as_ref())?;
        let is_dir = visit.stat.is_some_and(|stat| stat.kind == Kind::Dir);
        if aligned == Aligned::LeftOut || !is_dir {
            return Ok(Vec::new());
        }
        let dir = &visit.path;
        let listing = self.root.list(dir)?;
        self.rules.review_listing(&self.root, &mut self.emitter, dir, &listing)?;
        let mut children: BTreeMap<_, _> = self.ledger().children(dir).into_iter().map(|path| (path, None)).collect();
        for (name, stat) in listing {
            children.insert(dir.join(&name), Some(stat));
        }
        Ok(children.into_iter().map(|(path, stat)| Visit { path, stat }).collect())
    }

    /// Aligns one node, whose directory is recorded, and nothing in it.
    fn align_node(&mut self, pass: &Pass<'_>, path: &RelPath, stat: Option<&Stat>) -> Result<Aligned> {
        let Some(stat) = stat.filter(|stat| is_recordable(stat.kind)) else {
            self.emitter.remove_tree(pass.process, path)?;
            return Ok(Aligned::LeftOut);
        };
        if self.ignores(path, stat.kind) {
            self.emitter.remove_tree(&Process::none(Process::IGNORED), path)?;
            return Ok(Aligned::LeftOut);
        }
        if !self.is_untouched(path, stat) {
            self.record_node(pass, path, stat.kind)?;
        }
        Ok(Aligned::Recorded)
    }

    /// As [`Self::agrees`], but a directory's times count too: only they show a change of its
    /// extended attributes.
    fn is_untouched(&self, path: &RelPath, stat: &Stat) -> bool {
        let Some(known) = self.ledger().get(path) else { return false };
        known.kind == stat.kind && known.mode == stat.mode && known.stamp == stat.stamp()
    }

    fn record_node(&mut self, pass: &Pass<'_>, path: &RelPath, kind: Kind) -> Result<()> {
        self.emitter.raw.reserve(FRAME + 8 * path.as_bytes().len() as u64)?;
        let node = DiskNode::open(&self.root, path, kind)?;
        let twin = self.recorded_twin(&node.stat).filter(|twin| self.ledger().id(twin) != self.ledger().id(path));
        if self.was_replaced(path, &node, twin.as_ref()) {
            self.emitter.remove_tree(pass.process, path)?;
        }
        if self.has(path) {
            node.record_differences(&mut self.emitter, pass.process, pass.history)?;
        } else if let Some(existing_path) = twin
            // The twin may turn out to be ignored by now.
            && self.align_node(pass, &existing_path, Some(&node.stat))? == Aligned::Recorded
        {
            let link = Operation::HardLinkCreate { existing_path, new_path: path.clone() };
            self.emitter.emit(pass.process, link, Some(&node.stat))?;
        } else {
            node.record_creation(&mut self.emitter, pass.process)?;
        }
        node.record_xattrs(&mut self.emitter, pass.process)
    }

    /// Whether history has something at `path` that no edit turns into `node`. Another inode counts
    /// as an edit, unless the old or the new one has other names.
    fn was_replaced(&self, path: &RelPath, node: &DiskNode<'_>, twin: Option<&RelPath>) -> bool {
        let Some(known) = self.ledger().get(path) else { return false };
        let has_other_names = known.links() > 1 || twin.is_some();
        let is_other_file = known.stamp.inode != node.stat.node.0 && has_other_names;
        known.kind != node.stat.kind || *known.target != node.target || is_other_file
    }
}

fn has_vanished(error: &Error) -> bool {
    error.is(Errno::NOENT) || error.is(Errno::NOTDIR) || error.is(Errno::LOOP)
}
