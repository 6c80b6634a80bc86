//! Finds a repository's directories and formats, and runs the `git` program on it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde::{Deserialize, Serialize};

use super::ObjectId;
use crate::{Context, Error, Result, text};

/// Extensions that leave objects and refs readable by the means used here.
const KNOWN_EXTENSIONS: [&str; 9] = [
    "noop",
    "noop-v1",
    "objectformat",
    "compatobjectformat",
    "refstorage",
    "partialclone",
    "preciousobjects",
    "worktreeconfig",
    "relativeworktrees",
];

/// Workspaces keep this on disk, so its fields are part of their format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repository {
    /// Where `HEAD` is.
    #[serde(with = "text::any_path")]
    pub git_dir: PathBuf,
    /// Where objects and refs are. It differs from `git_dir` in a linked worktree.
    #[serde(with = "text::any_path")]
    pub common_dir: PathBuf,
    pub sha256: bool,
    pub reftable: bool,
}

/// The directory that a one-line file such as `.git` or `commondir` names.
fn pointer(file: &Path, prefix: &[u8]) -> Option<PathBuf> {
    let line = std::fs::read(Some(file).filter(|file| file.is_file())?).ok()?;
    let target = line.strip_prefix(prefix)?.trim_ascii_end();
    Some(file.parent()?.join(OsStr::from_bytes(target)))
}

impl Repository {
    /// `path` is the top of a working tree, or a Git directory.
    pub fn open(path: &Path) -> Result<Self> {
        path.metadata().cannot("open the repository", path)?;
        let dot_git = path.join(".git");
        let candidates = [pointer(&dot_git, b"gitdir: "), Some(dot_git), pointer(path, b"gitdir: "), Some(path.into())];
        let found = candidates.into_iter().flatten().find_map(|git_dir| {
            let common_dir = pointer(&git_dir.join("commondir"), b"").unwrap_or_else(|| git_dir.clone());
            let complete = git_dir.join("HEAD").is_file() && common_dir.join("objects").is_dir();
            complete.then_some((git_dir.canonicalize().ok()?, common_dir.canonicalize().ok()?))
        });
        let (git_dir, common_dir) = found.ok_or_else(|| {
            Error::new(format!("{} is not a Git repository", text::path(path)))
                .hint("name the top of a working tree, or a bare repository")
        })?;
        let mut repository = Self { git_dir, common_dir, sha256: false, reftable: false };
        repository.read_formats().cannot("use the repository", path)?;
        Ok(repository)
    }

    fn read_formats(&mut self) -> Result<()> {
        let path = self.common_dir.join("config");
        if !path.exists() {
            return Ok(());
        }
        let config = gix::config::File::from_path_no_includes(path, gix::config::Source::Local).map_err(|error| {
            Error::new(format!("its configuration is unreadable ({})", super::objects::cause(&error)))
        })?;
        let unknown = |what: &str, value: &str| {
            Err(Error::new(format!("everfs does not know its {what} `{}`", text::escape(value.as_bytes()))))
        };
        let value = |key: &str| config.string(key).map(|value| value.to_string());
        match value("core.repositoryformatversion").as_deref() {
            None | Some("0") => return Ok(()),
            Some("1") => {}
            Some(other) => return unknown("format version", other),
        }
        for section in config.sections_by_name("extensions").into_iter().flatten() {
            for name in section.value_names().map(|name| name.to_string().to_ascii_lowercase()) {
                if !KNOWN_EXTENSIONS.contains(&name.as_str()) {
                    return unknown("extension", &name);
                }
            }
        }
        match value("extensions.objectformat").as_deref() {
            None | Some("sha1") => {}
            Some("sha256") => self.sha256 = true,
            Some(other) => return unknown("object format", other),
        }
        match value("extensions.refstorage").as_deref() {
            None | Some("files") => {}
            Some("reftable") => self.reftable = true,
            Some(other) => return unknown("ref storage", other),
        }
        Ok(())
    }

    pub fn hash(&self) -> gix::hash::Kind {
        if self.sha256 { gix::hash::Kind::Sha256 } else { gix::hash::Kind::Sha1 }
    }

    /// A full id in this repository's format.
    pub fn parse_id(&self, hex: &[u8]) -> Option<ObjectId> {
        super::parse_id(hex, self.hash())
    }

    /// The `git` program, aimed at this repository.
    pub fn git(&self) -> Command {
        let mut git = git_in("/".as_ref());
        git.arg("--git-dir").arg(&self.git_dir);
        git
    }

    /// As [`Self::git`], inside a working tree, even one whose `.git` has been deleted.
    pub fn git_at(&self, work_tree: &Path) -> Command {
        let mut git = self.git();
        git.current_dir(work_tree).arg("--work-tree").arg(work_tree);
        git
    }

    /// A daemon whose mount lay inside the repository would wait for itself.
    pub fn check_mountpoint(&self, mountpoint: &Path) -> Result<()> {
        if mountpoint.starts_with(&self.common_dir) {
            return Err(Error::new(format!("the mountpoint {} is inside the Git directory", text::path(mountpoint)))
                .hint("choose a directory outside it"));
        }
        Ok(())
    }

    /// The commit that `revision` names, in Git's own syntax.
    pub fn commit_named(&self, revision: &str) -> Result<Option<ObjectId>> {
        // A suffix would become part of the pattern in `:/text`, which names a commit anyway.
        let commit = if revision.starts_with(":/") { revision.into() } else { format!("{revision}^{{commit}}") };
        let output = run(self.git().args(["rev-parse", "--quiet", "--verify", "--end-of-options", &commit]))?;
        match output.status.code() {
            Some(0 | 1) => Ok(self.parse_id(output.stdout.trim_ascii())),
            _ => Err(failure(&output)),
        }
    }
}

/// The `git` program started in `dir`, without the variables that would aim it elsewhere.
fn git_in(dir: &Path) -> Command {
    let mut git = Command::new("git");
    for name in ["DIR", "COMMON_DIR", "WORK_TREE", "INDEX_FILE", "OBJECT_DIRECTORY", "NAMESPACE", "PREFIX"] {
        git.env_remove(format!("GIT_{name}"));
    }
    git.current_dir(dir).stdin(Stdio::null());
    git
}

fn run(git: &mut Command) -> Result<Output> {
    git.output().context(|| "cannot run git").map_err(|error| error.hint("install Git"))
}

fn failure(output: &Output) -> Error {
    let lines = output.stderr.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    let said = lines.map(text::escape).collect::<Vec<_>>().join("\n  ");
    Error::new(format!("git failed: {}", if said.is_empty() { output.status.to_string() } else { said }))
}

/// What `git` prints, without the last newline.
pub fn output_of(git: &mut Command) -> Result<Vec<u8>> {
    let mut output = run(git)?;
    if !output.status.success() {
        return Err(failure(&output));
    }
    output.stdout.pop_if(|byte| *byte == b'\n');
    Ok(output.stdout)
}

/// The answer of a `git` command that says no with status 1.
pub fn succeeds(git: &mut Command) -> Result<bool> {
    let output = run(git)?;
    match output.status.code() {
        Some(code @ (0 | 1)) => Ok(code == 0),
        _ => Err(failure(&output)),
    }
}
