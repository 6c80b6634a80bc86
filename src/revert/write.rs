//! Carries out a [`Plan`] with ordinary system calls, so that through a mount it is recorded.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{AtFlags, Mode, OFlags, Timestamps, XattrFlags};
use rustix::io::Errno;

use super::plan::{Action, Plan, Step, Wanted};
use crate::beneath::{self, PIECE, Root};
use crate::history::History;
use crate::opcode::{RelPath, Stamp};
use crate::os::paths;
use crate::shell::Kind;
use crate::store::index::NodeState;
use crate::{Context, Error, ErrorKind, Result};

/// A new version is made under this name and then renamed, so no reader sees half of it. The
/// name is fixed so that the next restore clears what an interrupted one left.
const TEMPORARY: &[u8] = b".everfs-restoring";

/// The directory in which a plan is carried out.
#[derive(Clone, Copy, PartialEq)]
pub enum Destination {
    Mounted,
    /// Nothing records a change that is made meanwhile, so each file is checked before it goes.
    Unmounted,
    /// Only here do files get their recorded times. Elsewhere they are new, so that builds notice.
    Empty,
}

impl Plan {
    /// A step that fails does not stop the others. The first failure is returned at the end.
    pub fn apply(&self, history: &History, root: &Root, destination: Destination) -> Result<()> {
        let mut writer = Writer { history, root, destination, unlocked: BTreeMap::new() };
        let mut failures = Vec::new();
        let mut attempt = |step: &Step, result: Result<()>| {
            failures.extend(result.context(|| format!("cannot {} {}", step.action.name(), step.path)).err())
        };
        let mut all_written = true;
        for step in &self.steps {
            // A deletion that comes last is of what an earlier step was to put elsewhere.
            if step.action != Action::Delete || all_written {
                let result = writer.step(step);
                all_written &= result.is_ok() || step.action == Action::Delete;
                attempt(step, result);
            }
        }
        for (dir, mode) in std::mem::take(&mut writer.unlocked).into_iter().rev() {
            let _ = root.dir(&dir).and_then(|dir| beneath::chmod(&dir, mode));
        }
        // Last and deepest first, because a directory's mode may forbid filling it.
        for step in self.steps.iter().rev().filter(|step| step.is_dir) {
            if let Some(wanted) = &step.wanted {
                attempt(
                    step,
                    root.dir(&step.path)
                        .map_err(Into::into)
                        .and_then(|dir| writer.set_metadata(&dir, &wanted.entry.state)),
                );
            }
        }
        let count = failures.len();
        match failures.into_iter().next() {
            Some(first) if count > 1 => {
                Err(first).context(|| format!("{count} steps failed and the rest are done; the first"))
            }
            first => first.map_or(Ok(()), Err),
        }
    }
}

struct Writer<'a> {
    history: &'a History,
    root: &'a Root,
    destination: Destination,
    /// Read-only directories that were made writable for now, with their modes.
    unlocked: BTreeMap<RelPath, u32>,
}

