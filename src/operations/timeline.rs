//! History held open for a front end that moves about in it. Nothing is read before it is wanted.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::arguments::{Arguments, ScopeAndRevs, Stretch};
use super::diff::{self, FilePatch};
use super::feed::{self, Feed, Folding, LogItem, LoggedSave, Query, SaveFilter};
use super::grep::{FoundLine, GrepRequest, Search, Wanted};
use super::invocation::Invocation;
use super::revert::{self, Changes, Effect, GitDirs, OnConflict, Reverted};
use super::revert::{RedoRequest, RestoreRequest, UndoOptions, UndoRequest};
use super::run;
use crate::history::search::Pattern;
use crate::history::{History, Moments, Scope};
use crate::opcode::{RelPath, RunId, Seq};
use crate::revert::Chooser;
use crate::shell::Kind;
use crate::store::index::{Save, SaveKind};
use crate::text::decoding;
use crate::{Error, ErrorKind, Result};

/// No more of a file is shown.
const LARGEST_SHOWN: usize = 4 << 20;

pub(crate) struct Timeline {
    invocation: Invocation,
    arguments: Arguments,
    scope: Scope,
    /// What was asked for on the command line.
    pub first_view: View,
}

/// Which of the timeline's saves are listed.
#[derive(Clone, Debug)]
pub(crate) struct View {
    /// After this moment, and up to the next.
    pub since: Seq,
    pub until: Seq,
    pub selection: SaveFilter,
    pub run: Option<RunId>,
    /// A part of a path, or of a program's name.
    pub containing: Option<String>,
    /// In place of the timeline's own paths.
    pub dir: Option<RelPath>,
    pub folding: Folding,
}

/// A view that is being read.
pub(crate) struct Reading(Feed);

pub(crate) struct TreeEntry {
    pub path: RelPath,
    pub is_dir: bool,
    pub size: u64,
}

/// A way of going back.
#[derive(Clone, Debug)]
pub(crate) enum Revert {
    /// Without paths, those of the timeline.
    Restore {
        paths: Vec<RelPath>,
        at: Seq,
    },
    /// Only at or below `dir`, if there is one.
    Undo {
        changes: Changes,
        dir: Option<RelPath>,
    },
    Redo,
}

impl Timeline {
    /// Without `paths`, it is the timeline of everything. Once it is open, it speaks only to `later`.
    pub(crate) fn open(invocation: &Invocation, paths: &[PathBuf], later: Invocation) -> Result<Self> {
        let mut arguments = Arguments::read(invocation, paths)?;
        let ScopeAndRevs { scope, revs } = arguments.scope_and_revs()?;
        let stretch = Stretch { start: None, end: None }.filled_from(revs)?;
        let bounds = stretch.bounds(&arguments.history)?;
        let first_view = View {
            since: *bounds.start(),
            until: if stretch.end.is_some() { *bounds.end() } else { Seq::MAX },
            selection: SaveFilter::Everything,
            run: None,
            containing: None,
            dir: None,
            // A run as one item would hide which of its saves were of the paths that were named.
            folding: if scope.is_everything() { Folding::Runs } else { Folding::Bursts },
        };
        arguments.recorded.invocation = later.clone();
        Ok(Self { invocation: later, arguments, scope, first_view })
    }

    /// Catches up with what has been recorded. Views have to be read anew.
    pub(crate) fn reload(&mut self) -> Result<()> {
        self.arguments.history = self.arguments.recorded.history()?;
        Ok(())
    }

    pub(crate) fn now(&self) -> Seq {
        self.arguments.history.seq
    }

    pub(crate) fn read(&self, view: &View) -> Result<Reading> {
        let scope = view.dir.clone().map_or_else(|| self.scope.clone(), |dir| Scope::of([dir]));
        let query = Query {
            since: view.since,
            until: view.until,
            selection: view.selection,
            run: view.run,
            containing: view.containing.as_deref().map(str::to_lowercase),
            ..Query::everything_in(scope, view.folding)
        };
        Ok(Reading(Feed::new(&self.arguments.history, query, None)?))
    }

