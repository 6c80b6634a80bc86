//! The commands that need the directory as well as its store. A daemon serves them, or else the
//! command's own process does.

use std::collections::BTreeMap;

use super::{Recording, Search, store_commands};
use crate::history::check_mark_name;
use crate::maintain::{Forgotten, Pruned, Verdict, VerifyMode};
use crate::opcode::{Event, Process, RelPath, RunId, Seq};
use crate::store::ledger::Ledger;
use crate::{Error, ErrorKind, Result, text};

impl Recording {
    /// Records what bypassed the mount, ends every save, and settles. Returns the seq.
    pub fn checkpoint(&self) -> Result<Seq> {
        self.by_present_rules(|| self.checkpoint_with(Event::Boundary))
    }

    /// As [`Self::checkpoint`], but it trusts no watch, and fails if a file beneath the mount does not rest.
    pub(super) fn checkpoint_by_scan(&self) -> Result<Seq> {
        self.by_present_rules(|| self.whole_checkpoint_with(Search::WholeTree, &Event::Boundary))
    }

    fn by_present_rules(&self, checkpoint: impl FnOnce() -> Result<Seq>) -> Result<Seq> {
        self.close_abandoned_turns();
        self.observer.recorder.lock().follow_runs();
        let seq = checkpoint()?;
        if self.pipeline.store.config().git_rules_since.is_none() {
            // A full disk must not stop a command. History's view of the rules stays careful meanwhile.
            let _ = self.pipeline.store.configure(|config| config.git_rules_since = Some(seq));
        }
        Ok(seq)
    }

    /// As [`Self::checkpoint`], before a restore or the like, which must work on a full disk.
    pub fn checkpoint_to_mend(&self) -> Result<Seq> {
        self.pipeline.store.make_room_to_mend();
        self.checkpoint()
    }

    pub fn mark(&self, name: &str) -> Result<Seq> {
        let _editing = self.editing.lock();
        check_mark_name(name)?;
        self.pipeline.flush()?;
        if let Some(mark) = self.pipeline.history()?.mark(name)? {
            let message = format!("the mark {} already exists, at {}", text::escape(name.as_bytes()), mark.seq);
            return Err(Error::of(ErrorKind::Conflict, message)
                .hint("choose another name, or remove it with `everfs mark --delete`"));
        }
        self.by_present_rules(|| self.whole_checkpoint_with(self.cheapest_search(), &Event::Mark(name.into())))
    }

    /// `leader` is the process that will start the command, by its id in the daemon's pid namespace.
    pub fn start_run(&self, leader: u32, command: Vec<String>) -> Result<RunId> {
        if !self.observer.recorder.lock().callers.can_see(leader) {
            let message =
                "the command was not run, because the daemon cannot see its processes, and so could not undo it";
            return Err(Error::of(ErrorKind::Invalid, message).hint(
                "run it in the pid namespace in which the directory was mounted; that needs a /proc of its own",
            ));
        }
        let _editing = self.editing.lock();
        // What bypassed the mount before now is not the run's doing.
        self.checkpoint()?;
        let run = self.next_run()?;
        self.between_changes(|recorder| {
            let outer = recorder.callers.identify_anew(leader);
            recorder.note(&outer, Event::RunStart { run, command })?;
            recorder.begin_run(leader, run, outer.run);
            self.mirror_runs(&recorder.callers.runs);
            Ok(run)
        })
    }

    /// A number that no run has had, or will have.
    pub(super) fn next_run(&self) -> Result<RunId> {
        let mut run = RunId::default();
        self.pipeline.store.configure(|config| {
            config.runs.0 += 1;
            run = config.runs;
        })?;
        Ok(run)
    }

    pub fn end_run(&self, run: RunId, status: i32) -> Result<Seq> {
        self.between_changes(|recorder| {
            recorder.note(&Process::default(), Event::RunEnd { run, status })?;
            let seq = recorder.note(&Process::default(), Event::Boundary)?;
            recorder.callers.note_end_of_command(run);
            // The end is recorded. A rule that cannot be put in force now is before the next change.
            let _ = recorder.release_rules();
            Ok(seq)
        })
    }

    /// Returns the run that `leader` led.
    pub(super) fn run_gone(&self, leader: u32) -> Result<Option<RunId>> {
        self.between_changes(|recorder| {
            let run = recorder.callers.runs.remove(&leader);
            self.mirror_runs(&recorder.callers.runs);
            recorder.release_rules()?;
            Ok(run)
        })
    }

    /// Takes over the runs of a daemon that died. What they have changed of the rules goes on waiting.
    pub(super) fn resume_runs(&self, runs: BTreeMap<u32, RunId>) -> Result<()> {
        let mut recorder = self.observer.recorder.lock();
        recorder.callers.runs = runs;
        let going_on = recorder.callers.runs_with_a_leader();
        let history = self.pipeline.history()?;
        let oldest = history.runs()?.into_iter().find(|run| going_on.contains(&run.id));
        // If history cannot be read, no rule counts before the runs have ended.
        recorder.recall_rules(history.rules_file(oldest.map_or(history.seq, |run| run.seq)).unwrap_or_default());
        Ok(())
    }

    /// While the directory is mounted, what is cached of the past has to go too.
    pub fn prune(&self, before: Option<Seq>, max_size: Option<u64>) -> Result<Pruned> {
        self.rewriting(|| store_commands::prune(&self.pipeline, before, max_size))
    }

    pub fn forget(&self, path: &RelPath) -> Result<Forgotten> {
        self.rewriting(|| {
            let seq = self.checkpoint_to_mend()?;
            self.pipeline.owning_up(&format!("{path} has gone from history, if not yet from the store's files"), || {
                let forgotten = self.pipeline.forget(path)?;
                self.pipeline.rebuild_pijul(seq)?;
                Ok(forgotten)
            })
        })
    }

    pub fn repair(&self) -> Result<Verdict> {
        self.rewriting(|| {
            let seq = self.between_changes(|recorder| recorder.note(&Process::default(), Event::Boundary))?;
            let first = self.pipeline.verify(seq, VerifyMode::Repair)?;
            if !first.content_lost {
                return Ok(first);
            }
            // Files whose recorded content no longer reads are recorded anew, which stores the same
            // chunks again and so mends every version that shares them.
            self.doubt_every_file()?;
            let second = self.pipeline.verify(self.checkpoint()?, VerifyMode::Repair)?;
            let mut repairs = first.repairs;
            repairs.push("recorded the damaged files anew, where they still exist".into());
            repairs.extend(second.repairs);
            Ok(Verdict { repairs, ..second })
        })
    }

    /// Has the next checkpoint compare every file with history, byte by byte.
    fn doubt_every_file(&self) -> Result<()> {
        self.between_changes(|recorder| {
            self.pipeline.flush()?;
            let history = self.pipeline.history()?;
            recorder.replace_ledger(Ledger::load(&history.index, history.seq, Seq::ZERO)?);
            Ok(())
        })
    }

    /// Runs `work`, which may rewrite history even if it fails.
    fn rewriting<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _editing = self.editing.lock();
        let outcome = work();
        self.reset_past();
        outcome
    }
}
