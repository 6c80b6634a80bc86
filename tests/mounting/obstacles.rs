//! The system's refusals are explained to an ordinary user. Here `fusermount3` is a stand-in, and the system is made
//! up in a namespace; `make login-test` meets the real one.

use everfs_testkit::Outcome;
use everfs_testkit::fixtures::sandbox;
use rstest::rstest;

use crate::turns::take_turn;

const DENIED: &str = "mount failed: Permission denied";

#[rstest]
#[case::allow_other(
    "echo '#user_allow_other' > /etc/fuse.conf",
    "--allow-other",
    DENIED,
    "add the line `user_allow_other`"
)]
#[case::device("", "", "failed to open /dev/fuse: Permission denied", "`chmod 666 /dev/fuse`")]
#[case::apparmor(
    "mkdir -p /etc/apparmor.d /sys/module/apparmor/parameters; touch /etc/apparmor.d/fusermount3
     echo Y > /sys/module/apparmor/parameters/enabled",
    "",
    DENIED,
    "AppArmor limits where fusermount3 may mount"
)]
fn an_obstacle_is_named(#[case] system: &str, #[case] options: &str, #[case] said: &str, #[case] hint: &str) {
    let _turn = take_turn();
    let sandbox = sandbox();
    sandbox.write("bin/fusermount3", format!("#!/bin/sh\necho 'fusermount3: {said}' >&2; exit 1\n"));
    sandbox.write(
        "script",
        format!(
            "mount -t tmpfs none /etc; mount -t tmpfs none /sys; {system}
             exec setpriv --reuid 65534 --regid 65534 --clear-groups ./everfs mount d {options}"
        ),
    );
    // A copy, because that user may not reach the build directory.
    sandbox.sh("mkdir d; cp bin/everfs everfs; chmod +x bin/fusermount3; chown -hR 65534 .");
    sandbox.try_sh("unshare --mount bash -e script").fails_with(hint);
}
