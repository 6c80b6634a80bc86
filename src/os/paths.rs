//! Absolute paths on this machine.

use std::fs::{File, TryLockError};
use std::os::fd::{AsFd, AsRawFd};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, Instant};

use crate::{Context, Error, Result};

/// The absolute path without symlinks, as far as it can be followed. What cannot be, because it
/// was deleted or lies in a dead mount, is kept as written.
pub(crate) fn resolve(path: &Path) -> Result<PathBuf> {
    resolve_where(path, |_| true)
}

/// As [`resolve`], but the only paths that are looked at are those that `may_touch` allows.
pub(crate) fn resolve_where(path: &Path, may_touch: impl Fn(&Path) -> bool) -> Result<PathBuf> {
    let mut resolved = if path.is_absolute() { PathBuf::new() } else { current_dir()? };
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => {
                resolved.pop();
            }
            other => {
                resolved.push(other);
                let is_symlink = may_touch(&resolved) && resolved.read_link().is_ok();
                if is_symlink {
                    resolved = resolved.canonicalize().unwrap_or(resolved);
                }
            }
        }
    }
    Ok(resolved)
}

/// As [`resolve`], but a symlink at the end is the thing meant.
pub(crate) fn resolve_parent(path: &Path) -> Result<PathBuf> {
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => Ok(resolve(parent)?.join(name)),
        _ => resolve(path),
    }
}

/// After `rm -rf` of the directory that a shell is in, the shell still remembers its path.
fn current_dir() -> Result<PathBuf> {
    let current = std::env::current_dir();
    if current.is_err()
        && let Some(remembered) = absolute_path_in("PWD")
    {
        return resolve(&remembered);
    }
    current.context(|| "cannot tell the current directory")
}

/// The value of an environment variable, if that is an absolute path.
fn absolute_path_in(variable: &str) -> Option<PathBuf> {
    let path = PathBuf::from(std::env::var_os(variable)?);
    path.is_absolute().then_some(path)
}

/// A path that leads to exactly the file that `fd` refers to.
pub(crate) fn of_fd(fd: &impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd()).into()
}

/// Where stores and workspaces are kept: `$XDG_DATA_HOME/everfs`.
pub(crate) fn data_home() -> Result<PathBuf> {
    if let Some(base) = absolute_path_in("XDG_DATA_HOME") {
        return resolve(&base.join("everfs"));
    }
    let Some(home) = std::env::home_dir() else {
        return Err(Error::new("there is no home directory").hint("set XDG_DATA_HOME"));
    };
    resolve(&home.join(".local/share/everfs"))
}

/// `$XDG_CONFIG_HOME`, which holds the user's systemd units.
pub(crate) fn config_home() -> Result<PathBuf> {
    let usual = || Some(std::env::home_dir()?.join(".config"));
    let home = absolute_path_in("XDG_CONFIG_HOME").or_else(usual);
    home.ok_or_else(|| Error::new("there is no home directory").hint("set XDG_CONFIG_HOME"))
}

/// A short, readable name for `path` that no other path shares.
pub(crate) fn label(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_plain = |c: &char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
    let mut readable: String = name.chars().filter(is_plain).take(32).collect();
    if readable.is_empty() {
        readable.push_str("dir");
    }
    let hash = blake3::hash(path.as_os_str().as_encoded_bytes()).to_hex();
    format!("{readable}-{}", &hash[..12])
}

/// The relative path that leads from the directory `from` to `to`. Both are absolute, and without symlinks.
pub(crate) fn relative(from: &Path, to: &Path) -> PathBuf {
    let shared = from.components().zip(to.components()).take_while(|(one, other)| one == other).count();
    let upwards = from.components().skip(shared).map(|_| Component::ParentDir);
    upwards.chain(to.components().skip(shared)).collect()
}

/// Locks a directory for as long as the result is open. `None` if another process keeps it for
/// longer than `patience`.
pub(crate) fn lock(dir: &Path, patience: Duration) -> std::io::Result<Option<File>> {
    let lock = File::open(dir)?;
    let start = Instant::now();
    loop {
        match lock.try_lock() {
            Ok(()) => return Ok(Some(lock)),
            Err(TryLockError::WouldBlock) if start.elapsed() >= patience => return Ok(None),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
}
