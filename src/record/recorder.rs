//! Turns the passthrough's changes into opcodes.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::OFlags;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::align::{Pass, is_recordable};
use super::callers::Callers;
use crate::beneath::{self, Root, Stat};
use crate::opcode::rules::{self, Rules};
use crate::opcode::{Content, Event, Operation, Process, RESERVED, RelPath, RunId, Seq};
use crate::passthrough::{Change, Edit, Found, FsObserver};
use crate::shell::{Caller, FsResult, Kind};
use crate::store::ledger::Ledger;
use crate::store::raw::Raw;
use crate::{Error, Result};

/// Room for the records of one change, apart from their paths and content.
pub const FRAME: u64 = 1024;

/// What a hot upgrade carries over.
#[derive(Default, Serialize, Deserialize)]
pub struct Memory<'a> {
    ledger: Cow<'a, Ledger>,
    /// The `.everfsignore` in force.
    rules: Vec<u8>,
    runs: BTreeMap<u32, RunId>,
    unread: BTreeSet<RelPath>,
    rescan: bool,
}

impl Memory<'_> {
    pub fn of(ledger: Ledger) -> Self {
        Self { ledger: Cow::Owned(ledger), ..Self::default() }
    }
}

pub struct Recorder {
    pub(super) root: Arc<Root>,
    pub(super) raw: Arc<Raw>,
    pub(super) ledger: Ledger,
    pub(super) callers: Callers,
    rules: Rules,
    rules_file: Vec<u8>,
    /// `.everfsignore` has changed. It is read when something else does, not in mid-save.
    rules_changed: bool,
    /// The whole tree should be aligned soon.
    pub(super) rescan: bool,
    /// What the daemon may not read, and so cannot record.
    unread: BTreeSet<RelPath>,
    /// Found to have changed behind the mount's back, so the kernel's cache of them is stale.
    pub(super) bypassed: Vec<RelPath>,
    /// Where `before` found the node of the current change in history.
    subject: Option<RelPath>,
}

impl Recorder {
    pub fn new(root: Arc<Root>, raw: Arc<Raw>, memory: Memory<'_>) -> Self {
        let Memory { ledger, rules: rules_file, runs, unread, rescan } = memory;
        let (rules, callers) = (Rules::parse(&rules_file), Callers::new(runs));
        Self {
            root,
            raw,
            ledger: ledger.into_owned(),
            callers,
            rules,
            rules_file,
            rules_changed: true,
            rescan,
            unread,
            bypassed: Vec::new(),
            subject: None,
        }
    }

    pub fn memory(&self) -> Memory<'_> {
        Memory {
            ledger: Cow::Borrowed(&self.ledger),
            rules: self.rules_file.clone(),
            runs: self.callers.runs.clone(),
            unread: self.unread.clone(),
            rescan: self.rescan,
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let unread = self.unread.first().map(|first| {
            format!(
                "{} cannot be read and is not recorded, such as {first}",
                crate::text::count(self.unread.len(), "path")
            )
        });
        self.rules.problems.iter().cloned().chain(unread).collect()
    }

    pub fn wants_rescan(&self) -> bool {
        self.rescan || (self.rules_changed && self.read_rules() != self.rules_file)
    }

    /// Aligns the whole tree.
    pub fn reconcile(&mut self, pass: &Pass<'_>) -> Result<()> {
        self.rules_changed = true;
        self.refresh_rules()?;
        self.unread.clear();
        self.align_tree(pass, &RelPath::ROOT)?;
        self.rescan = false;
        Ok(())
    }

    /// Appends an event that is no opcode, and returns the current seq.
    pub fn note(&mut self, process: &Process, event: Event) -> Result<Seq> {
        self.raw.reserve_urgently(FRAME + postcard::to_stdvec(&event)?.len() as u64)?;
        self.raw.append(process, event, None, &[])
    }

    pub(super) fn leave_unread(&mut self, path: RelPath) {
        tracing::debug!("{path} cannot be read, and is not recorded");
        self.unread.insert(path);
    }

