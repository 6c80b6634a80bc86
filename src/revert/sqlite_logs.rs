//! Where the transactions of an SQLite database begin and end, as told by its `-journal` and `-wal`.
//!
//! A save of a database ends with its last write, but the transaction only when SQLite clears the log just after.
//! A journal that came back from between the two would make SQLite roll back what was committed.

use std::collections::BTreeSet;

use crate::Result;
use crate::history::{History, Tree};
use crate::opcode::{Process, RelPath, Seq};
use crate::shell::Kind;
use crate::store::index::{NodeVersion, Save, SaveKind};

const WAL: &[u8] = b"-wal";
const LOGS: [&[u8]; 2] = [b"-journal", WAL];
const MAGIC: &[u8] = b"SQLite format 3\0";

pub(super) fn is_database(history: &History, version: Option<&NodeVersion>) -> Result<bool> {
    // The smallest page has 512 bytes, so most files need not be read.
    let Some(version) = version.filter(|version| version.state.kind == Kind::File && version.state.size % 512 == 0)
    else {
        return Ok(false);
    };
    Ok(history.version(version)?.read(0, MAGIC.len())? == MAGIC)
}

fn log_of(database: &RelPath, suffix: &[u8]) -> RelPath {
    database.parent().join(&[database.name(), suffix].concat())
}

fn database_of(log: &RelPath) -> Option<RelPath> {
    let stem = LOGS.iter().find_map(|suffix| log.name().strip_suffix(*suffix))?;
    (!stem.is_empty()).then(|| log.parent().join(stem))
}

/// The log at `seq`, unless it is cleared: deleted, emptied, or with its header zeroed.
fn live_log(history: &History, log: &RelPath, seq: Seq) -> Result<Option<NodeVersion>> {
    let Some(version) = history.index.entry_at(log, seq)? else { return Ok(None) };
    if version.state.kind != Kind::File || version.state.size == 0 {
        return Ok(None);
    }
    let is_live = history.is_thinned(&version)? || history.version(&version)?.read(0, 1)? != [0];
    Ok(is_live.then_some(version))
}

fn author(history: &History, seq: Seq) -> Result<Option<Process>> {
    let Some(op) = history.last_op(seq)? else { return Ok(None) };
    Ok(Some(history.record(op.pos)?.process).filter(|process| process.pid != 0))
}

/// The last steps of a transaction.
struct Commit {
    /// The last write to the database.
    written: Seq,
    /// The opcode that cleared the log.
    cleared: Seq,
}

/// The transaction that, at `seq`, had only `log` left to clear.
fn pending_commit(history: &History, log: &RelPath, seq: Seq) -> Result<Option<Commit>> {
    let Some(path) = database_of(log) else { return Ok(None) };
    let Some(database) = history.index.entry_at(&path, seq)? else { return Ok(None) };
    let Some(live) = live_log(history, log, seq)? else { return Ok(None) };
    let Some(&cleared) = history.index.ops_on(live.node, seq, history.seq)?.last() else { return Ok(None) };
    let written = database.state.content_seq;
    let is_last_write =
        written > live.state.content_seq && history.index.ops_on(database.node, seq, cleared)?.is_empty();
    if !is_last_write || history.is_thinned(&database)? || !is_database(history, Some(&database))? {
        return Ok(None);
    }
    // A log that another program deleted, as after a crash, was still needed.
    let writer = author(history, written)?;
    let is_by_writer = writer.is_some() && writer == author(history, cleared)?;
    Ok((is_by_writer && live_log(history, log, cleared)?.is_none()).then_some(Commit { written, cleared }))
}

/// Clears the logs in `tree`, which is from `seq`, whose transactions had nothing else left to do.
pub(super) fn finish_commits(history: &History, tree: &mut Tree, seq: Seq) -> Result<()> {
    let logs: Vec<RelPath> = tree.keys().filter(|path| database_of(path).is_some()).cloned().collect();
    for log in logs {
        let Some(commit) = pending_commit(history, &log, seq)? else { continue };
        match history.index.entry_at(&log, commit.cleared)? {
            Some(cleared) => tree.insert(log, cleared),
            None => tree.remove(&log),
        };
    }
    Ok(())
}

/// Whether `path` is a database with transactions since `seq` that are only in its `-wal`.
pub(super) fn has_newer_wal(history: &History, path: &RelPath, seq: Seq) -> Result<bool> {
    let wal = log_of(path, WAL);
    let Some(now) = live_log(history, &wal, history.seq)? else { return Ok(false) };
    let is_newer = now.state.content_seq > seq && !history.alike(live_log(history, &wal, seq)?.as_ref(), Some(&now))?;
    Ok(is_newer && is_database(history, history.index.entry_at(path, history.seq)?.as_ref())?)
}

/// What the transactions in a save of a database did to its logs. The save has no opcode up to `after`.
pub(super) fn ops_with_save(history: &History, save: &Save, after: Seq) -> Result<BTreeSet<Seq>> {
    let mut ops = BTreeSet::new();
    let version = history.index.entry(save.node, save.seq)?;
    let is_write = matches!(save.kind, SaveKind::Create | SaveKind::Modify);
    if !is_write || history.is_thinned(&version)? || !is_database(history, Some(&version))? {
        return Ok(ops);
    }
    let earlier = history.index.save_before(save.node, save.seq)?.unwrap_or(after);
    for suffix in LOGS {
        let log = log_of(&save.path, suffix);
        let start = pending_commit(history, &log, earlier)?.map_or(earlier, |commit| commit.cleared);
        let end = pending_commit(history, &log, save.seq)?.map_or(save.seq, |commit| commit.cleared);
        let mut nodes = BTreeSet::new();
        history.log(&log, start, |save| {
            nodes.insert(save.node);
            Ok(true)
        })?;
        for node in nodes {
            ops.extend(history.index.ops_on(node, start, end)?);
        }
    }
    Ok(ops)
}

/// At both ends of a stretch, selects the clearing of a log only together with the write before it.
pub(super) fn keep_commits_whole(history: &History, ops: &mut BTreeSet<Seq>, after: Seq, up_to: Seq) -> Result<()> {
    let saves = history.index.saves_between(after, up_to)?;
    let logs: BTreeSet<&RelPath> =
        saves.iter().map(|save| &save.path).filter(|path| database_of(path).is_some()).collect();
    for log in logs {
        for end in [after, up_to] {
            let Some(commit) = pending_commit(history, log, end)? else { continue };
            if ops.contains(&commit.written) {
                ops.insert(commit.cleared);
            } else if !log.name().ends_with(WAL) {
                // A `-wal` that comes back only repeats what the database has.
                ops.remove(&commit.cleared);
            }
        }
    }
    Ok(())
}
