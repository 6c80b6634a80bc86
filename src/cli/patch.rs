//! Prints differences as Git does, so that `git apply` and `patch -p1` take them.

use std::io::{IsTerminal, Write};

use everfs::shell::Kind;
use everfs::text::lines;
use everfs::{Result, text};

/// Larger files are reported like binary ones.
pub const MAX_DIFFED: u64 = 16 << 20;

/// How many unchanged lines are shown around a change.
const CONTEXT: usize = 3;

/// A file on one side of a difference.
pub struct Side {
    /// 0o100644, 0o100755 or 0o120000.
    pub mode: u32,
    pub size: u64,
    /// `None` above [`MAX_DIFFED`].
    pub content: Option<Vec<u8>>,
}

pub fn git_mode(kind: Kind, mode: u32) -> u32 {
    match (kind, mode & 0o100) {
        (Kind::Symlink, _) => 0o120000,
        (_, 0) => 0o100644,
        _ => 0o100755,
    }
}

/// Appends the hunks that lead from `before` to `after`. Returns the lines added and removed.
fn put_hunks(text: &mut Vec<u8>, before: &[u8], after: &[u8]) -> (u64, u64) {
    let (old, new, changes) = (lines::split(before), lines::split(after), lines::changes(before, after));
    let span = |start: usize, end: usize| match end - start {
        0 => format!("{start},0"),
        1 => end.to_string(),
        count => format!("{},{count}", start + 1),
    };
    for hunk in changes.chunk_by(|one, next| next.old.start - one.old.end <= 2 * CONTEXT) {
        let (first, last) = (&hunk[0], &hunk[hunk.len() - 1]);
        let (lead, trail) = (first.old.start.min(CONTEXT), (old.len() - last.old.end).min(CONTEXT));
        let (mut done, end) = (first.old.start - lead, last.old.end + trail);
        let _ = writeln!(text, "@@ -{} +{} @@", span(done, end), span(first.new.start - lead, last.new.end + trail));
        let mut put = |sign: u8, lines: &[&[u8]]| {
            for line in lines {
                text.push(sign);
                text.extend_from_slice(line);
                if !line.ends_with(b"\n") {
                    text.extend_from_slice(b"\n\\ No newline at end of file\n");
                }
            }
        };
        for change in hunk {
            put(b' ', &old[done..change.old.start]);
            put(b'-', &old[change.old.clone()]);
            put(b'+', &new[change.new.clone()]);
            done = change.old.end;
        }
        put(b' ', &old[done..end]);
    }
    changes
        .iter()
        .fold((0, 0), |(added, removed), change| (added + change.new.len() as u64, removed + change.old.len() as u64))
}

/// `prefix` and `path`, in quotes with C escapes where Git would use them.
fn quoted(prefix: &str, path: &[u8]) -> String {
    let plain = |byte: &u8| matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\');
    let escaped: String = path
        .iter()
        .map(|byte| if plain(byte) { char::from(*byte).to_string() } else { format!("\\{byte:03o}") })
        .collect();
    if path.iter().all(|byte| plain(byte) && *byte != b' ') {
        format!("{prefix}{escaped}")
    } else {
        format!("\"{prefix}{escaped}\"")
    }
}

fn blob_id(side: Option<&Side>) -> String {
    let hash = |content| gix::objs::compute_hash(gix::hash::Kind::Sha1, gix::objs::Kind::Blob, content).ok();
    match side {
        None => "0000000".into(),
        Some(side) => {
            side.content.as_deref().and_then(hash).map_or("fffffff".into(), |id| id.to_hex_with_len(7).to_string())
        }
    }
}

/// One file's part of a patch.
#[derive(Default)]
pub struct FilePatch {
    pub text: Vec<u8>,
    /// Lines added and removed; `None` for a binary file.
    lines: Option<(u64, u64)>,
}