    /// Journals an opcode. Only then does the ledger change, so the two never disagree.
    pub(super) fn emit(&mut self, process: &Process, op: Operation, stat: Option<&Stat>, content: &[u8]) -> Result<()> {
        // Once journalled, such an opcode would stop all settling for good.
        if !self.ledger.fits(&op) {
            return Err(Error::new(format!("a change to {} does not fit its history", op.path())));
        }
        self.raw.append(process, Event::Op(op.clone()), stat.map(Stat::stamp), content)?;
        self.ledger.apply(&op);
        if let Some(stat) = stat {
            self.ledger.stamp(op.path(), stat.stamp());
        }
        let mut paths = op.steps().iter().flat_map(|step| [step.path()].into_iter().chain(step.renamed_from()));
        self.rules_changed |= paths.any(|path| path.as_bytes() == rules::FILE);
        if process.name == Process::OUTSIDE {
            self.bypassed.push(op.path().clone());
        }
        Ok(())
    }

    fn read_rules(&self) -> Vec<u8> {
        let opened = self.root.force_open(&RelPath::ROOT.join(rules::FILE), OFlags::RDONLY);
        opened.and_then(|fd| beneath::read_at(&fd, 0, rules::MAX_SIZE as usize)).unwrap_or_default()
    }

    fn refresh_rules(&mut self) -> Result<()> {
        if !self.rules_changed {
            return Ok(());
        }
        let file = self.read_rules();
        if file != self.rules_file {
            self.rules = Rules::parse(&file);
            self.drop_ignored(&RelPath::ROOT)?;
            (self.rules_file, self.rescan) = (file, true);
        }
        self.rules_changed = false;
        Ok(())
    }

    fn drop_ignored(&mut self, top: &RelPath) -> Result<()> {
        for path in self.ledger.subtree(top) {
            if self.ledger.get(&path).is_some_and(|known| self.ignores(&path, known.kind == Kind::Dir)) {
                self.remove_tree(&Process::none(Process::IGNORED), &path)?;
            }
        }
        Ok(())
    }

    /// Whether `path` is left out, also because its directory is.
    pub(super) fn ignores(&self, path: &RelPath, is_dir: bool) -> bool {
        self.ledger.get(&path.parent()).is_none_or(|dir| self.rules.ignores(path, is_dir, dir.is_cache))
    }

    /// Makes sure that the directory of `path` is in history, unless it is ignored.
    fn prepare_parent(&mut self, path: &RelPath) -> Result<()> {
        let is_dir = |ledger: &Ledger, dir: &RelPath| ledger.get(dir).is_some_and(|known| known.kind == Kind::Dir);
        let parent = path.parent();
        if !is_dir(&self.ledger, &parent)
            && let Some(missing) = parent.prefixes().find(|dir| !is_dir(&self.ledger, dir))
            && !self.ignores(&missing, true)
        {
            self.align_tree(&Pass::by(&Process::none(Process::OUTSIDE)), &missing)?;
        }
        Ok(())
    }

    /// Catches history up with what is at `path` before that changes. Returns whether it is recorded.
    fn prepare(&mut self, path: &RelPath, stat: Option<&Stat>) -> Result<bool> {
        if path.as_bytes() != rules::FILE {
            self.refresh_rules()?;
        }
        if stat.is_some_and(|stat| self.agrees(path, stat)) {
            return Ok(true);
        }
        self.prepare_parent(path)?;
        let known = self.ledger.get(path).is_some();
        if !known && stat.is_none_or(|stat| self.ignores(path, stat.kind == Kind::Dir)) {
            return Ok(false);
        }
        let outside = Process::none(Process::OUTSIDE);
        let aligned = match stat {
            Some(Stat { kind: Kind::Dir, .. }) if !known => {
                self.align_tree(&Pass::by(&outside), path).map(|()| self.ledger.get(path).is_some())
            }
            _ => self.align(&Pass::by(&outside), path, stat),
        };
        match aligned {
            Err(error) if error.is(Errno::ACCESS) => {
                self.leave_unread(path.clone());
                self.remove_tree(&outside, path).map(|()| false)
            }
            other => other,
        }
    }

