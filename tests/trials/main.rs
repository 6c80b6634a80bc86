//! `exec` and `bisect`. They are a suite of their own because a new mount namespace begins with a
//! copy of every mount, which would hold up another test's unmount. So no test here unmounts.

mod bisect;
mod exec;

use everfs_testkit::Sandbox;
use everfs_testkit::fixtures::sandbox;

/// The recorded directory `d`, which `script` has filled. Copies are made in `tmp`.
fn recorded(script: &str) -> Sandbox {
    let mut sandbox = sandbox();
    sandbox.set_env("TMPDIR", sandbox.path("tmp"));
    sandbox.sh(&format!("mkdir tmp d; (cd d; {script}); everfs mount d; everfs -C d mark good"));
    sandbox
}

/// Whatever is left of throwaway copies: mounts, directories, pins and logs.
fn leftovers(sandbox: &Sandbox) -> String {
    sandbox.sh("grep -o \"$PWD/tmp[^ ]*\" /proc/mounts || true; find tmp -maxdepth 1 -name 'everfs*'
        find data \\( -name '*.pin' -o -path '*/workspaces/*' \\) -prune -print
        ls run/everfs/*.log | tail -n +2")
}
