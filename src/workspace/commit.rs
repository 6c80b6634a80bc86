//! Turns a workspace into a commit.
//!
//! Git itself reads the mount, because only Git knows all that decides a tree: ignore rules,
//! attributes, filters, submodules. This runs in the command, since a daemon must not touch its own mount.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::checkouts::submodules_with_changes;
use super::gitlinks::GitlinkKeeper;
use super::origin::Origin;
use super::service::Description;
use crate::git::{ObjectId, Repository, fields_of, output_of, output_with_input, succeeds};
use crate::history::History;
use crate::opcode::{RelPath, Seq};
use crate::revert::Ignored;
use crate::store::Config;
use crate::{Context, Error, ErrorKind, Result, text};

/// A commit that is to be made of a mounted workspace.
pub(crate) struct NewCommit<'a> {
    pub mountpoint: &'a Path,
    pub message: &'a str,
    pub branch: Option<&'a str>,
    /// Needed for a past moment.
    pub repository: Option<Repository>,
}

pub(crate) enum CommitOutcome {
    Made(String),
    /// There was nothing to commit. This commit has it all, unless the repository is empty too.
    Unchanged(Option<String>),
}

/// Makes a Git command whose working tree is the workspace.
type GitInWorkspace<'a> = dyn Fn() -> Command + 'a;

