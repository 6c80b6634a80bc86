//! A workspace as a daemon's service.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::Origin;
use super::content::{Content, Owed};
use super::home::{content_in, journal_in};
use super::journal::{Journal, Position};
use super::overlay::Overlay;
use super::pending::{Known, Pending};
use super::tidy::{Flush, QUIET};
use super::tree::State;
use crate::daemon::{Mode, Payload, Service, Upgrader};
use crate::disk::Disk;
use crate::os::handover::{Handover, KeptFd};
use crate::shell::{Invalidations, NodeId, Shell};
use crate::{Context, Error, Result, json, text};

const TRIM_EVERY: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
pub enum WorkspaceRequest {
    /// Answered with a [`Description`], once Git can be run on the workspace.
    Describe,
    /// Answered with the paths that may differ from the base.
    Changes,
    /// The tree as it is now has become this commit.
    Committed(String),
    Discard,
}

#[derive(Serialize, Deserialize)]
pub struct Description {
    pub origin: Origin,
    /// What `everfs commit` last made.
    pub commit: Option<String>,
}

/// What a workspace adds to `everfs status`.
#[derive(Debug, Serialize, Deserialize)]
pub struct WorkspaceStatus {
    #[serde(flatten)]
    pub source: BaseSource,
    /// A commit's id, or a seq.
    pub base: String,
    /// What `everfs commit` last made.
    pub commit: Option<String>,
    /// How many paths may differ from the base, if that can be read.
    pub changed: Option<usize>,
    #[serde(flatten, with = "json::store")]
    pub store: PathBuf,
}

/// Where the base is kept.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum BaseSource {
    Repository(#[serde(with = "json::repo")] PathBuf),
    Store(#[serde(with = "json::from_store")] PathBuf),
}

/// The large parts are borrowed, because copying them would lengthen the pause.
#[derive(Serialize, Deserialize)]
struct Saved<'a> {
    #[serde(with = "text::any_path")]
    dir: PathBuf,
    lock: KeptFd,
    state: Cow<'a, State>,
    position: Position,
    owed: Owed,
    known: Cow<'a, HashMap<NodeId, Known>>,
    hot: Vec<NodeId>,
    has_discarded: bool,
}

pub struct Workspace {
    dir: PathBuf,
    lock: Arc<File>,
    overlay: Arc<Overlay>,
    /// Held by background work and by commands, which must not overlap.
    busy: Mutex<()>,
}

impl Workspace {
    pub(super) fn new(disk: &Disk, dir: PathBuf, lock: File, pending: Pending) -> Self {
        Self { dir, lock: Arc::new(lock), overlay: Arc::new(Overlay::new(disk, pending)), busy: Mutex::new(()) }
    }

    pub fn restore(state: &[u8]) -> Result<Self> {
        let Saved { dir, lock, state, position, owed, known, hot, has_discarded } = postcard::from_bytes(state)?;
        let disk = Disk::real();
        let (state, known) = (state.into_owned(), known.into_owned());
        let (base, journal) = (Arc::new(state.origin.open()?), Journal::open(&disk, &journal_in(&dir), position)?);
        let content = Content::new(content_in(&dir), &state, owed);
        let hot = hot.into_iter().map(|id| (id, Instant::now())).collect();
        let this = Self::new(&disk, dir, lock.take()?.into(), Pending { state, base, journal, content, known, hot });
        this.overlay.has_discarded.store(has_discarded, Ordering::Relaxed);
        Ok(this)
    }

    /// Parses `state` as [`Self::restore`] does, and touches no descriptor.
    pub fn check_state(state: &[u8]) -> Result<()> {
        postcard::from_bytes::<Saved<'_>>(state)?;
        Ok(())
    }

    fn describe(&self) -> Description {
        let state = &self.overlay.pending.lock().state;
        Description { origin: state.origin.clone(), commit: state.checkpoint.as_ref().map(|last| last.commit.clone()) }
    }

    fn ensure_index(&self) -> Result<()> {
        if let Origin::Commit(worktree) = self.describe().origin { worktree.ensure_index() } else { Ok(()) }
    }

    fn tidy_forever(&self) {
        let (mut more, mut failing, mut trimmed) = (false, false, None::<Instant>);
        loop {
            if trimmed.is_some() && !failing && self.overlay.pending.lock().hot.is_empty() {
                self.overlay.changed.wait(Some(TRIM_EVERY));
            }
            if !more {
                std::thread::sleep(QUIET);
            }
            self.overlay.changed.clear();
            let busy = self.busy.lock();
            if trimmed.is_none_or(|trimmed| trimmed.elapsed() >= TRIM_EVERY) {
                // For those who reach the worktree from the main repository. Others get the error.
                if trimmed.replace(Instant::now()).is_none() {
                    let _ = self.ensure_index();
                }
                let base = self.overlay.pending.lock().base.clone();
                base.shell.invalidate(NodeId::ROOT);
            }
            let tidied = self.overlay.tidy();
            if let (Err(error), false) = (&tidied, failing) {
                tracing::error!("cannot tidy {}, and will keep trying: {error}", text::path(&self.dir));
            }
            (more, failing) = (tidied == Ok(true), tidied.is_err());
            MutexGuard::unlock_fair(busy);
        }
    }

