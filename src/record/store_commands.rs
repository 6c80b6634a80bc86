//! The commands that need only the store, and so work even when the directory is gone.

use super::recorder::FRAME;
use crate::maintain::{Pipeline, PruneCause, Pruned, Verdict, VerifyMode};
use crate::opcode::{Event, Process, Seq};
use crate::{Error, ErrorKind, Result, text};

fn note(pipeline: &Pipeline, event: Event) -> Result<Seq> {
    pipeline.raw.reserve_urgently(FRAME)?;
    pipeline.raw.append(&Process::default(), event, None, &[])
}

pub fn unmark(pipeline: &Pipeline, name: &str) -> Result<()> {
    pipeline.flush()?;
    if pipeline.history()?.mark(name)?.is_none() {
        let message = format!("there is no mark named {}", text::escape(name.as_bytes()));
        return Err(Error::of(ErrorKind::NotFound, message).hint("`everfs mark --list` shows the marks"));
    }
    note(pipeline, Event::Unmark(name.into()))?;
    pipeline.flush()
}

pub fn prune(pipeline: &Pipeline, before: Option<Seq>, max_size: Option<u64>) -> Result<Pruned> {
    if let Some(max_size) = max_size {
        pipeline.store.configure(|config| config.max_size = max_size)?;
    }
    pipeline.owning_up("history has been pruned", || prune_until_it_fits(pipeline, before))
}

fn prune_until_it_fits(pipeline: &Pipeline, before: Option<Seq>) -> Result<Pruned> {
    let mut pruned = pipeline.prune(before, PruneCause::Asked)?;
    let mut is_rewritten = pruned.is_rewritten();
    while is_rewritten {
        // Pijul starts over, and what it then takes belongs in the figure, and counts towards the limit.
        pipeline.rebuild_pijul(note(pipeline, Event::Boundary)?)?;
        let more = pipeline.prune(None, PruneCause::Asked)?;
        is_rewritten = more.is_rewritten();
        pruned.add(more);
    }
    Ok(pruned)
}

pub fn verify(pipeline: &Pipeline) -> Result<Verdict> {
    pipeline.verify(note(pipeline, Event::Boundary)?, VerifyMode::Check)
}
