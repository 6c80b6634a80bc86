//! What is searched for.

use grep_matcher::Matcher;
use grep_regex::{RegexMatcher, RegexMatcherBuilder};

use crate::{Error, ErrorKind, Result, text};

/// In bytes. Both limits keep a pattern from taking long to compile, or much memory.
const LONGEST: usize = 10_000;
const LARGEST_COMPILED: usize = 4 << 20;

/// A pattern, and how it is meant.
#[derive(Clone, Debug, Default)]
pub(crate) struct Wanted {
    /// A regular expression, in the syntax of ripgrep.
    pub pattern: String,
    /// The pattern is plain text.
    pub is_fixed: bool,
    pub ignores_case: bool,
    /// It matches only whole words.
    pub is_word: bool,
}

/// It matches within one line.
#[derive(Clone, Debug)]
pub(crate) struct Pattern(pub(super) RegexMatcher);

impl Pattern {
    pub(crate) fn new(wanted: &Wanted) -> Result<Self> {
        if wanted.pattern.len() > LONGEST {
            return Err(Error::of(ErrorKind::Invalid, format!("the pattern is longer than {LONGEST} bytes"))
                .hint("search for a part of it"));
        }
        let built = RegexMatcherBuilder::new()
            .multi_line(true)
            .crlf(true)
            .fixed_strings(wanted.is_fixed)
            .case_insensitive(wanted.ignores_case)
            .word(wanted.is_word)
            .size_limit(LARGEST_COMPILED)
            .dfa_size_limit(LARGEST_COMPILED)
            .build(&wanted.pattern);
        built.map(Self).map_err(|error| refusal(&wanted.pattern, &error))
    }

    /// Where it matches in a line.
    pub(crate) fn places_in(&self, line: &[u8]) -> Vec<std::ops::Range<usize>> {
        let mut places = Vec::new();
        let _ = self.0.find_iter(line, |found| {
            places.push(found.start()..found.end());
            true
        });
        places
    }
}

fn refusal(pattern: &str, error: &grep_regex::Error) -> Error {
    let shown = text::escape(pattern.as_bytes()).replace(r"\\", r"\");
    let said = error.to_string();
    if matches!(error.kind(), grep_regex::ErrorKind::NotAllowed(_)) {
        return Error::of(ErrorKind::Invalid, format!("the pattern {shown} has a line break"))
            .hint("each line is searched by itself, so give a part of one");
    }
    if said.contains("size limit") {
        return Error::of(ErrorKind::Invalid, format!("the pattern {shown} is too large once its repeats are counted"))
            .hint("use smaller counts, or + and * in their place");
    }
    // The lines before the last repeat the pattern, with additions that the user has not typed.
    let cause = said.lines().last().unwrap_or_default().trim_start_matches("error: ");
    let message = format!("the pattern {shown} is no regular expression: {}", text::escape(cause.as_bytes()));
    Error::of(ErrorKind::Invalid, message).hint("-F searches for it as plain text")
}
