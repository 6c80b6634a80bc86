//! Making paths as they were.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::globs;
use super::reply::{Reverted, refusal};
use super::site::{self, Effect, Site};
use crate::history::{History, Moments};
use crate::opcode::{RelPath, Seq};
use crate::operations::arguments::{Arguments, Meaning};
use crate::operations::invocation::Invocation;
use crate::operations::show;
use crate::revert::compound::GitDirs;
use crate::revert::{Completion, Direction, OnConflict, RestoredPath, RevertSubject, previous_version};
use crate::shell::Kind;
use crate::{Error, ErrorKind, Result, text};

#[derive(Clone)]
pub(crate) struct RestoreRequest {
    /// Files or directories, which may have been deleted. Without any, everything.
    pub paths: Vec<PathBuf>,
    /// A REV. Without it, each path goes back to its previous version.
    pub at: Option<String>,
    pub git: GitDirs,
    pub on_conflict: OnConflict,
    pub effect: Effect,
}

/// Makes files, subtrees or everything as they were.
pub(crate) fn restore(invocation: &Invocation, request: &RestoreRequest) -> Result<Reverted> {
    if request.paths.is_empty() && request.at.is_none() {
        return Err(Error::of(ErrorKind::Invalid, "there is nothing to restore").hint("give a path, or a moment"));
    }
    let request = &as_meant(invocation, request)?;
    let (recorded, mut tops) = site::locate(invocation, &request.paths)?;
    if tops.is_empty() {
        tops.push(RelPath::ROOT);
    }
    // Resolved first, so that an age does not shift while a large tree is checked.
    let at = request.at.as_deref().map(|rev| recorded.moment(rev)).transpose()?;
    let site = Site::open(&recorded, request.effect)?;
    if let Some(at) = at {
        if request.on_conflict == OnConflict::Refuse {
            refuse_file_in_way(&site.history, &tops, at)?;
        }
        for argument in &request.paths {
            refuse_changed_way(&site, &recorded.top, &invocation.here()?.join(argument), at)?;
        }
    }
    let fingerprint = site::fingerprint((&tops, &request.at));
    // The previous version, or that of ten minutes ago, is another once a restore has begun.
    let is_relative = request.at.as_deref().is_none_or(|rev| !is_fixed(&site, rev));
    let moments = match site.attempts.unfinished(&fingerprint).filter(|_| is_relative) {
        Some(RevertSubject::Everything(at)) => vec![*at; tops.len()],
        Some(RevertSubject::Paths(moments)) => moments.clone(),
        _ => tops.iter().map(|top| at.map_or_else(|| previous_of(&site, top), Ok)).collect::<Result<_>>()?,
    };
    let paths: Vec<RestoredPath> = tops.into_iter().zip(moments).map(|(top, at)| RestoredPath { top, at }).collect();
    carry_out(site, &paths, request.git, request.on_conflict, &fingerprint)
}

/// The request with its globs written out, and with a moment among its paths taken for `at`.
fn as_meant(invocation: &Invocation, request: &RestoreRequest) -> Result<RestoreRequest> {
    let mut meant = request.clone();
    if request.paths.iter().all(|path| invocation.as_written(Some(path)).symlink_metadata().is_ok()) {
        return Ok(meant);
    }
    let recorded = Arguments::directory_of(invocation, &request.paths)?;
    recorded.waive_warning();
    let arguments = Arguments::read_in(invocation, recorded, &request.paths)?;
    let mut patterns = Vec::new();
    meant.paths.clear();
    for (word, meaning) in request.paths.iter().zip(&arguments.meanings) {
        match meaning {
            // A bare `restore 12` may as well be a slip, so only a mark stands for everything.
            Meaning::Revs(revs) if meant.at.is_none() && revs.len() == 1 => {
                if request.paths.len() == 1 && arguments.history.mark(&revs[0])?.is_none() {
                    let shown = text::shell_word(revs[0].as_bytes());
                    let hint =
                        format!("`everfs restore --at {shown}` restores everything; name a path to restore less");
                    return Err(Error::of(ErrorKind::Invalid, format!("{shown} is a moment, and no path")).hint(hint));
                }
                meant.at = Some(revs[0].clone());
            }
            Meaning::Glob(glob) => patterns.push(glob),
            _ => meant.paths.push(word.clone()),
        }
    }
    for glob in patterns {
        let paths = globs::to_restore(&arguments, glob, meant.at.as_deref())?;
        meant.paths.extend(paths.iter().map(|path| arguments.recorded.top.join(path.as_path())));
    }
    Ok(meant)
}