impl NewCommit<'_> {
    /// The submodules whose own changes a commit leaves out.
    pub(crate) fn dirty_submodules(&self, workspace: &Description) -> Result<Vec<RelPath>> {
        match &workspace.origin {
            Origin::Commit(worktree) => submodules_with_changes(&worktree.repository, self.mountpoint),
            Origin::Moment { .. } => Ok(Vec::new()),
        }
    }

    pub(crate) fn run(&self, workspace: &Description) -> Result<CommitOutcome> {
        if self.message.trim().is_empty() {
            return Err(Error::of(ErrorKind::Invalid, "the commit message is empty"));
        }
        match &workspace.origin {
            Origin::Commit(worktree) => {
                if let Some(named) = &self.repository
                    && named.common_dir != worktree.repository.common_dir
                {
                    let message = "this workspace belongs to another repository";
                    return Err(Error::of(ErrorKind::Invalid, message).hint("leave out --repo"));
                }
                // The commit may name commits that only the workspace's submodules have.
                workspace.origin.share_commits(&workspace.home)?;
                self.on_commit(&worktree.repository)
            }
            Origin::Moment { store, seq, pin } => {
                let Some(repository) = &self.repository else {
                    let message = "a workspace on a past moment has no repository of its own";
                    return Err(Error::of(ErrorKind::Invalid, message).hint("name one with --repo"));
                };
                self.on_moment(repository, &PinnedMoment { store, seq: *seq, pin }, workspace.commit.as_deref())
            }
        }
    }

    fn on_commit(&self, repository: &Repository) -> Result<CommitOutcome> {
        let git = || repository.git_at(self.mountpoint);
        if repository.git_dir.join("MERGE_HEAD").exists()
            || !output_of(git().args(["ls-files", "--unmerged"]))?.is_empty()
        {
            let message = "a merge is in progress in the workspace";
            return Err(Error::of(ErrorKind::Conflict, message).hint("finish it with git"));
        }
        let head = RefToMove::read(repository, "HEAD".into())?;
        let parent = head.old;
        let current_branch = line_of(git().args(["branch", "--show-current"]))?;
        let mut refs = Vec::new();
        // The branch that `HEAD` is on moves with it.
        if let Some(branch) = self.read_branch(repository)?
            && self.branch != Some(&current_branch)
        {
            branch.check_branch(repository, parent)?;
            refs.push(branch);
        }
        refs.push(head);
        self.commit(&git, &tree_of_files(&git)?, parent, &refs)
    }

    fn on_moment(
        &self,
        repository: &Repository,
        moment: &PinnedMoment<'_>,
        last_commit: Option<&str>,
    ) -> Result<CommitOutcome> {
        let dir = Config::load(moment.store)?.dir;
        self.check_same_top(repository, &dir)?;
        let branch = self.read_branch(repository)?;
        let last_commit = match last_commit {
            Some(id) => repository.commit_named(id)?,
            None => None,
        };
        let branch_tip = branch.as_ref().and_then(|branch| branch.old);
        let head = repository.commit_named("HEAD")?;
        let parent = last_commit.or(branch_tip).or(head);
        let target = match branch {
            Some(branch) => {
                branch.check_branch(repository, parent)?;
                branch
            }
            // Without a branch, something still has to keep the commit from `git gc`.
            None => RefToMove::read(repository, format!("refs/everfs/{}", moment.pin))?,
        };
        let scratch = tempfile::tempdir().context(|| "cannot create a temporary directory")?;
        let git = || {
            let mut git = repository.git_at(self.mountpoint);
            git.args(["-c", "core.sparseCheckout=false", "-c", "core.fsmonitor=false", "-c", "core.splitIndex=false"]);
            git.env("GIT_INDEX_FILE", scratch.path().join("index"));
            git
        };
        // What the parent tracks stays tracked, even if it is ignored.
        let tracked = match parent {
            Some(parent) => parent.to_string(),
            None => "--empty".into(),
        };
        output_of(git().arg("read-tree").arg(tracked))?;
        moment.keep_unrecorded(&git)?;
        let tree = tree_of_files(&git)?;
        let real_tops = repository.main_tree().into_iter().chain([dir]).collect();
        GitlinkKeeper { mountpoint: self.mountpoint, real_tops }.keep_all(git(), &tree, &RelPath::ROOT)?;
        self.commit(&git, &tree, parent, &[target])
    }

    /// The copy becomes the commit's whole tree, which is wrong if `dir` lies inside that tree, or around it.
    fn check_same_top(&self, repository: &Repository, dir: &Path) -> Result<()> {
        let is_top = |top: &Path| {
            Repository::open(&top.join(".git")).is_ok_and(|found| found.common_dir == repository.common_dir)
        };
        let is_nested =
            dir.ancestors().skip(1).any(is_top) || repository.main_tree().is_some_and(|top| top.starts_with(dir));
        if is_top(dir) || !is_nested {
            return Ok(());
        }
        let message =
            format!("the workspace is a copy of {}, which is not the top of that repository", text::path(dir));
        Err(Error::of(ErrorKind::Invalid, message)
            .hint("`everfs apply` brings the work there, where Git can commit it"))
    }

    /// The branch that was asked for, if one was.
    fn read_branch(&self, repository: &Repository) -> Result<Option<RefToMove>> {
        let Some(branch) = self.branch else { return Ok(None) };
        let name = format!("refs/heads/{branch}");
        if branch.starts_with('-') || branch == "HEAD" || gix::validate::reference::name(name.as_str().into()).is_err()
        {
            let message = format!("`{}` is not a valid branch name", text::escape(branch.as_bytes()));
            return Err(Error::of(ErrorKind::Invalid, message));
        }
        Ok(Some(RefToMove::read(repository, name)?))
    }

    fn commit(
        &self,
        git: &GitInWorkspace<'_>,
        tree: &str,
        parent: Option<ObjectId>,
        refs: &[RefToMove],
    ) -> Result<CommitOutcome> {
        let unchanged = match parent {
            Some(parent) => line_of(git().args(["rev-parse", &format!("{parent}^{{tree}}")]))? == tree,
            None => ObjectId::from_hex(tree.as_bytes()).is_ok_and(|tree| tree.is_empty_tree()),
        };
        if unchanged {
            // A branch may still be wanted, for what was committed before.
            if let Some(parent) = parent
                && self.branch.is_some()
            {
                self.move_refs(git, refs, &parent.to_string())?;
            }
            return Ok(CommitOutcome::Unchanged(parent.map(|parent| parent.to_string())));
        }
        let mut commit_tree = git();
        commit_tree.arg("commit-tree");
        if let Some(parent) = parent {
            commit_tree.args(["-p", &parent.to_string()]);
        }
        let commit = line_of(commit_tree.args(["-m", self.message, tree]))?;
        self.move_refs(git, refs, &commit)?;
        Ok(CommitOutcome::Made(commit))
    }

    /// One transaction, which fails whole if a ref has moved since it was checked.
    fn move_refs(&self, git: &GitInWorkspace<'_>, refs: &[RefToMove], commit: &str) -> Result<()> {
        let mut updates = String::new();
        for RefToMove { name, old } in refs {
            let old = match old {
                Some(old) => old.to_string(),
                None => "0".repeat(commit.len()),
            };
            updates += &format!("update {name}\0{commit}\0{old}\0");
        }
        let reason = format!("everfs commit: {}", self.message.lines().next().unwrap_or_default());
        output_with_input(git().args(["update-ref", "-m", &reason, "--stdin", "-z"]), updates.as_bytes())
            .map_err(|error| error.hint("no ref was moved, and the work is still in the workspace"))?;
        Ok(())
    }
}

