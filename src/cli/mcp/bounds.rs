//! Answers that fit into a model's context. One that is cut says where the rest begins.

use serde_json::{Value, json};

use crate::{Error, ErrorKind, Result};

/// The most content in one answer.
const MAX_BYTES: usize = 24_000;
/// The most of one line or message.
const MAX_LINE: usize = 2_000;
const DEFAULT_ROWS: usize = 50;
const MAX_ROWS: usize = 500;

pub(super) fn shortened(text: &str) -> String {
    if text.len() <= MAX_LINE { text.into() } else { format!("{}…", &text[..text.floor_char_boundary(MAX_LINE)]) }
}

/// Of a long line, the part around the byte `at`.
pub(super) fn excerpt(line: &[u8], at: usize) -> Vec<u8> {
    if line.len() <= MAX_LINE {
        return line.into();
    }
    let is_inside_character = |at: &usize| line.get(*at).is_some_and(|byte| byte & 0xc0 == 0x80);
    let boundary_from = |at: usize| (at..at + 4).find(|at| !is_inside_character(at)).unwrap_or(at).min(line.len());
    let start = boundary_from(at.saturating_sub(MAX_LINE / 8));
    let end = boundary_from(start + MAX_LINE / 2);
    let dots = |is_cut: bool| if is_cut { "…".as_bytes() } else { &[] };
    [dots(start > 0), &line[start..end], dots(end < line.len())].concat()
}

/// An operation stops when its visitor fails.
fn enough() -> Error {
    Error::new("the answer is full")
}

/// A stretch of a list.
pub(super) struct RowPage {
    offset: usize,
    limit: usize,
    seen: usize,
    bytes: usize,
    rows: Vec<Value>,
    is_full: bool,
}

impl RowPage {
    pub(super) fn new(offset: usize, limit: Option<usize>) -> Self {
        let limit = limit.unwrap_or(DEFAULT_ROWS).clamp(1, MAX_ROWS);
        Self { offset, limit, seen: 0, bytes: 0, rows: Vec::new(), is_full: false }
    }

    /// The start of a list that cannot be asked for again.
    pub(super) fn start_of(rows: impl IntoIterator<Item = Value>) -> Vec<Value> {
        let mut page = Self::new(0, Some(MAX_ROWS));
        // Half, because an answer may have several such lists.
        page.bytes = MAX_BYTES / 2;
        let _ = rows.into_iter().try_for_each(|row| page.add(row));
        page.rows
    }

    /// Fails when there is no more room.
    pub(super) fn add(&mut self, mut row: Value) -> Result<()> {
        self.seen += 1;
        if self.seen <= self.offset {
            return Ok(());
        }
        shorten_texts(&mut row);
        self.bytes += row.to_string().len();
        // One row always fits, or there would be no way past it.
        self.is_full = !self.rows.is_empty() && (self.rows.len() == self.limit || self.bytes > MAX_BYTES);
        if self.is_full {
            return Err(enough());
        }
        self.rows.push(row);
        Ok(())
    }

    /// `outcome` is that of the operation that has added the rows.
    pub(super) fn finish(self, key: &str, outcome: Result<()>) -> Result<Value> {
        if self.is_full {
            let next_offset = self.offset + self.rows.len();
            return Ok(json!({key: self.rows, "next_offset": next_offset}));
        }
        outcome.map(|()| json!({key: self.rows}))
    }
}

/// A path stays whole, since a part of one is of no use.
fn shorten_texts(row: &mut Value) {
    match row {
        Value::String(text) => *text = shortened(text),
        Value::Object(fields) => {
            for (key, value) in fields.iter_mut().filter(|(key, _)| !key.ends_with("path")) {
                match value {
                    Value::Array(words) if key == "command" && json!(words).to_string().len() > MAX_LINE => {
                        let line: Vec<&str> = words.iter().filter_map(Value::as_str).collect();
                        *value = json!([shortened(&line.join(" "))]);
                    }
                    _ => shorten_texts(value),
                }
            }
        }
        _ => {}
    }
}

/// A stretch of a file or a patch.
pub(super) struct TextPage {
    offset: usize,
    seen: usize,
    /// It holds more than fits if there is more.
    bytes: Vec<u8>,
}

impl TextPage {
    pub(super) fn new(offset: usize) -> Self {
        Self { offset, seen: 0, bytes: Vec::new() }
    }

    /// Fails when there is no more room.
    pub(super) fn add(&mut self, piece: &[u8]) -> Result<()> {
        let wanted = piece.get(self.offset.saturating_sub(self.seen)..).unwrap_or_default();
        self.seen += piece.len();
        self.bytes.extend(wanted.iter().take(MAX_BYTES + 1 - self.bytes.len()));
        if self.bytes.len() > MAX_BYTES { Err(enough()) } else { Ok(()) }
    }

    /// `outcome` is that of the operation that has added the pieces.
    pub(super) fn finish(mut self, key: &str, outcome: Result<()>) -> Result<Value> {
        let is_full = self.bytes.len() > MAX_BYTES;
        if is_full {
            let starts_a_character = |&at: &usize| self.bytes[at] & 0xc0 != 0x80;
            let end = (MAX_BYTES - 3..=MAX_BYTES).rev().find(starts_a_character).unwrap_or(MAX_BYTES);
            self.bytes.truncate(end);
        } else {
            outcome?;
        }
        if self.bytes.contains(&0) {
            return Err(Error::of(ErrorKind::Invalid, "this is a binary file, and cannot be shown as text")
                .hint("restore brings it back exactly"));
        }
        let mut answer = json!({key: String::from_utf8_lossy(&self.bytes)});
        if str::from_utf8(&self.bytes).is_err() {
            answer["has_replaced_bytes"] = true.into();
        }
        if is_full {
            answer["next_offset"] = (self.offset + self.bytes.len()).into();
        }
        Ok(answer)
    }
}
