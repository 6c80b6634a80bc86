//! Undo, redo and restore in directories that hold Git repositories, with the real `git`.

mod model;
mod moves;
mod restore;
mod undo;

use everfs_testkit::Sandbox;
use everfs_testkit::fixtures::recorded;

/// The mounted directory `d` is a repository with one commit on `main`. `init` has flags for `git init`, and `script`
/// runs before the mount.
fn repository(init: &str, script: &str) -> Sandbox {
    recorded(&format!(
        "git init -q -b main --template= {init}; mkdir src; echo a > src/a; seq 20 > b; git add -A; git commit -qm one
         {script}"
    ))
}

/// What Git knows of the repository in `d`, which must be sound.
#[track_caller]
fn state(sandbox: &Sandbox) -> String {
    sandbox.in_dir(
        "git fsck --no-dangling; git for-each-ref; git rev-parse HEAD --symbolic-full-name HEAD; git ls-files -sv
         git stash list; git config --local --list | sort; git status --long",
    )
}

/// The subjects of the commits that `revision` leads to, newest first.
#[track_caller]
fn subjects(sandbox: &Sandbox, revision: &str) -> String {
    sandbox
        .in_dir(&format!("git fsck --no-dangling; git log --topo-order --format=%s {revision} -- | xargs"))
        .trim()
        .into()
}
