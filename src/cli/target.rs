//! Finds the mount that a command is about.

use std::path::{Path, PathBuf};

use super::processes;
use everfs::daemon::Mode;
use everfs::daemon::control::{Client, Request};
use everfs::os::paths;
use everfs::{Error, Result, fuse, text};
use rustix::io::Errno;
use serde_json::{Map, Value};

/// Where the command was started, after `-C`.
pub struct Place(PathBuf);

impl Place {
    pub fn new(directory: Option<PathBuf>) -> Self {
        Self(directory.unwrap_or_else(|| ".".into()))
    }

    /// A path argument made absolute, following every symlink.
    pub fn resolve(&self, path: &Path) -> Result<PathBuf> {
        paths::resolve(&self.0.join(path))
    }

    /// The optional path argument made absolute, or else the place itself.
    pub fn or(&self, path: Option<&Path>) -> Result<PathBuf> {
        self.resolve(path.unwrap_or(".".as_ref()))
    }
}

/// An everfs mount, whose daemon may have died.
#[derive(Clone)]
pub struct Mount {
    pub mountpoint: PathBuf,
    pub client: Client,
}

impl Mount {
    pub fn all() -> Result<Vec<Self>> {
        let ours = fuse::mounts()?.into_iter().filter(|mount| mount.is_everfs);
        Ok(ours.map(|mount| Self { mountpoint: mount.mountpoint, client: Client { socket: mount.source } }).collect())
    }

    /// The innermost mount that holds the absolute `path`.
    pub fn holding(path: &Path) -> Result<Option<Self>> {
        let holders = Self::all()?.into_iter().filter(|mount| path.starts_with(&mount.mountpoint));
        Ok(holders.max_by_key(|mount| mount.mountpoint.as_os_str().len()))
    }

    pub fn require(path: &Path) -> Result<Self> {
        Self::holding(path)?.ok_or_else(|| {
            Error::new(format!("{} is not in an everfs mount", text::path(path))).hint("`everfs list` shows the mounts")
        })
    }

    pub fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.mountpoint), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    pub fn status(&self) -> Result<Map<String, Value>> {
        Ok(serde_json::from_value(self.client.call(&Request::Status)?)?)
    }

    pub fn mode(&self) -> Result<Mode> {
        Ok(serde_json::from_value(self.client.call(&Request::Mode)?)?)
    }

    pub fn sync(&self) -> Result<()> {
        self.flush_mappings();
        self.client.call(&Request::Sync).map(drop)
    }

    /// Makes the kernel send the stores to mappings that it still holds.
    pub fn flush_mappings(&self) {
        if let Ok(root) = std::fs::File::open(&self.mountpoint) {
            let _ = rustix::fs::syncfs(root);
        }
        // `syncfs` starts those writes, but does not wait for them on every kernel.
        for file in processes::mapped_files(&self.mountpoint) {
            let _ = std::fs::File::open(file).and_then(|file| file.sync_data());
        }
    }
}
