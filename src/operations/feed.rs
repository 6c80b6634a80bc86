//! The saves that someone has asked for, newest first, folded as a person reads them. `log` and `browse` list these.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

use super::diff::FilePatch;
use crate::Result;
use crate::history::search::Counter;
use crate::history::{Act, Burst, BurstFolder, Folded, History, Mark, Moments, Role, Run, SaveCursor, Scope};
use crate::opcode::{RelPath, RunId, Seq};
use crate::store::index::{Save, SaveKind};

/// The most saves that one [`Feed::step`] reads.
const STEP: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SaveFilter {
    #[default]
    Everything,
    /// For each file that is deleted now, the save that took it last.
    Deleted,
}

/// Each folds what those before it do, and more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Folding {
    /// Every save is listed by itself.
    #[default]
    Nothing,
    /// Editors' scratch files are left out, and neighbouring saves inside a `.git` are one item.
    Noise,
    Bursts,
    /// All that a run or a turn did is one item, in the place of its last save. Of the saves of one run, so are the
    /// runs inside it.
    Runs,
}

#[expect(clippy::large_enum_variant, reason = "nearly all are saves")]
pub(crate) enum LogItem {
    Save(LoggedSave),
    Mark(Mark),
}

pub(crate) struct LoggedSave {
    /// Of a fold, the newest.
    pub save: Save,
    /// The name under which the file that it replaced was kept.
    pub kept_as: Option<RelPath>,
    /// With [`SaveFilter::Deleted`], the moment to which the file can be restored.
    pub last_seq: Option<Seq>,
    pub fold: Option<Fold>,
    /// If patches were asked for, and it changed a file's content or mode.
    pub patch: Option<FilePatch>,
    /// In a log, the agent's turn that made it, unless that has just been named.
    pub turn: Option<Run>,
}

/// Several saves that are listed as one.
#[derive(Clone, Debug)]
pub(crate) enum Fold {
    Git(FoldedSaves),
    /// The kind is `None` if they are of several.
    Burst(FoldedSaves, Option<SaveKind>),
    Run(Run),
}

#[derive(Clone, Debug)]
pub(crate) struct FoldedSaves {
    /// It holds them all.
    pub dir: RelPath,
    pub count: u64,
    /// The moment before the first.
    pub before: Seq,
}

impl LoggedSave {
    pub(super) fn new(save: Save) -> Self {
        Self { save, kept_as: None, last_seq: None, fold: None, patch: None, turn: None }
    }
}

/// Which saves are wanted.
#[derive(Clone)]
pub(super) struct Query {
    pub scope: Scope,
    /// After this moment, and up to the next.
    pub since: Seq,
    pub until: Seq,
    pub selection: SaveFilter,
    pub process: Option<String>,
    /// With the runs inside it.
    pub run: Option<RunId>,
    /// In lower case. The path or the program's name must hold it.
    pub containing: Option<String>,
    pub folding: Folding,
    /// Also the renames of other paths that explain why one of the scope came or went.
    pub with_moves: bool,
}

impl Query {
    pub(super) fn everything_in(scope: Scope, folding: Folding) -> Self {
        let selection = SaveFilter::Everything;
        Self {
            scope,
            since: Seq::ZERO,
            until: Seq::MAX,
            selection,
            process: None,
            run: None,
            containing: None,
            folding,
            with_moves: true,
        }
    }
}

/// Neighbouring saves inside one `.git`.
struct GitSaves {
    dir: RelPath,
    newest: Save,
    oldest: Save,
    count: u64,
}

pub(super) struct Feed {
    query: Query,
    cursor: SaveCursor,
    /// With it, only the saves that change how often its pattern occurs.
    counter: Option<Counter>,
    /// Oldest first. Those that are still to come.
    marks: Vec<Mark>,
    /// The run that was asked for, and those inside it.
    family: BTreeSet<RunId>,
    /// With [`Folding::Runs`], the run under which each run's saves are listed.
    groups: HashMap<RunId, Run>,
    listed_runs: HashSet<RunId>,
    listed_deletions: HashSet<RelPath>,
    bursts: BurstFolder,
    git: Option<GitSaves>,
    ready: VecDeque<LogItem>,
    /// The seq of the save that was read last.
    pub reached: Seq,
    /// How many saves of editors' scratch files have been left out.
    pub scratch_saves: u64,
    /// How many saves could not be compared, because a version is gone or cannot be searched.
    pub uncounted_saves: u64,
}

