//! Workspaces as real checkouts: conversions, submodules, a base that moves, and bringing the work back.

mod apply;
mod base_moves;
mod conversions;
mod generated;
mod losses;
mod moments;
mod submodules;

use everfs_testkit::Sandbox;
use everfs_testkit::fixtures::sandbox;

/// A sandbox whose Git has Git LFS and a `rot13` filter, and clones submodules from paths.
fn git_sandbox() -> Sandbox {
    let mut sandbox = sandbox();
    sandbox.set_env("GIT_CONFIG_GLOBAL", sandbox.path("gitconfig"));
    sandbox.sh("git lfs install --skip-repo; git config --global protocol.file.allow always
        git config --global init.defaultBranch main; git config --global core.safecrlf false
        for way in clean smudge; do git config --global filter.rot13.$way 'tr a-zA-Z n-za-mN-ZA-M'; done");
    sandbox
}

/// The repository `r`, with one commit of what `script` makes in it.
fn repository_of(script: &str) -> Sandbox {
    let sandbox = git_sandbox();
    sandbox.sh(&format!("git init -q r; cd r; {script}\n git add -A; git commit -qm one"));
    sandbox
}
