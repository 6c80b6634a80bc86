//! The usual verdicts on a command, each of which gives what it printed.

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use serde_json::Value;

use crate::sandbox::json_lines;

/// For a command that is yet to run, and for the `Assert` of one that has.
pub trait Outcome: Sized {
    fn into_assert(self) -> Assert;

    /// Asserts success, and gives standard output.
    #[track_caller]
    fn succeeds(self) -> String {
        text(&self.into_assert().success().get_output().stdout)
    }

    /// Asserts success, and gives standard error.
    #[track_caller]
    fn remarks(self) -> String {
        text(&self.into_assert().success().get_output().stderr)
    }

    /// Asserts success, and gives the JSON value on each line of standard output.
    #[track_caller]
    fn json(self) -> Vec<Value> {
        json_lines(&self.into_assert().success().get_output().stdout).expect("each line is JSON")
    }

    /// Asserts status 1, and gives standard error.
    #[track_caller]
    fn fails(self) -> String {
        self.exits_with(1)
    }

    /// Asserts a status, and gives standard error.
    #[track_caller]
    fn exits_with(self, code: i32) -> String {
        text(&self.into_assert().code(code).get_output().stderr)
    }

    /// Asserts status 1 and a cause, where the rest of the message is another program's or varies.
    #[track_caller]
    fn fails_with(self, cause: &str) -> String {
        let stderr = self.fails();
        assert!(stderr.contains(cause), "wanted {cause:?}, got:\n{stderr}");
        stderr
    }
}

impl Outcome for Assert {
    fn into_assert(self) -> Assert {
        self
    }
}

impl Outcome for &mut Command {
    fn into_assert(self) -> Assert {
        self.assert()
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
