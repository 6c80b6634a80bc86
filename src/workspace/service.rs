//! A workspace as a daemon's service.

use std::borrow::Cow;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::base::{Base, Indexes};
use super::content::{ContentFiles, Owed};
use super::discard::DiscardTo;
use super::flush::FlushScope;
use super::journal::{self, JournalLengths, ReplayedJournal, SpaceEffect, WorkspaceJournal};
use super::layout::{content_in, journal_in};
use super::losses::{self, Loss};
use super::origin::Origin;
use super::overlay::Overlay;
use super::recover::recovered_view;
use super::settings::WorkspaceSettings;
use super::tidy::{QUIET, Tidied};
use super::trail::Trail;
use super::tree::WorkspaceState;
use super::view::{HeldNode, MergedView, hot_from_now};
use super::worktree::Worktree;
use crate::daemon::{Mode, Payload, Resumable, Service, Upgrader};
use crate::disk::Disk;
use crate::os::handover::{Handover, KeptFd};
use crate::os::mirror::{Mirror, MirrorTable};
use crate::shell::{Attempt, Invalidations, NodeId, NodeMap, Shell};
use crate::{Context, Error, ErrorKind, Result, json, text};

const TRIM_EVERY: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
pub(crate) enum WorkspaceRequest {
    /// Answered with a [`Description`], once Git can be run on the workspace.
    Describe,
    /// Answered with the paths that may differ from the base.
    Changes,
    /// The tree as it is now has become this commit.
    Committed(String),
    Discard,
    /// Answered with each [`Loss`] of a discard.
    Losses,
    /// Answered with the paths that may differ from the base, with directories and renames.
    Differences,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Description {
    pub origin: Origin,
    /// What `everfs commit` last made.
    pub commit: Option<String>,
    /// The directory in which the workspace is kept. The first release does not say.
    #[serde(default, with = "text::any_path")]
    pub home: PathBuf,
}

impl Description {
    pub(crate) fn open_base(&self) -> Result<Arc<dyn Base>> {
        self.origin.open(&self.home)
    }

    /// The commit to which a discard returns. `None` for a moment that has not been committed.
    pub(super) fn kept_commit(&self) -> Result<Option<String>> {
        match &self.origin {
            Origin::Commit(worktree) => Ok(worktree.repository.commit_named("HEAD")?.map(|head| head.to_string())),
            Origin::Moment { .. } => Ok(self.commit.clone()),
        }
    }
}

/// What a workspace adds to `everfs status`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct WorkspaceStatus {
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
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// Where the base is kept.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum BaseSource {
    Repository(#[serde(with = "json::repo")] PathBuf),
    Store(#[serde(with = "json::from_store")] PathBuf),
}

/// The upgrade state. The large parts are borrowed, because copying them would lengthen the pause.
#[derive(Serialize, Deserialize)]
struct SavedWorkspace<'a> {
    #[serde(with = "text::any_path")]
    dir: PathBuf,
    lock: KeptFd,
    state: Cow<'a, WorkspaceState>,
    lengths: JournalLengths,
    owed: Owed,
    held: Cow<'a, NodeMap<HeldNode>>,
    hot: Vec<NodeId>,
    has_discarded: bool,
}

/// What the daemon keeps in its mirror, beside the nodes. The rest is in the journal.
#[derive(Serialize, Deserialize)]
struct MirroredWorkspace {
    #[serde(with = "text::any_path")]
    dir: PathBuf,
    lock: KeptFd,
}

/// How the last round of background work ended.
#[derive(Clone, Copy, PartialEq)]
enum LastRound {
    NoneYet,
    Done(Tidied),
    Failed,
}

pub struct Workspace {
    dir: PathBuf,
    lock: Arc<File>,
    overlay: Arc<Overlay>,
    /// Held by background work and by commands, which must not overlap.
    busy: Mutex<()>,
}

impl Workspace {
    pub(super) fn new(disk: &Disk, dir: PathBuf, lock: File, view: MergedView) -> Self {
        let overlay = Arc::new(Overlay::new(disk, dir.clone(), view));
        Self { dir, lock: Arc::new(lock), overlay, busy: Mutex::new(()) }
    }

