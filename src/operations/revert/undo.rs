//! Taking back some changes while keeping all others: undo and redo.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::globs;
use super::reply::{Reverted, refusal};
use super::site::{self, Effect, Site};
use crate::history::{History, Moments, Run};
use crate::opcode::{RelPath, RunId, Seq};
use crate::operations::invocation::{Invocation, Notice};
use crate::operations::mounts;
use crate::revert::{
    Chooser, Completion, Direction, OnConflict, Plan, RevertSubject, Selection, Standing, TakeBack,
    refuse_save_in_passing,
};
use crate::{Error, ErrorKind, Result, text};

/// How often an undo is planned, when others' changes keep overtaking it.
const ROUNDS: usize = 5;

/// The changes to take back.
#[derive(Clone, Debug)]
pub(crate) enum Changes {
    /// Without a number, the last run.
    Run(Option<RunId>),
    /// The save that `log` lists with this seq.
    Save(Seq),
    /// Those between two REVs, the second being now if there is none.
    Span { from: String, to: Option<String>, process: Option<String> },
}

pub(crate) struct UndoOptions<'a> {
    /// Only the changes at or below these. Without any, all of them.
    pub paths: Vec<PathBuf>,
    /// It is asked about each part.
    pub chooser: Option<Chooser<'a>>,
    pub on_conflict: OnConflict,
    pub effect: Effect,
}

pub(crate) struct UndoRequest<'a> {
    pub changes: Changes,
    pub options: UndoOptions<'a>,
}

pub(crate) struct RedoRequest<'a> {
    /// Without it, whatever was undone last.
    pub run: Option<RunId>,
    pub options: UndoOptions<'a>,
}

/// Takes back the chosen changes, and keeps everyone else's work.
pub(crate) fn undo(invocation: &Invocation, request: &UndoRequest<'_>) -> Result<Reverted> {
    let (recorded, paths) = site::locate(invocation, &request.options.paths)?;
    let site = Site::open(&recorded, request.options.effect)?;
    let fingerprint = site::fingerprint(&request.changes);
    let subject = subject_of(&site, &request.changes, &fingerprint)?;
    let history = &site.history;
    let runs = history.runs()?;
    let mut selection = select(history, &subject)?;
    let standing = site.attempts.standing(&subject, &runs);
    if standing.covers(history, &selection)? && !has_come_back(&site, &selection, &standing)? {
        return Ok(Reverted { notes: vec![already_undone(&site, &subject, &runs)], ..Reverted::default() });
    }
    let mut warnings = Vec::new();
    let mut chosen = None;
    if let RevertSubject::Run(id) = subject {
        let run = history.run(Some(id))?;
        if matches!(request.changes, Changes::Run(None)) && run.turn().is_some() {
            chosen = Some(format!("run {id} is the last turn that changed something: {}", run.title()));
        }
        if run.turn().is_some() {
            warnings.extend(recorded.repository_outside());
        }
        if run.status.is_none() {
            invocation.notify(Notice::RunUnfinished(id));
        }
        if let Some(warning) = unknown_authors(history, &run, &selection)? {
            warnings.push(warning);
        }
    }
    if let RevertSubject::Save(seq) = subject {
        warnings.extend(rest_of_burst(history, seq)?);
    }
    let paths = globs::among_changed(invocation, &request.options.paths, paths, history, &selection)?;
    selection.ops.extend(standing.ops(history)?);
    if let RevertSubject::Run(id) = subject
        && selection.ops.is_empty()
    {
        mounts::refuse_empty_undo(&recorded.top, id)?;
    }
    let work = Work { site, subject, direction: Direction::Undo, fingerprint, selection, paths };
    let mut reverted = work.carry_out(&request.options, warnings)?;
    reverted.notes.splice(..0, chosen);
    Ok(reverted)
}

/// Takes back an undo, and keeps everyone else's work.
pub(crate) fn redo(invocation: &Invocation, request: &RedoRequest<'_>) -> Result<Reverted> {
    let (recorded, paths) = site::locate(invocation, &request.options.paths)?;
    let site = Site::open(&recorded, request.options.effect)?;
    let runs = site.history.runs()?;
    let subject = match request.run {
        Some(id) => RevertSubject::Run(site.history.run(Some(id))?.id),
        None => site.attempts.last_undone(&runs)?,
    };
    let standing = site.attempts.standing(&subject, &runs);
    if standing.is_untouched() {
        let (cause, hint) = match standing.undone_at {
            Some(_) => ("was undone along with the run that it is part of", "redo that run"),
            None => ("has not been undone", "`everfs undo --list` shows which runs are"),
        };
        return Err(Error::of(ErrorKind::NotFound, format!("{} {cause}", describe(&subject))).hint(hint));
    }
    let selection = Selection { ops: standing.ops(&site.history)?, began: 0 };
    let paths = globs::among_changed(invocation, &request.options.paths, paths, &site.history, &selection)?;
    let work = Work { site, subject, direction: Direction::Redo, fingerprint: String::new(), selection, paths };
    work.carry_out(&request.options, Vec::new())
}

