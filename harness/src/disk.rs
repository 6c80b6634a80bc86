//! The disks that a test can run on. All but the host's own are made afresh, which takes root.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use everfs_testkit::{Sandbox, check};
use rustix::mount::UnmountFlags;
use tempfile::TempDir;

use crate::{Result, ensure};

/// An image is sparse, and large enough that no store finds its disk nearly full.
const IMAGE_BYTES: u64 = 8 << 30;
const SEAL_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Disk {
    /// Whatever the temporary directory is on
    Host,
    Ext4,
    /// Its inodes are too small for birth times and fractions of a second
    Ext4NoBirth,
    Xfs,
    Btrfs,
    Tmpfs,
    /// What is there before the mount lies in the lower layer
    Overlay,
    /// It stands in for a network disk: it cannot be watched, and keeps open files under another name when they are deleted
    Bindfs,
}

#[derive(clap::Args)]
pub(crate) struct DiskChoice {
    /// The disks to run on, with commas between them
    #[arg(long, value_delimiter = ',', default_value = "host", value_name = "DISK")]
    disk: Vec<Disk>,
    /// Run on each disk that the harness can make
    #[arg(long, conflicts_with = "disk")]
    all_disks: bool,
}

impl DiskChoice {
    pub(crate) fn disks(&self) -> Vec<Disk> {
        if !self.all_disks {
            return self.disk.clone();
        }
        Disk::value_variants().iter().copied().filter(|&disk| disk != Disk::Host).collect()
    }
}

impl Disk {
    pub(crate) fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    pub(crate) fn mount(self) -> Result<MountedDisk> {
        let is_allowed = self == Self::Host || rustix::process::geteuid().is_root();
        ensure!(is_allowed, "only root can make the disk {}", self.name());
        let work = tempfile::Builder::new().prefix("everfs-disk-").tempdir()?;
        let top = work.path().canonicalize()?;
        // Tests change to other users, who have to get in.
        fs::set_permissions(&top, fs::Permissions::from_mode(0o755))?;
        let mounted = MountedDisk { disk: self, top, _work: work };
        fs::create_dir(mounted.path())?;
        mounted.attach()?;
        Ok(mounted)
    }
}

/// Dropping it unmounts and deletes it.
pub(crate) struct MountedDisk {
    disk: Disk,
    /// Holds the mountpoint, and what the disk is made of.
    top: PathBuf,
    _work: TempDir,
}

impl MountedDisk {
    pub(crate) fn path(&self) -> PathBuf {
        self.top.join("disk")
    }

    /// The local directory that a network disk serves.
    pub(crate) fn disk_behind(&self) -> Option<PathBuf> {
        (self.disk == Disk::Bindfs).then(|| self.top.join("real"))
    }

    /// The directories, the stores and the sockets all lie on this disk. Drop the sandbox first.
    pub(crate) fn sandbox(&self, everfs: &Path, timeout: Duration) -> Result<Sandbox> {
        Ok(Sandbox::at(self.path().join("sandbox"), everfs, timeout)?)
    }

    /// On an overlay, makes all that has been written so far a lower layer. A test that has mounted filesystems of its
    /// own on the disk is left as it is.
    pub(crate) fn seal(&self) -> Result<()> {
        let inside = format!(" {}/", self.path().display());
        if self.disk != Disk::Overlay || fs::read_to_string("/proc/self/mounts")?.contains(&inside) {
            return Ok(());
        }
        // Git leaves a process in the background for a moment.
        let began = Instant::now();
        while let Err(errno) = rustix::mount::unmount(self.path(), UnmountFlags::empty()) {
            ensure!(began.elapsed() < SEAL_PATIENCE, "cannot unmount the overlay: {errno}");
            std::thread::sleep(Duration::from_millis(20));
        }
        fs::remove_dir(self.top.join("lower"))?;
        fs::rename(self.top.join("upper"), self.top.join("lower"))?;
        self.attach()
    }

    fn attach(&self) -> Result<()> {
        match self.disk {
            Disk::Host => Ok(()),
            Disk::Ext4 => self.attach_image(&["mkfs.ext4", "-q", "-J", "size=16"], "loop,noinit_itable"),
            Disk::Ext4NoBirth => {
                self.attach_image(&["mkfs.ext4", "-q", "-J", "size=16", "-I", "128"], "loop,noinit_itable")
            }
            Disk::Xfs => self.attach_image(&["mkfs.xfs", "-q"], "loop"),
            Disk::Btrfs => self.attach_image(&["mkfs.btrfs", "-q"], "loop"),
            Disk::Tmpfs => self.run(&["mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", "disk"]),
            Disk::Overlay => {
                for layer in ["lower", "upper", "work"] {
                    fs::create_dir_all(self.top.join(layer))?;
                }
                // Without `redirect_dir`, no directory of a lower layer can be renamed.
                let options = "lowerdir=lower,upperdir=upper,workdir=work,index=off,metacopy=off,redirect_dir=on";
                self.run(&["mount", "-t", "overlay", "-o", options, "overlay", "disk"])
            }
            Disk::Bindfs => {
                fs::create_dir(self.top.join("real"))?;
                self.run(&["bindfs", "-o", "suid,dev", "real", "disk"])
            }
        }
    }

    fn attach_image(&self, mkfs: &[&str], options: &str) -> Result<()> {
        File::create(self.top.join("image"))?.set_len(IMAGE_BYTES)?;
        self.run(&[mkfs, &["image"]].concat())?;
        self.run(&["mount", "-o", options, "image", "disk"])
    }

    fn run(&self, words: &[&str]) -> Result<()> {
        Ok(check(Command::new(words[0]).args(&words[1..]).current_dir(&self.top))?)
    }
}

impl Drop for MountedDisk {
    fn drop(&mut self) {
        if self.disk != Disk::Host {
            let _ = rustix::mount::unmount(self.path(), UnmountFlags::DETACH);
        }
    }
}

/// Run a command once for each disk, with TMPDIR on it
#[derive(clap::Args)]
pub(crate) struct OnDiskArgs {
    #[command(flatten)]
    disks: DiskChoice,
    /// It also gets the disk's name as EVERFS_DISK
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub(crate) fn run(args: OnDiskArgs) -> Result<()> {
    let mut failed = Vec::new();
    for disk in args.disks.disks() {
        let mounted = disk.mount()?;
        let mut command = Command::new(&args.command[0]);
        command.args(&args.command[1..]).env("TMPDIR", mounted.path()).env("EVERFS_DISK", disk.name());
        if !command.status()?.success() {
            failed.push(disk.name());
        }
    }
    ensure!(failed.is_empty(), "the command failed on {}", failed.join(", "));
    Ok(())
}