    fn base(&self) -> Arc<dyn Base> {
        self.overlay.view.lock().base.clone()
    }

    /// Fails if the base cannot be found.
    pub(crate) fn check_base(&self) -> Result<()> {
        if self.base().is_gone() { Err(self.describe().origin.gone()) } else { Ok(()) }
    }

    /// The work that no commit has.
    pub(super) fn uncommitted(&self) -> Result<Vec<Loss>> {
        let mut kept = self.base();
        let mut committed = Vec::new();
        if let Origin::Commit(worktree) = self.describe().origin
            && !kept.is_gone()
            && let Some(head) = worktree.repository.commit_named("HEAD")?
        {
            // `HEAD` may name a commit that was made in a submodule here.
            self.describe().origin.share_commits(&self.dir)?;
            kept = Origin::Commit(worktree.moved_to(head)).open(&self.dir)?;
            committed = worktree.paths_differing_in(head)?;
        }
        self.with_staged(losses::against(&self.overlay.view, &kept, &committed)?)
    }

    /// Adds the work that is only in Git's index.
    fn with_staged(&self, losses: Vec<Loss>) -> Result<Vec<Loss>> {
        match self.describe().origin {
            Origin::Commit(worktree) => Ok(losses::with_staged(losses, &worktree.staged_paths())),
            Origin::Moment { .. } => Ok(losses),
        }
    }

    fn losses_of_discard(&self) -> Result<Vec<Loss>> {
        if self.worktree_at_moved_head()?.is_none() && self.describe().commit.is_some() {
            let losses = losses::since_last_commit(&mut self.overlay.view.lock())?;
            return self.with_staged(losses);
        }
        self.uncommitted()
    }

    /// A workspace of the first release has no settings. It gets them once it is up to date.
    fn bring_up_to_date(&self) -> Result<()> {
        if WorkspaceSettings::load(&self.dir).is_some() || self.base().is_gone() {
            return Ok(());
        }
        let Origin::Commit(worktree) = self.describe().origin else { return Ok(()) };
        self.overlay.bring_up_to_date(&worktree)?;
        let first_commit = Some(worktree.commit.to_string());
        WorkspaceSettings { mountpoint: worktree.mountpoint, first_commit, ..Default::default() }.save(&self.dir)
    }

    pub(super) fn describe(&self) -> Description {
        let view = self.overlay.view.lock();
        let commit = view.state.last_commit.as_ref().map(|last| last.commit.clone());
        Description { origin: view.state.origin.clone(), commit, home: self.dir.clone() }
    }

    fn tidy_forever(&self) {
        let mut last_round = LastRound::NoneYet;
        let mut trimmed_at: Option<Instant> = None;
        loop {
            self.wait_for_next_round(last_round);
            let busy = self.busy.lock();
            if trimmed_at.is_none_or(|at| at.elapsed() >= TRIM_EVERY) {
                trimmed_at = Some(Instant::now());
                if last_round == LastRound::NoneYet {
                    // For those who reach the worktree from the main repository. Others get the error.
                    let _ = self.base().prepare_git(Indexes::Missing);
                }
                self.base().trim();
            }
            // A filter program stands in the main working tree, and would keep that from being unmounted.
            self.base().rest();
            last_round = match self.overlay.tidy() {
                Ok(tidied) => LastRound::Done(tidied),
                Err(error) => {
                    if last_round != LastRound::Failed {
                        tracing::error!("cannot tidy {}, and will keep trying: {error}", text::path(&self.dir));
                    }
                    LastRound::Failed
                }
            };
            MutexGuard::unlock_fair(busy);
        }
    }

    fn wait_for_next_round(&self, last_round: LastRound) {
        let is_idle = matches!(last_round, LastRound::Done(_)) && self.overlay.view.lock().hot.is_empty();
        if is_idle {
            self.overlay.changed.wait(Some(TRIM_EVERY));
        }
        if last_round != LastRound::Done(Tidied::MoreIsDue) {
            std::thread::sleep(QUIET);
        }
        self.overlay.changed.clear();
    }

