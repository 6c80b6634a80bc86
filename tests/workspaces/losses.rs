//! What `discard` and `--delete` take, and who hears of it.

use std::collections::BTreeSet;
use std::mem::MaybeUninit;

use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::rstest;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::repository_of;

const WORK: &str =
    "echo more >> edited; touch same; rm -r gone dir; echo KEY > .env; mkdir -p made/deep; touch made/deep/f";

fn workspace() -> Sandbox {
    let sandbox =
        repository_of("echo .env > .gitignore; mkdir dir; for name in edited same gone dir/f; do echo 1 > $name; done");
    sandbox.everfs("workspace w --repo r").succeeds();
    sandbox
}

#[rstest]
#[case::on_the_base("true")]
#[case::after_everfs_commit("echo 1 > committed; everfs commit -m two")]
#[case::after_git_commit("echo 1 > committed; git add -A; git commit -qm two")]
fn discard_names_just_what_it_would_take(#[case] before: &str) {
    let sandbox = workspace();
    sandbox.dir("w").sh(&format!("{before}; {WORK}"));
    assert_output!(sandbox.everfs("-C w discard").fails(), @"
    a discard takes the work on 5 paths:
      created   .env
      deleted   dir/
      modified  edited
      deleted   gone
      created   made/
    error: discarding cannot be undone
    hint: `everfs diff` shows the work, but for ignored files, which go too; add --yes to drop it
    ");
    assert!(sandbox.everfs("-C w discard --yes").remarks().contains("created   .env"));
    assert_eq!(sandbox.sh("git -C w status --porcelain --ignored; everfs -C w discard --yes 2>&1"), "");
}

#[test]
fn discard_names_a_file_that_was_committed_and_then_deleted() {
    let sandbox = workspace();
    sandbox.sh("cd w; echo 1 > later; git add later; git commit -qm later; rm later");
    sandbox.everfs("-C w discard").fails_with("on 1 path:\n  deleted   later\n");
}

#[test]
fn discard_names_a_change_of_mode() {
    let sandbox = workspace();
    sandbox.sh("chmod go= w/dir w/same");
    sandbox.everfs("-C w discard").fails_with("on 2 paths:\n  modified  dir/\n  modified  same\n");
}

#[test]
fn a_version_that_is_only_staged_is_named() {
    let sandbox = workspace();
    sandbox.sh("cd w; echo 2 > edited; git add edited; echo 1 > edited");
    sandbox.everfs("-C w discard").fails_with("on 1 path:\n  staged    edited\n");
    sandbox.everfs("unmount w").succeeds();
    sandbox.everfs("workspace w --delete").fails_with("on 1 path:\n  staged    edited\n");
}

#[test]
fn delete_names_files_and_commits_that_nothing_else_has() {
    let sandbox = workspace();
    sandbox.sh("cd w; echo 1 > safe; everfs commit -m safe --branch safe; echo KEY > .env; echo 1 > lost
        everfs commit -m 'on no branch'; echo more >> edited; cd ..; everfs unmount w");
    let short_id = sandbox.sh("git --git-dir r/.git/worktrees/* rev-parse --short HEAD");
    assert_output!(sandbox.everfs("workspace w --delete").fails().replace(short_id.trim(), "[ID]"), @"
    deleting the workspace takes the work on 2 paths:
      created   .env
      modified  edited
    deleting the workspace takes 1 commit that no branch has:
      [ID] on no branch
    error: deleting a workspace cannot be undone
    hint: add --yes to go ahead
    ");
    sandbox.sh("everfs workspace w; grep KEY w/.env");
}

#[test]
fn discard_keeps_the_ignored_files_of_a_commit_that_had_nothing_to_commit() {
    workspace()
        .sh("cd w; echo KEY > .env; everfs commit -m nothing; echo junk | tee junk >> .env; everfs discard --yes
        test ! -e junk; test $(cat .env) = KEY");
}

#[rstest]
fn a_file_watcher_hears_of_each_path_that_a_discard_changes(
    #[values("true", "everfs commit -m nothing")] before: &str,
) {
    let sandbox = workspace();
    sandbox.dir("w").sh(&format!("{before}; {WORK}"));
    let queue = inotify::init(CreateFlags::NONBLOCK).unwrap();
    let events = WatchFlags::MODIFY | WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVED_TO;
    inotify::add_watch(&queue, sandbox.path("w"), events).unwrap();
    sandbox.everfs("-C w discard --yes").succeeds();

    let mut heard = BTreeSet::new();
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut reader = inotify::Reader::new(&queue, &mut buffer);
    while let Ok(event) = reader.next() {
        let name = event.file_name().unwrap_or_default().to_string_lossy().into_owned();
        heard.insert((name, (event.events() - ReadFlags::ISDIR).bits()));
    }
    for (name, event) in [
        ("edited", ReadFlags::MODIFY),
        ("gone", ReadFlags::CREATE),
        ("gone", ReadFlags::MODIFY),
        ("dir", ReadFlags::MOVED_TO),
        (".env", ReadFlags::DELETE),
        ("made", ReadFlags::DELETE),
    ] {
        assert!(heard.contains(&(name.into(), event.bits())), "no {event:?} for {name} in {heard:?}");
    }
    sandbox.sh("diff -r -x .git r w");
}