    /// As [`Self::prepare`]. Returns a recorded path of the node, which may be another of its names.
    fn prepare_node(&mut self, node: &Found) -> Result<Option<RelPath>> {
        if let Some(path) = &node.path
            && self.prepare(path, Some(&node.stat))?
        {
            return Ok(Some(path.clone()));
        }
        let has_other_names = node.stat.nlink > u32::from(node.path.is_some());
        match has_other_names.then(|| self.recorded_twin(&node.stat)).flatten() {
            Some(twin) => Ok(self.prepare(&twin, Some(&node.stat))?.then_some(twin)),
            None => Ok(None),
        }
    }

    /// How much it would take to capture what is at `path`.
    fn capture_size(&self, path: &RelPath, stat: &Stat) -> u64 {
        let (mut total, mut stack) = (0u64, vec![(path.clone(), *stat)]);
        while let Some((path, stat)) = stack.pop() {
            total = total.saturating_add(FRAME + stat.size.min(stat.blocks.saturating_mul(512)));
            if stat.kind == Kind::Dir {
                stack.extend(
                    self.root.list(&path).unwrap_or_default().into_iter().map(|(name, stat)| (path.join(&name), stat)),
                );
            }
        }
        total
    }

    fn before(&mut self, change: &Change<'_>) -> Result<()> {
        let room = |path: &RelPath| FRAME + 4 * path.as_bytes().len() as u64;
        let needed = match *change {
            Change::Add { path, is_dir, symlink_target, .. } => {
                self.prepare(path, None)?;
                self.subject = (!self.ignores(path, is_dir)).then(|| path.clone());
                self.subject.as_ref().map(|path| room(path) + symlink_target.map_or(0, |target| target.len() as u64))
            }
            Change::Link { existing, path } => {
                self.subject = self.prepare_node(existing)?;
                self.prepare(path, None)?;
                let capture = if self.subject.is_none() { self.capture_size(path, &existing.stat) } else { 0 };
                (!self.ignores(path, false)).then(|| room(path) + capture)
            }
            Change::Remove { path, stat } => {
                return if self.prepare(path, Some(stat))? { self.raw.reserve_urgently(room(path)) } else { Ok(()) };
            }
            Change::Rename { from, moved, to, other, exchange } => {
                let recorded = [self.prepare(from, Some(moved))?, self.prepare(to, other)?];
                let arrivals = [(from, Some(moved), to), (to, other.filter(|_| exchange), from)];
                let mut needed = recorded.contains(&true).then(|| room(from) + room(to));
                for ((old, stat, new), recorded) in arrivals.into_iter().zip(recorded) {
                    if let Some(stat) = stat.filter(|stat| !recorded && !self.ignores(new, stat.kind == Kind::Dir)) {
                        *needed.get_or_insert(0) += self.capture_size(old, stat);
                    }
                }
                needed
            }
            Change::Edit { node, edit } => {
                self.subject = self.prepare_node(node)?;
                let data = match edit {
                    Edit::Write { data, .. } | Edit::SetXattr { value: data, .. } => data.len() as u64,
                    _ => 0,
                };
                self.subject.as_ref().map(|path| room(path) + data)
            }
        };
        needed.map_or(Ok(()), |bytes| self.raw.reserve(bytes))
    }

    fn after(&mut self, caller: Caller, change: &Change<'_>, stat: &Stat) -> Result<()> {
        let subject = self.subject.take();
        match *change {
            Change::Add { symlink_target, inherits, .. } => {
                let Some(path) = subject.filter(|_| is_recordable(stat.kind)) else { return Ok(()) };
                let process = self.callers.identify(caller.pid);
                let op = match symlink_target {
                    Some(target) => Operation::SymlinkCreate { path: path.clone(), target: target.into() },
                    None if stat.kind == Kind::Dir => Operation::DirCreate { path: path.clone(), mode: stat.mode },
                    None => Operation::FileCreate {
                        path: path.clone(),
                        mode: stat.mode,
                        content: Content::Staged { size: 0 },
                    },
                };
                self.emit(&process, op, Some(stat), &[])?;
                if inherits {
                    self.align_xattrs(&process, &path, stat, &self.root.open_at(&path, OFlags::PATH)?)?;
                }
                self.ledger.get_mut(&path).into_iter().for_each(|known| known.writer = Some(process.clone()));
                self.arrived(&path)
            }
            Change::Link { path, .. } => match subject {
                Some(existing) if self.ignores(path, false) => self.restamp(&existing, stat),
                Some(existing_path) => {
                    let process = self.callers.identify(caller.pid);
                    self.emit(
                        &process,
                        Operation::HardLinkCreate { existing_path, new_path: path.clone() },
                        Some(stat),
                        &[],
                    )?;
                    self.arrived(path)
                }
                None => self.realign(caller, path),
            },
            Change::Remove { path, stat } => {
                if self.ledger.get(path).is_some() {
                    let process = self.callers.identify(caller.pid);
                    self.remove_tree(&process, path)?;
                }
                self.lost_a_name(stat)
            }
            Change::Rename { from, moved, to, other, exchange } => {
                self.renamed(caller, from, to, moved, other.filter(|_| exchange), stat)?;
                other.filter(|_| !exchange).map_or(Ok(()), |replaced| self.lost_a_name(replaced))
            }
            Change::Edit { node, edit } => {
                subject.map_or(Ok(()), |path| self.edited(caller, path, edit, &node.stat, stat))
            }
        }
    }

