//! A directory in which a benchmark runs programs. Its mount, if it has one, is `mnt`.

use std::fs;
use std::path::PathBuf;

use everfs_testkit::Sandbox;
use serde_json::Value;

use super::samples::RequestCounts;
use crate::Result;

/// Looks up every file of the mount, and prints a line for each.
pub(crate) const WALK: &[&str] = &["find", "mnt", "-printf", r"%s\n"];

/// How the mount table names every kind of everfs mount.
const EVERFS_TYPE: &str = "fuse.everfs";

pub(crate) struct Workdir<'a> {
    sandbox: &'a Sandbox,
    /// Text, so that it can stand among a command's other words.
    root: String,
}

impl<'a> Workdir<'a> {
    /// Makes the directory if it is not there.
    pub(crate) fn open(sandbox: &'a Sandbox, path: PathBuf) -> Result<Self> {
        fs::create_dir_all(&path)?;
        let root = path.into_os_string().into_string().map_err(|path| format!("{path:?} is not UTF-8"))?;
        Ok(Self { sandbox, root })
    }

    pub(crate) fn subdirectory(&self, name: &str) -> Result<Self> {
        Self::open(self.sandbox, self.path(name).into())
    }

    pub(crate) fn path(&self, relative: &str) -> String {
        format!("{}/{relative}", self.root)
    }

    /// Runs a program with its arguments. It must succeed.
    pub(crate) fn run(&self, words: &[&str]) -> Result<()> {
        self.output(words)?;
        Ok(())
    }

    pub(crate) fn text(&self, words: &[&str]) -> Result<String> {
        Ok(String::from_utf8(self.output(words)?)?)
    }

    pub(crate) fn json(&self, words: &[&str]) -> Result<Value> {
        Ok(serde_json::from_slice(&self.output(words)?)?)
    }

    /// The lines go through a pipe. Kept here, they would swell this process and slow the start of every later program.
    pub(crate) fn count_lines(&self, words: &[&str]) -> Result<u64> {
        let counter = ["bash", "-o", "pipefail", "-c", r#""$@" | wc -l"#, "bash"];
        Ok(self.text(&[&counter, words].concat())?.trim().parse()?)
    }

    fn output(&self, words: &[&str]) -> Result<Vec<u8>> {
        let (program, args) = words.split_first().ok_or("a command is empty")?;
        let mut command = self.sandbox.command(program);
        command.args(args).current_dir(&self.root).env("PWD", &self.root);
        Ok(self.sandbox.output(&format!("`{}`", words.join(" ")), &mut command)?)
    }

    /// Writes out what earlier work left in the page cache, so that it is not done while the clock runs.
    pub(crate) fn flush_disk(&self) -> Result<()> {
        self.run(&["sync", "-f", "."])
    }

    /// What `everfs status` says of the mount.
    fn status(&self) -> Result<Value> {
        self.json(&["everfs", "-C", "mnt", "status", "--json"])
    }

    pub(crate) fn status_number(&self, field: &str) -> Result<u64> {
        self.status()?[field].as_u64().ok_or_else(|| format!("`everfs status` has no number {field}").into())
    }

    pub(crate) fn status_text(&self, field: &str) -> Result<String> {
        Ok(self.status()?[field].as_str().ok_or_else(|| format!("`everfs status` has no text {field}"))?.into())
    }

    /// The requests that the mount has had so far, if it is one of everfs.
    pub(crate) fn request_counts(&self) -> Result<Option<RequestCounts>> {
        if self.mount_type()?.as_deref() != Some(EVERFS_TYPE) {
            return Ok(None);
        }
        Ok(Some(serde_json::from_value(self.status()?["requests"].take())?))
    }

    /// Ends the mount in good order, if there is one.
    pub(crate) fn unmount(&self) -> Result<()> {
        match self.mount_type()?.as_deref() {
            Some(EVERFS_TYPE) => self.run(&["everfs", "unmount", "mnt"]),
            Some(_) => self.run(&["fusermount3", "-u", "mnt"]),
            None => Ok(()),
        }
    }

    fn mount_type(&self) -> Result<Option<String>> {
        let mountpoint = self.path("mnt").replace(' ', r"\040");
        let table = fs::read("/proc/self/mounts")?;
        for line in String::from_utf8_lossy(&table).lines() {
            let mut fields = line.split(' ');
            if fields.nth(1) == Some(&mountpoint) {
                return Ok(fields.next().map(String::from));
            }
        }
        Ok(None)
    }
}
