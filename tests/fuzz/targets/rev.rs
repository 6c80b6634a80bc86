//! Any text as a REV. What is accepted as a mark's name must read back as that mark.
#![no_main]

use everfs::internals::{Rev, check_mark_name};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let _ = Rev::parse_without_mark(text, &jiff::ZonedDateTime::now());
    let parsed = Rev::parse(text, &jiff::ZonedDateTime::now());
    if check_mark_name(text).is_ok() {
        assert_eq!(parsed.unwrap(), Rev::Mark(text.into()));
    }
});
