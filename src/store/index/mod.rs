//! The index: the tree at every seq, in SQLite. It is derived, so any doubt is met by a rebuild.

mod apply;
mod ids;
mod saves;
mod tree;

use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Params, Row};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use ids::{HistoryNode, int};
pub use saves::{Save, SaveKind};
pub use tree::{Link, NodeState, NodeVersion, ROOT};

use super::frames::{Next, Pos, Scan};
use super::{Head, Store, decode_record, packs};
use crate::disk::Disk;
use crate::opcode::{Hash, Seq};
use crate::{Error, Result};

/// An index of another version is rebuilt.
const VERSION: u32 = 1;
const PATIENCE: Duration = Duration::from_secs(30);
const SCHEMA: &str = include_str!("schema.sql");
pub const FILE: &str = "index.sqlite";

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let errno = match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => rustix::io::Errno::NOSPC,
            Some(ErrorCode::SystemIoFailure | ErrorCode::CannotOpen | ErrorCode::DatabaseBusy) => rustix::io::Errno::IO,
            _ => return Self::damaged(format!("the index cannot be read ({error})")),
        };
        Self { errno: Some(errno.raw_os_error()), ..Self::new(format!("the index cannot be used ({error})")) }
    }
}

/// How far the index has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    version: u32,
    pub generation: u64,
    pub journal: Pos,
    packs: Pos,
    pub seq: Seq,
    /// Of the last record.
    pub time: i64,
    /// When the first import was complete.
    pub began: Option<i64>,
    nodes: HistoryNode,
    /// Saves up to this seq have been ended by a mark or a sync.
    pub boundary: Seq,
    /// The seq of the last mark.
    marked: Seq,
    /// Files last changed up to this seq are known to have reached the disk.
    pub flushed: Seq,
}

pub struct Index {
    db: Connection,
    disk: Disk,
}

/// Rows carry a checksum, which SQLite's pages do not.
fn seal(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = postcard::to_stdvec(value)?;
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    Ok(bytes)
}

fn unseal<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let intact = bytes.split_last_chunk().filter(|(body, checksum)| crc32fast::hash(body).to_le_bytes() == **checksum);
    intact
        .and_then(|(body, _)| postcard::from_bytes(body).ok())
        .ok_or_else(|| Error::damaged("a row of the index fails its checksum"))
}

pub fn number(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    row.get::<_, i64>(column).map(|number| number as u64)
}

pub fn position(row: &Row<'_>, column: usize) -> rusqlite::Result<Pos> {
    Ok(Pos { segment: row.get(column)?, offset: number(row, column + 1)? })
}

impl Index {
    fn connect(disk: &Disk, path: &Path, flags: OpenFlags) -> Result<Self> {
        let db = Connection::open_with_flags(
            path,
            flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )?;
        db.busy_timeout(PATIENCE)?;
        // Otherwise a statement is parsed anew whenever some kinds of parameter change.
        db.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        db.set_prepared_statement_cache_capacity(64);
        db.execute_batch("PRAGMA synchronous = NORMAL; PRAGMA cache_size = -8000; PRAGMA journal_size_limit = 65536; PRAGMA wal_autocheckpoint = 64; PRAGMA temp_store = MEMORY")?;
        Ok(Self { db, disk: disk.clone() })
    }

    /// For reading, from any process.
    pub fn open(path: &Path) -> Result<Self> {
        let index = Self::connect(&Disk::real(), path, OpenFlags::empty())?;
        // A reader may outlive a rebuild, and must not then tidy up the new index's files.
        index.db.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        Ok(index)
    }

    /// A new, empty index at `path`.
    pub fn create(disk: &Disk, path: &Path, generation: u64) -> Result<Self> {
        disk.before_change()?;
        let index = Self::connect(disk, path, OpenFlags::SQLITE_OPEN_CREATE)?;
        index.db.execute_batch(&format!("PRAGMA journal_mode = WAL; BEGIN; {SCHEMA}"))?;
        index.put_root()?;
        index.commit(&Progress { version: VERSION, generation, nodes: ROOT, ..Progress::default() })?;
        Ok(index)
    }

    pub fn remove(store: &Store) -> Result<()> {
        ["", "-wal", "-shm"].iter().try_for_each(|suffix| store.disk.remove(&store.dir.join(format!("{FILE}{suffix}"))))
    }

    fn path(store: &Store) -> PathBuf {
        store.dir.join(FILE)
    }

    /// The store's index, brought up to `head`.
    pub(super) fn open_current(store: &Store, head: &Head) -> Result<Self> {
        if Self::path(store).exists() {
            let reused = Self::connect(&store.disk, &Self::path(store), OpenFlags::empty()).and_then(|index| {
                let at = index.progress()?;
                let usable = at.version == VERSION
                    && at.generation == head.generation
                    && at.journal <= head.journal
                    && at.packs <= head.packs;
                usable.then(|| index.catch_up(store, head).map(|()| index)).transpose()
            });
            match reused {
                Ok(Some(index)) => return Ok(index),
                Err(error) if error.errno.is_some() => return Err(error),
                _ => tracing::info!("rebuilding the index"),
            }
        }
        Self::remove(store)?;
        let index = Self::create(&store.disk, &Self::path(store), head.generation)?;
        index.catch_up(store, head)?;
        Ok(index)
    }