impl Feed {
    pub(super) fn new(history: &History, mut query: Query, counter: Option<Counter>) -> Result<Self> {
        let needs_runs = query.run.is_some() || query.folding == Folding::Runs;
        let runs = if needs_runs { history.runs()? } else { Vec::new() };
        let mut family = BTreeSet::new();
        if let Some(id) = query.run {
            query.since = query.since.max(history.run(Some(id))?.seq);
            family.insert(id);
        }
        for run in &runs {
            if run.outer.is_some_and(|outer| family.contains(&outer)) {
                family.insert(run.id);
            }
        }
        let groups = groups(runs, query.run);
        let is_narrowed = query.process.is_some() || query.run.is_some() || query.containing.is_some();
        let has_marks = !is_narrowed && counter.is_none() && query.selection == SaveFilter::Everything;
        let mut marks = if has_marks { history.marks()? } else { Vec::new() };
        marks.retain(|mark| mark.seq <= query.until);
        let mut cursor = SaveCursor::new(history, &query.scope, query.since, query.until)?;
        if query.with_moves {
            cursor.add_moves(history, &query.scope)?;
        }
        Ok(Self {
            cursor,
            reached: query.until.min(history.seq),
            query,
            counter,
            marks,
            family,
            groups,
            listed_runs: HashSet::new(),
            listed_deletions: HashSet::new(),
            bursts: BurstFolder::default(),
            git: None,
            ready: VecDeque::new(),
            scratch_saves: 0,
            uncounted_saves: 0,
        })
    }

    /// The next item, if the steps so far have completed one.
    pub(super) fn take(&mut self) -> Option<LogItem> {
        self.ready.pop_front()
    }

    /// Reads on for a short while. Returns whether there is more to read.
    pub(super) fn step(&mut self, history: &History) -> Result<bool> {
        let _held = history.index.hold()?;
        for _ in 0..STEP {
            let Some(save) = self.cursor.next(history)? else {
                self.close_folds(history)?;
                return Ok(false);
            };
            self.reached = save.seq;
            if self.is_wanted(history, &save)? {
                self.add(history, save)?;
            }
            if !self.ready.is_empty() {
                break;
            }
        }
        Ok(true)
    }

    /// The fold that is being read, as far as it has been.
    pub(super) fn open_fold(&self, history: &History) -> Result<Option<LoggedSave>> {
        match (self.bursts.open(), &self.git) {
            (Some(burst), _) => of_burst(history, burst).map(Some),
            (None, Some(git)) => of_git(history, git).map(Some),
            (None, None) => Ok(None),
        }
    }

    fn is_wanted(&mut self, history: &History, save: &Save) -> Result<bool> {
        let query = &self.query;
        let holds = |part: &String| {
            let has_part = |bytes: &[u8]| String::from_utf8_lossy(bytes).to_lowercase().contains(part);
            has_part(save.path.as_bytes()) || has_part(save.process.name.as_bytes())
        };
        let fits = query.process.as_ref().is_none_or(|name| save.process.is_called(name))
            && (query.run.is_none() || save.process.run.is_some_and(|run| self.family.contains(&run)))
            && query.containing.as_ref().is_none_or(holds);
        if fits && query.selection == SaveFilter::Deleted {
            return history.is_still_deleted(save, &mut self.listed_deletions);
        }
        Ok(fits)
    }

    fn add(&mut self, history: &History, save: Save) -> Result<()> {
        let folding = self.query.folding;
        if folding == Folding::Runs
            && let Some(run) = save.process.run.and_then(|run| self.groups.get(&run))
        {
            if self.listed_runs.insert(run.id) {
                let logged = LoggedSave { fold: Some(Fold::Run(run.clone())), ..LoggedSave::new(save) };
                self.close_folds(history)?;
                self.pass_marks(history, &logged.save)?;
                self.ready.push_back(LogItem::Save(logged));
            }
            return Ok(());
        }
        if let Some(dir) = self.query.scope.unasked_git_dir(&save.path).filter(|_| folding >= Folding::Noise) {
            return self.add_in_git(history, dir, save);
        }
        let Some(act) = self.act_of(history, save)? else { return Ok(()) };
        self.pass_marks(history, &act.save)?;
        self.close_git(history)?;
        let complete = if folding >= Folding::Bursts { self.bursts.push(act) } else { vec![Folded::Single(act)] };
        self.release(history, complete)
    }

    /// `None` if it is left out.
    fn act_of(&mut self, history: &History, save: Save) -> Result<Option<Act>> {
        let Some(mut act) = history.act(save)? else { return Ok(None) };
        if !self.changes_count(history, &act)? {
            return Ok(None);
        }
        if self.query.folding == Folding::Nothing {
            act.is_first_name = false;
        } else if act.role != Role::Main && !self.asks_for(&act) {
            self.scratch_saves += u64::from(act.role == Role::Scratch);
            return Ok(None);
        }
        Ok(Some(act))
    }

