//! What the released binary does on its own, which is what the current one is held to.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::commands;
use crate::common::site::Site;
use crate::common::transcript::Step;
use crate::common::wire::Tap;

pub(crate) fn binary() -> PathBuf {
    let binary = PathBuf::from(std::env::var_os("EVERFS_RELEASED").unwrap_or_default());
    assert!(binary.is_file(), "EVERFS_RELEASED names no binary; `make compat-test` builds it and runs these tests");
    binary
}

/// A site that the released binary has just recorded, as a tar.gz.
pub(crate) static ARCHIVE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let site = Site::new();
    site.sandbox.set_everfs(&binary()).unwrap();
    site.sh(include_str!("record.sh"));
    std::fs::read(site.path("site.tar.gz")).unwrap()
});

/// A fresh copy of that site, in which `everfs` is that binary.
pub(crate) fn site_with(everfs: &Path) -> Site {
    let site = Site::unpacked(&ARCHIVE);
    site.sandbox.set_everfs(everfs).unwrap();
    site
}

/// Runs the lines of a script from `commands`. Each must succeed or fail as it is marked.
fn follow(script: &str, mut run: impl FnMut(&str) -> Step) -> Vec<Step> {
    let mut steps = Vec::new();
    for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let step = run(line.trim_start_matches("! "));
        assert_eq!(step.status, i32::from(line.starts_with('!')), "{line}: {:#?}", step.stderr);
        steps.push(step);
    }
    steps
}

pub(crate) fn readings() -> Vec<Step> {
    let site = site_with(&binary());
    follow(commands::READINGS, |command| Step::run(&site, command))
}

pub(crate) fn conversation(name: &str) -> Vec<Step> {
    let site = site_with(&binary());
    let (mount, rest) = commands::conversation(name).trim_start().split_once('\n').unwrap();
    let mut steps = follow(mount, |command| Step::run(&site, command));
    let tap = Tap::new(&site, Box::new(|_| None));
    steps.extend(follow(rest, |command| tap.run(command)));
    steps
}
