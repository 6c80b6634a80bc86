//! Printing that never panics, and ends quietly when the reader has gone.

use std::io::Write;
use std::process::ExitCode;

use crate::{Context, Error, Result, text};

/// Prints a line on standard output, and returns a `Result`.
macro_rules! out {
    ($($argument:tt)*) => {
        $crate::cli::output::write(format!("{}\n", format_args!($($argument)*)).as_bytes())
    };
}

/// Prints a line on standard error.
macro_rules! note {
    ($($argument:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stderr(), $($argument)*);
    }};
}

pub(super) fn write(bytes: &[u8]) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        // As in `everfs log | head`: the reader has all that it wanted.
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => std::process::exit(0),
        result => result.context(|| "cannot write the output"),
    }
}

pub(super) fn finish(result: Result<()>) -> ExitCode {
    let Err(Error { message, hint, .. }) = result else {
        return ExitCode::SUCCESS;
    };
    note!("error: {message}");
    if let Some(hint) = hint {
        note!("hint: {hint}");
    }
    ExitCode::FAILURE
}

/// The lines of a text as a terminal can safely show them. Tabs and backslashes stay as they are.
pub(super) fn safe_lines(bytes: &[u8]) -> impl Iterator<Item = String> {
    text::lines::split(bytes).into_iter().map(|line| {
        let mut safe = String::new();
        for part in line.strip_suffix(b"\n").unwrap_or(line).split_inclusive(|byte| b"\t\\".contains(byte)) {
            match part {
                [before @ .., kept @ (b'\t' | b'\\')] => {
                    safe += &text::escape(before);
                    safe.push(char::from(*kept));
                }
                _ => safe += &text::escape(part),
            }
        }
        safe
    })
}
