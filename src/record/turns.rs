//! Opening and closing the turns of coding agents.
//!
//! An agent waits for this at every prompt, so there is no checkpoint: what bypassed the mount is no run's anyway.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::Recording;
use super::protocol::{TurnClosed, TurnOpened, TurnOpening};
use super::recorder::{AgentProcess, OpenTurn, Recorder};
use crate::opcode::{Event, Process, RunId, Turn};
use crate::os::confine;
use crate::{Error, ErrorKind, Result};

const RECORDER_PATIENCE: Duration = Duration::from_millis(20);

impl Recording {
    /// `hook` is the process that asks, by its id in the daemon's pid namespace.
    pub(super) fn open_turn(&self, hook: u32, opening: &TurnOpening) -> Result<TurnOpened> {
        let process = self.find_agent(hook, opening.generations)?;
        let _turning = self.turning.lock();
        let is_repeated = |open: &OpenTurn| {
            open.process.pid == process.pid
                && open.fingerprint == opening.fingerprint
                // People do send the same prompt again, after they have interrupted it.
                && (opening.has_own_id || !open.has_acted)
        };
        if let Some(open) = self.observer.recorder.lock().callers.turns().iter().find(|open| is_repeated(open)) {
            return Ok(TurnOpened { run: open.run, overlaps: None });
        }
        let run = self.next_run()?;
        let turn = &opening.turn;
        self.between_changes(|recorder| {
            let is_superseded = |open: &OpenTurn| {
                let is_followed = is_of_session(open, turn) || !opening.shares_process;
                (open.process.pid == process.pid && is_followed) || !open.process.is_alive()
            };
            close_turns(recorder, Turn::CUT_SHORT, is_superseded)?;
            let overlapped = recorder.callers.turns().iter().rfind(|open| open.process.pid == process.pid);
            let overlaps = overlapped.map(|open| open.run);
            let outer = recorder.callers.run_of(process.parent);
            let author = Process { pid: process.pid, name: turn.agent.clone(), run: outer };
            recorder.note(&author, Event::RunStart { run, command: turn.to_command() })?;
            let open = OpenTurn {
                run,
                agent: turn.agent.clone(),
                session: turn.session.clone(),
                process,
                fingerprint: opening.fingerprint.clone(),
                has_acted: false,
            };
            recorder.begin_turn(open, outer);
            Ok(TurnOpened { run, overlaps })
        })
    }

    /// Does nothing if the session of `turn` has no turn open.
    pub(super) fn close_turn(&self, hook: u32, turn: &Turn) -> Result<TurnClosed> {
        let _turning = self.turning.lock();
        let is_confined = confine::is_confined(hook);
        self.between_changes(|recorder| {
            // A conversation that is resumed in a second terminal has the same session there.
            let is_own = |open: &OpenTurn| is_of_session(open, turn) && open.process.is_above(hook);
            if is_confined {
                close_turns(recorder, Turn::ENDED, |open| is_own(open) && confine::is_confined(open.process.pid))?;
            } else if recorder.callers.turns().iter().any(is_own) {
                close_turns(recorder, Turn::ENDED, is_own)?;
            } else {
                close_turns(recorder, Turn::ENDED, |open| is_of_session(open, turn))?;
            }
            Ok(TurnClosed { had_no_process: recorder.callers.take_orphaned_turn(&turn.agent, &turn.session) })
        })
    }

    /// The next mount would not know how many prompts have come meanwhile.
    pub(super) fn close_all_turns(&self) -> Result<()> {
        self.between_changes(|recorder| close_turns(recorder, Turn::CUT_SHORT, |_| true))
    }

    /// An agent that is killed cannot say so. Its turn owns nothing any more, so this is no reason to wait for a long
    /// capture, nor to fail on a full disk.
    pub(super) fn close_abandoned_turns(&self) {
        let is_abandoned = |open: &OpenTurn| !open.process.is_alive();
        let has_any = |recorder: MutexGuard<'_, Recorder>| recorder.callers.turns().iter().any(is_abandoned);
        if self.observer.recorder.try_lock_for(RECORDER_PATIENCE).is_some_and(has_any) {
            let _ = self.between_changes(|recorder| close_turns(recorder, Turn::CUT_SHORT, is_abandoned));
        }
    }

    fn find_agent(&self, hook: u32, generations: usize) -> Result<AgentProcess> {
        // Before any lock: the hook gives up on a busy daemon, and the turn should begin all the same.
        let process = AgentProcess::above(hook, generations);
        let is_hook_confined = confine::is_confined(hook);
        let can_see = self.observer.recorder.lock().callers.can_see(hook);
        let Some(process) = process.filter(|_| can_see) else {
            return Err(Error::of(ErrorKind::Invalid, "the daemon cannot see the agent's process")
                .hint("start the agent in the pid namespace in which the directory was mounted"));
        };
        if is_hook_confined && !confine::is_confined(process.pid) {
            return Err(Error::of(ErrorKind::Invalid, "a confined command cannot begin a turn outside its run"));
        }
        Ok(process)
    }
}

fn is_of_session(open: &OpenTurn, turn: &Turn) -> bool {
    open.is_of(&turn.agent, &turn.session)
}

fn close_turns(recorder: &mut Recorder, status: i32, is_over: impl Fn(&OpenTurn) -> bool) -> Result<()> {
    let over = recorder.callers.turns().iter().filter(|open| is_over(open));
    let runs: Vec<RunId> = over.map(|open| open.run).collect();
    if runs.is_empty() {
        return Ok(());
    }
    // First, so that not even a full disk lets a turn go on owning changes.
    for &run in &runs {
        recorder.callers.end_turn(run);
    }
    for run in runs {
        recorder.note(&Process::default(), Event::RunEnd { run, status })?;
    }
    recorder.note(&Process::default(), Event::Boundary)?;
    // A rule that cannot be put in force now is before the next change.
    let _ = recorder.release_rules();
    Ok(())
}
