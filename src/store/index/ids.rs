//! The index's own id, and how every id is stored in a column.

use rusqlite::ToSql;
use rusqlite::types::{Assign, FromSql, FromSqlResult, ValueRef};

use crate::opcode::{RunId, Seq, number_id};

number_id! {
    /// A file, directory or symlink in history, under whatever names it has had.
    HistoryNode
}

/// SQLite's integers are signed. Numbers in the index stay below 2^63.
pub fn int(number: u64) -> i64 {
    number.min(i64::MAX as u64) as i64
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
