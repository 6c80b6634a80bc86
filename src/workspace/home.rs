//! The directory in which a workspace is kept: creating, opening and deleting it.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::base::Base;
use super::journal::{self, FirstSync, ReplayedJournal, WorkspaceJournal};
use super::layout::{content_in, journal_in};
use super::origin::Origin;
use super::recover::recovered_view;
use super::service::Workspace;
use super::tree::WorkspaceState;
use super::worktree::Worktree;
use crate::disk::Disk;
use crate::git::{ObjectId, Repository};
use crate::opcode::Seq;
use crate::os::paths;
use crate::shell::NodeMap;
use crate::time::Time;
use crate::{Context, Error, ErrorKind, Result, text};

/// How long a daemon that was just unmounted or killed is given to let go.
const LOCK_WAIT: Duration = Duration::from_secs(5);

/// What a new workspace copies.
pub enum Start {
    Commit(Repository, ObjectId),
    Moment { store: PathBuf, seq: Seq },
}

pub struct Home {
    dir: PathBuf,
    mountpoint: PathBuf,
    disk: Disk,
}

/// What a workspace is served from, once it has been made or read.
struct OpenedHome {
    state: WorkspaceState,
    base: Base,
    journal: WorkspaceJournal,
}

impl Home {
    /// A workspace is known by its mountpoint.
    pub fn of(mountpoint: &Path) -> Result<Self> {
        Self::within(&paths::data_home()?, mountpoint)
    }

    pub fn within(data_home: &Path, mountpoint: &Path) -> Result<Self> {
        let dir = data_home.join("workspaces").join(paths::label(mountpoint));
        if dir.starts_with(mountpoint) {
            let message = format!("the workspace would be kept inside itself, in {}", text::path(&dir));
            return Err(Error::of(ErrorKind::Invalid, message).hint("choose another mountpoint, or set XDG_DATA_HOME"));
        }
        Ok(Self { dir, mountpoint: mountpoint.into(), disk: Disk::real() })
    }

    /// The same home, whose workspace makes its changes through `disk`.
    pub fn on(self, disk: &Disk) -> Self {
        Self { disk: disk.clone(), ..self }
    }

    /// Where the workspaces are kept whose base is a moment in `store`.
    pub fn dirs_standing_on(store: &Path) -> Result<Vec<PathBuf>> {
        let Ok(listing) = paths::data_home()?.join("workspaces").read_dir() else { return Ok(Vec::new()) };
        let mut dirs = Vec::new();
        for listed in listing.flatten() {
            if let Ok(Some(replayed)) = journal::read(&journal_in(&listed.path()))
                && matches!(&replayed.state.origin, Origin::Moment { store: its, .. } if its == store)
            {
                dirs.push(listed.path());
            }
        }
        dirs.sort();
        Ok(dirs)
    }

    pub fn is_kept_in(&self, dir: &Path) -> bool {
        self.dir == dir
    }

    pub fn require(&self) -> Result<()> {
        if journal_in(&self.dir).exists() { Ok(()) } else { Err(self.absent()) }
    }

    fn absent(&self) -> Error {
        Error::of(ErrorKind::NotFound, format!("there is no workspace at {}", text::path(&self.mountpoint)))
            .hint("make one with --repo R, or with --from DIR --at REV")
    }

    fn lock(&self) -> Result<File> {
        let Some(lock) = paths::lock(&self.dir, LOCK_WAIT).cannot("lock", &self.dir)? else {
            let message = format!("the workspace at {} is in use", text::path(&self.mountpoint));
            let hint = "`everfs unmount` it, and end the programs that are still inside it";
            return Err(Error::of(ErrorKind::InUse, message).hint(hint));
        };
        Ok(lock)
    }

    /// Makes a workspace, in place of an earlier one only if that holds no work.
    pub fn create(&self, start: Start) -> Result<Workspace> {
        DirBuilder::new().mode(0o700).recursive(true).create(content_in(&self.dir)).cannot("create", &self.dir)?;
        let lock = self.lock()?;
        self.remove_earlier()?;
        let origin = self.new_origin(start)?;
        match self.begin(&origin) {
            Ok(opened) => self.serve(lock, opened),
            Err(error) => {
                let _ = origin.let_go(&self.disk);
                Err(error)
            }
        }
    }

    /// Removes the workspace that is here, if there is one. Refuses if it holds work.
    fn remove_earlier(&self) -> Result<()> {
        let path = journal_in(&self.dir);
        let Some(earlier) = journal::read(&path)? else { return Ok(()) };
        if holds_work(&earlier.state) {
            let message = format!("there is already a workspace with work in it at {}", text::path(&self.mountpoint));
            let hint = "name the mountpoint alone to resume it, or with --delete --yes to drop it";
            return Err(Error::of(ErrorKind::Conflict, message).hint(hint));
        }
        earlier.state.origin.let_go(&self.disk)?;
        Ok(std::fs::remove_file(path)?)
    }

    fn new_origin(&self, start: Start) -> Result<Origin> {
        match start {
            Start::Commit(repository, commit) => {
                let worktree = Worktree::add(&repository, commit, &self.mountpoint)?;
                Ok(Origin::Commit(worktree))
            }
            Start::Moment { store, seq } => {
                // The pin names the ref of its commits too, which a later workspace here must not take over.
                let pin = format!("{}-{:x}", paths::label(&self.dir), Time::now().as_nanos());
                Ok(Origin::Moment { store, seq, pin })
            }
        }
    }

    /// Holds and opens the base, and writes the first journal.
    fn begin(&self, origin: &Origin) -> Result<OpenedHome> {
        let state = WorkspaceState::new(origin.clone());
        origin.hold(&self.disk)?;
        let base = origin.open()?;
        // It holds no work yet, so the first flush is early enough to make it durable.
        let journal = WorkspaceJournal::create(&self.disk, &journal_in(&self.dir), &state, FirstSync::AtNextFlush)?;
        Ok(OpenedHome { state, base, journal })
    }

    pub fn resume(&self) -> Result<Workspace> {
        self.require()?;
        let lock = self.lock()?;
        let path = journal_in(&self.dir);
        let ReplayedJournal { state, lengths } = journal::read(&path)?.ok_or_else(|| self.absent())?;
        let base = state.origin.open()?;
        state.origin.hold(&self.disk)?;
        let journal = WorkspaceJournal::open(&self.disk, &path, lengths)?;
        self.serve(lock, OpenedHome { state, base, journal })
    }

    fn serve(&self, lock: File, opened: OpenedHome) -> Result<Workspace> {
        let OpenedHome { state, base, journal } = opened;
        let view = recovered_view(state, base, journal, NodeMap::default(), content_in(&self.dir))?;
        Ok(Workspace::new(&self.disk, self.dir.clone(), lock, view))
    }

    /// Deletes the workspace with all its work, and lets go of its base.
    pub fn delete(&self) -> Result<()> {
        self.require()?;
        let _lock = self.lock()?;
        let path = journal_in(&self.dir);
        if let Some(replayed) = journal::read(&path)? {
            replayed.state.origin.let_go(&self.disk)?;
        }
        std::fs::remove_file(path).cannot("remove", &self.dir)?;
        std::fs::remove_dir_all(&self.dir).cannot("remove", &self.dir)
    }
}

fn holds_work(state: &WorkspaceState) -> bool {
    if !state.tree.nodes.is_empty() || state.last_commit.is_some() {
        return true;
    }
    match &state.origin {
        Origin::Commit(worktree) => worktree.has_own_commits(),
        Origin::Moment { .. } => false,
    }
}
