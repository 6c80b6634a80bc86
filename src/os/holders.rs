//! What keeps a mount from ending, and who works beneath it. No daemon is asked.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;

use super::mount_table::{self, Device, FileId, Mounted};
use super::namespaces::{Namespace, Namespaces};
use super::probe;
use super::processes::{ProcessId, Program};
use crate::{Result, json, text};

/// How long the mappings of all processes may take to read.
const MAPPINGS_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Holder {
    /// It has its working directory, its binary, an open file or a mapping in the mount.
    Process(Program),
    /// The same, for the daemon of the everfs mount at `mountpoint`.
    Daemon {
        #[serde(flatten, with = "json::mountpoint")]
        mountpoint: PathBuf,
        pid: ProcessId,
    },
    /// Another filesystem is mounted inside.
    InnerMount {
        #[serde(flatten, with = "json::mountpoint")]
        mountpoint: PathBuf,
    },
    /// The mount, or a part of it, also shows at `mountpoint`.
    BindMount {
        #[serde(flatten, with = "json::mountpoint")]
        mountpoint: PathBuf,
    },
    /// Another mount namespace has been given the mount, and has it at `mountpoint`.
    Container {
        #[serde(flatten, with = "json::mountpoint")]
        mountpoint: PathBuf,
        #[serde(flatten)]
        first: Program,
    },
    /// Another namespace has the mount only because it began as a copy of this one, as a sandbox does.
    Namespace(Program),
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Process(program) => program.fmt(f),
            Self::Daemon { mountpoint, .. } => write!(f, "the workspace or Git mount at {}", text::path(mountpoint)),
            Self::InnerMount { mountpoint } => write!(f, "the mount inside it at {}", text::path(mountpoint)),
            Self::BindMount { mountpoint } => write!(f, "the bind mount at {}", text::path(mountpoint)),
            Self::Container { mountpoint, first } => {
                write!(f, "the container of {first}, which has it at {}", text::path(mountpoint))
            }
            Self::Namespace(first) => write!(f, "the mount namespace of {first}"),
        }
    }
}

/// Names for a message. Of a long list, only the first few.
pub(crate) fn listed<T: fmt::Display>(items: &[T]) -> String {
    const SHOWN: usize = 10;
    let names: Vec<String> = items.iter().take(SHOWN).map(ToString::to_string).collect();
    match items.len().saturating_sub(SHOWN) {
        0 => names.join(", "),
        more => format!("{} and {more} more", names.join(", ")),
    }
}

/// The mountpoint of each everfs daemon that can be seen.
pub(crate) fn daemons(mounts: &[Mounted]) -> BTreeMap<ProcessId, PathBuf> {
    // Newest first, so that a bind mount gives way to its original.
    let ours = mounts.iter().rev().filter(|mount| mount.is_everfs);
    ours.filter_map(|mount| Some((ProcessId::of_daemon(&mount.source)?, mount.mountpoint.clone()))).collect()
}

/// All that would keep the mount at `mountpoint` alive, apart from this process and the mount's own daemon.
pub(crate) fn of_mount(mountpoint: &Path) -> Result<Vec<Holder>> {
    let namespaces = Namespaces::survey()?;
    let mounts = &namespaces.own.mounts;
    let Some(mount) = mounts.iter().rfind(|mount| mount.mountpoint == mountpoint) else { return Ok(Vec::new()) };

    let mut holders = Vec::new();
    let own_daemon = ProcessId::of_daemon(&mount.source);
    let daemons = daemons(mounts);
    for pid in users_of(mount.device) {
        if Some(pid) == own_daemon || pid.is_keeper() {
            continue;
        }
        holders.push(match daemons.get(&pid) {
            Some(mountpoint) => Holder::Daemon { mountpoint: mountpoint.clone(), pid },
            None => Holder::Process(pid.program()),
        });
    }
    for inner in mounts.iter().filter(|inner| inner.parent == mount.id) {
        holders.push(Holder::InnerMount { mountpoint: inner.mountpoint.clone() });
    }
    for copy in lasting_copies(&namespaces, &namespaces.own, mount) {
        holders.push(Holder::BindMount { mountpoint: copy.mountpoint.clone() });
    }
    holders.extend(namespaces.others.iter().filter_map(|other| namespace_as_holder(&namespaces, other, mount)));
    Ok(holders)
}

/// The programs that work in the mount of `daemon`, even if it has been detached.
pub(crate) fn served_by(daemon: ProcessId) -> Vec<Program> {
    let Some(device) = daemon.served_device() else { return Vec::new() };
    users_of(device).into_iter().filter(|pid| *pid != daemon && !pid.is_keeper()).map(ProcessId::program).collect()
}

