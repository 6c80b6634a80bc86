//! Takes back what one run changed, and keeps everyone else's work.

use std::collections::{BTreeMap, BTreeSet};

use super::plan::{Plan, Planner, Wanted};
use crate::beneath::Root;
use crate::history::Run;
use crate::opcode::{Operation, RESERVED, RelPath, Seq};
use crate::shell::Kind;
use crate::store::index::NodeVersion;
use crate::{Error, ErrorKind, Result};

/// Larger files are not merged.
const MAX_MERGED: u64 = 64 << 20;
/// In nanoseconds, the most by which a file's times lag behind the clock.
const CLOCK_TICK: i64 = 20_000_000;

pub struct Undo {
    /// With conflicts resolved by going back to before the run.
    pub plan: Plan,
    pub conflicts: Vec<RelPath>,
    /// What the run moved in from an ignored path. It stays, as history does not know its way back.
    pub moved_in: Vec<RelPath>,
}

/// What a path held before and after a stretch in which only the run changed it.
#[derive(Clone, Debug)]
pub struct Stretch {
    /// Of its first opcode.
    seq: Seq,
    pub before: Option<NodeVersion>,
    pub after: Option<NodeVersion>,
}

/// Paths, each with its stretches in order.
pub type Touched = BTreeMap<RelPath, Vec<Stretch>>;

