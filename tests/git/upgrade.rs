//! Hot upgrade, on the Git mount.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{Advice, OFlags};

use crate::support::{EVERFS, eventually};
use crate::{MOUNT, mounted, repository};

#[test]
fn two_hundred_upgrades_under_load_disturb_nobody() {
    let sandbox = repository("");
    sandbox.sh(&format!(
        "cd r; mkdir wide; (cd wide; seq 2000 | xargs touch); cp $(type -P cat) cat; git add -A; git commit -qm wide
        cd ..; {MOUNT} --attr-ttl 0 --entry-ttl 0 --ref-ttl 0"
    ));
    let pid = sandbox.status("m")["pid"].clone();
    let numbers = std::fs::read(sandbox.path("r/src/numbers")).unwrap();
    let mut half_read = std::fs::read_dir(sandbox.path("m/HEAD/wide")).unwrap();
    let mut names: Vec<_> = half_read.by_ref().take(10).map(|entry| entry.unwrap().file_name()).collect();
    // A running program is a mapping of its file.
    let mut mapped = sandbox.command(sandbox.path("m/HEAD/cat").to_str().unwrap());
    let mut mapped = mapped.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let file = std::fs::File::open(sandbox.path("m/HEAD/src/numbers")).unwrap();
            while !done.load(Ordering::Relaxed) {
                rustix::fs::fadvise(&file, 0, None, Advice::DontNeed).unwrap();
                let mut data = vec![0; numbers.len()];
                file.read_exact_at(&mut data, 0).unwrap();
                assert!(data == numbers);
            }
        });
        for _ in 0..2 {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    assert_eq!(std::fs::read(sandbox.path("m/branches/main/src/deep/er/file")).unwrap(), b"same\n");
                    assert_eq!(std::fs::read_dir(sandbox.path("m/HEAD/src")).unwrap().count(), 2);
                }
            });
        }
        let outcome = sandbox.try_sh(
            "cd -P m/HEAD/src; here=$PWD; for n in {1..200}; do everfs upgrade; done
            test $(/bin/pwd) = $here; grep two ../README",
        );
        done.store(true, Ordering::Relaxed);
        assert_eq!(outcome.code, 0, "{}", outcome.stderr);
    });
    names.extend(half_read.map(|entry| entry.unwrap().file_name()));
    assert_eq!((names.len(), names.iter().collect::<std::collections::HashSet<_>>().len()), (2000, 2000));
    mapped.stdin.take().unwrap().write_all(b"alive\n").unwrap();
    assert_eq!(BufReader::new(mapped.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "alive");
    assert!(mapped.wait().unwrap().success());
    let status = sandbox.status("m");
    assert_eq!((&status["pid"], &status["upgrades"]), (&pid, &200.into()));
    assert!(std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() < 30, "descriptors leak");
}

#[test]
fn a_different_binary_takes_over_by_command_and_by_signal() {
    let sandbox = repository("");
    sandbox.sh(&format!("{MOUNT} --state-file state; cp {EVERFS} next; echo different >> next; everfs upgrade m --binary next; test -s state"));
    let pid = sandbox.status("m")["pid"].clone();
    sandbox
        .sh(&format!("cmp next /proc/{pid}/exe; grep two m/HEAD/README; rm next; cp {EVERFS} next; kill -USR2 {pid}"));
    eventually("the signal has upgraded it", || sandbox.status("m")["upgrades"] == 2);
    sandbox.sh(&format!("cmp {EVERFS} /proc/{pid}/exe; cmp r/src/numbers m/HEAD/src/numbers; everfs unmount m"));
}

#[test]
fn a_bad_binary_leaves_the_old_one_serving_and_says_why() {
    let sandbox = mounted();
    sandbox
        .sh(r#"echo data > plain; printf '#!/bin/sh\necho "error: it takes state of version 9" >&2; exit 1\n' > newer
        printf '#!/bin/sh\nrm "$0"; exec everfs "$@"\n' > vanishing; chmod +x newer vanishing"#);
    for (binary, cause) in [
        ("missing", "No such file"),
        ("plain", "Permission denied"),
        ("/bin/true", "not a compatible everfs"),
        ("newer", "version 9"),
        ("m/HEAD/run", "lives on the mount"),
        // It passes the check, so this is `exec` itself failing.
        ("vanishing", "No such file"),
    ] {
        sandbox.fails(&format!("everfs upgrade m --binary {binary}"), cause);
        sandbox.sh("dd if=m/HEAD/src/numbers iflag=direct status=none | cmp - r/src/numbers");
    }
    assert_eq!(sandbox.status("m")["upgrades"], 0);
    sandbox.sh("everfs upgrade m");
}

#[test]
fn writing_a_binary_to_the_upgrade_file_upgrades() {
    let sandbox = repository("");
    sandbox.sh(&format!(
        "everfs git --repo r --mountpoint without; test ! -e without/.upgrade
        {MOUNT} --upgrade-file; test $(stat -c %a m/.upgrade) = 200; echo junk > m/.upgrade"
    ));
    eventually("the junk is refused", || sandbox.status("m")["upgrade_error"].is_string());
    let binary = [std::fs::read(EVERFS).unwrap(), b"different".to_vec()].concat();
    let mut options = std::fs::File::options();
    let mut file =
        options.write(true).custom_flags(OFlags::TRUNC.bits() as i32).open(sandbox.path("m/.upgrade")).unwrap();
    file.write_all(&binary[..9999]).unwrap();
    sandbox.sh("everfs upgrade m");
    file.write_all(&binary[9999..]).unwrap();
    drop(file);
    eventually("it has upgraded", || sandbox.status("m")["upgrades"] == 2);
    assert!(std::fs::read(format!("/proc/{}/exe", sandbox.status("m")["pid"])).unwrap() == binary);
    sandbox.sh(&format!("grep two m/HEAD/README; cp {EVERFS} holes; truncate -s +1M holes; echo end >> holes; cp --sparse=always holes m/.upgrade"));
    eventually("it has upgraded again", || sandbox.status("m")["upgrades"] == 3);
    sandbox.sh(&format!("cmp holes /proc/{}/exe", sandbox.status("m")["pid"]));
}

#[test]
fn the_other_ways_to_pass_the_descriptor_and_the_state_work() {
    for how in [
        "env GITSNAPFS_FUSE_FD=$fd GITSNAPFS_STATE=$state everfs \"$@\"",
        "everfs git --repo unused --mountpoint unused --takeover-fuse-fd $fd --state-file $state",
    ] {
        let sandbox = repository("");
        let wrapper = format!(
            "#!/bin/bash\n[ \"$1\" = git ] || exec everfs \"$@\"
            fd=$EVERFS_FUSE_FD state=$EVERFS_STATE; unset EVERFS_FUSE_FD EVERFS_STATE; exec {how}"
        );
        std::fs::write(sandbox.path("next"), wrapper).unwrap();
        sandbox.sh(&format!(
            "chmod +x next; {MOUNT} --state-file state; everfs upgrade m --binary next; grep two m/HEAD/README"
        ));
        assert_eq!(sandbox.status("m")["upgrades"], 1);
    }
}
