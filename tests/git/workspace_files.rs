//! A workspace behaves like a disk.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Barrier;

use everfs_testkit::fixtures::{repository, workspace};
use everfs_testkit::{Outcome, Sandbox, eventually};
use rstest::rstest;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, XattrFlags};
use rustix::io::Errno;

fn stored_files(sandbox: &Sandbox) -> usize {
    sandbox.sh("ls data/everfs/workspaces/*/data").lines().count()
}

#[rstest]
#[case::from_the_base("w/README")]
#[case::created("w/new")]
fn an_unlinked_file_stays_usable_and_its_name_stays_gone(#[case] name: &str) {
    let sandbox = workspace();
    let path = sandbox.path(name);
    let mut file = File::options().read(true).append(true).create(true).open(&path).unwrap();
    let duplicate = file.try_clone().unwrap();
    std::fs::remove_file(&path).unwrap();
    drop(duplicate);
    file.write_all(b"late").unwrap();
    sandbox.everfs("upgrade w").succeeds();
    file.write_all(b"r").unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let metadata = file.metadata().unwrap();
    let mut tail = [0; 5];
    file.read_exact_at(&mut tail, metadata.len() - 5).unwrap();
    assert_eq!(&tail, b"later");
    assert_eq!(metadata.nlink(), 0);
    drop(file);
    assert!(!path.exists());
    eventually("its space is returned", || stored_files(&sandbox) == 0);
    sandbox.sh(&format!("everfs unmount w; everfs workspace w; test ! -e {name}"));
}

const RACERS: usize = 8;

/// How many threads succeed when all make their attempt at once.
fn winners(attempt: impl Fn(usize) -> bool + Sync) -> usize {
    let start = Barrier::new(RACERS);
    let race = |racer| {
        start.wait();
        attempt(racer)
    };
    std::thread::scope(|scope| {
        let racers: Vec<_> = (0..RACERS).map(|racer| scope.spawn(move || race(racer))).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).filter(|won| *won).count()
    })
}

#[test]
fn racing_exclusive_creates_and_no_replace_renames_have_one_winner() {
    let sandbox = workspace();
    for round in 0..50 {
        assert_eq!(winners(|_| File::create_new(sandbox.path(format!("w/created{round}"))).is_ok()), 1);
        let from = |racer| sandbox.path(format!("w/docs/{round}-{racer}"));
        for racer in 0..RACERS {
            std::fs::write(from(racer), "x").unwrap();
        }
        let to = sandbox.path(format!("w/renamed{round}"));
        assert_eq!(
            winners(|racer| rustix::fs::renameat_with(CWD, from(racer), CWD, &to, RenameFlags::NOREPLACE).is_ok()),
            1
        );
    }
    assert_eq!(sandbox.sh("ls w/docs | wc -l"), format!("{}\n", 50 * (RACERS - 1) + 1));
}

#[rstest]
fn base_files_keep_their_identity_and_their_distance(workspace: Sandbox) {
    workspace.sh(r#"cd w; before=$(stat -c %i src src/deep/er/file src/numbers)
        test $(stat -c %i docs/twin) != $(stat -c %i src/deep/er/file)
        echo more >> src/deep/er/file; chmod 600 src/numbers; mv src lib; rm -r docs/../a; mkdir a; test -z "$(ls -A a)"
        for _ in 1 2; do
            test "$(stat -c %i lib lib/deep/er/file lib/numbers)" = "$before"; test "$(cat docs/twin)" = same
            test ! -e a/x
            cmp lib/numbers ../r/src/numbers; cd ..; everfs unmount w; everfs workspace w; cd w
        done
        mkdir src; test -z "$(ls -A src)"; test -z "$(git -C ../r status --porcelain)""#);
}

#[test]
fn equal_files_come_to_share_a_blob_and_part_when_one_is_written() {
    let sandbox = workspace();
    sandbox.sh("for name in x y z; do seq 5000 > w/$name; done");
    eventually("one blob is left", || stored_files(&sandbox) == 1);
    sandbox.sh("echo more >> w/x; truncate -s 2 w/y; everfs unmount w; everfs workspace w
        (seq 5000; echo more) | cmp - w/x; seq 1 | cmp - w/y; seq 5000 | cmp - w/z");
}

#[test]
fn links_times_xattrs_holes_and_nameless_files_work() {
    let sandbox = workspace();
    let file = rustix::fs::open(sandbox.path("w"), OFlags::TMPFILE | OFlags::RDWR, Mode::RUSR).map(File::from).unwrap();
    file.write_all_at(b"named", 0).unwrap();
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    let by_descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::linkat(CWD, by_descriptor, CWD, sandbox.path("w/tmp"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(file);
    let readme = sandbox.path("w/README");
    rustix::fs::setxattr(&readme, "user.a", b"value", XattrFlags::CREATE).unwrap();
    assert_eq!(rustix::fs::setxattr(&readme, "user.a", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    rustix::fs::renameat_with(CWD, sandbox.path("w/docs"), CWD, sandbox.path("w/a.b"), RenameFlags::EXCHANGE).unwrap();
    sandbox.sh(r#"cd w; ln README second; echo more >> second; test README -nt run; touch -d @123.456 README
        truncate -s 1T sparse; echo end >> sparse; cd ..; everfs unmount w; everfs workspace w; cd w
        test "$(stat -c '%h %.3Y %s' second)" = '2 123.456 9'; test $(stat -c %h tmp) = 1; grep named tmp
        test -f docs; grep same a.b/twin; test $(stat -c %b sparse) -lt 100; test $(tail -c 4 sparse) = end"#);
    let mut value = [0; 5];
    assert_eq!(rustix::fs::getxattr(&readme, "user.a", &mut value), Ok(5));
    assert_eq!(&value, b"value");
}

#[test]
fn deleting_during_a_listing_skips_nothing() {
    let sandbox = workspace();
    sandbox.sh("cd w/src; rm -r deep; seq 3000 | xargs touch");
    for (count, entry) in std::fs::read_dir(sandbox.path("w/src")).unwrap().enumerate() {
        std::fs::remove_file(entry.unwrap().path()).unwrap();
        if count == 1000 {
            sandbox.everfs("upgrade w").succeeds();
        }
    }
    sandbox.sh("rmdir w/src");
}

#[rstest]
fn fsx_passes_with_mappings_and_holes(workspace: Sandbox) {
    workspace.sh(r#"printf '[weights]\n' > fsx.toml
        printf '%s = 1\n' close_open mapread mapwrite invalidate truncate posix_fallocate punch_hole sendfile copy_file_range >> fsx.toml
        printf 'fsync = 0.05\n' >> fsx.toml
        for seed in 1 2; do fsx -f fsx.toml -N 5000 -S $seed -P . w/fsx$seed; done
        cksum w/fsx? > before; everfs unmount w; everfs workspace w; cksum w/fsx? | cmp - before"#);
}

#[test]
fn pjdfstest_passes() {
    let sandbox = repository("");
    let report = sandbox.sh(r#"chmod 755 .; everfs workspace w --repo r --allow-other; mount -i -o remount,suid,dev w
        mkdir w/pjd
        printf '%s\n' '[features]' {posix_fallocate,rename_ctime,utime_now,utimensat}' = {}' '[settings]' 'naptime = 0.02' \
            'allow_remount = false' '[dummy_auth]' 'entries = [["nobody", "nogroup"], ["daemon", "daemon"]]' > pjd.toml
        pjdfstest -c pjd.toml -p "$PWD/w/pjd" | grep -v ' ok$'"#);
    assert!(report.contains(" 0 failed"), "{report}");
}
