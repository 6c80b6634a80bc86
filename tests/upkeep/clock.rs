//! Clocks that are set back or forward.

use everfs_testkit::fixtures::sandbox;
use everfs_testkit::{FAKED, Outcome, Sandbox, eventually};
use rstest::rstest;

use crate::AGO;
use crate::script::{DAY, HOUR, Script};

#[rstest]
#[case::back_and_right_again(&[-400, 400])]
#[case::back_for_some_weeks(&[-30, 30])]
#[case::ahead_and_right_again(&[30, -30])]
#[case::still_back(&[-30])]
#[case::still_a_year_ahead(&[365])]
fn a_wrong_clock_takes_nothing_of_the_last_week(sandbox: Sandbox, #[case] jumps: &[i64]) {
    let mut script = Script::new(sandbox.root(), 1000 * DAY, 6 << 20);
    for days in [0].iter().chain(jumps) {
        script.now += days * DAY;
        for _ in 0..4 {
            script.now += HOUR;
            let bytes = script.noise(1 << 20);
            script.write("f", 0, &bytes);
            script.save();
        }
    }
    assert!(!script.prune().is_rewritten());
    script.now += 8 * DAY;
    assert!(script.prune().is_rewritten());
}

#[rstest]
fn a_clock_that_is_set_ahead_under_a_mount_takes_nothing_of_the_last_week(sandbox: Sandbox) {
    sandbox.sh(&format!(
        "{FAKED}mkdir d; echo +0d > clock
        faked FAKETIME_TIMESTAMP_FILE=$PWD/clock FAKETIME_NO_CACHE=1 NO_FAKE_STAT=1 everfs mount d
        for i in 1 2 3 4; do head -c 2M /dev/urandom > d/f; everfs sync d; done
        echo +30d > next; mv next clock; echo later > d/g"
    ));
    let said = sandbox.in_dir("everfs prune --max-size 8M 2>&1");
    assert!(said.contains("nothing to prune"), "{said}");
    assert_eq!(sandbox.saves("f").len(), 4);
}

#[rstest]
fn a_time_that_the_clock_has_shown_twice_is_refused(sandbox: Sandbox) {
    sandbox.sh(&format!(
        "{AGO}; mkdir d; echo 1 > d/f; ago 5h mount d; everfs unmount d
         echo 2 > d/f; ago 1h sync d; echo 3 > d/f; ago 4h sync d; echo 4 > d/f; everfs sync d"
    ));
    sandbox.everfs("-C d show f --at 2h").fails_with("2h is ambiguous: the clock was set back, so it may mean");
    assert_eq!(sandbox.in_dir("everfs show f --at now"), "4\n");
}

#[rstest]
fn one_change_by_a_clock_that_was_far_back_lets_nothing_be_pruned(sandbox: Sandbox) {
    sandbox.sh(&format!(
        "{AGO}; mkdir d; echo 'only copy' > d/thesis; everfs mount d
         rm d/thesis; head -c 9M /dev/urandom > d/big; everfs unmount d
         echo x > d/other; ago 400d sync d; everfs mount d --max-size 8M"
    ));
    eventually("the limit is checked", || sandbox.sh("cat run/everfs/*.log").contains("over its limit"));
    sandbox.everfs("-C d prune --before 7d").fails_with("7d is ambiguous");
    assert_eq!(sandbox.versions("thesis"), ["only copy\n"]);
}
