//! Workspaces and Git: committing, discarding, and Git's own commands inside.

use everfs_testkit::fixtures::{repository, workspace};
use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::rstest;

use crate::WORK;

#[rstest]
#[case::default("")]
#[case::sha256("--object-format=sha256")]
#[case::reftable("--ref-format=reftable")]
fn a_commit_has_the_tree_that_the_same_work_gives_in_a_checkout(#[case] init: &str) {
    repository(init).sh(&format!(
        r#"everfs workspace w --repo r; git clone -q r plain; diff -r --no-dereference -x .git w plain
        (cd w; {WORK}); (cd plain; {WORK}; git add -A)
        unset GIT_AUTHOR_NAME GIT_AUTHOR_EMAIL; git -C r config user.name configured
        git -C r config user.email c@example.invalid
        id=$(everfs -C w/lib commit -m $'-subject\n\nbody' --branch topic/one)
        test $(git -C r rev-parse $id^{{tree}}) = $(git -C plain write-tree)
        test "$(git -C r log -1 --format='%H %P %an %ae %s' topic/one)" = "$id $(git -C r rev-parse main) configured c@example.invalid -subject"
        git -C r fsck --strict; test -z "$(git -C w status --porcelain)$(git -C r status --porcelain)"
        test -x w/build/main"#
    ));
}