    /// Whether `act` changes how often its file has the pattern, if there is one.
    fn changes_count(&mut self, history: &History, act: &Act) -> Result<bool> {
        let Some(counter) = &mut self.counter else { return Ok(true) };
        let versions = history.versions_around(&act.save)?;
        let old = counter.count(history, versions.old.as_ref())?;
        let new = counter.count(history, versions.new.as_ref())?;
        let (Some(old), Some(new)) = (old, new) else {
            self.uncounted_saves += 1;
            return Ok(false);
        };
        Ok(old != new)
    }

    /// Whether the scratch file or the backup that `act` is about was named.
    fn asks_for(&self, act: &Act) -> bool {
        self.query.scope.names(&act.save.path)
    }

    fn add_in_git(&mut self, history: &History, dir: RelPath, save: Save) -> Result<()> {
        if self.counter.is_some() {
            return Ok(());
        }
        self.pass_marks(history, &save)?;
        if let Some(git) = self.git.as_mut().filter(|git| git.dir == dir) {
            git.count += 1;
            git.oldest = save;
            return Ok(());
        }
        self.close_folds(history)?;
        self.git = Some(GitSaves { dir, newest: save.clone(), oldest: save, count: 1 });
        Ok(())
    }

    /// Lists the marks that were set after `save`. No fold reaches across one.
    fn pass_marks(&mut self, history: &History, save: &Save) -> Result<()> {
        while let Some(mark) = self.marks.pop_if(|mark| mark.seq >= save.seq) {
            self.close_folds(history)?;
            self.ready.push_back(LogItem::Mark(mark));
        }
        Ok(())
    }

    fn close_folds(&mut self, history: &History) -> Result<()> {
        self.close_git(history)?;
        let complete = self.bursts.finish();
        self.release(history, complete)
    }

    fn close_git(&mut self, history: &History) -> Result<()> {
        if let Some(git) = self.git.take() {
            self.ready.push_back(LogItem::Save(of_git(history, &git)?));
        }
        Ok(())
    }

    fn release(&mut self, history: &History, complete: Vec<Folded>) -> Result<()> {
        for folded in complete {
            let mut logged = match folded {
                Folded::Single(act) => of_act(act),
                Folded::Burst(burst) => of_burst(history, &burst)?,
            };
            if self.query.selection == SaveFilter::Deleted {
                logged.last_seq = Some(Moments::of(history).kept_at(logged.save.seq.previous())?);
            }
            self.ready.push_back(LogItem::Save(logged));
        }
        Ok(())
    }
}

/// Each of `runs`, which are oldest first, is listed under its outermost inside `opened`.
fn groups(runs: Vec<Run>, opened: Option<RunId>) -> HashMap<RunId, Run> {
    let mut groups: HashMap<RunId, Run> = HashMap::new();
    for run in runs.into_iter().filter(|run| Some(run.id) != opened) {
        // While an agent is at work under `everfs run`, its turns are the steps, as they are for `undo`.
        let is_step_of = |outer: &Run| run.turn().is_some() && outer.turn().is_none() && outer.status.is_none();
        let outer = run.outer.and_then(|outer| groups.get(&outer)).filter(|outer| !is_step_of(outer)).cloned();
        groups.insert(run.id, outer.unwrap_or(run));
    }
    groups
}

pub(super) fn of_act(mut act: Act) -> LoggedSave {
    if act.is_first_name {
        act.save.kind = SaveKind::Create;
        act.save.from = None;
    }
    LoggedSave { kept_as: act.kept_as, ..LoggedSave::new(act.save) }
}

/// The last moment before `save` that history still has.
pub(super) fn kept_before(history: &History, save: &Save) -> Result<Seq> {
    Moments::of(history).kept_at(history.moment_before(save)?)
}

fn of_burst(history: &History, burst: &Burst) -> Result<LoggedSave> {
    let saves =
        FoldedSaves { dir: burst.dir.clone(), count: burst.saves, before: kept_before(history, &burst.oldest)? };
    Ok(LoggedSave { fold: Some(Fold::Burst(saves, burst.kind)), ..LoggedSave::new(burst.newest.save.clone()) })
}

fn of_git(history: &History, git: &GitSaves) -> Result<LoggedSave> {
    let saves = FoldedSaves { dir: git.dir.clone(), count: git.count, before: kept_before(history, &git.oldest)? };
    Ok(LoggedSave { fold: Some(Fold::Git(saves)), ..LoggedSave::new(git.newest.clone()) })
}
