//! Records what the watch has reported, without looking at the rest of the tree.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashSet;
use rustix::io::Errno;

use super::aligner::{Aligner, Pass};
use super::disk_node::is_recordable;
use super::emitter::FRAME;
use crate::Result;
use crate::beneath::Stat;
use crate::history::History;
use crate::opcode::{Operation, Process, RelPath, rules};
use crate::os::notify::Mechanism;
use crate::record::watch::{Dirt, DirtyName};
use crate::shell::Kind;

const RETRY_RESTLESS: Duration = Duration::from_secs(1);

pub(crate) struct Follower<'a> {
    pub aligner: &'a mut Aligner,
    /// Settles all that is recorded, and opens it. That takes a sync, so it is called only to compare content.
    pub open_history: &'a dyn Fn() -> Option<History>,
}

/// One path to align.
struct Task {
    path: RelPath,
    process: Arc<Process>,
    reach: Reach,
    /// Whether it takes history to tell if the content has changed.
    compares: bool,
    dirt: Option<Dirt>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Node,
    Tree,
}

fn outside() -> Arc<Process> {
    Arc::new(Process::none(Process::OUTSIDE))
}

fn author_of(dirt: &Dirt) -> Arc<Process> {
    dirt.process.clone().unwrap_or_else(outside)
}

