//! Each end of the control socket against a recording of the released other end.

use std::sync::Arc;

use parking_lot::Mutex;
use rstest::rstest;
use serde_json::{Value, json};

use crate::common::compare::Numbers;
use crate::common::fixture;
use crate::common::site::Site;
use crate::common::transcript::{self, Exchange, Step};
use crate::common::wire::{self, Tap};

/// Runs the first step, which mounts, and gives the others.
fn mounted(conversation: &str) -> (Site, Vec<Step>) {
    let site = crate::released_site();
    let mut steps = transcript::load(&fixture(&format!("{conversation}.jsonl")));
    site.sh(&steps.remove(0).command);
    (site, steps)
}

#[rstest]
fn the_daemon_answers_released_requests(#[values("record", "git", "workspace", "past-workspace")] conversation: &str) {
    let (site, steps) = mounted(conversation);
    let socket = wire::control_socket(&site);
    for step in steps {
        if step.exchanges.is_empty() {
            Numbers::Masked.assert_same(&step, &Step::run(&site, &step.command));
        }
        for Exchange { request, replies } in &step.exchanges {
            let mut current = wire::ask(&socket, request);
            for (turn, released) in replies.iter().enumerate() {
                // Only an unmount is answered twice.
                if turn == 1 {
                    site.sh("umount \"$(findmnt --types fuse.everfs --noheadings --output TARGET)\"");
                }
                let reply = site.without_sandbox(&current.next().expect("the daemon hung up").to_string());
                assert!(
                    Numbers::Masked.covers(released, &serde_json::from_str(&reply).unwrap()),
                    "{request}, from `{}`\nreleased: {released}\n     now: {reply}",
                    step.command
                );
            }
        }
    }
}

/// What the released daemon would say to `asked`: what it did say in this step or else, to a
/// request that the command did not need then, what it first said to the like.
fn released_replies(asked: &Exchange, this_step: &mut Vec<Exchange>, all: &[Exchange]) -> Vec<Value> {
    let is_alike = |released: &Exchange| Numbers::Masked.covers(&released.request, &asked.request);
    if let Some(at) = this_step.iter().position(is_alike) {
        return this_step.remove(at).replies;
    }
    if let Some(released) = all.iter().find(|released| is_alike(released)) {
        return released.replies.clone();
    }
    let message = format!("the running daemon does not know this command ({})", asked.name());
    vec![json!({"Err": {"message": message, "hint": "run `everfs upgrade`", "errno": null}})]
}

#[rstest]
fn the_command_takes_released_replies(#[values("record", "git", "workspace", "past-workspace")] conversation: &str) {
    let (site, steps) = mounted(conversation);
    let all: Vec<Exchange> = steps.iter().flat_map(|step| step.exchanges.clone()).collect();
    let this_step = Arc::new(Mutex::new(Vec::new()));
    let expected = this_step.clone();
    let tap = Tap::new(&site, Box::new(move |asked| Some(released_replies(asked, &mut expected.lock(), &all))));
    for step in steps {
        *this_step.lock() = step.exchanges.clone();
        Numbers::Masked.assert_same(&step, &tap.run(&step.command));
    }
}
