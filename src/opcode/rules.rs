//! What is left out of history: `.everfsignore`, over defaults for output that can be rebuilt.

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::opcode::{RESERVED, RelPath};
use crate::shell::Kind;
use crate::text;

pub const FILE: &[u8] = b".everfsignore";
/// Marks the directory that holds it as a cache. It is itself recorded, so history knows that.
pub const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";
pub const MAX_SIZE: u64 = 1 << 20;
const DEFAULTS: [&str; 3] = ["node_modules/", "__pycache__/", ".venv/"];

pub struct Rules {
    patterns: Gitignore,
    /// Whether a pattern depends on where a name is, so that moving a directory can change it.
    pub anchored: bool,
    /// Lines that were not understood. They leave nothing out.
    pub problems: Vec<String>,
}

/// What the directory of a path is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParentDir {
    Ordinary,
    /// It holds a cache tag.
    Cache,
}

/// Takes UTF-8, and UTF-16 with or without a byte-order mark.
fn decode(bytes: &[u8]) -> Vec<u8> {
    match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes),
        // Without a mark, the zero half of the first character gives the order away.
        [1..=255, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => bytes.to_vec(),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Vec<u8> {
    let (pairs, _odd_byte) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().map(|&pair| unit(pair)).collect();
    String::from_utf16_lossy(&units).into_bytes()
}

/// Lines may end in LF, in CR LF or, if there is no LF at all, in CR.
fn lines(file: &[u8]) -> impl Iterator<Item = &[u8]> {
    let newline = if file.contains(&b'\n') { b'\n' } else { b'\r' };
    file.split(move |&byte| byte == newline).map(|line| line.strip_suffix(b"\r").unwrap_or(line))
}

fn is_anchored(pattern: &str) -> bool {
    pattern.trim_end().trim_end_matches('/').contains('/')
}

fn line_problem(number: usize, why: &str) -> String {
    format!("line {number} of .everfsignore has no effect: {why}")
}

impl Rules {
    /// `file` is the content of `.everfsignore`, or empty.
    pub fn parse(file: &[u8]) -> Self {
        let mut builder = GitignoreBuilder::new(".");
        for pattern in DEFAULTS {
            let _ = builder.add_line(None, pattern);
        }
        let mut anchored = false;
        let mut problems = Vec::new();
        for (number, line) in (1..).zip(lines(&decode(file))) {
            if line.starts_with(b"#") {
                continue;
            }
            let Some(pattern) = str::from_utf8(line).ok().filter(|line| !line.contains('\0')) else {
                problems.push(line_problem(number, "it is not UTF-8 or UTF-16 text; save the file as UTF-8"));
                continue;
            };
            anchored |= is_anchored(pattern);
            if let Err(error) = builder.add_line(None, pattern) {
                problems.push(line_problem(number, &text::escape(error.to_string().as_bytes())));
            }
        }
        let patterns = match builder.build() {
            Ok(patterns) => patterns,
            Err(error) => {
                problems.push(format!(".everfsignore has no effect: {}", text::escape(error.to_string().as_bytes())));
                Gitignore::empty()
            }
        };
        Self { patterns, anchored, problems }
    }

    /// Whether `path` is left out, given that its directory is not.
    pub fn leaves_out(&self, path: &RelPath, kind: Kind, parent: ParentDir) -> bool {
        if path.is_root() || path.as_bytes() == FILE {
            return false;
        }
        if path.as_bytes() == RESERVED {
            return true;
        }
        if parent == ParentDir::Cache && path.name() != CACHE_TAG && self.honours_tag(&path.parent()) {
            return true;
        }
        self.patterns.matched(path.as_path(), kind == Kind::Dir).is_ignore()
    }

    /// As [`Self::leaves_out`]. `in_cache` says whether the directory of `path` holds a cache tag.
    pub fn ignores(&self, path: &RelPath, is_dir: bool, in_cache: bool) -> bool {
        let kind = if is_dir { Kind::Dir } else { Kind::File };
        let parent = if in_cache { ParentDir::Cache } else { ParentDir::Ordinary };
        self.leaves_out(path, kind, parent)
    }

    /// Whether a cache tag in `dir` counts. `!dir/` overrides it.
    pub fn honours_tag(&self, dir: &RelPath) -> bool {
        !dir.is_root() && !self.patterns.matched(dir.as_path(), true).is_whitelist()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ignores(rules: &Rules, path: &str, kind: Kind) -> bool {
        rules.leaves_out(&RelPath::new(path).unwrap(), kind, ParentDir::Ordinary)
    }

    #[test]
    fn reads_the_file_however_an_editor_saved_it() {
        let text = "*.log\r\n!node_modules/\r\n/größe\r\n";
        let utf16 =
            |bom: &str, unit: fn(u16) -> [u8; 2]| format!("{bom}{text}").encode_utf16().flat_map(unit).collect();
        let files: [Vec<u8>; 7] = [
            text.into(),
            text.replace('\n', "").into(),
            format!("\u{feff}{text}").into(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
            utf16("", u16::to_be_bytes),
        ];
        for file in files {
            let rules = Rules::parse(&file);
            assert_eq!(rules.problems, [""; 0]);
            assert!(ignores(&rules, "a/b.log", Kind::File));
            assert!(ignores(&rules, "größe", Kind::File));
            assert!(ignores(&rules, ".venv", Kind::Dir));
            assert!(!ignores(&rules, "node_modules", Kind::Dir));
            assert!(!ignores(&rules, "a/größe", Kind::File));
        }
    }

    #[test]
    fn a_line_in_a_legacy_encoding_is_named_and_the_rest_applies() {
        let rules = Rules::parse(b"gr\xf6\xdfe\n*.o\n");
        assert!(rules.problems[0].starts_with("line 1 "));
        assert!(ignores(&rules, "a.o", Kind::File));
    }
}
