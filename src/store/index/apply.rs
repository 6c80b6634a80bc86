//! What each record does to the index.

use super::saves::{Place, Saves, Touch};
use super::tree::{ALIVE, NodeState, NodeVersion, ROOT};
use super::{HistoryNode, Index, Progress, int};
use crate::opcode::{Content, Event, Operation, Record, RelPath, Seq};
use crate::shell::Kind;
use crate::store::extents::{Extent, ExtentEdit, Extents, Source};
use crate::store::frames::Pos;
use crate::time::Time;
use crate::{Error, Result};

/// The fewest edits that are stacked before a file's extents are stored whole again.
const MIN_EDITS: u64 = 32;

pub fn record(index: &Index, progress: &mut Progress, quiet: i64, pos: Pos, record: &Record) -> Result<()> {
    let (seq, time, run) = (record.seq, record.time, record.process.run);
    (progress.seq, progress.time) = (record.seq, time);
    match &record.event {
        Event::Op(op) => {
            index.run(
                "INSERT OR IGNORE INTO ops VALUES (?, ?, ?, ?, ?)",
                (seq, time, run, pos.segment, int(pos.offset)),
            )?;
            let saves = Saves { index, record, quiet, boundary: progress.boundary, marked: progress.marked };
            let mut applier = Applier { index, nodes: &mut progress.nodes, record, pos, saves };
            op.steps().iter().try_for_each(|step| applier.step(step))?;
        }
        Event::Seen(path) => {
            if let Some(NodeVersion { node, state }) = index.entry_at(path, record.seq)? {
                index.put_state(node, &NodeState { stamp: record.stamp, ..state }, None)?;
            }
        }
        Event::Mark(name) => {
            progress.marked = record.seq;
            index.run("REPLACE INTO marks VALUES (?, ?, ?)", (name, seq, time))?;
        }
        Event::Unmark(name) => index.run("DELETE FROM marks WHERE name = ?", [name])?,
        Event::RunStart { run: id, command } => {
            index.run(
                "REPLACE INTO runs VALUES (?, ?, ?, ?, ?, NULL)",
                (id, run, seq, time, serde_json::to_string(command)?),
            )?;
        }
        Event::RunEnd { run, status } => {
            index.run("UPDATE runs SET status = ? WHERE run = ?", (status, run))?;
        }
        Event::Flushed => progress.flushed = record.seq,
        Event::Pruned { after } => index.run("REPLACE INTO pruned VALUES (?, ?)", (seq, after))?,
        Event::Boundary | Event::Erased => {}
    }
    if matches!(record.event, Event::Boundary | Event::Mark(_) | Event::Flushed | Event::Pruned { .. }) {
        progress.boundary = record.seq;
        progress.began.get_or_insert(time);
        index.run("REPLACE INTO boundaries VALUES (?)", [seq])?;
    }
    Ok(())
}

struct Applier<'a> {
    index: &'a Index,
    nodes: &'a mut HistoryNode,
    record: &'a Record,
    pos: Pos,
    saves: Saves<'a>,
}

