//! Workspaces on a past moment of a recorded directory.

use everfs_testkit::fixtures::repository;
use everfs_testkit::{Outcome, Sandbox, assert_output};

use crate::{SURVEY, WORK};

/// Records `r`, and mounts `w` on a moment that `then` is a copy of and that `r` has left behind.
fn workspace_on_the_past() -> Sandbox {
    let sandbox = repository("");
    sandbox.sh("mv r/.git repo.git; git -C repo.git config core.bare true; everfs mount r
        echo secret > r/kept.o; head -c 300000 /dev/urandom > r/noise; chmod 640 r/noise
        setfattr -n user.a -v b r/README
        cp -a r then; everfs sync r; seq=$(everfs -C r status --json | grep -oP '\"seq\":\\K[0-9]+')
        rm -r r/src r/noise; echo now > r/README; everfs workspace w --from r --at $seq");
    sandbox
}

#[test]
fn prune_cannot_take_the_base_and_the_work_survives() {
    let sandbox = workspace_on_the_past();
    sandbox.sh("echo later > r/later; everfs -C r prune --before now; diff -r --no-dereference then w
        test $(stat -c %a w/noise) = 640
        everfs unmount w; everfs -C r prune --before now; everfs unmount r; everfs workspace w
        diff -r --no-dereference then w");
    let before = sandbox.sh(&format!("(cd w; {WORK}); (cd then; {WORK}); {SURVEY}"));
    assert_eq!(sandbox.sh(&format!("everfs upgrade w > /dev/null; {SURVEY}")), before);
    sandbox.kill("w");
    sandbox.sh("everfs workspace w; diff -r --no-dereference then w
        test $(getfattr --only-values -n user.a w/README) = b; grep now r/README
        everfs unmount w; everfs workspace w --delete --yes; test -z \"$(find data -name '*.pin')\"");
    assert_output!(sandbox.everfs("workspace other --from r --at nonsense").fails(), @"
    error: there is no mark named nonsense, nor is that a seq, an age or a time
    hint: there are no marks; a REV is a seq from `everfs log`, a mark, an age (10m, 2 hours ago), a local time (14:05, 2026-03-01 14:05) or RFC 3339
    ");
}

#[test]
fn a_commit_needs_a_repository_and_discard_returns_to_it() {
    let sandbox = workspace_on_the_past();
    assert_output!(sandbox.everfs("-C w commit -m no").fails(), @"
    error: a workspace on a past moment has no repository of its own
    hint: name one with --repo
    ");
    sandbox.sh(&format!(
        r#"(cd w; {WORK}); (cd then; {WORK}); top=$PWD
        id=$(everfs -C w commit -m past --repo $top/repo.git --branch past)
        export GIT_DIR=$top/repo.git
        (cd then; export GIT_WORK_TREE=.; git add -A; test $(git write-tree) = $(git rev-parse past^{{tree}}))
        test $(git rev-parse $id^) = $(git rev-parse main)
        test -z "$(everfs -C w commit -m again --repo $top/repo.git)"
        rm -r w/lib w/kept.o; everfs -C w discard --yes; diff -r --no-dereference then w
        echo more > w/more; next=$(everfs -C w commit -m more --repo $top/repo.git); git gc -q --prune=now
        test $(git rev-parse $next^) = $id
        unset GIT_DIR; git init -q empty; first=$(everfs -C w commit -m first --repo $top/empty --branch b)
        git -C empty fsck
        test $(git -C empty rev-list b) = $first"#
    ));
}

#[test]
fn a_new_workspace_at_the_same_place_leaves_the_commits_of_the_old_one() {
    workspace_on_the_past().sh(
        "one=$(everfs -C w commit -m one --repo $PWD/repo.git); everfs unmount w; everfs workspace w --delete --yes
        everfs workspace w --from r --at now; everfs -C w commit -m two --repo $PWD/repo.git
        git -C repo.git for-each-ref refs/everfs | grep $one",
    );
}
