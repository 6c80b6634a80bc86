//! A mounted directory `d` with a way in beneath its mount.

use std::fs::File;
use std::ops::Deref;
use std::os::fd::AsRawFd;

use everfs_testkit::fixtures::sandbox;
use everfs_testkit::{Outcome, Sandbox, eventually};

/// The symlink `beneath` leads to the real `d`, as the working directory of an earlier shell does.
pub(crate) struct Covered {
    sandbox: Sandbox,
    _real: File,
}

impl Deref for Covered {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Covered {
    /// `script` fills `d`, which is not mounted yet. `watch` is `fanotify`, `inotify` or `none`.
    pub(crate) fn unmounted(watch: &str, script: &str) -> Self {
        let mut sandbox = sandbox();
        sandbox.set_env("EVERFS_WATCH", watch);
        sandbox.sh("mkdir d");
        sandbox.in_dir(script);
        let real = File::open(sandbox.path("d")).unwrap();
        let way_in = format!("/proc/{}/fd/{}", std::process::id(), real.as_raw_fd());
        std::os::unix::fs::symlink(way_in, sandbox.path("beneath")).unwrap();
        Self { sandbox, _real: real }
    }

    pub(crate) fn mounted(watch: &str, script: &str) -> Self {
        let this = Self::unmounted(watch, script);
        this.everfs("mount d").succeeds();
        assert_eq!(this.status("d")["watch"], watch);
        this
    }

    #[track_caller]
    pub(crate) fn beneath(&self, script: &str) -> String {
        self.sh(&format!("cd beneath; {script}"))
    }

    /// Waits until history has this as the file's present content. It asks for no checkpoint.
    #[track_caller]
    pub(crate) fn await_recorded(&self, file: &str, content: &str) {
        eventually(&format!("history has {content:?} in {file}"), || {
            self.try_everfs("d", &["show", file]).is_ok_and(|shown| shown == content.as_bytes())
        });
    }

    #[track_caller]
    pub(crate) fn await_unrecorded(&self, file: &str) {
        eventually(&format!("{file} has left history"), || self.try_everfs("d", &["show", file]).is_err());
    }

    /// Waits until a script succeeds in the mount. A cached name or attribute would outlast this wait.
    #[track_caller]
    pub(crate) fn await_shown(&self, script: &str) {
        let began = std::time::Instant::now();
        eventually(script, || self.holds(&format!("cd d; {script}")));
        assert!(began.elapsed().as_secs() < 50, "it showed only when the cache expired: {script}");
    }
}
