//! The directory that a scenario or a power-cut load works in, and what everfs says about it.

use std::fs;
use std::path::PathBuf;

use everfs_testkit::{Sandbox, tree};
use serde_json::Value;

use crate::Result;

/// Its name in the sandbox.
const NAME: &str = "dir";
/// So that a scenario's commits have the same ids each time.
const COMMIT_DATE: &str = "2001-02-03T04:05:06Z";

pub(crate) struct RecordedDir {
    pub sandbox: Sandbox,
}

impl RecordedDir {
    /// Makes the directory, unless an earlier boot did, and tells scripts of it as `$DIR`. It is not mounted yet.
    pub(crate) fn within(mut sandbox: Sandbox) -> Result<Self> {
        let path = sandbox.path(NAME);
        fs::create_dir_all(&path)?;
        fs::create_dir_all(sandbox.path("data"))?;
        sandbox.set_env("DIR", path);
        sandbox.set_env("GIT_AUTHOR_DATE", COMMIT_DATE);
        sandbox.set_env("GIT_COMMITTER_DATE", COMMIT_DATE);
        Ok(Self { sandbox })
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.sandbox.path(NAME)
    }

    /// The standard output of an everfs command on this directory.
    pub(crate) fn everfs(&self, args: &[&str]) -> Result<Vec<u8>> {
        Ok(self.sandbox.try_everfs(NAME, args)?)
    }

    pub(crate) fn opcodes(&self) -> Result<Vec<Value>> {
        Ok(self.sandbox.try_json(NAME, &["ops"])?)
    }

    /// The sequence number of the latest opcode.
    pub(crate) fn last_seq(&self) -> Result<u64> {
        self.sandbox.try_status(NAME)?["seq"].as_u64().ok_or_else(|| "`everfs status` has no seq".into())
    }

    pub(crate) fn store(&self) -> Result<PathBuf> {
        self.status_path("store")
    }

    pub(crate) fn pijul_repository(&self) -> Result<PathBuf> {
        self.status_path("pijul")
    }

    fn status_path(&self, field: &str) -> Result<PathBuf> {
        let status = self.sandbox.try_status(NAME)?;
        let path = status[field].as_str().ok_or_else(|| format!("`everfs status` has no path {field}"))?;
        Ok(path.into())
    }

    /// What must hold after any workload: `verify` is clean, and history ends in the files on the disk.
    /// Leaves the directory unmounted, and the replay in the sandbox's `replay`.
    pub(crate) fn check_history(&self, unrecorded: &[String]) -> Result<()> {
        let replay = self.sandbox.path("replay");
        self.everfs(&["verify"])?;
        let end = self.last_seq()?.to_string();
        self.everfs(&["replay", &replay.to_string_lossy(), "--at", &end])?;
        self.everfs(&["unmount"])?;
        Ok(tree::check_replay(&self.path(), unrecorded, &replay)?)
    }
}

/// The bytes of an opcode's `content` or `data` object, if they are given.
pub(crate) fn inline_bytes(content: &Value) -> Result<Vec<u8>> {
    match content["hex"].as_str() {
        Some(hex) => unhex(hex),
        None => Ok(content["text"].as_str().unwrap_or_default().into()),
    }
}

pub(crate) fn unhex(hex: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for pair in hex.as_bytes().chunks(2) {
        bytes.push(u8::from_str_radix(str::from_utf8(pair)?, 16)?);
    }
    Ok(bytes)
}
