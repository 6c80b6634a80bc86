//! fanotify, in the form that needs no privilege: each event names a directory by its file handle.

use std::os::fd::{AsFd, OwnedFd};

use nix::libc;
use rustix::io::Result;

use super::{Author, DirEvent, DirKey, Happened, Notification, bytes_at, until_nul};
use crate::os::sys;

const EVENTS: u64 = libc::FAN_CREATE
    | libc::FAN_DELETE
    | libc::FAN_MOVED_FROM
    | libc::FAN_MOVED_TO
    | libc::FAN_MODIFY
    | libc::FAN_ATTRIB
    | libc::FAN_CLOSE_WRITE
    | libc::FAN_DELETE_SELF
    | libc::FAN_ONDIR
    | libc::FAN_EVENT_ON_CHILD;

/// In `fanotify_event_info_fid`, the header and the filesystem's id come before the handle.
const HANDLE_OFFSET: usize = 12;
/// A `file_handle` starts with its length and its type.
const HANDLE_HEADER: usize = 8;

pub(super) fn open() -> Result<OwnedFd> {
    sys::fanotify_init(libc::FAN_CLASS_NOTIF | libc::FAN_REPORT_DFID_NAME | libc::FAN_CLOEXEC | libc::FAN_NONBLOCK)
}

/// The key leaves out the filesystem's id, so `dir` must be on the same device as the others.
pub(super) fn add(queue: &OwnedFd, dir: &OwnedFd) -> Result<DirKey> {
    sys::fanotify_mark_dir(queue.as_fd(), EVENTS, dir.as_fd())?;
    Ok(DirKey(sys::file_handle(dir.as_fd())?.into()))
}

/// `None` if `events` are not laid out as `fanotify_event_metadata` with one `fanotify_event_info_fid` each.
pub(super) fn parse(mut events: &[u8], take: &mut dyn FnMut(Notification<'_>)) -> Option<()> {
    let own_pid = std::process::id();
    while !events.is_empty() {
        let length = u32::from_ne_bytes(bytes_at(events, 0)?) as usize;
        let (event, rest) = events.split_at_checked(length)?;
        events = rest;
        let info_offset = usize::from(u16::from_ne_bytes(bytes_at(event, 6)?));
        let mask = u64::from_ne_bytes(bytes_at(event, 8)?);
        if mask & libc::FAN_Q_OVERFLOW != 0 {
            take(Notification::Lost);
            continue;
        }
        let author = match u32::from_ne_bytes(bytes_at(event, 20)?) {
            0 => Author::Another { pid: None },
            pid if pid == own_pid => Author::ThisProcess,
            pid => Author::Another { pid: Some(pid) },
        };
        let handle_and_name = event.get(info_offset + HANDLE_OFFSET..)?;
        let handle_length = HANDLE_HEADER + u32::from_ne_bytes(bytes_at(handle_and_name, 0)?) as usize;
        let (handle, name) = handle_and_name.split_at_checked(handle_length)?;
        let name = match until_nul(name) {
            b"." => &[],
            name => name,
        };
        take(Notification::Event(DirEvent { dir: DirKey(handle.into()), name, happened: happened(mask), author }));
    }
    Some(())
}

fn happened(mask: u64) -> Happened {
    let has = |bits: u64| mask & bits != 0;
    Happened {
        arrived: has(libc::FAN_CREATE | libc::FAN_MOVED_TO),
        deleted: has(libc::FAN_DELETE),
        moved_away: has(libc::FAN_MOVED_FROM),
        written: has(libc::FAN_MODIFY),
        closed: has(libc::FAN_CLOSE_WRITE),
        watch_ended: has(libc::FAN_DELETE_SELF) && has(libc::FAN_ONDIR),
    }
}
