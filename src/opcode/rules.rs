//! What is left out of history: `.everfsignore`, over defaults for output that can be rebuilt.

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::opcode::{RESERVED, RelPath};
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

/// Takes UTF-8, and UTF-16 with or without a byte-order mark.
fn decode(bytes: &[u8]) -> Vec<u8> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>()).into_bytes()
    };
    match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] | rest @ [1..=255, 0, ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] | rest @ [0, 1..=255, ..] => utf16(rest, u16::from_be_bytes),
        _ => bytes.to_vec(),
    }
}

impl Rules {
    /// `file` is the content of `.everfsignore`, or empty.
    pub fn parse(file: &[u8]) -> Self {
        let mut builder = GitignoreBuilder::new(".");
        let (mut anchored, mut problems) = (false, Vec::new());
        for line in DEFAULTS {
            let _ = builder.add_line(None, line);
        }
        let decoded = decode(file);
        let newline = if decoded.contains(&b'\n') { b'\n' } else { b'\r' };
        for (index, line) in decoded.split(|&byte| byte == newline).enumerate() {
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            let added = match str::from_utf8(line) {
                _ if line.starts_with(b"#") => Ok(()),
                Ok(line) if !line.contains('\0') => {
                    anchored |= line.trim_end().trim_end_matches('/').contains('/');
                    builder.add_line(None, line).map(drop).map_err(|error| text::escape(error.to_string().as_bytes()))
                }
                _ => Err("it is not UTF-8 or UTF-16 text; save the file as UTF-8".into()),
            };
            problems.extend(added.err().map(|why| format!("line {} of .everfsignore has no effect: {why}", index + 1)));
        }
        let patterns = builder.build().unwrap_or_else(|error| {
            problems.push(format!(".everfsignore has no effect: {}", text::escape(error.to_string().as_bytes())));
            Gitignore::empty()
        });
        Self { patterns, anchored, problems }
    }

    /// Whether `path` is left out, given that its directory is not. `in_cache` says whether that
    /// directory holds a cache tag.
    pub fn ignores(&self, path: &RelPath, is_dir: bool, in_cache: bool) -> bool {
        match path.as_bytes() {
            b"" | FILE => false,
            RESERVED => true,
            _ if in_cache && path.name() != CACHE_TAG && self.honours_tag(&path.parent()) => true,
            _ => self.patterns.matched(path.as_path(), is_dir).is_ignore(),
        }
    }

    /// Whether a cache tag in `dir` counts. `!dir/` overrides it.
    pub fn honours_tag(&self, dir: &RelPath) -> bool {
        !dir.is_root() && !self.patterns.matched(dir.as_path(), true).is_whitelist()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ignores(rules: &Rules, path: &str, is_dir: bool) -> bool {
        rules.ignores(&RelPath::new(path).unwrap(), is_dir, false)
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
            assert!(
                ignores(&rules, "a/b.log", false) && ignores(&rules, "größe", false) && ignores(&rules, ".venv", true)
            );
            assert!(!ignores(&rules, "node_modules", true) && !ignores(&rules, "a/größe", false));
        }
    }

    #[test]
    fn a_line_in_a_legacy_encoding_is_named_and_the_rest_applies() {
        let rules = Rules::parse(b"gr\xf6\xdfe\n*.o\n");
        assert!(rules.problems[0].starts_with("line 1 "));
        assert!(ignores(&rules, "a.o", false));
    }
}
