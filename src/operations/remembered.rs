//! How a directory was mounted last time. The store keeps it, in a file that older versions ignore.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::os::mount_table::Mounted;
use crate::{Context, Result, text};

const FILE: &str = "mount.json";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Elsewhere(#[serde(with = "text::any_path")] pub PathBuf);

/// The options of `everfs mount` that are about the mount. Those about the history are in the store's configuration.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct MountChoices {
    /// Where to mount, if not over the directory itself.
    pub mountpoint: Option<Elsewhere>,
    pub allow_other: bool,
    pub suid: bool,
    pub dev: bool,
}

impl MountChoices {
    pub(super) fn remembered_in(store: &Path) -> Result<Self> {
        let path = store.join(FILE);
        // Whatever keeps a store from being read is reported when it is opened.
        let Ok(bytes) = std::fs::read(&path) else { return Ok(Self::default()) };
        let choices = serde_json::from_slice(&bytes).cannot("read", &path);
        choices.map_err(|error| error.hint("`everfs mount --reset` does without it"))
    }

    pub(super) fn remember_in(&self, store: &Path) -> Result<()> {
        if Self::remembered_in(store).is_ok_and(|remembered| remembered == *self) {
            return Ok(());
        }
        Disk::real().replace(&store.join(FILE), &serde_json::to_vec_pretty(self)?)
    }

    /// Those that `mount`, a recording of `dir`, was made with.
    pub(super) fn of_mount(mount: &Mounted, dir: &Path) -> Self {
        let choices = Self {
            mountpoint: Some(Elsewhere(mount.mountpoint.clone())),
            allow_other: mount.has_option("allow_other"),
            suid: !mount.has_option("nosuid"),
            dev: !mount.has_option("nodev"),
        };
        choices.for_directory(dir)
    }

    /// These, and for each that was not made, the one of `earlier`.
    pub(super) fn or(&self, earlier: &Self) -> Self {
        Self {
            mountpoint: self.mountpoint.clone().or_else(|| earlier.mountpoint.clone()),
            allow_other: self.allow_other || earlier.allow_other,
            suid: self.suid || earlier.suid,
            dev: self.dev || earlier.dev,
        }
    }

    /// Naming `dir` as its own mountpoint is the same as naming none.
    pub(super) fn for_directory(self, dir: &Path) -> Self {
        Self { mountpoint: self.mountpoint.filter(|mountpoint| mountpoint.0 != dir), ..self }
    }

    pub(super) fn mountpoint_of<'a>(&'a self, dir: &'a Path) -> &'a Path {
        self.mountpoint.as_ref().map_or(dir, |mountpoint| &mountpoint.0)
    }
}
