//! Finds a repository's directories and formats, and aims the `git` program at it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::{Deserialize, Serialize};

use super::program::{failure, run, unaimed_git};
use super::{ObjectId, cause};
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
    if !file.is_file() {
        return None;
    }
    let line = std::fs::read(file).ok()?;
    let target = line.strip_prefix(prefix)?.trim_ascii_end();
    Some(file.parent()?.join(OsStr::from_bytes(target)))
}

fn unknown(what: &str, value: &str) -> Error {
    Error::new(format!("everfs does not know its {what} `{}`", text::escape(value.as_bytes())))
}

fn check_extensions(config: &gix::config::File) -> Result<()> {
    let Some(sections) = config.sections_by_name("extensions") else { return Ok(()) };
    for section in sections {
        for name in section.value_names() {
            let name = name.to_string().to_ascii_lowercase();
            if !KNOWN_EXTENSIONS.contains(&name.as_str()) {
                return Err(unknown("extension", &name));
            }
        }
    }
    Ok(())
}

impl Repository {
    /// `path` is the top of a working tree, or a Git directory.
    pub fn open(path: &Path) -> Result<Self> {
        path.metadata().cannot("open the repository", path)?;
        let dot_git = path.join(".git");
        let candidates = [pointer(&dot_git, b"gitdir: "), Some(dot_git), pointer(path, b"gitdir: "), Some(path.into())];
        let Some(mut repository) = candidates.iter().flatten().find_map(|git_dir| Self::at_git_dir(git_dir)) else {
            return Err(Error::new(format!("{} is not a Git repository", text::path(path)))
                .hint("name the top of a working tree, or a bare repository"));
        };
        repository.read_formats().cannot("use the repository", path)?;
        Ok(repository)
    }

    /// Where the objects and refs of the working tree `top` are, if it is one.
    pub(crate) fn common_dir_of(top: &Path) -> Option<PathBuf> {
        let dot_git = top.join(".git");
        Some(Self::at_git_dir(&pointer(&dot_git, b"gitdir: ").unwrap_or(dot_git))?.common_dir)
    }

    /// `None` if this is no Git directory. The formats have yet to be read.
    fn at_git_dir(git_dir: &Path) -> Option<Self> {
        let common_dir = pointer(&git_dir.join("commondir"), b"").unwrap_or_else(|| git_dir.to_owned());
        if !git_dir.join("HEAD").is_file() || !common_dir.join("objects").is_dir() {
            return None;
        }
        let git_dir = git_dir.canonicalize().ok()?;
        let common_dir = common_dir.canonicalize().ok()?;
        Some(Self { git_dir, common_dir, sha256: false, reftable: false })
    }

    fn read_formats(&mut self) -> Result<()> {
        let path = self.common_dir.join("config");
        if !path.exists() {
            return Ok(());
        }
        let config = gix::config::File::from_path_no_includes(path, gix::config::Source::Local)
            .map_err(|error| Error::new(format!("its configuration is unreadable ({})", cause(&error))))?;
        let value = |key: &str| config.string(key).map(|value| value.to_string());
        match value("core.repositoryformatversion").as_deref() {
            None | Some("0") => return Ok(()),
            Some("1") => {}
            Some(other) => return Err(unknown("format version", other)),
        }
        check_extensions(&config)?;
        match value("extensions.objectformat").as_deref() {
            None | Some("sha1") => {}
            Some("sha256") => self.sha256 = true,
            Some(other) => return Err(unknown("object format", other)),
        }
        match value("extensions.refstorage").as_deref() {
            None | Some("files") => {}
            Some("reftable") => self.reftable = true,
            Some(other) => return Err(unknown("ref storage", other)),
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
        let mut git = unaimed_git();
        git.arg("--git-dir").arg(&self.git_dir);
        git
    }

    /// As [`Self::git`], inside a working tree, even one whose `.git` has been deleted.
    pub fn git_at(&self, work_tree: &Path) -> Command {
        let mut git = self.git();
        git.current_dir(work_tree).arg("--work-tree").arg(work_tree);
        git
    }

    /// As [`Self::git`], for work on objects, refs or the index. The working tree need not exist.
    pub fn git_without_files(&self) -> Command {
        self.git_at(&self.git_dir)
    }

    /// The top of the main working tree. A bare repository has none, and one that was made with
    /// `--separate-git-dir` does not know where it is.
    pub fn main_tree(&self) -> Option<PathBuf> {
        let path = self.common_dir.join("config");
        let config = gix::config::File::from_path_no_includes(path, gix::config::Source::Local).ok()?;
        if config.string("core.bare").is_some_and(|bare| bare.eq_ignore_ascii_case(b"true")) {
            return None;
        }
        if let Some(tree) = config.string("core.worktree") {
            return self.common_dir.join(OsStr::from_bytes(&tree)).canonicalize().ok();
        }
        self.common_dir.parent().filter(|_| self.common_dir.ends_with(".git")).map(Path::to_owned)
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
