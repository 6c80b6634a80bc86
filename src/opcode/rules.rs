//! What is left out of history: `.everfsignore`, over defaults for output that can be rebuilt.

use gix::glob::pattern::{Case, Mode};
use gix::glob::{Pattern, wildmatch};
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use serde::{Deserialize, Serialize};

use crate::opcode::{RESERVED, RelPath};
use crate::shell::Kind;

pub(crate) const FILE: &[u8] = b".everfsignore";
pub(crate) const MAX_SIZE: u64 = 1 << 20;
pub(crate) const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";
/// The files that can mark their directory as a cache. They are themselves recorded, so history knows that.
pub(crate) const TAGS: &[&[u8]] = &[CACHE_TAG, b"pyvenv.cfg"];
/// By the Cache Directory Tagging Specification, a `CACHEDIR.TAG` begins with this.
pub(crate) const SIGNATURE: &[u8] = b"Signature: 8a477f597d28d172789f06886806bc55";

/// What a store leaves out unasked. It keeps its kind, so that no upgrade stops recording anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DefaultIgnores {
    #[default]
    Original,
    /// Also pnpm's store, and Python's virtual environments of any name.
    Extended,
}

impl DefaultIgnores {
    fn patterns(self) -> &'static [&'static str] {
        match self {
            Self::Original => &["node_modules/", "__pycache__/", ".venv/"],
            Self::Extended => &["node_modules/", "__pycache__/", ".venv/", ".pnpm-store/"],
        }
    }

    pub fn tags(self) -> &'static [&'static [u8]] {
        match self {
            Self::Original => &[CACHE_TAG],
            Self::Extended => TAGS,
        }
    }
}

/// Whether a file with one of the names in [`TAGS`], whose content begins with `start`, is a tag.
pub(crate) fn is_tag(name: &[u8], start: &[u8]) -> bool {
    name != CACHE_TAG || start.starts_with(SIGNATURE)
}

pub struct Rules {
    defaults: DefaultIgnores,
    /// The last one that matches decides.
    patterns: Vec<Pattern>,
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

fn as_text(line: &[u8]) -> Option<&str> {
    str::from_utf8(line).ok().filter(|line| !line.contains('\0'))
}

/// Spaces at the end do not count, unless a backslash keeps one.
fn without_trailing_spaces(line: &str) -> &str {
    let trimmed = line.trim_end_matches(' ');
    if ends_in_lone_backslash(trimmed) && trimmed.len() < line.len() { &line[..=trimmed.len()] } else { trimmed }
}

fn ends_in_lone_backslash(line: &str) -> bool {
    line.bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 1
}

/// Why a pattern can match nothing, for the mistakes that Git passes over in silence.
fn flaw_of(pattern: &str) -> Option<&'static str> {
    if ends_in_lone_backslash(pattern) {
        return Some("it ends in a backslash");
    }
    let mut is_in_class = false;
    let mut bytes = pattern.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'[' => is_in_class = true,
            b']' => is_in_class = false,
            _ => {}
        }
    }
    is_in_class.then_some("it has a `[` without a `]`")
}

fn is_anchored(pattern: &Pattern) -> bool {
    pattern.mode.contains(Mode::ABSOLUTE) || !pattern.mode.contains(Mode::NO_SUB_DIR)
}

fn line_problem(number: usize, why: &str) -> String {
    format!("line {number} of .everfsignore has no effect: {why}")
}

impl Rules {
    /// `file` is the content of `.everfsignore`, or empty.
    pub fn parse(file: &[u8], defaults: DefaultIgnores) -> Self {
        let mut patterns: Vec<_> =
            defaults.patterns().iter().filter_map(|line| Pattern::from_bytes(line.as_bytes())).collect();
        let mut problems = Vec::new();
        for (number, line) in (1..).zip(lines(&decode(file))) {
            if line.starts_with(b"#") {
                continue;
            }
            let Some(line) = as_text(line).map(without_trailing_spaces) else {
                problems.push(line_problem(number, "it is not UTF-8 or UTF-16 text; save the file as UTF-8"));
                continue;
            };
            if let Some(flaw) = flaw_of(line) {
                problems.push(line_problem(number, flaw));
            } else if let Some(pattern) = Pattern::from_bytes(line.as_bytes()) {
                patterns.push(pattern);
            }
        }
        Self { defaults, anchored: patterns.iter().any(is_anchored), patterns, problems }
    }

    /// Whether `path` is left out, given that its directory is not.
    pub fn leaves_out(&self, path: &RelPath, kind: Kind, parent: ParentDir) -> bool {
        if path.is_root() || path.as_bytes() == FILE {
            return false;
        }
        if path.as_bytes() == RESERVED {
            return true;
        }
        let is_beside_tag = parent == ParentDir::Cache && !self.defaults.tags().contains(&path.name());
        if is_beside_tag && self.honours_tag(&path.parent()) {
            return true;
        }
        self.last_match(path, kind).is_some_and(|pattern| !pattern.is_negative())
    }

    /// Whether a tag in `dir` counts. `!dir/` overrides it.
    pub fn honours_tag(&self, dir: &RelPath) -> bool {
        !dir.is_root() && !self.last_match(dir, Kind::Dir).is_some_and(Pattern::is_negative)
    }

    fn last_match(&self, path: &RelPath, kind: Kind) -> Option<&Pattern> {
        let bytes = path.as_bytes();
        let name_start = bytes.iter().rposition(|&byte| byte == b'/').map(|slash| slash + 1);
        let is_dir = Some(kind == Kind::Dir);
        let mode = wildmatch::Mode::NO_MATCH_SLASH_LITERAL;
        self.patterns.iter().rfind(|pattern| {
            pattern.matches_repo_relative_path(bytes.into(), name_start, is_dir, Case::Sensitive, mode)
        })
    }
}

/// `.everfsignore` as the first release read it: with `{a,b}`, and without `[[:digit:]]`. It tells what
/// is missing from the history that that release wrote.
pub(crate) struct FirstReleaseRules(Gitignore);

impl FirstReleaseRules {
    pub(crate) fn parse(file: &[u8]) -> Self {
        let mut builder = GitignoreBuilder::new(".");
        let file = decode(file);
        for line in DefaultIgnores::Original.patterns().iter().copied().chain(lines(&file).filter_map(as_text)) {
            // A line that it did not understand had no effect.
            let _ = builder.add_line(None, line);
        }
        Self(builder.build().unwrap_or_else(|_| Gitignore::empty()))
    }

    pub(crate) fn matches(&self, path: &RelPath, kind: Kind) -> bool {
        path.as_bytes() != FILE && self.0.matched(path.as_path(), kind == Kind::Dir).is_ignore()
    }

    pub(crate) fn honours_tag(&self, dir: &RelPath) -> bool {
        !dir.is_root() && !self.0.matched(dir.as_path(), true).is_whitelist()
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
            let rules = Rules::parse(&file, DefaultIgnores::Original);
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
        let rules = Rules::parse(b"gr\xf6\xdfe\n*.o\n", DefaultIgnores::Original);
        assert!(rules.problems[0].starts_with("line 1 "));
        assert!(ignores(&rules, "a.o", Kind::File));
    }
}
