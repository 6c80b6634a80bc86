//! Undo and redo of what a run did with Git.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox, assert_same};
use rstest::rstest;

use crate::{repository, state, subjects};

const REFTABLE: &str = "--ref-format=reftable";

/// `topic` has one more commit, which conflicts with the one that `main` then gets.
const TWO_BRANCHES: &str = "git switch -qc topic; sed -i 1s/.*/topic/ b; git commit -qam topic
    git switch -q main; sed -i 1s/.*/main/ b; git commit -qam main";

fn run(sandbox: &Sandbox, script: &str) {
    sandbox.dir("d").everfs("run -- bash -ec").arg(script).succeeds();
}

/// All that `everfs undo` prints.
fn undo(sandbox: &Sandbox) -> String {
    sandbox.in_dir("everfs undo 2>&1")
}

#[track_caller]
fn assert_says(said: &str, words: &str) {
    assert!(said.contains(words), "wanted {words:?}, got:\n{said}");
}

#[rstest]
#[case::commit("echo new > new; git add -A; git commit -qm two")]
#[case::reset("git reset -q --hard HEAD~; git stash clear; git tag -d v1; git branch -D topic")]
#[case::purge("git branch -D topic; git stash clear; git reflog expire --expire=now --all; git gc -q --prune=now")]
#[case::rename("git branch -m main main2; git branch -D topic; git branch topic/a")]
#[case::merge_left_open("git merge topic || true")]
#[case::rebase_left_open("git rebase topic || true")]
#[case::cherry_pick_left_open("git cherry-pick topic || true")]
#[case::settings("git remote add far away; git config core.bare true")]
#[case::sparse("git sparse-checkout set --sparse-index other")]
#[case::objects_deleted("rm -rf .git/objects")]
#[case::emptied("rm -rf .git/*")]
#[case::deleted("rm -rf .git")]
#[case::made_anew("refs=$(git rev-parse --show-ref-format); rm -rf .git; git init -q --ref-format=$refs; git add -A")]
#[case::overwritten("find .git -type f -exec sh -c 'rm -f $0; echo junk > $0' {} \\;")]
#[case::killed_with_a_lock("git add -A; touch .git/index.lock")]
fn a_run_on_its_own_is_taken_back_exactly(#[case] script: &str, #[values("", REFTABLE)] init: &str) {
    let sandbox = repository(init, &format!("{TWO_BRANCHES}; git tag -am v1 v1; echo x >> b; git stash -q"));
    let before = state(&sandbox);
    run(&sandbox, script);
    undo(&sandbox);
    assert_eq!(state(&sandbox), before);
    sandbox.in_dir("git stash pop -q; git commit -qam usable");
}

#[rstest]
fn a_commit_is_reported_in_git_s_words_and_can_be_redone(#[values("", REFTABLE, "--object-format=sha256")] init: &str) {
    let sandbox = repository(init, "");
    run(&sandbox, "echo x >> b; git commit -qam two");
    let done = state(&sandbox);
    let line = sandbox.in_dir("echo branch main: $(git rev-parse --short=7 @) '->' $(git rev-parse --short=7 @~)");
    assert_says(&undo(&sandbox), &line);
    assert_eq!(subjects(&sandbox, "--all"), "one");
    sandbox.dir("d").everfs("redo").succeeds();
    assert_eq!(state(&sandbox), done);
}

#[rstest]
fn a_later_commit_on_another_branch_is_no_conflict(#[values("", REFTABLE)] init: &str) {
    let sandbox = repository(init, "");
    run(&sandbox, "git switch -qc agent; echo x >> b; git commit -qam agent; git switch -q main");
    sandbox.in_dir("echo mine > mine; git add mine; git commit -qm mine; git pack-refs --all");
    undo(&sandbox);
    assert_eq!(subjects(&sandbox, "--all"), "mine one");
    assert_eq!(sandbox.in_dir("git branch; git status -s"), "* main\n");
}

