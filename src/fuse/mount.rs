//! Attaching a FUSE device to a directory and detaching it: directly as root, otherwise through `fusermount3`.

use std::ffi::{CString, OsString};
use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};

use super::obstacles;
use crate::os::mount_table::FILESYSTEM_TYPE;
use crate::{Context, Error, Result, text};

const DEVICE: &str = "/dev/fuse";

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MountOptions {
    pub allow_other: bool,
    pub read_only: bool,
    pub suid: bool,
    pub dev: bool,
}

impl MountOptions {
    /// Fails at once where mounting is sure to, before any slow preparation.
    pub(crate) fn check(self) -> Result<()> {
        if !Path::new(DEVICE).exists() {
            return Err(Error::new("/dev/fuse is missing, so nothing can be mounted")
                .hint("run `modprobe fuse`; a container needs `--device /dev/fuse --cap-add SYS_ADMIN`"));
        }
        if (self.suid || self.dev) && !is_root() {
            return Err(Error::new("only root may use --suid and --dev"));
        }
        if self.allow_other && !is_root() {
            obstacles::require_user_allow_other()?;
        }
        Ok(())
    }

    /// The options that root and `fusermount3` spell alike.
    fn permission_options(self) -> &'static str {
        // Files are opened without asking the daemon, so the kernel has to check permissions.
        if self.allow_other { "default_permissions,allow_other" } else { "default_permissions" }
    }

    fn flags(self) -> MountFlags {
        let mut flags = MountFlags::empty();
        flags.set(MountFlags::RDONLY, self.read_only);
        flags.set(MountFlags::NOSUID, !self.suid);
        flags.set(MountFlags::NODEV, !self.dev);
        flags
    }
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Mounts at `mountpoint` and returns the device. `source` is shown in the mount table.
pub(crate) fn mount(source: &Path, mountpoint: &Path, options: MountOptions) -> Result<OwnedFd> {
    if is_root() { mount_as_root(source, mountpoint, options) } else { mount_as_user(source, mountpoint, options) }
}

fn mount_as_root(source: &Path, mountpoint: &Path, options: MountOptions) -> Result<OwnedFd> {
    let device =
        rustix::fs::open(DEVICE, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty()).cannot("open", DEVICE.as_ref())?;
    let fd = device.as_raw_fd();
    let gid = rustix::process::getegid().as_raw();
    let permissions = options.permission_options();
    let data = format!("fd={fd},rootmode=40000,user_id=0,group_id={gid},{permissions}");
    let data = CString::new(data).unwrap_or_default();

    let mounted = rustix::mount::mount(source, mountpoint, FILESYSTEM_TYPE, options.flags(), data.as_c_str());
    match mounted.cannot("mount on", mountpoint) {
        Ok(()) => Ok(device),
        Err(error) if error.is(Errno::PERM) || error.is(Errno::ACCESS) => {
            Err(error.hint("a container needs `--cap-add SYS_ADMIN --security-opt apparmor=unconfined`"))
        }
        Err(error) => Err(error),
    }
}

fn mount_as_user(source: &Path, mountpoint: &Path, options: MountOptions) -> Result<OwnedFd> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut fusermount = Command::new("fusermount3");
    // It sends the device back over the descriptor that this variable names.
    fusermount.env("_FUSE_COMMFD", "0").stdin(Stdio::from(OwnedFd::from(theirs)));
    fusermount.arg("-o").arg(fusermount_options(source, options)).arg("--").arg(mountpoint);
    run_fusermount(&mut fusermount)
        .map_err(|error| obstacles::explain(error, mountpoint))
        .cannot("mount on", mountpoint)?;
    // This closes the other end, so that receiving cannot wait for ever.
    drop(fusermount);
    receive_device(&ours)
}

fn fusermount_options(source: &Path, options: MountOptions) -> OsString {
    let permissions = options.permission_options();
    let access = if options.read_only { "ro" } else { "rw" };
    let mut list = format!("{permissions},{access},subtype=everfs,fsname=").into_bytes();
    for &byte in source.as_os_str().as_bytes() {
        if matches!(byte, b',' | b'\\') {
            list.push(b'\\');
        }
        list.push(byte);
    }
    OsString::from_vec(list)
}

fn receive_device(socket: &UnixStream) -> Result<OwnedFd> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    rustix::net::recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut ancillary, RecvFlags::CMSG_CLOEXEC)?;
    for message in ancillary.drain() {
        if let RecvAncillaryMessage::ScmRights(mut fds) = message
            && let Some(device) = fds.next()
        {
            return Ok(device);
        }
    }
    Err(Error::new("fusermount3 did not hand over the FUSE device"))
}

fn run_fusermount(fusermount: &mut Command) -> Result<()> {
    let output = fusermount
        .env("LC_ALL", "C")
        .output()
        .context(|| "cannot run fusermount3")
        .map_err(|error| error.hint("install the fuse3 package"))?;
    if output.status.success() {
        return Ok(());
    }
    let mut error = Error::new(text::escape(output.stderr.trim_ascii()));
    // Only its words say why it failed.
    if error.message.contains("busy") {
        error.errno = Some(Errno::BUSY.raw_os_error());
    }
    Err(error)
}

/// With `lazy`, the mount leaves the directory at once and ends when its last user lets go.
pub(crate) fn unmount(mountpoint: &Path, lazy: bool) -> Result<()> {
    let unmounted = if is_root() {
        let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
        rustix::mount::unmount(mountpoint, flags).map_err(Error::from)
    } else {
        let flags = if lazy { "-uz" } else { "-u" };
        run_fusermount(Command::new("fusermount3").arg(flags).arg("--").arg(mountpoint))
    };
    unmounted.cannot("unmount", mountpoint)
}
