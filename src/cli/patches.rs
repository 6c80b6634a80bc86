//! Patches as a person reads them.

use super::colour::Ink;
use super::output;
use crate::Result;
use crate::operations::diff::FilePatch;

/// The lines of a patch, safe for a terminal, each with its colour.
pub(super) fn lines(patch: &[u8]) -> impl Iterator<Item = (Ink, String)> {
    let mut is_header = true;
    output::safe_lines(patch).map(move |line| {
        is_header &= !line.starts_with('@');
        let ink = match line.as_bytes().first() {
            _ if is_header => Ink::Bold,
            Some(b'@') => Ink::Cyan,
            Some(b'+') => Ink::Green,
            Some(b'-') => Ink::Red,
            _ => Ink::Plain,
        };
        (ink, line)
    })
}

pub(super) fn print(patch: &FilePatch) -> Result<()> {
    let text: String = lines(&patch.text).map(|(ink, line)| ink.on(line) + "\n").collect();
    output::write(text.as_bytes())
}
