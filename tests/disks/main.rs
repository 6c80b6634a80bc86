//! What is peculiar to a disk beneath the mount, and what concerns other users. Each test makes its disk, as root.

mod identity;
mod network;
mod overlay;
mod permissions;
mod refusals;

use everfs_testkit::fixtures::sandbox;
use everfs_testkit::{Outcome, Sandbox};

/// A sandbox in which `script` has put `d` on a disk, and `d` is then mounted.
fn recorded_on(script: &str) -> Sandbox {
    let sandbox = sandbox();
    sandbox.sh(script);
    sandbox.everfs("mount d").succeeds();
    sandbox
}

/// A script that mounts a new disk at `d`.
fn image(mkfs: &str, options: &str) -> String {
    format!("truncate -s 300M image; {mkfs} image >/dev/null 2>&1; mkdir d; mount -o loop,{options} image d")
}

/// It is ended by the unmount.
const BINDFS: &str = "mkdir -p real d; setsid bindfs real d";

/// A script that mounts an overlay at `d` as Docker does, after `fill` has run in the lower layer.
fn overlay(fill: &str) -> String {
    let options = "lowerdir=lower,upperdir=upper,workdir=work,index=off,redirect_dir=off,metacopy=off";
    format!("mkdir lower upper work d; (cd lower; {fill}); mount -t overlay -o {options} overlay d")
}
