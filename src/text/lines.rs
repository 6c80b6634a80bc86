//! Comparing and merging texts by their lines.

use std::ops::Range;

use imara_diff::intern::InternedInput;
use imara_diff::sources::byte_lines_with_terminator;

/// Lines of the old text, and the lines of the new one that take their place.
#[derive(Clone, Debug)]
pub(crate) struct LineChange {
    pub old: Range<usize>,
    pub new: Range<usize>,
}

/// Each line keeps its newline, which only the last may lack.
pub(crate) fn split(text: &[u8]) -> Vec<&[u8]> {
    text.split_inclusive(|&byte| byte == b'\n').collect()
}

/// In order. Git's heuristics keep this quick on unlike texts, where the result may not be the shortest.
pub(crate) fn changes(old: &[u8], new: &[u8]) -> Vec<LineChange> {
    let input = InternedInput::new(byte_lines_with_terminator(old), byte_lines_with_terminator(new));
    let widen = |lines: Range<u32>| lines.start as usize..lines.end as usize;
    let mut changes = Vec::new();
    imara_diff::diff(imara_diff::Algorithm::Myers, &input, |old, new| {
        changes.push(LineChange { old: widen(old), new: widen(new) });
    });
    changes
}

/// What one side of a merge puts in the place of some lines of the base.
#[derive(PartialEq)]
struct Replacement<'a> {
    old: Range<usize>,
    new_lines: &'a [&'a [u8]],
}

impl Replacement<'_> {
    /// `next` does not start before this one.
    fn conflicts_with(&self, next: &Self) -> bool {
        let overlaps = next.old.start < self.old.end;
        // Two insertions at one place do not overlap, but have no order.
        overlaps || next.old == self.old
    }
}

/// `base` with the changes of both sides. `None` if they change the same line, or add at the same place.
pub(crate) fn merge(base: &[u8], sides: [&[u8]; 2]) -> Option<Vec<u8>> {
    let lines_of_sides = sides.map(split);
    let mut replacements = Vec::new();
    for (side, lines) in sides.iter().zip(&lines_of_sides) {
        for change in changes(base, side) {
            replacements.push(Replacement { old: change.old, new_lines: &lines[change.new] });
        }
    }
    replacements.sort_by_key(|replacement| (replacement.old.start, replacement.old.end));
    // A change that both sides made is no conflict.
    replacements.dedup();
    if replacements.windows(2).any(|pair| pair[0].conflicts_with(&pair[1])) {
        return None;
    }

    let merged = replace(&split(base), &replacements);
    // A line without a newline would run into the next.
    let mut all_but_last = merged.iter().rev().skip(1);
    if all_but_last.any(|line| !line.ends_with(b"\n")) {
        return None;
    }
    Some(merged.concat())
}

/// The replacements are in order, and do not overlap.
fn replace<'a>(lines: &[&'a [u8]], replacements: &[Replacement<'a>]) -> Vec<&'a [u8]> {
    let mut replaced = Vec::new();
    let mut done = 0;
    for replacement in replacements {
        replaced.extend_from_slice(&lines[done..replacement.old.start]);
        replaced.extend_from_slice(replacement.new_lines);
        done = replacement.old.end;
    }
    replaced.extend_from_slice(&lines[done..]);
    replaced
}

#[cfg(test)]
mod tests {
    #[test]
    fn different_lines_merge_even_as_neighbours_and_the_same_ones_do_not() {
        for (one, other, merged) in [
            ("A\nb\nc\n", "a\nb\nC\n", Some("A\nb\nC\n")),
            ("A\nb\nc\n", "a\nB\nc\n", Some("A\nB\nc\n")),
            ("a\nb\n", "a\nb\nc\nd\n", Some("a\nb\nd\n")),
            ("a\nB\nc\n", "a\nB\nc\n", Some("a\nB\nc\n")),
            ("a\nnew\nb\nc\n", "a\nB\nc\n", Some("a\nnew\nB\nc\n")),
            ("a\nB\nc\n", "a\n8\nc\n", None),
            ("a\nc\n", "a\nB\nc\n", None),
            ("a\nb\nc\nx\n", "a\nb\nc\ny\n", None),
            ("c\n", "a\ninside\nb\nc\n", None),
            ("a\nb\nc", "a\nb\nc\nd\n", None),
        ] {
            for sides in [[one, other], [other, one]] {
                let got = super::merge(b"a\nb\nc\n", sides.map(str::as_bytes));
                assert_eq!(got.as_deref(), merged.map(str::as_bytes), "{sides:?}");
            }
        }
    }
}
