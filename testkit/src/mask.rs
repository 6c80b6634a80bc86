//! Snapshots of output, without what differs from one run to the next.

use std::sync::LazyLock;

use regex::Regex;

/// Patterns and their replacements, applied in this order.
const FILTERS: [(&str, &str); 10] = [
    (r"(?:/[\w.-]+)*/everfs-test-[[:alnum:]]{6}", "[SANDBOX]"),
    // A store, a workspace and a socket are named after a hash of their path.
    (r"(\[SANDBOX\]/\S*?[-/])[0-9a-f]{10,}\b", "${1}[HASH]"),
    (r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)?", "[TIME]"),
    (r"\b(pid|process) \d+", "$1 [PID]"),
    (r"(\w) \(\d{2,}\)", "$1 ([PID])"),
    (r"(\w)\[\d{2,}\]", "$1[PID]"),
    (r"\b(?:[0-9a-f]{64}|[0-9a-f]{40})\b", "[ID]"),
    // Records hold process numbers, so their lengths vary.
    (r"\bbyte \d+", "byte [OFFSET]"),
    // Writes are merged unless a pause comes between them.
    (r"\b\d+ opcodes\b", "[N] opcodes"),
    // Editors would strip these from a snapshot.
    (r"(?m) +$", ""),
];

/// Replaces sandbox paths, times, process numbers and whatever else varies with names in brackets.
pub fn mask(output: &str) -> String {
    static PATTERNS: LazyLock<[Regex; FILTERS.len()]> =
        LazyLock::new(|| FILTERS.map(|(pattern, _)| Regex::new(pattern).expect("the pattern is valid")));
    let mut masked = output.to_owned();
    for (pattern, (_, replacement)) in PATTERNS.iter().zip(FILTERS) {
        masked = pattern.replace_all(&masked, replacement).into_owned();
    }
    masked
}

/// Compares masked output with an inline snapshot, which `cargo insta review` writes. It may be reached more than once.
#[macro_export]
macro_rules! assert_output {
    ($output:expr, @$snapshot:literal $(,)?) => {{
        let masked = $crate::mask(&$output);
        $crate::insta::allow_duplicates! {
            $crate::insta::assert_snapshot!(masked, @$snapshot);
        }
    }};
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    #[rstest]
    #[case::sandbox("in /var/tmp/everfs-test-a1B2c3/d.", "in [SANDBOX]/d.")]
    #[case::store(
        "/tmp/everfs-test-a1B2c3/data/everfs/d-0123abcd4567/raw/00000000",
        "[SANDBOX]/data/everfs/d-[HASH]/raw/00000000"
    )]
    #[case::time("at 2026-01-02 03:04:05, or 2026-01-02T03:04:05.678Z", "at [TIME], or [TIME]")]
    #[case::process("in use by bash (4711), pid 12", "in use by bash ([PID]), pid [PID]")]
    #[case::store_layout("12 opcodes: \n  at byte 65", "[N] opcodes:\n  at byte [OFFSET]")]
    #[case::other_numbers("2 deletions(-) at 17 (os error 28)", "2 deletions(-) at 17 (os error 28)")]
    fn only_what_varies_is_masked(#[case] output: &str, #[case] masked: &str) {
        assert_eq!(super::mask(output), masked);
    }
}