    /// The worktree as a fresh copy of its `HEAD`, unless that is still the last commit.
    fn worktree_at_moved_head(&self) -> Result<Option<Worktree>> {
        let Description { origin, commit: last_commit, .. } = self.describe();
        let Origin::Commit(worktree) = origin else { return Ok(None) };
        let Some(head) = worktree.repository.commit_named("HEAD")? else {
            return Err(Error::of(ErrorKind::NotFound, "HEAD has no commit to return to").hint("check one out first"));
        };
        if last_commit == Some(head.to_string()) {
            return Ok(None);
        }
        // Git itself has committed or checked out since, so the tree of the last commit is of no use.
        Ok(Some(worktree.moved_to(head)))
    }

    fn discard(&self) -> Result<()> {
        let moved = self.worktree_at_moved_head()?;
        // The new base may name a commit that was made in a submodule here.
        self.describe().origin.share_commits(&self.dir)?;
        let to = match &moved {
            Some(worktree) => {
                let origin = Origin::Commit(worktree.clone());
                let base = origin.open(&self.dir)?;
                DiscardTo::NewBase { origin, base }
            }
            None => DiscardTo::LastCommit,
        };
        self.overlay.has_discarded.store(true, Ordering::Relaxed);
        self.overlay.with_room(|| self.overlay.discard(&to))?;
        let flushed = self.overlay.flush_to_disk(FlushScope::Needed);
        self.overlay.invalidations.wait();
        flushed?;
        // Only now may the old base go. Until here, `HEAD` has kept the new one.
        if let Some(worktree) = moved {
            worktree.hold()?;
            self.base().prepare_git(Indexes::All)?;
        }
        Ok(())
    }

    fn journal_exact_times(&self) {
        let mut view = self.overlay.view.lock();
        let edits = view.edits_for_exact_times();
        if !edits.is_empty() {
            // Only the last digits of some mtimes depend on this, so a full disk may refuse it.
            let _ = view.apply(edits, SpaceEffect::MayTake);
        }
    }

    /// The kernel does not say what it forgets at unmount.
    fn forget_all(&self) {
        let mut view = self.overlay.view.lock();
        let held: Vec<NodeId> = view.held.keys().copied().collect();
        for id in held {
            view.forget(id, u64::MAX);
        }
    }
}

impl Resumable for Workspace {
    const MODE: Mode = Mode::Workspace;

    fn restore(state: &[u8]) -> Result<Self> {
        let saved: SavedWorkspace<'_> = postcard::from_bytes(state)?;
        let disk = Disk::real();
        let state = saved.state.into_owned();
        let base = state.origin.open(&saved.dir)?;
        let journal = WorkspaceJournal::open(&disk, &journal_in(&saved.dir), saved.lengths)?;
        let content = ContentFiles::new(content_in(&saved.dir), &state, saved.owed);
        let held = saved.held.into_owned();
        let trail = Trail::of(&state.tree);
        let view = MergedView { state, base, trail, journal, content, held, hot: hot_from_now(saved.hot) };
        let lock = File::from(saved.lock.take()?);
        let workspace = Self::new(&disk, saved.dir, lock, view);
        workspace.overlay.has_discarded.store(saved.has_discarded, Ordering::Relaxed);
        Ok(workspace)
    }