/// Whether changes that the undo did not find, as they were stashed or on another branch, are there now.
fn has_come_back(site: &Site, selection: &Selection, standing: &Standing) -> Result<bool> {
    if !standing.is_undone_by_itself() {
        return Ok(false);
    }
    let history = &site.history;
    let undoing = standing.ops(history)?;
    let mut changed = BTreeSet::new();
    for &seq in &undoing {
        let Some(indexed) = history.last_op(seq)? else { continue };
        let record = history.record(indexed.pos)?;
        let Some(op) = record.op() else { continue };
        for step in op.steps() {
            changed.insert(step.path().clone());
            if let Some(old_path) = step.renamed_from() {
                changed.insert(old_path.clone());
            }
        }
    }
    let selection = Selection { ops: &selection.ops | &undoing, began: selection.began };
    let request = TakeBack { selection: &selection, paths: &[], chooser: None };
    let plan = site.plan(OnConflict::Refuse, |planner| planner.take_back(&request))?;
    let differing = plan.differences.iter().map(|difference| &difference.path);
    let mut paths = differing.chain(plan.conflicts.iter().map(|conflict| &conflict.path));
    // A repository is undone as a whole, whichever of its files that took.
    let is_of_git = |path: &RelPath| path.names().any(|name| name == b".git");
    let has_changed_git = changed.iter().any(is_of_git);
    Ok(paths.any(|path| !(changed.contains(path) || (has_changed_git && is_of_git(path)))))
}

fn subject_of(site: &Site, changes: &Changes, fingerprint: &str) -> Result<RevertSubject> {
    let moments = Moments::of(&site.history);
    match changes {
        Changes::Run(id) => Ok(RevertSubject::Run(site.history.run(*id)?.id)),
        Changes::Save(seq) => {
            refuse_save_in_passing(&site.history, *seq)?;
            Ok(RevertSubject::Save(*seq))
        }
        Changes::Span { from, to, process } => {
            if let Some(unfinished) = site.attempts.unfinished(fingerprint) {
                return Ok(unfinished.clone());
            }
            let after = moments.start(from)?;
            let up_to = moments.moment(to.as_deref().unwrap_or("now"))?;
            if up_to < after {
                return Err(Error::of(ErrorKind::Invalid, format!("the end, {up_to}, is before the start, {after}"))
                    .hint("--from is the earlier moment"));
            }
            Ok(RevertSubject::Span { after, up_to, process: process.clone() })
        }
    }
}

fn select(history: &History, subject: &RevertSubject) -> Result<Selection> {
    match subject {
        RevertSubject::Run(id) => Selection::of_run(history, &history.run(Some(*id))?),
        RevertSubject::Save(seq) => Selection::of_save(history, *seq),
        RevertSubject::Span { after, up_to, process } => {
            let selection = Selection::of_span(history, *after, *up_to, process.as_deref())?;
            if let Some(process) = process.as_ref().filter(|_| selection.ops.is_empty()) {
                let message = format!("no program called {} changed anything then", text::escape(process.as_bytes()));
                return Err(Error::of(ErrorKind::NotFound, message).hint("`everfs log` names each save's program"));
            }
            Ok(selection)
        }
        RevertSubject::Everything(_) | RevertSubject::Paths(_) => Ok(Selection::default()),
    }
}

fn describe(subject: &RevertSubject) -> String {
    match subject {
        RevertSubject::Run(id) => format!("run {id}"),
        RevertSubject::Save(seq) => format!("save {seq}"),
        RevertSubject::Span { after, up_to, .. } => format!("the stretch from {after} to {up_to}"),
        RevertSubject::Everything(_) | RevertSubject::Paths(_) => "a restore".into(),
    }
}

fn already_undone(site: &Site, subject: &RevertSubject, runs: &[Run]) -> String {
    let note = format!("{} is undone already", describe(subject));
    let RevertSubject::Run(id) = subject else { return note };
    let stands = |run: &Run| site.attempts.standing(&RevertSubject::Run(run.id), runs).undone_at.is_none();
    match site.history.last_step(runs, |run| run.id < *id && stands(run)) {
        Ok(Some(run)) => {
            let earlier = run.id;
            format!("{note}; `everfs undo {earlier}` takes back run {earlier}, the one before it: {}", run.title())
        }
        _ => format!("{note}; `everfs redo {id}` brings it back"),
    }
}

/// A warning if `everfs log` lists a whole burst under `seq`, of which that save is only the last.
fn rest_of_burst(history: &History, seq: Seq) -> Result<Option<String>> {
    let Some(save) = history.index.saves_between(seq.previous(), seq)?.pop() else { return Ok(None) };
    let Some(burst) = history.burst_ending_with(&save)? else { return Ok(None) };
    let command = format!("everfs undo --from {} --to {seq}", history.moment_before(&burst.oldest)?);
    Ok(Some(format!("save {seq} is only the last of {} changes; `{command}` takes back all", burst.saves)))
}

