//! Turns a workspace into a commit.
//!
//! Git itself reads the mount, because only Git knows all that decides a tree: ignore rules,
//! attributes, filters, submodules. This runs in the command, since a daemon must not touch its own mount.

use std::path::Path;
use std::process::Command;

use super::{Description, Origin};
use crate::git::{ObjectId, Repository, output_of, succeeds};
use crate::{Context, Error, Result, text};

pub struct Capture<'a> {
    pub mountpoint: &'a Path,
    pub message: &'a str,
    pub branch: Option<&'a str>,
    /// Needed for a past moment.
    pub repository: Option<Repository>,
}

fn line(git: &mut Command) -> Result<String> {
    Ok(String::from_utf8_lossy(&output_of(git)?).into_owned())
}

/// A ref, and where it was when it was checked.
struct Target {
    name: String,
    old: Option<ObjectId>,
}

impl Target {
    fn read(repository: &Repository, name: String) -> Result<Self> {
        Ok(Self { old: repository.commit_named(&name)?, name })
    }

    /// Refuses a branch that has commits which `parent` lacks, or that another worktree is on.
    fn check_branch(&self, repository: &Repository, parent: Option<ObjectId>) -> Result<()> {
        let shown = text::escape(self.name.trim_start_matches("refs/heads/").as_bytes());
        let hint = "nothing was committed, and the work is still in the workspace; choose another branch";
        let listing = output_of(repository.git().args(["worktree", "list", "--porcelain", "-z"]))?;
        let mut worktree = &[][..];
        for field in listing.split(|&byte| byte == 0) {
            worktree = field.strip_prefix(b"worktree ").unwrap_or(worktree);
            if field.strip_prefix(b"branch ") == Some(self.name.as_bytes()) {
                return Err(
                    Error::new(format!("the branch {shown} is checked out at {}", text::escape(worktree))).hint(hint)
                );
            }
        }
        // A rebase or a bisection detaches `HEAD`, and comes back to its branch at the end.
        let linked = repository.common_dir.join("worktrees").read_dir().into_iter().flatten().flatten();
        for git_dir in linked.map(|entry| entry.path()).chain([repository.common_dir.clone()]) {
            for file in ["rebase-merge/head-name", "rebase-apply/head-name", "BISECT_START"] {
                let held = std::fs::read_to_string(git_dir.join(file)).unwrap_or_default();
                if [held.trim().into(), format!("refs/heads/{}", held.trim())].contains(&self.name) {
                    return Err(Error::new(format!("the branch {shown} is being rebased or bisected")).hint(hint));
                }
            }
        }
        let contained = match (self.old, parent) {
            (Some(old), Some(parent)) => {
                succeeds(repository.git().args(["merge-base", "--is-ancestor", &old.to_string(), &parent.to_string()]))?
            }
            (old, _) => old.is_none(),
        };
        match contained {
            true => Ok(()),
            false => {
                Err(Error::new(format!("the branch {shown} has moved: it has commits that the workspace lacks"))
                    .hint(hint))
            }
        }
    }
}

