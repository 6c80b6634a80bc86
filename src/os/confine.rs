//! Keeping a process and its descendants from changing files outside a few paths.
//!
//! Landlock refuses the writes. It has no say in modes, owners and times, so the process also gets a mount namespace
//! in which all else is read-only. Neither stops it from talking to a daemon, so it is given a sign that daemons see.

use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use landlock::{
    ABI, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, PathFd, Ruleset, RulesetAttr, RulesetCreatedAttr,
    RulesetStatus, Scope,
};
use rustix::fs::CWD;
use rustix::io::Errno;
use rustix::mount::{MountPropagationFlags, MoveMountFlags, OpenTreeFlags};
use rustix::process::{Resource, Rlimit};

use super::processes::ProcessId;
use super::sys;
use crate::{Context, Error, ErrorKind, Result};

/// Programs take these for granted, and none of them stores anything.
const DEVICES: [&str; 8] =
    ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty", "/dev/ptmx", "/dev/pts"];

/// Scripts open their output again by these names, also when it has been sent to a file.
const OUTPUTS: [&str; 2] = ["/dev/stdout", "/dev/stderr"];

/// What root keeps: CHOWN, DAC_OVERRIDE, FOWNER, FSETID, KILL, SETGID, SETUID, NET_BIND_SERVICE and NET_RAW.
/// With others it could make a mount writable again, or take off the sign.
const KEPT_CAPABILITIES: u32 = 0b10_0100_1111_1011;

/// How what is outside the writable paths is kept as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protection {
    Whole,
    /// Modes, owners, times and extended attributes can still be changed.
    LandlockAlone,
}

/// Confines this process, which must have one thread. The `writable` paths are absolute, and exist.
pub(crate) fn enter(writable: &[PathBuf], protection: Protection) -> Result<()> {
    if protection == Protection::Whole {
        make_the_rest_read_only(writable)?;
    }
    // Linux has not enforced this limit since 2.4. It is inherited, and only a capability can raise it again.
    rustix::process::setrlimit(Resource::Locks, Rlimit { current: Some(0), maximum: Some(0) })?;
    // Landlock also forbids new privileges, so no program gets the others back.
    sys::keep_only_capabilities(KEPT_CAPABILITIES)?;
    restrict_writing(writable, protection)
}

/// Whether `pid` has been confined. One that has gone may have been, and has then left its socket to another.
pub(crate) fn is_confined(pid: u32) -> bool {
    // What is outside this pid namespace has no number.
    if pid == 0 {
        return false;
    }
    match sys::hard_limit_on_locks(pid) {
        Ok(limit) => limit == 0,
        Err(Errno::SRCH) => true,
        // Another user's limits can only be read there.
        Err(_) => {
            let limits = ProcessId(pid).read("limits");
            let limits = String::from_utf8_lossy(&limits);
            let line = limits.lines().find_map(|line| line.strip_prefix("Max file locks"));
            line.is_some_and(|line| line.split_whitespace().nth(1) == Some("0"))
        }
    }
}

/// Fails in a confined process. Daemons refuse it too, but not those of the first release, and systemd does not.
pub(crate) fn require_unconfined() -> Result<()> {
    if is_confined(std::process::id()) { Err(refusal()) } else { Ok(()) }
}

/// The refusal of what a confined command may not do.
pub(crate) fn refusal() -> Error {
    Error::of(ErrorKind::Invalid, "a command under `everfs run --confine` cannot do that")
        .hint("run it outside the confined command")
}

fn make_the_rest_read_only(writable: &[PathBuf]) -> Result<()> {
    enter_mount_namespace().context(|| "cannot make a mount namespace")?;
    let downstream = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
    rustix::mount::mount_change("/", downstream).context(|| "cannot change mounts")?;
    let whole_copy = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC | OpenTreeFlags::AT_RECURSIVE;
    let mut copies: Vec<(&Path, OwnedFd)> = Vec::new();
    // A mount of its own for one that lies in another would stop renames between the two.
    let is_outermost = |path: &&PathBuf| !writable.iter().any(|outer| outer != *path && path.starts_with(outer));
    for path in writable.iter().filter(is_outermost) {
        copies.push((path, rustix::mount::open_tree(CWD, path, whole_copy).cannot("bind", path)?));
    }
    sys::make_every_mount_read_only().context(|| "cannot make mounts read-only")?;
    for (path, copy) in copies {
        rustix::mount::move_mount(copy, "", CWD, path, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH).cannot("bind", path)?;
    }
    Ok(())
}

fn enter_mount_namespace() -> Result<()> {
    if sys::unshare(nix::libc::CLONE_NEWNS).is_ok() {
        return Ok(());
    }
    // An ordinary user gets one only along with a user namespace, in which they are themselves.
    let uid = rustix::process::geteuid().as_raw();
    let gid = rustix::process::getegid().as_raw();
    sys::unshare(nix::libc::CLONE_NEWUSER | nix::libc::CLONE_NEWNS)?;
    std::fs::write("/proc/self/setgroups", "deny")?;
    std::fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
    Ok(std::fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?)
}

fn restrict_writing(writable: &[PathBuf], protection: Protection) -> Result<()> {
    // Before its second version Landlock refuses every move between directories, and before its third it lets any
    // file be truncated.
    let (least, linux) = match protection {
        Protection::Whole => (ABI::V2, "5.19"),
        Protection::LandlockAlone => (ABI::V3, "6.2"),
    };
    let missing = |_| {
        Error::of(ErrorKind::System, format!("this system lacks Landlock, or has one from before Linux {linux}"))
            .hint("`landlock` has to be in /sys/kernel/security/lsm, and a container has to allow its system calls")
    };
    let failed = |error: landlock::RulesetError| Error::of(ErrorKind::System, format!("Landlock has failed ({error})"));
    let writing = AccessFs::from_write(ABI::V3);
    let required = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    let required = required.handle_access(AccessFs::from_write(least)).map_err(missing)?;
    let wanted = required.set_compatibility(CompatLevel::BestEffort).handle_access(writing).map_err(failed)?;
    let mut rules = wanted.scope(Scope::Signal).map_err(failed)?.create().map_err(failed)?;

    let in_a_file: BitFlags<AccessFs> = AccessFs::WriteFile | AccessFs::Truncate;
    // A new device would be a way to the disk itself.
    let in_a_directory = writing & !(AccessFs::MakeBlock | AccessFs::MakeChar);
    for path in writable {
        let place = PathFd::new(path).map_err(|error| Error::new(error.to_string()))?;
        let access = if path.is_dir() { in_a_directory } else { in_a_file };
        rules = rules.add_rule(PathBeneath::new(place, access)).map_err(failed)?;
    }
    let redirected = OUTPUTS.into_iter().filter(|output| is_named_file(output.as_ref()));
    for file in DEVICES.into_iter().chain(redirected).filter_map(|path| PathFd::new(path).ok()) {
        rules = rules.add_rule(PathBeneath::new(file, in_a_file)).map_err(failed)?;
    }
    if rules.restrict_self().map_err(failed)?.ruleset == RulesetStatus::NotEnforced {
        return Err(Error::of(ErrorKind::System, "Landlock is not enforced on this system"));
    }
    Ok(())
}

/// One that has no name, such as a file in memory, can have no rule and needs none.
fn is_named_file(path: &Path) -> bool {
    path.metadata().is_ok_and(|meta| meta.is_file() && meta.nlink() > 0)
}
