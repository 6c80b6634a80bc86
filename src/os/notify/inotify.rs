//! inotify, which works on more kernels and disks than fanotify, but does not say who made a change.

use std::os::fd::OwnedFd;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Result;

use super::{Author, DirEvent, DirKey, Happened, Notification, bytes_at, until_nul};
use crate::os::paths;

/// The size of `inotify_event` without its name.
const HEADER: usize = 16;

pub(super) fn open() -> Result<OwnedFd> {
    inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)
}

pub(super) fn add(queue: &OwnedFd, dir: &OwnedFd) -> Result<DirKey> {
    let events = WatchFlags::CREATE
        | WatchFlags::DELETE
        | WatchFlags::MOVE
        | WatchFlags::MODIFY
        | WatchFlags::ATTRIB
        | WatchFlags::CLOSE_WRITE
        | WatchFlags::EXCL_UNLINK
        | WatchFlags::ONLYDIR;
    let watch = inotify::add_watch(queue, paths::of_fd(dir), events)?;
    Ok(DirKey(watch.to_ne_bytes()[..].into()))
}

/// `None` if `events` are not laid out as `inotify_event`.
pub(super) fn parse(mut events: &[u8], take: &mut dyn FnMut(Notification<'_>)) -> Option<()> {
    while !events.is_empty() {
        let watch: [u8; 4] = bytes_at(events, 0)?;
        let mask = ReadFlags::from_bits_retain(u32::from_ne_bytes(bytes_at(events, 4)?));
        let name_length = u32::from_ne_bytes(bytes_at(events, 12)?) as usize;
        let (name, rest) = events.get(HEADER..)?.split_at_checked(name_length)?;
        events = rest;
        if mask.contains(ReadFlags::QUEUE_OVERFLOW) {
            take(Notification::Lost);
            continue;
        }
        let dir = DirKey(watch[..].into());
        let name = until_nul(name);
        take(Notification::Event(DirEvent { dir, name, happened: happened(mask), author: Author::Unknown }));
    }
    Some(())
}

fn happened(mask: ReadFlags) -> Happened {
    Happened {
        arrived: mask.intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO),
        deleted: mask.contains(ReadFlags::DELETE),
        moved_away: mask.contains(ReadFlags::MOVED_FROM),
        written: mask.contains(ReadFlags::MODIFY),
        closed: mask.contains(ReadFlags::CLOSE_WRITE),
        watch_ended: mask.contains(ReadFlags::IGNORED),
    }
}