impl FilePatch {
    /// Empty if the sides are the same.
    pub fn new(path: &[u8], old: Option<&Side>, new: Option<&Side>) -> Self {
        let (a, b) = (quoted("a/", path), quoted("b/", path));
        let mut text = format!("diff --git {a} {b}\n");
        let mut same_mode = String::new();
        match (old.map(|old| old.mode), new.map(|new| new.mode)) {
            (None, Some(mode)) => text += &format!("new file mode {mode:o}\n"),
            (Some(mode), None) => text += &format!("deleted file mode {mode:o}\n"),
            (Some(old), Some(new)) if old != new => text += &format!("old mode {old:o}\nnew mode {new:o}\n"),
            (mode, _) => same_mode = format!(" {:o}", mode.unwrap_or_default()),
        }
        if old.zip(new).is_some_and(|(old, new)| old.content.is_some() && old.content == new.content) {
            return if same_mode.is_empty() {
                Self { text: text.into(), lines: Some((0, 0)) }
            } else {
                Self::default()
            };
        }
        text += &format!("index {}..{}{same_mode}\n", blob_id(old), blob_id(new));
        let (a, b) = (old.map_or("/dev/null", |_| &a), new.map_or("/dev/null", |_| &b));
        let [before, after] = [old, new].map(|side| {
            side.map_or(Some(&[][..]), |side| side.content.as_deref().filter(|content| !content.contains(&0)))
        });
        let (Some(before), Some(after)) = (before, after) else {
            return Self { text: format!("{text}Binary files {a} and {b} differ\n").into(), lines: None };
        };
        let mut text = text.into_bytes();
        if before != after {
            let _ = write!(text, "--- {a}\n+++ {b}\n");
        }
        let lines = Some(put_hunks(&mut text, before, after));
        Self { text, lines }
    }

    /// Its lines as a terminal can safely show them.
    pub fn safe_lines(&self) -> impl Iterator<Item = String> {
        let safe = |line: &[u8]| {
            line.split(|&byte| byte == b'\t')
                .map(|part| part.split(|&byte| byte == b'\\').map(text::escape).collect::<Vec<_>>().join("\\"))
                .collect::<Vec<_>>()
                .join("\t")
        };
        self.text.split_inclusive(|&byte| byte == b'\n').map(move |line| safe(line.strip_suffix(b"\n").unwrap_or(line)))
    }
}

pub struct Printer {
    stat: bool,
    files: u64,
    added: u64,
    removed: u64,
}

impl Printer {
    pub fn new(stat: bool) -> Self {
        Self { stat, files: 0, added: 0, removed: 0 }
    }

    pub fn file(&mut self, path: &[u8], old: Option<Side>, new: Option<Side>) -> Result<()> {
        // A patch cannot turn a file into a symlink, only replace one by the other.
        if old.as_ref().zip(new.as_ref()).is_some_and(|(old, new)| old.mode >> 12 != new.mode >> 12) {
            return self.file(path, old, None).and_then(|()| self.file(path, None, new));
        }
        let patch = FilePatch::new(path, old.as_ref(), new.as_ref());
        let (added, removed) = patch.lines.unwrap_or_default();
        if patch.text.is_empty() {
            return Ok(());
        }
        (self.files, self.added, self.removed) = (self.files + 1, self.added + added, self.removed + removed);
        let size = |side: Option<Side>| side.map_or(0, |side| side.size);
        match patch.lines {
            Some(_) if self.stat => out!(" {} | +{added} -{removed}", text::escape(path)),
            None if self.stat => out!(" {} | binary, {} -> {} bytes", text::escape(path), size(old), size(new)),
            _ if std::io::stdout().is_terminal() => patch.safe_lines().try_for_each(|line| out!("{line}")),
            _ => super::output::write(&patch.text),
        }
    }

    pub fn finish(self) -> Result<()> {
        if !self.stat || self.files == 0 {
            return Ok(());
        }
        out!(
            " {} changed, {}(+), {}(-)",
            text::count(self.files, "file"),
            text::count(self.added, "insertion"),
            text::count(self.removed, "deletion")
        )
    }
}
