//! Restoring a directory that holds a repository.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, assert_same};
use rstest::rstest;

use crate::{repository, state, subjects};

#[rstest]
fn a_commit_made_since_is_kept_under_a_ref_and_named(#[values("", "--ref-format=reftable")] init: &str) {
    let sandbox = repository(init, "");
    sandbox.in_dir("everfs mark step; echo mine >> b; git commit -qam mine");
    let ids = sandbox.in_dir("git rev-parse --short=7 @; git rev-parse --short=7 @~");
    let (mine, one) = ids.trim().split_once('\n').unwrap();
    let said = sandbox.in_dir("everfs restore --at step 2>&1");
    assert!(said.contains(&format!("branch main: {mine} -> {one}\n")), "{said}");
    assert!(said.contains(&format!("commit {mine} is kept as refs/everfs/kept/{mine}\n")), "{said}");
    sandbox.in_dir("git reflog expire --expire=now --all; git gc -q --prune=now");
    assert_eq!(subjects(&sandbox, &format!("refs/everfs/kept/{mine}")), "mine one");
    assert_eq!(sandbox.in_dir("git log --format=%s; git status -s"), "one\n");
}

#[test]
fn a_workspace_on_the_repository_keeps_its_commit_and_its_git() {
    let sandbox = repository("", "");
    sandbox.sh("everfs -C d mark step; everfs workspace w --repo d; echo work > w/new
         everfs -C w commit -m work --branch feature; echo bad > d/b; everfs -C d restore --at step");
    assert_eq!(subjects(&sandbox, "feature"), "work one");
    assert_eq!(sandbox.sh("git -C w status -s; git -C d status -s"), "");
}

#[test]
fn another_worktree_and_its_branch_are_left_as_they_are() {
    let sandbox = repository("", "git worktree add -q ../other -b other");
    sandbox.sh("everfs -C d mark step; cd other; git commit -q --allow-empty -m theirs; echo x >> b; git add b");
    sandbox.dir("d").everfs("restore --at step").succeeds();
    assert_eq!(sandbox.sh("git -C other log --format=%s; git -C other status -s"), "theirs\none\nM  b\n");
}

#[rstest]
#[case::in_place("echo 3 > b")]
#[case::deleted("rm -rf .git")]
fn a_lock_does_not_come_back(#[case] later: &str) {
    let sandbox = repository("", "git switch -qc other; echo 2 > b; git commit -qam two");
    sandbox.in_dir("git switch -q main");
    let during_the_switch = sandbox.saves("b").pop().unwrap()["seq"].clone();
    sandbox.in_dir(&format!("test -e .everfs/at/{during_the_switch}/.git/index.lock; {later}"));
    sandbox.dir("d").everfs(&format!("restore --at {during_the_switch}")).succeeds();
    assert_eq!(sandbox.in_dir("find .git -name '*.lock'; git add b"), "");
}

#[test]
fn what_was_collected_since_comes_back() {
    let sandbox = repository("", "git commit -q --allow-empty -m two; echo staged > b; git add b; git gc -q");
    let before = state(&sandbox);
    sandbox.in_dir(
        "everfs mark step; git reset -q --hard @~; git reflog expire --expire=now --all; git gc -q --prune=now
         everfs restore --at step",
    );
    assert_eq!(state(&sandbox), before);
    assert_eq!(sandbox.in_dir("git reflog --format=%gs | tail -n2"), "commit: two\ncommit (initial): one\n");
}

#[test]
fn no_git_leaves_the_repository_as_it_is() {
    let sandbox = repository("", "");
    sandbox.in_dir("everfs mark step; echo mine >> b; git commit -qam mine; mkdir .git/hooks; touch .git/hooks/new");
    let before = sandbox.tree("d/.git");
    sandbox.dir("d").everfs("restore --at step --no-git").succeeds();
    assert_same(&sandbox.tree("d/.git"), &before, "after --no-git");
    assert_eq!(sandbox.in_dir("git status -s"), " M b\n");
}

#[test]
fn one_ref_or_the_index_can_be_restored_alone() {
    let sandbox = repository("", "git branch x");
    sandbox.in_dir("everfs mark step; echo mine >> b; git commit -qam mine; git branch -f x; git pack-refs --all");
    sandbox.dir("d").everfs("restore .git/refs/heads/x --at step").succeeds();
    assert_eq!(sandbox.in_dir("git log --format=%s%d; git status -s"), "mine (HEAD -> main)\none (x)\n");
    sandbox.dir("d").everfs("restore .git/index --at step").succeeds();
    assert_eq!(sandbox.in_dir("git status -s"), "MM b\n");
}

#[test]
fn a_repository_made_since_stays() {
    let sandbox = recorded("echo old > f");
    sandbox.in_dir("everfs mark step; git init -q; echo new > f; git add f; git commit -qm mine");
    let said = sandbox.in_dir("everfs restore --at step 2>&1");
    assert!(said.contains("the repository .git stays: it was made since"), "{said}");
    assert_eq!(sandbox.in_dir("git show HEAD:f; cat f"), "new\nold\n");
}

#[rstest]
#[case::moved("mv r moved; git -C moved commit -q --allow-empty -m mine")]
#[case::made_anew("rm -rf r; git init -q -b main r; git -C r commit -q --allow-empty -m mine")]
fn a_repository_that_is_no_longer_where_it_was_is_merged_all_the_same(#[case] later: &str) {
    let sandbox = recorded("git init -q -b main r; git -C r commit -q --allow-empty -m one");
    sandbox.in_dir(&format!("everfs mark step; {later}; everfs restore --at step; git -C r fsck --no-dangling"));
    let facts = "ls; git -C r log --format=%s; git -C r log -1 --format=%s --glob=refs/everfs/kept";
    assert_eq!(sandbox.in_dir(facts), "r\none\nmine\n");
}

#[rstest]
fn no_damage_makes_a_restore_fail(
    #[values("", "--ref-format=reftable")] init: &str,
    #[values("truncate -s 0", "truncate -s 30", "sed -i s/[a-f]/\\\\xff/g", "chmod 0")] damage: &str,
) {
    let sandbox = repository(init, "git tag -am v1 v1; git gc -q; git commit -q --allow-empty -m two");
    let before = state(&sandbox);
    let modes = sandbox.in_dir("stat -c %a .git/HEAD .git/config");
    sandbox.in_dir(&format!(
        "everfs mark step; chmod -R u+w .git; find .git -type f -exec {damage} {{}} +; everfs restore --at step"
    ));
    assert_eq!(state(&sandbox), before);
    assert_eq!(sandbox.in_dir("stat -c %a .git/HEAD .git/config"), modes);
}

#[rstest]
#[case::commit("git commit -q --allow-empty -m mine")]
#[case::fast_forward("git merge -q ahead")]
#[case::merge("git merge -q apart -m merge")]
#[case::rebase("git rebase -q apart")]
fn without_a_moment_the_last_git_command_is_taken_back_whole(
    #[case] command: &str,
    #[values("", "git update-index --force-write-index; git status")] look: &str,
) {
    let sandbox = repository(
        "",
        "git switch -qc apart; echo 2 > src/a; git commit -qam apart; git switch -q main; echo 2 > b; git commit -qam two
         git switch -qc ahead; echo 3 > b; git commit -qam ahead; git switch -q main",
    );
    let facts = "git fsck --no-dangling; git branch -v; git status --long; cat b src/a";
    sandbox.in_dir("git tag earlier; echo earlier > untracked");
    let before = sandbox.in_dir(facts);
    sandbox.in_dir(&format!("{command}\n{look}\neverfs restore ."));
    assert_eq!(sandbox.in_dir(facts), before);
}
