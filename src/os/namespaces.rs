//! The mount namespaces of this machine, and which of their mounts an unmount would reach.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::mount_table::{self, Mounted};
use super::processes::ProcessId;
use crate::Result;

pub(crate) struct Namespace {
    pub mounts: Vec<Mounted>,
    /// Lowest number first, and without this process.
    pub processes: Vec<ProcessId>,
}

impl Namespace {
    pub(crate) fn root(&self) -> Option<&Mounted> {
        mount_table::innermost(&self.mounts, Path::new("/"))
    }

    fn parent_of(&self, mount: &Mounted) -> Option<&Mounted> {
        self.mounts.iter().find(|parent| parent.id == mount.parent)
    }
}

pub(crate) struct Namespaces {
    pub own: Namespace,
    pub others: Vec<Namespace>,
}

impl Namespaces {
    pub(crate) fn survey() -> Result<Self> {
        let mut all = vec![Namespace { mounts: mount_table::mounts()?, processes: Vec::new() }];
        let mut by_name = BTreeMap::<PathBuf, usize>::new();
        if let Ok(name) = std::fs::read_link("/proc/self/ns/mnt") {
            by_name.insert(name, 0);
        }
        for process in ProcessId::others() {
            // Of another user's process only the table can be read, and not the name.
            let name = process.file("ns/mnt").read_link().ok();
            let known = name.as_ref().and_then(|name| by_name.get(name).copied());
            let Some(index) = known.or_else(|| place_by_table(&mut all, process)) else { continue };
            all[index].processes.push(process);
            if let Some(name) = name {
                by_name.insert(name, index);
            }
        }
        let own = all.remove(0);
        Ok(Self { own, others: all })
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Namespace> {
        std::iter::once(&self.own).chain(&self.others)
    }

    /// Whether the kernel unmounts `copy`, a mount of `namespace`, together with `original`, one of
    /// our own. It does if both cover one directory, and the one's parent hears from the other's.
    pub(crate) fn unmounts_together(&self, original: &Mounted, namespace: &Namespace, copy: &Mounted) -> bool {
        let Some(sender) = self.own.parent_of(original) else { return false };
        let Some(receiver) = namespace.parent_of(copy) else { return false };
        let Some(group) = sender.peer_group else { return false };
        sender.within_filesystem(&original.mountpoint) == receiver.within_filesystem(&copy.mountpoint)
            && hears_from(receiver, &self.groups_reached_from(group))
    }

    fn groups_reached_from(&self, group: u64) -> BTreeSet<u64> {
        let mut reached = BTreeSet::from([group]);
        loop {
            let mounts = self.all().flat_map(|namespace| &namespace.mounts);
            let hearing = mounts.filter(|mount| hears_from(mount, &reached));
            let further: BTreeSet<u64> = hearing.filter_map(|mount| mount.peer_group).collect();
            if further.is_subset(&reached) {
                return reached;
            }
            reached.extend(further);
        }
    }
}

fn hears_from(mount: &Mounted, groups: &BTreeSet<u64>) -> bool {
    mount.peer_group.is_some_and(|own| groups.contains(&own)) || mount.masters.iter().any(|its| groups.contains(its))
}

/// The index of the process's namespace in `all`, to which it is added if it is new.
fn place_by_table(all: &mut Vec<Namespace>, process: ProcessId) -> Option<usize> {
    let mounts = mount_table::read(&process.file("mountinfo")).ok()?;
    let first = mounts.first()?.id;
    if let Some(index) = all.iter().position(|known| known.mounts.iter().any(|mount| mount.id == first)) {
        return Some(index);
    }
    all.push(Namespace { mounts, processes: Vec::new() });
    Some(all.len() - 1)
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    fn namespace(lines: &[&str]) -> Namespace {
        let mounts = lines.iter().map(|line| mount_table::parse_line(line.as_bytes()).unwrap()).collect();
        Namespace { mounts, processes: Vec::new() }
    }

    #[rstest]
    #[case::peer("/ / rw shared:1", "/home/p", true)]
    #[case::slave("/ / rw master:1", "/home/p", true)]
    #[case::slave_of_a_slave("/ / rw master:7", "/home/p", true)]
    #[case::slave_at_another_path("/home /host rw master:1", "/host/p", true)]
    #[case::private("/ / rw", "/home/p", false)]
    #[case::unrelated_group("/ / rw shared:9", "/home/p", false)]
    #[case::bound_elsewhere("/ / rw master:1", "/work", false)]
    fn an_unmount_reaches_a_copy(#[case] parent: &str, #[case] mountpoint: &str, #[case] expected: bool) {
        let own = namespace(&["1 0 8:1 / / rw shared:1 - ext4 a rw", "2 1 0:9 / /home/p rw - fuse.everfs s rw"]);
        let service = namespace(&["3 0 8:1 / / rw shared:7 master:1 - ext4 a rw"]);
        let other = namespace(&[
            &format!("4 0 8:1 {parent} - ext4 a rw"),
            &format!("5 4 0:9 / {mountpoint} rw - fuse.everfs s rw"),
        ]);
        let all = Namespaces { own, others: vec![service, other] };
        assert_eq!(all.unmounts_together(&all.own.mounts[1], &all.others[1], &all.others[1].mounts[1]), expected);
    }
}
