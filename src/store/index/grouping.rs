//! Groups opcodes into saves.
//!
//! The kernel does not report `close`, so a save ends at a truncation, a rename, a second write to
//! the start of the file, another process's change, a quiet period, a mark or a sync. One that
//! keeps overwriting what the file holds ends after a while, since each overwrite hides a version.

use super::database::Index;
use super::saves::{NewSave, Save, SaveFlags, SaveKind};
use super::tree::Placement;
use super::versions::NodeVersion;
use crate::Result;
use crate::opcode::{RESERVED, Record, Seq};

/// A temporary file may rest for this many quiet periods before it is renamed over its target.
const TEMPORARY_REST: i64 = 10;
/// After this many quiet periods, an overwrite begins a new save.
const LONGEST_OVERWRITING: i64 = 5;

/// A change to a node that changes none of its names.
#[derive(Clone, Copy)]
pub(super) enum Touch {
    Write { offset: u64, size: u64, overwrites: bool },
    Resize { to: u64, shrinks: bool },
    Metadata,
}

impl Touch {
    fn kind(self) -> SaveKind {
        match self {
            Self::Write { .. } | Self::Resize { .. } => SaveKind::Modify,
            Self::Metadata => SaveKind::Metadata,
        }
    }

    fn written(self) -> u64 {
        match self {
            Self::Write { size, .. } => size,
            Self::Resize { .. } | Self::Metadata => 0,
        }
    }

    fn flags(self) -> SaveFlags {
        match self {
            Self::Write { offset: 0, .. } => SaveFlags::WROTE | SaveFlags::WROTE_START,
            Self::Write { .. } => SaveFlags::WROTE,
            Self::Resize { to: 1.., shrinks: true } => SaveFlags::WROTE | SaveFlags::ENDED,
            Self::Resize { .. } | Self::Metadata => SaveFlags::NONE,
        }
    }

    /// Whether a save with these flags is over before this change.
    fn comes_after(self, flags: SaveFlags) -> bool {
        match self {
            Self::Metadata => false,
            _ if flags.has(SaveFlags::ENDED) => true,
            Self::Write { offset: 0, .. } => flags.has(SaveFlags::WROTE_START),
            Self::Resize { to: 0, .. } => flags.has(SaveFlags::WROTE),
            Self::Write { .. } | Self::Resize { .. } => false,
        }
    }
}

/// What a rename found at its new name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NewName {
    Free,
    Taken,
}

/// Puts the steps of one record into saves.
pub(super) struct Grouper<'a> {
    pub index: &'a Index,
    pub record: &'a Record,
    /// The quiet period, in nanoseconds.
    pub quiet: i64,
    /// The last boundary.
    pub boundary: Seq,
    /// The seq of the last mark.
    pub marked: Seq,
}

/// A save that has written nothing, and to which no write will be added.
fn ended<'a>(kind: SaveKind, at: Placement<'a>, entry: &'a NodeVersion) -> NewSave<'a> {
    NewSave { kind, at, from: None, entry, written: 0, flags: SaveFlags::ENDED }
}

