//! The directory in which a workspace is kept: creating, opening and deleting it.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::content::{Content, Owed};
use super::journal::{self, Journal};
use super::pending::Pending;
use super::tree::{BASE_IDS, Body, DataId, State};
use super::worktree::Worktree;
use super::{Origin, Workspace};
use crate::disk::Disk;
use crate::git::{ObjectId, Repository};
use crate::opcode::Seq;
use crate::os::paths;
use crate::time::Time;
use crate::{Context, Error, Result, text};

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

pub(super) fn journal_in(dir: &Path) -> PathBuf {
    dir.join("journal")
}

pub(super) fn content_in(dir: &Path) -> PathBuf {
    dir.join("data")
}

impl Home {
    /// A workspace is known by its mountpoint.
    pub fn of(mountpoint: &Path) -> Result<Self> {
        Self::within(&paths::data_home()?, mountpoint)
    }

    pub fn within(data_home: &Path, mountpoint: &Path) -> Result<Self> {
        let dir = data_home.join("workspaces").join(paths::label(mountpoint));
        if dir.starts_with(mountpoint) {
            return Err(Error::new(format!("the workspace would be kept inside itself, in {}", text::path(&dir)))
                .hint("choose another mountpoint, or set XDG_DATA_HOME"));
        }
        Ok(Self { dir, mountpoint: mountpoint.into(), disk: Disk::real() })
    }

    /// The same home, whose workspace makes its changes through `disk`.
    pub fn on(self, disk: &Disk) -> Self {
        Self { disk: disk.clone(), ..self }
    }

    pub fn require(&self) -> Result<()> {
        if journal_in(&self.dir).exists() { Ok(()) } else { Err(self.absent()) }
    }

    fn absent(&self) -> Error {
        Error::new(format!("there is no workspace at {}", text::path(&self.mountpoint)))
            .hint("make one with --repo R, or with --from DIR --at REV")
    }

    fn lock(&self) -> Result<File> {
        paths::lock(&self.dir, LOCK_WAIT).cannot("lock", &self.dir)?.ok_or_else(|| {
            Error::new(format!("the workspace at {} is in use", text::path(&self.mountpoint)))
                .hint("`everfs unmount` it, and end the programs that are still inside it")
        })
    }

    /// Makes a workspace, in place of an earlier one only if that holds no work.
    pub fn create(&self, start: Start) -> Result<Workspace> {
        DirBuilder::new().mode(0o700).recursive(true).create(content_in(&self.dir)).cannot("create", &self.dir)?;
        let lock = self.lock()?;
        if let Some((old, _)) = journal::read(&journal_in(&self.dir))? {
            if !old.tree.nodes.is_empty()
                || old.checkpoint.is_some()
                || matches!(&old.origin, Origin::Commit(old) if old.has_own_commits())
            {
                return Err(Error::new(format!(
                    "there is already a workspace with work in it at {}",
                    text::path(&self.mountpoint)
                ))
                .hint("name the mountpoint alone to resume it, or with --delete --yes to drop it"));
            }
            old.origin.let_go(&self.disk)?;
            std::fs::remove_file(journal_in(&self.dir))?;
        }
        let origin = match start {
            Start::Commit(repository, commit) => Origin::Commit(Worktree::add(&repository, commit, &self.mountpoint)?),
            // The pin names the ref of its commits too, which a later workspace here must not take over.
            Start::Moment { store, seq } => {
                Origin::Moment { store, seq, pin: format!("{}-{:x}", paths::label(&self.dir), Time::now().as_nanos()) }
            }
        };
        let state = State::new(origin.clone());
        // It holds no work yet, so the first flush is early enough to make it durable.
        let made = origin
            .hold(&self.disk)
            .and_then(|()| Ok((origin.open()?, Journal::create(&self.disk, &journal_in(&self.dir), &state, false)?)));
        let (base, journal) = made.inspect_err(|_| drop(origin.let_go(&self.disk)))?;
        self.serve(lock, state, base, journal)
    }

    pub fn resume(&self) -> Result<Workspace> {
        self.require()?;
        let (lock, path) = (self.lock()?, journal_in(&self.dir));
        let (state, position) = journal::read(&path)?.ok_or_else(|| self.absent())?;
        let base = state.origin.open()?;
        state.origin.hold(&self.disk)?;
        self.serve(lock, state, base, Journal::open(&self.disk, &path, position)?)
    }

    /// Brings the tree into line with the content files, which a crash may have left ahead of it.
    fn serve(&self, lock: File, mut state: State, base: super::Base, journal: Journal) -> Result<Workspace> {
        let dir = content_in(&self.dir);
        std::fs::create_dir_all(&dir).cannot("create", &dir)?;
        let mut files = std::collections::HashMap::new();
        for file in std::fs::read_dir(&dir).cannot("read", &dir)? {
            let file = file?;
            if let Some(data) =
                file.file_name().to_str().and_then(|name| name.parse::<DataId>().ok().filter(|data| *data < BASE_IDS))
            {
                files.insert(data, file.metadata()?);
                state.next_id = state.next_id.max(data + 1);
            }
        }
        state.tree.drop_nameless();
        let kept = state.checkpoint.iter_mut().flat_map(|checkpoint| checkpoint.tree.nodes.values_mut());
        let mut hot = Vec::new();
        for (id, node) in
            state.tree.nodes.iter_mut().map(|(id, node)| (Some(*id), node)).chain(kept.map(|node| (None, node)))
        {
            match node.body.data().map(|data| files.get(&data)) {
                Some(Some(file)) => {
                    node.size = file.len();
                    if node.writing {
                        node.mtime = file.modified()?.into();
                        node.ctime = node.ctime.max(node.mtime);
                        hot.extend(id);
                    }
                }
                // A power cut came before its first write was durable.
                Some(None) if node.writing && node.size == 0 => node.body = Body::Empty,
                _ => {}
            }
        }
        let owed =
            Owed { unsynced: files.keys().copied().collect(), garbage: files.into_keys().collect(), ..Owed::default() };
        let content = Content::new(dir, &state, owed);
        let hot = hot.into_iter().map(|id| (id, Instant::now())).collect();
        let pending = Pending { state, base: Arc::new(base), journal, content, known: Default::default(), hot };
        Ok(Workspace::new(&self.disk, self.dir.clone(), lock, pending))
    }

    /// Deletes the workspace with all its work, and lets go of its base.
    pub fn delete(&self) -> Result<()> {
        self.require()?;
        let _lock = self.lock()?;
        if let Some((state, _)) = journal::read(&journal_in(&self.dir))? {
            state.origin.let_go(&self.disk)?;
        }
        std::fs::remove_file(journal_in(&self.dir))
            .and_then(|()| std::fs::remove_dir_all(&self.dir))
            .cannot("remove", &self.dir)
    }
}
