//! Works out what has to change for a directory to be as wanted. Restore, undo and replay share it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::ignored::Ignored;
use crate::beneath::{self, Root};
use crate::history::{History, same_metadata};
use crate::opcode::{RelPath, Seq};
use crate::shell::Kind;
use crate::store::index::{HistoryNode, NodeVersion};
use crate::{Context, Error, ErrorKind, Result};

/// A node as it should be.
#[derive(Clone, Debug)]
pub struct Wanted {
    pub entry: NodeVersion,
    /// Content that is in no version, because it was merged from several.
    pub merged: Option<Vec<u8>>,
}

impl From<NodeVersion> for Wanted {
    fn from(entry: NodeVersion) -> Self {
        Self { entry, merged: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Create,
    Modify,
    Delete,
    /// Only the mode, owner or extended attributes.
    Metadata,
}

impl Action {
    pub fn name(self) -> &'static str {
        ["create", "modify", "delete", "metadata"][self as usize]
    }
}

#[derive(Debug)]
pub struct Step {
    pub path: RelPath,
    pub action: Action,
    pub is_dir: bool,
    pub(super) wanted: Option<Wanted>,
    /// It is to be a hard link to this path, which is in place by then.
    pub(super) link_to: Option<RelPath>,
}

#[derive(Debug, Default)]
pub struct Plan {
    /// Deletions, deepest first, and then the rest, each directory before what it holds; but see
    /// [`Self::delete_last`].
    pub steps: Vec<Step>,
    /// Paths that stay as they are, because something that is not recorded is in the way.
    pub blocked: Vec<RelPath>,
}

impl Plan {
    /// Puts off each deletion that is in no other step's way until all else has been written.
    pub(super) fn delete_last(&mut self) {
        let is_delete = |step: &Step| step.action == Action::Delete;
        let written: HashSet<RelPath> =
            self.steps.iter().filter(|step| step.action == Action::Create).map(|step| step.path.clone()).collect();
        self.steps.sort_by_cached_key(|step| is_delete(step) && !step.path.prefixes().any(|at| written.contains(&at)));
    }
}

/// Works out plans from one history. It changes nothing.
#[derive(Clone, Copy)]
pub struct Planner<'a> {
    pub(super) history: &'a History,
}

impl<'a> Planner<'a> {
    pub fn new(history: &'a History) -> Self {
        Self { history }
    }

    /// Makes `top` and all below it as it was at `seq`. History must be up to date with `root`.
    pub fn restore(&self, root: &Root, top: &RelPath, seq: Seq) -> Result<Plan> {
        let (then, now) = (self.history.tree(top, seq)?, self.history.tree(top, self.history.seq)?);
        let is_dir = then.get(top).or(now.get(top)).map(NodeVersion::is_dir);
        for (moment, when) in [(self.history.seq, "is ignored"), (seq, "was ignored then")] {
            let on_disk = root.stat(top).ok().flatten().is_some_and(|stat| stat.kind == Kind::Dir);
            if Ignored::at(self.history, moment)?.covers(top, is_dir.unwrap_or(on_disk))? {
                return Err(Error::of(ErrorKind::Invalid, format!("{top} {when}, so restore leaves it alone"))
                    .hint("see .everfsignore; `everfs show` reads what history has"));
            }
        }
        if is_dir.is_none() {
            return Err(Error::of(ErrorKind::NotFound, format!("{top} did not exist at {seq}, and does not now"))
                .hint("`everfs log --deleted` lists deleted files"));
        }
        let mut wanted: BTreeMap<_, _> = now.into_keys().map(|path| (path, None)).collect();
        wanted.extend(then.into_iter().map(|(path, entry)| (path, Some(entry.into()))));
        self.plan(root, wanted, &[seq])
    }

    /// The whole tree at `seq`, for an empty directory.
    pub fn replay(&self, seq: Seq) -> Result<Plan> {
        let mut first_names = HashMap::new();
        let steps = self.history.tree(&RelPath::ROOT, seq)?.into_iter().map(|(path, entry)| {
            let link_to = Some(first_names.entry(entry.node).or_insert_with(|| path.clone()).clone())
                .filter(|first| *first != path);
            let action = if path.is_root() { Action::Metadata } else { Action::Create };
            Step { path, action, is_dir: entry.is_dir(), wanted: Some(entry.into()), link_to }
        });
        Ok(Plan { steps: steps.collect(), blocked: Vec::new() })
    }