/// Symlinks on the way to a path are followed as they are now. One that was something else then leads to another file.
fn refuse_changed_way(site: &Site, top: &Path, argument: &Path, at: Seq) -> Result<()> {
    let inside = argument.strip_prefix(top).ok().and_then(|inside| RelPath::new(inside.as_os_str().as_bytes()));
    let Some(path) = inside else { return Ok(()) };
    let history = &site.history;
    for dir in path.parent().prefixes() {
        if let Some(now) = history.index.entry_at(&dir, history.seq)?
            && now.state.kind == Kind::Symlink
            && let Some(then) = history.index.entry_at(&dir, at)?
            && !history.same_content(&then, &now)?
        {
            let cause = format!("{path} is another file than at {at}: {dir} is now a symlink that leads elsewhere");
            let hint = format!("restore {dir} itself, or copy the file out of .everfs/at/{at}");
            return Err(Error::of(ErrorKind::Conflict, cause).hint(hint));
        }
    }
    Ok(())
}

/// A path below a directory has nowhere to go back to, while a file has that directory's name.
fn refuse_file_in_way(history: &History, tops: &[RelPath], at: Seq) -> Result<()> {
    for top in tops {
        for dir in top.parent().prefixes() {
            if history.index.entry_at(&dir, history.seq)?.is_some_and(|now| now.state.kind == Kind::File)
                && history.index.node_at(top, at)?.is_some()
                && !tops.iter().any(|other| dir.starts_with(other))
            {
                let cause = format!("{top} cannot come back, because {dir} is now a file");
                return Err(
                    Error::of(ErrorKind::Conflict, cause).hint(format!("move it aside, or restore {dir} itself"))
                );
            }
        }
    }
    Ok(())
}

/// Warns of each path that the restore deletes only because it had another name then.
fn renamed_since(history: &History, paths: &[RestoredPath]) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for RestoredPath { top, at } in paths {
        let Some(former) = show::former_name(history, top, *at)? else { continue };
        if !paths.iter().any(|path| former.starts_with(&path.top)) {
            warnings.push(format!(
                "{top} is deleted, because at {at} it was called {former}; restore that too, to have it back"
            ));
        }
    }
    Ok(warnings)
}

/// A directory's previous version is the last whose restore has something to do or to say.
fn previous_of(site: &Site, top: &RelPath) -> Result<Seq> {
    previous_version(&site.history, top, &|at| {
        let paths = [RestoredPath { top: top.clone(), at }];
        let plan = site.plan(OnConflict::Refuse, |planner| planner.restore(&paths, GitDirs::Restore))?;
        let is_hindered = !plan.conflicts.is_empty() || !plan.blocked.is_empty() || !plan.warnings.is_empty();
        Ok(!plan.is_empty() || !plan.notes.is_empty() || is_hindered)
    })
}

/// Whether `rev` is a mark or a seq. A mark may have been moved on purpose.
fn is_fixed(site: &Site, rev: &str) -> bool {
    rev.parse::<u64>().is_ok() || site.history.mark(rev).is_ok_and(|mark| mark.is_some())
}

fn carry_out(
    mut site: Site,
    paths: &[RestoredPath],
    git: GitDirs,
    on_conflict: OnConflict,
    fingerprint: &str,
) -> Result<Reverted> {
    for path in paths {
        // It may have been pruned meanwhile.
        Moments::of(&site.history).moment(&path.at.to_string())?;
    }
    let ongoing = site.invocation.working("comparing");
    let plan = site.plan(on_conflict, |planner| planner.restore(paths, git))?;
    drop(ongoing);
    if on_conflict == OnConflict::Refuse && !plan.conflicts.is_empty() {
        return Err(refusal(
            "something stands in the way of the restore",
            &plan.conflicts,
            "restores what a program holds anyway",
        ));
    }
    let mut reverted = Reverted { before: site.history.seq, ..Reverted::default() };
    reverted.add(&plan);
    reverted.warnings.extend(renamed_since(&site.history, paths)?);
    if site.effect == Effect::DryRun || plan.is_empty() {
        return Ok(reverted);
    }
    let subject = match paths {
        [RestoredPath { top, at }] if top.is_root() => RevertSubject::Everything(*at),
        _ => RevertSubject::Paths(paths.iter().map(|path| path.at).collect()),
    };
    site.begin(&subject, Direction::Restore, fingerprint)?;
    site.apply(&plan).map_err(|error| site.unfinished(error))?;
    site.end(if reverted.require_whole().is_ok() { Completion::Whole } else { Completion::Part })?;
    Ok(reverted)
}
