//! Hot upgrade, on the Git mount.

use std::collections::HashSet;
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use everfs_testkit::fixtures::{git_mount, repository};
use everfs_testkit::{Background, Outcome, eventually, mask, repeating};
use rstest::rstest;
use rustix::fs::{Advice, OFlags};

use crate::MOUNT;

#[test]
fn two_hundred_upgrades_under_load_disturb_nobody() {
    let sandbox = repository("");
    sandbox.sh(&format!(
        "cd r; mkdir wide; (cd wide; seq 2000 | xargs touch); cp $(type -P cat) cat; git add -A; git commit -qm wide
        cd ..; {MOUNT} --attr-ttl 0 --entry-ttl 0 --ref-ttl 0"
    ));
    let pid = sandbox.pid("m");
    let numbers = std::fs::read(sandbox.path("r/src/numbers")).unwrap();
    let mut half_read = std::fs::read_dir(sandbox.path("m/HEAD/wide")).unwrap();
    let mut names: Vec<_> = half_read.by_ref().take(10).map(|entry| entry.unwrap().file_name()).collect();
    // A running program is a mapping of its file.
    let mapped = Background::start(&sandbox, &mut sandbox.command(sandbox.path("m/HEAD/cat")));
    let held = std::fs::File::open(sandbox.path("m/HEAD/src/numbers")).unwrap();
    let read_held = || {
        rustix::fs::fadvise(&held, 0, None, Advice::DontNeed).unwrap();
        let mut data = vec![0; numbers.len()];
        held.read_exact_at(&mut data, 0).unwrap();
        assert!(data == numbers);
    };
    let look_up = || {
        assert_eq!(sandbox.read("m/branches/main/src/deep/er/file"), "same\n");
        assert_eq!(std::fs::read_dir(sandbox.path("m/HEAD/src")).unwrap().count(), 2);
    };
    let upgrade = || {
        sandbox.sh("cd -P m/HEAD/src; here=$PWD; for n in {1..200}; do everfs upgrade; done
            test $(/bin/pwd) = $here; grep two ../README")
    };
    // Three threads load the mount while it is upgraded.
    repeating(read_held, || repeating(look_up, || repeating(look_up, upgrade)));

    names.extend(half_read.map(|entry| entry.unwrap().file_name()));
    assert_eq!(names.len(), 2000);
    assert_eq!(names.iter().collect::<HashSet<_>>().len(), 2000);
    mapped.send("alive");
    assert_eq!(mapped.finish().succeeds(), "alive\n");
    let status = sandbox.status("m");
    assert_eq!(status["pid"], pid);
    assert_eq!(status["upgrades"], 200);
    assert!(std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() < 30, "descriptors leak");
}

#[test]
fn a_different_binary_takes_over_by_command_and_by_signal() {
    let sandbox = repository("");
    sandbox.sh(&format!(
        "{MOUNT} --state-file state; cp bin/everfs next; echo different >> next
        everfs upgrade m --binary next; test -s state"
    ));
    let pid = sandbox.pid("m");
    sandbox.sh(&format!(
        "cmp next /proc/{pid}/exe; grep two m/HEAD/README; rm next; cp bin/everfs next; kill -USR2 {pid}"
    ));
    eventually("the signal has upgraded it", || sandbox.status("m")["upgrades"] == 2);
    sandbox.sh(&format!("cmp bin/everfs /proc/{pid}/exe; cmp r/src/numbers m/HEAD/src/numbers; everfs unmount m"));
}

#[rstest]
#[case::missing("missing", "cannot upgrade to [SANDBOX]/missing: No such file or directory")]
#[case::not_executable("plain", "cannot upgrade to [SANDBOX]/plain: Permission denied")]
#[case::another_program(
    "/usr/bin/true",
    "cannot upgrade to /usr/bin/true: it is not a compatible everfs (exit status: 0)"
)]
#[case::newer_state(
    "newer",
    "cannot upgrade to [SANDBOX]/newer: it is not a compatible everfs (error: it takes state of version 9)"
)]
#[case::on_the_mount(
    "m/HEAD/run",
    "cannot upgrade to [SANDBOX]/m/commits/[HASH]/run: it lives on the mount that it would serve; copy it \
     elsewhere"
)]
// It passes the check, so this is `exec` itself failing.
#[case::vanishing("vanishing", "cannot upgrade to [SANDBOX]/vanishing: No such file or directory")]
fn a_bad_binary_leaves_the_old_one_serving_and_says_why(#[case] binary: &str, #[case] error: &str) {
    let sandbox = git_mount();
    sandbox.sh(r#"echo data > plain
        printf '#!/bin/sh\necho "error: it takes state of version 9" >&2; exit 1\n' > newer
        printf '#!/bin/sh\nrm "$0"; exec everfs "$@"\n' > vanishing; chmod +x newer vanishing"#);
    let said = sandbox.everfs("upgrade m --binary").arg(binary).fails();
    assert_eq!(mask(&said), format!("error: {error}\nhint: the old binary is still serving\n"));
    sandbox.sh("dd if=m/HEAD/src/numbers iflag=direct status=none | cmp - r/src/numbers");
    assert_eq!(sandbox.status("m")["upgrades"], 0);
    sandbox.everfs("upgrade m").succeeds();
}

#[test]
fn writing_a_binary_to_the_upgrade_file_upgrades() {
    let sandbox = repository("");
    sandbox.sh(&format!(
        "everfs git --repo r --mountpoint without; test ! -e without/.upgrade
        {MOUNT} --upgrade-file; test $(stat -c %a m/.upgrade) = 200; echo junk > m/.upgrade"
    ));
    eventually("the junk is refused", || sandbox.status("m")["upgrade_error"].is_string());
    let binary = [std::fs::read(sandbox.path("bin/everfs")).unwrap(), b"different".to_vec()].concat();
    let mut options = std::fs::File::options();
    let mut file =
        options.write(true).custom_flags(OFlags::TRUNC.bits() as i32).open(sandbox.path("m/.upgrade")).unwrap();
    file.write_all(&binary[..9999]).unwrap();
    sandbox.everfs("upgrade m").succeeds();
    file.write_all(&binary[9999..]).unwrap();
    drop(file);
    eventually("it has upgraded", || sandbox.status("m")["upgrades"] == 2);
    assert!(std::fs::read(format!("/proc/{}/exe", sandbox.pid("m"))).unwrap() == binary);
    sandbox.sh("grep two m/HEAD/README; cp bin/everfs holes; truncate -s +1M holes; echo end >> holes
        cp --sparse=always holes m/.upgrade");
    eventually("it has upgraded again", || sandbox.status("m")["upgrades"] == 3);
    sandbox.sh(&format!("cmp holes /proc/{}/exe", sandbox.pid("m")));
}

#[rstest]
#[case::gitsnapfs_variables("env GITSNAPFS_FUSE_FD=$fd GITSNAPFS_STATE=$state everfs \"$@\"")]
#[case::flags("everfs git --repo unused --mountpoint unused --takeover-fuse-fd $fd --state-file $state")]
fn the_other_ways_to_pass_the_descriptor_and_the_state_work(#[case] how: &str) {
    let sandbox = repository("");
    let wrapper = format!(
        "#!/bin/bash\n[ \"$1\" = git ] || exec everfs \"$@\"
        fd=$EVERFS_FUSE_FD state=$EVERFS_STATE; unset EVERFS_FUSE_FD EVERFS_STATE; exec {how}"
    );
    sandbox.write("next", wrapper);
    sandbox.sh(&format!(
        "chmod +x next; {MOUNT} --state-file state; everfs upgrade m --binary next; grep two m/HEAD/README"
    ));
    assert_eq!(sandbox.status("m")["upgrades"], 1);
}