struct PinnedMoment<'a> {
    store: &'a Path,
    seq: Seq,
    pin: &'a str,
}

impl PinnedMoment<'_> {
    /// A tracked file that history leaves out is missing from the workspace, but nobody has deleted it.
    fn keep_unrecorded(&self, git: &GitInWorkspace<'_>) -> Result<()> {
        let history = History::open(self.store)?;
        let mut ignored = Ignored::at(&history, self.seq)?;
        let mut kept = Vec::new();
        for missing in fields_of(git().args(["ls-files", "-z", "--deleted"]))? {
            if let Some(path) = RelPath::new(&missing)
                && ignored.covers(&path, false)?
            {
                kept.extend(missing);
                kept.push(0);
            }
        }
        if !kept.is_empty() {
            // Git leaves such an entry alone.
            output_with_input(git().args(["update-index", "--assume-unchanged", "-z", "--stdin"]), &kept)?;
        }
        Ok(())
    }
}

/// A ref, and where it was when it was checked.
struct RefToMove {
    name: String,
    old: Option<ObjectId>,
}

impl RefToMove {
    fn read(repository: &Repository, name: String) -> Result<Self> {
        let old = repository.commit_named(&name)?;
        Ok(Self { name, old })
    }

    /// Refuses a branch that has commits which `parent` lacks, or that another worktree is on.
    fn check_branch(&self, repository: &Repository, parent: Option<ObjectId>) -> Result<()> {
        if let Some(worktree) = self.checked_out_at(repository)? {
            return Err(self.refusal(&format!("is checked out at {}", text::escape(&worktree))));
        }
        if self.is_rebased_or_bisected(repository) {
            return Err(self.refusal("is being rebased or bisected"));
        }
        if !self.is_contained_in(repository, parent)? {
            return Err(self.refusal("has moved: it has commits that the workspace lacks"));
        }
        Ok(())
    }

    fn refusal(&self, why: &str) -> Error {
        let branch = text::escape(self.name.trim_start_matches("refs/heads/").as_bytes());
        Error::of(ErrorKind::Conflict, format!("the branch {branch} {why}"))
            .hint("nothing was committed, and the work is still in the workspace; choose another branch")
    }

    /// The path of the worktree that is on this branch.
    fn checked_out_at(&self, repository: &Repository) -> Result<Option<Vec<u8>>> {
        let listing = output_of(repository.git().args(["worktree", "list", "--porcelain", "-z"]))?;
        let mut worktree: &[u8] = &[];
        for field in listing.split(|&byte| byte == 0) {
            if let Some(path) = field.strip_prefix(b"worktree ") {
                worktree = path;
            }
            if field.strip_prefix(b"branch ") == Some(self.name.as_bytes()) {
                return Ok(Some(worktree.to_vec()));
            }
        }
        Ok(None)
    }

    /// A rebase or a bisection detaches `HEAD`, and comes back to its branch at the end.
    fn is_rebased_or_bisected(&self, repository: &Repository) -> bool {
        for git_dir in git_dirs_of(repository) {
            for file in ["rebase-merge/head-name", "rebase-apply/head-name", "BISECT_START"] {
                let line = std::fs::read_to_string(git_dir.join(file)).unwrap_or_default();
                let branch = line.trim();
                if self.name == branch || self.name == format!("refs/heads/{branch}") {
                    return true;
                }
            }
        }
        false
    }

    /// Whether `parent` has every commit that this ref has.
    fn is_contained_in(&self, repository: &Repository, parent: Option<ObjectId>) -> Result<bool> {
        let Some(old) = self.old else { return Ok(true) };
        let Some(parent) = parent else { return Ok(false) };
        succeeds(repository.git().args(["merge-base", "--is-ancestor", &old.to_string(), &parent.to_string()]))
    }
}

/// The Git directory of each worktree, the main one last.
fn git_dirs_of(repository: &Repository) -> Vec<PathBuf> {
    let mut git_dirs = Vec::new();
    if let Ok(linked) = repository.common_dir.join("worktrees").read_dir() {
        git_dirs.extend(linked.flatten().map(|entry| entry.path()));
    }
    git_dirs.push(repository.common_dir.clone());
    git_dirs
}

/// Stages every file, and returns the id of the tree.
fn tree_of_files(git: &GitInWorkspace<'_>) -> Result<String> {
    output_of(git().args(["add", "--all"]))?;
    line_of(git().arg("write-tree"))
}

fn line_of(git: &mut Command) -> Result<String> {
    Ok(String::from_utf8_lossy(&output_of(git)?).into_owned())
}
