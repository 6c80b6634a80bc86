//! The Git mount, its hot upgrade, and workspaces, on real mounts.

#[path = "../support/mod.rs"]
mod support;

mod inodes;
mod refs;
mod trees;
mod upgrade;

use support::Sandbox;

const MOUNT: &str = "everfs git --repo r --mountpoint m";

/// A sandbox with a repository `r` of three commits on `main`. `init` has flags for `git init`.
fn repository(init: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh(&format!(
        r#"git init -q -b main {init} r; cd r; git config gc.auto 0
        mkdir -p src/deep/er docs a; seq 20000 > src/numbers; echo same > src/deep/er/file; echo same > docs/twin
        printf '#!/bin/sh\necho ran\n' > run; chmod +x run; ln -s src/numbers link; ln -s nowhere dangling; : > empty
        echo 1 > a/x; echo 2 > a.b; echo 3 > a0; echo one > README; printf 'build/\n*.o\n' > .gitignore
        for name in 'with space' $'new\nline' $'not\xffutf8' -dash '日本' 'back\slash' "$(printf 'n%.0s' {{1..255}})"; do
            echo "$name" > "./$name"
        done
        git add -A; GIT_COMMITTER_DATE='1000000000 +0200' git commit -qm one
        echo two > README; seq 20001 > src/numbers; git add -A; GIT_COMMITTER_DATE='1100000000 +0000' git commit -qm two
        git update-index --add --cacheinfo "160000,$(git rev-parse HEAD),module"; mkdir module
        git rm -q a0; GIT_COMMITTER_DATE='1200000000 +0000' git commit -qm three"#
    ));
    sandbox
}

fn mounted() -> Sandbox {
    let sandbox = repository("");
    sandbox.sh(MOUNT);
    sandbox
}

fn errno<T>(result: std::io::Result<T>) -> Option<rustix::io::Errno> {
    rustix::io::Errno::from_io_error(&result.err()?)
}