impl Capture<'_> {
    fn branch(&self, repository: &Repository) -> Result<Option<Target>> {
        let Some(branch) = self.branch else { return Ok(None) };
        let name = format!("refs/heads/{branch}");
        if branch.starts_with('-') || branch == "HEAD" || gix::validate::reference::name(name.as_str().into()).is_err()
        {
            return Err(Error::new(format!("`{}` is not a valid branch name", text::escape(branch.as_bytes()))));
        }
        Target::read(repository, name).map(Some)
    }

    /// The new commit, or `None` if there is nothing to commit.
    pub fn run(&self, workspace: &Description) -> Result<Option<String>> {
        if self.message.trim().is_empty() {
            return Err(Error::new("the commit message is empty"));
        }
        match (&workspace.origin, &self.repository) {
            (Origin::Commit(worktree), Some(other)) if other.common_dir != worktree.repository.common_dir => {
                Err(Error::new("this workspace belongs to another repository").hint("leave out --repo"))
            }
            (Origin::Commit(worktree), _) => {
                self.on_commit(&worktree.repository, &|| worktree.repository.git_at(self.mountpoint))
            }
            (Origin::Moment { pin, .. }, Some(repository)) => {
                self.on_moment(repository, pin, workspace.commit.as_deref())
            }
            (Origin::Moment { .. }, None) => {
                Err(Error::new("a workspace on a past moment has no repository of its own")
                    .hint("name one with --repo"))
            }
        }
    }

    fn on_commit(&self, repository: &Repository, git: &dyn Fn() -> Command) -> Result<Option<String>> {
        if repository.git_dir.join("MERGE_HEAD").exists()
            || !output_of(git().args(["ls-files", "--unmerged"]))?.is_empty()
        {
            return Err(Error::new("a merge is in progress in the workspace").hint("finish it with git"));
        }
        let head = Target::read(repository, "HEAD".into())?;
        let current = line(git().args(["branch", "--show-current"]))?;
        let branch = self.branch(repository)?.filter(|_| self.branch != Some(&current));
        branch.iter().try_for_each(|branch| branch.check_branch(repository, head.old))?;
        self.commit(git, head.old, &branch.into_iter().chain([head]).collect::<Vec<_>>())
    }

    fn on_moment(&self, repository: &Repository, pin: &str, last: Option<&str>) -> Result<Option<String>> {
        let branch = self.branch(repository)?;
        let last = last.map(|last| repository.commit_named(last)).transpose()?.flatten();
        let parent = last.or(branch.as_ref().and_then(|branch| branch.old)).or(repository.commit_named("HEAD")?);
        branch.iter().try_for_each(|branch| branch.check_branch(repository, parent))?;
        // Without a branch, something still has to keep the commit from `git gc`.
        let target = branch.map_or_else(|| Target::read(repository, format!("refs/everfs/{pin}")), Ok)?;
        let scratch = tempfile::tempdir().context(|| "cannot create a temporary directory")?;
        let git = || {
            let mut git = repository.git_at(self.mountpoint);
            git.args(["-c", "core.sparseCheckout=false", "-c", "core.fsmonitor=false", "-c", "core.splitIndex=false"]);
            git.env("GIT_INDEX_FILE", scratch.path().join("index"));
            git
        };
        // What the parent tracks stays tracked, even if it is ignored.
        output_of(git().arg("read-tree").arg(parent.map_or("--empty".into(), |parent| parent.to_string())))?;
        self.commit(&git, parent, &[target])
    }

    fn commit(
        &self,
        git: &dyn Fn() -> Command,
        parent: Option<ObjectId>,
        targets: &[Target],
    ) -> Result<Option<String>> {
        output_of(git().args(["add", "--all"]))?;
        let tree = line(git().arg("write-tree"))?;
        let unchanged = match parent {
            Some(parent) => line(git().args(["rev-parse", &format!("{parent}^{{tree}}")]))? == tree,
            None => ObjectId::from_hex(tree.as_bytes()).is_ok_and(|tree| tree.is_empty_tree()),
        };
        let commit = match parent {
            // A branch may still be wanted, for what was committed before.
            Some(parent) if unchanged && self.branch.is_some() => parent.to_string(),
            _ if unchanged => return Ok(None),
            _ => {
                let parents = parent.iter().flat_map(|parent| ["-p".into(), parent.to_string()]);
                line(git().arg("commit-tree").args(parents).args(["-m", self.message, &tree]))?
            }
        };
        // One transaction, which fails whole if a ref has moved since it was checked.
        let mut updates = tempfile::tempfile()?;
        for Target { name, old } in targets {
            let old = old.map_or("0".repeat(commit.len()), |old| old.to_string());
            std::io::Write::write_all(&mut updates, format!("update {name}\0{commit}\0{old}\0").as_bytes())?;
        }
        std::io::Seek::rewind(&mut updates)?;
        let reason = format!("everfs commit: {}", self.message.lines().next().unwrap_or_default());
        output_of(git().args(["update-ref", "-m", &reason, "--stdin", "-z"]).stdin(updates))
            .map_err(|error| error.hint("no ref was moved, and the work is still in the workspace"))?;
        Ok((!unchanged).then_some(commit))
    }
}
