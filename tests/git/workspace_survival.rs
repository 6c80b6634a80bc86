//! Pending work outlives the daemon, and failures lose none of it.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::{Sandbox, eventually};
use crate::{SURVEY, WORK, repository, workspace};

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
        let closed = std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let save = |n| {
                    std::fs::write(sandbox.path("w/draft"), content(n))
                        .and_then(|()| std::fs::rename(sandbox.path("w/draft"), path(n)))
                };
                (0..)
                    .take_while(|n| {
                        save(*n).inspect(|()| std::thread::sleep(std::time::Duration::from_micros(500))).is_ok()
                    })
                    .count()
            });
            eventually("the writer has begun", || path(0).exists());
            // The later rounds run into promotion and the deletion of duplicates.
            std::thread::sleep(std::time::Duration::from_millis(round * 600));
            sandbox.kill("w");
            writer.join().unwrap()
        });
        sandbox.sh("everfs workspace w");
        (0..closed).for_each(|n| assert!(std::fs::read_to_string(path(n)).unwrap() == content(n), "{round}-{n}"));
    }
}

#[test]
fn writers_go_on_through_upgrades() {
    let sandbox = workspace();
    let done = AtomicBool::new(false);
    let lines = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut log = std::fs::File::options().append(true).open(sandbox.path("w/empty")).unwrap();
            let write = |n: &u64| {
                writeln!(log, "{n}").unwrap();
                std::fs::write(sandbox.path("w/draft"), n.to_string()).unwrap();
                std::fs::rename(sandbox.path("w/draft"), sandbox.path("w/README")).unwrap();
            };
            (1..).take_while(|_| !done.load(Ordering::Relaxed)).inspect(write).count()
        });
        let outcome = sandbox.try_sh("for n in {1..50}; do everfs upgrade w; done");
        done.store(true, Ordering::Relaxed);
        assert_eq!(outcome.code, 0, "{}", outcome.stderr);
        writer.join().unwrap()
    });
    sandbox.sh(&format!("everfs unmount w; everfs workspace w; seq {lines} | cmp - w/empty; grep -x {lines} w/README"));
}

#[test]
fn a_bloated_journal_is_rewritten_without_loss() {
    let sandbox = workspace();
    sandbox.sh("echo 1 > w/kept; everfs -C w commit -m one; echo 2 > w/kept");
    for n in 0..100 {
        rustix::fs::setxattr(sandbox.path("w/run"), "user.big", &[n; 60_000], rustix::fs::XattrFlags::empty()).unwrap();
    }
    eventually("it shrinks", || {
        sandbox.try_sh("test $(stat -c %s data/everfs/workspaces/*/journal) -lt 2000000").code == 0
    });
    let before = sandbox.sh(&format!("mkdir w/after; everfs sync w; {SURVEY}"));
    sandbox.kill("w");
    assert_eq!(sandbox.sh(&format!("everfs workspace w; {SURVEY}")), before);
    sandbox.sh("everfs -C w discard --yes; grep 1 w/kept");
}

#[test]
fn a_torn_tail_is_cut_but_damage_and_a_newer_format_are_refused_untouched() {
    let sandbox = workspace();
    sandbox.sh(
        "echo kept > w/kept; everfs unmount w; ln -s data/everfs/workspaces/* home
        printf 'torn frame' >> home/journal; everfs workspace w; mkdir w/after; everfs unmount w; cp home/journal good",
    );
    for (offset, cause) in [("8", "newer version"), ("$(($(stat -c %s good) - 9))", "damaged")] {
        sandbox.sh(&format!(
            "printf '\\xee' | dd of=home/journal bs=1 seek={offset} conv=notrunc; rm -rf before; cp -a home/. before"
        ));
        for flags in ["", "--repo r", "--delete --yes"] {
            sandbox.fails(&format!("everfs workspace w {flags}"), cause);
        }
        sandbox.sh("diff -r before home/; cp good home/journal");
    }
    sandbox.sh("everfs workspace w; grep kept w/kept; test -d w/after");
}

#[test]
fn mistakes_get_a_clear_error_and_change_nothing() {
    let sandbox = repository("");
    sandbox.fails("everfs workspace w --repo r --rev nope", "unknown revision `nope`");
    sandbox.fails("everfs workspace w --repo r --rev=--all", "unknown revision");
    sandbox.fails("everfs workspace w --repo r --rev HEAD:README", "unknown revision");
    sandbox.fails("everfs workspace w", "there is no workspace");
    sandbox.fails("everfs workspace r/src --repo r", "is not empty");
    sandbox.fails("everfs workspace data --repo r", "inside itself");
    sandbox.sh("test ! -e w; test ! -e r/.git/worktrees; everfs workspace w --repo r; everfs unmount w
        everfs workspace w --repo r --rev :/one; grep one w/README; echo work > w/new; test $(git -C r worktree list | wc -l) = 2");
    sandbox.fails("everfs workspace w", "already mounted");
    sandbox.fails("everfs unmount w; everfs workspace w --repo r", "already a workspace with work");
    sandbox.fails("everfs git --repo r --mountpoint m; everfs -C m commit -m no", "is not a workspace");
    sandbox.fails("mv r gone; everfs workspace w", "cannot read the base");
    sandbox.sh("mv gone r; everfs workspace w; grep work w/new");
}

#[test]
fn a_full_disk_fails_the_write_and_loses_nothing() {
    let sandbox = repository("");
    sandbox.sh("mkdir data; mount -t tmpfs -o size=4m none data; everfs workspace w --repo r; seq 1000 > w/kept; seq 100000 > w/old");
    sandbox.fails("cat /dev/urandom > w/big", "No space left");
    sandbox.fails("echo more >> w/src/numbers", "No space left");
    sandbox.fails("for n in {1..100000}; do mkdir w/dir$n; done", "No space left");
    sandbox.fails("everfs workspace other --repo r", "No space left");
    let intact = "seq 1000 | cmp - w/kept; cmp r/src/numbers w/src/numbers; test $(git -C r worktree list | wc -l) = 2";
    sandbox.sh(&format!("{intact}; everfs upgrade w; everfs unmount w; everfs workspace w; {intact}"));
    sandbox.kill("w");
    sandbox.sh(&format!("everfs workspace w; {intact}; rm w/big; seq 200000 > w/new; seq 200000 | cmp - w/new"));
    sandbox.fails("cat /dev/urandom > w/big", "No space left");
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
#[test]
fn a_workspace_of_format_1_opens_whole() {
    let (sandbox, fixture) = (Sandbox::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/workspace-v1"));
    // It was written in /srv, and remembers that.
    let script = format!(
        "mount -t tmpfs none /srv; cd /srv; tar -xf {fixture}.tar.gz; export XDG_DATA_HOME=/srv/data; everfs workspace w
        {SURVEY}; getfattr --only-values -n user.note w/run; git -C w status --porcelain
        everfs -C w discard --yes; {SURVEY}; everfs unmount w"
    );
    std::fs::write(sandbox.path("script"), script).unwrap();
    let seen = sandbox.sh("unshare --map-root-user --mount bash -euo pipefail script");
    assert_eq!(seen, std::fs::read_to_string(format!("{fixture}.txt")).unwrap());
}
