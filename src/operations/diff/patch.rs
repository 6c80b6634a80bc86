//! Writes a difference as Git does, so that `git apply` and `patch -p1` take it.

use std::ops::Range;

use crate::opcode::RelPath;
use crate::text::lines;

/// Larger files are reported like binary ones.
pub(super) const MAX_DIFFED: u64 = 16 << 20;

/// How many unchanged lines are shown around a change.
const CONTEXT: usize = 3;

/// A file on one side of a difference.
pub(super) struct Side {
    /// 0o100644, 0o100755 or 0o120000.
    pub mode: u32,
    pub size: u64,
    /// `None` above [`MAX_DIFFED`].
    pub content: Option<Vec<u8>>,
}

/// How much a file changed.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Amount {
    Lines { added: u64, removed: u64 },
    Binary { old_size: u64, new_size: u64 },
}

/// One file's part of a patch.
#[derive(Debug)]
pub(crate) struct FilePatch {
    pub path: RelPath,
    /// It holds the file's own bytes, which a terminal might obey.
    pub text: Vec<u8>,
    pub amount: Amount,
}

impl FilePatch {
    /// The sides differ, and at least one exists.
    pub(super) fn new(path: &RelPath, old: Option<&Side>, new: Option<&Side>) -> Self {
        let mut text = Vec::new();
        let amount = write_patch(&mut text, path.as_bytes(), old, new);
        Self { path: path.clone(), text, amount }
    }
}

fn write_patch(text: &mut Vec<u8>, path: &[u8], old: Option<&Side>, new: Option<&Side>) -> Amount {
    let old_name = quoted("a/", path);
    let new_name = quoted("b/", path);
    put_line(text, &format!("diff --git {old_name} {new_name}"));
    let mut kept_mode = String::new();
    match (old.map(|old| old.mode), new.map(|new| new.mode)) {
        (None, Some(mode)) => put_line(text, &format!("new file mode {mode:o}")),
        (Some(mode), None) => put_line(text, &format!("deleted file mode {mode:o}")),
        (Some(old), Some(new)) if old != new => put_line(text, &format!("old mode {old:o}\nnew mode {new:o}")),
        (mode, _) => kept_mode = format!(" {:o}", mode.unwrap_or_default()),
    }
    if let (Some(old), Some(new)) = (old, new)
        && old.content.is_some()
        && old.content == new.content
    {
        return Amount::Lines { added: 0, removed: 0 };
    }

    put_line(text, &format!("index {}..{}{kept_mode}", blob_id(old), blob_id(new)));
    let old_name = if old.is_some() { &old_name } else { "/dev/null" };
    let new_name = if new.is_some() { &new_name } else { "/dev/null" };
    let (Some(before), Some(after)) = (as_text(old), as_text(new)) else {
        put_line(text, &format!("Binary files {old_name} and {new_name} differ"));
        let size = |side: Option<&Side>| side.map_or(0, |side| side.size);
        return Amount::Binary { old_size: size(old), new_size: size(new) };
    };
    if before != after {
        put_line(text, &format!("--- {old_name}\n+++ {new_name}"));
    }
    put_hunks(text, before, after)
}

fn put_line(text: &mut Vec<u8>, line: &str) {
    text.extend_from_slice(line.as_bytes());
    text.push(b'\n');
}

/// A missing file is an empty text. `None` for one that is binary or too large.
fn as_text(side: Option<&Side>) -> Option<&[u8]> {
    match side {
        Some(side) => side.content.as_deref().filter(|content| !content.contains(&0)),
        None => Some(&[]),
    }
}

/// Appends the hunks that lead from `before` to `after`.
fn put_hunks(text: &mut Vec<u8>, before: &[u8], after: &[u8]) -> Amount {
    let old = lines::split(before);
    let new = lines::split(after);
    let changes = lines::changes(before, after);
    for hunk in changes.chunk_by(|one, next| next.old.start - one.old.end <= 2 * CONTEXT) {
        let first = &hunk[0];
        let last = &hunk[hunk.len() - 1];
        let lead = first.old.start.min(CONTEXT);
        let trail = (old.len() - last.old.end).min(CONTEXT);
        let old_span = first.old.start - lead..last.old.end + trail;
        let new_span = first.new.start - lead..last.new.end + trail;
        put_line(text, &format!("@@ -{} +{} @@", span(&old_span), span(&new_span)));

        let mut done = old_span.start;
        for change in hunk {
            put_signed(text, b' ', &old[done..change.old.start]);
            put_signed(text, b'-', &old[change.old.clone()]);
            put_signed(text, b'+', &new[change.new.clone()]);
            done = change.old.end;
        }
        put_signed(text, b' ', &old[done..old_span.end]);
    }
    Amount::Lines {
        added: changes.iter().map(|change| change.new.len() as u64).sum(),
        removed: changes.iter().map(|change| change.old.len() as u64).sum(),
    }
}

fn span(lines: &Range<usize>) -> String {
    match lines.len() {
        0 => format!("{},0", lines.start),
        1 => lines.end.to_string(),
        count => format!("{},{count}", lines.start + 1),
    }
}

fn put_signed(text: &mut Vec<u8>, sign: u8, lines: &[&[u8]]) {
    for line in lines {
        text.push(sign);
        text.extend_from_slice(line);
        if !line.ends_with(b"\n") {
            text.extend_from_slice(b"\n\\ No newline at end of file\n");
        }
    }
}

/// `prefix` and `path`, in quotes with C escapes where Git would use them.
fn quoted(prefix: &str, path: &[u8]) -> String {
    let is_plain = |byte: u8| matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\');
    let escaped: String = path
        .iter()
        .map(|&byte| if is_plain(byte) { char::from(byte).to_string() } else { format!("\\{byte:03o}") })
        .collect();
    if path.iter().all(|&byte| is_plain(byte) && byte != b' ') {
        format!("{prefix}{escaped}")
    } else {
        format!("\"{prefix}{escaped}\"")
    }
}

fn blob_id(side: Option<&Side>) -> String {
    let Some(side) = side else { return "0000000".into() };
    let hash = |content| gix::objs::compute_hash(gix::hash::Kind::Sha1, gix::objs::Kind::Blob, content).ok();
    match side.content.as_deref().and_then(hash) {
        Some(id) => id.to_hex_with_len(7).to_string(),
        None => "fffffff".into(),
    }
}