impl Applier<'_> {
    fn step(&mut self, op: &Operation) -> Result<()> {
        let (seq, place) = (self.record.seq, self.place(op.path())?);
        match op {
            Operation::FileCreate { mode, content, .. } => {
                let mut entry = self.create(&place, Kind::File, *mode)?;
                let edit = self.write(&mut entry, 0, content)?;
                self.store(&mut entry, Some(edit))?;
                self.saves.created(&place, &entry, content.size())
            }
            Operation::DirCreate { mode, .. } => {
                let mut entry = self.create(&place, Kind::Dir, *mode)?;
                self.store(&mut entry, None)?;
                self.saves.created(&place, &entry, 0)
            }
            Operation::SymlinkCreate { target, .. } => {
                let mut entry = self.create(&place, Kind::Symlink, 0o777)?;
                (entry.state.size, entry.state.target) = (target.len() as u64, target.clone());
                self.store(&mut entry, None)?;
                self.saves.created(&place, &entry, 0)
            }
            Operation::HardLinkCreate { existing_path, .. } => {
                let mut entry = self.existing(&self.place(existing_path)?)?;
                if entry.is_dir() {
                    return Err(self.misfit(existing_path));
                }
                self.link(&place, entry.node)?;
                self.store(&mut entry, None)?;
                self.saves.linked(&place, &entry)
            }
            Operation::FileDelete { .. } | Operation::SymlinkDelete { .. } | Operation::DirDelete { .. } => {
                let entry = self.existing(&place)?;
                self.unlink(&place)?;
                self.saves.deleted(&place, &entry)
            }
            Operation::FileRename { old_path, new_path } | Operation::DirRename { old_path, new_path } => {
                if new_path.starts_with(old_path) {
                    return Err(self.misfit(old_path));
                }
                let from = self.place(old_path)?;
                let mut entry = self.existing(&from)?;
                self.unlink(&from)?;
                let replaced = self.link(&place, entry.node)?;
                if self.record.stamp.is_some() {
                    self.store(&mut entry, None)?;
                }
                self.saves.renamed(&from, &place, &entry, replaced)
            }
            Operation::Batch(_) => Err(self.misfit(op.path())),
            _ => {
                let mut entry = self.existing(&place)?;
                let (edit, touch) = self.change(&mut entry, op)?;
                if edit.is_some() {
                    entry.state.content_seq = seq;
                }
                self.store(&mut entry, edit)?;
                self.saves.touched(&place, &entry, touch)
            }
        }
    }

    /// Applies an operation that changes a node and no name.
    fn change(&self, entry: &mut NodeVersion, op: &Operation) -> Result<(Option<ExtentEdit>, Touch)> {
        let state = &mut entry.state;
        match op {
            Operation::FileWrite { offset, data, .. } => {
                let touch = Touch::Write { offset: *offset, size: data.size() };
                return Ok((Some(self.write(entry, *offset, data)?), touch));
            }
            Operation::FileTruncate { new_size, .. } => {
                let touch = Touch::Resize { to: *new_size, shrinks: *new_size <= state.size };
                state.size = *new_size;
                return Ok((
                    Some(self.stack(entry, ExtentEdit::Clear { start: *new_size, end: u64::MAX }, *new_size == 0)?),
                    touch,
                ));
            }
            Operation::FileZero { offset, length, .. } => {
                let edit = ExtentEdit::Clear { start: *offset, end: offset.saturating_add(*length) };
                return Ok((Some(self.stack(entry, edit, false)?), Touch::Write { offset: *offset, size: 0 }));
            }
            Operation::SetPermissions { mode, .. } => state.mode = *mode,
            Operation::SetTimestamps { atime, mtime, .. } => {
                (state.atime, state.mtime) = (atime.or(state.atime), mtime.unwrap_or(state.mtime))
            }
            Operation::SetOwnership { uid, gid, .. } => {
                (state.uid, state.gid) = (uid.unwrap_or(state.uid), gid.unwrap_or(state.gid))
            }
            Operation::SetXattr { name, value, .. } => drop(state.xattrs.insert(name.clone(), value.clone())),
            Operation::RemoveXattr { name, .. } => drop(state.xattrs.remove(name)),
            _ => return Err(self.misfit(op.path())),
        }
        Ok((None, Touch::Metadata))
    }

    fn write(&self, entry: &mut NodeVersion, offset: u64, content: &Content) -> Result<ExtentEdit> {
        let source = match content {
            Content::Inline(_) => Source::Record(self.pos),
            Content::Blob { hash, .. } => Source::Blob(*hash),
            Content::Staged { .. } => return Err(Error::damaged(format!("opcode {} has no content", self.record.seq))),
        };
        let was_empty = entry.state.size == 0;
        entry.state.size = entry.state.size.max(offset.saturating_add(content.size()));
        self.stack(
            entry,
            ExtentEdit::Put { offset, extent: Extent { source, skip: 0, length: content.size() } },
            was_empty,
        )
    }

    /// Returns the edit to store. Now and then that is the whole result, so that reading a version
    /// never takes many more edits than it has extents.
    fn stack(&self, entry: &mut NodeVersion, edit: ExtentEdit, from_nothing: bool) -> Result<ExtentEdit> {
        // A seq has one row for each node, so a second edit has to take in the first.
        if !from_nothing && entry.state.edits_left > 0 && entry.state.content_seq != self.record.seq {
            entry.state.edits_left -= 1;
            return Ok(edit);
        }
        let mut extents = if from_nothing { Extents::default() } else { self.index.extents(entry)? };
        extents.apply(edit);
        (entry.state.base, entry.state.edits_left) = (self.record.seq, MIN_EDITS.max(extents.count() as u64));
        Ok(ExtentEdit::All(extents))
    }

    fn store(&self, entry: &mut NodeVersion, edit: Option<ExtentEdit>) -> Result<()> {
        let state = &mut entry.state;
        (state.seq, state.stamp) = (self.record.seq, self.record.stamp);
        if let Some(stamp) = self.record.stamp {
            (state.uid, state.gid, state.mtime) = (stamp.uid, stamp.gid, stamp.mtime);
        }
        self.index.put_state(entry.node, state, edit.as_ref())
    }

    fn misfit(&self, path: &RelPath) -> Error {
        Error::damaged(format!("opcode {} does not fit the history of {path}", self.record.seq))
    }

    fn place<'p>(&self, path: &'p RelPath) -> Result<Place<'p>> {
        let parent = self.index.node_at(&path.parent(), self.record.seq)?.ok_or_else(|| self.misfit(path))?;
        Ok(Place { parent, path })
    }

    fn existing(&self, place: &Place<'_>) -> Result<NodeVersion> {
        let node = if place.path.is_root() {
            Some(ROOT)
        } else {
            self.index.child(place.parent, place.path.name(), self.record.seq)?
        };
        self.index.entry(node.ok_or_else(|| self.misfit(place.path))?, self.record.seq)
    }

    fn create(&mut self, place: &Place<'_>, kind: Kind, mode: u32) -> Result<NodeVersion> {
        self.nodes.0 += 1;
        self.link(place, *self.nodes)?;
        let state =
            NodeState { mtime: Time::from_nanos(self.record.time), ..NodeState::new(kind, mode, self.record.seq) };
        Ok(NodeVersion { node: *self.nodes, state })
    }

    /// Returns whether it replaced something.
    fn link(&self, place: &Place<'_>, node: HistoryNode) -> Result<bool> {
        let replaced = self.unlink(place)?;
        let row = (place.parent, place.path.name(), self.record.seq, ALIVE, node);
        self.index.run("INSERT INTO links VALUES (?, ?, ?, ?, ?)", row)?;
        Ok(replaced)
    }

    fn unlink(&self, place: &Place<'_>) -> Result<bool> {
        let (parent, name, seq) = (place.parent, place.path.name(), self.record.seq);
        let sql = "SELECT born, died FROM links WHERE parent = ? AND name = ? ORDER BY born DESC LIMIT 1";
        let last = self.index.one(sql, (parent, name), |row| Ok((row.get::<_, Seq>(0)?, row.get::<_, Seq>(1)?)))?;
        let Some((born, _)) = last.filter(|&(_, died)| died == ALIVE) else { return Ok(false) };
        match born == seq {
            true => {
                self.index.run("DELETE FROM links WHERE parent = ? AND name = ? AND born = ?", (parent, name, born))?
            }
            false => self.index.run(
                "UPDATE links SET died = ? WHERE parent = ? AND name = ? AND born = ?",
                (seq, parent, name, born),
            )?,
        };
        Ok(true)
    }
}
