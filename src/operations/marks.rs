//! Naming moments.

use super::invocation::Invocation;
use super::recorded::Recorded;
use crate::Result;
use crate::history::Mark;
use crate::opcode::Seq;
use crate::record::{RecordingRequest, store_commands};

/// Names the present moment, and returns its seq.
pub(crate) fn add(invocation: &Invocation, name: &str) -> Result<Seq> {
    Recorded::here(invocation)?.ask_recording(&RecordingRequest::Mark(name.into()), |recording| recording.mark(name))
}

pub(crate) fn remove(invocation: &Invocation, name: &str) -> Result<()> {
    let request = RecordingRequest::Unmark(name.into());
    Recorded::here(invocation)?.ask_store(&request, |pipeline| store_commands::unmark(pipeline, name))
}

/// Oldest first.
pub(crate) fn list(invocation: &Invocation) -> Result<Vec<Mark>> {
    Recorded::here(invocation)?.history()?.marks()
}