impl Grouper<'_> {
    pub(super) fn created(&self, at: Placement<'_>, entry: &NodeVersion, written: u64) -> Result<()> {
        // An editor that moves the file aside and writes a new one has modified it.
        let moved_aside = !entry.is_dir()
            && self.record.process.pid != 0
            && self.index.was_moved_aside(at, self.record, self.began() - self.quiet)?;
        let kind = if moved_aside { SaveKind::Modify } else { SaveKind::Create };
        let flags = if written > 0 { SaveFlags::WROTE | SaveFlags::WROTE_START } else { SaveFlags::NONE };
        self.add(&NewSave { kind, at, from: None, entry, written, flags })
    }

    pub(super) fn linked(&self, at: Placement<'_>, entry: &NodeVersion) -> Result<()> {
        self.add(&ended(SaveKind::Link, at, entry))
    }

    pub(super) fn deleted(&self, at: Placement<'_>, entry: &NodeVersion) -> Result<()> {
        self.add(&ended(SaveKind::Delete, at, entry))
    }

    /// One save stands for all those that were thinned out.
    pub(super) fn thinned(&self, at: Placement<'_>, entry: &NodeVersion) -> Result<()> {
        let new = NewSave { flags: SaveFlags::ENDED | SaveFlags::THINNED, ..ended(SaveKind::Modify, at, entry) };
        match self.index.last_save_of(entry.node)? {
            Some(created) if created.seq == self.record.seq => {
                self.index.extend_save(created.id, &NewSave { kind: created.kind, ..new }, self.record)
            }
            _ => self.add(&new),
        }
    }

    pub(super) fn resumed(&self, at: Placement<'_>, entry: &NodeVersion, written: u64) -> Result<()> {
        self.add(&NewSave { written, ..ended(SaveKind::Modify, at, entry) })
    }

    pub(super) fn renamed(
        &self,
        from: Placement<'_>,
        to: Placement<'_>,
        entry: &NodeVersion,
        new_name: NewName,
    ) -> Result<()> {
        match self.index.last_two_saves_of(entry.node)?.as_slice() {
            // The second half of an exchange.
            [parked, ..] if from.path.as_bytes() == RESERVED => {
                self.index.delete_save(parked.id)?;
                let from = parked.from.as_ref().map(|from| Placement { parent: from.parent, path: &from.path });
                self.add(&NewSave { from, ..ended(SaveKind::Rename, to, entry) })
            }
            // An editor that writes a new file and moves it over the old one has modified that.
            [only] if new_name == NewName::Taken && !entry.is_dir() && self.is_temporary(only) => {
                self.index.delete_save(only.id)?;
                let flags = if only.is_thinned() { SaveFlags::ENDED | SaveFlags::THINNED } else { SaveFlags::ENDED };
                self.add(&NewSave { written: only.written, flags, ..ended(SaveKind::Modify, to, entry) })
            }
            _ => self.add(&NewSave { from: Some(from), ..ended(SaveKind::Rename, to, entry) }),
        }
    }

    fn is_temporary(&self, only: &Save) -> bool {
        let recent = self.record.time.saturating_sub(only.time) <= self.quiet.saturating_mul(TEMPORARY_REST);
        // A run keeps its save, whoever moves the file afterwards.
        let is_same_run = only.process.run == self.record.process.run;
        recent && is_same_run && only.process.pid != 0 && only.seq > self.marked
    }

    pub(super) fn touched(&self, at: Placement<'_>, entry: &NodeVersion, touch: Touch) -> Result<()> {
        let new = NewSave { kind: touch.kind(), at, from: None, entry, written: touch.written(), flags: touch.flags() };
        let last = self.index.last_save_of(entry.node)?;
        let Some(open) = last.filter(|last| self.continues(last, at, touch)) else {
            return self.add(&new);
        };
        if matches!(touch, Touch::Write { overwrites: true, .. }) && self.has_lasted(&open)? {
            return self.add(&new);
        }
        let joined = NewSave {
            kind: if open.kind == SaveKind::Metadata { new.kind } else { open.kind },
            written: open.written.saturating_add(new.written),
            flags: open.flags | new.flags,
            ..new
        };
        self.index.extend_save(open.id, &joined, self.record)
    }

    /// Whether `touch` belongs to `last`, the node's latest save.
    fn continues(&self, last: &Save, at: Placement<'_>, touch: Touch) -> bool {
        let process = &self.record.process;
        let is_open = last.seq > self.boundary && self.began().saturating_sub(last.time) <= self.quiet;
        if !is_open || last.path != *at.path || last.process.run != process.run || touch.comes_after(last.flags) {
            return false;
        }
        let same_process = last.process.pid == process.pid && (process.pid != 0 || last.process.name == process.name);
        if matches!(touch, Touch::Metadata) {
            return same_process && !matches!(last.kind, SaveKind::Rename | SaveKind::Link | SaveKind::Delete);
        }
        // A shell creates or truncates the file, and then the command writes it.
        let handed_on = last.flags == SaveFlags::NONE
            && last.kind != SaveKind::Metadata
            && last.process.pid != 0
            && process.pid != 0;
        same_process || handed_on
    }

    /// Whether `open` began so long ago that it is time for another save.
    fn has_lasted(&self, open: &Save) -> Result<bool> {
        // Looking up its beginning once in each quiet period keeps this cheap for a database.
        if self.record.time.checked_div(self.quiet) == open.time.checked_div(self.quiet) {
            return Ok(false);
        }
        let earlier = self.index.previous_save(open)?.map_or(Seq::ZERO, |previous| previous.seq);
        let Some(first) = self.index.first_op_on(open.node, earlier)? else { return Ok(false) };
        let began = self.index.last_op_up_to(first)?.map_or(open.time, |op| op.time);
        Ok(self.record.time.saturating_sub(began) >= self.quiet.saturating_mul(LONGEST_OVERWRITING))
    }

    /// When the first of the opcodes that were merged into the record was made.
    fn began(&self) -> i64 {
        self.record.time.saturating_sub(self.record.span)
    }

    fn add(&self, save: &NewSave<'_>) -> Result<()> {
        // The root gets its mode and owner at the first mount, which nobody would call a change.
        if save.at.path.is_root() && self.record.process.pid == 0 {
            return Ok(());
        }
        self.index.add_save(save, self.record)
    }
}