    /// A new name may be a cache tag, which leaves out what is beside it.
    fn arrived(&mut self, path: &RelPath) -> Result<()> {
        if path.name() == rules::CACHE_TAG { self.drop_ignored(&path.parent()) } else { Ok(()) }
    }

    /// Losing one of several names changes a file's stamp, which must not look like a bypass.
    fn lost_a_name(&mut self, before: &Stat) -> Result<()> {
        let Some(twin) = (before.nlink > 1).then(|| self.recorded_twin(before)).flatten() else { return Ok(()) };
        match self.root.stat(&twin)? {
            Some(now) if self.agrees(&twin, before) => self.restamp(&twin, &now),
            _ => Ok(()),
        }
    }

    /// Records a change that crosses the edge of what is ignored by looking at its result.
    fn realign(&mut self, caller: Caller, path: &RelPath) -> Result<()> {
        if self.ledger.get(path).is_none() && self.ignores(path, true) && self.ignores(path, false) {
            return Ok(());
        }
        let process = self.callers.identify(caller.pid);
        self.align_tree(&Pass::by(&process), path)?;
        self.arrived(path)
    }

    fn renamed(
        &mut self,
        caller: Caller,
        from: &RelPath,
        to: &RelPath,
        moved: &Stat,
        swapped: Option<&Stat>,
        stat: &Stat,
    ) -> Result<()> {
        let stays =
            |old, new, stat: &Stat| self.ledger.get(old).is_some() && !self.ignores(new, stat.kind == Kind::Dir);
        if !(stays(from, to, moved) && swapped.is_none_or(|other| stays(to, from, other))) {
            return [from, to].into_iter().try_for_each(|path| self.realign(caller, path));
        }
        let process = self.callers.identify(caller.pid);
        let rename = |old: &RelPath, new: &RelPath, stat: &Stat| match (old.clone(), new.clone()) {
            (old_path, new_path) if stat.kind == Kind::Dir => Operation::DirRename { old_path, new_path },
            (old_path, new_path) => Operation::FileRename { old_path, new_path },
        };
        if let Some(other) = swapped {
            let aside = RelPath::ROOT.join(RESERVED);
            self.emit(
                &process,
                Operation::Batch(vec![rename(from, &aside, moved), rename(to, from, other), rename(&aside, to, moved)]),
                None,
                &[],
            )?;
            self.restamp(to, stat)?;
            self.root.stat(from)?.map_or(Ok(()), |other| self.restamp(from, &other))?;
        } else {
            // The disk's directory was empty, whatever history still has in it.
            self.ledger.children(to).iter().try_for_each(|child| self.remove_tree(&process, child))?;
            self.emit(&process, rename(from, to, moved), Some(stat), &[])?;
        }
        for path in [to].into_iter().chain(swapped.map(|_| from)) {
            let depends_on_place =
                self.ledger.get(path).is_some_and(|dir| dir.kind == Kind::Dir && (self.rules.anchored || dir.is_cache));
            if depends_on_place { self.realign(caller, path) } else { self.arrived(path) }?;
        }
        Ok(())
    }