impl Writer<'_> {
    fn step(&mut self, step: &Step) -> Result<()> {
        if step.action == Action::Metadata {
            let Some(wanted) = step.wanted.as_ref().filter(|_| !step.is_dir) else { return Ok(()) };
            return self.set_metadata(&self.root.open_at(&step.path, OFlags::PATH)?, &wanted.entry.state);
        }
        let (dir, name) = (self.writable_dir(step.path.parent())?, step.path.name());
        let Some(wanted) = &step.wanted else {
            self.check_unchanged(&dir, step)?;
            let flags = if step.is_dir { AtFlags::REMOVEDIR } else { AtFlags::empty() };
            return Ok(beneath::optional(rustix::fs::unlinkat(&dir, name, flags)).map(drop)?);
        };
        if step.action == Action::Create {
            return self.create(&dir, name, step, wanted);
        }
        let clear = || beneath::optional(rustix::fs::unlinkat(&dir, TEMPORARY, AtFlags::empty()));
        clear()?;
        let replaced = self
            .create(&dir, TEMPORARY, step, wanted)
            .and_then(|()| self.check_unchanged(&dir, step))
            .and_then(|()| Ok(rustix::fs::renameat(&dir, TEMPORARY, &dir, name)?));
        // Also left by a rename between two names of one file, which does nothing.
        clear()?;
        replaced
    }

    fn check_unchanged(&self, dir: &OwnedFd, step: &Step) -> Result<()> {
        if self.destination != Destination::Unmounted || step.is_dir {
            return Ok(());
        }
        let Some(stat) = beneath::optional(self.root.stat_at(dir, step.path.name()))? else { return Ok(()) };
        let recorded = self.history.index.entry_at(&step.path, self.history.seq)?.and_then(|entry| entry.state.stamp);
        // The ctime does not count: a step on another link to the file changes it.
        match recorded.is_some_and(|recorded| recorded == Stamp { ctime: recorded.ctime, ..stat.stamp() }) {
            true => Ok(()),
            false => Err(Error::of(ErrorKind::Conflict, "it has a change that is not recorded")),
        }
    }

    fn writable_dir(&mut self, path: RelPath) -> Result<OwnedFd> {
        let dir = self.root.dir(&path)?;
        if !rustix::process::geteuid().is_root() {
            let mode = self.root.stat_of(&dir)?.mode;
            if mode & 0o700 != 0o700 && beneath::chmod(&dir, mode | 0o700).is_ok() {
                self.unlocked.insert(path, mode);
            }
        }
        Ok(dir)
    }

    fn create(&self, dir: &OwnedFd, name: &[u8], step: &Step, wanted: &Wanted) -> Result<()> {
        let state = &wanted.entry.state;
        if let Some(first) = &step.link_to {
            return Ok(rustix::fs::linkat(self.root.dir(&first.parent())?, first.name(), dir, name, AtFlags::empty())?);
        }
        let open = |flags| {
            rustix::fs::openat(
                dir,
                name,
                flags | OFlags::NOFOLLOW | OFlags::CLOEXEC,
                Mode::from_raw_mode(state.mode & 0o777 | 0o200),
            )
        };
        match state.kind {
            Kind::Dir => Ok(rustix::fs::mkdirat(dir, name, Mode::from_raw_mode(state.mode & 0o777 | 0o700))?),
            Kind::File => {
                let file = File::from(open(OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?);
                // Half a file is worse than none.
                self.fill(&file, wanted).inspect_err(|_| _ = rustix::fs::unlinkat(dir, name, AtFlags::empty()))?;
                self.set_metadata(&file.into(), state)
            }
            _ => {
                rustix::fs::symlinkat(state.target.as_slice(), dir, name)?;
                self.set_metadata(&open(OFlags::PATH)?, state)
            }
        }
    }

    fn fill(&self, file: &File, wanted: &Wanted) -> Result<()> {
        if let Some(merged) = &wanted.merged {
            return Ok(file.write_all_at(merged, 0)?);
        }
        let size = wanted.entry.state.size;
        let (mut start, mut gathered) = (0, Vec::new());
        self.history.version(&wanted.entry)?.stream(0, size, &mut |offset, bytes| {
            if offset != start + gathered.len() as u64 || gathered.len() >= PIECE {
                file.write_all_at(&gathered, start)?;
                gathered.clear();
                start = offset;
            }
            gathered.extend_from_slice(bytes);
            Ok(())
        })?;
        file.write_all_at(&gathered, start)?;
        if start + (gathered.len() as u64) < size {
            file.set_len(size)?;
        }
        Ok(())
    }

    /// The owner comes first, since changing it drops capabilities and the set-user-id bit.
    fn set_metadata(&self, node: &OwnedFd, state: &NodeState) -> Result<()> {
        // These take privileges or a kind of disk that may be missing. The content matters more.
        let if_possible = |result| match result {
            Err(Errno::PERM | Errno::ACCESS | Errno::OPNOTSUPP | Errno::INVAL) => Ok(()),
            other => other,
        };
        let stat = self.root.stat_of(node)?;
        if (stat.uid, stat.gid) != (state.uid, state.gid) {
            if_possible(beneath::chown(node, Some(state.uid), Some(state.gid)))?;
        }
        let names = beneath::xattr_names(node).unwrap_or_default();
        // The user's attributes take write permission. The right mode follows below.
        if stat.mode & 0o200 == 0 && names.iter().chain(state.xattrs.keys()).any(|name| name.starts_with(b"user.")) {
            if_possible(beneath::chmod(node, stat.mode | 0o200))?;
        }
        for name in names {
            if !state.xattrs.contains_key(&name) && name != beneath::SECURITY_LABEL {
                if_possible(rustix::fs::removexattr(paths::of_fd(node), name))?;
            }
        }
        // In this order, an ACL takes away write permission only after the user's attributes are set.
        for (name, value) in state.xattrs.iter().rev() {
            if beneath::xattr(node, name).ok().as_ref() != Some(value) {
                if_possible(rustix::fs::setxattr(paths::of_fd(node), name.as_slice(), value, XattrFlags::empty()))?;
            }
        }
        let now = self.root.stat_of(node)?;
        // Another owner's set-user-id bit must not pass to whoever is restoring.
        let mode = if (now.uid, now.gid) == (state.uid, state.gid) || state.kind == Kind::Dir {
            state.mode
        } else {
            state.mode & !0o6000
        };
        if state.kind != Kind::Symlink && now.mode != mode {
            beneath::chmod(node, mode)?;
        }
        if self.destination == Destination::Empty {
            beneath::set_times(
                node,
                &Timestamps {
                    last_access: state.atime.unwrap_or(state.mtime).into(),
                    last_modification: state.mtime.into(),
                },
            )?;
        }
        Ok(())
    }
}
