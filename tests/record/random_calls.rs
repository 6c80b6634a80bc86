//! Random system calls give the same results on the mount as in a plain directory, and history keeps them all.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox, Tree, assert_same};

use crate::model;

#[test]
fn random_calls_behave_as_on_a_plain_directory_and_replay_at_every_mark() {
    let cases = std::env::var("EVERFS_TEST_CASES").map_or(24, |cases| cases.parse().unwrap());
    model::check(cases, |calls| {
        let sandbox = recorded("mkdir ../plain");
        let mut marks = Vec::new();
        model::run_alike(&calls, &sandbox.path("d"), &sandbox.path("plain"), |tree| {
            sandbox.everfs(&format!("-C d mark m{}", marks.len())).succeeds();
            marks.push(tree);
        });
        // Checking Pijul is part of `verify`. Without moves it would pass too, so ask that as well.
        assert!(!sandbox.sh("everfs -C d verify; cat run/everfs/*.log").contains("without moves"));
        assert_each_mark_replays(&sandbox, &marks, "unpruned");
        sandbox.everfs("-C d prune --before now").succeeds();
        sandbox.everfs("-C d verify").succeeds();
        assert_each_mark_replays(&sandbox, &marks, "pruned");

        let middle = marks.len() / 2;
        sandbox.everfs(&format!("-C d restore --at m{middle}")).succeeds();
        assert_same(&sandbox.tree("d"), &marks[middle], "the restored directory");
        assert_eq!(sandbox.everfs(&format!("-C d restore --at m{middle} --dry-run")).succeeds(), "");
    });
}

fn assert_each_mark_replays(sandbox: &Sandbox, marks: &[Tree], label: &str) {
    for (mark, tree) in marks.iter().enumerate() {
        let replay = format!("{label}-m{mark}");
        sandbox.everfs(&format!("-C d replay ../{replay} --at m{mark}")).succeeds();
        assert_same(&sandbox.tree(&replay), tree, &format!("the replay {replay}"));
    }
}