#[test]
fn only_what_the_run_staged_is_unstaged() {
    let sandbox = repository("", "");
    run(&sandbox, "git mv b c");
    sandbox.in_dir("echo mine > mine; git add mine; everfs undo");
    assert_eq!(sandbox.in_dir("git status -s"), "A  mine\n");
}

#[test]
fn different_lines_that_are_staged_in_one_file_merge() {
    let sandbox = repository("", "");
    run(&sandbox, "sed -i 2s/.*/run/ b; git add b");
    sandbox.in_dir("sed -i 19s/.*/mine/ b; git add b; everfs undo; git fsck --no-dangling");
    assert_eq!(sandbox.in_dir("git show :b"), sandbox.in_dir("seq 20 | sed 19s/.*/mine/"));
}

#[test]
fn what_the_run_staged_and_someone_committed_stays_committed() {
    let sandbox = repository("", "");
    run(&sandbox, "echo x >> b; git add b");
    sandbox.in_dir("git commit -qm mine; everfs undo");
    assert_eq!(sandbox.in_dir("git status -s"), " M b\n");
}

#[test]
fn a_checkout_that_was_made_sparse_since_stays_so() {
    let sandbox = repository("", "mkdir hidden; echo 1 > hidden/f; git add -A; git commit -qm two");
    run(&sandbox, "echo 2 > src/a; git add src/a");
    sandbox.in_dir("git sparse-checkout set src; everfs undo");
    assert_eq!(sandbox.in_dir("git status -s; git ls-files -v; cat src/a"), "H b\nS hidden/f\nH src/a\na\n");
}

#[test]
fn a_sparse_index_with_an_intent_to_add_stays_readable() {
    let sandbox = repository(
        "",
        "mkdir hidden; echo 1 > hidden/f; git add -A; git commit -qm two
         git sparse-checkout set --sparse-index src; touch src/new; git add -N src/new",
    );
    run(&sandbox, "git rm -q b");
    assert_eq!(sandbox.in_dir("everfs undo > /dev/null; git status -s"), " A src/new\n");
    assert_eq!(sandbox.in_dir("git fsck --no-dangling; git ls-files --sparse"), "b\nhidden/\nsrc/a\nsrc/new\n");
}

#[test]
fn refs_come_back_into_the_storage_that_the_repository_has_now() {
    let sandbox = repository(REFTABLE, TWO_BRANCHES);
    let refs = "git fsck --no-dangling; git for-each-ref; git status -sb";
    let before = sandbox.in_dir(refs);
    run(&sandbox, "rm -rf .git; git init -q; git add -A; git commit -qm fresh");
    undo(&sandbox);
    assert_eq!(sandbox.in_dir(refs), before);
    assert_eq!(sandbox.in_dir("git rev-parse --show-ref-format"), "files\n");
}

#[test]
fn settings_merge_by_key() {
    let sandbox = repository("", "");
    run(&sandbox, "git config user.name run; git config --add a.list run");
    sandbox.in_dir("git config user.email mine; git config --add a.list mine; everfs undo");
    assert_eq!(sandbox.in_dir("git config --local -l | grep -v ^core"), "user.email=mine\na.list=mine\n");
}

#[rstest]
fn stashes_merge_by_entry(#[values("", REFTABLE)] init: &str) {
    let sandbox = repository(init, "echo old >> b; git stash -qm old");
    run(&sandbox, "git stash drop -q; echo run >> b; git stash -qm run");
    sandbox.in_dir("echo mine >> src/a; git stash -qm mine; git gc -q --prune=now; everfs undo; git fsck");
    assert_eq!(sandbox.in_dir("git stash list --format=%gs"), "On main: mine\nOn main: old\n");
}

