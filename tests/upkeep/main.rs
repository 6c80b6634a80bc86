//! Keeping a store small over time: thinning, the floor of free space, wrong clocks, and what
//! `prune` and `forget` say before they act.

mod clock;
mod full_disk;
mod previews;
mod script;
mod thinning;
mod year;

/// Defines `ago`, which runs `everfs` with a clock that is off by its first argument.
const AGO: &str = concat!(
    include_str!("../../testkit/src/faketime.sh"),
    "ago() { faked FAKETIME=-$1 NO_FAKE_STAT=1 everfs ${@:2}; }"
);