    /// Reads on for a short while, and visits the items that are complete. Returns whether there is more.
    pub(crate) fn read_on(&self, reading: &mut Reading, mut visit: impl FnMut(LogItem)) -> Result<bool> {
        let has_more = reading.0.step(&self.arguments.history)?;
        while let Some(item) = reading.0.take() {
            visit(item);
        }
        Ok(has_more)
    }

    /// The next item as far as it has been read, if it is a fold that takes long.
    pub(crate) fn unfinished(&self, reading: &Reading) -> Result<Option<LoggedSave>> {
        reading.0.open_fold(&self.arguments.history)
    }

    pub(crate) fn moment(&self, rev: &str) -> Result<Seq> {
        Moments::of(&self.arguments.history).start(rev)
    }

    /// When the last change up to `seq` was made.
    pub(crate) fn time_at(&self, seq: Seq) -> Result<Option<i64>> {
        Ok(self.arguments.history.last_op(seq)?.map(|op| op.time))
    }

    /// The last moment before the whole of `save` that history still has.
    pub(crate) fn moment_before(&self, save: &Save) -> Result<Seq> {
        feed::kept_before(&self.arguments.history, save)
    }

    /// What a save of a file changed. `None` if its content is the same as before.
    pub(crate) fn patch(&self, save: &Save) -> Result<Option<FilePatch>> {
        diff::of_save(&self.arguments.history, save)
    }

    pub(crate) fn patches_of_run(&self, run: RunId) -> Result<Vec<FilePatch>> {
        let mut patches = Vec::new();
        diff::of_run(&self.arguments.history, self.scope.clone(), run, &mut |patch| {
            patches.push(patch);
            Ok(())
        })?;
        Ok(patches)
    }

    pub(crate) fn undone_runs(&self) -> Result<Vec<RunId>> {
        let runs = run::list_in(&self.arguments.recorded.store, &self.arguments.history)?;
        Ok(runs.into_iter().filter(|listed| listed.is_undone).map(|listed| listed.run.id).collect())
    }

