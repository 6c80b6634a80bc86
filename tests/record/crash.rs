//! Concurrency, and a daemon that is killed.

use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};

use crate::mounted;
use crate::support::Sandbox;

const BRIEF: Duration = Duration::from_millis(20);

fn open(dir: &OwnedFd, name: &str, flags: OFlags) -> std::io::Result<File> {
    Ok(rustix::fs::openat(
        dir,
        name,
        flags | OFlags::WRONLY | OFlags::CREATE | OFlags::CLOEXEC,
        Mode::from_raw_mode(0o644),
    )?
    .into())
}

/// Sixteen writers append to and replace files while their directories are renamed, until `meanwhile`
/// returns. Each pauses between turns. Gives what each has been told was appended, and whether any call failed.
pub fn under_load(sandbox: &Sandbox, round: usize, pause: Duration, meanwhile: impl FnOnce()) -> (Vec<String>, bool) {
    let top = sandbox.path(format!("d/round{round}"));
    let dirs: Vec<OwnedFd> = (0..4)
        .map(|dir| top.join(format!("{dir}/inner")))
        .map(|dir| std::fs::create_dir_all(&dir).and_then(|()| File::open(dir)).unwrap().into())
        .collect();
    let (stop, failed) = (AtomicBool::new(false), AtomicBool::new(false));
    let repeat = |step: &mut dyn FnMut(usize) -> std::io::Result<()>| {
        if (0..).take_while(|_| !stop.load(Ordering::Relaxed)).try_for_each(step).is_err() {
            failed.store(true, Ordering::Relaxed);
        }
    };
    let acknowledged = std::thread::scope(|scope| {
        scope.spawn(|| {
            repeat(&mut |turn| {
                std::thread::sleep(pause);
                let (one, other) = (top.join((turn % 4).to_string()), top.join(((turn + 1) % 4).to_string()));
                std::fs::rename(&one, top.join("aside"))?;
                std::fs::rename(&other, one)?;
                std::fs::rename(top.join("aside"), other)
            });
        });
        let writer = |writer: usize| {
            let (dir, mut written) = (&dirs[writer % 4], String::new());
            repeat(&mut |turn| {
                std::thread::sleep(pause);
                let line = format!("{writer} {turn}\n");
                open(dir, &format!("log{writer}"), OFlags::APPEND)?.write_all(line.as_bytes())?;
                written += &line;
                open(dir, &format!("tmp{writer}"), OFlags::TRUNC)?.write_all(line.repeat(turn % 3 * 900).as_bytes())?;
                Ok(rustix::fs::renameat(dir, format!("tmp{writer}"), dir, format!("saved{}", writer % 8))?)
            });
            written
        };
        let writers: Vec<_> = std::thread::scope(|inner| {
            let running: Vec<_> = (0..16).map(|id| inner.spawn(move || writer(id))).collect();
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
            stop.store(true, Ordering::Relaxed);
            outcome.unwrap();
            running.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        writers
    });
    (acknowledged, failed.into_inner())
}

#[test]
fn sixteen_writers_under_moving_directories_replay_exactly() {
    let sandbox = mounted("true");
    let (written, failed) = under_load(&sandbox, 0, BRIEF, || std::thread::sleep(Duration::from_secs(2)));
    assert!(!failed);
    for (writer, lines) in written.iter().enumerate() {
        assert_eq!(&sandbox.sh(&format!("cat d/round0/*/inner/log{writer}")), lines);
    }
    assert!(!sandbox.logged("", "process").contains(&"(outside)".into()));
    sandbox.assert_exact();
}

#[test]
fn every_acknowledged_write_survives_a_kill() {
    let sandbox = mounted("true");
    let seed = std::env::var("EVERFS_SEED").unwrap_or_default();
    for (round, byte) in blake3::hash(seed.as_bytes()).as_bytes().iter().take(6).enumerate() {
        let delay = 30 + 4 * u64::from(*byte);
        let (written, _) = under_load(&sandbox, round, BRIEF, || {
            // This puts some kills in the middle of settling and of Pijul's commits.
            let mut syncing = sandbox
                .command("sh")
                .args(["-c", "while everfs -C d verify > /dev/null 2>&1 && stat -f d > /dev/null 2>&1; do :; done"])
                .spawn()
                .unwrap();
            std::thread::sleep(Duration::from_millis(delay));
            sandbox.kill("d");
            syncing.wait().unwrap();
        });
        // History alone must have them, before a mount has looked at the directory.
        sandbox.sh(&format!("everfs -C d replay ../r{round}"));
        for (writer, lines) in written.iter().enumerate() {
            let recorded = sandbox.sh(&format!("find r{round}/round{round} -name log{writer} -exec cat {{}} +"));
            assert!(
                recorded.starts_with(lines),
                "round {round}, writer {writer}: {recorded:?} lacks some of {lines:?}"
            );
        }
        sandbox.sh("everfs mount d");
        sandbox.assert_exact();
    }
}

#[test]
fn a_dead_mount_is_reported_and_unmount_clears_it() {
    let sandbox = mounted("echo x > f");
    sandbox.kill("d");
    assert_eq!(sandbox.json("everfs list --json | grep $PWD/")[0]["state"], "dead");
    assert_eq!(sandbox.status("d")["mounted"], false);
    assert_eq!(sandbox.sh("everfs unmount d; cat d/f"), "x\n");
}

#[test]
fn sigterm_unmounts_cleanly() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir d; everfs mount d --foreground & until mountpoint -q d; do sleep 0.01; done; echo x > d/f; kill $!; wait $!; ! mountpoint d");
    let status = sandbox.status("d");
    assert_eq!((&status["seq"], &status["pijul_seq"]), (&3.into(), &3.into()));
}