impl Follower<'_> {
    /// After a failure, a scan of the whole tree is due.
    pub(crate) fn record(&mut self, dirty: Vec<Dirt>) -> Result<()> {
        let recorded = self.tasks_for(dirty).and_then(|tasks| self.carry_out(tasks));
        self.aligner.rescan |= recorded.is_err();
        recorded
    }

    /// As [`Self::record`], but what takes history goes back into the dirty set. Returns whether anything did.
    pub(crate) fn record_without_history(&mut self, dirty: Vec<Dirt>) -> Result<bool> {
        let recorded = self.tasks_for(dirty).and_then(|tasks| {
            let (comparing, plain): (Vec<Task>, Vec<Task>) = tasks.into_iter().partition(|task| task.compares);
            let is_any_left = !comparing.is_empty();
            for mut dirt in comparing.into_iter().filter_map(|task| task.dirt) {
                // Its stamp is in doubt by now, which must not pass for a new save.
                dirt.happened.written = false;
                self.aligner.watch.dirty().put_back(dirt, Duration::ZERO);
            }
            self.carry_out(plain)?;
            Ok(is_any_left)
        });
        self.aligner.rescan |= recorded.is_err();
        recorded
    }

    /// Looks at all that is on the short list, or could not be read.
    pub(crate) fn check_short_list(&mut self) -> Result<()> {
        let mut tasks = Vec::new();
        let mut left_out = std::mem::take(&mut self.aligner.unread);
        left_out.append(&mut self.aligner.short_list.restless);
        for path in left_out {
            // It may have moved, with a directory above it.
            self.aligner.rescan |= matches!(self.aligner.root.stat(&path), Ok(None));
            tasks.push(Task { path, process: outside(), reach: Reach::Tree, compares: true, dirt: None });
        }
        // Aligning puts back those that still have several names.
        let linked = std::mem::take(&mut self.aligner.short_list.linked);
        let doubted = std::mem::take(&mut self.aligner.short_list.doubted);
        for &inode in linked.union(&doubted) {
            let Some(path) = self.aligner.ledger().path_of_inode(inode) else { continue };
            let compares = self.stat(&path).is_some_and(|stat| self.may_be_unchanged(&path, &stat));
            tasks.push(Task { path, process: outside(), reach: Reach::Node, compares, dirt: None });
        }
        let checked = self.carry_out(tasks);
        self.aligner.rescan |= checked.is_err();
        checked
    }

    /// Renames are recorded here, since they change where the other paths are.
    fn tasks_for(&mut self, dirty: Vec<Dirt>) -> Result<Vec<Task>> {
        if dirty.iter().any(|dirt| *dirt.name.name == *rules::FILE) {
            self.aligner.emitter.rules_file_touched = true;
        }
        self.aligner.refresh_rules()?;
        self.record_renames(&dirty)?;
        Ok(dirty.into_iter().filter_map(|dirt| self.task_for(dirt)).collect())
    }

    fn path_of(&self, name: &DirtyName) -> Option<RelPath> {
        let dir = self.aligner.ledger().path(name.dir)?;
        Some(if name.name.is_empty() { dir } else { dir.join(&name.name) })
    }

    fn stat(&self, path: &RelPath) -> Option<Stat> {
        self.aligner.root.stat(path).ok().flatten()
    }

    /// Whether the stamp has moved, in a way that leaves open what became of the content.
    fn may_be_unchanged(&self, path: &RelPath, stat: &Stat) -> bool {
        let Some(known) = self.aligner.ledger().get(path) else { return false };
        stat.kind == Kind::File && known.stamp.size == stat.size && known.stamp != stat.stamp()
    }

    fn task_for(&mut self, dirt: Dirt) -> Option<Task> {
        let mut path = self.path_of(&dirt.name)?;
        let happened = dirt.happened;
        let process = author_of(&dirt);
        let Some(stat) = self.stat(&path) else {
            return Some(Task { path, process, reach: Reach::Node, compares: false, dirt: Some(dirt) });
        };
        if rules::TAGS.contains(&path.name()) && happened.arrived {
            // It changes what is recorded beside it.
            return Some(Task { path: path.parent(), process, reach: Reach::Tree, compares: true, dirt: Some(dirt) });
        }
        if stat.kind == Kind::Dir {
            let is_known = self.aligner.has(&path);
            let reach = if happened.changes_name() || !is_known { Reach::Tree } else { Reach::Node };
            return Some(Task { path, process, reach, compares: false, dirt: Some(dirt) });
        }
        if stat.nlink > 1 && self.aligner.ignores(&path, stat.kind) {
            path = self.aligner.recorded_twin(&stat)?;
        }
        let has_same_stamp = self.aligner.agrees(&path, &stat);
        // inotify reports the daemon's own writes too, and reading each of those again would double the work.
        let is_foreign = self.aligner.watch.mechanism() == Some(Mechanism::Fanotify);
        let is_mapped = self.aligner.short_list.mapped.contains(&stat.node.0);
        if has_same_stamp && (happened.written || happened.closed) && (is_foreign || is_mapped) {
            self.aligner.doubt(&path);
        }
        let is_replaced = self.aligner.ledger().get(&path).is_some_and(|known| known.stamp.inode != stat.node.0);
        let is_new_save = !has_same_stamp && (happened.written || is_replaced);
        let compares = !is_new_save && self.may_be_unchanged(&path, &stat);
        Some(Task { path, process, reach: Reach::Node, compares, dirt: Some(dirt) })
    }

    fn carry_out(&mut self, tasks: Vec<Task>) -> Result<()> {
        // Saves come first, because opening history takes long enough for the next one to come.
        let (comparing, plain): (Vec<Task>, Vec<Task>) = tasks.into_iter().partition(|task| task.compares);
        for task in plain {
            self.align(task, None)?;
        }
        let history = if comparing.is_empty() { None } else { (self.open_history)() };
        for task in comparing {
            self.align(task, history.as_ref())?;
        }
        self.aligner.refresh_rules()
    }

    fn align(&mut self, task: Task, history: Option<&History>) -> Result<()> {
        let Task { path, process, reach, dirt, .. } = task;
        // Its directory has been deleted or left out meanwhile.
        if !self.aligner.ledger().has_dir(&path.parent()) {
            return Ok(());
        }
        let pass = Pass { history, ..Pass::by(&process) };
        let read_before = self.aligner.emitter.captured_bytes;
        match reach {
            Reach::Node => self.aligner.align_alone(&pass, &path)?,
            Reach::Tree => self.aligner.align_tree(&pass, &path)?,
        }
        if let Some(dirt) = dirt {
            let mut dirty = self.aligner.watch.dirty();
            dirty.charge(&dirt.name, self.aligner.emitter.captured_bytes - read_before);
            if self.aligner.short_list.restless.contains(&path) {
                dirty.put_back(dirt, RETRY_RESTLESS);
            }
        }
        Ok(())
    }

    /// Finds what was moved away under the names that have arrived, by its inode number.
    fn record_renames(&mut self, dirty: &[Dirt]) -> Result<()> {
        let mut departed: FxHashSet<u64> = dirty.iter().filter_map(|dirt| self.departed_inode(dirt)).collect();
        if departed.is_empty() {
            return Ok(());
        }
        let not_yet_due = self.aligner.watch.dirty().arrivals();
        let mut moved_files = Vec::new();
        let mut has_dir = false;
        for dirt in dirty.iter().chain(&not_yet_due).filter(|dirt| dirt.happened.arrived) {
            let process = author_of(dirt);
            let Some(top) = self.path_of(&dirt.name) else { continue };
            has_dir |= self.stat(&top).is_some_and(|stat| stat.kind == Kind::Dir);
            let mut stack = vec![top];
            while !departed.is_empty()
                && let Some(path) = stack.pop()
            {
                stack.extend(self.look_for_departed(&process, &path, &mut departed)?);
                if self.stat(&path).is_some_and(|stat| self.may_be_unchanged(&path, &stat)) {
                    moved_files.push(Task {
                        path,
                        process: process.clone(),
                        reach: Reach::Node,
                        compares: true,
                        dirt: None,
                    });
                }
            }
        }
        // A rename moves the stamp, which would pass for a save when the directory is read.
        if has_dir { self.carry_out(moved_files) } else { Ok(()) }
    }

    fn departed_inode(&self, dirt: &Dirt) -> Option<u64> {
        if !dirt.happened.moved_away {
            return None;
        }
        let path = self.path_of(&dirt.name)?;
        let known = self.aligner.ledger().get(&path)?;
        let is_gone = match self.stat(&path) {
            None => true,
            Some(there) if there.node.0 == known.stamp.inode => false,
            // An editor that moves a file aside and writes a new one has saved it, and its history stays with the name.
            Some(there) => there.kind == Kind::Dir || self.aligner.ledger().path_of_inode(there.node.0).is_some(),
        };
        (is_gone && known.links() == 1).then_some(known.stamp.inode)
    }

    /// Records a rename to `path` if there was one. Returns what a new directory there holds, which is not watched yet.
    fn look_for_departed(
        &mut self,
        process: &Process,
        path: &RelPath,
        departed: &mut FxHashSet<u64>,
    ) -> Result<Vec<RelPath>> {
        let Some(stat) = self.stat(path) else { return Ok(Vec::new()) };
        if !is_recordable(stat.kind) || self.aligner.ignores(path, stat.kind) {
            return Ok(Vec::new());
        }
        if departed.remove(&stat.node.0) {
            self.record_rename(process, path, stat.kind, stat.node.0)?;
            return Ok(Vec::new());
        }
        if stat.kind != Kind::Dir || self.aligner.has(path) {
            return Ok(Vec::new());
        }
        self.aligner.align_alone(&Pass::by(process), path)?;
        let names: BTreeSet<Vec<u8>> = match self.aligner.root.list(path) {
            Ok(listing) => listing.into_keys().collect(),
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::ACCESS) => BTreeSet::new(),
            Err(errno) => return Err(errno.into()),
        };
        if rules::TAGS.iter().any(|&tag| names.contains(tag)) {
            return Ok(Vec::new());
        }
        Ok(names.iter().map(|name| path.join(name)).collect())
    }

    /// The node keeps its old stamp, so that aligning it shows whether it has changed as well.
    fn record_rename(&mut self, process: &Process, to: &RelPath, kind: Kind, inode: u64) -> Result<()> {
        let ledger = self.aligner.ledger();
        let Some(from) = ledger.path_of_inode(inode) else { return Ok(()) };
        let is_same_kind = ledger.get(&from).is_some_and(|known| known.kind == kind);
        if !is_same_kind || to.starts_with(&from) || from.starts_with(to) {
            return Ok(());
        }
        let replaces_a_file = kind != Kind::Dir && !ledger.has_dir(to);
        let emitter = &mut self.aligner.emitter;
        if !replaces_a_file {
            emitter.remove_tree(process, to)?;
        }
        emitter.raw.reserve(FRAME + (from.as_bytes().len() + to.as_bytes().len()) as u64)?;
        emitter.emit(process, Operation::rename(from, to.clone(), kind), None)
    }
}