#[rstest]
fn a_deleted_branch_comes_back_with_the_commits_that_git_has_collected(#[values("", "git gc -q")] packing: &str) {
    let sandbox = repository("", &format!("{TWO_BRANCHES}; git reflog expire --expire=now --all; {packing}"));
    run(&sandbox, "git branch -D topic");
    sandbox.in_dir("git gc -q --prune=now; everfs undo");
    assert_eq!(subjects(&sandbox, "topic"), "topic one");
}

#[test]
fn a_branch_that_has_been_checked_out_since_stays() {
    let sandbox = repository("", "");
    run(&sandbox, "git branch feat; git branch spare");
    sandbox.in_dir("git switch -q feat");
    assert_says(&undo(&sandbox), "branch feat stays as it is: it is checked out");
    assert_eq!(sandbox.in_dir("git branch"), "* feat\n  main\n");
}

#[test]
fn a_commit_whose_branch_was_deleted_after_the_run_merged_it_is_kept() {
    let sandbox = repository("", "git switch -qc mine; git commit -q --allow-empty -m mine; git switch -q main");
    run(&sandbox, "git merge -q mine");
    sandbox.in_dir("git branch -qd mine");
    assert_says(&undo(&sandbox), "is kept as refs/everfs/kept/");
    assert_eq!(subjects(&sandbox, "main"), "one");
    assert_eq!(subjects(&sandbox, "--glob=refs/everfs/kept"), "mine one");
}

#[test]
fn a_bare_repository_keeps_the_objects_that_a_later_merge_needs() {
    let sandbox = recorded(
        "git init -q -b main ../seed; git -C ../seed commit -q --allow-empty -m one; git clone -q --bare ../seed store
         git -C store worktree add -q ../main main; git -C store worktree add -q -b agent ../agent",
    );
    run(&sandbox, "cd agent; echo 2 > g; git add g; git commit -qm two");
    sandbox.in_dir("git -C main merge -q --no-ff -m mine agent; everfs undo; git -C main fsck --no-dangling");
    let logs = "for w in main agent; do git -C $w log --topo-order --format=%s | xargs; git -C $w status -s; done";
    assert_eq!(sandbox.in_dir(logs), "mine two one\none\n");
}

#[rstest]
#[case::outside("../other")]
#[case::inside("trees/other")]
fn a_worktree_in_which_someone_has_worked_stays(#[case] place: &str) {
    let sandbox = repository("", "");
    run(&sandbox, &format!("git worktree add -q {place} -b feature"));
    sandbox.in_dir(&format!("echo mine >> {place}/b"));
    assert_says(&undo(&sandbox), "other stays");
    assert_eq!(sandbox.in_dir(&format!("git -C {place} status -sb")), "## feature\n M b\n");
}

#[rstest]
#[case::worktree("git worktree add -q made -b feature")]
#[case::clone("git clone -q . made")]
#[case::submodule("git -c protocol.file.allow=always submodule -q add $PWD made")]
fn a_checkout_at_which_others_have_only_looked_goes(#[case] script: &str) {
    let sandbox = repository("", "");
    let before = state(&sandbox);
    run(&sandbox, script);
    sandbox.in_dir("git -C made update-index --force-write-index; everfs undo; test ! -e made; test ! -e .git/modules");
    assert_eq!(state(&sandbox), before);
}

