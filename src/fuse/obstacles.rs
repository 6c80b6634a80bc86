//! When it is the system that keeps an ordinary user from mounting: the cause, and the next step.
//!
//! `fusermount3` says little more than "Permission denied", whatever the reason.

use std::path::Path;

use crate::os::mount_table;
use crate::{Error, ErrorKind, Result, text};

const CONFIGURATION: &str = "/etc/fuse.conf";
const APPARMOR_PROFILE: &str = "/etc/apparmor.d/fusermount3";

/// Fails if `fusermount3` is sure to refuse `allow_other`.
pub(super) fn require_user_allow_other() -> Result<()> {
    let configuration = match std::fs::read(CONFIGURATION) {
        Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => String::new(),
        // It may be able to read what this user cannot.
        Err(_) => return Ok(()),
    };
    if configuration.lines().any(|line| line.split('#').next().unwrap_or_default().trim() == "user_allow_other") {
        return Ok(());
    }
    Err(Error::of(ErrorKind::System, "this system lets only root use --allow-other")
        .hint(format!("as root, add the line `user_allow_other` to {CONFIGURATION}")))
}

/// Adds what is known of the cause to `error`, in which `fusermount3` has refused to mount.
pub(super) fn explain(error: Error, mountpoint: &Path) -> Error {
    let is_denied = ["Permission denied", "Operation not permitted"].iter().any(|words| error.message.contains(words));
    if !is_denied {
        return error;
    }
    if error.message.contains("/dev/fuse") {
        return error
            .hint("this system keeps users from /dev/fuse; as root, run `chmod 666 /dev/fuse`, its usual mode");
    }
    if cannot_gain_privileges() {
        return error.hint(
            "fusermount3 is setuid, which this sandbox forbids (no_new_privs); mount from a shell outside the sandbox",
        );
    }
    if let Some(outer) = private_mount_around(mountpoint) {
        return error.hint(format!(
            "it lies in the FUSE mount at {outer}, which the kernel closes to fusermount3; \
             choose a place outside it, or mount that one with --allow-other"
        ));
    }
    if is_confined_by_apparmor() {
        return error.hint(format!(
            "AppArmor limits where fusermount3 may mount; choose a place in your home directory, \
             or as root allow this one in {APPARMOR_PROFILE} and run `apparmor_parser -r {APPARMOR_PROFILE}`"
        ));
    }
    error
}

fn cannot_gain_privileges() -> bool {
    let status = std::fs::read("/proc/self/status").unwrap_or_default();
    status.split(|&byte| byte == b'\n').any(|line| line == b"NoNewPrivs:\t1")
}

/// Without `allow_other`, a FUSE mount admits no process with the rights of root.
fn private_mount_around(mountpoint: &Path) -> Option<String> {
    let mounts = mount_table::mounts().ok()?;
    let outer = mount_table::innermost(&mounts, mountpoint)?;
    let is_private = outer.filesystem_type.starts_with("fuse") && !outer.has_option("allow_other");
    is_private.then(|| text::path(&outer.mountpoint))
}

fn is_confined_by_apparmor() -> bool {
    let enabled = std::fs::read("/sys/module/apparmor/parameters/enabled").unwrap_or_default();
    enabled.starts_with(b"Y") && Path::new(APPARMOR_PROFILE).exists()
}
