//! Which opcodes are to be taken back.

use std::collections::BTreeSet;

use super::sqlite_logs;
use crate::history::{History, Moments, Run};
use crate::opcode::{Process, RelPath, RunId, Seq};
use crate::{Error, ErrorKind, Result};

#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub ops: BTreeSet<Seq>,
    /// When the selected work began, in nanoseconds. It did not make a file that is older.
    pub began: i64,
}

impl Selection {
    /// The moment just before the first opcode.
    pub fn since(&self) -> Seq {
        self.ops.first().map_or(Seq::MAX, |first| first.previous())
    }

    /// What a run, or a run inside it, has done.
    pub fn of_run(history: &History, run: &Run) -> Result<Self> {
        if history.index.is_pruned_past(run.seq)? {
            return Err(Error::of(ErrorKind::NotFound, format!("run {} has been pruned", run.id)));
        }
        let mut ops = BTreeSet::new();
        for id in family(&history.runs()?, run.id) {
            ops.extend(history.index.ops_of_run(id, history.seq)?.iter().map(|op| op.seq));
        }
        Ok(Self { ops, began: run.time })
    }

    /// The save that `everfs log` lists with this seq. That of an SQLite database comes with its logs.
    pub fn of_save(history: &History, seq: Seq) -> Result<Self> {
        let mut selection = Self::of_save_alone(history, seq)?;
        let since = selection.since();
        for save in history.index.saves_between(seq.previous(), seq)? {
            // Where it replaced a file, making way for the new one is a part of it.
            for step in history.earlier_steps(&save)? {
                selection.ops.extend(Self::of_save_alone(history, step.seq)?.ops);
            }
            selection.ops.extend(sqlite_logs::ops_with_save(history, &save, since)?);
        }
        selection.began = time_at(history, selection.since())?;
        refuse_pruned(history, selection.since())?;
        Ok(selection)
    }

    pub(super) fn of_save_alone(history: &History, seq: Seq) -> Result<Self> {
        let saves = history.index.saves_between(seq.previous(), seq)?;
        if saves.is_empty() {
            return Err(Error::of(ErrorKind::NotFound, format!("there is no save {seq}"))
                .hint("`everfs log` starts each line with the number of a save"));
        }
        let mut ops = BTreeSet::from([seq]);
        for save in saves {
            let earlier = history.index.save_before(save.node, seq)?.unwrap_or(Seq::ZERO);
            ops.extend(history.index.ops_on(save.node, earlier, seq)?);
        }
        let mut selection = Self { ops, began: 0 };
        selection.began = time_at(history, selection.since())?;
        refuse_pruned(history, selection.since())?;
        Ok(selection)
    }

    /// What was done after `after` and up to `up_to`: by anyone, or only by programs called `process`.
    pub fn of_span(history: &History, after: Seq, up_to: Seq, process: Option<&str>) -> Result<Self> {
        refuse_pruned(history, after)?;
        // Of saves that were thinned out, neither the times nor the programs are known.
        history.check_whole(&RelPath::ROOT, after)?;
        if process.is_some() {
            for save in history.index.saves_between(after, up_to)?.iter().filter(|save| save.is_thinned()) {
                history.check_not_thinned(&history.index.entry(save.node, save.seq)?)?;
            }
        }
        // Entering or leaving history changes no file.
        let is_change = |author: &Process| ![Process::IMPORT, Process::IGNORED].contains(&author.name.as_str());
        let is_wanted = |author: &Process| is_change(author) && process.is_none_or(|name| author.is_called(name));
        let mut ops = ops_by(history, after, up_to, is_wanted)?;
        sqlite_logs::keep_commits_whole(history, &mut ops, after, up_to.min(history.seq))?;
        Ok(Self { ops, began: time_at(history, after)? })
    }

    /// The paths that unknown programs changed after `after` and up to `up_to`, by opcodes that are not selected.
    pub fn unknown_among(&self, history: &History, after: Seq, up_to: Seq) -> Result<BTreeSet<RelPath>> {
        let mut paths = BTreeSet::new();
        for op in history.index.ops_between(after, up_to)?.iter().filter(|op| !self.ops.contains(&op.seq)) {
            let record = history.record(op.pos)?;
            if let Some(op) = record.op().filter(|_| record.process.name == Process::UNKNOWN) {
                paths.insert(op.path().clone());
            }
        }
        Ok(paths)
    }
}

/// `run` and every run inside it. `runs` is oldest first.
pub(super) fn family(runs: &[Run], run: RunId) -> BTreeSet<RunId> {
    let mut family = BTreeSet::from([run]);
    for inner in runs {
        if inner.outer.is_some_and(|outer| family.contains(&outer)) {
            family.insert(inner.id);
        }
    }
    family
}

pub(super) fn ops_by(
    history: &History,
    after: Seq,
    up_to: Seq,
    is_wanted: impl Fn(&Process) -> bool,
) -> Result<BTreeSet<Seq>> {
    let mut ops = BTreeSet::new();
    for op in history.index.ops_between(after, up_to.min(history.seq))? {
        if is_wanted(&history.record(op.pos)?.process) {
            ops.insert(op.seq);
        }
    }
    Ok(ops)
}

/// Who made the opcode `seq`.
pub(super) fn author(history: &History, seq: Seq) -> Result<Process> {
    match history.last_op(seq)? {
        Some(op) => Ok(history.record(op.pos)?.process),
        None => Ok(Process::default()),
    }
}

pub(super) fn time_at(history: &History, seq: Seq) -> Result<i64> {
    Ok(history.last_op(seq)?.map_or(0, |op| op.time))
}

/// Who did what is known only as far back as nothing has been pruned.
pub(super) fn refuse_pruned(history: &History, since: Seq) -> Result<()> {
    if history.index.is_pruned_past(since)? {
        let kept = Moments::of(history).kept_at(since)?;
        return Err(Error::of(ErrorKind::NotFound, format!("changes after {since} have been pruned"))
            .hint(format!("`everfs restore --at {kept}` goes back without telling them apart")));
    }
    Ok(())
}
