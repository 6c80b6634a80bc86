//! Finding things in history: `grep`, `log`, `blame`, what commands take, and how they look in a terminal.

mod against_grep;
mod arguments;
mod blame;
mod browse;
mod grep;
mod log;
mod saves;
mod screen;
mod terminal;

use everfs_testkit::Sandbox;

/// What `everfs log ARGS` prints in `d`, without seqs, times and the moments before bursts.
fn listed(sandbox: &Sandbox, args: &str) -> String {
    sandbox.in_dir(&format!("everfs log {args} | cut -c 31- | sed -E 's/after [0-9]+/after N/; s/at [0-9]+/at N/'"))
}

/// The seq with which `everfs log ARGS` starts.
fn newest(sandbox: &Sandbox, args: &str) -> String {
    sandbox.in_dir(&format!("everfs log -n 1 {args}")).split_whitespace().next().unwrap().into()
}
