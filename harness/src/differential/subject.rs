//! The mounts that are compared with the plain disk, and the tree that both start from.

use clap::ValueEnum;

use super::actor::{OWNER, PROGRAM};
use super::call::Repertoire;
use super::round::Round;
use crate::Result;
use crate::disk::Disk;
use crate::recorded_dir::RecordedDir;

/// The directory, beside the mount, that no daemon is concerned with.
pub(super) const PLAIN: &str = "plain";

/// Fills the present directory for one round. Git can hold all of it.
const FIRST_TREE: &str = "mkdir -p d/d; echo one >a; seq 2000 >b; echo two >d/a; echo three >d/d/a; chmod 755 b";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Subject {
    Recording,
    WorkspaceOnCommit,
    WorkspaceOnPast,
}

fn run(dir: &RecordedDir, script: &str) -> Result<()> {
    // Other users can get in only where root has mounted.
    let shared = if rustix::process::geteuid().is_root() { "--allow-other" } else { "" };
    let mut command = dir.sandbox.script(&format!("shared=({shared}); {script}"));
    dir.sandbox.output("setting up", &mut command)?;
    Ok(())
}

impl Subject {
    pub(super) fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    /// In the sandbox.
    pub(super) fn mountpoint(self) -> &'static str {
        match self {
            Self::Recording => "dir",
            Self::WorkspaceOnCommit | Self::WorkspaceOnPast => "workspace",
        }
    }

    pub(super) fn repertoire(self, disk: Disk) -> Repertoire {
        Repertoire { acls: self == Self::Recording, local_disk: disk != Disk::Bindfs }
    }

    /// Makes the first tree of each round, on the plain disk and in what will be mounted.
    pub(super) fn prepare(self, dir: &RecordedDir, rounds: &[Round]) -> Result<()> {
        std::fs::copy(std::env::current_exe()?, dir.sandbox.path(PROGRAM))?;
        let names: Vec<String> = rounds.iter().map(Round::name).collect();
        let names = names.join(" ");
        run(dir, &format!("for name in {names}; do (mkdir -p {PLAIN}/$name; cd {PLAIN}/$name; {FIRST_TREE}); done"))?;
        run(dir, &format!("cp -r {PLAIN}/. dir; {}", Self::handing_over(PLAIN)))?;
        match self {
            Self::WorkspaceOnCommit => run(dir, "cd dir; git init -q; git add .; git commit -qm first"),
            Self::Recording | Self::WorkspaceOnPast => run(dir, &Self::handing_over("dir")),
        }
    }

    /// A script that gives the trees in `top` to the owner, and lets anyone change most of each.
    fn handing_over(top: &str) -> String {
        format!("((EUID != 0)) || chown -R {}:{} {top}/*; chmod a+w {top}/* {top}/*/{{a,d,d/a}}", OWNER.uid, OWNER.gid)
    }

    pub(super) fn mount(self, dir: &RecordedDir) -> Result<()> {
        match self {
            Self::Recording => run(dir, r#"everfs mount dir "${shared[@]}""#),
            Self::WorkspaceOnCommit => {
                run(dir, r#"everfs workspace workspace --repo dir "${shared[@]}""#)?;
                run(dir, &Self::handing_over(self.mountpoint()))
            }
            Self::WorkspaceOnPast => {
                run(dir, "everfs mount dir; everfs -C dir mark first")?;
                run(dir, r#"everfs workspace workspace --from dir --at first "${shared[@]}""#)
            }
        }
    }

    /// So that what is compared afterwards comes from the disk, and from no cache.
    pub(super) fn remount(self, dir: &RecordedDir) -> Result<()> {
        match self {
            Self::Recording => run(dir, "everfs unmount dir; everfs mount dir"),
            Self::WorkspaceOnCommit | Self::WorkspaceOnPast => {
                run(dir, "everfs unmount workspace; everfs workspace workspace")
            }
        }
    }
}
