//! Groups opcodes into saves: what a person calls one version of a file.
//!
//! The kernel does not report `close`, so a save ends at a truncation, a rename, a second write to
//! the start of the file, another process's change, a quiet period, a mark or a sync.

use rusqlite::Row;

use super::tree::NodeVersion;
use super::{HistoryNode, Index, int, number};
use crate::Result;
use crate::opcode::{Process, RESERVED, Record, RelPath, Seq};

/// A temporary file may rest for this many quiet periods before it is renamed over its target.
const TEMPORARY_REST: i64 = 10;

const WROTE: u8 = 1;
const WROTE_START: u8 = 2;
const ENDED: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SaveKind {
    Create,
    Modify,
    Delete,
    Rename,
    Link,
    Metadata,
}

impl SaveKind {
    pub fn name(self) -> &'static str {
        ["create", "modify", "delete", "rename", "link", "metadata"][self as usize]
    }

    fn from_number(number: u8) -> Self {
        [Self::Create, Self::Modify, Self::Delete, Self::Rename, Self::Link]
            .get(usize::from(number))
            .copied()
            .unwrap_or(Self::Metadata)
    }
}

#[derive(Clone, Debug)]
pub struct Save {
    pub id: u64,
    pub seq: Seq,
    pub time: i64,
    pub kind: SaveKind,
    pub node: HistoryNode,
    pub is_dir: bool,
    /// The directory's node.
    pub parent: HistoryNode,
    /// As it was then.
    pub path: RelPath,
    /// The directory and path that a rename moved from.
    pub from: Option<(HistoryNode, RelPath)>,
    pub process: Process,
    /// Of the file afterwards.
    pub size: u64,
    written: u64,
    flags: u8,
}

const SAVE_COLUMNS: &str =
    "id, seq, time, kind, node, is_dir, parent, path, old_parent, old_path, pid, process, run, size, written, flags";

impl Save {
    /// Where a rename moved from.
    pub fn old_path(&self) -> Option<&RelPath> {
        self.from.as_ref().map(|(_, path)| path)
    }

    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let path = |column| row.get::<_, Option<Vec<u8>>>(column).map(|bytes| bytes.and_then(RelPath::new));
        Ok(Self {
            id: number(row, 0)?,
            seq: row.get(1)?,
            time: row.get(2)?,
            kind: SaveKind::from_number(row.get(3)?),
            node: row.get(4)?,
            is_dir: row.get(5)?,
            parent: row.get(6)?,
            path: path(7)?.unwrap_or_default(),
            from: row.get::<_, Option<HistoryNode>>(8)?.zip(path(9)?),
            process: Process { pid: row.get(10)?, name: row.get(11)?, run: row.get(12)? },
            size: number(row, 13)?,
            written: number(row, 14)?,
            flags: row.get(15)?,
        })
    }
}

impl Index {
    /// The saves that satisfy an SQL condition.
    pub fn saves(&self, condition: &str, params: impl rusqlite::Params) -> Result<Vec<Save>> {
        self.all(&format!("SELECT {SAVE_COLUMNS} FROM saves WHERE {condition}"), params, Save::from_row)
    }
}

pub struct Place<'a> {
    pub parent: HistoryNode,
    pub path: &'a RelPath,
}

#[derive(Clone, Copy)]
pub enum Touch {
    Write { offset: u64, size: u64 },
    Resize { to: u64, shrinks: bool },
    Metadata,
}

pub struct Saves<'a> {
    pub index: &'a Index,
    pub record: &'a Record,
    pub quiet: i64,
    pub boundary: Seq,
    pub marked: Seq,
}

