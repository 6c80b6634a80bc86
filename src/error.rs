//! Failures that a person reads: a cause and, where there is one, the next step.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::text;

pub type Result<T> = std::result::Result<T, Error>;

/// A failure with its cause. It crosses the control socket unchanged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Error {
    pub message: String,
    pub hint: Option<String>,
    /// The operating system's error number, when one is behind this failure.
    pub errno: Option<i32>,
}

impl Error {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), hint: None, errno: None }
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    pub fn damaged(what: impl Display) -> Self {
        Self::new(format!("the store is damaged: {what}"))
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
        Self { errno: error.raw_os_error(), ..Self::new(message) }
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
