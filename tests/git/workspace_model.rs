//! Random system calls give the same results in a workspace as in a checkout.

use crate::model;
use crate::support::Sandbox;

#[test]
fn a_workspace_follows_the_model_through_upgrade_commit_kill_and_discard() {
    let sandbox = Sandbox::new();
    // The base uses the names that the calls use, so that they meet its files and directories.
    sandbox.sh("git init -q r; cd r; mkdir -p a/a a/b b/c; seq 3000 | tee a/a/a a/c b/c/b > c; echo x > a/b/b; chmod +x a/c; ln -s nowhere b/a
        git add -A; git commit -qm base");
    let (mount, plain) = (sandbox.path("w"), sandbox.path("plain"));
    model::check(40, |calls| {
        sandbox.sh("if [ -d w ]; then everfs unmount w; everfs workspace w --delete --yes; fi
            rm -rf plain; git clone -q r plain; everfs workspace w --repo r; rm -rf {w,plain}/.git");
        let (mut marks, mut committed) = (0, None);
        model::run_alike(&calls, &mount, &plain, |expected| {
            marks += 1;
            if marks != 2 {
                sandbox.sh("everfs upgrade w");
            } else if !sandbox.sh("everfs -C w commit -m mark").is_empty() {
                committed = Some(expected);
            }
        });
        sandbox.kill("w");
        sandbox.sh("everfs workspace w");
        model::assert_same(&model::snapshot(&mount), &model::snapshot(&plain), "the resumed workspace");
        if let Some(expected) = &committed {
            sandbox.sh("everfs -C w discard --yes");
            model::assert_same(&model::snapshot(&mount), expected, "the workspace after discard");
        }
    });
}