    /// The first `limit` lines that have `text`, or else that match it as a regular expression. Lower case matches any.
    pub(crate) fn search(&self, text: &str, limit: usize) -> Result<Vec<FoundLine>> {
        let ignores_case = !text.contains(char::is_uppercase);
        let plain = Wanted { pattern: text.into(), is_fixed: true, ignores_case, is_word: false };
        let found = self.first_lines(Pattern::new(&plain)?, limit)?;
        if found.is_empty()
            && text.contains(|c| r".*+?|^$[({\".contains(c))
            && let Ok(pattern) = Pattern::new(&Wanted { is_fixed: false, ..plain })
        {
            return self.first_lines(pattern, limit);
        }
        Ok(found)
    }

    fn first_lines(&self, pattern: Pattern, limit: usize) -> Result<Vec<FoundLine>> {
        let search = Search {
            invocation: &self.invocation,
            arguments: &self.arguments,
            request: &GrepRequest::default(),
            pattern,
            scope: self.scope.clone(),
            window: Seq::ZERO..=self.now(),
        };
        let mut found = Vec::new();
        let searched = search.run(&mut |line| {
            found.push(line);
            // Ending the search with an error is how it stops early.
            if found.len() < limit { Ok(()) } else { Err(Error::new("")) }
        });
        match searched {
            Err(error) if found.len() < limit => Err(error),
            _ => Ok(found),
        }
    }

    /// The paths that the chosen saves of `view` changed, and that exist at `at` or now. None lies in another.
    pub(crate) fn paths_saved(&self, view: &View, is_chosen: impl Fn(&Save) -> bool, at: Seq) -> Result<Vec<RelPath>> {
        let mut saved = BTreeSet::new();
        let mut add = |item| {
            if let LogItem::Save(LoggedSave { save, .. }) = item
                && is_chosen(&save)
                && !(save.is_dir && save.kind == SaveKind::Metadata)
            {
                saved.extend(save.old_path().cloned());
                saved.insert(self.scope.unasked_git_dir(&save.path).unwrap_or(save.path));
            }
        };
        let mut reading = self.read(&View { folding: Folding::Noise, ..view.clone() })?;
        while self.read_on(&mut reading, &mut add)? {}

        let index = &self.arguments.history.index;
        let mut paths: Vec<RelPath> = Vec::new();
        for path in saved {
            let is_covered = paths.last().is_some_and(|dir| path.starts_with(dir));
            if !is_covered && (index.node_at(&path, at)?.is_some() || index.node_at(&path, self.now())?.is_some()) {
                paths.push(path);
            }
        }
        Ok(paths)
    }

    /// Whether the dry run `later` would do anything else than `earlier` said, or overwrite something newer.
    pub(crate) fn is_overtaken(&self, earlier: &Reverted, later: &Reverted) -> Result<bool> {
        if earlier.changes != later.changes {
            return Ok(true);
        }
        let history = History::open_as_indexed(&self.arguments.recorded.store)?;
        for change in later.changes.iter().filter(|change| !change.is_dir) {
            let then = history.index.entry_at(&change.path, earlier.before)?;
            if !history.alike(then.as_ref(), history.index.entry_at(&change.path, later.before)?.as_ref())? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// What `dir` held at `seq`: directories first, and then by name.
    pub(crate) fn children(&self, dir: &RelPath, seq: Seq) -> Result<Vec<TreeEntry>> {
        let index = &self.arguments.history.index;
        let _held = index.hold()?;
        let Some(node) = index.node_at(dir, seq)? else { return Ok(Vec::new()) };
        let mut entries = Vec::new();
        for link in index.children(node, seq)? {
            let entry = index.entry(link.node, seq)?;
            entries.push(TreeEntry { path: dir.join(&link.name), is_dir: entry.is_dir(), size: entry.state.size });
        }
        entries.sort_by_key(|entry| !entry.is_dir);
        Ok(entries)
    }

    /// The start of a file as it was, or a symlink's target. `None` if it is binary.
    pub(crate) fn text(&self, path: &RelPath, seq: Seq) -> Result<Option<Vec<u8>>> {
        let history = &self.arguments.history;
        let Some(entry) = history.index.entry_at(path, seq)? else {
            return Err(Error::of(ErrorKind::NotFound, format!("{path} did not exist at {seq}")));
        };
        if entry.state.kind != Kind::File {
            return Ok(Some(entry.state.target));
        }
        Ok(decoding::decode(&history.version(&entry)?.read(0, LARGEST_SHOWN)?))
    }

    /// It refuses where something conflicts. With `chooser`, an undo does only the parts that are chosen.
    pub(crate) fn revert(&self, revert: &Revert, effect: Effect, chooser: Option<Chooser<'_>>) -> Result<Reverted> {
        let top = &self.arguments.recorded.top;
        let absolute = |path: &RelPath| top.join(path.as_path());
        let invocation = &self.invocation.standing_in(top);
        let on_conflict = OnConflict::Refuse;
        match revert {
            Revert::Restore { paths, at } => {
                let paths = if paths.is_empty() { self.scope.paths().cloned().collect() } else { paths.clone() };
                let paths = paths.iter().filter(|path| !path.is_root()).map(absolute).collect();
                let at = Some(at.to_string());
                revert::restore(invocation, &RestoreRequest { paths, at, git: GitDirs::Restore, on_conflict, effect })
            }
            Revert::Undo { changes, dir } => {
                let paths = dir.iter().filter(|dir| !dir.is_root()).map(absolute).collect();
                let options = UndoOptions { paths, chooser, on_conflict, effect };
                revert::undo(invocation, &UndoRequest { changes: changes.clone(), options })
            }
            Revert::Redo => {
                let options = UndoOptions { paths: Vec::new(), chooser, on_conflict, effect };
                revert::redo(invocation, &RedoRequest { run: None, options })
            }
        }
    }
}
