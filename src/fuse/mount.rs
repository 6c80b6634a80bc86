//! Attaching a FUSE device to a directory, and finding the everfs mounts of this machine.

use std::ffi::{CString, OsString};
use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};

use crate::{Context, Error, Result, text};

const DEVICE: &str = "/dev/fuse";
const TYPE: &str = "fuse.everfs";

#[derive(Clone, Copy, Debug, Default)]
pub struct MountOptions {
    pub allow_other: bool,
    pub read_only: bool,
    pub suid: bool,
    pub dev: bool,
}

impl MountOptions {
    /// Fails at once where mounting is sure to, before any slow preparation.
    pub fn check(self) -> Result<()> {
        if !Path::new(DEVICE).exists() {
            return Err(Error::new("/dev/fuse is missing, so nothing can be mounted")
                .hint("run `modprobe fuse`; a container needs `--device /dev/fuse --cap-add SYS_ADMIN`"));
        }
        if (self.suid || self.dev) && !is_root() {
            return Err(Error::new("only root may use --suid and --dev"));
        }
        Ok(())
    }
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Mounts at `mountpoint` and returns the device. `source` is shown in the mount table.
pub fn mount(source: &Path, mountpoint: &Path, options: MountOptions) -> Result<OwnedFd> {
    // Files are opened without asking the daemon, so the kernel has to check permissions.
    let common = if options.allow_other { "default_permissions,allow_other" } else { "default_permissions" };
    if !is_root() {
        return mount_as_user(source, mountpoint, common, options.read_only);
    }
    let device =
        rustix::fs::open(DEVICE, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty()).cannot("open", DEVICE.as_ref())?;
    let gid = rustix::process::getegid().as_raw();
    let data = format!("fd={},rootmode=40000,user_id=0,group_id={gid},{common}", device.as_raw_fd());
    let data = CString::new(data).unwrap_or_default();
    let mut flags = MountFlags::empty();
    flags.set(MountFlags::RDONLY, options.read_only);
    flags.set(MountFlags::NOSUID, !options.suid);
    flags.set(MountFlags::NODEV, !options.dev);
    rustix::mount::mount(source, mountpoint, TYPE, flags, data.as_c_str()).cannot("mount on", mountpoint).map_err(
        |error| match error.is(Errno::PERM) || error.is(Errno::ACCESS) {
            true => error.hint("a container needs `--cap-add SYS_ADMIN --security-opt apparmor=unconfined`"),
            false => error,
        },
    )?;
    Ok(device)
}

fn mount_as_user(source: &Path, mountpoint: &Path, common: &str, read_only: bool) -> Result<OwnedFd> {
    let mut options = format!("{common},{},subtype=everfs,fsname=", if read_only { "ro" } else { "rw" }).into_bytes();
    for &byte in source.as_os_str().as_bytes() {
        if matches!(byte, b',' | b'\\') {
            options.push(b'\\');
        }
        options.push(byte);
    }
    // The helper sends the device back over the descriptor that this variable names.
    let (ours, theirs) = UnixStream::pair()?;
    let mut helper = Command::new("fusermount3");
    helper.env("_FUSE_COMMFD", "0").stdin(Stdio::from(OwnedFd::from(theirs)));
    run_helper(helper.arg("-o").arg(OsString::from_vec(options)).arg("--").arg(mountpoint))
        .cannot("mount on", mountpoint)?;
    drop(helper);
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    rustix::net::recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut ancillary, RecvFlags::CMSG_CLOEXEC)?;
    let device = ancillary.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
        _ => None,
    });
    device.ok_or_else(|| Error::new("fusermount3 did not hand over the FUSE device"))
}

fn run_helper(helper: &mut Command) -> Result<()> {
    let output = helper
        .env("LC_ALL", "C")
        .output()
        .context(|| "cannot run fusermount3")
        .map_err(|error| error.hint("install the fuse3 package"))?;
    if output.status.success() {
        return Ok(());
    }
    let error = Error::new(text::escape(output.stderr.trim_ascii()));
    Err(Error { errno: error.message.contains("busy").then_some(Errno::BUSY.raw_os_error()), ..error })
}

/// With `lazy`, the mount leaves the directory at once and ends when its last user lets go.
pub fn unmount(mountpoint: &Path, lazy: bool) -> Result<()> {
    let done = if is_root() {
        let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
        rustix::mount::unmount(mountpoint, flags).map_err(Error::from)
    } else {
        run_helper(Command::new("fusermount3").arg(if lazy { "-uz" } else { "-u" }).arg("--").arg(mountpoint))
    };
    done.cannot("unmount", mountpoint)
}

/// A line of the kernel's mount table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mounted {
    pub mountpoint: PathBuf,
    /// For an everfs mount, its control socket.
    pub source: PathBuf,
    /// Whether this is the root of an everfs mount, not another filesystem or a bind mount of a part.
    pub is_everfs: bool,
}

/// Every mount, oldest first.
pub fn mounts() -> Result<Vec<Mounted>> {
    let table = Path::new("/proc/self/mountinfo");
    Ok(std::fs::read(table).cannot("read", table)?.split(|&byte| byte == b'\n').filter_map(parse_line).collect())
}

fn parse_line(line: &[u8]) -> Option<Mounted> {
    let mut fields = line.split(|&byte| byte == b' ');
    let (root, mountpoint) = (fields.nth(3)?, unescape(fields.next()?));
    let kind = fields.find(|field| *field == b"-").and(fields.next())?;
    Some(Mounted { mountpoint, source: unescape(fields.next()?), is_everfs: kind == TYPE.as_bytes() && root == b"/" })
}

fn unescape(mut field: &[u8]) -> PathBuf {
    let mut out = Vec::new();
    while let [first, rest @ ..] = field {
        let octal = rest.get(..3).filter(|_| *first == b'\\');
        let byte = octal.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        out.push(byte.unwrap_or(*first));
        field = if byte.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(out).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_mount_table_line_with_escapes() {
        let line = br"36 35 0:41 / /my\040dir\012x rw,nosuid shared:1 - fuse.everfs /run/a.sock rw,user_id=0";
        let expected = Mounted { mountpoint: "/my dir\nx".into(), source: "/run/a.sock".into(), is_everfs: true };
        assert_eq!(parse_line(line), Some(expected));
    }
}
