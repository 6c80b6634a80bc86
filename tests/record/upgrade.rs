//! Hot upgrade of the recording mount.

use std::time::Duration;

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Background, Outcome, assert_output, eventually};

use crate::load::under_load;

/// Holds a mapping, a lock, a half-read directory, an unlinked file and the past, and uses them
/// until its input ends.
const HOLDER: &str = r#"
import fcntl, mmap, os, select, subprocess, sys
os.chdir('d')
locked = open('mapped', 'r+b'); fcntl.flock(locked, fcntl.LOCK_EX); mapping = mmap.mmap(locked.fileno(), 0)
listing = os.scandir('many'); names = [next(listing).name]
unlinked = os.open('unlinked', os.O_RDWR | os.O_CREAT); os.unlink('unlinked')
past = os.open('.everfs/at/now/many/7', os.O_RDONLY)
print('ready', flush=True)
turn = 0
while not select.select([sys.stdin], [], [], 0.01)[0]:
    turn += 1; text = b'%8d' % turn
    mapping[4096:4104] = text; mapping.flush(); os.pwrite(unlinked, text, 0)
    for fd, at, expected in ((unlinked, 0, text), (locked.fileno(), 4096, text), (past, 0, b'7\n')):
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(fd, 8, at) == expected
assert sorted(names + [entry.name for entry in listing]) == sorted(map(str, range(1, 2001)))
assert subprocess.run(['flock', '-n', 'mapped', 'true']).returncode == 1
"#;

#[test]
fn two_hundred_upgrades_under_load_go_unnoticed() {
    let sandbox = recorded("truncate -s 8192 mapped; mkdir many; for i in $(seq 2000); do echo $i > many/$i; done");
    let pid = sandbox.pid("d");
    let holder = Background::start(&sandbox, sandbox.command("python3").args(["-c", HOLDER]));
    holder.await_line("ready");
    let descriptors = format!("ls -l /proc/{pid}/fd | grep -c -e fuse -e memfd -e socket");
    let load = under_load(&sandbox, 0, Duration::from_millis(200), || {
        for _ in 0..200 {
            sandbox.everfs("-C d upgrade").succeeds();
        }
    });
    holder.finish().succeeds();
    assert!(!load.any_call_failed);
    let status = sandbox.status("d");
    assert_eq!(status["pid"], pid);
    assert_eq!(status["upgrades"], 200);
    assert!(sandbox.sh(&descriptors).trim().parse::<u32>().unwrap() < 8, "descriptors leak");
    assert!(!sandbox.logged("", "process").contains(&"(outside)".into()), "an opcode was lost");
    sandbox.assert_exact();
}

#[test]
fn a_run_and_a_signal_upgrade_get_along() {
    let sandbox = recorded("");
    sandbox.in_dir("everfs run -- sh -c 'touch before; everfs upgrade; touch after'");
    sandbox.sh(&format!("kill -USR2 {}", sandbox.pid("d")));
    eventually("the signal has upgraded it", || sandbox.status("d")["upgrades"] == 2);
    assert_eq!(sandbox.in_dir("everfs undo >&2; ls"), "");
    sandbox.sh("cp bin/everfs d/");
    assert_output!(sandbox.everfs("-C d upgrade --binary everfs").fails(), @"
    error: cannot upgrade to [SANDBOX]/d/everfs: it lives on the mount that it would serve; copy it elsewhere
    hint: the old binary is still serving
    ");
}