#[rstest]
#[case::same_branch(
    "git commit --allow-empty -m run",
    "git commit --allow-empty -m mine",
    "branch main has since moved"
)]
#[case::old_branch_gone("git switch -c new", "git branch -D main", "HEAD cannot go back to branch main")]
#[case::old_branch_taken("git switch -c new", "git worktree add ../w main", "has since been checked out in")]
#[case::moved_branch_taken("git branch -f topic", "git switch topic", "branch topic would move")]
#[case::rival_name("git branch -D topic", "git branch topic/a", "cannot come back while branch topic/a exists")]
#[case::merging("git commit --allow-empty -m run", "git merge topic || true", "git merge --abort")]
#[case::rebasing("git commit --allow-empty -m run", "git rebase topic || true", "git rebase --abort")]
#[case::same_setting("git config a.b run", "git config a.b mine", "a.b has since been changed again")]
#[case::new_repository("git init new", "git -C new commit --allow-empty -m mine", "worked in this new repository")]
fn a_real_conflict_changes_nothing(#[case] script: &str, #[case] later: &str, #[case] reason: &str) {
    let sandbox = repository("", TWO_BRANCHES);
    run(&sandbox, &format!("echo run > file; {script}"));
    sandbox.in_dir(later);
    let before = sandbox.tree("d");
    let said = sandbox.dir("d").everfs("undo").fails_with(reason);
    assert_says(&said, ".git");
    assert_says(&said, "by git (pid");
    assert_same(&sandbox.tree("d"), &before, "after a refusal");
}

#[test]
fn force_keeps_the_commit_that_it_takes_off_a_branch() {
    let sandbox = repository("", "");
    run(&sandbox, "git commit -q --allow-empty -m run");
    sandbox.in_dir("git commit -q --allow-empty -m mine; everfs undo --force");
    assert_eq!(subjects(&sandbox, "main"), "one");
    assert_eq!(subjects(&sandbox, "--glob=refs/everfs/kept"), "mine run one");
}

#[test]
fn a_git_command_that_is_running_is_waited_for() {
    let sandbox = repository("", "");
    run(&sandbox, "git branch made");
    sandbox.in_dir(
        "mkfifo ../editing ../written; echo x >> b
         GIT_EDITOR='echo > ../editing; read x < ../written; echo mine >' git commit -qa &
         read < ../editing; status=0; everfs undo 2> ../said || status=$?; echo > ../written; wait; test $status = 1",
    );
    assert_says(&sandbox.read("said"), "a Git command is running");
    assert_eq!(sandbox.in_dir("everfs undo > /dev/null; git branch"), "* main\n");
}

#[test]
fn a_repository_that_was_moved_since_is_followed() {
    let sandbox = recorded("git init -q -b main old; git -C old commit -q --allow-empty -m one");
    run(&sandbox, "git -C old commit -q --allow-empty -m two");
    sandbox.in_dir("mv old new; git -C new tag mine HEAD~; everfs undo");
    assert_eq!(sandbox.in_dir("git -C new log --format=%s%d"), "one (HEAD -> main, tag: mine)\n");
}

#[test]
fn many_deleted_refs_come_back_packed() {
    let sandbox =
        repository("", "seq -f 'create refs/tags/t%g HEAD' 300 | git update-ref --stdin; git pack-refs --all");
    let before = state(&sandbox);
    run(&sandbox, "rm .git/packed-refs");
    assert_says(&undo(&sandbox), "tag t1: back at");
    assert_eq!(state(&sandbox), before);
    assert_eq!(sandbox.in_dir("ls .git/refs/tags"), "");
}

#[rstest]
#[case::fast_forward("git merge -q feat")]
#[case::merged_and_deleted("git merge -q --no-ff -m mine feat; git branch -qd feat")]
fn a_branch_into_which_the_run_s_commit_was_merged_is_named(#[case] later: &str) {
    let sandbox = repository("", "");
    run(&sandbox, "git switch -qc feat; echo bad >> b; git commit -qam bad");
    let commit = sandbox.in_dir("git rev-parse --short=7 @");
    sandbox.in_dir(&format!(
        "git switch -qc apart main; git commit -q --allow-empty -m apart; git switch -q main; {later}"
    ));
    let said = undo(&sandbox);
    assert_says(&said, &format!("branch main still has commit {}; `git revert`", commit.trim()));
    assert!(!said.contains("apart"), "{said}");
}

