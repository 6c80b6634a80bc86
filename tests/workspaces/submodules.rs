//! Submodules in a workspace on a commit.

use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::rstest;

use crate::repository_of;

/// All that a workspace must leave alone in the real submodule.
const REAL_STATE: &str = "cd r/sub; git rev-parse --show-toplevel HEAD; git branch -av; git status --porcelain
    git ls-files --stage; git config --local --list";

fn with_submodule() -> Sandbox {
    repository_of(
        "git init -q ../lib; echo one > ../lib/file; git -C ../lib add -A; git -C ../lib commit -qm lib
        git submodule -q add ../lib sub",
    )
}

#[rstest]
#[case::by_everfs("everfs -C w commit -m bump --branch bump")]
#[case::by_git("git -C w commit -qam bump; git -C w branch bump")]
#[case::left_behind("git -C w submodule -q update")]
fn a_commit_in_a_submodule_outlives_the_workspace_and_moves_nothing_outside(#[case] then: &str) {
    let sandbox = with_submodule();
    let before = sandbox.sh(REAL_STATE);
    let id =
        sandbox.sh("everfs workspace w --repo r; grep -q one w/sub/file; test -z \"$(git -C w status --porcelain)\"
        git -C w submodule -q update --init; git -C w/sub switch -q main
        echo two > w/sub/file; git -C w/sub commit -qam inner; git -C w/sub rev-parse HEAD");
    sandbox.sh(&format!("{then}; everfs unmount w; everfs workspace w --delete --yes; git -C r/sub gc -q --prune=now"));
    assert_eq!(sandbox.sh(&format!("git -C r/sub show {}:file", id.trim())), "two\n");
    assert_eq!(sandbox.sh(REAL_STATE), before);
    assert_eq!(
        sandbox.sh("git -C r/sub for-each-ref --format='%(refname)' refs/everfs"),
        format!("refs/everfs/kept/{id}")
    );
}

#[test]
fn one_that_only_the_workspace_has_initialised_is_kept_too() {
    with_submodule().sh("git clone -q r clone; everfs workspace w --repo clone; test -z \"$(ls -A w/sub)\"
        git -C w submodule -q update --init; rm w/sub/file; everfs unmount w; everfs workspace w; test ! -e w/sub/file
        echo two > w/sub/new; git -C w/sub add -A; git -C w/sub commit -qm inner; everfs -C w commit -m bump --branch bump
        everfs unmount w; everfs workspace w --delete --yes
        cd clone; git merge -q bump; git submodule -q update --init; grep two sub/new; test -z \"$(git status --porcelain)\"");
}

#[test]
fn one_that_the_working_tree_has_not_initialised_is_not_applied_there() {
    let sandbox = with_submodule();
    sandbox.sh("git clone -q r clone; everfs workspace w --repo clone; echo 1 > w/new; everfs -C w commit -m new
        everfs -C w discard --yes; git -C w submodule -q update --init");
    assert!(
        sandbox.everfs("-C w apply").remarks().contains("left out what is ignored or cannot be applied: sub/file\n")
    );
    sandbox.sh("test -e clone/new; test -z \"$(ls -A clone/sub)\"");
}

#[test]
fn one_stays_when_the_working_tree_gives_it_up() {
    with_submodule().sh("everfs workspace w --repo r; git -C w status; everfs unmount w
        git -C r submodule -q deinit sub; everfs workspace w; grep one w/sub/file");
}

#[test]
fn a_commit_of_a_moment_keeps_the_commits_that_it_names_or_is_refused() {
    let sandbox = with_submodule();
    sandbox.sh("everfs mount r; everfs workspace w --from r; echo two > w/sub/file; git -C w/sub commit -qam inner
        git init -q w/own; git -C w/own commit -q --allow-empty -m own");
    let commit = "-C w commit -m bump --repo ../r --branch bump";
    sandbox.everfs(commit).fails_with("the repository own has commits that would go with the workspace");
    sandbox.sh(&format!(
        "rm -rf w/own; everfs {commit}; everfs unmount w; everfs workspace w --delete --yes
        git -C r/sub show $(git -C r rev-parse bump:sub):file | grep two"
    ));
}

#[test]
fn the_base_of_a_submodule_is_kept_from_gc() {
    with_submodule().sh("cd r/sub; git checkout -q --detach; echo rare > file; git commit -qam rare; cd ..
        git commit -qam rare; cd ..; everfs workspace w --repo r; git -C w status; everfs unmount w
        cd r/sub; git checkout -q main; git reflog expire --expire=now --all; git gc -q --prune=now; cd ../..
        everfs workspace w; grep rare w/sub/file");
}

#[test]
fn uncommitted_changes_in_one_are_named_applied_and_discarded() {
    let sandbox = with_submodule();
    sandbox.sh("everfs workspace w --repo r; echo two > w/sub/file");
    assert_output!(sandbox.everfs("-C w commit -m nothing").remarks(), @"
    warning: the changes in the submodule sub are left out; commit them there first
    nothing to commit
    ");
    assert_output!(sandbox.everfs("-C w apply").succeeds(), @"modify    sub/file");
    sandbox.sh("grep two r/sub/file; git -C w/sub commit -qam inner; git -C w commit -qam bump
        echo three > w/sub/file; git -C w/sub commit -qam dropped; echo four > w/sub/file; everfs -C w discard --yes
        grep two w/sub/file; test -z \"$(git -C w status --porcelain)\"");
}
