//! Runs the `git` program.

use std::io::{Seek, Write};
use std::process::{Command, Output, Stdio};

use crate::{Context, Error, Result, text};

/// What would aim `git` at another repository, or at other parts of this one.
const AIMING_VARIABLES: [&str; 7] = [
    "GIT_DIR",
    "GIT_COMMON_DIR",
    "GIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_OBJECT_DIRECTORY",
    "GIT_NAMESPACE",
    "GIT_PREFIX",
];

/// The `git` program, on which neither the current directory nor the environment's repository has any bearing.
pub(super) fn unaimed_git() -> Command {
    let mut git = Command::new("git");
    for variable in AIMING_VARIABLES {
        git.env_remove(variable);
    }
    git.current_dir("/").stdin(Stdio::null());
    git
}

pub(super) fn run(git: &mut Command) -> Result<Output> {
    git.output().context(|| "cannot run git").map_err(|error| error.hint("install Git"))
}

pub(super) fn failure(output: &Output) -> Error {
    let lines = output.stderr.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    let lines: Vec<String> = lines.map(text::escape).collect();
    let reason = if lines.is_empty() { output.status.to_string() } else { lines.join("\n  ") };
    Error::new(format!("git failed: {reason}"))
}

/// What `git` prints, without the last newline.
pub(crate) fn output_of(git: &mut Command) -> Result<Vec<u8>> {
    let mut output = run(git)?;
    if !output.status.success() {
        return Err(failure(&output));
    }
    output.stdout.pop_if(|byte| *byte == b'\n');
    Ok(output.stdout)
}

/// As [`output_of`], for a command that reads `input`.
pub(crate) fn output_with_input(git: &mut Command, input: &[u8]) -> Result<Vec<u8>> {
    let mut file = tempfile::tempfile()?;
    file.write_all(input)?;
    file.rewind()?;
    output_of(git.stdin(file))
}

/// What a command that was given `-z` lists.
pub(crate) fn fields_of(git: &mut Command) -> Result<Vec<Vec<u8>>> {
    let listing = output_of(git)?;
    Ok(listing.split(|&byte| byte == 0).filter(|field| !field.is_empty()).map(<[u8]>::to_vec).collect())
}

/// The answer of a `git` command that says no with status 1.
pub(crate) fn succeeds(git: &mut Command) -> Result<bool> {
    let output = run(git)?;
    match output.status.code() {
        Some(0) => Ok(true),
        Some(1) => Ok(false),
        _ => Err(failure(&output)),
    }
}