    /// `wanted` comes from the moments in `from`, at which nothing that is changed may have been ignored.
    pub(super) fn plan(
        &self,
        root: &Root,
        mut wanted: BTreeMap<RelPath, Option<Wanted>>,
        from: &[Seq],
    ) -> Result<Plan> {
        let mut ignored = [self.history.seq]
            .iter()
            .chain(from)
            .map(|&seq| Ignored::at(self.history, seq))
            .collect::<Result<Vec<_>>>()?;
        let mut unscanned =
            from.iter().map(|&seq| Ignored::at_last_scan(self.history, seq)).collect::<Result<Vec<_>>>()?;
        self.add_parents(&mut wanted, from)?;
        let mut paths = Vec::new();
        for (path, wanted) in wanted {
            let now = self.history.index.entry_at(&path, self.history.seq)?;
            let kinds = now
                .iter()
                .chain(wanted.iter().map(|wanted| &wanted.entry))
                .map(NodeVersion::is_dir)
                .collect::<BTreeSet<_>>();
            let mut untouchable = false;
            for is_dir in kinds {
                for ignored in ignored.iter_mut().chain(unscanned.iter_mut().filter(|_| wanted.is_none())) {
                    untouchable |= ignored.covers(&path, is_dir)?;
                }
            }
            if !untouchable {
                paths.push((path, now, wanted));
            }
        }

        let mut plan = Plan::default();
        let mut deleted = HashSet::new();
        for (path, now, wanted) in paths.iter().rev() {
            let Some(now) =
                now.as_ref().filter(|now| wanted.as_ref().is_none_or(|wanted| wanted.entry.is_dir() != now.is_dir()))
            else {
                continue;
            };
            let held = if now.is_dir() {
                beneath::optional(root.list(path)).context(|| format!("cannot read {path}"))?
            } else {
                None
            };
            if held.unwrap_or_default().keys().all(|name| deleted.contains(&path.join(name))) {
                deleted.insert(path.clone());
                plan.steps.push(Step {
                    path: path.clone(),
                    action: Action::Delete,
                    is_dir: now.is_dir(),
                    wanted: None,
                    link_to: None,
                });
            }
        }

        // For each wanted version of a node, the first path that has it and, if that is kept, its present node.
        let mut placed: HashMap<_, (RelPath, Option<HistoryNode>)> = HashMap::new();
        let mut kept = HashSet::new();
        let mut new_dirs = HashSet::new();
        for (path, now, wanted) in paths {
            let (Some(wanted), now) = (wanted, now.filter(|_| !deleted.contains(&path))) else { continue };
            let is_dir = wanted.entry.is_dir();
            let in_the_way = match &now {
                Some(now) => now.is_dir() != is_dir,
                None if deleted.contains(&path) || new_dirs.contains(&path.parent()) => false,
                None => {
                    root.stat(&path).context(|| format!("cannot read {path}"))?.is_some()
                        || root.dir(&path.parent()).is_err()
                }
            };
            if in_the_way {
                plan.blocked.push(path);
                continue;
            }
            let version =
                (wanted.entry.node, wanted.entry.state.content_seq, wanted.merged.as_deref().map(blake3::hash));
            let first = placed.get(&version).filter(|_| !is_dir).cloned();
            let action = match (&now, &first) {
                (None, _) => Some(Action::Create),
                (Some(now), Some((_, node))) => (*node != Some(now.node)).then_some(Action::Modify),
                (Some(now), None)
                    if wanted.merged.is_some()
                        || !self.history.same_content(now, &wanted.entry)?
                        || !kept.insert(now.node) =>
                {
                    Some(Action::Modify)
                }
                (Some(now), None) => (!same_metadata(now, &wanted.entry)).then_some(Action::Metadata),
            };
            let stays = now.map(|now| now.node).filter(|_| action != Some(Action::Modify));
            placed.entry(version).or_insert((path.clone(), stays));
            if is_dir && action == Some(Action::Create) {
                new_dirs.insert(path.clone());
            }
            plan.steps.extend(action.map(|action| Step {
                path,
                action,
                is_dir,
                wanted: Some(wanted),
                link_to: first.map(|first| first.0),
            }));
        }
        Ok(plan)
    }

    /// What is wanted needs its directories, also those that have gone since.
    fn add_parents(&self, wanted: &mut BTreeMap<RelPath, Option<Wanted>>, from: &[Seq]) -> Result<()> {
        let parents: BTreeSet<RelPath> =
            wanted.iter().filter(|(_, wanted)| wanted.is_some()).map(|(path, _)| path.parent()).collect();
        for dir in parents.iter().flat_map(RelPath::prefixes) {
            if matches!(wanted.get(&dir), Some(Some(_))) {
                continue;
            }
            let now = self.history.index.entry_at(&dir, self.history.seq)?;
            if now.as_ref().is_some_and(NodeVersion::is_dir) {
                wanted.remove(&dir);
            } else if now.is_none() || wanted.contains_key(&dir) {
                let earlier =
                    from.iter().map(|&seq| self.history.index.entry_at(&dir, seq)).collect::<Result<Vec<_>>>()?;
                wanted.extend(
                    earlier.into_iter().flatten().find(NodeVersion::is_dir).map(|entry| (dir, Some(entry.into()))),
                );
            }
        }
        Ok(())
    }
}
