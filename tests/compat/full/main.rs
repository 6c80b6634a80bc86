//! The released binary and the current one, side by side. Only `make compat-test` runs this.

mod commands;
#[path = "../common/mod.rs"]
mod common;
mod fixtures;
mod release;
mod upgrade;

use std::collections::BTreeSet;
use std::path::Path;

use everfs_testkit::fixtures::everfs_binary;
use rstest::rstest;

use common::compare::Numbers;
use common::transcript::{self, Exchange, Step};

#[test]
fn what_the_release_recorded_reads_the_same() {
    let site = release::site_with(&everfs_binary());
    for released in release::readings() {
        Numbers::Compared.assert_same(&released, &Step::run(&site, &released.command));
    }
}

fn converse(released: &[Step], command: &Path, daemon: &Path) {
    let site = release::site_with(daemon);
    site.sh(&released[0].command);
    site.sandbox.set_everfs(command).unwrap();
    for released in &released[1..] {
        Numbers::Masked.assert_same(released, &Step::run(&site, &released.command));
    }
}

#[rstest]
fn released_commands_reach_the_current_daemon(#[values("record", "git", "workspace", "past-workspace")] name: &str) {
    converse(&release::conversation(name), &release::binary(), &everfs_binary());
}

#[rstest]
fn current_commands_reach_the_released_daemon(#[values("record", "git", "workspace", "past-workspace")] name: &str) {
    converse(&release::conversation(name), &everfs_binary(), &release::binary());
}

/// Both the live conversations and the fixtures, which were made from them, must be complete.
#[rstest]
#[case::live(release::conversation)]
#[case::fixtures(|name: &str| transcript::load(&common::fixture(&format!("{name}.jsonl"))))]
fn the_conversations_hold_every_request(#[case] conversation: fn(&str) -> Vec<Step>) {
    let steps = commands::CONVERSATIONS.into_iter().flat_map(conversation);
    let exchanges: Vec<Exchange> = steps.flat_map(|step| step.exchanges).collect();
    let names: BTreeSet<String> = exchanges.iter().map(Exchange::name).collect();
    assert_eq!(Vec::from_iter(names), commands::REQUESTS);
}
