//! Workspaces on a moment: ignored paths, caches, and Git inside the copy.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox, assert_output, assert_same, eventually};
use rstest::rstest;

use crate::repository_of;

const CACHE: &str = "mkdir .cache; echo '*' > .cache/.gitignore
    echo 'Signature: 8a477f597d28d172789f06886806bc55' > .cache/CACHEDIR.TAG";

fn with_dependencies() -> Sandbox {
    recorded(&format!(
        "echo KEY > .env; echo '*.log' > .everfsignore; echo old > out.log; {CACHE}
        mkdir -p node_modules/left src/__pycache__; echo pad > node_modules/left/index.js; ln -s left node_modules/link"
    ))
}

#[test]
fn a_copy_is_of_now_and_has_ignored_paths_only_if_asked() {
    let sandbox = with_dependencies();
    sandbox.sh("everfs unmount d; echo late > d/src/late; everfs workspace plain --from d
        everfs workspace w --from d --with-ignored");
    assert_eq!(sandbox.sh("cd plain; find . -mindepth 1 | sort | xargs"), "./.env ./.everfsignore ./src ./src/late\n");
    assert_same(&sandbox.tree("w"), &sandbox.tree("d"), "the copy");
    assert_output!(sandbox.everfs("workspace d/node_modules/w --from d --with-ignored").fails(), @"
    error: a copy of [SANDBOX]/d with its ignored paths cannot lie inside it
    hint: choose a mountpoint outside it
    ");
}

#[test]
fn ignored_paths_are_copied_on_write_and_outlast_the_originals() {
    let sandbox = with_dependencies();
    let before = sandbox.tree("d");
    sandbox.sh(
        "everfs workspace w --from d --with-ignored; echo more | tee -a w/node_modules/link/index.js > w/.cache/new
        rm w/out.log; mv w/src/__pycache__ w/moved",
    );
    assert_same(&sandbox.tree("d"), &before, "the directory");
    sandbox.sh("rm -r d/node_modules; echo new > d/later.log; echo new > d/recorded");
    eventually("a new ignored file shows", || sandbox.holds("grep new w/later.log"));
    sandbox.sh("everfs unmount w; everfs workspace w; test ! -e w/recorded; test ! -e w/out.log");
    assert_eq!(
        sandbox.sh("grep -r . w/node_modules"),
        "w/node_modules/left/index.js:pad\nw/node_modules/left/index.js:more\n"
    );
}

#[test]
fn what_is_moved_out_of_the_ignored_paths_becomes_the_workspaces_own() {
    with_dependencies().sh("everfs workspace w --from d --with-ignored; ln w/out.log w/linked; mv w/out.log w/kept
        mv w/node_modules w/vendor; everfs -C w apply; rm -r d/node_modules d/out.log
        everfs unmount w; everfs workspace w; everfs -C w apply
        for top in w d; do grep pad $top/vendor/link/index.js; grep old $top/kept; grep old $top/linked; done");
}

#[rstest]
#[case::inside("r/pkg")]
#[case::around("outer")]
fn a_copy_of_another_level_than_the_repositorys_top_is_not_committed(#[case] dir: &str) {
    let sandbox = repository_of("mkdir pkg; touch a pkg/b");
    let repo = if dir == "outer" { "outer/r" } else { "r" };
    sandbox
        .sh(&format!("mkdir outer; cp -a r outer; everfs mount {dir}; everfs workspace w --from {dir}; touch w/new"));
    sandbox.everfs(&format!("-C w commit -m no --repo ../{repo}")).fails_with("is not the top of that repository");
}

#[test]
fn a_build_does_not_take_the_present_output_for_that_of_the_past() {
    let sandbox = recorded("echo out > .everfsignore; echo past > in; printf 'out: in\\n\\tcp in out\\n' > Makefile");
    sandbox
        .in_dir("everfs mark then; echo present > in; make; everfs workspace ../w --from . --at then --with-ignored");
    assert_eq!(sandbox.sh("make -s -C w; cat w/out d/out"), "past\npresent\n");
    assert_eq!(sandbox.sh("stat -c %y w/Makefile"), sandbox.sh("stat -c %y d/.everfs/at/then/Makefile"));
}

#[rstest]
fn a_commit_neither_adds_a_cache_nor_deletes_what_is_not_recorded(#[values("", "--with-ignored")] flag: &str) {
    let sandbox = repository_of(&format!("echo a > f; mkdir node_modules; echo tracked > node_modules/x; {CACHE}"));
    sandbox.sh(&format!(
        "everfs mount r; everfs workspace w --from r {flag}; echo b >> w/f; everfs -C w commit -m try --repo ../r --branch try"
    ));
    assert_eq!(sandbox.sh("git -C r diff --name-only main try"), "f\n");
}

#[rstest]
#[case::linked_worktree("git -C r worktree add -q ../d -b feature", ".")]
#[case::relative_link("git -C r worktree add -q ../d -b feature; echo 'gitdir: ../r/.git/worktrees/d' > d/.git", ".")]
#[case::separate_git_dir("git clone -q --separate-git-dir apart r d", ".")]
#[case::symlink("git clone -q r d; mv d/.git apart; ln -s $PWD/apart d/.git", ".")]
#[case::worktree_inside("git clone -q r d; git -C d worktree add -q inner -b feature", "inner")]
#[case::ignored_worktree("git clone -q r d; git -C d worktree add -q node_modules/inner", "node_modules/inner")]
#[case::configured_tree("git clone -q r d; git -C d config core.worktree $PWD/d", ".")]
fn git_in_a_copy_changes_no_real_checkout(#[case] layout: &str, #[case] checkout: &str) {
    let sandbox = repository_of("echo one > file");
    sandbox.sh(&format!("{layout}; everfs mount d; everfs workspace w --from d --with-ignored"));
    let real = format!(
        "cd d/{checkout}; git branch -v; git rev-parse HEAD; git ls-files --stage; git status --porcelain; cat file"
    );
    let before = sandbox.sh(&real);
    let made = sandbox.dir(format!("w/{checkout}")).sh("test -z \"$(git status --porcelain)\"
        echo try >> file; git commit -qam experiment; git worktree repair; git show --format=%s --name-only
        git switch -qc other; git rm -q file");
    assert_eq!(made, "experiment\n\nfile\n");
    assert_eq!(sandbox.sh(&real), before);
    sandbox.sh("everfs unmount w; everfs workspace w --delete --yes");
    assert_eq!(sandbox.sh(&real), before);
}
