//! How a filesystem operation fails.

use rustix::io::Errno;

pub(crate) type FsResult<T> = Result<T, FsError>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FsError {
    #[error("no such file or directory")]
    NotFound,
    #[error("it already exists")]
    Exists,
    #[error("not a directory")]
    NotDir,
    #[error("it is a directory")]
    IsDir,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("read-only filesystem")]
    ReadOnly,
    #[error("access denied")]
    Denied,
    #[error("operation not permitted")]
    NotPermitted,
    #[error("invalid argument")]
    Invalid,
    #[error("operation not supported")]
    Unsupported,
    #[error("no such attribute")]
    NoAttribute,
    #[error("no space left")]
    NoSpace,
    /// The node no longer names a file.
    #[error("stale file handle")]
    Stale,
    /// Two objects map to one inode number, and this is the later one.
    #[error("inode number collision")]
    Collision,
    /// An error number from the disk beneath, passed on as it is.
    #[error("{}", std::io::Error::from_raw_os_error(*.0))]
    Os(i32),
    /// The program sees an I/O error, and the log gets the cause.
    #[error("{0}")]
    Failed(String),
}

impl From<Errno> for FsError {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::NOENT => Self::NotFound,
            Errno::EXIST => Self::Exists,
            Errno::NOSPC => Self::NoSpace,
            other => Self::Os(other.raw_os_error()),
        }
    }
}

impl From<std::io::Error> for FsError {
    fn from(error: std::io::Error) -> Self {
        match Errno::from_io_error(&error) {
            Some(errno) => errno.into(),
            None => Self::Failed(error.to_string()),
        }
    }
}

impl From<crate::Error> for FsError {
    fn from(error: crate::Error) -> Self {
        if error.is(Errno::BUSY) {
            return Errno::BUSY.into();
        }
        if error.is_disk_full() { Self::NoSpace } else { Self::Failed(error.message) }
    }
}

impl From<FsError> for crate::Error {
    fn from(error: FsError) -> Self {
        match error {
            FsError::Os(errno) => std::io::Error::from_raw_os_error(errno).into(),
            FsError::NoSpace => Errno::NOSPC.into(),
            other => Self::new(other.to_string()),
        }
    }
}
