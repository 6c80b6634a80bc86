//! The process that makes an actor's calls, in its working directory. It reads a seed, and answers with what came of it.

use std::io::BufRead;
use std::os::fd::OwnedFd;

use everfs_testkit::text;
use rustix::fs::{self, AtFlags, CWD, FileType, Gid, Mode, OFlags, Timespec, Timestamps, UTIME_NOW, Uid, XattrFlags};
use rustix::io::{Errno, Result};

use super::call::{AclKind, Call, Octal, Repertoire, SLOTS};

/// How the answer to a call that succeeded starts.
pub(super) const SUCCESS: &str = "ok";

pub(crate) fn run(repertoire: Repertoire) -> crate::Result<()> {
    // So that the modes which are asked for are the ones that count.
    rustix::process::umask(Mode::WOTH);
    let mut worker = Worker::default();
    for line in std::io::stdin().lock().lines() {
        match worker.perform(&Call::from_seed(line?.parse()?, repertoire)) {
            Ok(result) => println!("{SUCCESS} {result}"),
            Err(errno) => println!("{errno}"),
        }
    }
    Ok(())
}

#[derive(Default)]
struct Worker {
    files: [Option<OwnedFd>; SLOTS],
}

fn mode_of(Octal(mode): Octal) -> Mode {
    Mode::from_raw_mode(mode)
}

/// Opening a FIFO must not wait.
fn open(path: &str, flags: OFlags, mode: Mode) -> Result<OwnedFd> {
    fs::open(path, flags | OFlags::NONBLOCK, mode)
}

impl Worker {
    fn file(&self, slot: usize) -> Result<&OwnedFd> {
        self.files[slot].as_ref().ok_or(Errno::BADF)
    }

    fn perform(&mut self, call: &Call) -> Result<String> {
        match *call {
            Call::Open { slot, path, flags, mode } => {
                let file = open(path, flags, mode_of(mode))?;
                if FileType::from_raw_mode(fs::fstat(&file)?.st_mode) == FileType::RegularFile {
                    self.files[slot] = Some(file);
                }
            }
            Call::Write { slot, offset, length, byte } => {
                return Ok(rustix::io::pwrite(self.file(slot)?, &vec![byte; length], offset)?.to_string());
            }
            Call::Read { slot } => {
                let mut bytes = vec![0; 1 << 16];
                let length = rustix::io::pread(self.file(slot)?, &mut bytes, 0)?;
                return Ok(text::content(&bytes[..length]));
            }
            Call::Resize { slot, size } => fs::ftruncate(self.file(slot)?, size)?,
            Call::Allocate { slot, flags, offset, length } => fs::fallocate(self.file(slot)?, flags, offset, length)?,
            Call::StatOpen { slot } => {
                let stat = fs::fstat(self.file(slot)?)?;
                return Ok(format!("{:o} {}:{} size {}", stat.st_mode, stat.st_uid, stat.st_gid, stat.st_size));
            }
            Call::Sync { slot } => fs::fsync(self.file(slot)?)?,
            Call::Redirect { path, flags, byte } => {
                rustix::io::write(open(path, flags, Mode::from_raw_mode(0o666))?, &[byte, b'\n'])?;
            }
            Call::MakeDir { path, mode } => fs::mkdir(path, mode_of(mode))?,
            Call::MakeFifo { path, mode } => fs::mknodat(CWD, path, FileType::Fifo, mode_of(mode), 0)?,
            Call::Symlink { target, path } => fs::symlink(target, path)?,
            Call::Link { existing, path } => fs::link(existing, path)?,
            Call::Rename { from, to, flags } => fs::renameat_with(CWD, from, CWD, to, flags)?,
            Call::Unlink { path } => fs::unlink(path)?,
            Call::RemoveDir { path } => fs::rmdir(path)?,
            Call::Chmod { path, mode } => chmod(path, mode)?,
            Call::Chown { path, uid, gid } => {
                fs::chownat(CWD, path, uid.map(Uid::from_raw), gid.map(Gid::from_raw), AtFlags::SYMLINK_NOFOLLOW)?;
            }
            Call::Touch { path, seconds } => touch(path, seconds)?,
            Call::SetXattr { path, name, byte } => fs::setxattr(path, name, &[byte], XattrFlags::empty())?,
            Call::GetXattr { path, name } => {
                let mut value = [0; 16];
                let length = fs::getxattr(path, name, &mut value)?;
                return Ok(text::content(&value[..length]));
            }
            Call::RemoveXattr { path, name } => fs::removexattr(path, name)?,
            Call::SetAcl { path, kind, user, granted, others } => set_acl(path, kind, user, granted, others)?,
            Call::List { path } => return list(path),
            Call::Access { path, access } => fs::access(path, access)?,
        }
        Ok(String::new())
    }
}

/// A directory stays open to its owner, who has to compare the trees where there is no root.
fn chmod(path: &str, Octal(mode): Octal) -> Result<()> {
    let is_dir = FileType::from_raw_mode(fs::stat(path)?.st_mode) == FileType::Directory;
    fs::chmod(path, Mode::from_raw_mode(if is_dir { mode | 0o700 } else { mode }))
}

fn touch(path: &str, seconds: Option<i64>) -> Result<()> {
    let time = match seconds {
        Some(tv_sec) => Timespec { tv_sec, tv_nsec: 0 },
        None => Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
    };
    fs::utimensat(CWD, path, &Timestamps { last_access: time, last_modification: time }, AtFlags::empty())
}

fn set_acl(path: &str, kind: AclKind, user: u32, granted: u16, others: u16) -> Result<()> {
    const VERSION: u32 = 2;
    const NOBODY: u32 = u32::MAX;
    // The owner, a named user, the group, the mask and all others.
    let entries =
        [(0x01_u16, 7, NOBODY), (0x02, granted, user), (0x04, 5, NOBODY), (0x10, 7, NOBODY), (0x20, others, NOBODY)];
    let mut value = VERSION.to_le_bytes().to_vec();
    for (tag, permissions, id) in entries {
        value.extend(tag.to_le_bytes());
        value.extend(permissions.to_le_bytes());
        value.extend(id.to_le_bytes());
    }
    let name = match kind {
        AclKind::Access => "system.posix_acl_access",
        AclKind::Default => "system.posix_acl_default",
    };
    fs::setxattr(path, name, &value, XattrFlags::empty())
}

fn list(path: &str) -> Result<String> {
    let mut names = Vec::new();
    for entry in fs::Dir::new(open(path, OFlags::RDONLY | OFlags::DIRECTORY, Mode::empty())?)? {
        let entry = entry?;
        names.push(format!("{}:{:?}", entry.file_name().to_string_lossy(), entry.file_type()));
    }
    names.sort();
    Ok(names.join(" "))
}
