//! What outside history can stand in the way of a revert: other mounts, and other programs.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::compound::Conflict;
use super::holders::{FileHolder, Hold, Holders};
use super::room::Room;
use super::sqlite;
use super::take_back::Births;
use super::target::{Place, Target, Wish};
use crate::beneath::Root;
use crate::opcode::RelPath;
use crate::{Result, fuse, text};

/// The directory that is to be reverted, as it is found just before.
pub struct Surroundings<'a> {
    pub(super) root: &'a Root,
    pub(super) dir: &'a Path,
    pub(super) births: Births<'a>,
    pub(super) room: Option<Room>,
    holders: Holders,
    inner_mounts: Vec<RelPath>,
}

impl<'a> Surroundings<'a> {
    /// `root` is the directory `dir`. `births` tells when each of some paths was made, where the disk says.
    pub fn survey(root: &'a Root, dir: &'a Path, births: Births<'a>, room: Option<Room>) -> Result<Self> {
        let mut inner_mounts = Vec::new();
        for mount in fuse::mounts()? {
            let inside = mount.mountpoint.strip_prefix(dir).ok();
            let inside = inside.and_then(|inside| RelPath::new(inside.as_os_str().as_bytes()));
            if let Some(inside) = inside.filter(|inside| !inside.is_root()) {
                inner_mounts.push(inside);
            }
        }
        Ok(Self { root, dir, births, room, holders: Holders::of(dir), inner_mounts })
    }

    /// What another filesystem holds is in no history, so nothing may touch it.
    pub(super) fn mount_in_the_way(&self, target: &Target<'_>, wish: &Wish) -> Result<Option<Conflict>> {
        if self.inner_mounts.is_empty() {
            return Ok(None);
        }
        for place in wish.from.union(&wish.to) {
            let path = target.present_path(place)?;
            if let Some(mountpoint) = self.inner_mounts.iter().find(|mountpoint| path.starts_with(mountpoint)) {
                let reason = format!("another filesystem is mounted at {mountpoint}");
                return Ok(Some(Conflict { path, reason, who: None, way_on: Some("unmount that first".into()) }));
            }
        }
        Ok(None)
    }

    /// A program that has locked or mapped a file relies on nobody else changing it.
    pub(super) fn program_in_the_way(&self, target: &Target<'_>, wish: &Wish) -> Result<Option<Conflict>> {
        if self.holders.is_empty() || wish.is_dir() || (wish.from == wish.to && !wish.rewrites()) {
            return Ok(None);
        }
        let tight = |holder: &&FileHolder| holder.hold >= Hold::Mapped;
        if let (Some(present), Some(place)) = (&wish.present, wish.from.first())
            && let Some(holder) = self.holders.holder(present).filter(tight)
        {
            return Ok(Some(held(target.present_path(place)?, "it", holder)));
        }
        for place in wish.from.union(&wish.to) {
            for name in sqlite::family(&place.name) {
                let member = Place { dir: place.dir, name };
                let Some(node) = target.occupant(&member)? else { continue };
                if let Some(holder) = self.holders.holder(&target.history.index.entry(node, target.now)?).filter(tight)
                {
                    return Ok(Some(held(target.present_path(place)?, &text::escape(&member.name), holder)));
                }
            }
        }
        Ok(None)
    }

    /// A warning for each file that is deleted under a program's hands.
    pub(super) fn warnings(&self, target: &Target<'_>) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        for (&node, wish) in target.wishes.iter().filter(|(_, wish)| wish.is_removal()) {
            let holder = wish.present.as_ref().and_then(|present| self.holders.holder(present));
            if let Some(FileHolder { process, .. }) = holder.filter(|holder| holder.hold != Hold::Loaded) {
                let name = text::escape(process.name.as_bytes());
                let path = target.shown_path(node)?;
                warnings.push(format!(
                    "{name} ({}) has {path} open, and may go on writing to the deleted file",
                    process.pid
                ));
            }
        }
        Ok(warnings)
    }
}

fn held(path: RelPath, what: &str, holder: &FileHolder) -> Conflict {
    let how = if holder.hold == Hold::Locked { "locked" } else { "mapped" };
    Conflict {
        path,
        reason: format!("{what} is {how}"),
        who: Some(holder.process.clone()),
        way_on: Some("stop that program first".into()),
    }
}
