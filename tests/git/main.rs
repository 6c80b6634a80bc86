//! The Git mount, its hot upgrade, and workspaces, on real mounts.

#[path = "../support/model.rs"]
mod model;
#[path = "../support/mod.rs"]
mod support;

mod inodes;
mod refs;
mod trees;
mod upgrade;
mod workspace_commit;
mod workspace_files;
mod workspace_model;
mod workspace_past;
mod workspace_survival;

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

/// A sandbox with a workspace `w` on the repository `r`.
fn workspace() -> Sandbox {
    let sandbox = repository("");
    sandbox.sh("everfs workspace w --repo r");
    sandbox
}

/// All that can be seen of a workspace, inode numbers and times included.
const SURVEY: &str = r"cd w; find . -printf '%p %y %m %n %i %s %T@ %l\n' | sort; find . -type f -print0 | sort -z | xargs -0 cksum; cd ..";

/// Work of every kind, which needs only the tools of a checkout.
const WORK: &str = r#"echo edited >> README; mv src lib; echo new > lib/deep/new; rm -- a.b -dash
    chmod +x empty; chmod -x run; ln -s README readme; ln -sfn lib/numbers link; ln lib/numbers hard; rm -r a; echo file > a
    rm dangling; mkdir -p dangling/empty; echo in > dangling/file; truncate -s 3 docs/twin; echo odd > $'odd\xfe\n'
    echo '*.txt text' > .gitattributes; printf 'a\r\nb\r\n' > dos.txt
    echo 'int main(void) { return 0; }' > main.c; printf 'build/main: main.o\n\tmkdir -p build; cc -o $@ $<\n' > Makefile
    make -s; build/main; make -q"#;