/// A warning if changes that were made during a run have no known author.
fn unknown_authors(history: &History, run: &Run, selection: &Selection) -> Result<Option<String>> {
    // The end of a run ends every save.
    let last = selection.ops.last().map_or(run.seq, |last| last.previous());
    let end = history.index.boundaries_between(last, history.seq)?.first().copied().unwrap_or(history.seq);
    let paths = selection.unknown_among(history, run.seq, end)?;
    Ok(paths.first().map(|first| {
        let count = text::count(paths.len(), "path");
        format!("changes by an unknown program during run {} stay: {count}, starting with {first}", run.id)
    }))
}

struct Work {
    site: Site,
    subject: RevertSubject,
    direction: Direction,
    fingerprint: String,
    selection: Selection,
    paths: Vec<RelPath>,
}

impl Work {
    fn carry_out(mut self, options: &UndoOptions<'_>, warnings: Vec<String>) -> Result<Reverted> {
        let mut reverted = Reverted { before: self.site.history.seq, warnings, ..Reverted::default() };
        // A bar must not draw over the questions.
        let ongoing = options.chooser.is_none().then(|| self.site.invocation.working("comparing"));
        let mut plan = self.plan(options)?;
        drop(ongoing);
        if options.on_conflict == OnConflict::Refuse && !plan.conflicts.is_empty() {
            return Err(self.refusal(&plan));
        }
        reverted.add(&plan);
        if self.site.effect == Effect::DryRun {
            if plan.changes_rules() {
                reverted.ignored.clear();
            }
            return Ok(reverted);
        }
        if !plan.is_empty() || (self.outcome(&plan, &reverted) == Completion::Whole && self.counts_without_changes()?) {
            self.site.begin(&self.subject, self.direction, &self.fingerprint)?;
        }
        let mut done = BTreeSet::new();
        for round in 1..=ROUNDS {
            let may_plan_again = round < ROUNDS && options.chooser.is_none();
            // Forcing is meant for the conflicts that the user could know of.
            let may_merge_again = may_plan_again && options.on_conflict != OnConflict::Overwrite;
            match self.site.apply(&plan) {
                // What was ignored shows only now.
                Ok(()) if may_plan_again && plan.changes_rules() => {
                    done.extend(plan.differences.iter().map(|difference| difference.path.clone()));
                }
                Ok(()) => break,
                Err(error) if may_merge_again && error.kind == ErrorKind::Conflict => {}
                Err(error) => return Err(self.site.unfinished(error)),
            }
            plan = self.plan_again(options).map_err(|error| self.site.unfinished(error))?;
            // These became ignored only along with their change.
            plan.ignored.retain(|path| !done.contains(path));
            reverted.add(&plan);
        }
        self.site.end(self.outcome(&plan, &reverted))?;
        Ok(reverted)
    }

    /// A run is listed as undone, and what was begun is finished. Any other undo that changes nothing
    /// would only hide the one before it from `redo`.
    fn counts_without_changes(&self) -> Result<bool> {
        let standing = self.site.attempts.standing(&self.subject, &self.site.history.runs()?);
        Ok(matches!(self.subject, RevertSubject::Run(_)) || !standing.is_untouched())
    }

    fn plan(&self, options: &UndoOptions<'_>) -> Result<Plan> {
        let mut request = TakeBack { selection: &self.selection, paths: &self.paths, chooser: None };
        let plan = self.site.plan(options.on_conflict, |planner| planner.take_back(&request))?;
        let is_refused = options.on_conflict == OnConflict::Refuse && !plan.conflicts.is_empty();
        if options.chooser.is_none() || is_refused {
            return Ok(plan);
        }
        // Only now, so that nobody answers questions about what is then refused.
        request.chooser = options.chooser;
        self.site.plan(options.on_conflict, |planner| planner.take_back(&request))
    }

    /// With what this attempt has done so far selected too, only the missing steps are planned.
    fn plan_again(&mut self, options: &UndoOptions<'_>) -> Result<Plan> {
        let history = &self.site.history;
        self.selection.ops.extend(self.site.attempts.standing(&self.subject, &history.runs()?).ops(history)?);
        self.plan(options)
    }

    fn outcome(&self, plan: &Plan, reverted: &Reverted) -> Completion {
        let is_everything = self.paths.is_empty() || self.paths.contains(&RelPath::ROOT);
        let is_whole = is_everything && !plan.is_declined_in_part && reverted.require_whole().is_ok();
        if is_whole { Completion::Whole } else { Completion::Part }
    }

    fn refusal(&self, plan: &Plan) -> Error {
        let subject = describe(&self.subject);
        let (doing, before) = match (self.direction, &self.subject) {
            (Direction::Redo, _) => ("redoing", "the undo"),
            (_, RevertSubject::Run(_)) => ("undoing", "the run"),
            _ => ("undoing", "that"),
        };
        let cause = format!("later changes conflict with {doing} {subject}");
        refusal(&cause, &plan.conflicts, &format!("puts these back as they were before {before}"))
    }
}