fn users_of(device: Device) -> Vec<ProcessId> {
    let is_on_device = |link: PathBuf| FileId::of(&link).is_some_and(|file| file.device == device);
    let (mut users, rest): (Vec<_>, Vec<_>) = ProcessId::others().partition(|pid| pid.links().any(is_on_device));
    let mappers = probe::within(MAPPINGS_PATIENCE, || {
        let has_mapping = |pid: &ProcessId| pid.mapped_files().iter().any(|file| file.device == device);
        rest.into_iter().filter(has_mapping).collect::<Vec<_>>()
    });
    users.extend(mappers.unwrap_or_default());
    users.sort();
    users
}

/// The other mounts of the same filesystem in `namespace` that unmounting `mount` would leave.
fn lasting_copies<'a>(namespaces: &Namespaces, namespace: &'a Namespace, mount: &Mounted) -> Vec<&'a Mounted> {
    let copies = namespace.mounts.iter().filter(|copy| copy.device == mount.device && copy.id != mount.id);
    copies.filter(|copy| !namespaces.unmounts_together(mount, namespace, copy)).collect()
}

fn namespace_as_holder(namespaces: &Namespaces, other: &Namespace, mount: &Mounted) -> Option<Holder> {
    let copies = lasting_copies(namespaces, other, mount);
    let some_copy = copies.first()?;
    let first = other.processes.first()?.program();
    let root_of = |namespace: &Namespace| namespace.root().map(|root| (root.device, root.root.clone()));
    let given = match copies.iter().find(|copy| copy.mountpoint != mount.mountpoint) {
        Some(elsewhere) => elsewhere,
        None if root_of(other) != root_of(&namespaces.own) => some_copy,
        None => return Some(Holder::Namespace(first)),
    };
    Some(Holder::Container { mountpoint: given.mountpoint.clone(), first })
}

/// The programs whose working directory, binary or an open file is in the real directory `dir`,
/// and not in a mount that covers it. Those of everfs are left out. A container that was given the
/// directory counts even if it is idle, by its first program.
pub(crate) fn beneath(dir: &Path) -> Result<Vec<Program>> {
    let namespaces = Namespaces::survey()?;
    let mounts = &namespaces.own.mounts;
    let is_cover = |mount: &Mounted| mount.is_everfs && mount.mountpoint == dir;
    let Some(disk) = mount_table::innermost(mounts.iter().filter(|mount| !is_cover(mount)), dir) else {
        return Ok(Vec::new());
    };
    // What is in a mount has the same paths as what is beneath it, but another device.
    let above = mounts.iter().filter(|mount| mount.mountpoint.starts_with(dir) && mount.id != disk.id);
    let above: Vec<Device> = above.map(|mount| mount.device).filter(|device| *device != disk.device).collect();
    let daemons = daemons(mounts);
    // A daemon's pid file may have gone with the runtime directory.
    let is_ours = |pid: ProcessId| {
        daemons.contains_key(&pid)
            || pid.is_keeper()
            || (pid.program().name == "everfs" && pid.fuse_descriptor().is_some())
    };

    let mut programs = Vec::new();
    for namespace in namespaces.all() {
        let views = views_of(namespace, disk.device, &disk.within_filesystem(dir));
        let leads_beneath = |link: PathBuf| {
            link.read_link().is_ok_and(|target| views.iter().any(|view| target.starts_with(view)))
                && FileId::of(&link).is_some_and(|file| !above.contains(&file.device))
        };
        let is_beneath = |pid: &ProcessId| pid.links().any(leads_beneath) && !is_ours(*pid);
        let inside: Vec<ProcessId> = namespace.processes.iter().copied().filter(is_beneath).collect();
        if inside.is_empty()
            && was_given(namespace, &namespaces.own, disk.device, &disk.within_filesystem(dir))
            && let Some(first) = namespace.processes.first()
        {
            programs.push(first.program());
        }
        programs.extend(inside.into_iter().map(ProcessId::program));
    }
    Ok(programs)
}

/// Whether `namespace` has a mount of its own, which nothing covers, of the directory `wanted` or a part of it.
fn was_given(namespace: &Namespace, own: &Namespace, device: Device, wanted: &Path) -> bool {
    let is_copy =
        |mount: &Mounted| own.mounts.iter().any(|ours| ours.mountpoint == mount.mountpoint && ours.root == mount.root);
    let is_covered = |mount: &Mounted| {
        namespace.mounts.iter().any(|cover| cover.parent == mount.id && cover.mountpoint == mount.mountpoint)
    };
    let mut parts = namespace.mounts.iter().filter(|mount| mount.device == device && mount.root.starts_with(wanted));
    parts.any(|mount| !is_copy(mount) && !is_covered(mount))
}

/// The paths at which `namespace` has the directory `wanted` of a filesystem, or a part of it.
fn views_of(namespace: &Namespace, device: Device, wanted: &Path) -> Vec<PathBuf> {
    let mut views = Vec::new();
    for mount in namespace.mounts.iter().filter(|mount| mount.device == device) {
        if mount.root.starts_with(wanted) {
            views.push(mount.mountpoint.clone());
        } else if let Ok(below) = wanted.strip_prefix(&mount.root) {
            views.push(mount.mountpoint.join(below));
        }
    }
    views
}
