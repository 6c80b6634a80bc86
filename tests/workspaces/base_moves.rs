//! A base that moves, or is gone.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::rstest;

use crate::repository_of;

const FILES: &str = "mkdir -p src/deep; echo a > src/deep/edited; echo b > src/unread; echo c > deleted";
const WORK: &str = "echo more >> w/src/deep/edited; echo only-copy > w/new; rm w/deleted";
const OWN_FILES: &str = "./new:only-copy\n./src/deep/edited:a\n./src/deep/edited:more\n";

fn at_work() -> Sandbox {
    let sandbox = repository_of(FILES);
    sandbox.sh(&format!("everfs workspace w --repo r; git -C w status; {WORK}"));
    sandbox
}

fn files_of_workspace(sandbox: &Sandbox) -> String {
    sandbox.sh("cd w; grep -r . . | sort")
}

#[rstest]
#[case::renamed_while_unmounted("everfs unmount w; mv r s; everfs workspace w", "s")]
#[case::renamed_while_mounted("mv r s", "s")]
#[case::moved_down("mkdir -p x/y; mv r x/y/s", "x/y/s")]
#[case::beside_a_copy("everfs unmount w; cp -a r a-copy; mv r s; git init -q r; everfs workspace w", "s")]
#[case::named_by_the_user("everfs unmount w; cp -a r .s; rm -rf r; everfs workspace w --repo .s", ".s")]
fn a_workspace_follows_its_repository(#[case] moving: &str, #[case] place: &str) {
    let sandbox = at_work();
    sandbox.sh(moving);
    assert_eq!(sandbox.sh("git -C w status --porcelain"), " D deleted\n M src/deep/edited\n?? new\n");
    sandbox.sh(&format!("grep b w/src/unread; everfs -C w commit -m work --branch work; git -C {place} show work:new"));
    sandbox.kill("w");
    sandbox.sh(&format!(
        "everfs workspace w; grep b w/src/unread; everfs unmount w; everfs workspace w --delete --yes
        test -z \"$(git -C {place} for-each-ref refs/everfs)\"; test $(git -C {place} worktree list | wc -l) = 1"
    ));
}

#[test]
fn without_its_repository_a_workspace_has_its_own_files_until_that_is_back() {
    let sandbox = at_work();
    sandbox.sh("everfs unmount w; tar -cf r.tar r; rm -rf r");
    assert_output!(sandbox.everfs("workspace w").remarks(), @"
    warning: the repository [SANDBOX]/r/.git is gone, so the workspace has only its own files, and is read-only
    hint: if the repository has moved, unmount the workspace and name its new place with --repo
    ");
    assert_eq!(files_of_workspace(&sandbox), OWN_FILES);
    sandbox.try_sh("echo more >> w/new").fails_with("Read-only");
    for command in ["commit -m no", "discard --yes", "apply", "diff"] {
        sandbox.everfs(&format!("-C w {command}")).fails_with("is gone");
    }
    assert!(sandbox.status("w")["warnings"][0].as_str().unwrap().contains("is gone"));
    sandbox.sh("tar -xf r.tar; everfs status w; grep b w/src/unread; test ! -e w/deleted; echo more >> w/new");
}

#[test]
fn a_repository_that_is_deleted_under_a_mounted_workspace_leaves_it_its_own_files() {
    let sandbox = at_work();
    sandbox.sh("rm -rf r; everfs status w");
    assert_eq!(files_of_workspace(&sandbox), OWN_FILES);
    sandbox.sh("everfs unmount w; everfs workspace w --delete --yes");
}

#[rstest]
#[case::mounted("")]
#[case::unmounted("everfs unmount w")]
fn a_workspace_follows_its_recorded_directory(#[case] before: &str) {
    recorded(FILES).sh(&format!(
        "everfs workspace w --from d; {WORK}; everfs unmount d; {before}
        mv d moved; mountpoint -q w || everfs workspace w; grep b w/src/unread
        everfs -C w apply; grep only-copy moved/new"
    ));
}

#[test]
fn a_new_directory_at_the_old_path_is_not_applied_to() {
    recorded(FILES).sh(&format!(
        "everfs workspace w --from d; {WORK}; everfs unmount d; mv d moved; mkdir d
        everfs -C w apply; grep only-copy moved/new; rmdir d"
    ));
}

#[test]
fn a_new_history_at_the_same_path_is_not_taken_for_the_base() {
    let sandbox = recorded(FILES);
    sandbox.sh(&format!(
        "everfs workspace w --from d; {WORK}; everfs unmount w; everfs unmount d; everfs drop d --yes
        seq 20 | (cd d; xargs touch); everfs mount d; everfs sync d; everfs workspace w"
    ));
    assert_eq!(files_of_workspace(&sandbox), OWN_FILES);
}

#[test]
fn forget_names_the_workspace_and_leaves_what_that_has_edited() {
    let sandbox = recorded("echo only-copy > kept; echo one > edited");
    sandbox.sh("everfs workspace w --from d; mv w/kept w/renamed; echo two >> w/edited; rm d/kept d/edited");
    assert_output!(sandbox.everfs("-C d forget kept").fails(), @"
    error: forgetting kept erases all its versions, and cannot be undone; it goes from the workspace [SANDBOX]/w too
    hint: add --yes to go ahead
    ");
    let said = everfs_testkit::mask(&sandbox.everfs("-C d forget edited --yes").remarks());
    assert!(said.contains("also erased it from the base of the workspace [SANDBOX]/w\n"), "{said}");
    sandbox.sh("everfs unmount w; everfs workspace w");
    assert_eq!(files_of_workspace(&sandbox), "./edited:one\n./edited:two\n./renamed:only-copy\n");
    sandbox.sh("mv w/edited w/away; test ! -e w/edited");
}