impl Planner<'_> {
    /// Every path that a run, or a run inside it, has touched.
    pub fn touched_by(&self, run: &Run) -> Result<Touched> {
        if self.history.index.is_pruned_past(run.seq)? {
            return Err(Error::of(ErrorKind::NotFound, format!("run {} has been pruned", run.id)));
        }
        let mut family = BTreeSet::from([run.id]);
        for inner in self.history.runs()? {
            family.extend(inner.outer.filter(|outer| family.contains(outer)).map(|_| inner.id));
        }
        let mut ops = BTreeMap::new();
        for id in family {
            for op in self.history.index.ops_of_run(id, self.history.seq)? {
                ops.insert(op.seq, op.pos);
            }
        }
        let mut touched: Touched = BTreeMap::new();
        for (seq, pos) in ops {
            let record = self.history.record(pos)?;
            for path in record.op().map_or(Ok(BTreeSet::new()), |op| self.paths_changed(op, seq))? {
                let (before, after) =
                    (self.history.index.entry_at(&path, seq.previous())?, self.history.index.entry_at(&path, seq)?);
                let version = |entry: &Option<NodeVersion>| entry.as_ref().map(|entry| (entry.node, entry.state.seq));
                let stretches = touched.entry(path).or_default();
                match stretches.last_mut() {
                    Some(last) if version(&last.after) == version(&before) => last.after = after,
                    _ => stretches.push(Stretch { seq, before, after }),
                }
            }
        }
        Ok(touched)
    }

    fn paths_changed(&self, op: &Operation, seq: Seq) -> Result<BTreeSet<RelPath>> {
        let mut paths = BTreeSet::new();
        for step in op.steps() {
            for path in [step.path()].into_iter().chain(step.renamed_from()).filter(|path| path.as_bytes() != RESERVED)
            {
                paths.insert(path.clone());
                if matches!(step, Operation::DirRename { .. }) {
                    paths.extend(
                        self.history
                            .tree(path, seq.previous())?
                            .into_keys()
                            .chain(self.history.tree(path, seq)?.into_keys()),
                    );
                } else if let Some(node) = self.history.index.node_at(path, seq)? {
                    paths.extend(self.history.index.paths_of(node, seq)?);
                }
            }
        }
        Ok(paths)
    }

    pub fn undo(&self, root: &Root, run: &Run) -> Result<Undo> {
        let mut touched = self.follow_directories(&self.touched_by(run)?)?;
        let mut current = BTreeMap::new();
        for path in touched.keys() {
            current.insert(path.clone(), self.history.index.entry_at(path, self.history.seq)?);
        }
        let (mut conflicts, mut moved_in, mut repositories) = (Vec::new(), Vec::new(), Vec::new());
        let mut wanted = self.follow_renames(&mut touched, &mut current, &mut conflicts)?;
        let moves_work = !wanted.is_empty();
        for (path, stretches) in touched {
            let original = stretches.first().and_then(|first| first.before.clone());
            let now = current.remove(&path).flatten();
            let exists = now.is_some();
            if let (None, Some(first)) = (&original, stretches.first()) {
                if self.is_shared_object(&path, run)? || moved_in.last().is_some_and(|top| path.starts_with(top)) {
                    continue;
                }
                if exists && self.is_moved_in(&path, first.seq, run)? {
                    moved_in.push(path);
                    continue;
                }
            }
            let mut state = Some(now.map(Wanted::from));
            for stretch in stretches.iter().rev() {
                state = state.map_or(Ok(None), |state| self.revert(&path, state, stretch))?;
            }
            match state {
                None => conflicts.push(path.clone()),
                Some(None) if path.name() == b".git" && exists => repositories.push(path.clone()),
                Some(_) => {}
            }
            wanted.insert(path, state.unwrap_or(original.map(Wanted::from)));
        }
        let mut plan = self.plan(root, wanted, &[run.seq])?;
        if moves_work {
            // Someone else's edit must be in its new place before its old one goes.
            plan.delete_last();
        }
        // An ignored path is left alone, so it cannot be in conflict.
        let changed: BTreeSet<&RelPath> = plan.steps.iter().map(|step| &step.path).collect();
        conflicts.retain(|path| changed.contains(path));
        conflicts.extend(plan.blocked.iter().cloned());
        // Someone else has added to a repository that the run made, and half of one is of no use.
        let is_broken_up = |git: &RelPath| !changed.contains(git) && changed.iter().any(|path| path.starts_with(git));
        conflicts.extend(repositories.into_iter().filter(is_broken_up));
        Ok(Undo { plan, conflicts, moved_in })
    }

    /// Whether `path` is in the object store of a repository or submodule from before the run. Git
    /// never changes an object, and someone else's commit may by now need this one.
    fn is_shared_object(&self, path: &RelPath, run: &Run) -> Result<bool> {
        let Some(git) = path.git_dir().filter(|_| !path.name().ends_with(b".lock")) else { return Ok(false) };
        let Some(owner) = path.prefixes().skip(git.names().count()).find(|dir| dir.name() == b"objects") else {
            return Ok(false);
        };
        let owner = owner.parent();
        let repository = if owner.name() == b"lfs" { owner.parent() } else { owner };
        if repository != git && self.history.index.node_at(&repository.join(b"HEAD"), self.history.seq)?.is_none() {
            return Ok(false);
        }
        let node = self.history.index.node_at(&repository, self.history.seq)?;
        node.map_or(Ok(true), |node| Ok(!self.history.index.paths_of(node, run.seq)?.is_empty()))
    }

    /// Whether the node that came to `path` at `seq` was new to history, yet older than the run.
    fn is_moved_in(&self, path: &RelPath, seq: Seq, run: &Run) -> Result<bool> {
        let Some((node, op)) = self.history.index.node_at(path, seq)?.zip(self.history.last_op(seq)?) else {
            return Ok(false);
        };
        // Moving it set its ctime. Spans are compared, because the disk's clock may be another.
        let stamp = self.history.record(op.pos)?.stamp.unwrap_or_default();
        let age = stamp.ctime.as_nanos().saturating_sub(stamp.mtime.as_nanos());
        Ok(age.saturating_sub(CLOCK_TICK) > op.time.saturating_sub(run.time).max(0)
            && self.history.index.paths_of(node, seq.previous())?.is_empty())
    }

    /// Gives each path as it is now, where someone else has since moved a directory above it.
    fn follow_directories(&self, touched: &Touched) -> Result<Touched> {
        let node = |entry: &Option<NodeVersion>| entry.as_ref().map(|entry| entry.node);
        let left_in_place = |dir: &RelPath| {
            touched.get(dir).into_iter().flatten().all(|stretch| node(&stretch.before) == node(&stretch.after))
        };
        let mut followed = Touched::new();
        for (path, stretch) in touched.iter().flat_map(|(path, all)| all.iter().map(move |stretch| (path, stretch))) {
            let dir =
                if stretch.after.as_ref().is_some_and(NodeVersion::is_dir) { path.clone() } else { path.parent() };
            let mut now = path.clone();
            for anchor in Vec::from_iter(dir.prefixes().take_while(left_in_place)).into_iter().rev() {
                let Some(node) = self.history.index.node_at(&anchor, stretch.seq)? else { continue };
                if let Some(home) = self.history.index.paths_of(node, self.history.seq)?.pop() {
                    now = RelPath::from_names(home.names().chain(path.names().skip(anchor.names().count())));
                    break;
                }
            }
            followed.entry(now).or_default().push(stretch.clone());
        }
        followed.values_mut().for_each(|stretches| stretches.sort_by_key(|stretch| stretch.seq));
        Ok(followed)
    }

    /// Lines up the versions of a file that was renamed by one side and edited by the other.
    /// Returns the paths that this empties.
    fn follow_renames(
        &self,
        touched: &mut Touched,
        current: &mut BTreeMap<RelPath, Option<NodeVersion>>,
        conflicts: &mut Vec<RelPath>,
    ) -> Result<BTreeMap<RelPath, Option<Wanted>>> {
        let single = |touched: &Touched, path: &RelPath| {
            touched.get(path).filter(|all| all.len() == 1).map(|all| all[0].clone())
        };
        let mut left = BTreeMap::new();
        for (path, stretches) in touched.iter() {
            if let ([Stretch { before: Some(before), after: None, .. }], Some(None)) =
                (stretches.as_slice(), current.get(path))
            {
                left.insert(before.node, (path.clone(), before.clone()));
            }
        }
        let mut emptied = BTreeMap::new();
        for path in Vec::from_iter(touched.keys().cloned()) {
            let Some(Stretch { seq, before, after: Some(after) }) = single(touched, &path) else { continue };
            let now = current.get(&path).cloned().flatten();
            if after.is_dir() || self.history.alike(now.as_ref(), Some(&after))? {
                continue;
            }
            let (home, before, now) = match (before, now) {
                // The run moved it here, and someone has edited it since.
                (None, Some(now)) => {
                    let Some((home, before)) = left.remove(&after.node) else { continue };
                    emptied.insert(path.clone(), None);
                    (home, before, now)
                }
                // The run edited it, and someone has moved it since.
                (Some(before), None) => {
                    let Some(home) = self
                        .history
                        .index
                        .paths_of(after.node, self.history.seq)?
                        .into_iter()
                        .find(|home| !touched.contains_key(home))
                    else {
                        continue;
                    };
                    (home, before, self.history.index.entry(after.node, self.history.seq)?)
                }
                // The run moved it here, and someone has moved it on or deleted it.
                (None, None) => {
                    conflicts.extend(left.get(&after.node).map(|(home, _)| home.clone()));
                    continue;
                }
                (Some(_), Some(_)) => continue,
            };
            touched.remove(&path);
            current.insert(home.clone(), Some(now));
            touched.insert(home, vec![Stretch { seq, before: Some(before), after: Some(after) }]);
        }
        Ok(emptied)
    }

    /// Takes one stretch out of what a path holds now. `None` is a conflict.
    fn revert(
        &self,
        path: &RelPath,
        now: Option<Wanted>,
        Stretch { before, after, .. }: &Stretch,
    ) -> Result<Option<Option<Wanted>>> {
        let is = |other: &Option<NodeVersion>| {
            Ok::<_, Error>(
                now.as_ref().is_none_or(|now| now.merged.is_none())
                    && self.history.alike(now.as_ref().map(|now| &now.entry), other.as_ref())?,
            )
        };
        if self.history.alike(before.as_ref(), after.as_ref())? {
            return Ok(Some(now));
        }
        if is(after)? || is(before)? || self.merely_refreshed(path, now.as_ref(), after.as_ref())? {
            return Ok(Some(before.clone().map(Wanted::from)));
        }
        if self.merely_refreshed(path, before.clone().map(Wanted::from).as_ref(), after.as_ref())? {
            return Ok(Some(now));
        }
        let (Some(mut now), Some(before), Some(after)) = (now, before, after) else { return Ok(None) };
        if now.entry.state.kind != after.state.kind || before.state.kind != after.state.kind {
            return Ok(None);
        }
        let (ours, base, theirs) = (&now.entry.state, &after.state, &before.state);
        let mode = three_way(ours.mode, base.mode, theirs.mode);
        let owner = three_way((ours.uid, ours.gid), (base.uid, base.gid), (theirs.uid, theirs.gid));
        let xattrs = three_way(&ours.xattrs, &base.xattrs, &theirs.xattrs).cloned();
        let (Some(mode), Some(owner), Some(xattrs)) = (mode, owner, xattrs) else { return Ok(None) };
        if self.history.same_content(before, after)? {
            // Only metadata goes back.
        } else if now.merged.is_none() && self.history.same_content(&now.entry, after)? {
            now.entry = before.clone();
        } else {
            let text = |entry: &NodeVersion| {
                Ok::<_, Error>(
                    self.history
                        .content(entry, MAX_MERGED)?
                        .filter(|bytes| entry.state.kind == Kind::File && !bytes.contains(&0)),
                )
            };
            let ours = now.merged.take().map_or_else(|| text(&now.entry), |merged| Ok(Some(merged)))?;
            let (Some(base), Some(ours), Some(theirs)) = (text(after)?, ours, text(before)?) else { return Ok(None) };
            let Some(merged) = crate::text::lines::merge(&base, [&ours, &theirs]) else { return Ok(None) };
            now.merged = (Some(&merged) != text(&now.entry)?.as_ref()).then_some(merged);
        }
        let state = &mut now.entry.state;
        (state.mode, (state.uid, state.gid), state.xattrs) = (mode, owner, xattrs);
        Ok(Some(Some(now)))
    }

    /// `git status` rewrites the index with new file times, which changes nothing that is staged.
    fn merely_refreshed(&self, path: &RelPath, one: Option<&Wanted>, other: Option<&NodeVersion>) -> Result<bool> {
        let (Some(one), Some(other), true) = (one, other, path.name() == b"index" && path.git_dir().is_some()) else {
            return Ok(false);
        };
        let staged = |entry: &NodeVersion| {
            let bytes = self.history.content(entry, 1 << 30)?.unwrap_or_default();
            Ok::<_, Error>(
                [gix::hash::Kind::Sha1, gix::hash::Kind::Sha256].into_iter().find_map(|hash| staged(&bytes, hash)),
            )
        };
        Ok(staged(&one.entry)?.zip(staged(other)?).is_some_and(|(one, other)| one == other))
    }
}

fn three_way<T: PartialEq>(ours: T, base: T, theirs: T) -> Option<T> {
    if ours == base { Some(theirs) } else { (theirs == base || theirs == ours).then_some(ours) }
}

/// What a Git index stages, if it is one that was written with this hash.
fn staged(bytes: &[u8], hash: gix::hash::Kind) -> Option<Vec<impl PartialEq + use<>>> {
    let (body, checksum) = bytes.split_at_checked(bytes.len().checked_sub(hash.len_in_bytes())?)?;
    let mut hasher = gix::hash::hasher(hash);
    hasher.update(body);
    if hasher.try_finalize().ok()?.as_bytes() != checksum && checksum.iter().any(|&byte| byte != 0) {
        return None;
    }
    let options = gix::index::decode::Options { thread_limit: Some(1), ..Default::default() };
    let (index, _) = gix::index::State::from_bytes(bytes, std::time::UNIX_EPOCH.into(), hash, options).ok()?;
    Some(
        index
            .entries()
            .iter()
            .map(|entry| (entry.path(&index).to_vec(), entry.id, entry.mode.bits(), entry.stage_raw()))
            .collect(),
    )
}
