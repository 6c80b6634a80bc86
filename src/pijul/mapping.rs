//! How names and files that Pijul cannot hold appear in it.

use std::fmt::Write;

use crate::Result;
use crate::history::History;
use crate::opcode::RelPath;
use crate::shell::{Kind, NAME_MAX};
use crate::store::index::NodeVersion;

/// Larger files go in as a pointer: Pijul holds several copies of a file in memory.
pub(crate) const MAX_FILE: u64 = 16 << 20;
const DOT_PIJUL: &str = "%2Epijul";

/// A `.git` and what it holds stay out.
pub(crate) fn includes(path: &RelPath) -> bool {
    path.git_dir().is_none()
}

/// The path in Pijul, or `None` for what stays out.
pub(crate) fn path(path: &RelPath) -> Option<String> {
    if !includes(path) {
        return None;
    }
    let names: Vec<String> = path.names().map(name).collect();
    Some(names.join("/"))
}

fn name(name: &[u8]) -> String {
    if name == b".pijul" {
        return DOT_PIJUL.into();
    }
    let mut escaped = String::new();
    for chunk in name.utf8_chunks() {
        let valid = chunk.valid();
        for (at, c) in valid.char_indices() {
            escaped.push(c);
            if c == '%' && (reads_as_escape(&valid[at + 1..]) || name == DOT_PIJUL.as_bytes()) {
                escaped.push_str("25");
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(escaped, "%{byte:02X}");
        }
    }
    if escaped.len() > NAME_MAX {
        escaped.truncate(escaped.floor_char_boundary(200));
        let _ = write!(escaped, "%%{}", &blake3::hash(name).to_hex()[..32]);
    }
    escaped
}

/// Whether a `%` just before `text` would stand for a byte that is escaped: `%` itself, or one past ASCII.
fn reads_as_escape(text: &str) -> bool {
    matches!(text.as_bytes(), [b'2', b'5', ..] | [b'8' | b'9' | b'A'..=b'F', b'0'..=b'9' | b'A'..=b'F', ..])
}

pub(crate) fn content(history: &History, entry: &NodeVersion) -> Result<Vec<u8>> {
    if history.is_thinned(entry)? {
        return Ok(b"EVERFS-THINNED-VERSION\n".to_vec());
    }
    match history.content(entry, MAX_FILE)? {
        Some(target) if entry.state.kind == Kind::Symlink => Ok([b"SYMLINK:", target.as_slice()].concat()),
        Some(bytes) => Ok(bytes),
        None => pointer(history, entry),
    }
}

/// What stands in for a large file.
fn pointer(history: &History, entry: &NodeVersion) -> Result<Vec<u8>> {
    // This changes with the content, and takes no reading of it.
    let extents = postcard::to_stdvec(&history.version(entry)?.extents)?;
    let version = blake3::hash(&extents).to_hex();
    Ok(format!("{}version {}\n", pointer_start(entry.state.size), &version[..32]).into_bytes())
}

pub(crate) fn pointer_start(size: u64) -> String {
    format!("EVERFS-LARGE-FILE\nsize {size}\n")
}

pub(crate) fn is_executable(entry: &NodeVersion) -> bool {
    entry.is_dir() || (entry.state.kind == Kind::File && entry.state.mode & 0o100 != 0)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn unescape(name: &str) -> Vec<u8> {
        let mut rest = name.as_bytes();
        let mut out = Vec::new();
        while let [first, tail @ ..] = rest {
            if *first == b'%'
                && let Some(byte) = upper_hex_byte(tail)
                && (byte == b'%' || byte >= 0x80 || name == DOT_PIJUL)
            {
                out.push(byte);
                rest = &tail[2..];
            } else {
                out.push(*first);
                rest = tail;
            }
        }
        out
    }

    fn upper_hex_byte(text: &[u8]) -> Option<u8> {
        let digits = text.get(..2).filter(|digits| !digits.iter().any(u8::is_ascii_lowercase))?;
        u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    }

    #[test]
    fn only_what_must_be_is_escaped() {
        for (raw, escaped) in [
            (&b".pijul"[..], "%2Epijul"),
            (b"%2Epijul", "%252Epijul"),
            (b"a\xff", "a%FF"),
            (b"a%FF", "a%25FF"),
            (b"50%20 %", "50%20 %"),
        ] {
            assert_eq!(name(raw), escaped);
            assert_eq!(unescape(escaped), raw);
        }
        assert!(name(&[0xff; 255]).len() <= NAME_MAX);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), cases: 2000, ..Default::default() })]
        #[test]
        fn escaping_is_reversible(raw in prop::collection::vec(prop::sample::select(&b"%25FE8a\xff\xc3\xa9"[..]), 1..8)) {
            prop_assert_eq!(unescape(&name(&raw)), raw);
        }
    }
}