    fn discard(&self) -> Result<()> {
        let Description { origin, commit } = self.describe();
        let mut moved = None;
        if let Origin::Commit(worktree) = origin {
            let head = worktree.repository.commit_named("HEAD")?;
            let head = head.ok_or_else(|| Error::new("HEAD has no commit to return to").hint("check one out first"))?;
            // Git itself has committed or checked out since, so the checkpoint is of no use.
            moved = (commit != Some(head.to_string())).then(|| worktree.moved_to(head));
        }
        let origin = moved.clone().map(Origin::Commit);
        let onto = origin.map(|origin| origin.open().map(|base| (origin, Arc::new(base)))).transpose()?;
        self.overlay.has_discarded.store(true, Ordering::Relaxed);
        self.overlay.with_room(|| self.overlay.discard(onto.clone()))?;
        let flushed = self.overlay.flush_to_disk(Flush::Needed);
        self.overlay.invalidations.wait();
        flushed?;
        // Only now may the old base go. Until here, `HEAD` has kept the new one.
        moved.map_or(Ok(()), |worktree| worktree.hold().and_then(|()| worktree.write_index()))
    }
}

impl Service for Workspace {
    fn mode(&self) -> Mode {
        Mode::Workspace
    }

    fn shell(&self) -> Arc<dyn Shell> {
        self.overlay.clone()
    }

    fn invalidations(&self) -> Invalidations {
        self.overlay.invalidations.clone()
    }

    fn start(self: Arc<Self>, _: Upgrader) -> Result<()> {
        crate::spawn("tidy", move || self.tidy_forever()).map(drop)
    }

    fn status(&self) -> Result<Payload> {
        let Description { origin, commit } = self.describe();
        let (source, base) = match origin {
            Origin::Commit(worktree) => {
                (BaseSource::Repository(worktree.repository.common_dir), worktree.commit.to_string())
            }
            Origin::Moment { store, seq, .. } => (BaseSource::Store(store), seq.to_string()),
        };
        // A base that cannot be read must not hide the rest, which says where the log is.
        let changed = self.overlay.pending.lock().changed_paths().ok().map(|paths| paths.len());
        Payload::of(WorkspaceStatus { source, base, commit, changed, store: self.dir.clone() })
    }

    fn sync(&self) -> Result<()> {
        {
            let mut pending = self.overlay.pending.lock();
            let settled = pending.settled();
            // Only the last digits of some mtimes depend on this, so a full disk may refuse it.
            let _ = (!settled.is_empty()).then(|| pending.commit(settled, false));
        }
        self.overlay.flush_to_disk(Flush::Everything).cannot("sync", &self.dir)
    }

    fn request(&self, request: Payload) -> Result<Payload> {
        let _busy = self.busy.lock();
        match request.into_request()? {
            WorkspaceRequest::Describe => {
                self.ensure_index()?;
                Payload::of(self.describe())
            }
            WorkspaceRequest::Changes => Payload::of(self.overlay.pending.lock().changed_paths()?),
            WorkspaceRequest::Committed(commit) => {
                self.overlay.with_room(|| self.overlay.checkpoint(&commit))?;
                Payload::of(self.sync()?)
            }
            WorkspaceRequest::Discard => {
                self.discard()?;
                Payload::of(self.describe())
            }
        }
    }

    fn while_resting(&self, upgrade: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let _busy = self.busy.lock();
        // A successor that cannot open the base would take the mount down with it.
        self.describe().origin.open()?;
        upgrade()
    }

    fn save(&self, handover: &mut Handover) -> Result<Vec<u8>> {
        // The next binary would not know of a failed sync.
        self.overlay
            .durably(|| Ok(()))
            .context(|| "the workspace is not durable, which takes an unmount and a mount")?;
        let pending = self.overlay.pending.lock();
        Ok(postcard::to_stdvec(&Saved {
            dir: self.dir.clone(),
            lock: handover.keep(self.lock.clone())?,
            state: Cow::Borrowed(&pending.state),
            position: pending.journal.position,
            owed: pending.content.owed.clone(),
            known: Cow::Borrowed(&pending.known),
            hot: pending.hot.keys().copied().collect(),
            has_discarded: self.overlay.has_discarded.load(Ordering::Relaxed),
        })?)
    }

    fn stop(&self) -> Result<()> {
        // Background work must not start again while the process exits.
        std::mem::forget(self.busy.lock());
        {
            // The kernel does not say what it forgets at unmount.
            let mut pending = self.overlay.pending.lock();
            let known: Vec<NodeId> = pending.known.keys().copied().collect();
            known.into_iter().for_each(|id| pending.forget(id, u64::MAX));
        }
        self.sync()
    }
}
