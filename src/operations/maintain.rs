//! Keeping a store small and sound: prune, forget and verify.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backup;
use super::invocation::{Confirmation, Invocation, Notice};
use super::recorded::{Recorded, StoreOwner};
use crate::history::{History, Moments};
pub(crate) use crate::maintain::{ForgetReach, Forgotten, PrunePreview, Pruned, ThinnedPath, Verdict};
use crate::maintain::{beyond_repair, salvage_raw};
use crate::opcode::{RelPath, RunId, Seq};
use crate::os::confine;
use crate::record::{Recording, RecordingRequest, store_commands};
use crate::store::Config;
use crate::store::raw::Raw;
use crate::workspace::Home;
use crate::{Error, ErrorKind, Result};

pub(crate) struct PruneRequest {
    /// A REV. Without it, only the size limit decides what goes.
    pub before: Option<String>,
    /// A new size limit.
    pub max_size: Option<u64>,
}

impl PruneRequest {
    fn bound(&self, recorded: &Recorded) -> Result<Option<Seq>> {
        let Some(rev) = &self.before else { return Ok(None) };
        recorded.waive_warning();
        Moments::of(&recorded.history()?).bound(rev).map(Some)
    }
}

/// What [`prune`] would take.
pub(crate) fn preview_prune(invocation: &Invocation, request: &PruneRequest) -> Result<PrunePreview> {
    let recorded = Recorded::here(invocation)?;
    let before = request.bound(&recorded)?;
    recorded.waive_warning();
    let limit = request.max_size.unwrap_or(Config::load(&recorded.store)?.max_size);
    PrunePreview::of(&recorded.history()?, &recorded.store, before, limit)
}

pub(crate) fn prune(invocation: &Invocation, request: &PruneRequest) -> Result<Pruned> {
    confine::require_unconfined()?;
    let recorded = Recorded::here(invocation)?;
    let before = request.bound(&recorded)?;
    let max_size = request.max_size;
    let unfinished = unfinished_runs(&recorded);
    let pruned = recorded.ask_store(&RecordingRequest::Prune { before, max_size }, |pipeline| {
        store_commands::prune(pipeline, before, max_size)
    })?;
    if pruned.before.is_some() {
        warn_of_pruned_runs(&recorded, &unfinished);
        backup::follow_rewrite(invocation, &recorded);
    }
    Ok(pruned)
}

/// What cannot be read is no reason not to prune.
fn unfinished_runs(recorded: &Recorded) -> Vec<RunId> {
    let runs = History::open_as_indexed(&recorded.store).and_then(|history| history.runs()).unwrap_or_default();
    runs.iter().filter(|run| run.status.is_none()).map(|run| run.id).collect()
}

fn warn_of_pruned_runs(recorded: &Recorded, unfinished: &[RunId]) {
    let Ok(left) = History::open_as_indexed(&recorded.store).and_then(|history| history.runs()) else { return };
    for id in unfinished.iter().filter(|&&id| !left.iter().any(|run| run.id == id)) {
        recorded.invocation.notify(Notice::Warning(format!(
            "run {id} has been pruned before its end, so it cannot be undone; \
             `everfs undo --from REV` takes back what it changes from now on"
        )));
    }
}

pub(crate) struct ForgetRequest {
    pub path: PathBuf,
    pub confirmation: Confirmation,
}

pub(crate) struct ForgetReply {
    /// The path within the recorded directory.
    pub path: RelPath,
    pub forgotten: Forgotten,
}

impl ForgetReply {
    /// The store knows a workspace only by its pin, and the user by its mountpoint.
    fn new(path: RelPath, mut forgotten: Forgotten) -> Self {
        for name in &mut forgotten.reach.workspaces {
            if let Some(mountpoint) = Home::mountpoint_with_pin(name) {
                *name = mountpoint.to_string_lossy().into();
            }
        }
        Self { path, forgotten }
    }
}

/// What [`forget`] would take.
pub(crate) fn preview_forget(invocation: &Invocation, path: &Path) -> Result<ForgetReply> {
    let (recorded, path) = Recorded::with_path(invocation, Some(path))?;
    // The file may have been deleted or ignored since the directory was last looked at.
    if let Err(error) = recorded.ask_recording(&RecordingRequest::Checkpoint, Recording::checkpoint)
        && !error.is_disk_full()
    {
        return Err(error);
    }
    let forgotten = Forgotten::preview(&recorded.history()?, &recorded.store, &path)?;
    Ok(ForgetReply::new(path, forgotten))
}

pub(crate) fn forget(invocation: &Invocation, request: &ForgetRequest) -> Result<ForgetReply> {
    let (recorded, path) = Recorded::with_path(invocation, Some(&request.path))?;
    if request.confirmation == Confirmation::Missing {
        let mut message = format!("forgetting {path} erases all its versions, and cannot be undone");
        let preview = preview_forget(invocation, &request.path);
        for workspace in preview.map(|reply| reply.forgotten.reach.workspaces).unwrap_or_default() {
            message += &format!("; it goes from the workspace {} too", crate::text::escape(workspace.as_bytes()));
        }
        return Err(Error::of(ErrorKind::Unconfirmed, message).hint("add --yes to go ahead"));
    }
    let forgotten =
        recorded.ask_recording(&RecordingRequest::Forget(path.clone()), |recording| recording.forget(&path))?;
    backup::follow_rewrite(invocation, &recorded);
    Ok(ForgetReply::new(path, forgotten))
}

/// Checks the journal, the content, the index and Pijul against each other.
pub(crate) fn verify(invocation: &Invocation, path: Option<&Path>) -> Result<Verdict> {
    let recorded = Recorded::find(invocation, &invocation.resolve_or_here(path)?)?;
    recorded.ask_store(&RecordingRequest::Verify { repair: false }, store_commands::verify)
}

/// As [`verify`], but it rebuilds what is derived and wrong, and records damaged files anew.
pub(crate) fn repair(invocation: &Invocation, path: Option<&Path>) -> Result<Verdict> {
    let recorded = Recorded::find(invocation, &invocation.resolve_or_here(path)?)?;
    backup::require_head(&recorded.store)?;
    // With a damaged raw journal the store does not open at all, so that comes first.
    if let StoreOwner::ThisProcess(store) = recorded.owner()? {
        let store = Arc::new(store);
        if let Err(damage) = Raw::recover(&store)
            && damage.kind == ErrorKind::Damaged
        {
            let copy = salvage_raw(&store)?;
            invocation.notify(Notice::Salvaged { damage, copy });
        }
    }
    let mended = backup::mend_store(invocation, &recorded)?;
    let verdict =
        recorded.ask_recording(&RecordingRequest::Verify { repair: true }, Recording::repair).map_err(beyond_repair)?;
    Ok(Verdict { repairs: [mended, verdict.repairs].concat(), ..verdict })
}