    fn recover(mirror: &Mirror, _: &[Attempt]) -> Result<Self> {
        let MirroredWorkspace { dir, lock } = mirror.single(MirrorTable::Service)?;
        let disk = Disk::real();
        let path = journal_in(&dir);
        let Some(ReplayedJournal { state, lengths }) = journal::read(&path)? else {
            return Err(Error::of(ErrorKind::NotFound, format!("{} is gone", text::path(&path))));
        };
        let base = state.origin.open_held(&disk, &dir)?;
        let journal = WorkspaceJournal::open(&disk, &path, lengths)?;
        let held = NodeMap::recover(mirror, MirrorTable::Nodes)?;
        let view = recovered_view(state, base, journal, held, content_in(&dir))?;
        let workspace = Self::new(&disk, dir, lock.take()?.into(), view);
        // Nothing says whether it has, and assuming so does no harm.
        workspace.overlay.has_discarded.store(true, Ordering::Relaxed);
        Ok(workspace)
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

    fn mirror_into(&self, mirror: &Mirror) {
        mirror.put(
            MirrorTable::Service,
            0,
            &MirroredWorkspace { dir: self.dir.clone(), lock: mirror.keep(&self.lock) },
        );
        self.overlay.view.lock().held.mirror_into(mirror, MirrorTable::Nodes);
    }

    fn start(self: Arc<Self>, _: Upgrader) -> Result<()> {
        if let Err(error) = self.bring_up_to_date() {
            tracing::error!("{error}");
        }
        crate::spawn("tidy", move || self.tidy_forever())?;
        Ok(())
    }

    fn status(&self) -> Result<Payload> {
        // A base that cannot be read must not hide the rest, which says where the log is.
        let trouble = self.overlay.follow_base().and_then(|()| self.check_base()).err();
        let warnings = trouble.into_iter().map(|error| error.message).collect();
        let Description { origin, commit, .. } = self.describe();
        let (source, base) = match origin {
            Origin::Commit(worktree) => {
                (BaseSource::Repository(worktree.repository.common_dir), worktree.commit.to_string())
            }
            Origin::Moment { store, seq, .. } => (BaseSource::Store(store), seq.to_string()),
        };
        let changed = self.overlay.view.lock().changed_paths().ok().map(|paths| paths.len());
        Payload::of(WorkspaceStatus { source, base, commit, changed, store: self.dir.clone(), warnings })
    }

    fn sync(&self) -> Result<()> {
        self.journal_exact_times();
        self.overlay.flush_to_disk(FlushScope::Everything).cannot("sync", &self.dir)
    }

    fn request(&self, request: Payload) -> Result<Payload> {
        let _busy = self.busy.lock();
        let request = request.into_request()?;
        self.overlay.follow_base()?;
        self.check_base()?;
        match request {
            WorkspaceRequest::Losses => Payload::of(self.losses_of_discard()?),
            WorkspaceRequest::Differences => Payload::of(self.overlay.view.lock().differences()?),
            WorkspaceRequest::Describe => {
                // If this failed at the start, a commit could do damage.
                self.bring_up_to_date()?;
                self.base().prepare_git(Indexes::Missing)?;
                Payload::of(self.describe())
            }
            WorkspaceRequest::Changes => Payload::of(self.overlay.view.lock().changed_paths()?),
            WorkspaceRequest::Committed(commit) => {
                self.overlay.with_room(|| self.overlay.note_commit(&commit))?;
                self.sync()?;
                Payload::of(())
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
        self.overlay.follow_base()?;
        self.describe().open_base()?;
        // The next binary would not know of a filter program, and so never reap it.
        self.base().rest();
        upgrade()
    }

    fn save(&self, handover: &mut Handover) -> Result<Vec<u8>> {
        // The next binary would not know of a failed sync.
        self.overlay
            .check_no_sync_lost()
            .context(|| "the workspace is not durable, which takes an unmount and a mount")?;
        let view = self.overlay.view.lock();
        Ok(postcard::to_stdvec(&SavedWorkspace {
            dir: self.dir.clone(),
            lock: handover.keep(self.lock.clone())?,
            state: Cow::Borrowed(&view.state),
            lengths: view.journal.lengths,
            owed: view.content.owed.clone(),
            held: Cow::Borrowed(&view.held),
            hot: view.hot.keys().copied().collect(),
            has_discarded: self.overlay.has_discarded.load(Ordering::Relaxed),
        })?)
    }

    fn stop(&self) -> Result<()> {
        // Background work must not start again while the process exits.
        std::mem::forget(self.busy.lock());
        if WorkspaceSettings::of(&self.dir).is_throwaway {
            return Ok(());
        }
        self.forget_all();
        self.sync()
    }
}
