//! Keeping a store small over time: thinning, the floor of free space, wrong clocks, and what
//! `prune` and `forget` say before they act.

mod clock;
mod full_disk;
mod previews;
mod script;
mod thinning;
mod year;

/// Defines `ago`, which runs `everfs` with a clock that is off by its first argument.
const AGO: &str = "ago() {
    LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1) FAKETIME=-$1 NO_FAKE_STAT=1 DONT_FAKE_MONOTONIC=1 everfs ${@:2}
}";