    fn edited(&mut self, caller: Caller, path: RelPath, edit: Edit<'_>, before: &Stat, stat: &Stat) -> Result<()> {
        let Some(known) = self.ledger.get_mut(&path) else { return Ok(()) };
        let process = match &known.writer {
            // A run that has ended makes no more changes.
            Some(writer)
                if caller.pid == 0
                    && writer.run.is_none_or(|run| self.callers.runs.values().any(|&live| live == run)) =>
            {
                writer.clone()
            }
            _ => self.callers.identify(caller.pid),
        };
        if edit.changes_content() {
            known.writer = Some(process.clone());
        }
        let at = path.clone();
        let sets_acl = matches!(edit, Edit::SetXattr { name, .. } if name.starts_with(b"system."));
        let (op, content) = match edit {
            Edit::Write { offset, data } => (
                Some(Operation::FileWrite { path: at, offset, data: Content::Staged { size: data.len() as u64 } }),
                data,
            ),
            // The disk may keep an ACL in another form, or as the mode alone. It is read back below.
            _ if sets_acl => (None, &[][..]),
            _ => (describe(at, edit, stat), &[][..]),
        };
        let grew = matches!(edit, Edit::Allocate { .. }) && stat.size != before.size;
        let lost_mode = stat.mode != before.mode && !matches!(edit, Edit::Mode);
        let mut ops = Vec::from_iter(op);
        ops.extend(grew.then(|| Operation::FileTruncate { path: path.clone(), new_size: stat.size }));
        ops.extend(lost_mode.then(|| Operation::SetPermissions { path: path.clone(), mode: stat.mode }));
        let count = ops.len();
        if count == 0 {
            self.restamp(&path, stat)?;
        }
        for (index, op) in ops.into_iter().enumerate() {
            self.emit(&process, op, Some(stat).filter(|_| index + 1 == count), if index == 0 { content } else { &[] })?;
        }
        // The disk keeps an ACL in step with the mode, and drops capabilities by itself.
        let follows =
            |name: &Vec<u8>| name == b"security.capability" || (name.starts_with(b"system.") && content.is_empty());
        if sets_acl || self.ledger.get(&path).is_some_and(|known| known.xattrs.keys().any(follows)) {
            self.align_xattrs(&process, &path, stat, &self.root.open_at(&path, OFlags::PATH)?)?;
        }
        Ok(())
    }
}

/// The opcode for an edit that carries no file content, given the node as it left it.
fn describe(path: RelPath, edit: Edit<'_>, stat: &Stat) -> Option<Operation> {
    Some(match edit {
        Edit::Write { .. } | Edit::Allocate { zeroed: None } | Edit::Owner { uid: None, gid: None } => return None,
        Edit::Truncate => Operation::FileTruncate { path, new_size: stat.size },
        Edit::Allocate { zeroed: Some((offset, length)) } => Operation::FileZero { path, offset, length },
        Edit::Mode => Operation::SetPermissions { path, mode: stat.mode },
        Edit::Owner { uid, gid } => Operation::SetOwnership { path, uid, gid },
        Edit::Times { atime, mtime } => {
            Operation::SetTimestamps { path, atime: atime.then_some(stat.atime), mtime: mtime.then_some(stat.mtime) }
        }
        Edit::SetXattr { name, value } => Operation::SetXattr { path, name: name.into(), value: value.into() },
        Edit::RemoveXattr { name } => Operation::RemoveXattr { path, name: name.into() },
    })
}

/// The recorder as the passthrough's observer.
pub struct Observer {
    pub recorder: Mutex<Recorder>,
    /// Apart from the recorder, so that `fsync` holds up no writer.
    pub raw: Arc<Raw>,
}

impl FsObserver for Observer {
    fn before(&self, change: &Change<'_>) -> FsResult<()> {
        Ok(self.recorder.lock().before(change)?)
    }

    fn after(&self, caller: Caller, change: &Change<'_>, stat: &Stat) -> FsResult<()> {
        let mut recorder = self.recorder.lock();
        let recorded = recorder.after(caller, change, stat);
        if let Err(error) = &recorded {
            tracing::error!("a change was made but not recorded, and is reported as failed: {error}");
            recorder.rescan = true;
        }
        Ok(recorded?)
    }

    fn sync(&self) -> FsResult<()> {
        Ok(self.raw.sync()?)
    }
}
