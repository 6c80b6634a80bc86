//! Pending work outlives the daemon, and failures lose none of it.

use std::io::Write;
use std::time::Duration;

use everfs_testkit::fixtures::{repository, sandbox, workspace};
use everfs_testkit::{Outcome, Sandbox, assert_output, eventually, mask, repeating};
use rstest::rstest;

use crate::{SURVEY, WORK};

#[test]
fn everything_survives_upgrade_unmount_and_kill() {
    let sandbox = workspace();
    let before = sandbox.sh(&format!("(cd w; {WORK}; mkfifo fifo); {SURVEY}"));
    assert_eq!(sandbox.sh(&format!("everfs upgrade w > /dev/null; {SURVEY}")), before);
    assert_eq!(sandbox.sh(&format!("everfs unmount w; test -z \"$(ls -A w)\"; everfs workspace w; {SURVEY}")), before);
    sandbox.kill("w");
    assert_eq!(sandbox.sh(&format!("everfs workspace w; {SURVEY}")), before);
}

#[test]
fn closed_files_survive_a_kill_at_any_time() {
    let sandbox = workspace();
    for round in 0..5 {
        let content = |n: usize| format!("{}\n", n % 7).repeat(1 + n % 3 * 3000);
        let path = |n: usize| sandbox.path(format!("w/{round}-{n}"));
        let save = |n| {
            std::fs::write(sandbox.path("w/draft"), content(n))?;
            std::fs::rename(sandbox.path("w/draft"), path(n))
        };
        let closed = std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let mut saved = 0;
                while save(saved).is_ok() {
                    saved += 1;
                    std::thread::sleep(Duration::from_micros(500));
                }
                saved
            });
            eventually("the writer has begun", || path(0).exists());
            // The later rounds run into promotion and the deletion of duplicates.
            std::thread::sleep(Duration::from_millis(round * 600));
            sandbox.kill("w");
            writer.join().unwrap()
        });
        sandbox.everfs("workspace w").succeeds();
        for n in 0..closed {
            assert!(sandbox.read(path(n)) == content(n), "{round}-{n}");
        }
    }
}

#[test]
fn writers_go_on_through_upgrades() {
    let sandbox = workspace();
    let mut log = std::fs::File::options().append(true).open(sandbox.path("w/empty")).unwrap();
    let mut lines = 0;
    let write = || {
        lines += 1;
        writeln!(log, "{lines}").unwrap();
        sandbox.write("w/draft", lines.to_string());
        std::fs::rename(sandbox.path("w/draft"), sandbox.path("w/README")).unwrap();
    };
    repeating(write, || {
        for _ in 0..50 {
            sandbox.everfs("upgrade w").succeeds();
        }
    });
    drop(log);
    sandbox.sh(&format!("everfs unmount w; everfs workspace w; seq {lines} | cmp - w/empty; grep -x {lines} w/README"));
}

#[test]
fn a_bloated_journal_is_rewritten_without_loss() {
    let sandbox = workspace();
    sandbox.sh("echo 1 > w/kept; everfs -C w commit -m one; echo 2 > w/kept");
    for n in 0..100 {
        rustix::fs::setxattr(sandbox.path("w/run"), "user.big", &[n; 60_000], rustix::fs::XattrFlags::empty()).unwrap();
    }
    eventually("it shrinks", || sandbox.holds("test $(stat -c %s data/everfs/workspaces/*/journal) -lt 2000000"));
    let before = sandbox.sh(&format!("mkdir w/after; everfs sync w; {SURVEY}"));
    sandbox.kill("w");
    assert_eq!(sandbox.sh(&format!("everfs workspace w; {SURVEY}")), before);
    sandbox.sh("everfs -C w discard --yes; grep 1 w/kept");
}

#[rstest]
#[case::newer_format(
    "8",
    "the workspace has format 238, from a newer version of everfs",
    "use that version; nothing was changed"
)]
#[case::damage(
    "$(($(stat -c %s good) - 9))",
    "the workspace is damaged: [SANDBOX]/data/everfs/workspaces/w-[HASH]/journal is unreadable from byte [OFFSET]",
    "nothing was changed; the content of its files is in `data` beside it"
)]
fn a_torn_tail_is_cut_but_other_changes_are_refused_untouched(
    #[case] offset: &str,
    #[case] error: &str,
    #[case] hint: &str,
) {
    let sandbox = workspace();
    sandbox.sh(
        "echo kept > w/kept; everfs unmount w; ln -s data/everfs/workspaces/* home
        printf 'torn frame' >> home/journal; everfs workspace w; mkdir w/after; everfs unmount w; cp home/journal good",
    );
    sandbox.sh(&format!("printf '\\xee' | dd of=home/journal bs=1 seek={offset} conv=notrunc; cp -a home/. before"));
    for flags in ["", "--repo r", "--delete --yes"] {
        let said = sandbox.everfs(&format!("workspace w {flags}")).fails();
        assert_eq!(mask(&said), format!("error: {error}\nhint: {hint}\n"), "with {flags:?}");
    }
    sandbox.sh("diff -r before home/; cp good home/journal");
    sandbox.sh("everfs workspace w; grep kept w/kept; test -d w/after");
}

