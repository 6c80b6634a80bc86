//! Sandboxes to start a test from. Name one as an argument of an `#[rstest]`, or call it.

use std::path::PathBuf;
use std::time::Duration;

use rstest::fixture;

use crate::outcome::Outcome;
use crate::sandbox::Sandbox;

const TEST_TIMEOUT: Duration = Duration::from_secs(900);

/// The binary that Cargo has built for the running integration test.
pub fn everfs_binary() -> PathBuf {
    std::env::var_os("CARGO_BIN_EXE_everfs").expect("CARGO_BIN_EXE_everfs is set, as `cargo test` does").into()
}

/// An empty sandbox.
#[fixture]
pub fn sandbox() -> Sandbox {
    Sandbox::new(&everfs_binary(), TEST_TIMEOUT).expect("a sandbox can be made")
}

/// `script` has filled the directory `d`, and `d` is then mounted.
#[fixture]
pub fn recorded(#[default("")] script: &str) -> Sandbox {
    let sandbox = sandbox();
    std::fs::create_dir(sandbox.path("d")).expect("the directory can be made");
    sandbox.in_dir(script);
    sandbox.everfs("mount d").succeeds();
    sandbox
}

const THREE_COMMITS: &str = r#"git config gc.auto 0
    mkdir -p src/deep/er docs a; seq 20000 > src/numbers; echo same > src/deep/er/file; echo same > docs/twin
    printf '#!/bin/sh\necho ran\n' > run; chmod +x run; ln -s src/numbers link; ln -s nowhere dangling; : > empty
    echo 1 > a/x; echo 2 > a.b; echo 3 > a0; echo one > README; printf 'build/\n*.o\n' > .gitignore
    for name in 'with space' $'new\nline' $'not\xffutf8' -dash '日本' 'back\slash' "$(printf 'n%.0s' {1..255})"; do
        echo "$name" > "./$name"
    done
    git add -A; GIT_COMMITTER_DATE='1000000000 +0200' git commit -qm one
    echo two > README; seq 20001 > src/numbers; git add -A; GIT_COMMITTER_DATE='1100000000 +0000' git commit -qm two
    git update-index --add --cacheinfo "160000,$(git rev-parse HEAD),module"; mkdir module
    git rm -q a0; GIT_COMMITTER_DATE='1200000000 +0000' git commit -qm three"#;

/// A Git repository `r` with three commits on `main`. `init` has flags for `git init`.
#[fixture]
pub fn repository(#[default("")] init: &str) -> Sandbox {
    let sandbox = sandbox();
    sandbox.sh(&format!("git init -q -b main {init} r; cd r; {THREE_COMMITS}"));
    sandbox
}

/// The repository `r`, and a Git mount `m` of it.
#[fixture]
pub fn git_mount() -> Sandbox {
    let sandbox = repository("");
    sandbox.everfs("git --repo r --mountpoint m").succeeds();
    sandbox
}

/// The repository `r`, and a workspace `w` on it.
#[fixture]
pub fn workspace() -> Sandbox {
    let sandbox = repository("");
    sandbox.everfs("workspace w --repo r").succeeds();
    sandbox
}
