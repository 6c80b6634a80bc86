//! Refs, and a repository that changes while it is mounted.

use std::time::Duration;

use everfs_testkit::fixtures::{git_mount, repository, sandbox};
use everfs_testkit::{Sandbox, eventually, repeating};
use rstest::rstest;

use crate::MOUNT;

#[rstest]
#[case::files("")]
#[case::reftable("--ref-format=reftable")]
fn refs_of_every_kind_lead_to_their_commit(#[case] init: &str) {
    let sandbox = repository(init);
    sandbox.sh(&format!(
        "cd r; git branch a/b/c HEAD~; git branch a/d; git branch a-b; git branch $'odd\\xff'; git tag light HEAD~2
        git tag -am note inner HEAD~; git tag -am note outer/most inner 2>/dev/null; git tag tree HEAD^{{tree}}
        git update-ref refs/remotes/origin/main HEAD~2
        git symbolic-ref refs/remotes/origin/HEAD refs/remotes/origin/main
        git checkout -q --detach HEAD~; cd ..; {MOUNT}"
    ));
    for _ in 0..2 {
        sandbox.sh(r#"for ref in branches/{main,a/b/c,a/d,a-b,$'odd\xff'} tags/{light,inner,outer/most} remotes/origin/{main,HEAD} HEAD; do
                test "$(realpath "m/$ref")" = "$PWD/m/commits/$(git -C r rev-parse "${ref/branches/heads}^{commit}")"
            done"#);
        assert_eq!(
            sandbox.sh("ls -A m m/commits m/branches/a m/tags | xargs"),
            "m: HEAD branches commits remotes tags m/branches/a: b d m/commits: m/tags: inner light outer\n"
        );
        sandbox.sh(&format!("git -C r pack-refs --all; everfs unmount m; {MOUNT}"));
    }
}

#[rstest]
fn a_unique_prefix_is_a_symlink_and_other_objects_are_absent(git_mount: Sandbox) {
    git_mount.sh(r#"id=$(git -C r rev-parse HEAD); test "$(readlink m/commits/${id:0:7})" = $id
        test -f m/commits/${id:0:7}/README
        test "$(readlink m/commits/${id^^})" = $id
        for name in $(git -C r rev-parse HEAD: HEAD:README) ${id:0:3} ${id}0 zzzzzz ${id//?/0} ${id}${id}; do
            test ! -e m/commits/$name
        done"#);
}

#[rstest]
fn an_unborn_head_is_absent_until_the_first_commit(sandbox: Sandbox) {
    let listing = sandbox.sh(&format!("git init -q r; {MOUNT}; test ! -L m/HEAD; ls m m/branches | xargs"));
    assert_eq!(listing, "m: branches commits remotes tags m/branches:\n");
    sandbox.sh("echo hi > r/f; git -C r add f; git -C r commit -qm first; cmp r/f m/HEAD/f");
    eventually("HEAD is listed", || sandbox.sh("ls m").contains("HEAD"));
}

#[rstest]
#[case::files("")]
#[case::reftable("--ref-format=reftable")]
fn changes_show_long_before_the_ttl_also_after_an_upgrade(#[case] init: &str) {
    let sandbox = repository(init);
    sandbox.sh(&format!("git -C r branch x/old; {MOUNT} --ref-ttl 3000; ls -lR m/branches m/HEAD; everfs upgrade m"));
    let shows = |change: &str, check: &str| {
        sandbox.dir("r").sh(change);
        eventually(check, || sandbox.holds(check));
    };
    shows("echo new > README; git commit -qam four", "cmp r/README m/HEAD/README; cmp r/README m/branches/main/README");
    shows("git branch -f x/old HEAD~3", "grep one m/branches/x/old/README");
    shows("git branch y/z/new", "ls m/branches | grep y; ls m/branches/y/z | grep new");
    shows("git pack-refs --all; git branch -f y/z/new HEAD~3", "grep one m/branches/y/z/new/README");
    shows("git branch -qD x/old", "test ! -e m/branches/x; test \"$(ls m/branches | xargs)\" = 'main y'");
    shows("git branch x; git gc -q --prune=now", "test -L m/branches/x; cmp r/src/numbers m/branches/x/src/numbers");
}

#[test]
fn the_ttl_catches_a_change_that_the_watcher_cannot_see() {
    let sandbox = repository("");
    // Watches do not follow a symlink to a directory.
    sandbox.sh(&format!(
        "mv r/.git/refs/heads heads; ln -s $PWD/heads r/.git/refs/heads; git -C r branch b; {MOUNT} --ref-ttl 0.2
        ls -l m/branches; git -C r rev-parse HEAD~2 | tee heads/b > heads/c"
    ));
    eventually("both show", || sandbox.holds("grep one m/branches/b/README; ls m/branches | grep -x c"));
}

#[test]
fn readers_see_no_error_through_200_repacks() {
    let sandbox = repository("");
    sandbox.sh(&format!(
        "git -C r branch a/b; {MOUNT} --ref-ttl 0 --entry-ttl 0 --attr-ttl 0 --tree-cache 1 --blob-small-cache 0"
    ));
    let read = || {
        assert_eq!(sandbox.read("m/branches/a/b/src/deep/er/file"), "same\n");
        assert_eq!(std::fs::read_dir(sandbox.path("m/branches")).unwrap().count(), 2);
        std::thread::sleep(Duration::from_millis(2));
    };
    // The first hundred pile packs up; the rest replace them.
    let repack = "git config core.fsync none
        for n in {1..200}; do
            echo $n > README; git commit -qam $n; git update-ref refs/heads/a/b HEAD; git pack-refs --all
            if ((n <= 100)); then git repack -qd; elif ((n % 10)); then git repack -qad; else git gc -q --prune=now; fi
            cmp README ../m/HEAD/README
        done";
    repeating(read, || sandbox.dir("r").sh(repack));
    assert_eq!(sandbox.daemon_log("m"), "");
}
