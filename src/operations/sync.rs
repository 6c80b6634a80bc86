//! Waiting until everything is durable, indexed and in Pijul.

use std::path::Path;

use super::invocation::{Invocation, Notice};
use super::mounts::Mount;
use super::recorded::{Recorded, StoreOwner};
use crate::opcode::Seq;
pub(crate) use crate::pijul::{WORKER_COMMAND, use_worker_processes};
use crate::record::{ExportProgress, RecordingRequest};
use crate::store::Head;
use crate::{Result, pijul, text};

/// How far Pijul has come, in opcodes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SyncProgress {
    pub done: u64,
    pub total: u64,
}

/// Returns once everything so far is durable, indexed and in Pijul. It takes any kind of mount.
/// `on_progress` is called several times a second while Pijul is at work.
pub(crate) fn sync(invocation: &Invocation, path: Option<&Path>, on_progress: &dyn Fn(SyncProgress)) -> Result<()> {
    let path = invocation.resolve_or_here(path)?;
    if let Some(mount) = Mount::live_holding(&path)? {
        return sync_mount(&mount, on_progress);
    }
    let recorded = Recorded::find(invocation, &path)?;
    match recorded.owner()? {
        StoreOwner::Daemon(mount) => sync_mount(&mount, on_progress),
        StoreOwner::ThisProcess(store) => {
            let recording = recorded.open_recording(store)?;
            let seq = recording.sync_journal()?;
            await_pijul(seq, on_progress, || recording.export_towards(seq))
        }
    }
}

fn sync_mount(mount: &Mount, on_progress: &dyn Fn(SyncProgress)) -> Result<()> {
    mount.flush_mappings();
    let Ok(seq) = mount.client.service(&RecordingRequest::SyncJournal) else {
        // Other kinds of mount and older daemons do it all in one request. A real failure comes again.
        return mount.client.sync();
    };
    await_pijul(seq, on_progress, || mount.client.service(&RecordingRequest::ExportTowards(seq)))
}

fn await_pijul(
    goal: Seq,
    on_progress: &dyn Fn(SyncProgress),
    export: impl Fn() -> Result<ExportProgress>,
) -> Result<()> {
    let mut first = None;
    loop {
        let ExportProgress { pijul_seq, is_done } = export()?;
        if is_done {
            return Ok(());
        }
        let start = *first.get_or_insert(pijul_seq.0);
        on_progress(SyncProgress { done: pijul_seq.0.saturating_sub(start), total: goal.0.saturating_sub(start) });
    }
}

/// Makes this process Pijul's worker. What it logs goes to its parent.
pub(crate) fn serve_as_worker(parent_pid: i32) -> Result<()> {
    super::launch::start_logging();
    pijul::serve(parent_pid)
}

/// Says what the daemon of a recording that has just been unmounted has left for the backup and for Pijul.
pub(super) fn report_what_is_left(invocation: &Invocation, store: &Path) {
    super::backup::report_lag(invocation, store, "`everfs backup --wait` catches up, or says why it cannot");
    let Ok(head) = Head::load(store) else { return };
    let left = head.seq.0.saturating_sub(pijul::position(store).0);
    if left > 0 {
        invocation.notify(Notice::Warning(format!(
            "history is complete, but Pijul is at least {} behind; `everfs sync` or the next mount catches up",
            text::count(left, "opcode")
        )));
    }
}
