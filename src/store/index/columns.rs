//! The index's own ids, and how values are stored in columns.

use rusqlite::types::{Assign, FromSql, FromSqlResult, ValueRef};
use rusqlite::{Row, ToSql};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::opcode::{RelPath, RunId, Seq, number_id};
use crate::store::frames::Pos;
use crate::{Error, Result};

number_id! {
    /// A file, directory or symlink in history, under whatever names it has had.
    pub struct HistoryNode;
}

number_id! {
    /// Saves are numbered in the order in which they began.
    pub struct SaveId;
}

/// SQLite's integers are signed. Numbers in the index stay below 2^63.
pub(super) fn int(number: u64) -> i64 {
    number.min(i64::MAX as u64) as i64
}

pub(super) fn number(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    row.get::<_, i64>(column).map(|number| number as u64)
}

/// Reads two columns: a segment and an offset.
pub(super) fn position(row: &Row<'_>, column: usize) -> rusqlite::Result<Pos> {
    Ok(Pos { segment: row.get(column)?, offset: number(row, column + 1)? })
}

/// `None` for NULL, and for bytes that are no path.
pub(super) fn path(row: &Row<'_>, column: usize) -> rusqlite::Result<Option<RelPath>> {
    let bytes: Option<Vec<u8>> = row.get(column)?;
    Ok(bytes.and_then(RelPath::new))
}

/// Encodes a value with a checksum, which SQLite's pages do not have.
pub(super) fn seal(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = postcard::to_stdvec(value)?;
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    Ok(bytes)
}

pub(super) fn unseal<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    if let Some((body, checksum)) = bytes.split_last_chunk()
        && crc32fast::hash(body).to_le_bytes() == *checksum
        && let Ok(value) = postcard::from_bytes(body)
    {
        return Ok(value);
    }
    Err(Error::damaged("a row of the index fails its checksum"))
}

macro_rules! stored_as_integer {
    ($id:ident) => {
        impl ToSql for $id {
            fn to_sql(&self, parameter: Assign) -> rusqlite::Result<()> {
                int(self.0).to_sql(parameter)
            }
        }

        impl FromSql for $id {
            fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
                value.as_i64().map(|number| Self(number as u64))
            }
        }
    };
}

stored_as_integer!(Seq);
stored_as_integer!(RunId);
stored_as_integer!(HistoryNode);
stored_as_integer!(SaveId);
