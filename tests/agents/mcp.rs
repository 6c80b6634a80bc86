//! The official Python client drives the server. The steps and what they expect are in `mcp_client.py`.

use everfs_testkit::Outcome;
use rstest::rstest;

use crate::kit::{HERE, project};

/// `legacy` begins with `initialize`, and the newer protocol does without.
#[rstest]
#[case::finds_and_restores("finds_and_restores", "legacy")]
#[case::finds_and_restores_by_the_newest_protocol("finds_and_restores", "auto")]
#[case::undoes_and_redoes("undoes_and_redoes", "auto")]
#[case::stays_inside("stays_inside", "auto")]
#[case::bounds_its_answers("bounds_its_answers", "auto")]
#[case::follows_the_mount("follows_the_mount", "auto")]
fn the_official_client(#[case] steps: &str, #[case] mode: &str) {
    let sandbox = project("");
    sandbox.everfs("mount d").succeeds();
    assert_eq!(sandbox.sh(&format!("python-with-mcp {HERE}/mcp_client.py {steps} {mode}")), "passed\n");
}

#[test]
fn it_ends_with_its_input_and_prints_only_the_protocol() {
    let sandbox = project("");
    assert_eq!(sandbox.in_dir("everfs mcp < /dev/null"), "");
    for line in sandbox.in_dir("echo hello | everfs mcp").lines() {
        assert_eq!(serde_json::from_str::<serde_json::Value>(line).unwrap()["jsonrpc"], "2.0");
    }
}
