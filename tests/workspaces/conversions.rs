//! Files that Git converts on their way into a checkout.

use everfs_testkit::{Outcome, Sandbox, eventually};
use rstest::rstest;

use crate::{git_sandbox, repository_of};

const CONVERTED: &str = r"printf '%s\n' '*.ps1 text working-tree-encoding=UTF-16LE' '*.rot filter=rot13' '*.bat eol=crlf' \
        '*.bin filter=lfs -text' > .gitattributes
    mkdir dir; echo b > b; seq 1000 > dir/large.bin; printf 'one\r\n' > dir/run.bat
    for name in a dir/moved edited; do echo hello | iconv -t UTF-16LE > $name.ps1; echo hello > $name.rot; done";

/// What the commit on the branch `work` changes.
fn changes(sandbox: &Sandbox) -> String {
    sandbox.sh("git -C r diff --name-status -M main work")
}

#[test]
fn touching_or_moving_a_converted_file_commits_it_unchanged() {
    let sandbox = repository_of(CONVERTED);
    sandbox.sh("everfs workspace w --repo r; diff -r -x .git r w; test -z \"$(git -C w status --porcelain)\"
        touch w/a.*; mv w/dir w/new; everfs unmount w; everfs workspace w; diff -r r/dir w/new
        everfs -C w commit -m work --branch work");
    let moved =
        ["large.bin", "moved.ps1", "moved.rot", "run.bat"].map(|name| format!("R100\tdir/{name}\tnew/{name}\n"));
    assert_eq!(changes(&sandbox), moved.concat());
    assert_eq!(sandbox.sh("everfs -C w diff a.ps1; everfs -C w diff a.rot"), "");
}

#[test]
fn a_filter_runs_once_for_a_file_and_only_when_that_is_used() {
    let sandbox = repository_of(CONVERTED);
    sandbox.sh("git -C r config filter.rot13.smudge \"echo %f >> $PWD/ran; tr a-z n-za-m\"; : > ran
        everfs workspace w --repo r; git -C w log > /dev/null; ls w w/dir; cat w/b");
    assert_eq!(sandbox.read("ran"), "");
    assert_eq!(
        sandbox.sh("stat -c %s w/a.rot; cat w/a.rot; echo more >> w/a.rot; cat w/a.rot"),
        "6\nhello\nhello\nmore\n"
    );
    assert_eq!(sandbox.read("ran"), "a.rot\n");
}

/// It speaks the long-running protocol up to the first file, and then gives up for good.
const ABORTING: &str = r#"printf '0016git-filter-server\n000eversion=2\n00000016capability=smudge\n0000'
    printf '0011status=abort\n0000'; cat > /dev/null"#;

#[rstest]
#[case::exits_with_an_error("git config filter.rot13.smudge 'cat; false'")]
#[case::is_not_installed("git config filter.rot13.smudge no-such-program")]
#[case::has_no_program("git config filter.rot13.smudge ''; git config filter.rot13.required true")]
#[case::aborts("git config filter.rot13.process \"sh $SCRATCH/aborting\"")]
#[case::unknown_encoding("echo '*.rot working-tree-encoding=NO-SUCH' > .git/info/attributes")]
fn a_filter_that_fails_is_an_error_and_never_raw_content(#[case] breaking: &str) {
    let sandbox = repository_of(CONVERTED);
    sandbox.write("aborting", ABORTING);
    sandbox.dir("r").sh(breaking);
    sandbox.sh("everfs workspace w --repo r; ls -l w; cat w/b");
    for script in ["cat w/a.rot", "cat w/edited.rot", "echo more >> w/a.rot"] {
        let tried = sandbox.try_sh(script);
        assert_eq!(tried.get_output().stdout, b"");
        tried.fails_with("Input/output error");
    }
    assert!(sandbox.daemon_log("w").contains("cannot check out a.rot"));
    sandbox.everfs("-C w commit -m no").fails();
    sandbox.sh("echo anew > w/a.rot; grep anew w/a.rot; rm w/edited.rot");
}

#[test]
fn a_file_can_be_read_once_its_filter_works_again() {
    let sandbox = repository_of(CONVERTED);
    sandbox.sh(
        "git -C r config filter.rot13.smudge \"test -e $PWD/online && tr a-z n-za-m\"; everfs workspace w --repo r",
    );
    sandbox.try_sh("cat w/a.rot").fails_with("Input/output error");
    sandbox.write("online", "");
    eventually("it is read", || sandbox.holds("grep -x hello w/a.rot"));
}

#[test]
fn a_discard_neither_runs_a_filter_nor_writes_a_file_that_nobody_changed() {
    let sandbox = repository_of(CONVERTED);
    sandbox.sh("git -C r config filter.rot13.smudge \"touch $PWD/ran; false\"; rm -r r/.git/lfs/objects
        everfs workspace w --repo r; echo junk >> w/b; everfs -C w discard --yes; test $(cat w/b) = b; test ! -e ran");
    assert_eq!(sandbox.status("w")["changed"], 0);
}

#[test]
fn git_crypt_files_appear_unlocked_and_are_committed_encrypted() {
    let sandbox = git_sandbox();
    sandbox.sh(
        "git init -q r; cd r; git-crypt init; echo 'secret filter=git-crypt' > .gitattributes; echo one > secret
        git add -A; git commit -qm one; cd ..; everfs workspace w --repo r; grep -x one w/secret
        test -z \"$(git -C w status --porcelain)\"; echo two >> w/secret; everfs -C w commit -m two --branch work
        git -C r cat-file blob work:secret | grep -aq GITCRYPT; git -C r merge -q work",
    );
    assert_eq!(sandbox.read("r/secret"), "one\ntwo\n");
}

#[test]
fn an_idle_filter_does_not_keep_the_repository_from_being_unmounted() {
    let sandbox = repository_of(CONVERTED);
    sandbox.sh("everfs mount r; everfs workspace w --repo r; cmp w/dir/large.bin r/dir/large.bin");
    eventually("it can be unmounted", || sandbox.holds("everfs unmount r"));
    sandbox.sh("grep hello w/a.rot");
}

/// With conversions switched off and its settings deleted, a workspace is on disk as the first release left it.
#[rstest]
#[case::resumed("everfs unmount w; everfs workspace w")]
#[case::upgraded("everfs upgrade w")]
fn a_released_workspace_keeps_its_work_and_commits_no_damage(#[case] taking_over: &str) {
    let sandbox = repository_of(CONVERTED);
    sandbox.sh(&format!(
        "echo '* -text -filter !eol !working-tree-encoding' > r/.git/info/attributes
        everfs workspace w --repo r; git -C w status; grep -x uryyb w/a.rot; cat w/dir/*
        touch w/a.*; mv w/dir w/new; echo more >> w/edited.ps1; sed -i '$azber' w/edited.rot; echo own > w/b
        rm r/.git/info/attributes data/everfs/workspaces/*/settings.json; {taking_over}
        diff -r r/dir w/new; cmp r/a.ps1 w/a.ps1; printf 'hello\\nmore\\n' | cmp - w/edited.rot
        printf 'hello\\nmore\\n' | iconv -t UTF-16LE | cmp - w/edited.ps1
        everfs -C w commit -m work --branch work"
    ));
    let moved =
        ["large.bin", "moved.ps1", "moved.rot", "run.bat"].map(|name| format!("R100\tdir/{name}\tnew/{name}\n"));
    assert_eq!(changes(&sandbox), format!("M\tb\nM\tedited.ps1\nM\tedited.rot\n{}", moved.concat()));
    assert_eq!(sandbox.sh("git -C r show work:edited.ps1 work:edited.rot"), "hello\nmore\nuryyb\nzber\n");
}
