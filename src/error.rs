//! Failures that a person reads: a cause and, where there is one, the next step.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::text;

pub type Result<T> = std::result::Result<T, Error>;

/// What sort of failure it is, for code that reacts to one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorKind {
    /// The request makes no sense as it stands.
    Invalid,
    /// The path, moment, mark, run or mount that was named does not exist.
    NotFound,
    /// What would be lost cannot be brought back, and that has not been confirmed.
    Unconfirmed,
    /// Someone else's work is in the way.
    Conflict,
    /// Another program has the store or the mount.
    InUse,
    /// The mount's daemon is gone, does not answer, or cannot serve this request.
    Daemon,
    /// The store does not read as it was written.
    Damaged,
    /// The operating system refused, and `errno` says why.
    System,
    /// Also what a kind reads as when the other end of the control socket is another version.
    #[default]
    #[serde(other)]
    Other,
}

/// A failure with its cause. It crosses the control socket unchanged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Error {
    #[serde(default)]
    pub kind: ErrorKind,
    pub message: String,
    pub hint: Option<String>,
    /// The operating system's error number, when one is behind this failure.
    pub errno: Option<i32>,
}

impl Error {
    pub fn new(message: impl Into<String>) -> Self {
        Self::of(ErrorKind::Other, message)
    }

    pub fn of(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), hint: None, errno: None }
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    pub fn damaged(what: impl Display) -> Self {
        Self::of(ErrorKind::Damaged, format!("the store is damaged: {what}"))
            .hint("the files in the directory are untouched; `everfs verify --repair` rebuilds what can be rebuilt")
    }

    pub fn is(&self, errno: rustix::io::Errno) -> bool {
        self.errno == Some(errno.raw_os_error())
    }

    pub fn is_disk_full(&self) -> bool {
        self.is(rustix::io::Errno::NOSPC) || self.is(rustix::io::Errno::DQUOT)
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let text = error.to_string();
        let message = text.split(" (os error").next().unwrap_or_default();
        Self { errno: error.raw_os_error(), ..Self::of(ErrorKind::System, message) }
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}

impl From<nix::Error> for Error {
    fn from(errno: nix::Error) -> Self {
        io::Error::from(errno).into()
    }
}

impl From<postcard::Error> for Error {
    fn from(error: postcard::Error) -> Self {
        Self::new(format!("malformed data ({error})"))
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::new(format!("malformed JSON ({error})"))
    }
}

/// Says what was being done when a lower layer failed.
pub trait Context<T>: Sized {
    fn context<S: Display>(self, doing: impl FnOnce() -> S) -> Result<T>;

    /// `cannot <verb> <path>: <cause>`.
    fn cannot(self, verb: &str, path: &Path) -> Result<T> {
        self.context(|| format!("cannot {verb} {}", text::path(path)))
    }
}

impl<T, E: Into<Error>> Context<T> for std::result::Result<T, E> {
    fn context<S: Display>(self, doing: impl FnOnce() -> S) -> Result<T> {
        self.map_err(|error| {
            let error = error.into();
            Error { message: format!("{}: {}", doing(), error.message), ..error }
        })
    }
}
