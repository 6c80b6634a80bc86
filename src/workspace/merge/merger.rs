//! Goes through the paths that a workspace has changed, and works out what each is to become in the directory.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::Path;

use rustix::fs::OFlags;

use super::ancestry::Ancestry;
use super::applied::Applied;
use super::left_out::LeftOut;
use super::state::{Clash, PathState, merge};
use crate::beneath::{self, Root};
use crate::opcode::RelPath;
use crate::revert::compound::Conflict;
use crate::revert::{Action, Incoming, IncomingBody};
use crate::shell::Kind;
use crate::workspace::changes::ChangedPath;
use crate::workspace::checkouts::IgnoredByGit;
use crate::workspace::origin::Origin;
use crate::workspace::service::Description;
use crate::{Context, Error, ErrorKind, Result, text};

/// All that is to be written is held in memory.
const MAX_BYTES: u64 = 2 << 30;

pub(crate) struct MergeRequest<'a> {
    pub workspace: &'a Description,
    pub mountpoint: &'a Path,
    pub changed: &'a [ChangedPath],
    /// The directory that it came from.
    pub dir: &'a Path,
    pub left_out: LeftOut,
}

#[derive(Default)]
pub(crate) struct WorkspaceMerge {
    /// Deletions, deepest first, and then the rest, each directory before what it holds.
    pub changes: Vec<Incoming>,
    pub conflicts: Vec<Conflict>,
    /// The topmost of the changed paths that are ignored, by everfs or by Git, or of a kind that is not applied.
    pub ignored: Vec<RelPath>,
    /// The Git directories in which refs have changed.
    pub git_dirs: BTreeSet<RelPath>,
    /// To be saved once the changes have been made.
    pub applied: Applied,
}

/// What the directory has at a path, and what it is to have.
struct Outcome {
    present: Option<PathState>,
    wanted: Option<PathState>,
    /// Where the workspace has the content, unless that is in `wanted` or stays as it is.
    source: RelPath,
}

struct Merger<'a> {
    request: MergeRequest<'a>,
    ours: Root,
    theirs: Root,
    ancestry: Ancestry,
    earlier: Applied,
    kept_commit: Option<String>,
    ignored_by_git: IgnoredByGit,
    /// The old paths of renamed files, whose fate their new paths decide.
    carried: HashSet<RelPath>,
    outcomes: BTreeMap<RelPath, Outcome>,
    merge: WorkspaceMerge,
}

impl MergeRequest<'_> {
    pub(crate) fn merge(self) -> Result<WorkspaceMerge> {
        let earlier = Applied::load(&self.workspace.home)?;
        let merger = Merger {
            ours: Root::open(self.mountpoint).cannot("open", self.mountpoint)?,
            theirs: Root::open(self.dir).cannot("open", self.dir)?,
            ancestry: Ancestry::of(self.workspace)?,
            kept_commit: self.workspace.kept_commit()?,
            ignored_by_git: IgnoredByGit::list(&self.workspace.origin, self.mountpoint)?,
            carried: HashSet::new(),
            outcomes: BTreeMap::new(),
            merge: WorkspaceMerge { applied: earlier.clone(), ..WorkspaceMerge::default() },
            earlier,
            request: self,
        };
        merger.run()
    }
}