impl Saves<'_> {
    pub fn created(&self, place: &Place<'_>, entry: &NodeVersion, size: u64) -> Result<()> {
        // An editor that moves the file aside and writes a new one has modified it.
        let sql = "SELECT 1 FROM links JOIN saves USING (node) WHERE links.parent = ?1 AND links.name = ?2
                   AND born = (SELECT max(born) FROM links WHERE parent = ?1 AND name = ?2 AND born < ?3)
                   AND seq = died AND kind = ?4 AND pid = ?5 AND time > ?6";
        let (name, record) = (place.path.name(), self.record);
        let params =
            (place.parent, name, record.seq, SaveKind::Rename as u8, record.process.pid, self.began() - self.quiet);
        let moved_aside =
            !entry.is_dir() && record.process.pid != 0 && self.index.one(sql, params, |_| Ok(()))?.is_some();
        let kind = if moved_aside { SaveKind::Modify } else { SaveKind::Create };
        self.insert(kind, place, None, entry, size, if size > 0 { WROTE | WROTE_START } else { 0 })
    }

    pub fn linked(&self, place: &Place<'_>, entry: &NodeVersion) -> Result<()> {
        self.insert(SaveKind::Link, place, None, entry, 0, ENDED)
    }

    pub fn deleted(&self, place: &Place<'_>, entry: &NodeVersion) -> Result<()> {
        self.insert(SaveKind::Delete, place, None, entry, 0, ENDED)
    }

    pub fn renamed(&self, from: &Place<'_>, to: &Place<'_>, entry: &NodeVersion, replaced: bool) -> Result<()> {
        let last = self.index.saves("node = ? ORDER BY id DESC LIMIT 2", [entry.node])?;
        match last.as_slice() {
            // The second half of an exchange.
            [parked, ..] if from.path.as_bytes() == RESERVED => {
                self.index.run("DELETE FROM saves WHERE id = ?", [int(parked.id)])?;
                let from = parked.from.as_ref().map(|(parent, path)| Place { parent: *parent, path });
                self.insert(SaveKind::Rename, to, from.as_ref(), entry, 0, ENDED)
            }
            [temporary] if replaced && !entry.is_dir() && self.is_temporary(temporary) => {
                self.index.run("DELETE FROM saves WHERE id = ?", [int(temporary.id)])?;
                self.insert(SaveKind::Modify, to, None, entry, temporary.written, ENDED)
            }
            _ => self.insert(SaveKind::Rename, to, Some(from), entry, 0, ENDED),
        }
    }

    fn is_temporary(&self, only: &Save) -> bool {
        let recent = self.record.time.saturating_sub(only.time) <= self.quiet.saturating_mul(TEMPORARY_REST);
        recent && only.process.pid != 0 && only.seq > self.marked
    }

    pub fn touched(&self, place: &Place<'_>, entry: &NodeVersion, touch: Touch) -> Result<()> {
        let (kind, written, flags) = match touch {
            Touch::Write { offset, size } => {
                (SaveKind::Modify, size, if offset == 0 { WROTE | WROTE_START } else { WROTE })
            }
            Touch::Resize { to: 1.., shrinks: true } => (SaveKind::Modify, 0, WROTE | ENDED),
            Touch::Resize { .. } => (SaveKind::Modify, 0, 0),
            Touch::Metadata => (SaveKind::Metadata, 0, 0),
        };
        let last = self.index.saves("node = ? ORDER BY id DESC LIMIT 1", [entry.node])?.pop();
        let Some(open) = last.filter(|last| self.continues(last, place, touch)) else {
            return self.insert(kind, place, None, entry, written, flags);
        };
        let kind = if open.kind == SaveKind::Metadata { kind } else { open.kind };
        let (record, process) = (self.record, &self.record.process);
        let sql = "UPDATE saves SET seq = ?, time = ?, kind = ?, pid = ?, process = ?, size = ?, written = ?, flags = ? WHERE id = ?";
        let (size, written) = (int(entry.state.size), int(open.written.saturating_add(written)));
        let row = (
            record.seq,
            record.time,
            kind as u8,
            process.pid,
            &process.name,
            size,
            written,
            open.flags | flags,
            int(open.id),
        );
        self.index.run(sql, row)
    }

    fn continues(&self, last: &Save, place: &Place<'_>, touch: Touch) -> bool {
        let process = &self.record.process;
        let open = last.seq > self.boundary
            && self.began().saturating_sub(last.time) <= self.quiet
            && last.path == *place.path;
        let own = last.process.pid == process.pid && (process.pid != 0 || last.process.name == process.name);
        // A shell creates or truncates the file, and then the command writes it.
        let handed_on = last.flags == 0 && last.kind != SaveKind::Metadata && last.process.pid != 0 && process.pid != 0;
        open && last.process.run == process.run
            && match touch {
                Touch::Metadata => own && !matches!(last.kind, SaveKind::Rename | SaveKind::Link | SaveKind::Delete),
                _ if last.flags & ENDED != 0 => false,
                Touch::Write { offset: 0, .. } if last.flags & WROTE_START != 0 => false,
                Touch::Resize { to: 0, .. } if last.flags & WROTE != 0 => false,
                _ => own || handed_on,
            }
    }

    fn began(&self) -> i64 {
        self.record.time.saturating_sub(self.record.span)
    }

    fn insert(
        &self,
        kind: SaveKind,
        place: &Place<'_>,
        from: Option<&Place<'_>>,
        entry: &NodeVersion,
        written: u64,
        flags: u8,
    ) -> Result<()> {
        let (record, process) = (self.record, &self.record.process);
        // The root gets its mode and owner at the first mount, which nobody would call a change.
        if place.path.is_root() && process.pid == 0 {
            return Ok(());
        }
        let row = rusqlite::params![
            record.seq,
            record.time,
            kind as u8,
            entry.node,
            entry.is_dir(),
            place.parent,
            place.path.name(),
            place.path.as_bytes(),
            from.map(|from| from.parent),
            from.map(|from| from.path.as_bytes()),
            process.pid,
            process.name,
            process.run,
            int(entry.state.size),
            int(written),
            flags,
        ];
        self.index.run("INSERT INTO saves VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row).map(drop)
    }
}