/// A run does `first`, waits while someone else does `mine`, and then does `last`.
fn run_around(sandbox: &Sandbox, first: &str, mine: &str, last: &str) {
    sandbox.write("run.sh", format!("{first}; echo > ../go; read < ../done; {last}"));
    sandbox.in_dir(&format!(
        "mkfifo ../go ../done; everfs run -- bash -e ../run.sh & read < ../go; {mine}; echo > ../done; wait $!"
    ));
}

#[rstest]
#[case::reset("git commit -q --allow-empty -m run", "git reset -q --hard @~2")]
#[case::deleted("git switch -qc new", "git switch -q main; git branch -qD new")]
fn a_commit_that_was_made_during_the_run_and_dropped_by_it_is_kept(#[case] first: &str, #[case] last: &str) {
    let sandbox = repository("", "");
    run_around(&sandbox, first, "git commit -q --allow-empty -m mine", last);
    sandbox.dir("d").everfs("undo").fails_with("in the middle of these changes, which then took it off");
    assert_says(&sandbox.in_dir("everfs undo --force 2>&1"), "is kept as refs/everfs/kept/");
    assert_eq!(subjects(&sandbox, "--branches"), "one");
    assert!(subjects(&sandbox, "--glob=refs/everfs/kept").starts_with("mine "));
}

#[rstest]
#[case::stashed("echo run > f", "echo mine >> f", "git stash -qu", "tail -n1 f")]
#[case::worktree("git worktree add -q w", "echo mine >> w/b", "git worktree remove -f w", "tail -n1 w/b")]
fn work_in_a_file_that_the_run_made_and_git_deleted_is_named_with_a_way_back(
    #[case] first: &str,
    #[case] mine: &str,
    #[case] last: &str,
    #[case] read: &str,
) {
    let sandbox = repository("", "");
    run_around(&sandbox, first, mine, last);
    let said = undo(&sandbox);
    let warning = said.lines().find(|line| line.contains("stays deleted")).unwrap();
    let way_back = warning.split('`').nth(1).unwrap();
    assert_eq!(sandbox.in_dir(&format!("{way_back} >&2; {read}")), "mine\n");
}

#[test]
fn work_in_a_repository_that_the_run_made_and_deleted_is_a_conflict_with_a_way_back() {
    let sandbox = repository("", "");
    run_around(&sandbox, "git init -q n", "git -C n commit -q --allow-empty -m mine", "rm -rf n");
    let said = sandbox.dir("d").everfs("undo").fails_with("and then deleted");
    let way_back = said.split('`').find(|part| part.starts_with("everfs restore ")).unwrap();
    let script = format!("everfs undo --force >&2; {way_back} >&2; git -C n log --format=%s");
    assert_eq!(sandbox.in_dir(&script), "mine\n");
}

#[test]
fn undoing_a_save_that_git_made_in_passing_points_to_the_whole_command() {
    let sandbox = repository("", "git branch kept");
    let seq = sandbox.in_dir("git branch -qD kept; everfs log --json | sed -n 1p");
    let seq = serde_json::from_str::<serde_json::Value>(&seq).unwrap()["seq"].clone();
    let said = sandbox.dir("d").everfs(&format!("undo --save {seq}")).fails_with("which Git wrote in passing");
    let way_on = said.split('`').nth(1).unwrap();
    assert_eq!(sandbox.in_dir(&format!("{way_on} >&2; git branch")), "  kept\n* main\n");
}

#[rstest]
#[case::partial("everfs undo --partial >&2 || true; git -C sub log --format=%s", "mine\none\n")]
#[case::force("everfs undo --force >&2; ls -A", ".git\nb\nsrc\n")]
fn a_new_submodule_with_someone_s_commit_stays_usable_or_goes_whole(#[case] undo: &str, #[case] expected: &str) {
    let sandbox = repository("", "");
    run(&sandbox, "git -c protocol.file.allow=always submodule -q add $PWD sub");
    sandbox.in_dir("git -C sub commit -q --allow-empty -m mine");
    assert_eq!(sandbox.in_dir(undo), expected);
}