impl Merger<'_> {
    fn run(mut self) -> Result<WorkspaceMerge> {
        let changed = self.request.changed;
        let mut paths: BTreeSet<RelPath> = changed.iter().map(|changed| changed.path.clone()).collect();
        paths.extend(self.earlier.paths().chain(&self.ancestry.committed).cloned());
        let mut wanted = BTreeSet::new();
        for path in paths {
            if self.is_to_be_merged(&path)? {
                wanted.insert(path);
            }
        }
        for ChangedPath { path, moved_from } in changed {
            if let Some(old_path) = moved_from
                && wanted.contains(path)
                && wanted.contains(old_path)
                && self.merge_renamed(old_path, path)?
            {
                self.carried.extend([old_path.clone(), path.clone()]);
            }
        }
        for path in &wanted {
            if !self.carried.contains(path) {
                self.merge_path(path)?;
            }
        }
        self.keep_occupied_dirs()?;
        self.check_parents()?;
        self.merge.conflicts.sort_by(|one, other| one.path.cmp(&other.path));
        if self.merge.conflicts.is_empty() {
            self.list_changes()?;
        }
        Ok(self.merge)
    }

    fn is_to_be_merged(&mut self, path: &RelPath) -> Result<bool> {
        if let Some(git_dir) = path.git_dir() {
            if path.starts_with(&git_dir.join(b"logs")) || path.starts_with(&git_dir.join(b"refs")) {
                self.merge.git_dirs.insert(git_dir);
            }
            return Ok(false);
        }
        if path.is_root() || self.merge.ignored.last().is_some_and(|top| path.starts_with(top)) {
            return Ok(false);
        }
        let in_base = self.ancestry.base.kind_at(path.as_bytes())?;
        let own = self.ours.stat(path).context(|| format!("cannot read {path}"))?.map(|stat| stat.kind);
        let kind = own.or(in_base).unwrap_or(Kind::File);
        let is_left_out = self.request.left_out.covers(path, kind, [&self.ours, &self.theirs]);
        let is_tracked = in_base.is_some() && matches!(self.request.workspace.origin, Origin::Commit(_));
        if is_left_out && is_tracked {
            if kind != Kind::Dir {
                let way_on = Some("`!PATH` in .everfsignore has it recorded".into());
                let reason = "Git tracks it, but it is not recorded, so changing it could not be undone".into();
                self.merge.conflicts.push(Conflict { path: path.clone(), reason, who: None, way_on });
            }
            return Ok(false);
        }
        let is_special = !matches!(kind, Kind::File | Kind::Dir | Kind::Symlink);
        if is_left_out || is_special || (in_base.is_none() && self.ignored_by_git.covers(path)) {
            self.merge.ignored.push(path.clone());
            return Ok(false);
        }
        Ok(true)
    }

    fn ancestor(&self, path: &RelPath, theirs: Option<&PathState>) -> Result<Option<PathState>> {
        Ok(self.earlier.ancestor(path, PathState::in_base(&*self.ancestry.base, path)?, theirs))
    }

    fn note(&mut self, path: &RelPath, ours: Option<PathState>) {
        self.merge.applied.note(path.clone(), ours, self.kept_commit.clone());
    }

    fn conflict(&mut self, path: &RelPath, reason: Clash) {
        self.merge.conflicts.push(Conflict { path: path.clone(), reason: reason.into(), who: None, way_on: None });
    }

    fn decide(&mut self, path: &RelPath, outcome: Outcome) {
        if outcome.present != outcome.wanted && self.outcomes.insert(path.clone(), outcome).is_some() {
            self.conflict(path, "the workspace has it, and another file was renamed to it here");
        }
    }

    /// Carries the directory's edits of a file to the name that the workspace gave it. Returns `false`
    /// if it is more than a plain rename, and the two paths are to be merged on their own.
    fn merge_renamed(&mut self, old_path: &RelPath, path: &RelPath) -> Result<bool> {
        let is_plain = self.ours.stat(old_path)?.is_none() && self.theirs.stat(path)?.is_none();
        if !is_plain || self.carried.contains(old_path) || self.ancestor(path, None)?.is_some() {
            return Ok(false);
        }
        let ours = PathState::on_disk(&self.ours, path)?;
        let Some(theirs) = PathState::on_disk(&self.theirs, old_path)? else {
            // An earlier apply has moved it from there.
            if self.earlier.has_deleted(old_path) {
                return Ok(false);
            }
            self.conflict(old_path, "the workspace renamed it, and it was deleted or renamed here");
            return Ok(true);
        };
        let original = PathState::in_base(&*self.ancestry.base, old_path)?;
        let base = self.earlier.ancestor(old_path, original.clone(), Some(&theirs)).or(original);
        match merge(base.as_ref(), ours.as_ref(), Some(&theirs)) {
            Ok(Some(wanted)) if !wanted.is_dir() => {
                // Content that only the directory has is read from there, before its old name goes.
                let is_ours = ours.as_ref().is_some_and(|ours| ours.has_content_of(&wanted));
                let source = if is_ours { path.clone() } else { old_path.clone() };
                self.decide(path, Outcome { present: None, wanted: Some(wanted), source });
                self.decide(old_path, Outcome { present: Some(theirs), wanted: None, source: old_path.clone() });
            }
            Ok(_) => return Ok(false),
            Err(clash) => self.conflict(old_path, clash),
        }
        self.note(old_path, None);
        self.note(path, ours);
        Ok(true)
    }

    fn merge_path(&mut self, path: &RelPath) -> Result<()> {
        let ours = PathState::on_disk(&self.ours, path)?;
        let original = PathState::in_base(&*self.ancestry.base, path)?;
        let mut target = path.clone();
        let mut theirs = PathState::on_disk(&self.theirs, path)?;
        // Another file may have taken the name.
        let has_left = |original: &PathState| {
            !original.is_dir() && theirs.as_ref().is_none_or(|theirs| !theirs.resembles(original))
        };
        if (theirs.is_none() || ours != theirs)
            && original.as_ref().is_some_and(has_left)
            && let Some(new_path) = self.ancestry.renamed_in(self.request.dir, path)?
            && let Some(renamed) = PathState::on_disk(&self.theirs, &new_path)?
        {
            if ours.is_some() {
                // The workspace has made the same rename, or an earlier apply has brought it.
                let is_ours_too = theirs.is_some() && self.ours.stat(&new_path)?.is_some();
                if !is_ours_too {
                    theirs = Some(renamed);
                    target = new_path;
                }
            } else if theirs.is_none() && !self.earlier.has_deleted(path) && self.ours.stat(&new_path)?.is_none() {
                self.conflict(path, "the workspace deleted it, and it was renamed here");
            }
        }
        let base = self.earlier.ancestor(path, original, theirs.as_ref());
        match merge(base.as_ref(), ours.as_ref(), theirs.as_ref()) {
            Ok(wanted) => self.decide(&target, Outcome { present: theirs, wanted, source: path.clone() }),
            Err(clash) => self.conflict(&target, clash),
        }
        self.note(path, ours);
        Ok(())
    }

    /// A directory that the workspace removed stays if it is to hold something else.
    fn keep_occupied_dirs(&mut self) -> Result<()> {
        let goes = |outcome: &Outcome| {
            outcome.present.as_ref().is_some_and(PathState::is_dir)
                && !outcome.wanted.as_ref().is_some_and(PathState::is_dir)
        };
        let dirs: Vec<RelPath> =
            self.outcomes.iter().rev().filter(|(_, outcome)| goes(outcome)).map(|(path, _)| path.clone()).collect();
        for dir in dirs {
            let names = self.theirs.list(&dir).context(|| format!("cannot read {dir}"))?;
            let is_removed =
                |name: &Vec<u8>| self.outcomes.get(&dir.join(name)).is_some_and(|inner| inner.wanted.is_none());
            if !names.keys().all(is_removed)
                && self.outcomes.remove(&dir).is_some_and(|outcome| outcome.wanted.is_some())
            {
                self.conflict(&dir, "the workspace made a file of it, and here it is a directory that holds more");
            }
        }
        Ok(())
    }

    /// What is to be written needs directories above it. Missing ones are made.
    fn check_parents(&mut self) -> Result<()> {
        let written = self.outcomes.iter().filter(|(_, outcome)| outcome.wanted.is_some());
        let parents: BTreeSet<RelPath> =
            written.flat_map(|(path, _)| path.parent().prefixes().collect::<Vec<_>>()).collect();
        for dir in parents {
            let kind = match self.outcomes.get(&dir) {
                Some(outcome) => outcome.wanted.as_ref().map(|wanted| wanted.kind),
                None => self.theirs.stat(&dir)?.map(|stat| stat.kind),
            };
            if kind.is_some_and(|kind| kind != Kind::Dir) && self.merge.conflicts.iter().all(|known| known.path != dir)
            {
                self.conflict(&dir, "the workspace has files in it, and here it is no directory");
            }
        }
        Ok(())
    }

    fn list_changes(&mut self) -> Result<()> {
        let mut deletions = Vec::new();
        let mut others = Vec::new();
        let mut bytes_left = MAX_BYTES;
        for (path, Outcome { present, wanted, source }) in std::mem::take(&mut self.outcomes) {
            let Some(wanted) = wanted else {
                let is_dir = present.is_some_and(|present| present.is_dir());
                deletions.push(Incoming { path, action: Action::Delete, is_dir, body: IncomingBody::Nothing });
                continue;
            };
            let action = match &present {
                None => Action::Create,
                Some(present) if present.has_content_of(&wanted) => Action::Metadata,
                Some(_) => Action::Modify,
            };
            let is_dir = wanted.is_dir();
            let mode = self.safe_mode(&path, &wanted)?;
            let body = match wanted.kind {
                _ if action == Action::Metadata => IncomingBody::Mode(mode),
                Kind::Dir => IncomingBody::Dir { mode },
                Kind::Symlink => IncomingBody::Symlink(wanted.text.unwrap_or_default()),
                _ => IncomingBody::File { mode, bytes: self.content(wanted, &source, &mut bytes_left)? },
            };
            others.push(Incoming { path, action, is_dir, body });
        }
        self.merge.changes = deletions.into_iter().rev().chain(others).collect();
        Ok(())
    }

    /// Owners are not applied, so a file has set-id bits only if it is the same user's on both sides.
    fn safe_mode(&self, path: &RelPath, wanted: &PathState) -> Result<u32> {
        const SET_IDS: u32 = 0o6000;
        if wanted.kind != Kind::File || wanted.mode & SET_IDS == 0 {
            return Ok(wanted.mode);
        }
        let owner = |side: &Root| -> Result<_> {
            Ok(side.stat(path)?.filter(|stat| stat.kind == Kind::File).map(|stat| (stat.uid, stat.gid)))
        };
        let own = owner(&self.ours)?;
        Ok(if own.is_some() && own == owner(&self.theirs)? { wanted.mode } else { wanted.mode & !SET_IDS })
    }

    fn content(&self, wanted: PathState, source: &RelPath, bytes_left: &mut u64) -> Result<Vec<u8>> {
        let mut take = |size: u64| -> Result<()> {
            *bytes_left = bytes_left.checked_sub(size).ok_or_else(|| too_large(source))?;
            Ok(())
        };
        if let Some(text) = wanted.text {
            take(text.len() as u64)?;
            return Ok(text);
        }
        let side = if self.ours.stat(source)?.is_some() { &self.ours } else { &self.theirs };
        let file =
            side.open_at(source, OFlags::RDONLY | OFlags::NONBLOCK).context(|| format!("cannot read {source}"))?;
        let size = side.stat_of(&file)?.size;
        take(size)?;
        let bytes = beneath::read_at(&file, 0, size as usize).context(|| format!("cannot read {source}"))?;
        if blake3::hash(&bytes) != wanted.hash {
            return Err(Error::of(
                ErrorKind::Conflict,
                format!("nothing was changed, because {source} is still being written"),
            )
            .hint("run the command again when that has ended"));
        }
        Ok(bytes)
    }
}

fn too_large(path: &RelPath) -> Error {
    let message =
        format!("nothing was changed, because with {path} there is more than {} to apply", text::size(MAX_BYTES));
    Error::of(ErrorKind::Invalid, message).hint("move large files yourself, and apply the rest")
}
