//! The Git mount, its hot upgrade, and workspaces, on real mounts.

#[path = "../support/model.rs"]
mod model;

mod inodes;
mod refs;
mod trees;
mod upgrade;
mod workspace_commit;
mod workspace_files;
mod workspace_model;
mod workspace_past;
mod workspace_survival;

const MOUNT: &str = "everfs git --repo r --mountpoint m";

fn errno<T>(result: std::io::Result<T>) -> Option<rustix::io::Errno> {
    rustix::io::Errno::from_io_error(&result.err()?)
}

/// All that can be seen of a workspace, inode numbers and times included.
const SURVEY: &str = r"cd w; find . -printf '%p %y %m %n %i %s %T@ %l\n' | sort
    find . -type f -print0 | sort -z | xargs -0 cksum; cd ..";

/// Work of every kind, which needs only the tools of a checkout.
const WORK: &str = r#"echo edited >> README; mv src lib; echo new > lib/deep/new; rm -- a.b -dash
    chmod +x empty; chmod -x run; ln -s README readme; ln -sfn lib/numbers link; ln lib/numbers hard; rm -r a
    echo file > a
    rm dangling; mkdir -p dangling/empty; echo in > dangling/file; truncate -s 3 docs/twin; echo odd > $'odd\xfe\n'
    echo '*.txt text' > .gitattributes; printf 'a\r\nb\r\n' > dos.txt
    echo 'int main(void) { return 0; }' > main.c
    printf 'build/main: main.o\n\tmkdir -p build; cc -o $@ $<\n' > Makefile
    make -s; build/main; make -q"#;
