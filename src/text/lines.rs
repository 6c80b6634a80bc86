//! Comparing and merging texts by their lines.

use std::ops::Range;

use imara_diff::intern::InternedInput;
use imara_diff::sources::byte_lines_with_terminator;

/// Lines of the old text, and the lines of the new one that take their place.
#[derive(Clone, Debug)]
pub struct Change {
    pub old: Range<usize>,
    pub new: Range<usize>,
}

/// Each line keeps its newline, which only the last may lack.
pub fn split(text: &[u8]) -> Vec<&[u8]> {
    text.split_inclusive(|&byte| byte == b'\n').collect()
}

/// In order. Git's heuristics keep this quick on unlike texts, where the result may not be the shortest.
pub fn changes(old: &[u8], new: &[u8]) -> Vec<Change> {
    let input = InternedInput::new(byte_lines_with_terminator(old), byte_lines_with_terminator(new));
    let (mut changes, widen) = (Vec::new(), |lines: Range<u32>| lines.start as usize..lines.end as usize);
    imara_diff::diff(imara_diff::Algorithm::Myers, &input, |old, new| {
        changes.push(Change { old: widen(old), new: widen(new) });
    });
    changes
}

/// `base` with the changes of both sides. `None` if they change the same line, or add at the same place.
pub fn merge(base: &[u8], sides: [&[u8]; 2]) -> Option<Vec<u8>> {
    let (lines, side_lines) = (split(base), sides.map(split));
    let mut edits = Vec::new();
    for (side, lines) in sides.iter().zip(&side_lines) {
        edits.extend(changes(base, side).into_iter().map(|change| (change.old, &lines[change.new])));
    }
    edits.sort_by_key(|(old, _)| (old.start, old.end));
    edits.dedup();
    if edits.windows(2).any(|pair| pair[1].0.start < pair[0].0.end || pair[0].0 == pair[1].0) {
        return None;
    }
    let (mut merged, mut done) = (Vec::new(), 0);
    for (old, new) in edits {
        merged.extend(lines[done..old.start].iter().chain(new));
        done = old.end;
    }
    merged.extend(&lines[done..]);
    // A line without a newline would run into the next.
    merged.iter().rev().skip(1).all(|line: &&[u8]| line.ends_with(b"\n")).then(|| merged.concat())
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