#[test]
fn mistakes_get_a_clear_error_and_change_nothing() {
    let sandbox = repository("");
    assert_output!(sandbox.everfs("workspace w --repo r --rev nope").fails(), @"
    error: unknown revision `nope`: it names no commit in [SANDBOX]/r
    hint: `git log --all --oneline` lists the commits
    ");
    assert_output!(sandbox.everfs("workspace w --repo r --rev=--all").fails(), @"
    error: unknown revision `--all`: it names no commit in [SANDBOX]/r
    hint: `git log --all --oneline` lists the commits
    ");
    assert_output!(sandbox.everfs("workspace w --repo r --rev HEAD:README").fails(), @"
    error: unknown revision `HEAD:README`: it names no commit in [SANDBOX]/r
    hint: `git log --all --oneline` lists the commits
    ");
    assert_output!(sandbox.everfs("workspace w").fails(), @"
    error: there is no workspace at [SANDBOX]/w
    hint: make one with --repo R, or with --from DIR
    ");
    assert_output!(sandbox.everfs("workspace r/src --repo r").fails(), @"
    error: the mountpoint [SANDBOX]/r/src is not empty
    hint: choose an empty or new directory
    ");
    assert_output!(sandbox.everfs("workspace data --repo r").fails(), @"
    error: the workspace would be kept inside itself, in [SANDBOX]/data/everfs/workspaces/data-[HASH]
    hint: choose another mountpoint, or set XDG_DATA_HOME
    ");
    sandbox.sh("test ! -e w; test ! -e r/.git/worktrees; everfs workspace w --repo r; everfs unmount w
        everfs workspace w --repo r --rev :/one; grep one w/README; echo work > w/new
        test $(git -C r worktree list | wc -l) = 2");
    assert_output!(sandbox.everfs("workspace w").fails(), @"
    error: [SANDBOX]/w is already mounted
    hint: `everfs status` describes the mount, and `everfs unmount` ends it
    ");
    sandbox.everfs("unmount w").succeeds();
    assert_output!(sandbox.everfs("workspace w --repo r").fails(), @"
    error: there is already a workspace with work in it at [SANDBOX]/w
    hint: name the mountpoint alone to resume it, or with --delete --yes to drop it
    ");
    sandbox.everfs("git --repo r --mountpoint m").succeeds();
    assert_output!(sandbox.everfs("-C m commit -m no").fails(), @"
    error: [SANDBOX]/m is not a workspace
    hint: `everfs workspace` makes one
    ");
    sandbox.sh("everfs workspace w; grep work w/new");
}

#[test]
fn a_full_disk_fails_the_write_and_loses_nothing() {
    let sandbox = repository("");
    sandbox.sh("mkdir data; mount -t tmpfs -o size=4m none data; everfs workspace w --repo r; seq 1000 > w/kept
        seq 100000 > w/old");
    sandbox.try_sh("cat /dev/urandom > w/big").fails_with("No space left");
    sandbox.try_sh("echo more >> w/src/numbers").fails_with("No space left");
    sandbox.try_sh("for n in {1..100000}; do mkdir w/dir$n; done").fails_with("No space left");
    sandbox.everfs("workspace other --repo r").fails_with("No space left");
    let intact = "seq 1000 | cmp - w/kept; cmp r/src/numbers w/src/numbers; test $(git -C r worktree list | wc -l) = 2";
    sandbox.sh(&format!("{intact}; everfs upgrade w; everfs unmount w; everfs workspace w; {intact}"));
    sandbox.kill("w");
    sandbox.sh(&format!("everfs workspace w; {intact}; rm w/big; seq 200000 > w/new; seq 200000 | cmp - w/new"));
    sandbox.try_sh("cat /dev/urandom > w/big").fails_with("No space left");
    sandbox.sh("everfs -C w discard --yes; seq 200000 > w/new");
}

#[test]
#[ignore = "writes 4 GB"]
fn writing_four_gigabytes_takes_little_memory() {
    let sandbox = workspace();
    let data = "head -c 4G < <(yes everfs)";
    sandbox.sh(&format!("{data} | dd of=w/big bs=1M iflag=fullblock; everfs sync w"));
    let peak = sandbox.peak_memory("w");
    println!("peak memory: {peak} bytes");
    assert!(peak < 256 << 20);
    sandbox.sh(&format!("everfs unmount w; everfs workspace w; {data} | cmp - w/big"));
}

/// The fixture is never made again: it is what a user of format 1 has on disk.
#[rstest]
fn a_workspace_of_format_1_opens_whole(sandbox: Sandbox) {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/workspace-v1");
    // It was written in /srv, and remembers that.
    let script = format!(
        "mount -t tmpfs none /srv; cd /srv; tar -xf {fixture}.tar.gz; export XDG_DATA_HOME=/srv/data; everfs workspace w
        {SURVEY}; getfattr --only-values -n user.note w/run; git -C w status --porcelain
        everfs -C w discard --yes; {SURVEY}; everfs unmount w"
    );
    sandbox.write("script", script);
    let seen = sandbox.sh("unshare --map-root-user --mount bash -euo pipefail script");
    assert_eq!(seen, std::fs::read_to_string(format!("{fixture}.txt")).unwrap());
}
