//! The directory in which a workspace is kept: creating, opening and deleting it.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::base::{Base, private_repositories_in};
use super::journal::{self, FirstSync, ReplayedJournal, WorkspaceJournal};
use super::layout::{applied_in, content_in, journal_in};
use super::losses::Loss;
use super::origin::Origin;
use super::recover::recovered_view;
use super::service::Workspace;
use super::settings::WorkspaceSettings;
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
    /// For a workspace that is to be made.
    settings: WorkspaceSettings,
}

/// What deleting a workspace takes.
pub(crate) struct Doomed {
    pub paths: Vec<Loss>,
    /// Each as its short id and subject, safe for a terminal.
    pub commits: Vec<String>,
}

/// What a workspace is served from, once it has been made or read.
struct OpenedHome {
    state: WorkspaceState,
    base: Arc<dyn Base>,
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
        let settings = WorkspaceSettings { mountpoint: mountpoint.into(), ..WorkspaceSettings::default() };
        Ok(Self { dir, mountpoint: mountpoint.into(), disk: Disk::real(), settings })
    }

    /// The same home, in which a new workspace on a moment also shows the unrecorded paths.
    pub(crate) fn with_ignored(mut self) -> Self {
        self.settings.with_ignored = true;
        self
    }

    /// The same home, for a new workspace that lasts for one command.
    pub(crate) fn for_throwaway(mut self) -> Self {
        self.settings.is_throwaway = true;
        self
    }

    fn all_dirs() -> Result<Vec<PathBuf>> {
        let Ok(listing) = paths::data_home()?.join("workspaces").read_dir() else { return Ok(Vec::new()) };
        Ok(listing.flatten().map(|listed| listed.path()).collect())
    }

    /// The mountpoints of the throwaway workspaces that no daemon has, as after a power cut.
    pub(crate) fn abandoned() -> Result<Vec<PathBuf>> {
        let mut mountpoints = Vec::new();
        for dir in Self::all_dirs()? {
            let settings = WorkspaceSettings::of(&dir);
            if settings.is_throwaway && paths::lock(&dir, Duration::ZERO).is_ok_and(|lock| lock.is_some()) {
                mountpoints.push(settings.mountpoint);
            }
        }
        Ok(mountpoints)
    }

    /// Where the workspace that made a pin is mounted. The first release did not note that.
    pub(crate) fn mountpoint_with_pin(pin: &str) -> Option<PathBuf> {
        let dir = Self::all_dirs().ok()?.into_iter().find(|dir| pin.starts_with(&paths::label(dir)))?;
        Some(WorkspaceSettings::load(&dir)?.mountpoint)
    }

    /// The same home, whose workspace makes its changes through `disk`.
    pub fn on(self, disk: &Disk) -> Self {
        Self { disk: disk.clone(), ..self }
    }

    /// Where the workspaces are kept whose base is a moment in `store`.
    pub fn dirs_standing_on(store: &Path) -> Result<Vec<PathBuf>> {
        let mut dirs = Vec::new();
        for dir in Self::all_dirs()? {
            // By its pin, since the store may have moved.
            if let Ok(Some(replayed)) = journal::read(&journal_in(&dir))
                && matches!(&replayed.state.origin, Origin::Moment { pin, .. } if crate::store::is_pinned(store, pin))
            {
                dirs.push(dir);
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

    /// Whether its journal is whole, and of a format that this version knows.
    pub(crate) fn is_readable(&self) -> bool {
        journal::read(&journal_in(&self.dir)).is_ok()
    }

    fn absent(&self) -> Error {
        Error::of(ErrorKind::NotFound, format!("there is no workspace at {}", text::path(&self.mountpoint)))
            .hint("make one with --repo R, or with --from DIR")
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
                let _ = origin.let_go(&self.disk, &self.dir);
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
        self.let_go(earlier.state.origin)?;
        self.disk.remove(&applied_in(&self.dir))?;
        self.disk.remove(&private_repositories_in(&self.dir))?;
        Ok(std::fs::remove_file(path)?)
    }

    fn let_go(&self, origin: Origin) -> Result<()> {
        origin.after_move(&self.dir).unwrap_or(origin).let_go(&self.disk, &self.dir)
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
        let mut settings = WorkspaceSettings { made: Time::now(), ..self.settings.clone() };
        if let Origin::Commit(worktree) = origin {
            settings.first_commit = Some(worktree.commit.to_string());
            settings.repository_inode = Some(worktree.repository.common_dir.metadata()?.ino());
        }
        settings.save(&self.dir)?;
        origin.hold(&self.disk)?;
        let base = origin.open(&self.dir)?;
        // It holds no work yet, so the first flush is early enough to make it durable.
        let journal = WorkspaceJournal::create(&self.disk, &journal_in(&self.dir), &state, FirstSync::AtNextFlush)?;
        Ok(OpenedHome { state, base, journal })
    }

    /// Follows a base that has moved. If that is gone, the workspace has only its own files.
    pub fn resume(&self) -> Result<Workspace> {
        self.require()?;
        let lock = self.lock()?;
        let path = journal_in(&self.dir);
        let ReplayedJournal { mut state, lengths } = journal::read(&path)?.ok_or_else(|| self.absent())?;
        let journal = match state.origin.after_move(&self.dir) {
            Some(origin) => {
                state.origin = origin;
                self.rewrite_journal(&state)?
            }
            None => WorkspaceJournal::open(&self.disk, &path, lengths)?,
        };
        let base = state.origin.open_held(&self.disk, &self.dir)?;
        self.serve(lock, OpenedHome { state, base, journal })
    }

    fn rewrite_journal(&self, state: &WorkspaceState) -> Result<WorkspaceJournal> {
        WorkspaceJournal::create(&self.disk, &journal_in(&self.dir), state, FirstSync::BeforeItReplaces)
    }

    /// If the workspace here has lost its repository, and `repository` is that in a new place, makes
    /// it go on with that. Returns whether it did.
    pub(crate) fn follow_to(&self, repository: &Repository) -> Result<bool> {
        if self.require().is_err() {
            return Ok(false);
        }
        let _lock = self.lock()?;
        let Some(ReplayedJournal { mut state, .. }) = journal::read(&journal_in(&self.dir))? else { return Ok(false) };
        let Origin::Commit(worktree) = &state.origin else { return Ok(false) };
        let Some(moved) = worktree.within(repository).filter(|_| !state.origin.is_in_place()) else { return Ok(false) };
        state.origin = Origin::Commit(moved);
        self.rewrite_journal(&state)?;
        if let Some(settings) = WorkspaceSettings::load(&self.dir) {
            let repository_inode = Some(repository.common_dir.metadata()?.ino());
            WorkspaceSettings { repository_inode, ..settings }.save(&self.dir)?;
        }
        Ok(true)
    }

    /// What [`Self::delete`] would take.
    pub(crate) fn doomed(&self) -> Result<Doomed> {
        let workspace = self.resume()?;
        let commits = match workspace.describe().origin {
            Origin::Commit(worktree) => worktree.commits_on_no_branch(),
            Origin::Moment { .. } => Vec::new(),
        };
        Ok(Doomed { paths: workspace.uncommitted()?, commits })
    }

    fn serve(&self, lock: File, opened: OpenedHome) -> Result<Workspace> {
        let OpenedHome { state, base, journal } = opened;
        let view = recovered_view(state, base, journal, NodeMap::default(), content_in(&self.dir))?;
        Ok(Workspace::new(&self.disk, self.dir.clone(), lock, view))
    }

    /// As [`Self::delete`], for one that may never have been made, or be gone already.
    pub(crate) fn delete_throwaway(&self) -> Result<()> {
        match self.delete() {
            Err(_) if self.require().is_err() => self.disk.remove(&self.dir),
            deleted => deleted,
        }
    }

    /// Deletes the workspace with all its work, and lets go of its base.
    pub fn delete(&self) -> Result<()> {
        self.require()?;
        let _lock = self.lock()?;
        let path = journal_in(&self.dir);
        if let Some(replayed) = journal::read(&path)? {
            self.let_go(replayed.state.origin)?;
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