#[test]
fn a_branch_that_moved_or_is_checked_out_is_left_alone() {
    let sandbox = workspace();
    sandbox.sh(
        "echo 1 > w/new; everfs -C w commit -m one --branch b; echo 2 > w/new; everfs -C w commit -m two --branch b
        git -C r update-ref refs/heads/b $(git -C r commit-tree -p b -m theirs b^{tree}); echo 3 > w/new",
    );
    let refs = "git -C r for-each-ref; git -C w rev-parse HEAD; git -C w status --porcelain";
    let before = sandbox.sh(refs);
    assert_output!(sandbox.everfs("-C w commit -m three --branch b").fails(), @"
    error: the branch b has moved: it has commits that the workspace lacks
    hint: nothing was committed, and the work is still in the workspace; choose another branch
    ");
    assert_output!(sandbox.everfs("-C w commit -m three --branch main").fails(), @"
    error: the branch main is checked out at [SANDBOX]/r
    hint: nothing was committed, and the work is still in the workspace; choose another branch
    ");
    assert_output!(sandbox.everfs("-C w commit -m three --branch a..b").fails(), @"
    error: `a..b` is not a valid branch name
    ");
    assert_output!(sandbox.everfs("-C w commit -m").arg(" ").fails(), @"error: the commit message is empty");
    assert_eq!(sandbox.sh(refs), before);
    // A filter runs between the check and the update, so it can move the branch just then.
    sandbox.sh("git -C r branch c main; echo 'new filter=race' > w/.gitattributes
        git -C r config filter.race.clean 'git update-ref refs/heads/c main~; cat'");
    sandbox.everfs("-C w commit -m three --branch c").fails_with("no ref was moved");
    sandbox.sh("test $(git -C r rev-parse c) = $(git -C r rev-parse main~); grep 3 w/new");
}

#[rstest]
fn nothing_to_commit_is_a_message(workspace: Sandbox) {
    workspace.sh("touch w/README w/ignored.o; mkdir w/dir");
    workspace.everfs("-C w commit -m nothing").assert().success().stdout("").stderr("nothing to commit\n");
}

#[test]
fn git_works_inside_and_agrees_with_everfs_commit() {
    let sandbox = workspace();
    assert_eq!(sandbox.sh("git -C w status --porcelain; git -C w diff-files"), "");
    // Had Git distrusted the index, it would have read every file.
    assert!(sandbox.status("w")["requests"]["read"].as_u64().unwrap() <= 2);
    sandbox.sh(r#"git -C r worktree list | grep "/w .*locked"; cd w; echo owt > README
        test "$(git status --porcelain)" = ' M README'; git diff | grep -x +owt
        git switch -qc mine; git commit -qam 'by git'; test -z "$(everfs commit -m again)"
        echo more > more; id=$(everfs commit -m 'by everfs'); test $(git rev-parse mine) = $id
        test -z "$(git status --porcelain)"
        echo most > more; everfs commit -m 'named' --branch mine
        test "$(git log --format=%s | xargs)" = 'named by everfs by git three two one'
        git checkout -q main~2; grep one README; test ! -e more; git checkout -q mine; git fsck"#);
}

#[test]
fn gc_cannot_take_the_base_until_the_workspace_is_deleted() {
    let sandbox = repository("");
    let gc = "git -C r worktree prune; git -C r reflog expire --expire=now --all; git -C r gc -q --prune=now";
    let base = sandbox.sh("cd r; git checkout -q --detach; echo rare > rare; git add rare; git commit -qm rare
        git rev-parse HEAD; git checkout -q main");
    sandbox.sh(&format!(
        "everfs workspace w --repo r --rev {base} git -C w reset -q main; {gc}; everfs unmount w; {gc}
        everfs workspace w; grep rare w/rare"
    ));
    assert_output!(sandbox.everfs("workspace w --delete --yes").fails(), @"
    error: [SANDBOX]/w is already mounted
    hint: `everfs status` describes the mount, and `everfs unmount` ends it
    ");
    sandbox.everfs("unmount w").succeeds();
    assert_output!(sandbox.everfs("workspace w --delete").fails(), @"
    deleting the workspace takes the work on 1 path:
      created   rare
    error: deleting a workspace cannot be undone
    hint: add --yes to go ahead
    ");
    sandbox.sh(&format!(
        "everfs workspace w --delete --yes; {gc}; test -z \"$(ls data/everfs/workspaces)\"
        test $(git -C r worktree list | wc -l) = 1"
    ));
    assert!(!sandbox.holds(&format!("git -C r cat-file -e {base}")));
}

#[test]
fn discard_returns_to_the_last_commit_whoever_made_it() {
    let sandbox = workspace();
    let same = "diff -r --no-dereference -x .git w expected; test -z \"$(git -C w status --porcelain)\"";
    assert_output!(sandbox.everfs("-C w discard").fails(), @"
    error: discarding cannot be undone
    hint: `everfs diff` shows the work, but for ignored files, which go too; add --yes to drop it
    ");
    sandbox.sh(&format!(
        "cp -a w expected; (cd w; {WORK}; git add -A; ls -lR; test ! -e src; rm .git)
        everfs -C w discard --yes; {same}"
    ));
    sandbox.sh(&format!(
        "(cd w; {WORK}; everfs commit -m work); rm -r expected; cp -a w expected
        (cd w/docs; echo later | tee -a ../README ../hard ../build/main > new; rm -r ../dangling
         everfs discard --yes; /bin/pwd; test ! -e new)
        {same}; echo again >> w/README; everfs unmount w; everfs workspace w; everfs -C w discard --yes; {same}"
    ));
    sandbox.sh(&format!(
        "echo git | tee w/README > expected/README; git -C w commit -qam git
         rm -r expected/{{build,main.o,dangling/empty}}; git -C w show HEAD:dos.txt > expected/dos.txt
        echo later > w/README; rm -r w/lib; everfs -C w discard --yes; {same}
        test -z \"$(ls data/everfs/workspaces/*/data)\""
    ));
    sandbox.kill("w");
    sandbox.sh(&format!("git -C r gc -q --prune=now; everfs workspace w; {same}"));
}

#[rstest]
fn a_commit_cannot_plant_a_git_directory(repository: Sandbox) {
    repository.sh(r#"cd r; inner=$(printf "100644 blob $(git rev-parse HEAD:README)\tconfig\n" | git mktree)
        sub=$(printf "040000 tree $inner\t%s\n" .git ok | git mktree)
        id=$(git commit-tree -m planted $(printf "040000 tree $sub\t%s\n" .git sub | git mktree)); cd ..
        everfs workspace w --repo r --rev $id; test -f w/.git; test ! -e w/sub/.git; test "$(ls -A w/sub)" = ok"#);
}

#[rstest]
fn twenty_workspaces_on_one_repository_work_at_once(repository: Sandbox) {
    repository.sh(r#"for n in {1..20}; do
            (everfs workspace w$n --repo r; echo $n >> w$n/README; everfs -C w$n commit -m $n --branch b$n) & jobs+=($!)
        done
        for job in ${jobs[@]}; do wait $job; done
        for n in {1..20}; do
            test "$(git -C r show b$n:README | xargs)" = "two $n"; test "$(xargs < w$n/README)" = "two $n"
        done
        git -C r fsck; test $(git -C r worktree list | wc -l) = 21"#);
}

#[rstest]
fn discard_brings_back_a_deleted_directory_that_a_shell_is_still_in(workspace: Sandbox) {
    workspace.sh(r#"top=$PWD; mkdir w/made; echo in > w/made/twin; everfs -C w commit -m made
        for dir in docs made; do
            cd $top/w/$dir; exec 3< twin; rm -r $top/w/$dir; everfs -C $top/w discard --yes
            for _ in 1 2; do test "$(ls $top/w/$dir)" = twin; touch $top/w/$dir/twin; everfs upgrade $top/w; done
            ln $top/w/$dir/twin $top/w/$dir/new
        done"#);
}

#[test]
fn diff_applies_to_the_base_and_leaves_out_what_git_ignores() {
    let sandbox = workspace();
    assert_eq!(
        sandbox.sh("git init -q w/build/nested; touch w/run w/build/nested/f; cp w/README w/copy
        mv w/copy w/README; everfs -C w diff"),
        ""
    );
    sandbox.sh(&format!(
        r#"git clone -q r plain; (cd w; {WORK}; rm dos.txt; mv docs d; ln -s d docs; everfs diff > ../patch; git add -A)
        cd plain; git apply --index ../patch; test $(git write-tree) = $(git -C ../w write-tree)"#
    ));
    assert_output!(sandbox.everfs("diff w/README").succeeds(), @"
    diff --git a/README b/README
    index f719efd..7dc9056 100644
    --- a/README
    +++ b/README
    @@ -1 +1,2 @@
     two
    +edited
    ");
    assert_output!(sandbox.everfs("-C w diff --stat src").succeeds(), @"
    src/deep/er/file | +0 -1
    src/numbers | +0 -20001
    2 files changed, 0 insertions(+), 20002 deletions(-)
    ");
}

#[test]
fn a_branch_can_be_named_after_the_commit_and_one_in_a_rebase_is_refused() {
    let sandbox = workspace();
    sandbox.sh("echo 1 > w/new; id=$(everfs -C w commit -m one); everfs -C w commit -m one --branch late
        test $(git -C r rev-parse late) = $id; echo 2 > w/new
        GIT_SEQUENCE_EDITOR='sed -i 1ibreak' git -C r rebase -i HEAD~");
    assert_output!(sandbox.everfs("-C w commit -m two --branch main").fails(), @"
    error: the branch main is being rebased or bisected
    hint: nothing was committed, and the work is still in the workspace; choose another branch
    ");
}

#[test]
fn commits_that_only_a_workspace_has_are_not_dropped_by_a_new_one() {
    let sandbox = workspace();
    sandbox.sh("echo 1 > w/README; git -C w commit -qam only; everfs -C w discard --yes; everfs unmount w");
    assert_output!(sandbox.everfs("workspace w --repo r").fails(), @"
    error: there is already a workspace with work in it at [SANDBOX]/w
    hint: name the mountpoint alone to resume it, or with --delete --yes to drop it
    ");
}

#[rstest]
#[case::at_once("true")]
#[case::after_an_upgrade("everfs upgrade w")]
fn an_append_after_a_discard_goes_to_the_end_that_the_file_has_then(workspace: Sandbox, #[case] meanwhile: &str) {
    workspace.sh(&format!(
        "exec 3>> w/README; seq 100 >&3; everfs -C w discard --yes; {meanwhile}; echo after >&3
        everfs sync w; exec 3>&-; everfs unmount w; everfs workspace w; printf 'two\\nafter\\n' | cmp - w/README"
    ));
}
