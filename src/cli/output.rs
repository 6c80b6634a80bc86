//! Printing that never panics, and ends quietly when the reader has gone.

use std::io::Write;
use std::process::ExitCode;

use everfs::{Context, Error, Result};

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

pub fn write(bytes: &[u8]) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        // As in `everfs log | head`: the reader has all that it wanted.
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => std::process::exit(0),
        result => result.context(|| "cannot write the output"),
    }
}

pub fn finish(result: Result<()>) -> ExitCode {
    let Err(Error { message, hint, .. }) = result else {
        return ExitCode::SUCCESS;
    };
    note!("error: {message}");
    if let Some(hint) = hint {
        note!("hint: {hint}");
    }
    ExitCode::FAILURE
}
