//! A sandbox that its commands see as /srv.
//!
//! Stores, workspaces and Git's worktrees remember absolute paths, so they can be packed and
//! compared only if they are always in one place. A mount namespace provides it, which takes root.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use everfs_testkit::Sandbox;
use everfs_testkit::fixtures::sandbox;

/// The namespace starts with copies of other tests' mounts. They would show in `everfs list`, and
/// keep those daemons from ending. One may vanish by itself meanwhile.
const ENTER: &str = r#"umount --all --lazy --no-canonicalize --types fuse.everfs || true
    mount --bind "$SCRATCH" /srv; echo ready; exec cat"#;

pub(crate) struct Site {
    pub(crate) sandbox: Sandbox,
    /// Keeps the namespace until its input closes.
    holder: Child,
}

impl Site {
    /// An empty one, in which `everfs` is the current binary.
    pub(crate) fn new() -> Self {
        let mut sandbox = sandbox();
        sandbox.set_env("XDG_DATA_HOME", "/srv/data");
        // A pause must not decide where a save ends, nor the clock what a commit is called.
        sandbox.set_env("EVERFS_QUIET_MS", "3600000");
        sandbox.set_env("GIT_AUTHOR_DATE", "1700000000 +0000");
        sandbox.set_env("GIT_COMMITTER_DATE", "1700000000 +0000");
        let mut unshare = sandbox.command("unshare");
        unshare.args(["--mount", "--propagation", "private", "sh", "-ec", ENTER]);
        let mut holder = unshare.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let said = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        assert!(said.is_some(), "cannot make a mount namespace; these tests need root");
        Self { sandbox, holder }
    }

    /// One that holds what `full/record.sh` left in `archive`.
    pub(crate) fn unpacked(archive: &[u8]) -> Self {
        let site = Self::new();
        site.sandbox.write("archive", archive);
        site.sh("tar --xattrs -xzf archive; rm archive");
        site
    }

    /// The way in for the test's own process, through the mounts.
    pub(crate) fn path(&self, relative: &str) -> PathBuf {
        format!("/proc/{}/root/srv/{relative}", self.holder.id()).into()
    }

    pub(crate) fn script(&self, script: &str) -> Command {
        let mut command = self.sandbox.command("nsenter");
        command.arg(format!("--mount=/proc/{}/ns/mnt", self.holder.id()));
        command.args(["bash", "-euo", "pipefail", "-c", &format!("umask 022; cd /srv; {script}")]);
        command
    }

    /// The standard output of a script that must succeed.
    #[track_caller]
    pub(crate) fn sh(&self, script: &str) -> String {
        match self.sandbox.output(script, &mut self.script(script)) {
            Ok(stdout) => String::from_utf8(stdout).unwrap(),
            Err(error) => panic!("{error}"),
        }
    }

    /// Sockets and logs are named by the sandbox's own path, by which it finds its daemons.
    pub(crate) fn without_sandbox(&self, text: &str) -> String {
        text.replace(self.sandbox.root().to_str().unwrap(), "/srv")
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.holder.wait();
    }
}
