//! What happens when an agent calls its hook.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::agent::Agent;
use super::message::{HookEvent, HookMessage};
use crate::daemon::Mode;
use crate::opcode::RunId;
use crate::operations::invocation::Invocation;
use crate::operations::mounts::Mount;
use crate::operations::recorded::Recorded;
use crate::os::hook_caller::HookCaller;
use crate::os::mount_table::FileId;
use crate::os::{paths, probe};
use crate::record::{RecordingRequest, TurnClosed, TurnOpened, TurnOpening};
use crate::{Error, ErrorKind, Result, text};

/// The agent waits meanwhile. It leaves time to start and to end within two seconds.
const PATIENCE: Duration = Duration::from_millis(1500);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HookReply {
    /// The one that has called, which may not be the one that the hook was installed for.
    pub agent: Agent,
    /// The turn that has begun.
    pub run: Option<RunId>,
    /// What the user should be told. It is safe for a terminal.
    pub warnings: Vec<String>,
}

/// Opens or closes the turn that the message in `input` is about. It cannot fail, and returns within two seconds.
pub(crate) fn hook(invocation: &Invocation, agent: Agent, input: &File) -> HookReply {
    let warning = |warning: String| HookReply { agent, run: None, warnings: vec![warning] };
    match probe::within(PATIENCE, || answer(invocation, agent, input)) {
        Some(Ok(reply)) => reply,
        Some(Err(error)) => warning(no_undo_step(&error)),
        None => warning(
            "the agent's message or the daemon's answer did not come in time, so this turn may not be an undo step; \
             `everfs status` says how the daemon is doing"
                .into(),
        ),
    }
}

fn no_undo_step(error: &Error) -> String {
    format!("this turn is no undo step: {}", with_hint(error))
}

fn with_hint(error: &Error) -> String {
    match &error.hint {
        Some(hint) => format!("{error}; {hint}"),
        None => error.to_string(),
    }
}

fn answer(invocation: &Invocation, agent: Agent, input: &File) -> Result<HookReply> {
    let message = HookMessage::read(agent, input)?;
    let mut reply = HookReply { agent: message.agent, run: None, warnings: Vec::new() };
    if message.event == HookEvent::Other {
        return Ok(reply);
    }
    let caller = HookCaller::find(input);
    let places = Places::of(invocation, &message, caller.as_ref())?;
    if message.event == HookEvent::TurnEnds {
        for mount in &places.mounts {
            reply.warnings.extend(close_turn(mount, &message));
        }
        return Ok(reply);
    }
    for dir in &places.unrecorded {
        reply.warnings.push(not_recorded(invocation, dir));
    }
    for mount in &places.mounts {
        if let Err(error) = open_turn(mount, &message, caller.as_ref(), &mut reply) {
            reply.warnings.push(no_undo_step(&explained(mount, error)));
        }
    }
    Ok(reply)
}

/// Returns a warning, if there is one.
fn close_turn(mount: &Mount, message: &HookMessage) -> Option<String> {
    match mount.client.service(&RecordingRequest::TurnEnd(message.turn.clone())) {
        Ok(TurnClosed { had_no_process: true }) => Some(
            "this turn is no undo step: the program that called `everfs hook` ended before the turn did; \
             have the agent call it directly, and not through a script that reads the message first. \
             `everfs undo --from REV` takes back a stretch of time"
                .into(),
        ),
        Err(error) if error.is_disk_full() => {
            Some(format!("the end of this turn was not recorded: {}", with_hint(&error)))
        }
        // Where a turn cannot be ended it has hardly begun, and that has been said.
        _ => None,
    }
}

fn not_recorded(invocation: &Invocation, dir: &Path) -> String {
    let shown = text::path(dir);
    let recorded = Recorded::search(invocation, dir).ok().flatten();
    match recorded.as_ref().and_then(Recorded::mount) {
        Some(mount) => format!(
            "what the agent changes in {shown} is no turn's, because that is mounted elsewhere; start it in {}",
            text::path(&mount.mountpoint)
        ),
        None => format!(
            "{shown} is not being recorded, so what the agent changes there cannot be undone; \
             run `everfs mount` there, and start the agent again"
        ),
    }
}

/// Where an agent works.
struct Places {
    mounts: Vec<Mount>,
    unrecorded: Vec<PathBuf>,
}

impl Places {
    fn of(invocation: &Invocation, message: &HookMessage, caller: Option<&HookCaller>) -> Result<Self> {
        let here = invocation.here().ok();
        let mut named: Vec<PathBuf> =
            message.directories.iter().map(|dir| paths::resolve(dir)).collect::<Result<_>>()?;
        if named.is_empty() {
            named.extend(here.clone());
        }
        // The directory in a message follows the agent's shell, which may have left the project.
        let of_process = caller.and_then(|caller| caller.process.file("cwd").read_link().ok());
        let mut places = Self { mounts: Vec::new(), unrecorded: Vec::new() };
        for dir in named.iter().chain(&here).chain(&of_process) {
            match Mount::holding(dir)? {
                Some(mount) if places.mounts.iter().any(|known| known.mountpoint == mount.mountpoint) => {}
                Some(mount) => places.mounts.push(mount),
                None if named.contains(dir) && !places.unrecorded.contains(dir) => places.unrecorded.push(dir.clone()),
                None => {}
            }
        }
        Ok(places)
    }
}

fn open_turn(mount: &Mount, message: &HookMessage, caller: Option<&HookCaller>, reply: &mut HookReply) -> Result<()> {
    let caller = caller.ok_or_else(|| Error::of(ErrorKind::NotFound, "the agent's process cannot be found"))?;
    let opening = TurnOpening {
        turn: message.turn.clone(),
        generations: caller.generations,
        fingerprint: message.fingerprint.clone(),
        has_own_id: message.has_own_id,
        shares_process: message.agent.shares_process(),
    };
    let opened: TurnOpened = mount.client.service(&RecordingRequest::TurnStart(opening))?;
    reply.run.get_or_insert(opened.run);
    if let Some(earlier) = opened.overlaps {
        reply.warnings.push(format!(
            "run {earlier}, of another conversation, is still going on in the same process; \
             until this turn ends, what both change counts as run {}",
            opened.run
        ));
    }
    if is_beneath(&caller.process.file("cwd"), mount) {
        reply.warnings.push(format!(
            "the agent was in {} before the mount, so its turns can miss changes; \
             end it, run cd \"$PWD\", and start it again",
            text::path(&mount.mountpoint)
        ));
    }
    Ok(())
}

/// Whether a link of `/proc` has a path in the mount, and yet leads elsewhere.
fn is_beneath(link: &Path, mount: &Mount) -> bool {
    link.read_link().is_ok_and(|path| path.starts_with(&mount.mountpoint))
        && FileId::of(link).is_some_and(|dir| dir.device != mount.listing.device)
}

fn explained(mount: &Mount, error: Error) -> Error {
    let dir = text::path(&mount.mountpoint);
    match mount.client.mode() {
        Ok(Mode::Record) => error,
        Ok(Mode::Git | Mode::Workspace) => {
            Error::of(ErrorKind::Invalid, format!("{dir} is a Git mount or a workspace, and is not being recorded"))
        }
        Err(cause) => Error { message: format!("{dir} is not being recorded, as {cause}"), ..cause },
    }
}