    /// An index that finds chunks and nothing else, in place of the store's.
    pub(super) fn of_chunks_only(store: &Store, head: &Head) -> Result<Self> {
        Self::remove(store)?;
        let index = Self::create(&store.disk, &Self::path(store), u64::MAX)?;
        index.catch_up(store, &Head { journal: Pos::default(), ..*head })?;
        Ok(index)
    }

    pub fn progress(&self) -> Result<Progress> {
        unseal(&self.one("SELECT value FROM progress", [], |row| row.get::<_, Vec<u8>>(0))?.unwrap_or_default())
    }

    fn commit(&self, progress: &Progress) -> Result<()> {
        self.run("REPLACE INTO progress VALUES (0, ?)", [seal(progress)?])?;
        self.disk.before_change()?;
        Ok(self.db.execute_batch("COMMIT")?)
    }

    /// Indexes what was settled since the last time. After an error, drop the index.
    pub fn catch_up(&self, store: &Store, head: &Head) -> Result<()> {
        let mut progress = self.progress()?;
        let mut chunks = Scan::new(&store.dir.join(packs::DIR), progress.packs);
        let mut journal = Scan::new(&head.journal_dir(&store.dir), progress.journal);
        let quiet = store.config().quiet_nanos();
        while progress.packs < head.packs || progress.journal < head.journal {
            self.db.execute_batch("BEGIN IMMEDIATE")?;
            for _ in 0..20_000 {
                match chunks.try_next(head.packs)? {
                    Next::Frame(pos, payload) => {
                        let hash = packs::frame_hash(payload);
                        self.run("REPLACE INTO chunks VALUES (?, ?, ?)", (hash, pos.segment, int(pos.offset)))?;
                    }
                    // A swept segment, or damage, which shows when that chunk is wanted.
                    Next::Broken(_) => chunks.skip(head.packs)?,
                    Next::End => match journal.next(head.journal)? {
                        Some((pos, payload)) => {
                            apply::record(self, &mut progress, quiet, pos, &decode_record(payload)?)?
                        }
                        None => break,
                    },
                }
            }
            (progress.packs, progress.journal) = (chunks.pos().min(head.packs), journal.pos());
            self.commit(&progress)?;
        }
        Ok(())
    }

    /// While the result lives, queries share one lock on the file instead of each taking its own.
    pub fn hold(&self) -> Result<Option<rusqlite::Transaction<'_>>> {
        Ok(self.db.is_autocommit().then(|| self.db.unchecked_transaction()).transpose()?)
    }

    /// Empties the write-ahead log, which grows while the index is held. It gives way to other users.
    pub fn shrink_log(&self) -> Result<()> {
        let log = self.db.path().and_then(|path| std::fs::metadata(format!("{path}-wal")).ok());
        if log.is_some_and(|log| log.len() > 512 << 10) {
            self.db.busy_timeout(Duration::ZERO)?;
            let _ = self.db.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
            self.db.busy_timeout(PATIENCE)?;
        }
        Ok(())
    }

    pub fn chunk(&self, hash: &Hash) -> Result<Option<Pos>> {
        self.one("SELECT segment, offset FROM chunks WHERE hash = ?", [hash], |row| position(row, 0))
    }

    fn run(&self, sql: &str, params: impl Params) -> Result<()> {
        self.db.prepare_cached(sql)?.execute(params)?;
        Ok(())
    }

    pub fn one<T>(
        &self,
        sql: &str,
        params: impl Params,
        map: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.db.prepare_cached(sql)?.query_row(params, map).optional()?)
    }

    pub fn all<T>(
        &self,
        sql: &str,
        params: impl Params,
        map: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        Ok(self.db.prepare_cached(sql)?.query_map(params, map)?.collect::<rusqlite::Result<_>>()?)
    }

    /// A hash of all that the index says, after SQLite's own check. Equal histories give equal hashes.
    pub fn fingerprint(&self) -> Result<blake3::Hash> {
        if self.one("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0))?.as_deref() != Some("ok") {
            return Err(Error::damaged("the index fails SQLite's integrity check"));
        }
        let mut hasher = blake3::Hasher::new();
        for table in ["chunks", "links", "states", "ops", "saves", "marks", "boundaries", "runs", "pruned"] {
            self.all(&format!("SELECT * FROM {table} NOT INDEXED"), [], |row| {
                (0..row.as_ref().column_count()).try_for_each(|column| {
                    use rusqlite::types::ValueRef::{Blob, Integer, Text};
                    match row.get_ref(column)? {
                        Integer(number) => hasher.update(&number.to_le_bytes()),
                        Blob(bytes) | Text(bytes) => hasher.update(bytes),
                        _ => hasher.update(b"-"),
                    };
                    Ok(())
                })
            })?;
        }
        Ok(hasher.finalize())
    }
}
