//! Random system calls give the same results in a workspace as in a checkout.

use everfs_testkit::fixtures::sandbox;
use everfs_testkit::{Outcome, Sandbox, assert_same};
use rstest::rstest;

use crate::model;

#[rstest]
fn a_workspace_follows_the_model_through_upgrade_commit_kill_and_discard(sandbox: Sandbox) {
    // The base uses the names that the calls use, so that they meet its files and directories.
    sandbox.sh("git init -q r; cd r; mkdir -p a/a a/b b/c; seq 3000 | tee a/a/a a/c b/c/b > c; echo x > a/b/b
        chmod +x a/c; ln -s nowhere b/a
        git add -A; git commit -qm base");
    model::check(40, |calls| {
        sandbox.sh("if [ -d w ]; then everfs unmount w; everfs workspace w --delete --yes; fi
            rm -rf plain; git clone -q r plain; everfs workspace w --repo r; rm -rf {w,plain}/.git");
        let mut marks = 0;
        let mut committed = None;
        model::run_alike(&calls, &sandbox.path("w"), &sandbox.path("plain"), |expected| {
            marks += 1;
            if marks != 2 {
                sandbox.everfs("upgrade w").succeeds();
            } else if !sandbox.everfs("-C w commit -m mark").succeeds().is_empty() {
                committed = Some(expected);
            }
        });
        sandbox.kill("w");
        sandbox.everfs("workspace w").succeeds();
        assert_same(&sandbox.tree("w"), &sandbox.tree("plain"), "the resumed workspace");
        if let Some(expected) = &committed {
            sandbox.everfs("-C w discard --yes").succeeds();
            assert_same(&sandbox.tree("w"), expected, "the workspace after discard");
        }
    });
}
