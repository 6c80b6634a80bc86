//! The moment to which a path goes back when a restore names none.

use super::selection::Selection;
use super::{git, sqlite_logs};
use crate::history::{History, Moments};
use crate::opcode::{Process, RelPath, Seq};
use crate::store::index::{NodeVersion, Save, SaveKind};
use crate::{Error, ErrorKind, Result};

/// In nanoseconds, how long a Git command may wait for an editor or a hook. Later, its pid may be another's.
const LONGEST_GIT_PAUSE: i64 = 600_000_000_000;

/// Whether restoring a directory to a moment would come to anything.
type Matters<'a> = &'a dyn Fn(Seq) -> Result<bool>;

/// The last moment at which `path` was there, and not as it is now.
pub(crate) fn previous_version(history: &History, path: &RelPath, matters: Matters<'_>) -> Result<Seq> {
    let now = history.index.entry_at(path, history.seq)?;
    let mut saves = Vec::new();
    history.log(path, Seq::ZERO, |save| {
        saves.push(save);
        Ok(true)
    })?;
    let Some(last) = saves.first() else {
        return Err(Error::of(ErrorKind::NotFound, format!("{path} has no history"))
            .hint("`everfs log --deleted` lists deleted files"));
    };
    let found = if now.as_ref().map_or(last.is_dir, NodeVersion::is_dir) {
        of_dir(history, path, &saves, matters)?
    } else {
        of_file(history, path, &saves, now.as_ref())?
    };
    found.ok_or_else(|| {
        let is_file = now.as_ref().is_some_and(|now| !now.is_dir());
        if let Some(former) = saves.iter().find(|save| is_file && save.path != *path) {
            let message = format!("{path} has not changed since it got that name, and was {} before", former.path);
            return Error::of(ErrorKind::NotFound, message).hint(
                "`everfs log` with its path lists the versions under both names, and `everfs show N` prints one",
            );
        }
        Error::of(ErrorKind::NotFound, format!("{path} has no earlier version"))
            .hint("`everfs log` shows what there is, and --at chooses a moment")
    })
}

fn of_file(history: &History, path: &RelPath, saves: &[Save], now: Option<&NodeVersion>) -> Result<Option<Seq>> {
    let moments = Moments::of(history);
    let mut emptied = None;
    for (at, save) in saves.iter().enumerate() {
        let next = at.checked_sub(1).map(|next| &saves[next]);
        let mut candidates = vec![save.seq];
        // The file had another path at its own save if a directory above it has been moved since.
        if let Some(next) = next
            && save.path != *path
            && !history.index.is_pruned_past(save.seq)?
        {
            candidates.insert(0, Selection::of_save_alone(history, next.seq)?.since());
        }
        // The moment before a save may lie inside it, unless that save took the file away.
        candidates.push(save.seq.previous());
        for seq in candidates {
            let seq = moments.kept_at(seq)?;
            let Some(then) = history.index.entry_at(path, seq)? else { continue };
            if history.alike(Some(&then), now)? && !sqlite_logs::has_newer_wal(history, path, seq)? {
                break;
            }
            if !next.is_some_and(|next| only_makes_room(save, next)) {
                return Ok(Some(seq));
            }
            emptied.get_or_insert(seq);
            break;
        }
    }
    Ok(emptied)
}

/// `command > file` empties the file at once, and may write to it much later.
fn only_makes_room(save: &Save, next: &Save) -> bool {
    let is_rewrite = save.kind == SaveKind::Modify && next.kind == SaveKind::Modify && save.node == next.node;
    is_rewrite && save.size == 0 && next.size > 0
}

/// Fails for a save that Git made in passing. A line of `everfs log` often ends with one, and undoing it does nothing.
pub(crate) fn refuse_save_in_passing(history: &History, seq: Seq) -> Result<()> {
    let Some(save) = history.index.saves_between(seq.previous(), seq)?.pop() else { return Ok(()) };
    if !is_in_passing(history, &save)? && !is_idle_rewrite(history, &save)? {
        return Ok(());
    }
    let cause = format!("save {seq} is only {}, which Git wrote in passing", save.path);
    let mut saves = Vec::new();
    history.log(&RelPath::ROOT, Seq::ZERO, |earlier| {
        let is_near = save.time.saturating_sub(earlier.time) <= LONGEST_GIT_PAUSE;
        if is_near && earlier.seq <= seq && !is_in_passing(history, &earlier)? {
            saves.push(earlier);
        }
        Ok(is_near)
    })?;
    let mut hint = "`everfs undo --from REV --to REV` takes back all that happened between two moments".to_owned();
    if saves.first().is_some_and(|last| is_git(&last.process)) {
        let first = &saves[first_of_git_command(history, &saves)?];
        let from = Selection::of_save_alone(history, first.seq)?.since();
        hint = format!("`everfs undo --from {from} --to {seq}` takes back the last Git command up to there");
    }
    Err(Error::of(ErrorKind::Invalid, cause).hint(hint))
}

/// The moment before the last program that made a difference. `saves` is newest first.
fn of_dir(history: &History, path: &RelPath, mut saves: &[Save], matters: Matters<'_>) -> Result<Option<Seq>> {
    while let Some(last) = saves.first().filter(|last| last.process.name != Process::IMPORT) {
        if is_in_passing(history, last)? {
            saves = &saves[1..];
            continue;
        }
        let first = if is_git(&last.process) { first_of_git_command(history, saves)? } else { first_of_program(saves) };
        let before = Selection::of_save_alone(history, saves[first].seq)?.since();
        if history.index.node_at(path, before)?.is_none() {
            break;
        }
        let moment = Moments::of(history).kept_at(before)?;
        if matters(moment)? {
            return Ok(Some(moment));
        }
        saves = &saves[first + 1..];
    }
    Ok(None)
}

/// Deleting or filling a directory takes many saves, which belong together if one program made them.
fn first_of_program(saves: &[Save]) -> usize {
    let is_by_another = |save: &Save| save.process != saves[0].process || save.process.pid == 0;
    saves.iter().position(is_by_another).unwrap_or(saves.len()).saturating_sub(1)
}

/// A Git command starts others, and hooks, in the middle of its work. Going back only to there would leave it half done.
fn first_of_git_command(history: &History, saves: &[Save]) -> Result<usize> {
    let mut members = vec![&saves[0].process];
    let mut first = 0;
    for (at, save) in saves.iter().enumerate().skip(1) {
        if saves[first].time.saturating_sub(save.time) > LONGEST_GIT_PAUSE {
            break;
        }
        if !members.contains(&&save.process) || is_in_passing(history, save)? {
            continue;
        }
        for between in &saves[first..at] {
            if is_git(&between.process) && !members.contains(&&between.process) {
                members.push(&between.process);
            }
        }
        first = at;
    }
    Ok(first)
}

fn is_git(process: &Process) -> bool {
    process.pid != 0 && (process.name == "git" || process.name.starts_with("git-"))
}

fn is_in_passing(history: &History, save: &Save) -> Result<bool> {
    Ok(is_git(&save.process) && git::outlasts_restores(history, save)?)
}

/// Git replaces its `config` whether or not it changes it.
fn is_idle_rewrite(history: &History, save: &Save) -> Result<bool> {
    if !is_git(&save.process) || save.path.git_dir().is_none() {
        return Ok(false);
    }
    let before = history.index.entry_at(&save.path, Selection::of_save_alone(history, save.seq)?.since())?;
    history.alike(before.as_ref(), history.index.entry_at(&save.path, save.seq)?.as_ref())
}
